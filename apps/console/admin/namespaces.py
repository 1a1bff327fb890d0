"""The page of a namespace, which draws on every app."""

from typing import Any

from django import forms
from django.conf import settings
from django.contrib import admin
from django.db.models import BigIntegerField, Count, OuterRef, QuerySet, Sum
from django.db.models.functions import Coalesce
from django.http import HttpRequest
from unfold.widgets import UnfoldAdminPasswordWidget, UnfoldAdminSelectWidget

from apps.attestation.tiers import tier_of
from apps.common.admin import ServiceAdmin, and_more
from apps.common.inputs import parse_input
from apps.common.languages import SEARCH_LANGUAGES
from apps.common.search_models import allowed_search_models
from apps.console.services.overview import overview_of
from apps.keys import actions, gate
from apps.keys.admin.picker import PrincipalPicker
from apps.keys.admin_columns import look_up, named_column, with_name
from apps.keys.admin_links import space_on_pages
from apps.keys.admin_search import SearchedByName
from apps.keys.callers import Caller, unambiguous
from apps.keys.models import ADVISED_TRASH_DAYS, Namespace, SecretRule
from apps.keys.schemas import NamespaceChange, NamespaceClaim, NewNamespace
from apps.keys.services import namespaces
from apps.memory.excerpts import excerpts_of
from apps.memory.models import Entry, SpaceCounts
from apps.playground.addresses import space_url

QUOTED_MEMORIES = 10
# A namespace's own pages: the label, the route and what opening it takes.
PAGES = [
    ("Open its memories", "memories", actions.READ),
    ("Activity", "activity", actions.READ_CHANGES),
    ("Members", "members", actions.LIST_GRANTS),
    ("Settings", "space-settings", actions.CHANGE_NAMESPACE),
]


class NamespaceForm(forms.ModelForm[Namespace]):
    new_key = forms.CharField(
        label="New namespace key",
        required=False,
        max_length=1024,
        widget=UnfoldAdminPasswordWidget({"autocomplete": "new-password"}),
        help_text="Replaces the current one, if any.",
    )

    class Meta:
        widgets = {"owner": PrincipalPicker(may_be_empty=True)}
        help_texts = {"owner": "Type a name, or paste a key's id or a hotkey. If it is empty, you own it."}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.offer("language", list(SEARCH_LANGUAGES), default=settings.ENGRAM_LANGUAGE)
        self.offer("search_model", allowed_search_models(), default=settings.ENGRAM_SEARCH_MODEL)
        if "secrets" in self.fields:
            self.fields["secrets"].widget = UnfoldAdminSelectWidget(choices=SecretRule.choices)

    def offer(self, field: str, names: list[str], *, default: str) -> None:
        # The stored one stays on offer, or saving would drop a model that is no longer allowed.
        offered = dict.fromkeys(filter(None, [*names, getattr(self.instance, field)]))
        choices = [("", f"The node's default ({default})"), *((name, name) for name in offered)]
        if field in self.fields:
            self.fields[field].widget = UnfoldAdminSelectWidget(choices=choices)
            self.fields[field].help_text = ""


@admin.register(Namespace)
class NamespaceAdmin(SearchedByName, ServiceAdmin):
    about = "A namespace keeps the memories of one agent, person or team. It is private until it is published."
    when_empty = "Add one here, or on the pages."
    form = NamespaceForm
    list_display = ["name", "memories", "visibility", "tier", named_column("owner"), "created_at"]
    list_filter = ["visibility"]
    search_fields = ["name", "owner"]
    ordering = ["name"]
    principal_fields = ["owner"]
    readonly_fields = ["owned_by"]
    fixed_fields = ["name"]
    change_form_outer_before_template = "admin/namespace_overview.html"

    def get_queryset(self, request: HttpRequest) -> QuerySet[Namespace]:
        counts = SpaceCounts.objects.filter(space=OuterRef("pk")).values("space")
        total = counts.annotate(total=Sum("memories")).values("total")
        trash = Entry.objects.only_in_trash().filter(namespace=OuterRef("pk")).values("namespace")
        in_trash = trash.annotate(total=Count("memory", distinct=True)).values("total")
        rows = with_name(super().get_queryset(request), "owner").select_related("attestation")
        return rows.annotate(memory_count=Coalesce(total, 0) - Coalesce(in_trash, 0, output_field=BigIntegerField()))

    def get_fields(self, request: HttpRequest, obj: Namespace | None = None) -> list[Any]:
        owner = "owned_by" if obj else "owner"
        return ["name", "visibility", owner, "language", "search_model", "trash_days", "secrets", "new_key"]

    @admin.display(description="Owner")
    def owned_by(self, namespace: Namespace) -> str:
        return look_up(namespace.owner) if namespace.owner else "Whoever has its namespace key"

    def get_changeform_initial_data(self, request: HttpRequest) -> dict[str, Any]:
        initial = {"owner": unambiguous(Caller.in_admin(request.user).principal), "trash_days": ADVISED_TRASH_DAYS}
        return {**initial, **super().get_changeform_initial_data(request)}

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        if context["original"] is not None:
            # Read again, since a form that was refused has left its values on the original.
            stored = self.get_object(request, context["original"].pk)
            context["overview"] = overview_of(Caller.in_admin(request.user), stored)
            space = space_on_pages(request, stored)
            context["pages"] = [(label, space_url(stored, route)) for label, route, act in PAGES if space.allows(act)]
        return super().render_change_form(request, context, *args, **kwargs)

    @admin.display(ordering="memory_count")
    def memories(self, namespace: Any) -> str:
        return f"{namespace.memory_count:,}"

    def tier(self, namespace: Namespace) -> str:
        return tier_of(namespace)

    def save_through_service(
        self, request: HttpRequest, obj: Namespace, values: dict[str, Any], change: bool
    ) -> Namespace:
        caller = Caller.in_admin(request.user)
        key = values.get("new_key") or None
        values = {**values, "secrets": values.get("secrets") or None}
        if change:
            if "trash_days" in values and request.POST.get("trash_days") == "":
                # To the service, no value means no change.
                values["trash_days"] = settings.ENGRAM_TRASH_DAYS
            changes = parse_input(NamespaceChange, {**values, "new_namespace_key": key})
            return namespaces.change_namespace(caller, NamespaceClaim(namespace=obj.name), changes)
        wanted = parse_input(NewNamespace, {**values, "namespace_key": key})
        return namespaces.create_namespace(caller, wanted, owner=values["owner"])

    def describe_deleted(self, request: HttpRequest, obj: Any) -> list[Any]:
        space = gate.space_of(Caller.in_admin(request.user), obj)
        newest = Entry.objects.live().filter(superseded_at=None).order_by("-pk")
        texts = list(excerpts_of(space, newest, limit=QUOTED_MEMORIES).values())
        memories = f"{obj.memory_count:,} {'memory' if obj.memory_count == 1 else 'memories'}"
        line = f"{obj.name}, with its {memories}, its files, its grants and its trash. It is erased for good."
        return [line, texts + and_more(obj.memory_count - len(texts))] if texts else [line]

    def delete_model(self, request: HttpRequest, obj: Namespace) -> None:
        namespaces.delete_namespace(Caller.in_admin(request.user), NamespaceClaim(namespace=obj.name))
