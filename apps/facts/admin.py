from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils.text import Truncator

from apps.common.admin import ImmutableAdmin, ReadOnlyAdmin, short_column
from apps.facts.models import Fact, Retraction
from apps.facts.services import erase_fact
from apps.keys.callers import Caller
from apps.keys.delegation import scopes_of
from apps.memory.excerpts import EXCERPT_CHARS
from apps.protocol.jsontext import compact_json


@admin.register(Fact)
class FactAdmin(ImmutableAdmin):
    about = "A fact gives one relation of an entity a typed value."
    when_empty = "Programs assert facts with POST /v1/facts, which /v1/docs describes."
    list_display = ["entity", "relation", "shown_value", short_column("source"), "attested", "confidence", "timestamp"]
    list_filter = ["scope", "attested"]
    search_fields = ["entity__startswith", "relation__startswith", "source__startswith"]
    search_help_text = "The start of an entity, relation or source"
    sortable_by = ["entity", "relation"]
    exclude = ["unit"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Fact]:
        return Fact.objects.defer("unit").order_by("-pk")

    def describe_deleted(self, request: HttpRequest, obj: Fact) -> list[Any]:
        if obj.scope not in scopes_of(Caller.in_admin(request.user)) and not self.has_view_permission(request):
            return [f"The fact {obj.id} is erased for good."]
        value = Truncator(compact_json(obj.value)).chars(EXCERPT_CHARS)
        return [f"{obj.entity}, {obj.relation}: {value}. It is erased for good."]

    def delete_model(self, request: HttpRequest, obj: Fact) -> None:
        erase_fact(Caller.in_admin(request.user), obj.id)

    @admin.display(description="Value")
    def shown_value(self, fact: Fact) -> str:
        return Truncator(compact_json(fact.value)).chars(60)


@admin.register(Retraction)
class RetractionAdmin(ReadOnlyAdmin):
    about = "Facts that a later fact took back."
    when_empty = "To retract a fact, assert it again with a confidence of 0."
    list_display = ["fact", "by__source", "by__timestamp"]
    list_select_related = ["fact", "by"]
    search_fields = ["fact__entity__startswith"]
