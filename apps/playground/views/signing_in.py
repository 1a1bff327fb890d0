"""Signing in with an account or a wallet, signing out, and forms that arrive after their session has ended."""

from typing import Any

from django.conf import settings
from django.contrib import auth, messages
from django.contrib.auth.forms import AuthenticationForm
from django.http import HttpRequest, HttpResponse
from django.middleware.csrf import rotate_token
from django.shortcuts import redirect, render
from django.views.decorators.cache import never_cache
from django.views.decorators.debug import sensitive_post_parameters
from django.views.decorators.http import require_http_methods, require_POST

from apps.keys.api.identity import WALLET_SESSION, browser_caller
from apps.keys.credentials.sessions import close_session, open_session
from apps.keys.errors import HotkeyError, SessionError
from apps.playground.addresses import next_address
from apps.playground.held_forms import HeldForm
from apps.playground.homes import home_address
from apps.protocol.errors import RateLimited

# These pages are shown afresh instead: two sign people in themselves, and access is not to be given unseen.
ASKED_AFRESH = {"admin:login", "invitation", "oauth2_provider:authorize"}


@never_cache
@sensitive_post_parameters()
@require_http_methods(["GET", "HEAD", "POST"])
def sign_in(request: HttpRequest) -> HttpResponse:
    if request.method != "POST":
        return _sign_in_page(request)
    form = AuthenticationForm(request, request.POST)
    try:
        is_right = form.is_valid()
    except RateLimited as error:
        response = _sign_in_page(request, problem=error.message, status=error.status)
        response["Retry-After"] = error.headers["Retry-After"]
        return response
    if not is_right:
        return _sign_in_page(request, problem="That username and password do not match.")
    _close_wallet_session(request)
    auth.login(request, form.get_user())
    return _go_on(request)


@require_POST
def sign_in_with_wallet(request: HttpRequest) -> HttpResponse:
    """Open a session with a challenge that the wallet has signed. The token stays out of any script's reach."""
    address, challenge, signature = (request.POST.get(name, "") for name in ("hotkey", "challenge", "signature"))
    try:
        opened = open_session(address=address, challenge=challenge, signature=signature)
    except SessionError as error:
        messages.error(request, f"The wallet could not sign you in: {error.message}.")
        return _sign_in_page(request)
    _close_wallet_session(request)
    auth.logout(request)
    rotate_token(request)
    request.session[WALLET_SESSION] = opened.session_token
    request.session.set_expiry(settings.ENGRAM_SESSION_TTL_SECS)
    return _go_on(request)


@require_POST
def sign_out(request: HttpRequest) -> HttpResponse:
    _close_wallet_session(request)
    auth.logout(request)
    return redirect("/")


@never_cache
def hold_form(request: HttpRequest) -> HttpResponse:
    """Answer a form of this node's own whose token is out of date. It is not acted on until it is sent again."""
    route = request.resolver_match.view_name if request.resolver_match else ""
    if route in ("sign-out", "admin:logout"):
        return sign_out(request)
    if route in ASKED_AFRESH:
        return redirect(request.get_full_path())
    if route in ("sign-in", "wallet-sign-in"):
        # A double click or a reload repeats a sign-in that has worked.
        if request.user.is_authenticated and request.user.get_username() == request.POST.get("username"):
            return _go_on(request)
        problem = "This page was out of date, or your browser blocks cookies. Try again."
        return _sign_in_page(request, problem=problem, status=403)
    held = HeldForm.of(request)
    try:
        is_signed_in = not browser_caller(request).is_anonymous
    except (SessionError, HotkeyError):
        is_signed_in = False
    if is_signed_in:
        return _send_again_page(request, held, status=403)
    # The form's own `next` and `username` are not meant for signing in.
    return _sign_in_page(request, held=held, next="", username="", status=403)


def _go_on(request: HttpRequest) -> HttpResponse:
    held = HeldForm.carried_by(request)
    if held:
        return _send_again_page(request, held)
    return redirect(next_address(request) or home_address(browser_caller(request)))


def _sign_in_page(request: HttpRequest, *, status: int = 200, **context: Any) -> HttpResponse:
    given = {
        "next": next_address(request),
        "username": request.POST.get("username", ""),
        "held": HeldForm.carried_by(request),
    }
    return render(request, "playground/sign_in.html", {**given, **context}, status=status)


def _send_again_page(request: HttpRequest, held: HeldForm, *, status: int = 200) -> HttpResponse:
    context = {"caller": browser_caller(request), "held": held}
    return render(request, "playground/send_again.html", context, status=status)


def _close_wallet_session(request: HttpRequest) -> None:
    if WALLET_SESSION in request.session:
        close_session(request.session[WALLET_SESSION])
        # This also drops the wallet's shorter expiry.
        request.session.flush()
