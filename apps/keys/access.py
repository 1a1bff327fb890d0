"""What a caller may do in the public space and in each namespace."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from django.conf import settings
from django.db.models import Max, Q, QuerySet
from pydantic import Field

from apps.chain.refreshing import follow
from apps.common.inputs import Input, Text
from apps.keys import limits
from apps.keys.callers import Caller
from apps.keys.errors import HotkeyError
from apps.keys.hashing import matches_chosen
from apps.keys.models import Grant, Namespace, Right, Visibility
from apps.keys.namespaces import check_name, create_namespace
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import Conflict, Forbidden, InvalidInput, NotAuthenticated, Refusal

VisibilityName = Literal["private", "published"]
ANONYMOUS_RIGHTS = {"none": 0, "read": Right.READ, "write": Right.WRITE}


class NamespaceDenied(Refusal):
    code = "namespace_denied"
    status = 403

    def __init__(self, name: str, right: Right, *, brought_nothing: bool = False) -> None:
        # The same words whether or not it exists.
        super().__init__(
            f"You have no right to {right.name.lower()} the namespace {name!r}, or it does not exist. "
            "Use its namespace_key, or a credential that owns it or has a grant."
            + (" The request had neither." if brought_nothing else "")
        )


class NamespaceClaim(Input):
    namespace: Text | None = None
    namespace_key: Text | None = Field(None, min_length=1, max_length=1024)

    @property
    def names_a_namespace(self) -> bool:
        return self.namespace not in (None, PUBLIC_SPACE)


class NewNamespace(Input):
    name: Text
    visibility: VisibilityName = "private"
    namespace_key: Text | None = Field(None, min_length=1, max_length=1024)


@dataclass(frozen=True)
class Space:
    """Where a request acts, and with what right. No namespace: writes are public, reads span open spaces."""

    namespace: Namespace | None
    right: int


def principals_of(caller: Caller) -> list[str]:
    signer = [f"hotkey:{caller.namespace_hotkey}"] if caller.namespace_hotkey else []
    return signer + ([] if caller.is_anonymous else [caller.principal])


def public_right(caller: Caller) -> int:
    if caller.is_admin:
        return Right.MANAGE
    if not caller.is_anonymous:
        return Right.WRITE
    right = ANONYMOUS_RIGHTS[settings.ENGRAM_ANONYMOUS]
    return min(right, Right.READ) if caller.cross_site else right


def may_read_open_spaces(caller: Caller) -> bool:
    # Anyone can make a hotkey, so one that the ledger does not list reads no more than an anonymous caller.
    is_stranger = caller.is_anonymous or (caller.standing is not None and not caller.standing.registered)
    return not (is_stranger and settings.ENGRAM_ANONYMOUS == "none")


def require_public(caller: Caller, right: Right) -> None:
    if right == Right.READ and caller.hotkey and not may_read_open_spaces(caller):
        raise HotkeyError("NOT_REGISTERED")
    if public_right(caller) >= right:
        return
    if caller.cross_site and right > Right.READ:
        raise Forbidden("A page of another site may not write here without a credential.", code="cross_site_request")
    raise NotAuthenticated(
        f"Anonymous callers may not {right.name.lower()} here (ENGRAM_ANONYMOUS). Send an API key or sign the request."
    )


def right_on(caller: Caller, namespace: Namespace, key: str | None = None) -> int:
    """0 for none. A namespace_key that is wrong gives none, whatever else the caller has."""
    if key is not None:
        is_right = bool(namespace.key_verifier) and matches_chosen(namespace.key_verifier, key, address=caller.address)
        return Right.MANAGE if is_right else 0
    principals = principals_of(caller)
    if caller.is_admin or namespace.owner in principals:
        return Right.MANAGE
    if principals and (
        granted := namespace.grants.filter(principal__in=principals).aggregate(best=Max("right"))["best"]
    ):
        return granted
    return Right.READ if namespace.visibility == Visibility.PUBLISHED and may_read_open_spaces(caller) else 0


def open_space(caller: Caller, claim: NamespaceClaim, right: Right, *, create: bool = False) -> Space:
    """With `create`, as for a first write, an unused name becomes the caller's."""
    name, key = claim.namespace, claim.namespace_key
    if name is None or not claim.names_a_namespace:
        if key is not None or caller.namespace_hotkey:
            raise InvalidInput("A namespace key or signature was sent without a namespace. Name it.")
        require_public(caller, right)
        return Space(None, public_right(caller))
    namespace = Namespace.objects.filter(name=check_name(name)).first()
    if namespace is None and create and _can_own(caller, key):
        require_public(caller, Right.WRITE)
        try:
            owner = next(iter(principals_of(caller)), "")
            return Space(create_namespace(name=name, owner=owner, key=key, actor=caller.principal), Right.MANAGE)
        except Conflict:
            namespace = Namespace.objects.filter(name=name).first()
    if namespace is None or (held := right_on(caller, namespace, key)) < right:
        raise NamespaceDenied(name, right, brought_nothing=not _can_own(caller, key))
    return Space(namespace, held)


def authorise_write(caller: Caller, claim: NamespaceClaim) -> Callable[[], Namespace | None]:
    """Refuses at once. An unused name is claimed only by the function returned, once there is something to store."""
    is_unused = (
        claim.names_a_namespace and not Namespace.objects.filter(name=check_name(claim.namespace or "")).exists()
    )
    if is_unused and _can_own(caller, claim.namespace_key):
        require_public(caller, Right.WRITE)
        return lambda: open_space(caller, claim, Right.WRITE, create=True).namespace
    namespace = open_space(caller, claim, Right.WRITE).namespace
    return lambda: namespace


def _can_own(caller: Caller, key: str | None) -> bool:
    return key is not None or not caller.is_anonymous


def create_as(caller: Caller, values: NewNamespace) -> Namespace:
    if not _can_own(caller, values.namespace_key):
        raise NotAuthenticated("A namespace needs something to own it: send a credential or a namespace_key.")
    require_public(caller, Right.WRITE)
    admit_writes(caller)
    owner = "" if caller.is_anonymous else caller.principal
    return create_namespace(
        name=values.name, visibility=values.visibility, key=values.namespace_key, owner=owner, actor=caller.principal
    )


def own_namespaces(caller: Caller, right: Right = Right.READ) -> QuerySet[Namespace]:
    """Those that the caller owns or holds at least `right` on by a grant."""
    if caller.is_admin:
        return Namespace.objects.all()
    principals = principals_of(caller)
    granted = Grant.objects.filter(principal__in=principals, right__gte=right).values("namespace")
    return Namespace.objects.filter(Q(owner__in=principals) | Q(pk__in=granted))


def readable_namespaces(caller: Caller) -> QuerySet[Namespace]:
    published = Namespace.objects.filter(visibility=Visibility.PUBLISHED)
    return own_namespaces(caller) | published if may_read_open_spaces(caller) else own_namespaces(caller)


def require_stake(caller: Caller) -> None:
    """Of a hotkey that writes, or that sets a namespace_key, which lets anyone write."""
    if not (caller.hotkey and caller.standing):
        return
    stake, minimum = caller.standing.stake_tao, settings.ENGRAM_MIN_INGEST_STAKE_TAO
    if not caller.standing.registered and stake is not None:
        follow([caller.hotkey])
    # An unknown stake passes: the protocol has this check fail open.
    if stake is not None and stake < minimum:
        message = f"Insufficient stake: τ{stake:.4f} < τ{minimum:g} minimum required"
        if caller.standing.is_stake_pending:
            message += ". This node has yet to read the hotkey's stake from the chain, so try again in a minute."
        raise Refusal(message, code="insufficient_stake", status=403)


def admit_writes(caller: Caller, count: int = 1) -> None:
    """The anti-spam rules: a stake for hotkeys, and a rate for them and for anonymous callers."""
    require_stake(caller)
    if not (caller.hotkey or caller.is_anonymous):
        return
    limit, window = settings.ENGRAM_RATE_LIMIT_MAX_REQUESTS, settings.ENGRAM_RATE_LIMIT_WINDOW_SECS
    per = "hotkey" if caller.hotkey else "address"
    message = f"Rate limit exceeded: max {limit} ingest requests per {window}s per {per}"
    limits.charge(
        f"ingest:{caller.hotkey or caller.address}", limit=limit, window_secs=window, message=message, cost=count
    )
