"""The admin's pages for keys, grants, bans, sessions and the audit log."""

from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db import transaction
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from unfold.widgets import UnfoldAdminCheckboxSelectMultipleWidget

from apps.common.admin import (
    ImmutableAdmin,
    ReadOnlyAdmin,
    ServiceAdmin,
    preformatted,
    short_column,
)
from apps.common.inputs import parse_input
from apps.keys import delegation
from apps.keys.admin.issued import show_secrets
from apps.keys.admin_columns import named_column, with_name
from apps.keys.callers import Caller, unambiguous
from apps.keys.confining import reach_warnings
from apps.keys.credentials.principals import caller_for_key
from apps.keys.issuing import form_id_of
from apps.keys.models import SCOPES, ApiKey, AuditEvent, Ban, Grant, HotkeySession
from apps.keys.schemas import NamespaceClaim, NewKey
from apps.keys.services import api_keys, bans, grants

# Where a new key's secret waits, from saving the form until the reply. No header can set a name like this.
RAW_KEY = "engram.raw_key"


class ApiKeyForm(forms.ModelForm[ApiKey]):
    allowed_scopes = forms.MultipleChoiceField(
        choices=[(scope, scope) for scope in SCOPES],
        required=False,
        widget=UnfoldAdminCheckboxSelectMultipleWidget,
        help_text="The scopes of the facts that it may read and write. A confined key has none.",
    )

    def clean(self) -> dict[str, Any]:
        values = super().clean() or {}
        if values.get("namespaces"):
            values["allowed_scopes"] = []
        elif self.instance.is_confined:
            self.add_error("namespaces", "A confined key needs a namespace. To end it, revoke it.")
        return values


@admin.register(ApiKey)
class ApiKeyAdmin(ServiceAdmin):
    about = "A key lets a program call this node. A confined one has part of its maker's rights, and no more."
    when_empty = "Add a key here. For an agent, Connect an agent also shows what to paste."
    form = ApiKeyForm
    list_display = [
        "name",
        short_column("principal"),
        "reach",
        named_column("parent", title="made by"),
        "live",
        "is_admin",
        "last_used_at",
        "expires_at",
    ]
    list_filter = ["right", "is_admin", "can_pin", ("revoked_at", admin.EmptyFieldListFilter)]
    search_fields = ["description", "entity_uri", "id", "namespaces"]
    ordering = ["-created_at"]
    fields = [
        "description", "namespaces", "right", "review", "default_namespace", "expires_at", "rate_limit", "is_admin",
        "can_pin", "entity_uri", "allowed_scopes", "allowed_source_entities", "public_key",
    ]  # fmt: skip
    fixed_fields = ["entity_uri", "is_admin"]
    actions = ["revoke", "rotate"]

    def name(self, key: ApiKey) -> str:
        return key.description or key.entity_uri or "No description"

    @admin.display(boolean=True)
    def live(self, key: ApiKey) -> bool:
        return caller_for_key(key) is not None

    def reach(self, key: ApiKey) -> str:
        if not key.is_confined:
            return f"Not confined, {key.default_namespace} by default" if key.default_namespace else "Not confined"
        return f"{key.get_right_display()} {', '.join(key.namespaces)}" + (", under review" if key.review else "")

    def get_queryset(self, request: HttpRequest) -> QuerySet[ApiKey]:
        return with_name(super().get_queryset(request), "parent")

    def get_changeform_initial_data(self, request: HttpRequest) -> dict[str, Any]:
        scopes = delegation.scopes_of(Caller.in_admin(request.user))
        return {"allowed_scopes": scopes, **super().get_changeform_initial_data(request)}

    def has_change_permission(self, request: HttpRequest, obj: ApiKey | None = None) -> bool:
        if obj is not None and obj.revoked_at is not None:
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
        for warning in reach_warnings(key):
            self.message_user(request, warning, messages.WARNING)
        return key

    def response_add(self, request: HttpRequest, obj: ApiKey, post_url_continue: Any = None) -> HttpResponse:
        return show_secrets(request, [(obj, request.META[RAW_KEY])])

    @admin.action(description="Revoke", permissions=["change"])
    def revoke(self, request: HttpRequest, keys: QuerySet[ApiKey]) -> None:
        for key in keys:
            api_keys.revoke_key(Caller.in_admin(request.user), key.pk)
        self.message_user(request, "Revoked. The next request with such a key is refused.")

    @admin.action(description="Rotate: replace the secret", permissions=["change"])
    @transaction.atomic  # If one is refused, the new secrets of the others would never be shown.
    def rotate(self, request: HttpRequest, keys: QuerySet[ApiKey]) -> HttpResponse:
        caller, form_id = Caller.in_admin(request.user), form_id_of(request)
        live = keys.filter(revoked_at=None)
        return show_secrets(request, [api_keys.rotate_key(caller, key.pk, form_id=form_id) for key in live])


@admin.register(Grant)
class GrantAdmin(ServiceAdmin):
    about = "A grant lets a key, a person or a hotkey read, write or manage one namespace."
    when_empty = "Add a grant to share a namespace with someone other than its owner."
    list_display = ["namespace", named_column("principal", title="for"), "right", "review", "created_at"]
    list_filter = ["right"]
    search_fields = ["principal", "namespace__name"]
    fields = ["namespace", "principal", "right", "review"]
    fixed_fields = ["namespace", "principal"]
    autocomplete_fields = ["namespace"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Grant]:
        return with_name(super().get_queryset(request), "principal")

    def save_through_service(self, request: HttpRequest, obj: Grant, values: dict[str, Any], change: bool) -> Grant:
        claim = NamespaceClaim(namespace=obj.namespace.name)
        return grants.grant(
            Caller.in_admin(request.user),
            claim,
            principal=unambiguous(obj.principal) if change else obj.principal,
            right=obj.right,
            review=obj.review,
        )

    def delete_model(self, request: HttpRequest, obj: Grant) -> None:
        grants.revoke_grant(Caller.in_admin(request.user), NamespaceClaim(namespace=obj.namespace.name), obj.pk)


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
    when_empty = "A session appears when someone signs in to the playground with a wallet."
    list_display = [short_column("hotkey"), "created_at", "expires_at"]
    fields = ["hotkey", "created_at", "expires_at"]
    search_fields = ["hotkey"]

    def delete_model(self, request: HttpRequest, obj: HotkeySession) -> None:
        bans.end_sessions(Caller.in_admin(request.user), obj.hotkey)


@admin.register(AuditEvent)
class AuditEventAdmin(ReadOnlyAdmin):
    about = "Every change to keys, rights, namespaces and the ledger, and every delete. It cannot be edited."
    when_empty = "Create a key or a namespace, and it appears here."
    list_display = ["at", "action", short_column("subject", 30), named_column("actor", title="by")]
    list_filter = ["at"]
    search_fields = ["action__startswith", "subject__startswith", "actor__startswith"]
    search_help_text = "The start of an action, subject or actor"
    fields = ["at", "actor", "name", "action", "subject", "changes"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[AuditEvent]:
        return with_name(super().get_queryset(request), "actor")

    def name(self, event: Any) -> str:
        return event.actor_name or "-"

    def changes(self, event: AuditEvent) -> str:
        return preformatted(event.details)
