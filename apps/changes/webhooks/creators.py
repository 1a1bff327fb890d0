"""The rule that a webhook receives only while whoever added it could still add it."""

import hashlib

from django.contrib.auth.models import User

from apps.changes.models import Webhook
from apps.keys import actions, gate
from apps.keys.callers import OPERATOR, Caller
from apps.keys.credentials.sessions import hotkey_caller
from apps.keys.models import ApiKey, Namespace
from apps.protocol.errors import EngramError


def key_digest(namespace: Namespace) -> str:
    """Return a value that changes when the namespace's key is replaced or removed."""
    return hashlib.sha256(namespace.key_verifier.encode()).hexdigest()


def creator_still_manages(webhook: Webhook) -> bool:
    if webhook.namespace_key_digest:
        return webhook.namespace_key_digest == key_digest(webhook.namespace)
    creator = _caller_for(webhook.created_by)
    return creator is not None and gate.space_of(creator, webhook.namespace).allows(actions.ADD_WEBHOOK)


def _caller_for(principal: str) -> Caller | None:
    """Return the caller that a principal would be now, or None if the node would not let it in."""
    if principal == OPERATOR.principal:
        return OPERATOR
    kind, _, name = principal.partition(":")
    if kind == "key":
        key = ApiKey.objects.filter(pk=name).first()
        return Caller(principal, is_admin=key.is_admin, key=key) if key and key.is_live else None
    if kind == "user":
        user = User.objects.filter(pk=name, is_active=True).first()
        return Caller(principal, is_admin=user.is_superuser) if user else None
    try:
        return hotkey_caller(name)
    except EngramError:
        return None
