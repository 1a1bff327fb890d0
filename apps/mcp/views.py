"""The route /mcp."""

from dataclasses import replace

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.http import require_POST

from apps.common.http import json_body
from apps.keys.api.identity import BodyKind, bearer_token, identify
from apps.keys.callers import Caller
from apps.oauth.bearer import challenge, connector_caller
from apps.protocol.errors import EngramError, Forbidden, NotAuthenticated
from apps.protocol.jsontext import check_text


@csrf_exempt
@require_POST
def mcp(request: HttpRequest) -> HttpResponse:
    own = f"{request.scheme}://{request.get_host()}"
    if request.headers.get("Origin", own) not in (own, settings.ENGRAM_PUBLIC_URL, *settings.ENGRAM_CORS_ORIGINS):
        raise Forbidden("Pages of that origin may not call this node (ENGRAM_CORS_ORIGINS).", code="cross_site_request")
    try:
        caller = _caller(request)
    except EngramError as error:
        if error.status == 401:
            error.headers["WWW-Authenticate"] = challenge(request)
        raise
    # A body that is no JSON object is refused in the same way as on any other route.
    json_body(request)
    # Only now, since the SDK takes a second and tens of megabytes to load.
    from apps.mcp.http_transport import answer

    return answer(request, caller)


def _caller(request: HttpRequest) -> Caller:
    # A host that has lost its key must not go on in the public space, so calling without one is a choice.
    if bearer_token(request) is None and request.GET.get("anonymous") != "1":
        raise NotAuthenticated("Send an API key, as `Authorization: Bearer KEY`.")
    caller = connector_caller(request) or identify(request, BodyKind.FILE)
    namespace = check_text(request.GET.get("namespace", ""), field="namespace")
    return replace(caller, default_namespace=namespace) if namespace else caller
