"""The page on which a person connects a connector. It is always shown, whatever was approved before."""

from django.contrib.auth.decorators import login_required
from django.contrib.auth.models import User
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import render
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_http_methods

from apps.common.inputs import parse_input
from apps.keys.api.identity import browser_caller
from apps.keys.callers import Caller
from apps.oauth.addresses import issuer_of, resource_of
from apps.oauth.schemas import Consent
from apps.oauth.services import consent
from apps.oauth.services.consent import ConnectorRequest
from apps.oauth.views.parameters import read_parameters
from apps.protocol.errors import EngramError

# `scope` is not among them: the person chooses the right.
PARAMETERS = [
    "client_id", "redirect_uri", "response_type", "state", "code_challenge", "code_challenge_method", "resource",
]  # fmt: skip
# The site's policy without form-action. Browsers apply that to every redirect after a form, the connector's own too.
CONSENT_POLICY = "default-src 'self'; object-src 'none'; base-uri 'none'; frame-ancestors 'none'"


@never_cache
@require_http_methods(["GET", "POST"])
@login_required
def authorize(request: HttpRequest) -> HttpResponse:
    caller = browser_caller(request)
    parameters = read_parameters(request.GET, PARAMETERS)
    asked = consent.read_request(caller, parameters, issuer=issuer_of(request), resource=resource_of(request))
    if asked.fault is not None:
        # A link and not a redirect. Anyone can register, and so could otherwise bounce people off this node.
        context = {"asked": asked, "explanation": asked.fault[1], "return_url": asked.refusal_url(*asked.fault)}
        return render(request, "oauth/bad_request.html", context, status=400)
    if request.method == "GET":
        return _consent_page(request, caller, asked)
    if request.POST.get("answer") != "allow":
        return HttpResponseRedirect(asked.refusal_url("access_denied", "The person declined."), status=303)
    assert isinstance(request.user, User)
    try:
        return HttpResponseRedirect(consent.approve(caller, request.user, asked, _choices(request)), status=303)
    except EngramError as error:
        return _consent_page(request, caller, asked, error)


def _choices(request: HttpRequest) -> Consent:
    fields = {name: request.POST.get(name, "").strip() for name in ("namespace", "new_namespace", "right")}
    return parse_input(Consent, {**fields, "review": "review" in request.POST})


def _consent_page(
    request: HttpRequest, caller: Caller, asked: ConnectorRequest, error: EngramError | None = None
) -> HttpResponse:
    context = {
        "asked": asked,
        "names": consent.list_offered_namespaces(caller),
        "chosen": request.POST or {"right": "write"},
        "error": error,
    }
    response = render(request, "oauth/consent.html", context, status=error.status if error else 200)
    response["Content-Security-Policy"] = CONSENT_POLICY
    return response
