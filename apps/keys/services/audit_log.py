"""Reading the audit log."""

from apps.common.paging import newest_first
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.models import AuditEvent
from apps.keys.schemas import AuditQuery


def read_audit_log(caller: Caller, query: AuditQuery) -> tuple[list[AuditEvent], str | None]:
    """Return a page of events, newest first, and the cursor of the next page."""
    gate.admit(caller, actions.READ_AUDIT_LOG)
    wanted = query.model_dump(include={"actor", "action", "subject"}, exclude_none=True)
    return newest_first(AuditEvent.objects.filter(query.period("at"), **wanted), query)
