"""Keeping a form that could not be taken, so that it can be sent again. It travels in the page, and is never stored."""

import re
from dataclasses import asdict, dataclass
from typing import Any, Self

from django.conf import settings
from django.core import signing
from django.http import HttpRequest

from apps.playground.addresses import space_meant

# A request does not say which fields were of the type password, so they are known by their names.
# The console's `usable_password` is a choice, and its `set-password` a button.
SECRET_FIELD = re.compile(
    r"(?<!usable_)(?<!set-)password|passphrase|secret(?!s)|(namespace|api|raw|new)_key", re.IGNORECASE
)
# Nor does it say which were hidden. These, and any with several words, are shown as what the person typed.
TYPED_FIELDS = {"text", "name", "description"}
SALT = "held form"


@dataclass(frozen=True)
class HeldForm:
    action: str
    # The name of the space that it was sent from, if that is known.
    space: str | None
    fields: list[tuple[str, str]]
    # The names of the fields that are not kept. They are asked for again, since leaving one out can change the meaning.
    secrets: list[str]
    files: list[str]

    @classmethod
    def of(cls, request: HttpRequest) -> Self:
        fields, secrets = [], []
        for name, values in request.POST.lists():
            if SECRET_FIELD.search(name) and any(values):
                secrets.append(name)
            elif name != "csrfmiddlewaretoken":
                fields += [(name, value) for value in values]
        return cls(request.get_full_path(), space_meant(request), fields, secrets, list(request.FILES))

    @classmethod
    def carried_by(cls, request: HttpRequest) -> Self | None:
        """Return the form that a sign-in form brings along, if any."""
        try:
            return cls(**signing.loads(request.POST.get("held", ""), salt=SALT))
        except signing.BadSignature:
            return None

    @property
    def signed(self) -> str:
        return signing.dumps(asdict(self), salt=SALT, compress=True)

    @property
    def typed(self) -> list[str]:
        return [value for name, value in self.fields if _looks_typed(name, value)]

    @property
    def secret_inputs(self) -> list[dict[str, Any]]:
        return [{"name": name, "label": _label_of(name)} for name in self.secrets]


def is_from_own_page(request: HttpRequest) -> bool:
    """Return whether one of this node's pages sent the form. Another site's is never shown or offered again."""
    own = [f"{request.scheme}://{request.get_host()}", *settings.CSRF_TRUSTED_ORIGINS]
    return request.headers.get("Origin") in own


def _looks_typed(name: str, value: str) -> bool:
    if name in TYPED_FIELDS:
        return bool(value)
    # The names of the console's buttons begin with an underscore.
    return len(value.split()) > 1 and any(map(str.isalpha, value)) and not name.startswith("_")


def _label_of(name: str) -> str:
    words = name.replace("namespace_key", "password").replace("_", " ").capitalize()
    return f"{words[:-1]} again" if words.endswith("2") else words.removesuffix("1")
