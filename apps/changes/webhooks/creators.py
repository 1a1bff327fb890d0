"""The rule that a webhook receives only while whoever added it could still add it."""

import hashlib

from apps.changes.models import Webhook
from apps.keys import actions, gate
from apps.keys.credentials.principals import caller_for
from apps.keys.models import Namespace


def key_digest(namespace: Namespace) -> str:
    """Return a value that changes when the namespace's key is replaced or removed."""
    return hashlib.sha256(namespace.key_verifier.encode()).hexdigest()


def creator_still_manages(webhook: Webhook) -> bool:
    if webhook.namespace_key_digest:
        return webhook.namespace_key_digest == key_digest(webhook.namespace)
    creator = caller_for(webhook.created_by)
    return creator is not None and gate.space_of(creator, webhook.namespace).allows(actions.ADD_WEBHOOK)
