"""The forms of the pages for members, agents, invitations and settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from django import forms
from django.contrib.auth.forms import UserCreationForm
from django.contrib.auth.models import User

from apps.common.languages import SEARCH_LANGUAGES
from apps.common.search_models import DEFAULT, MULTILINGUAL, allowed_search_models
from apps.keys.gate import Space
from apps.keys.models import MAX_TRASH_DAYS, Namespace, Right, SecretRule
from apps.keys.rights import Access
from apps.protocol.errors import Conflict, InvalidInput, RateLimited


class Level(NamedTuple):
    """A right, with or without review, as people choose it."""

    value: str
    access: Access
    label: str
    meaning: str


LEVELS = [
    Level("read", Access(Right.READ), "Can read", "Search and read everything here."),
    Level("review", Access(Right.WRITE, True), "Under review", "Read, and propose changes that a manager approves."),
    Level("write", Access(Right.WRITE), "Can write", "Read, add and correct memories."),
    Level("manage", Access(Right.MANAGE), "Can manage", "Change or delete anything, and decide who has access."),
]
ACCESS_BY_VALUE = {level.value: level.access for level in LEVELS}
SECRET_RULES = [
    (SecretRule.KEEP, "Store them as they are"),
    (SecretRule.REDACT, "Blank them out"),
    (SecretRule.REFUSE, "Refuse the whole text"),
]
MODEL_LABELS = {DEFAULT: "Standard, best for English", MULTILINGUAL: "Multilingual"}


def level_of(access: Access) -> Level:
    plain = Access(access.right, access.is_reviewed and access.right == Right.WRITE)
    return next(level for level in LEVELS if level.access == plain)


@contextmanager
def refusals_on(form: forms.BaseForm) -> Iterator[None]:
    """Put a service's refusal on the form, so that the page comes back with what was typed."""
    try:
        yield
    except (InvalidInput, Conflict, RateLimited) as error:
        form.add_error(None, error.message)


class RightForm(forms.Form):
    right = forms.ChoiceField(choices=[(level.value, level.label) for level in LEVELS], initial="write")

    @property
    def access(self) -> Access:
        return ACCESS_BY_VALUE[self.cleaned_data["right"]]


class ShareForm(RightForm):
    who = forms.CharField(
        max_length=200,
        widget=forms.TextInput({"list": "people", "autocomplete": "off", "placeholder": "Username or wallet address"}),
    )


class InviteForm(RightForm):
    label = forms.CharField(max_length=100, required=False, widget=forms.TextInput({"autocomplete": "off"}))


class ConnectForm(RightForm):
    name = forms.CharField(
        label="Name",
        max_length=200,
        help_text="What it stores is shown under this name.",
        widget=forms.TextInput({"placeholder": "Claude Code on my laptop", "autofocus": True, "autocomplete": "off"}),
    )

    def __init__(self, space: Space, data: Any = None) -> None:
        super().__init__(data)
        # An agent has no use for managing, and never has more than the person who connects it.
        most = (min(space.right, Right.WRITE), not space.is_reviewed)
        self.levels = [level for level in LEVELS if (level.access.right, not level.access.is_reviewed) <= most]
        self.fields["right"] = forms.ChoiceField(
            choices=[(level.value, level.label) for level in self.levels], initial=self.levels[-1].value
        )


class NewcomerForm(UserCreationForm[User]):
    class Meta:
        model = User
        fields = ["first_name", "username"]
        labels = {"first_name": "Your name"}
        help_texts = {"username": "You sign in with it. Letters, digits and @ . + - _"}

    def __init__(self, data: Any = None) -> None:
        super().__init__(data)
        self.fields["username"].widget.attrs.pop("autofocus", None)
        self.fields["password1"].help_text = "At least 8 characters, and not a common password."
        self.fields["password2"].label = "Password, once more"
        self.fields["password2"].help_text = ""


class NewNamespaceForm(forms.Form):
    name = forms.CharField(
        help_text="No spaces. It becomes part of the address, and cannot be changed.",
        widget=forms.TextInput({"placeholder": "my-papers", "autofocus": True, "autocapitalize": "none"}),
    )
    visibility = forms.CharField(required=False)


class SettingsForm(forms.Form):
    """Each field also carries the value that it was shown with, so that saving undoes no change of another manager."""

    trash_days = forms.IntegerField(
        label="Days in the trash",
        min_value=0,
        max_value=MAX_TRASH_DAYS,
        help_text="How long a delete can be undone. Lowering it erases what has been there for longer.",
        show_hidden_initial=True,
    )
    secrets = forms.ChoiceField(
        label="Passwords and API keys in new memories", choices=SECRET_RULES, show_hidden_initial=True
    )

    def __init__(self, namespace: Namespace, data: Any = None) -> None:
        initial = {
            "trash_days": namespace.effective_trash_days,
            "secrets": namespace.secrets,
            "language": namespace.effective_language,
            "search_model": namespace.effective_search_model,
        }
        super().__init__(data, initial=initial)
        languages = [(name, name.title()) for name in sorted(SEARCH_LANGUAGES) if name != "none"]
        self.fields["language"] = forms.ChoiceField(
            choices=[*languages, ("none", "Another language")],
            help_text="Helps search to find other forms of a word.",
            show_hidden_initial=True,
        )
        models = dict.fromkeys([*allowed_search_models(), namespace.effective_search_model])
        self.fields["search_model"] = forms.ChoiceField(
            choices=[(name, MODEL_LABELS.get(name, name)) for name in models],
            help_text="A new language or model takes effect in the background. Search keeps working meanwhile.",
            show_hidden_initial=True,
        )

    @property
    def changes(self) -> dict[str, Any]:
        edited = {name: self.cleaned_data[name] for name in self.changed_data}
        return {name: value for name, value in edited.items() if value != self.initial[name]}
