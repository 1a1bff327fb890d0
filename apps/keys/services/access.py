"""What a caller may do in the public space and in each namespace."""

from dataclasses import dataclass

from django.conf import settings
from django.db.models import Q, QuerySet
from django.dispatch import Signal

from apps.common.instances import select_instances
from apps.common.sql import Sql, execute
from apps.keys.callers import Caller
from apps.keys.errors import HotkeyError
from apps.keys.guards import GuardGroup, admit_read, admit_write, pass_guards, require_stake
from apps.keys.hashing import matches_chosen
from apps.keys.models import Grant, Namespace, Right, Visibility
from apps.keys.schemas import NamespaceClaim, check_name
from apps.protocol.errors import Forbidden, InvalidInput, NotAuthenticated, Refusal

# Sent inside the transaction in which someone gains or loses a right on a namespace.
rights_changed = Signal()

BEST_GRANT = 'SELECT max("right") FROM keys_grant WHERE namespace_id = %s AND principal IN (%s, %s)'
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


@dataclass(frozen=True)
class Space:
    """Where a request acts, and with what right. No namespace: writes are public, reads span open spaces."""

    namespace: Namespace | None
    right: int
    # Set instead of `namespace` while a write names one that does not exist yet.
    unused_claim: NamespaceClaim | None = None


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


def require_public_right(caller: Caller, right: Right) -> None:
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
    if principals and (granted := execute(BEST_GRANT, [namespace.pk, principals[0], principals[-1]])[0][0]):
        return granted
    return Right.READ if namespace.visibility == Visibility.PUBLISHED and may_read_open_spaces(caller) else 0


def authorise(caller: Caller, claim: NamespaceClaim, right: Right) -> Space:
    """Raises unless the caller has `right` on the space that it names."""
    name, key = claim.namespace, claim.namespace_key
    if name is None or not claim.names_a_namespace:
        if key is not None or caller.namespace_hotkey:
            raise InvalidInput("A namespace key or signature was sent without a namespace. Name it.")
        require_public_right(caller, right)
        return Space(None, public_right(caller))
    likely = caller.likely_namespace
    # A change may follow another in the same request, so only a read goes by the row that came with the key.
    is_at_hand = right == Right.READ and likely is not None and likely.name == name
    return _authorise_on(caller, likely if is_at_hand else _named(name), claim, right)


def _named(name: str) -> Namespace | None:
    return next(iter(select_instances(Namespace, Sql("name = %s", (check_name(name),)))), None)


def _authorise_on(caller: Caller, namespace: Namespace | None, claim: NamespaceClaim, right: Right) -> Space:
    if namespace is None or (held := right_on(caller, namespace, claim.namespace_key)) < right:
        raise NamespaceDenied(claim.namespace or "", right, brought_nothing=not can_own(caller, claim.namespace_key))
    return Space(namespace, held)


def authorise_read(caller: Caller, claim: NamespaceClaim, group: GuardGroup = "query") -> Space:
    admit_read(caller, group)
    return authorise(caller, claim, Right.READ)


def admit_content(caller: Caller, *also: GuardGroup, count: int = 1) -> None:
    """The rules for storing anything, by any way in: the guards, the stake and the rate."""
    pass_guards(caller, "ingest", *also)
    require_stake(caller)
    admit_write(caller, count=count)


def authorise_write(caller: Caller, claim: NamespaceClaim, *also: GuardGroup, count: int = 1) -> Space:
    """An unused name passes if the caller could own it. `namespaces.claim_if_unused` then makes it."""
    pass_guards(caller, "ingest", *also)
    if claim.namespace_key is None:
        require_public_right(caller, Right.WRITE)
    admit_content(caller, count=count)
    if not claim.names_a_namespace:
        return authorise(caller, claim, Right.WRITE)
    namespace = _named(claim.namespace or "")
    if namespace is None and can_own(caller, claim.namespace_key):
        require_public_right(caller, Right.WRITE)
        return Space(None, Right.MANAGE, unused_claim=claim)
    return _authorise_on(caller, namespace, claim, Right.WRITE)


def can_own(caller: Caller, key: str | None) -> bool:
    return key is not None or not caller.is_anonymous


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


def published_names(caller: Caller, most: int) -> list[str]:
    published = Namespace.objects.filter(visibility=Visibility.PUBLISHED).order_by("name")
    return list(published.values_list("name", flat=True)[:most]) if may_read_open_spaces(caller) else []


def opens(caller: Caller, claim: NamespaceClaim) -> bool:
    """Whether the claim's namespace_key is that of the namespace that it names."""
    namespace = Namespace.objects.filter(name=claim.namespace).first()
    return namespace is not None and right_on(caller, namespace, claim.namespace_key) > 0
