"""The filters and the order of the admin's list of keys."""

from typing import Any

from django.contrib import admin
from django.db.models import Case, Q, QuerySet, Value, When
from django.db.models.functions import Now
from django.http import HttpRequest

from apps.common.admin import LinkedFilter
from apps.keys.patterns import patterns_that_cover

# By the key's own row. One that is live here has stopped all the same if its parent has.
OWN_STATE = Case(
    When(revoked_at__isnull=False, then=Value("revoked")),
    When(expires_at__lte=Now(), then=Value("expired")),
    default=Value("live"),
)
# A backend may make a key for each visit. Those come after the keys that people made, and ended keys come last.
RANK = Case(
    When(Q(revoked_at__isnull=False) | Q(expires_at__lte=Now()), then=2),
    When(parent__startswith="key:", then=1),
    default=0,
)


class StateFilter(admin.SimpleListFilter):
    title = "state"
    parameter_name = "state"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [("live", "Not ended"), ("expired", "Expired"), ("revoked", "Revoked")]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        return queryset.filter(own_state=self.value()) if self.value() else queryset


class ReachFilter(LinkedFilter):
    title = "namespace"
    parameter_name = "reaches"

    def matching(self, queryset: QuerySet[Any], value: str) -> QuerySet[Any]:
        return queryset.filter(namespaces__overlap=patterns_that_cover(value[:128]))


class ParentFilter(LinkedFilter):
    title = "maker"
    parameter_name = "made_by"

    def matching(self, queryset: QuerySet[Any], value: str) -> QuerySet[Any]:
        return queryset.filter(parent=value)
