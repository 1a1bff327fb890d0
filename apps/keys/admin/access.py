"""The admin's pages for keys, bans and sessions."""

from typing import Any

from django.contrib import admin, messages
from django.db import transaction
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.utils.html import format_html
from django.utils.text import Truncator

from apps.common.admin import (
    ImmutableAdmin,
    ServiceAdmin,
    short_column,
)
from apps.common.inputs import parse_input
from apps.keys import delegation, families
from apps.keys.admin.issued import show_secrets
from apps.keys.admin.key_form import ApiKeyForm, fieldsets_for
from apps.keys.admin.key_lists import OWN_STATE, RANK, ParentFilter, ReachFilter, StateFilter
from apps.keys.admin_columns import badge, named, named_column, with_name
from apps.keys.admin_search import SearchedByName
from apps.keys.callers import Caller
from apps.keys.confining import warnings_about
from apps.keys.credentials.principals import caller_for, caller_for_key
from apps.keys.issuing import form_id_of
from apps.keys.models import ApiKey, Ban, HotkeySession
from apps.keys.schemas import NewKey
from apps.keys.services import api_keys, bans

# Where a new key's secret waits, from saving the form until the reply. No header can set a name like this.
RAW_KEY = "engram.raw_key"
SHOWN_CHILDREN = 5


@admin.register(ApiKey)
class ApiKeyAdmin(SearchedByName, ServiceAdmin):
    about = "A key lets a program call this node. A confined one has part of its maker's rights, and no more."
    when_empty = "Add a key here. For an agent, Connect an agent also shows what to paste."
    form = ApiKeyForm
    list_display = ["name", "state", "reach", named_column("parent", title="made by"), "last_used_at", "expires_at"]
    list_filter = [StateFilter, "right", "is_admin", "can_pin", ReachFilter, ParentFilter]
    search_fields = ["description", "entity_uri", "id", "namespaces"]
    search_help_text = "A key's name, id or namespace, or its maker's name"
    principal_fields = ["parent"]
    ordering = [RANK.asc(), "-created_at"]
    change_form_outer_before_template = "admin/key_overview.html"
    fixed_fields = ["entity_uri", "is_admin"]
    actions = ["revoke", "rotate"]

    def name(self, key: ApiKey) -> str:
        name = key.description or key.entity_uri or "No name"
        return format_html('{} <span class="console-quiet">{}</span>', name, str(key.pk)[:8])

    def state(self, key: Any) -> str:
        return badge("stopped" if key.own_state == "live" and key.has_lost_parent else key.own_state)

    def reach(self, key: ApiKey) -> str:
        if key.is_admin:
            return "Everything, as an admin"
        if not key.is_confined:
            return f"Not confined, {key.default_namespace} by default" if key.default_namespace else "Not confined"
        names = Truncator(", ".join(key.namespaces)).chars(80)
        return f"{key.get_right_display()} {names}" + (", under review" if key.review else "")

    def get_queryset(self, request: HttpRequest) -> QuerySet[ApiKey]:
        return with_name(super().get_queryset(request), "parent").annotate(own_state=OWN_STATE)

    def get_search_results(self, request: HttpRequest, queryset: QuerySet[Any], search_term: str) -> tuple[Any, bool]:
        return super().get_search_results(request, queryset, search_term.strip().removeprefix("key:"))

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        changelist = super().get_changelist_instance(request)
        # Each parent is looked up once, however many of the page's keys it made.
        parents = {key.parent for key in changelist.result_list if key.parent and key.own_state == "live"}
        lost = {parent for parent in parents if caller_for(parent) is None}
        for key in changelist.result_list:
            key.has_lost_parent = key.parent in lost
        return changelist

    def get_fieldsets(self, request: HttpRequest, obj: ApiKey | None = None) -> Any:
        return fieldsets_for(obj)

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        if context["original"] is not None:
            # Read again, since a form that was refused has left its values on the original.
            context["overview"] = self.overview(request, self.get_object(request, context["original"].pk))
        return super().render_change_form(request, context, *args, **kwargs)

    def overview(self, request: HttpRequest, key: Any) -> dict[str, Any]:
        children = ApiKey.objects.filter(parent=key.principal)
        has_stopped = key.own_state == "live" and caller_for_key(key) is None
        return {
            "key": key,
            "state": "stopped" if has_stopped else key.own_state,
            "parent": named(key, "parent"),
            "parent_key": key.parent.removeprefix("key:") if key.parent.startswith("key:") else None,
            "children": children.annotate(own_state=OWN_STATE).order_by(RANK, "-created_at")[:SHOWN_CHILDREN],
            "child_count": children.count(),
        }

    def get_changeform_initial_data(self, request: HttpRequest) -> dict[str, Any]:
        scopes = delegation.scopes_of(Caller.in_admin(request.user))
        return {"allowed_scopes": scopes, **super().get_changeform_initial_data(request)}

    def has_change_permission(self, request: HttpRequest, obj: ApiKey | None = None) -> bool:
        if obj is not None and obj.revoked_at is not None:
            return False
        if obj is not None and obj.is_confined:
            caller = Caller.in_admin(request.user)
            if not (caller.is_admin or families.is_ancestor(caller.principal, of=obj.principal)):
                return False
        return super().has_change_permission(request, obj)

    def has_delete_permission(self, request: HttpRequest, obj: ApiKey | None = None) -> bool:
        return False

    def save_through_service(self, request: HttpRequest, obj: ApiKey, values: dict[str, Any], change: bool) -> ApiKey:
        if "right" in values:
            values["right"] = obj.right_name
        if "namespaces" in values:
            values["namespaces"] = values["namespaces"] or None
        if change:
            return api_keys.update_key(Caller.in_admin(request.user), obj.pk, values)
        wanted = parse_input(NewKey, {**values, "admin": values["is_admin"]})
        key, raw_key = api_keys.create_key(Caller.in_admin(request.user), wanted, form_id=form_id_of(request))
        request.META[RAW_KEY] = raw_key
        for warning in warnings_about(key):
            self.message_user(request, warning, messages.WARNING)
        return key

    def response_add(self, request: HttpRequest, obj: ApiKey, post_url_continue: Any = None) -> HttpResponse:
        return show_secrets(request, [(obj, request.META[RAW_KEY])])

    @admin.action(description="Revoke", permissions=["change"])
    def revoke(self, request: HttpRequest, keys: QuerySet[ApiKey]) -> HttpResponse | None:
        chosen = list(keys.values_list("pk", flat=True))
        unrevoked = ApiKey.objects.filter(pk__in=chosen, revoked_at=None)
        key_ids = list(unrevoked.values_list("pk", flat=True))
        for key_id in key_ids:
            api_keys.revoke_key(Caller.in_admin(request.user), key_id)
        if key_ids:
            self.message_user(request, "Revoked. Such a key, and any that it made, is refused from now on.")
        else:
            self.message_user(request, "Already revoked.")
        if chosen and "from_its_page" in request.POST:
            return redirect("admin:keys_apikey_change", chosen[0])
        return None

    @admin.action(description="Rotate: replace the secret", permissions=["change"])
    @transaction.atomic  # If one is refused, the new secrets of the others would never be shown.
    def rotate(self, request: HttpRequest, keys: QuerySet[ApiKey]) -> HttpResponse:
        caller, form_id = Caller.in_admin(request.user), form_id_of(request)
        live = keys.filter(revoked_at=None)
        issued = [api_keys.rotate_key(caller, key.pk, form_id=form_id) for key in live]
        for key, _ in issued:
            for warning in warnings_about(key):
                self.message_user(request, f"{key}: {warning}", messages.WARNING)
        return show_secrets(request, issued)


@admin.register(Ban)
class BanAdmin(ServiceAdmin):
    about = "A banned hotkey is refused everywhere, and nobody's stake vouches for what it wrote."
    when_empty = "Nobody is banned. To shut out an API key, revoke it under API keys."
    list_display = [short_column("hotkey"), "reason", "created_at"]
    search_fields = ["hotkey", "reason"]
    fields = ["hotkey", "reason"]
    fixed_fields = ["hotkey"]

    def save_through_service(self, request: HttpRequest, obj: Ban, values: dict[str, Any], change: bool) -> Ban:
        return bans.ban(Caller.in_admin(request.user), obj.hotkey, reason=obj.reason)

    def delete_model(self, request: HttpRequest, obj: Ban) -> None:
        bans.lift_ban(Caller.in_admin(request.user), obj.hotkey)


@admin.register(HotkeySession)
class HotkeySessionAdmin(ImmutableAdmin):
    about = "Hotkeys that have signed in. Deleting a session signs its hotkey out everywhere."
    when_empty = "A session appears when someone signs in with a wallet."
    list_display = [short_column("hotkey"), "created_at", "expires_at"]
    fields = ["hotkey", "created_at", "expires_at"]
    search_fields = ["hotkey"]

    def delete_model(self, request: HttpRequest, obj: HotkeySession) -> None:
        bans.end_sessions(Caller.in_admin(request.user), obj.hotkey)
