"""The admin's page for grants."""

from typing import Any

from django import forms
from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils.html import format_html

from apps.common.admin import ServiceAdmin
from apps.keys.admin.picker import PrincipalPicker
from apps.keys.admin_columns import look_up, named_column, with_name
from apps.keys.admin_search import SearchedByName
from apps.keys.callers import Caller, unambiguous
from apps.keys.models import Grant
from apps.keys.schemas import NamespaceClaim
from apps.keys.services import grants


class GrantForm(forms.ModelForm[Grant]):
    class Meta:
        widgets = {"principal": PrincipalPicker}
        labels = {"principal": "For"}
        help_texts = {"principal": "Type a name, or paste a key's id or a hotkey."}


@admin.register(Grant)
class GrantAdmin(SearchedByName, ServiceAdmin):
    about = "A grant lets a key, a person or a hotkey read, write or manage one namespace."
    when_empty = "Add a grant to share a namespace with someone other than its owner."
    form = GrantForm
    list_display = ["namespace", named_column("principal", title="for"), "access", "created_at"]
    list_filter = ["right"]
    search_fields = ["principal", "namespace__name"]
    search_help_text = "A namespace, or the name of a person or a key"
    principal_fields = ["principal"]
    readonly_fields = ["holder"]
    fixed_fields = ["namespace"]
    autocomplete_fields = ["namespace"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Grant]:
        return with_name(super().get_queryset(request), "principal")

    def get_fields(self, request: HttpRequest, obj: Grant | None = None) -> list[Any]:
        return ["namespace", "holder" if obj else "principal", "right", "review"]

    @admin.display(description="For")
    def holder(self, grant: Grant) -> str:
        return look_up(grant.principal)

    @admin.display(description="Right", ordering="right")
    def access(self, grant: Any) -> str:
        if grant.principal_state:
            return f"None (was {grant.right_name})"
        return grant.get_right_display() + (", under review" if grant.review else "")

    def save_through_service(self, request: HttpRequest, obj: Grant, values: dict[str, Any], change: bool) -> Grant:
        claim = NamespaceClaim(namespace=obj.namespace.name)
        principal = unambiguous(obj.principal) if change else obj.principal
        return grants.grant(
            Caller.in_admin(request.user), claim, principal=principal, right=obj.right, review=obj.review
        )

    def describe_deleted(self, request: HttpRequest, obj: Grant) -> list[Any]:
        return [format_html("{} on {} for {}", obj.get_right_display(), obj.namespace, look_up(obj.principal))]

    def delete_model(self, request: HttpRequest, obj: Grant) -> None:
        grants.revoke_grant(Caller.in_admin(request.user), NamespaceClaim(namespace=obj.namespace.name), obj.pk)
