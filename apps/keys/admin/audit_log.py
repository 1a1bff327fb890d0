"""The admin's page for the audit log."""

from typing import Any

from django.contrib import admin
from django.db.models import Q, QuerySet
from django.db.models.fields.json import KT
from django.http import HttpRequest
from django.utils.html import format_html

from apps.common.admin import ReadOnlyAdmin, preformatted
from apps.keys.admin_columns import named, with_name
from apps.keys.admin_search import SearchedByName
from apps.keys.models import AuditEvent

# Naming these lets the index on `action` narrow a search of the details.
GRANT_ACTIONS = ["grant.set", "grant.revoked"]
USER_ACTIONS = ["user.created", "user.updated", "user.deleted"]


@admin.register(AuditEvent)
class AuditEventAdmin(SearchedByName, ReadOnlyAdmin):
    about = "Every change to keys, rights, namespaces and the ledger, and every delete. It cannot be edited."
    when_empty = "Create a key or a namespace, and it appears here."
    list_display = ["at", "by", "action", "concerning"]
    list_filter = ["at"]
    search_fields = ["action__startswith", "subject__startswith", "actor__startswith"]
    search_help_text = "A person's or a key's name, or the start of an action, namespace or id"
    principal_fields = ["actor", "subject"]
    fields = ["at", "by", "action", "concerning", "changes"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[AuditEvent]:
        events = super().get_queryset(request).annotate(grantee=KT("details__principal"))
        return with_name(events, "actor", "subject", "grantee")

    def naming(self, principals: list[str], name: str) -> Q:
        of_grants = Q(action__in=GRANT_ACTIONS, grantee__in=principals)
        # The log is the only place that still has the name of someone who was deleted.
        of_users = Q(action__in=USER_ACTIONS, details__name__icontains=name)
        return super().naming(principals, name) | of_grants | of_users

    def by(self, event: AuditEvent) -> str:
        return named(event, "actor")

    @admin.display(description="Subject")
    def concerning(self, event: Any) -> str:
        subject = named(event, "subject")
        if event.action in GRANT_ACTIONS:
            right = event.details.get("right", "no right")
            return format_html("{}: {} for {}", subject, right, named(event, "grantee"))
        if not event.subject_name and "name" in event.details:
            return format_html("{} {}", event.details["name"], subject)
        return subject

    def changes(self, event: AuditEvent) -> str:
        return preformatted(event.details)
