"""The settings that a confined key may be given, when it is made and when it is changed."""

from datetime import datetime
from typing import Any

from django.conf import settings

from apps.keys import delegation, patterns
from apps.keys.callers import Caller
from apps.keys.credentials.principals import caller_for
from apps.keys.delegation import ExceedsOwnRights
from apps.keys.models import ApiKey, Namespace, Right
from apps.keys.schemas import NewKey
from apps.protocol.errors import Conflict, Forbidden, InvalidInput


def new_fields(caller: Caller, parent: Caller, values: NewKey, fields: dict[str, Any]) -> dict[str, Any]:
    """Check a new confined key, and return the fields of its row. `fields` has those that the request gave."""
    if len(parent.lineage) > settings.ENGRAM_MAX_KEY_DEPTH:
        raise Forbidden(
            f"A chain of confined keys is at most {settings.ENGRAM_MAX_KEY_DEPTH} long (ENGRAM_MAX_KEY_DEPTH). "
            "Have an earlier one make this key.",
            code="key_too_deep",
        )
    _refuse_other_powers(caller, values.model_dump(exclude_unset=True))
    names, right = fields["namespaces"], Right[fields["right"].upper()]
    delegation.require_review_fits(right, review=values.review)
    delegation.require_may_hand_on(parent, names, right)
    return {
        **fields,
        "right": right,
        "allowed_scopes": [],
        "default_namespace": _default_namespace(names, values.default_namespace),
        "expires_at": _within_life_of(parent, fields.get("expires_at")),
        "parent": parent.principal,
        "is_from_admin": parent.is_admin,
    }


def changed_fields(caller: Caller, key: ApiKey, changed: dict[str, Any]) -> dict[str, Any]:
    """Check changes to a confined key, and return the fields to save."""
    parent = caller_for(key.parent)
    if parent is None:
        raise Conflict("The key's parent is inactive, expired or banned, so it cannot be changed.", code="key_ended")
    _refuse_other_powers(caller, changed)
    fields = dict(changed)
    if "right" in changed:
        fields["right"] = Right[changed["right"].upper()]
    names = fields.get("namespaces", key.namespaces)
    right = Right(fields.get("right") or key.right or Right.READ)
    delegation.require_review_fits(right, review=fields.get("review", key.review))
    if changed.keys() & {"namespaces", "right"}:
        delegation.require_may_hand_on(parent, names, right)
    if changed.keys() & {"namespaces", "default_namespace"}:
        kept = key.default_namespace if patterns.covers(names, key.default_namespace) else ""
        fields["default_namespace"] = _default_namespace(names, changed.get("default_namespace", kept))
    if "expires_at" in changed:
        fields["expires_at"] = _within_life_of(parent, changed["expires_at"])
    return fields


def warnings_about(key: ApiKey) -> list[str]:
    """Return what whoever gets a key's new secret should know."""
    warnings = _reach_warnings(key)
    count = ApiKey.objects.live().filter(parent=key.principal).count()
    if count:
        warnings.append(
            f"The keys that this one has made still work: {count:,} of them. If its old secret has leaked, "
            "revoke those that you do not know."
        )
    return warnings


def _reach_warnings(key: ApiKey) -> list[str]:
    """Tell an admin who confined a key that it reaches namespaces of others, who may have claimed the names first."""
    if not key.is_from_admin:
        return []
    others = Namespace.objects.filter(patterns.matching_names(key.namespaces)).exclude(owner=key.parent)
    example = others.order_by("pk").first()
    if example is None:
        return []
    owner = example.owner or "whoever has its namespace_key"
    count = others.count()
    more = f", and {count - 1:,} more that others own" if count > 1 else ""
    return [f"This key reaches {example.name!r}, which belongs to {owner}{more}. They can read what it stores there."]


def _refuse_other_powers(caller: Caller, given: dict[str, Any]) -> None:
    for name in ("admin", "can_pin", "allowed_scopes"):
        if given.get(name):
            raise InvalidInput(
                f"A confined key has only its namespaces, so it cannot have {name}.", code="key_confined"
            )
    if not caller.is_admin and (given.get("entity_uri") or given.get("allowed_source_entities")):
        raise ExceedsOwnRights("the right to claim a source")


def _default_namespace(names: list[str], given: str) -> str:
    if given and not patterns.covers(names, given):
        raise InvalidInput(f"default_namespace {given!r} is not among the key's namespaces.")
    return given or patterns.only_name(names)


def _within_life_of(parent: Caller, expires_at: datetime | None) -> datetime | None:
    """Return the expiry, or that of a parent who ends sooner, so that the key shows when it really stops."""
    ends = [expires_at, *(each.key.expires_at for each in parent.lineage if each.key is not None)]
    return min((end for end in ends if end is not None), default=None)
