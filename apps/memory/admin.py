from datetime import datetime
from typing import Any
from urllib.parse import urlencode

from django.contrib import admin, messages
from django.db.models import Case, Exists, OuterRef, QuerySet, When
from django.http import HttpRequest
from django.urls import reverse
from django.utils.html import format_html
from django.utils.text import Truncator

from apps.common import ids
from apps.common.admin import (
    DESCRIBED_ROWS,
    ImmutableAdmin,
    LinkedFilter,
    TextFilter,
    and_more,
    preformatted,
    short_column,
)
from apps.common.sql import one_snapshot
from apps.keys import actions
from apps.keys.admin_columns import named, with_name
from apps.keys.admin_links import space_on_pages
from apps.keys.admin_search import principals_called
from apps.keys.callers import ANONYMOUS, OPERATOR, Caller
from apps.keys.gate import Space
from apps.keys.models import Namespace
from apps.keys.names import names_of
from apps.memory.excerpts import excerpts_of
from apps.memory.fates import fate_in
from apps.memory.models import Entry, Memory
from apps.memory.schemas.replies import DeletedEntry, DeletionReply
from apps.memory.services.deleting import delete_memories
from apps.memory.services.searching import search_every_space
from apps.memory.verifying import entry_log_problems
from apps.protocol.errors import EngramError

LISTED_NAMESPACES = 50
SHOWN_ENTRIES = 50
DETAILS_OF_ENTRIES = ["restored_by", "approved_by", "source", "attested", "origin", "thread", "speaker", "expires_at"]
# Where a request keeps the principals that its filter by writer stands for.
WRITERS = "engram.writers"


class SpaceFilter(admin.SimpleListFilter):
    title = "space"
    parameter_name = "space"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        names = Namespace.objects.order_by("name").values_list("name", flat=True)[:LISTED_NAMESPACES]
        return [("-", "The public space"), *((name, name) for name in names)]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        return in_space(queryset, self.value())


def in_space(rows: QuerySet[Any], name: str | None) -> QuerySet[Any]:
    if not name:
        return rows
    if name == "-":
        return rows.filter(namespace=None)
    # By id, so that the planner knows how large the namespace is.
    namespace = Namespace.objects.filter(name=name).first()
    return rows.filter(namespace=namespace) if namespace else rows.none()


class WriterFilter(TextFilter):
    title = "writer"
    parameter_name = "writer"
    placeholder = "A name or an id, then Enter"

    def matching(self, queryset: QuerySet[Any], value: str) -> QuerySet[Any]:
        # `get_queryset` has done it, because it also decides which writer a row names.
        return queryset


class KeyFilter(LinkedFilter):
    title = "key"
    parameter_name = "key"

    def matching(self, queryset: QuerySet[Any], value: str) -> QuerySet[Any]:
        # The index of keys begins with the namespace.
        space = self.request.GET.get(SpaceFilter.parameter_name)
        versions = in_space(Entry.objects.live().filter(key=value), space)
        return queryset.filter(pk__in=versions.values("memory"))


def _chosen_writers(request: HttpRequest) -> list[str] | None:
    """Return the writers that the list is filtered by. A whole name leaves out the names that only contain it."""
    typed = request.GET.get(WriterFilter.parameter_name, "").replace("\0", "").strip()
    if not typed:
        return None
    if WRITERS not in request.META:
        # An id comes first, so that no key can pass for another by its name.
        if typed.startswith(("key:", "user:", "hotkey:")) or typed in (OPERATOR.principal, ANONYMOUS):
            request.META[WRITERS] = [typed]
        else:
            found = principals_called(request, typed, "iexact") or principals_called(request, typed)
            request.META[WRITERS] = [*found, f"hotkey:{typed}", f"key:{typed}"]
    return request.META[WRITERS]


@admin.register(Memory)
class MemoryAdmin(ImmutableAdmin):
    about = "Everything that is stored, in every namespace."
    when_empty = "Connect an agent, or add a note under Your memories. Both are at the top of the menu."
    list_display = ["excerpt", "namespace", "written_by", "created_at", short_column("cid")]
    list_filter = [WriterFilter, KeyFilter, SpaceFilter, "entries__created_at"]
    list_select_related = ["namespace"]
    sortable_by = ["created_at"]
    search_fields = ["cid"]
    search_help_text = "By meaning and keywords, or by the start of a CID"
    fields = ["passage", "namespace", "shown_metadata", "cid"]
    change_form_outer_before_template = "admin/links.html"
    change_form_outer_after_template = "admin/memory_holders.html"

    def get_queryset(self, request: HttpRequest) -> QuerySet[Memory]:
        holders = Entry.objects.live().filter(memory=OuterRef("pk"))
        writers = _chosen_writers(request)
        chosen = holders if writers is None else holders.filter(writer__in=writers)
        first = chosen.order_by("pk")[:1]
        memories = Memory.objects.filter(Exists(chosen)).annotate(
            writer=first.values("writer"),
            created_at=first.values("created_at"),
            # The only entry that keeps the text may be in the trash.
            shows_text=Exists(holders.filter(keeps_text=True)),
        )
        return with_name(memories, "writer").defer("attributes").order_by("-pk")

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        memory = context["original"]
        context["holders"] = _holders_of(memory)
        if space_on_pages(request, memory.namespace).allows(actions.READ):
            query = f"?{urlencode({'namespace': memory.namespace})}" if memory.namespace else ""
            context["links"] = [
                ("Open its page, to correct it or see what changed", reverse("memory", args=[memory.cid]) + query)
            ]
        return super().render_change_form(request, context, *args, **kwargs)

    @admin.display(ordering="pk")
    def created_at(self, memory: Any) -> datetime:
        return memory.created_at

    @admin.display(description="Writer")
    def written_by(self, memory: Any) -> str:
        query = urlencode({WriterFilter.parameter_name: memory.writer})
        link = '{} <a class="console-only" href="?{}" title="All that this writer stored">All</a>'
        return format_html(link, named(memory, "writer"), query)

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Memory], search_term: str
    ) -> tuple[Any, bool]:
        search_term = search_term.strip()
        if not search_term:
            return queryset, False
        if search_term.startswith("v1::"):
            return queryset.filter(cid__startswith=search_term), False
        namespace = Namespace.objects.filter(name=request.GET.get("space")).first()
        found = search_every_space(Caller.in_admin(request.user), search_term, namespace)
        by_rank = Case(*(When(pk=pk, then=rank) for rank, pk in enumerate(found)), default=0)
        return queryset.filter(pk__in=found).order_by(by_rank), False

    def excerpt(self, memory: Any) -> str:
        return Truncator(memory.text if memory.shows_text else memory.metadata_json).chars(110)

    def passage(self, memory: Any) -> str:
        return preformatted(memory.text if memory.shows_text else "Only its vector is kept.")

    @admin.display(description="Metadata")
    def shown_metadata(self, memory: Memory) -> str:
        return preformatted(memory.metadata)

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """List the versions that would go, from a dry run of the very delete."""
        outcomes = _delete(request, objs, dry_run=True)
        listed: list[Any] = []
        room = DESCRIBED_ROWS
        for space, reply in outcomes:
            shown = reply.entries[:room]
            room -= len(shown)
            versions = _describe_versions(space, shown) + and_more(len(reply.entries) - len(shown))
            listed += [f"In {space.namespace or 'the public space'}, each of these {fate_in(space)}.", versions]
            listed += reply.warnings
        listed.append("What other writers have stored stays, unless it is listed here.")
        return listed, {"versions": sum(len(reply.entries) for _, reply in outcomes)}, set(), []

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
    return delete_memories(
        Caller.in_admin(request.user),
        memory_ids,
        of_first_writer=are_ticked_rows,
        among=_chosen_writers(request),
        dry_run=dry_run,
    )


def _describe_versions(space: Space, entries: list[DeletedEntry]) -> list[str]:
    names = names_of(entry.writer for entry in entries)
    rows = Entry.objects.filter(pk__in=[ids.primary_key(ids.ENTRY, entry.id) for entry in entries])
    texts = excerpts_of(space, rows, limit=len(entries))
    lines = []
    for entry in entries:
        key = "" if entry.key.startswith("v1::") else f" of {entry.key}"
        version = f"Version {entry.version}{key}, by {names.get(entry.writer, entry.writer)}"
        lines.append(f"{version}: {texts[entry.id]}" if entry.id in texts else version)
    return lines


def _holders_of(memory: Memory) -> list[dict[str, Any]]:
    """Describe the entries that hold a memory, each checked against the log now."""
    with one_snapshot():
        holders = with_name(Entry.objects.live().with_content().filter(memory=memory), "writer")
        entries = list(holders.order_by("pk")[:SHOWN_ENTRIES])
        try:
            problems = entry_log_problems(entries)
        except EngramError as error:
            problems = {entry.pk: error.message for entry in entries}
    listing = reverse("admin:memory_memory_changelist")
    described = []
    for entry in entries:
        details = {name.replace("_", " "): getattr(entry, name) for name in DETAILS_OF_ENTRIES}
        described.append(
            {
                "entry": entry,
                "writer": named(entry, "writer"),
                "versions": f"{listing}?{urlencode({'space': memory.namespace or '-', 'key': entry.key})}",
                "details": ", ".join(f"{name}: {value}" for name, value in details.items() if value not in (None, "")),
                "problem": problems.get(entry.pk),
            }
        )
    return described
