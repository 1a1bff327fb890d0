"""What happens around every page, the console's too. Programs' requests pass by untouched."""

from django.conf import settings
from django.db import Error as DatabaseError
from django.http import HttpRequest, HttpResponse
from django.middleware.csrf import rotate_token
from django.utils import timezone

from apps.common.paths import is_page
from apps.keys.api.identity import SIGNED_IN_COOKIE, WALLET_SESSION, session_ended
from apps.keys.credentials.passwords import remember_browser
from apps.keys.credentials.sessions import session_hotkey
from apps.keys.errors import SessionError
from apps.playground.held_forms import is_from_own_page
from apps.playground.templatetags.visitors import LACKS_TIME_ZONE
from apps.playground.views.signing_in import hold_form
from apps.playground.zones import time_zone_of
from apps.protocol.errors import Forbidden
from engram_site.http.errors import as_engram_error, error_reply, wants_a_page
from engram_site.http.middleware import Handler


def serve_person(get_response: Handler) -> Handler:
    """Return a middleware that applies the person's time zone, and ends a session's CSRF token with the session.

    A form that was drawn for someone signed in then fails the CSRF check, instead of acting as an anonymous caller.
    """

    def middleware(request: HttpRequest) -> HttpResponse:
        if not is_page(request.path):
            return get_response(request)
        try:
            principal = _signed_in_as(request)
            zone = time_zone_of(principal) if principal else ""
        except DatabaseError as failure:
            error = as_engram_error(failure)
            if error is None:
                raise
            return error_reply(request, error)
        if not principal and request.COOKIES.get(SIGNED_IN_COOKIE):
            request.COOKIES.pop(settings.CSRF_COOKIE_NAME, None)
            rotate_token(request)
        request.META[LACKS_TIME_ZONE] = bool(principal and not zone)
        with timezone.override(zone or None):
            response = get_response(request)
        _note_session(request, response, began_signed_in=bool(principal))
        remember_browser(request, response)
        return response

    return middleware


def csrf_failure(request: HttpRequest, reason: str = "") -> HttpResponse:
    """Answer a form whose token is not the current one. It is Django's CSRF_FAILURE_VIEW."""
    if not is_from_own_page(request):
        message = (
            "This form seems to come from another site, so nothing was changed. If you sent it from this node's own "
            "page, whoever runs the node should set ENGRAM_PUBLIC_URL to the address that you use."
        )
        return error_reply(request, Forbidden(message, code="csrf_failed"))
    if wants_a_page(request):
        return hold_form(request)
    if _is_signed_in(request):
        return error_reply(request, Forbidden("You have signed in again since. Reload the page.", code="csrf_failed"))
    return error_reply(request, session_ended())


def _signed_in_as(request: HttpRequest) -> str | None:
    """Return the principal of the session. Whether a wallet is still admitted is for the view to ask."""
    if request.user.is_authenticated:
        return f"user:{request.user.pk}"
    if WALLET_SESSION in request.session:
        try:
            return f"hotkey:{session_hotkey(request.session[WALLET_SESSION])}"
        except SessionError:
            del request.session[WALLET_SESSION]
    return None


def _is_signed_in(request: HttpRequest) -> bool:
    return request.user.is_authenticated or WALLET_SESSION in request.session


def _note_session(request: HttpRequest, response: HttpResponse, *, began_signed_in: bool) -> None:
    """Set the cookie that outlives a session. After signing out it stays, so that the next page replaces the token."""
    is_noted = request.COOKIES.get(SIGNED_IN_COOKIE)
    if began_signed_in or _is_signed_in(request):
        if not is_noted:
            response.set_cookie(
                SIGNED_IN_COOKIE,
                "1",
                max_age=settings.CSRF_COOKIE_AGE,
                secure=settings.CSRF_COOKIE_SECURE,
                httponly=True,
                samesite="Lax",
            )
    elif is_noted:
        response.delete_cookie(SIGNED_IN_COOKIE, samesite="Lax")
