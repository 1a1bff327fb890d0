"""How much a namespace holds, and when it was last changed."""

from datetime import datetime

from django.db.models import BigIntegerField, Count, Func, Q, Sum
from django.db.models.functions import Coalesce

from apps.common.sql import execute
from apps.console.schemas import Usage
from apps.files.models import Status, Upload
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.models import Namespace, Right
from apps.keys.schemas import NamespaceClaim
from apps.memory.models import Entry, Memory, Proposal
from apps.protocol.constants import EMBEDDING_DIM

VECTOR_BYTES = EMBEDDING_DIM * 4
# Changes that are signed and those that wait for it are under different indexes. An expiry is nobody's use.
LAST_CHANGE = """
SELECT greatest(
    (SELECT max(time) FROM receipts_logentry WHERE space = %(space)s AND act <> 'expire' AND position IS NOT NULL),
    (SELECT max(time) FROM receipts_logentry WHERE space = %(space)s AND act <> 'expire' AND position IS NULL)
)
"""


class OctetLength(Func):
    function = "octet_length"
    output_field = BigIntegerField()


def read_usage(caller: Caller, claim: NamespaceClaim) -> Usage:
    """Measure a namespace. Only a manager learns of its trash and its proposals."""
    space = gate.admit(caller, actions.READ_USAGE, claim)
    namespace = space.named
    is_manager = space.right >= Right.MANAGE
    entries = _count_entries(namespace)
    files = Upload.objects.filter(namespace=namespace.pk).exclude(status=Status.PENDING)
    return Usage(
        name=namespace.name,
        exists=space.exists,
        memories=entries["current"],
        earlier_versions=entries["earlier"],
        memory_bytes=_memory_bytes(namespace),
        **files.aggregate(files=Count("pk"), file_bytes=Sum("size", filter=~Q(file=""), default=0)),
        trashed=entries["trashed"] if is_manager else None,
        proposals=Proposal.objects.filter(namespace=namespace.pk).count() if is_manager else None,
        last_changed_at=_last_change(namespace),
    )


def _count_entries(namespace: Namespace) -> dict[str, int]:
    entries = Entry.objects.unexpired().filter(namespace=namespace.pk, is_staged=False)
    return entries.aggregate(
        current=Count("key", distinct=True, filter=Q(superseded_at=None)),
        earlier=Count("pk", filter=Q(superseded_at__isnull=False, trashed_at=None)),
        trashed=Count("pk", filter=Q(trashed_at__gt=namespace.trash_cutoff())),
    )


def _memory_bytes(namespace: Namespace) -> int:
    size = Coalesce(OctetLength("text"), 0) + OctetLength("metadata_json") + VECTOR_BYTES
    memories = Memory.objects.held().filter(namespace=namespace.pk)
    return memories.aggregate(total=Sum(size, default=0, output_field=BigIntegerField()))["total"]


def _last_change(namespace: Namespace) -> datetime | None:
    [(time,)] = execute(LAST_CHANGE, {"space": namespace.pk}, prepare=False)
    return time
