from typing import Any

from django.conf import settings
from django.contrib.auth.backends import ModelBackend
from django.http import HttpRequest

from apps.keys import limits

WINDOW_SECS = 300


class LimitedBackend(ModelBackend):
    """Django's password check, with a limit on failures from one address."""

    def authenticate(self, request: HttpRequest | None, *args: Any, **credentials: Any) -> Any:
        if request is None:
            return super().authenticate(request, *args, **credentials)
        bucket = f"login:{limits.client_address(request)}"
        limit = settings.ENGRAM_FAILED_LOGINS
        message = f"Too many failed sign-ins: at most {limit} in {WINDOW_SECS // 60} minutes. Wait, then try again."
        limits.charge(bucket, limit=limit, window_secs=WINDOW_SECS, message=message)
        user = super().authenticate(request, *args, **credentials)
        if user:
            limits.refund(bucket)
        return user
