"""The form that makes or changes an API key."""

from typing import Any

from django import forms
from unfold.widgets import UnfoldAdminCheckboxSelectMultipleWidget, UnfoldAdminSelectWidget, UnfoldAdminTextInputWidget

from apps.keys.models import SCOPES, ApiKey

HOUR_SECS = 3600
DAY_SECS = 24 * HOUR_SECS
LIFETIMES = [
    ("", "Until it is revoked"),
    (HOUR_SECS, "An hour"),
    (DAY_SECS, "A day"),
    (7 * DAY_SECS, "A week"),
    (30 * DAY_SECS, "30 days"),
    (365 * DAY_SECS, "A year"),
]
CONFINING = ["namespaces", "right", "review"]
LIMITS = ["expires_at", "rate_limit", "default_namespace"]
POWERS = ["is_admin", "can_pin", "allowed_scopes"]
SOURCE = ["entity_uri", "allowed_source_entities", "public_key"]


def fieldsets_for(key: ApiKey | None) -> list[Any]:
    """Return the fields that apply to this key, or to a new one, with the rarer ones folded away."""
    if key is None:
        main, more = ["description", *CONFINING, "expires_in"], [*LIMITS, *POWERS, *SOURCE]
    elif key.is_confined:
        main, more = ["description", *CONFINING, *LIMITS], SOURCE
    else:
        main, more = ["description", *LIMITS, *POWERS], SOURCE
    return [(None, {"fields": main}), ("More settings", {"fields": more, "classes": ["collapse"]})]


class ApiKeyForm(forms.ModelForm[ApiKey]):
    allowed_scopes = forms.MultipleChoiceField(
        choices=[(scope, scope) for scope in SCOPES],
        required=False,
        widget=UnfoldAdminCheckboxSelectMultipleWidget,
        help_text="The scopes of the facts that it may read and write. A confined key has none.",
    )
    expires_in = forms.TypedChoiceField(
        label="Lasts", choices=LIFETIMES, coerce=int, empty_value=None, required=False, widget=UnfoldAdminSelectWidget
    )

    class Meta:
        widgets = dict.fromkeys(["namespaces", "allowed_source_entities"], UnfoldAdminTextInputWidget)
        labels = {"description": "Name", "namespaces": "Confine it to", "review": "Under review"}
        help_texts = {
            "description": "What it writes is shown under this name.",
            "namespaces": "Namespaces or prefixes, such as: team, customer-*. A key with none is not confined.",
        }

    def clean(self) -> dict[str, Any]:
        values = super().clean() or {}
        if values.get("namespaces"):
            values["allowed_scopes"] = []
            if not values.get("right"):
                self.add_error("right", "Choose what the key may do in these namespaces.")
        elif self.instance.is_confined:
            self.add_error("namespaces", "A confined key needs a namespace. To end it, revoke it.")
        elif values.get("right") or values.get("review"):
            self.add_error("namespaces", "Name the namespaces in which the key has this right.")
        if values.get("expires_in") and values.get("expires_at"):
            self.add_error("expires_in", "Choose how long it lasts or when it expires, not both.")
        return values
