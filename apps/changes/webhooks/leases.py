"""The leases that let one worker at a time deliver to a webhook. That of a worker which has died runs out."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any
from uuid import UUID, uuid4

from django.db.models import QuerySet
from django.db.models.functions import Now

from apps.changes.feed import cursor_at_end
from apps.changes.models import Webhook, WebhookStatus
from apps.common.sql import execute

# Well above the deadline of a request.
LEASE_TIME = timedelta(seconds=60)
# A webhook has work if a message waits, if its cursor is from an earlier origin of the log, or if a change follows its
# cursor. Comparing pairs keeps the planner to `change_by_space`, so a quiet namespace costs one lookup on a busy node.
LEASE_DUE = """
UPDATE changes_webhook SET lease = %s, leased_until = now() + %s WHERE id = ANY(ARRAY(
    SELECT id FROM changes_webhook hook
    WHERE status <> 'disabled' AND coalesce(greatest(retry_at, leased_until) <= now(), true) AND (
        message_id <> ''
        OR split_part(hook.cursor, '.', 1) <> split_part(%s, '.', 1)
        OR namespace_id = (
            SELECT space FROM receipts_logentry WHERE space IS NOT NULL AND position IS NOT NULL
            AND (space, position) >= (hook.namespace_id, split_part(hook.cursor, '.', 2)::int8)
            ORDER BY space, position LIMIT 1
        )
    )
    ORDER BY failures, last_delivered_at NULLS FIRST LIMIT %s FOR UPDATE SKIP LOCKED
)) RETURNING id
"""


@dataclass(frozen=True)
class Lease:
    """A hold on one webhook. It does nothing once the webhook is removed, or another worker has taken it over."""

    webhook_id: int
    token: UUID

    def read(self) -> Webhook | None:
        return self._held().select_related("namespace").first()

    def renew(self, **changes: Any) -> bool:
        """Save changes to the webhook and extend the lease. Return whether it was still held."""
        return bool(self._held().update(leased_until=Now() + LEASE_TIME, **changes))

    def release(self, **changes: Any) -> None:
        """Save changes to the webhook and end the lease."""
        self._held().update(lease=None, leased_until=None, **changes)

    def _held(self) -> QuerySet[Webhook]:
        return Webhook.objects.filter(pk=self.webhook_id, lease=self.token)


def lease_due(limit: int) -> list[Lease]:
    """Lease the webhooks that have something to send now. Those that have not been failing come first."""
    if not Webhook.objects.exclude(status=WebhookStatus.DISABLED).exists():
        return []
    token = uuid4()
    rows = execute(LEASE_DUE, [token, LEASE_TIME, cursor_at_end(), limit], prepare=False)
    return [Lease(webhook_id, token) for (webhook_id,) in rows]
