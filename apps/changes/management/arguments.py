"""The options that the commands about changes share, and how their values are read."""

import re
from argparse import ArgumentTypeError
from datetime import datetime
from uuid import UUID

from django.contrib.auth.models import User
from django.core.management.base import CommandParser
from django.db.models import Q, Value
from django.db.models.functions import Concat, Trim
from pydantic import TypeAdapter, ValidationError

from apps.common.inputs import parse_input
from apps.keys.callers import ANONYMOUS, KEY_PREFIX, OPERATOR, canonical_principal, unambiguous
from apps.keys.models import ApiKey
from apps.keys.schemas import NamespaceClaim
from apps.keys.services.namespaces import get_namespace
from apps.memory.schemas.requests import Occurrence
from apps.protocol.errors import InvalidInput
from apps.protocol.jsontext import check_json

# These need not exist on this node, since an import brings the writers of another.
PRINCIPAL = re.compile(r"key:[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|hotkey:\w+|user:[0-9]+(@.+)?")
PRINCIPAL_HELP = "key:ID, hotkey:ADDRESS, user:NAME or operator, or a key's description or a person's name"


def add_namespace_option(parser: CommandParser) -> None:
    parser.add_argument("--namespace", metavar="NAME", help="default: the public space")


def add_choice_options(parser: CommandParser) -> None:
    """Add the options that choose changes by who made them, and when."""
    parser.add_argument("--actor", metavar="WHO", help=PRINCIPAL_HELP)
    parser.add_argument("--since", type=parse_time, metavar="TIME", help="ISO 8601, in UTC unless it has an offset")
    parser.add_argument("--until", type=parse_time, metavar="TIME", help="up to this time, and including it")


def parse_time(text: str) -> datetime:
    try:
        return TypeAdapter(Occurrence).validate_python(text)
    except ValidationError:
        raise ArgumentTypeError(f"{text!r} is not a time such as 2026-03-04 or 2026-03-04T09:00") from None


def existing_space(name: str | None) -> NamespaceClaim:
    """Return the claim for the public space or a namespace. Raise NotFound for a name that none has."""
    claim = parse_input(NamespaceClaim, {"namespace": name})
    if claim.names_a_namespace:
        get_namespace(OPERATOR, claim)
    return claim


def find_actor(name: str | None) -> str | None:
    """Return the principal that --actor means. A revoked key counts, since its changes remain."""
    return None if name is None else find_principal(name, includes_revoked=True)


def find_principal(name: str, *, includes_revoked: bool) -> str:
    """Return the principal that is meant, or raise unless exactly one has this name."""
    check_json(name, field="The name")
    # A principal comes first, so that no key can pass for another by its description.
    if name in (OPERATOR.principal, ANONYMOUS) or PRINCIPAL.fullmatch(name):
        return name
    if name.startswith(("userid:", "username:")):
        return canonical_principal(name)
    if name.removeprefix("key:").startswith(KEY_PREFIX):
        raise InvalidInput("That is an API key's secret. Give key:ID, or the key's description.")
    found = {}
    if name.strip():
        found = _keys_named(name, includes_revoked) | _users_named(name)
    if not found:
        raise InvalidInput(f"No key or person is called {name!r}. Give {PRINCIPAL_HELP}.", code="unknown_principal")
    if len(found) > 1:
        choices = ", ".join(f"{principal} ({remark})" for principal, remark in found.items())
        raise InvalidInput(f"{name!r} could mean any of {choices}. Give one of those.", code="ambiguous_principal")
    return next(iter(found))


def find_holder(name: str) -> str:
    """Return who is to get a right, for a service. That refuses a typed `user:3` if it could mean two people."""
    principal = find_principal(name, includes_revoked=False)
    return name if principal == name else unambiguous(principal)


def _keys_named(name: str, includes_revoked: bool) -> dict[str, str]:
    """Return the principal of each key that has this id or name, with what tells it from the others."""
    if name.startswith("user:"):
        return {}
    try:
        keys = ApiKey.objects.filter(pk=UUID(name))
    except ValueError:
        keys = ApiKey.objects.filter(Q(description=name) | Q(entity_uri=name))
    if not includes_revoked:
        keys = keys.filter(revoked_at=None)
    found = {}
    for key in keys.order_by("created_at"):
        found[key.principal] = f"made {key.created_at:%Y-%m-%d %H:%M}"
        if key.revoked_at is not None:
            found[key.principal] += ", revoked"
    return found


def _users_named(name: str) -> dict[str, str]:
    if name.startswith("user:"):
        users = User.objects.filter(username=name.removeprefix("user:"))
    else:
        with_names = User.objects.alias(full_name=Trim(Concat("first_name", Value(" "), "last_name")))
        users = with_names.filter(Q(username=name) | Q(full_name=name))
    return {f"user:{user.pk}": f"the user {user.username}" for user in users.order_by("pk")}
