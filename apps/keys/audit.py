"""The audit log. Callers pass names and identifiers, never a secret or a memory's text."""

import json
from typing import Any

from django.db import connection
from django.dispatch import receiver

from apps.chain.signals import ledger_edited
from apps.common.http import json_default
from apps.keys.models import AuditEvent


def record(actor: str, action: str, subject: object, /, **details: Any) -> None:
    """Add an event. Call it inside the transaction of the change, so that neither exists without the other."""
    assert connection.in_atomic_block
    plain = json.loads(json.dumps(details, default=json_default))
    AuditEvent.objects.create(actor=actor, action=action, subject=str(subject), details=plain)


@receiver(ledger_edited)
def record_ledger_edit(*, actor: str, action: str, subject: str, details: dict[str, Any], **kwargs: Any) -> None:
    record(actor, action, subject, **details)
