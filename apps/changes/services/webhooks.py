"""Adding, listing and removing a namespace's webhooks."""

from django.db import transaction

from apps.changes.feed import cursor_at_end
from apps.changes.models import Webhook
from apps.changes.webhooks.creators import key_digest
from apps.changes.webhooks.destinations import check_url
from apps.changes.webhooks.schemas import IssuedWebhook, NewWebhook, WebhookInfo
from apps.changes.webhooks.signing import new_secret, seal
from apps.common.sql import lock_until_commit
from apps.keys import actions, audit, gate
from apps.keys.callers import Caller
from apps.keys.schemas import NamespaceClaim
from apps.protocol.errors import Conflict, NotFound

MAX_WEBHOOKS = 10


def list_webhooks(caller: Caller, claim: NamespaceClaim) -> list[WebhookInfo]:
    namespace = gate.admit(caller, actions.LIST_WEBHOOKS, claim).named
    return list(map(WebhookInfo.of, namespace.webhooks.order_by("pk")))


def add_webhook(caller: Caller, claim: NamespaceClaim, wanted: NewWebhook) -> IssuedWebhook:
    """Add a webhook for the changes from now on, and return it with its secret, which is never shown again."""
    namespace = gate.admit(caller, actions.ADD_WEBHOOK, claim).named
    check_url(wanted.url)
    secret = new_secret()
    cursor = cursor_at_end()
    with transaction.atomic():
        namespace.lock_against_deletion()
        # Two requests at once must not both take the last place.
        lock_until_commit(f"webhooks:{namespace.pk}")
        if namespace.webhooks.count() >= MAX_WEBHOOKS:
            raise Conflict(
                f"A namespace can have {MAX_WEBHOOKS} webhooks, and this one has. Remove one first.",
                code="too_many_webhooks",
            )
        webhook = Webhook.objects.create(
            namespace=namespace,
            url=wanted.url,
            sealed_secret=seal(secret),
            created_by=caller.principal,
            namespace_key_digest="" if claim.namespace_key is None else key_digest(namespace),
            cursor=cursor,
        )
        audit.record(caller.principal, "webhook.added", namespace.name, id=webhook.pk, origin=webhook.origin)
    return IssuedWebhook(**WebhookInfo.of(webhook).model_dump(), secret=secret)


def remove_webhook(caller: Caller, claim: NamespaceClaim, webhook_id: int) -> None:
    namespace = gate.admit(caller, actions.REMOVE_WEBHOOK, claim).named
    with transaction.atomic():
        webhook = namespace.webhooks.select_for_update().filter(pk=webhook_id).first()
        if webhook is None:
            raise NotFound("This namespace has no webhook with that id.", code="unknown_webhook")
        audit.record(caller.principal, "webhook.removed", namespace.name, id=webhook.pk, origin=webhook.origin)
        webhook.delete()
