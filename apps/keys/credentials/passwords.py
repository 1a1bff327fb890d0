"""Checking passwords, with limits on guessing."""

from collections.abc import Callable
from typing import Any

from django.conf import settings
from django.contrib.auth.backends import ModelBackend
from django.http import HttpRequest, HttpResponse
from django.utils.crypto import salted_hmac

from apps.keys import limits
from apps.protocol.errors import RateLimited

WINDOW_SECS = 300
# A cookie that says which account's password this browser has given before.
KNOWN_BROWSER = "known_browser"
KNOWN_BROWSER_SECS = 365 * 86400
# Where a request keeps the account whose password it gave. No header can set a name like this.
PROVEN_ACCOUNT = "engram.proven_account"
WAIT = f"Wait {WINDOW_SECS // 60} minutes, then try again."


class LimitedBackend(ModelBackend):
    """Django's password check, with limits on failures."""

    def authenticate(
        self, request: HttpRequest | None, username: str | None = None, password: str | None = None, **others: Any
    ) -> Any:
        check = super().authenticate
        if request is None:
            return check(request, username, password, **others)
        return attempt(request, username or "", lambda: check(request, username, password, **others))


def attempt(request: HttpRequest, username: str, check: Callable[[], Any]) -> Any:
    """Run a check of an account's password and return its result, or raise RateLimited. A false result is counted."""
    # Hashed, because people type their password in the wrong field. A name that nobody has is counted like any other.
    account = salted_hmac(KNOWN_BROWSER, username, algorithm="sha256").hexdigest()
    charged = []
    try:
        for bucket, limit, message in _limits_on(request, account):
            limits.charge(bucket, limit=limit, window_secs=WINDOW_SECS, message=message)
            charged.append(bucket)
    except RateLimited:
        # Else one person who keeps trying a locked account would use up the limit of everyone at the address.
        _refund(charged)
        raise
    result = check()
    if result:
        _refund(charged)
        request.META[PROVEN_ACCOUNT] = account
    return result


def remember_browser(request: HttpRequest, response: HttpResponse) -> None:
    """Mark the browser as known to the account whose password the request gave, if it gave one."""
    if PROVEN_ACCOUNT in request.META:
        response.set_signed_cookie(
            KNOWN_BROWSER,
            request.META[PROVEN_ACCOUNT],
            max_age=KNOWN_BROWSER_SECS,
            secure=settings.SESSION_COOKIE_SECURE,
            httponly=True,
            samesite="Lax",
        )


def _limits_on(request: HttpRequest, account: str) -> list[tuple[str, int, str]]:
    """Return the bucket, the size and the message of each limit that an attempt counts against."""
    for_account = f"Too many wrong passwords for this account. {WAIT}"
    if request.get_signed_cookie(KNOWN_BROWSER, default=None) == account:
        # Counted apart, so that a stranger's guesses do not lock the owner out of the browser that they use.
        return [(f"login:known:{account}", settings.ENGRAM_FAILED_LOGINS, for_account)]
    for_address = f"Too many wrong passwords from your network. {WAIT}"
    return [
        (f"login:{limits.client_address(request)}", settings.ENGRAM_FAILED_LOGINS_PER_ADDRESS, for_address),
        (f"login:account:{account}", settings.ENGRAM_FAILED_LOGINS, for_account),
    ]


def _refund(buckets: list[str]) -> None:
    for bucket in buckets:
        limits.refund(bucket)
