from datetime import datetime
from typing import Any
from urllib.parse import urlencode

from django.contrib import admin, messages
from django.db.models import Case, Exists, OuterRef, QuerySet, When
from django.http import HttpRequest
from django.urls import reverse
from django.utils.text import Truncator

from apps.common.admin import ImmutableAdmin, preformatted, short_column
from apps.keys.admin_columns import named_column, with_name
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.models import Namespace
from apps.keys.names import names_of
from apps.memory.fates import fate_in
from apps.memory.models import Entry, Memory
from apps.memory.results import results_of
from apps.memory.schemas.replies import DeletionReply
from apps.memory.selection import Selection, space_id
from apps.memory.services.deleting import delete_memories
from apps.memory.services.history import get_history_panel
from apps.memory.services.searching import search_every_space

LISTED_NAMESPACES = 50
SHOWN_KEYS = 5
SHOWN_ENTRIES = 50
SHOWN_OF_ENTRIES = [
    "writer_name", "writer", "restored_by", "approved_by", "source", "attested", "origin", "thread", "speaker",
    "created_at", "expires_at",
]  # fmt: skip


class SpaceFilter(admin.SimpleListFilter):
    title = "space"
    parameter_name = "space"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        names = Namespace.objects.order_by("name").values_list("name", flat=True)[:LISTED_NAMESPACES]
        return [("-", "The public space"), *((name, name) for name in names)]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        name = self.value()
        if not name:
            return queryset
        if name == "-":
            return queryset.filter(namespace=None)
        # By id, so that the planner knows how large the namespace is.
        namespace = Namespace.objects.filter(name=name).first()
        return queryset.filter(namespace=namespace) if namespace else queryset.none()


@admin.register(Memory)
class MemoryAdmin(ImmutableAdmin):
    about = "Everything that is stored, in every namespace. Open a memory to see its history, or to correct it."
    when_empty = "Connect an agent, or drop a file on the playground. Both are at the top of the menu."
    list_display = [short_column("cid"), "excerpt", "namespace", named_column("writer"), "created_at"]
    list_filter = [SpaceFilter, "entries__created_at"]
    list_select_related = ["namespace"]
    sortable_by = ["created_at"]
    search_fields = ["cid"]
    search_help_text = "By meaning and keywords, or by the start of a CID"
    fields = ["cid", "passage", "shown_metadata", "namespace", "holders"]
    change_form_outer_after_template = "admin/memory_histories.html"

    def get_queryset(self, request: HttpRequest) -> QuerySet[Memory]:
        holders = Entry.objects.live().filter(memory=OuterRef("pk"))
        first = holders.order_by("pk")[:1]
        memories = Memory.objects.held().annotate(
            writer=first.values("writer"),
            created_at=first.values("created_at"),
            # The only entry that keeps the text may be in the trash.
            shows_text=Exists(holders.filter(keeps_text=True)),
        )
        return with_name(memories, "writer").defer("attributes").order_by("-pk")

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        memory = context["original"]
        selection = Selection((space_id(memory.namespace),), includes_superseded=True)
        rows = results_of([memory.pk], selection, each=SHOWN_KEYS)[memory.pk]
        context["histories"] = [get_history_panel(Caller.in_admin(request.user), row) for row in rows]
        return super().render_change_form(request, context, *args, **kwargs)

    @admin.display(ordering="pk")
    def created_at(self, memory: Any) -> datetime:
        return memory.created_at

    @admin.display(description="Held by")
    def holders(self, memory: Memory) -> str:
        entries = (
            with_name(Entry.objects.live().filter(memory=memory), "writer")
            .order_by("pk")
            .values(*SHOWN_OF_ENTRIES)[:SHOWN_ENTRIES]
        )
        lines = []
        for entry in entries:
            lines.append(", ".join(f"{name}: {value}" for name, value in entry.items() if value not in (None, "")))
        return preformatted("\n\n".join(lines))

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Memory], search_term: str
    ) -> tuple[Any, bool]:
        search_term = search_term.strip()
        if not search_term:
            return queryset, False
        if search_term.startswith("v1::"):
            return queryset.filter(cid__startswith=search_term), False
        namespace = Namespace.objects.filter(name=request.GET.get("space")).first()
        ids = search_every_space(Caller.in_admin(request.user), search_term, namespace)
        by_rank = Case(*(When(pk=pk, then=rank) for rank, pk in enumerate(ids)), default=0)
        return queryset.filter(pk__in=ids).order_by(by_rank), False

    def view_on_site(self, memory: Memory) -> str:
        query = f"?{urlencode({'namespace': memory.namespace})}" if memory.namespace else ""
        return reverse("memory", args=[memory.cid]) + query

    def excerpt(self, memory: Any) -> str:
        return Truncator(memory.text if memory.shows_text else memory.metadata_json).chars(110)

    def passage(self, memory: Any) -> str:
        return preformatted(memory.text if memory.shows_text else "Only its vector is kept.")

    @admin.display(description="Metadata")
    def shown_metadata(self, memory: Memory) -> str:
        return preformatted(memory.metadata)

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """List every version that would go, from a dry run of the very delete."""
        outcomes = _delete(request, objs, dry_run=True)
        entries = [entry for _, reply in outcomes for entry in reply.entries]
        names = names_of(entry.writer for entry in entries)
        listed: list[Any] = []
        for space, reply in outcomes:
            versions = []
            for entry in reply.entries:
                writer = f"{names[entry.writer]} ({entry.writer})" if entry.writer in names else entry.writer
                versions.append(f"Version {entry.version} of {entry.key}, by {writer}")
            listed += [f"In {space.namespace or 'the public space'}, each of these {fate_in(space)}.", versions]
            listed += reply.warnings
        listed.append("What other writers have stored stays, unless it is listed here.")
        return listed, {"versions": len(entries)}, set(), []

    def delete_model(self, request: HttpRequest, obj: Memory) -> None:
        self.report(request, _delete(request, [obj]))

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Memory]) -> None:
        self.report(request, _delete(request, queryset))

    def report(self, request: HttpRequest, outcomes: list[tuple[Space, DeletionReply]]) -> None:
        for _, reply in outcomes:
            for warning in reply.warnings:
                self.message_user(request, warning, messages.WARNING)


def _delete(
    request: HttpRequest, memories: QuerySet[Memory] | list[Memory], *, dry_run: bool = False
) -> list[tuple[Space, DeletionReply]]:
    """Delete what the operator saw: a ticked row names one writer, and a memory's own page all who hold it."""
    are_ticked_rows = isinstance(memories, QuerySet)
    memory_ids = [memory.pk for memory in memories]
    return delete_memories(Caller.in_admin(request.user), memory_ids, of_first_writer=are_ticked_rows, dry_run=dry_run)
