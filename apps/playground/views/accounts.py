"""Signing in with an account or a wallet."""

from django.conf import settings
from django.contrib import auth, messages
from django.contrib.auth.views import LoginView
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.views.decorators.http import require_POST

from apps.keys.api.identity import WALLET_SESSION
from apps.keys.credentials.sessions import close_session, open_session
from apps.keys.errors import SessionError

sign_in = LoginView.as_view(template_name="playground/sign_in.html", next_page="/")


@require_POST
def sign_in_with_wallet(request: HttpRequest) -> HttpResponse:
    """Open a session with a challenge that the wallet has signed. The token stays out of any script's reach."""
    address, challenge, signature = (request.POST.get(name, "") for name in ("hotkey", "challenge", "signature"))
    try:
        opened = open_session(address=address, challenge=challenge, signature=signature)
    except SessionError as error:
        messages.error(request, f"The wallet could not sign you in: {error.message}.")
        return redirect("sign-in")
    auth.logout(request)
    request.session[WALLET_SESSION] = opened.session_token
    request.session.set_expiry(settings.ENGRAM_SESSION_TTL_SECS)
    return redirect("/")


@require_POST
def sign_out(request: HttpRequest) -> HttpResponse:
    if WALLET_SESSION in request.session:
        close_session(request.session[WALLET_SESSION])
    auth.logout(request)
    return redirect("/")
