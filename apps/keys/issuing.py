"""New secrets, made so that a form which is sent twice issues only one.

A form's secret is derived from the node's secret key, the caller, and a random id that only the browser keeps. So a
repeat arrives at the same secret and can show it again, although the node stores nothing but its hash.
"""

import secrets
from datetime import timedelta
from typing import NamedTuple

from django.conf import settings
from django.http import HttpRequest
from django.utils import timezone
from django.utils.crypto import salted_hmac

from apps.common.sql import lock_until_commit
from apps.keys.callers import KEY_PREFIX, Caller
from apps.keys.credentials.bearer import quick_verifier
from apps.keys.hashing import make_verifier
from apps.keys.models import ApiKey, IssuedSecret
from apps.protocol.errors import Conflict

# The cookie's own token is half as long, and is the same for every form.
MASKED_TOKEN_LENGTH = 64


class Secret(NamedTuple):
    raw_key: str
    lookup: str
    is_from_form: bool

    def verifier(self, *, is_confined: bool) -> str:
        return quick_verifier(self.raw_key) if is_confined else make_verifier(self.raw_key)


def form_id_of(request: HttpRequest) -> str:
    """Return what tells one showing of a form from the next: its CSRF token, which Django masks anew each time."""
    token = request.POST.get("csrfmiddlewaretoken", "")
    return token if len(token) == MASKED_TOKEN_LENGTH else ""


def secret_hex(caller: Caller, form_id: str, *, purpose: str) -> str:
    """Return 512 unguessable bits. They are the same for the same arguments, unless `form_id` is empty."""
    if not form_id:
        return secrets.token_hex(64)
    return salted_hmac("engram.issuing", ascii((caller.principal, form_id, purpose)), algorithm="sha512").hexdigest()


def new_secret(caller: Caller, form_id: str, *, purpose: str) -> Secret:
    digits = secret_hex(caller, form_id, purpose=purpose)
    lookup = digits[:16]
    return Secret(f"{KEY_PREFIX}{lookup}_{digits[-64:]}", lookup, is_from_form=bool(form_id))


def key_issued_before(secret: Secret) -> ApiKey | None:
    """Return the key that got this secret when its form was first sent, or raise if it may not be shown again.

    Call it in the transaction that would issue the secret. A simultaneous repeat waits for that to end.
    """
    if not secret.is_from_form:
        return None
    lock_until_commit(f"issue:{secret.lookup}")
    issued = IssuedSecret.objects.filter(lookup=secret.lookup).first()
    if issued is None:
        return None
    key = ApiKey.objects.filter(lookup=secret.lookup).first()
    if key is None or not key.is_live:
        raise Conflict("This form was sent before, and the key that it showed no longer works.", code="already_issued")
    if timezone.now() - issued.created_at > timedelta(seconds=settings.ENGRAM_SHOW_KEY_AGAIN_SECS):
        raise Conflict("This form was sent before. Its key still works, but is not shown again.", code="already_issued")
    return key


def record_issue(secret: Secret) -> None:
    if secret.is_from_form:
        IssuedSecret.objects.create(lookup=secret.lookup)
