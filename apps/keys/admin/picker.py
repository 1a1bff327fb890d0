"""A form's field for choosing who gets a right or owns a namespace."""

from contextlib import suppress
from typing import Any

from django import forms
from django.contrib.auth.models import User
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse
from django.urls import reverse_lazy

from apps.common.http import json_reply
from apps.keys import actions, gate
from apps.keys.admin_search import keys_called, users_called
from apps.keys.callers import Caller, canonical_holder, unambiguous
from apps.keys.models import ApiKey
from apps.keys.names import names_of
from apps.protocol.errors import EngramError

OFFERED = 15
# The permissions of the forms that have a picker.
PICKERS = {"keys.add_grant", "keys.add_namespace"}


class PrincipalPicker(forms.Select):
    """Django's own autocomplete box, filled by `offer_principals`."""

    class Media:
        js = [
            "admin/js/vendor/jquery/jquery.min.js",
            "admin/js/vendor/select2/select2.full.min.js",
            "admin/js/jquery.init.js",
            "admin/js/autocomplete.js",
        ]
        css = {"screen": ["admin/css/vendor/select2/select2.min.css", "admin/css/autocomplete.css"]}

    def __init__(self, *, may_be_empty: bool = False) -> None:
        attrs = {
            "class": "admin-autocomplete",
            "data-ajax--url": reverse_lazy("pick-principal"),
            "data-ajax--delay": 250,
            "data-theme": "admin-autocomplete",
            "data-placeholder": "A person, a key or a hotkey",
            "data-allow-clear": "true" if may_be_empty else "false",
        }
        super().__init__(attrs)

    def get_context(self, name: str, value: Any, attrs: Any) -> dict[str, Any]:
        self.choices = [("", "")]
        if value and "\0" not in value:
            principal = value.replace("userid:", "user:", 1)
            self.choices = [("", ""), (value, names_of([principal]).get(principal, value))]
        return super().get_context(name, value, attrs)


def offer_principals(request: HttpRequest) -> HttpResponse:
    """List who matches what has been typed. Staff who may not list people or keys must type a whole username or id."""
    caller = Caller.in_admin(request.user)
    if not caller.is_admin and caller.permissions.isdisjoint(PICKERS):
        raise PermissionDenied
    term = request.GET.get("term", "").replace("\0", "").strip()[:200]
    users = list(User.objects.filter(username=term.removeprefix("user:"), is_active=True))
    if request.user.has_perm("auth.view_user"):
        users += users_called(term).filter(is_active=True)[:OFFERED]
    offers = {unambiguous(f"user:{user.pk}"): _person(user) for user in users}
    if gate.allows(caller, actions.LIST_KEYS):
        keys = keys_called(term).live().filter(right=None)[:OFFERED]
        offers |= {key.principal: _key(key) for key in keys}
    with suppress(EngramError):
        principal = canonical_holder(term)
        offers.setdefault(unambiguous(principal), principal)
    return json_reply({"results": [{"id": value, "text": label} for value, label in offers.items()]})


def _person(user: User) -> str:
    name = user.get_full_name()
    return f"{name} (person, {user.username})" if name else f"{user.username} (person)"


def _key(key: ApiKey) -> str:
    return f"{key} (key {str(key.pk)[:8]}, made {key.created_at:%-d %b %Y})"
