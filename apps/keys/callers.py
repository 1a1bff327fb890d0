"""Who is asking. Every way of proving it ends in a `Caller`."""

import re
from dataclasses import dataclass
from typing import Any, Self
from uuid import UUID

from django.contrib.auth.models import User

from apps.chain.standing import Standing
from apps.keys.models import ApiKey, AuditEvent, Namespace
from apps.protocol.errors import InvalidInput
from apps.protocol.signatures import canonical_hotkey

KEY_PREFIX = "egk_"
ANONYMOUS = "anonymous"
PIN_PERMISSION = "keys.pin_upload"
# An SS58 address has more characters than this, and a key's id has fewer.
LONGEST_KEY_ID = 40
# `user:` takes an id or a username, and each of the others takes only one.
USER_KINDS = ("user", "userid", "username")


@dataclass(frozen=True)
class Caller:
    # What owners, grants, writers and the audit log name: key:ID, hotkey:ADDRESS, user:ID, operator or anonymous.
    principal: str = ANONYMOUS
    is_admin: bool = False
    # Django's permissions. They count only in the admin, which is what they were given for.
    permissions: frozenset[str] = frozenset()
    has_pin_right: bool = False
    key: ApiKey | None = None
    # Of a confined key: whoever made it, as they are now. The key has at most their rights.
    parent: "Caller | None" = None
    # For requests that name no namespace, in place of the public space.
    default_namespace: str = ""
    # The namespace that the request will probably name, as it was when the key was read. It says nothing about rights.
    likely_namespace: Namespace | None = None
    hotkey: str | None = None
    standing: Standing | None = None
    # The hotkey that signed for the namespace named in the request, if one did.
    namespace_hotkey: str | None = None
    address: str = ""
    cross_site: bool = False
    # Its signature has been seen before, so anyone may have sent it, and it is not counted against the hotkey.
    is_repeat: bool = False

    @classmethod
    def in_admin(cls, user: Any) -> Self:
        """Return the caller for a member of staff on a page of the admin."""
        permissions = frozenset(user.get_all_permissions())
        return cls(f"user:{user.pk}", user.is_superuser, permissions, has_pin_right=PIN_PERMISSION in permissions)

    @property
    def is_anonymous(self) -> bool:
        return self.principal == ANONYMOUS

    @property
    def is_confined(self) -> bool:
        return self.parent is not None

    @property
    def lineage(self) -> list["Caller"]:
        """The caller, then its parent, and so on."""
        return [self, *self.parent.lineage] if self.parent else [self]

    @property
    def root(self) -> "Caller":
        """The first parent of a confined key, or else the caller itself."""
        return self.parent.root if self.parent else self

    @property
    def is_named(self) -> bool:
        """Whether the operator let it in by name, as a key or a user. Anyone can be anonymous or make a hotkey."""
        return not (self.is_anonymous or self.principal.startswith("hotkey:"))

    @property
    def can_pin(self) -> bool:
        return self.has_pin_right or self.is_admin

    @property
    def principals(self) -> list[str]:
        """The names whose rights it has. A hotkey that signed for the namespace comes first."""
        names = []
        if self.namespace_hotkey:
            names.append(f"hotkey:{self.namespace_hotkey}")
        if not self.is_anonymous:
            names.append(self.principal)
        return names


# Whoever runs commands on the node's machine.
OPERATOR = Caller("operator", is_admin=True)


def canonical_holder(text: str) -> str:
    """Return the stored form of a principal that can own or be granted something, which a confined key cannot."""
    principal = canonical_principal(text)
    kind, _, name = principal.partition(":")
    if kind == "key" and ApiKey.objects.filter(pk=name, right__isnull=False).exists():
        raise InvalidInput(
            "That key is confined, so it has only what its parent hands on. Name its parent, or change the key.",
            code="key_confined",
        )
    return principal


def canonical_principal(text: str) -> str:
    """Return the stored form of a key, hotkey or user.

    The prefix of a key or a hotkey may be left off.
    """
    kind, _, name = text.strip().rpartition(":")
    if kind not in USER_KINDS and name.startswith(KEY_PREFIX):
        raise InvalidInput("That is an API key's secret. Give key:ID, as /me shows it.", code="unknown_principal")
    if kind == "hotkey" or (not kind and len(name) > LONGEST_KEY_ID):
        return f"hotkey:{canonical_hotkey(name)}"
    principal = None
    if kind in USER_KINDS:
        principal = _user_principal(kind, name)
    elif kind in ("key", ""):
        principal = _key_principal(name)
    if principal is None:
        raise InvalidInput(
            f"{text[:80]!r} is not a live API key (key:ID), a hotkey (hotkey:ADDRESS) or a user (user:NAME).",
            code="unknown_principal",
        )
    return principal


def unambiguous(principal: str) -> str:
    """Return a stored principal in the form to give a service, so that no username can be taken for it."""
    return re.sub(r"^user:(?=[0-9]+$)", "userid:", principal)


def _user_principal(kind: str, name: str) -> str | None:
    by_name = by_id = None
    if kind != "userid":
        by_name = User.objects.filter(username=name).first()
    if kind != "username" and re.fullmatch("[1-9][0-9]*", name):
        by_id = User.objects.filter(pk=name).first()
        # A program may still hold the id of someone who has been deleted.
        deletions = AuditEvent.objects.filter(action="user.deleted", subject=f"user:{name}")
        if by_name is not None and by_name != by_id and (by_id is not None or deletions.exists()):
            raise InvalidInput(
                f"user:{name} is one person's id and another's username. Give userid:{name} or username:{name}.",
                code="ambiguous_principal",
            )
    user = by_id or by_name
    return f"user:{user.pk}" if user else None


def _key_principal(key_id: str) -> str | None:
    try:
        return ApiKey.objects.get(pk=UUID(key_id), revoked_at=None).principal
    except (ValueError, ApiKey.DoesNotExist):
        return None
