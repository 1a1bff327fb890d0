"""Which confined keys have expired, and are needed for nothing any more."""

from datetime import timedelta
from typing import Any

from django.db.models import PROTECT, ManyToOneRel, QuerySet
from django.utils import timezone

from apps.changes.models import Webhook
from apps.files.models import Upload
from apps.keys.models import ApiKey, Grant
from apps.memory.models import Entry, Proposal
from apps.receipts.models import LogEntry

# A request that began before the expiry may still be about to store something.
GRACE = timedelta(minutes=5)


def keys_to_prune() -> QuerySet[ApiKey]:
    """Return the expired confined keys that nothing stored names, and that have no child which stays."""
    expired = ApiKey.objects.filter(right__isnull=False, expires_at__lt=timezone.now() - GRACE)
    due = {key.principal: key.pk for key in expired.only("pk")}
    for rows, column in _columns_that_name_keys():
        for principal in rows.filter(**{f"{column}__in": list(due)}).values_list(column, flat=True).distinct():
            del due[principal]
    for relation in ApiKey._meta.get_fields(include_hidden=True):
        if isinstance(relation, ManyToOneRel) and relation.on_delete is PROTECT:
            column = relation.field.attname
            rows = relation.field.model._base_manager.filter(**{f"{column}__in": list(due.values())})
            protected = set(rows.values_list(column, flat=True).distinct())
            due = {principal: pk for principal, pk in due.items() if pk not in protected}
    while parents := _parents_of_keys_that_stay(due):
        due = {principal: pk for principal, pk in due.items() if principal not in parents}
    return expired.filter(pk__in=list(due.values()))


def _columns_that_name_keys() -> list[tuple[QuerySet[Any], str]]:
    """Return where a principal is shown with the name from its key's row. The columns with an index come first."""
    return [
        (Entry.objects.all(), "writer"),
        (Upload.all_objects.all(), "writer"),
        (Grant.objects.all(), "principal"),
        (Proposal.objects.all(), "proposer"),
        (Webhook.objects.all(), "created_by"),
        # The feed, which also has whoever deleted or restored something.
        (LogEntry.objects.filter(space__isnull=False), "actor"),
        (Entry.objects.all(), "approved_by"),
        (Upload.all_objects.all(), "approved_by"),
    ]


def _parents_of_keys_that_stay(due: dict[str, Any]) -> set[str]:
    children = ApiKey.objects.filter(parent__in=list(due)).exclude(pk__in=list(due.values()))
    return set(children.values_list("parent", flat=True))
