"""The one gate. A service asks it once whether this caller may do this action here, and pages ask it what to offer."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from django.db.models import QuerySet

from apps.keys import guards, rates, rights
from apps.keys.actions import Action
from apps.keys.callers import Caller
from apps.keys.errors import HotkeyError
from apps.keys.hashing import matches_any_chosen
from apps.keys.models import UNUSED_ID, Namespace, Right, Visibility
from apps.keys.schemas import NAME, NamespaceClaim, NewNamespace, check_name
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import EngramError, Forbidden, InvalidInput, NotAuthenticated, NotFound, Refusal

PUBLIC = NamespaceClaim(namespace=PUBLIC_SPACE)


class NamespaceDenied(Refusal):
    code = "namespace_denied"
    status = 403

    def __init__(self, name: str, right: Right, *, brought_nothing: bool = False) -> None:
        # The words are the same whether or not it exists.
        message = (
            f"You have no right to {right.name.lower()} the namespace {name!r}, or it does not exist. "
            "Use its namespace_key, or a credential that owns it or has a grant."
        )
        if brought_nothing:
            message += " The request had neither."
        super().__init__(message)


class KeyConfined(Forbidden):
    code = "key_confined"


class Written(Protocol):
    """Something that a writer has put in a space, such as an upload."""

    @property
    def namespace(self) -> Namespace | None: ...

    @property
    def writer(self) -> str: ...


@dataclass(frozen=True)
class Space:
    """Where a caller acts, and its own right there. Without a namespace, writes are public and reads span open ones."""

    caller: Caller
    namespace: Namespace | None
    right: int
    # Whether the caller's writes and deletes here are proposals.
    is_reviewed: bool = False
    # Set instead of `namespace` while a write names one that does not exist yet.
    unused_claim: NamespaceClaim | None = None

    @property
    def named(self) -> Namespace:
        """The namespace, for an action that the gate admits only in one."""
        assert self.namespace is not None
        return self.namespace

    @property
    def exists(self) -> bool:
        """Whether it is real. A confined key may read a name that is still unused, and finds an empty stand-in."""
        return self.unused_claim is None and (self.namespace is None or self.namespace.pk != UNUSED_ID)

    @property
    def is_open(self) -> bool:
        """Whether everyone may read it. A namespace that a write creates starts out private."""
        if self.namespace is None:
            return self.unused_claim is None
        return self.namespace.visibility == Visibility.PUBLISHED

    @property
    def has_trash(self) -> bool:
        return self.namespace is not None and self.namespace.has_trash

    def allows(self, action: Action, *, writer: str | None = None) -> bool:
        """Return whether the gate would admit the action here, on what `writer` stored. Nothing is charged."""
        if not allows(self.caller, action):
            return False
        if action.bypasses_review and self.is_reviewed:
            return False
        if writer is not None and writer != self.caller.principal:
            return self.allows_for_others(action)
        return _is_staff_for(self.caller, action) or self.right >= (action.right or rights.NO_RIGHT)

    def allows_for_others(self, action: Action) -> bool:
        """Return whether the action may also touch what other writers stored here."""
        if _is_staff_for(self.caller, action):
            return True
        if action.right is Right.READ:
            return self.right >= Right.READ
        return self.right >= Right.MANAGE


def admit(
    caller: Caller, action: Action, claim: NamespaceClaim = PUBLIC, *, items: int = 1, extra_work: Iterable[int] = ()
) -> Space:
    """Raise unless the caller may do the action in the space that it names, and count it against its rate limit.

    The request counts as `items` requests, and as one more for each unit of `extra_work`.
    """
    claim = with_default_namespace(caller, claim)
    _require_caller(caller, action)
    if action.creates and claim.namespace_key is None:
        _require_public_right(caller.root, Right.WRITE)
    _pay(caller, action, items, extra_work)
    if action.needs_owner:
        return _owned_space(caller, claim)
    if action.right is None:
        return space_of(caller, None)
    if action.hides_namespace:
        return _hidden_space(caller, action, action.right, claim)
    if not claim.names_a_namespace:
        return _public_space(caller, action, action.right, claim)
    space = _named_space(caller, action, action.right, claim)
    _refuse_under_review(space, action)
    return space


def admit_to_several(caller: Caller, action: Action, names: Sequence[str], namespace_key: str | None) -> list[Space]:
    """Admit one action in several spaces. The key is for those that the caller's own rights do not open."""
    assert action.right is not None
    _require_caller(caller, action)
    _pay(caller, action)
    spaces = []
    has_used_key = False
    for name in names:
        claim = NamespaceClaim(namespace=name)
        if not claim.names_a_namespace:
            spaces.append(_public_space(caller, action, action.right, claim))
            continue
        try:
            spaces.append(_named_space(caller, action, action.right, claim))
        except NamespaceDenied:
            if namespace_key is None:
                raise
            keyed = NamespaceClaim(namespace=name, namespace_key=namespace_key)
            spaces.append(_named_space(caller, action, action.right, keyed))
            has_used_key = True
    if namespace_key is not None and not has_used_key:
        _require_key_of_any(caller, spaces, namespace_key, action.right)
    return spaces


def admit_to_record(
    caller: Caller, action: Action, record: Written | None, *, namespace_key: str | None, unknown: NotFound
) -> Space:
    """Admit an action on something that is named by its id. Raises `unknown` if the caller may not know of it."""
    _require_caller(caller, action)
    _pay(caller, action)
    space = None
    if record is not None and record.namespace is not None:
        space = space_of(caller, record.namespace, namespace_key)
    if space is None or not (space.right or _is_staff_for(caller, action)):
        if caller.is_confined:
            raise unknown
        # From here on, a private one is treated exactly as if it did not exist.
        space = _public_space(caller, action, Right.READ, PUBLIC)
    if record is None or record.namespace != space.namespace:
        raise unknown
    _refuse_under_review(space, action)
    if action.right is Right.MANAGE and not space.allows(action):
        raise Forbidden("Only its namespace's manager or an admin can do that.", code="namespace_denied")
    if not space.allows(action, writer=record.writer):
        raise Forbidden("Only its writer, its namespace's manager or an admin can change it.", code="not_yours")
    return space


def admit_to_list(caller: Caller, action: Action) -> QuerySet[Namespace]:
    """Admit an action on every namespace that the caller may read, and return those."""
    admit(caller, action)
    if caller.is_anonymous:
        _require_public_right(caller, Right.READ)
    return rights.readable_namespaces(caller)


def admit_again(space: Space, action: Action) -> Space:
    """Check the right on a name that was unused when the action was admitted, and has been taken since."""
    assert space.unused_claim is not None
    assert action.right is not None
    return _named_space(space.caller, action, action.right, space.unused_claim)


def require_may_claim(caller: Caller, values: NewNamespace) -> None:
    """Raise unless the caller, who has been admitted to add to the node, may make this very namespace."""
    if caller.is_confined and (values.namespace_key or values.visibility == Visibility.PUBLISHED):
        raise KeyConfined("A confined key makes only private namespaces, and without a namespace_key.")
    if rights.unused_name_access(caller, values.name).right >= Right.WRITE:
        return
    if caller.is_confined:
        raise NamespaceDenied(values.name, Right.WRITE)
    raise Forbidden(f"The operator has reserved the name {values.name!r}. Choose another.", code="namespace_reserved")


def unknown_namespace(name: str) -> NotFound:
    return NotFound(f"You have no namespace named {name[:128]!r}.", code="unknown_namespace")


def allows(caller: Caller, action: Action) -> bool:
    """Return whether the action is open to this kind of caller at all. `Space.allows` also knows about rights."""
    try:
        _require_caller(caller, action)
    except EngramError:
        return False
    return True


def space_of(caller: Caller, namespace: Namespace | None, namespace_key: str | None = None) -> Space:
    """Return the caller's standing in a space, without admitting anything."""
    if namespace is None:
        return Space(caller, None, rights.public_right(caller))
    return Space(caller, namespace, *rights.namespace_access(caller, namespace, namespace_key))


def with_default_namespace(caller: Caller, claim: NamespaceClaim) -> NamespaceClaim:
    if claim.namespace is None and caller.default_namespace:
        return NamespaceClaim(namespace=caller.default_namespace, namespace_key=claim.namespace_key)
    return claim


def can_own(caller: Caller, namespace_key: str | None) -> bool:
    """Return whether the request brought anything that could own a new namespace."""
    return namespace_key is not None or not caller.is_anonymous


def _is_staff_for(caller: Caller, action: Action) -> bool:
    return not caller.permissions.isdisjoint(action.staff)


def _require_caller(caller: Caller, action: Action) -> None:
    guards.require_guards(caller.root, action.guards)
    if caller.is_anonymous and (action.needs_credential or action.needs_name or action.needs_admin):
        raise NotAuthenticated("This needs an API key, a session or a signature. `create_key` makes a key.")
    if action.needs_name and not caller.is_named:
        raise Forbidden("This needs an account on the node. A wallet is not enough.", code="account_required")
    if action.needs_admin and not (caller.is_admin or _is_staff_for(caller, action)):
        raise Forbidden("This needs an admin key. `create_key --admin` makes one.", code="admin_required")
    if caller.is_confined and not action.admits_confined:
        raise KeyConfined(
            "This key is confined to the contents of its namespaces. To share them, it can make a narrower key."
        )
    if action.needs_pin_right and not caller.can_pin:
        raise Forbidden(
            "Pinning spends the node's money, and takes a key or account with that right.", code="cannot_pin"
        )


def _refuse_under_review(space: Space, action: Action) -> None:
    if action.bypasses_review and space.is_reviewed:
        raise Forbidden("Your changes here are reviewed, so only a manager can do that.", code="under_review")


def _pay(caller: Caller, action: Action, items: int = 1, extra_work: Iterable[int] = ()) -> None:
    """Check the stake, and charge the rate limit."""
    if action.stake:
        guards.require_stake(caller.root)
    if action.rate is not None:
        rates.charge(caller, action.rate, cost=items * action.cost, extra_work=extra_work)


def _require_public_right(caller: Caller, right: Right) -> None:
    if right == Right.READ and caller.hotkey and not rights.may_read_open_spaces(caller):
        raise HotkeyError("NOT_REGISTERED")
    if rights.public_right(caller) >= right:
        return
    if right == Right.MANAGE and not caller.is_anonymous:
        raise Forbidden("In the public space, only an admin can do that.", code="admin_required")
    if caller.cross_site and right > Right.READ:
        raise Forbidden("A page of another site may not write here without a credential.", code="cross_site_request")
    raise NotAuthenticated(
        f"Anonymous callers may not {right.name.lower()} here (ENGRAM_ANONYMOUS). Send an API key or sign the request."
    )


def _key_without_namespace() -> InvalidInput:
    return InvalidInput("A namespace key or signature was sent without a namespace. Name it.")


def _public_space(caller: Caller, action: Action, right: Right, claim: NamespaceClaim) -> Space:
    if caller.is_confined and claim.namespace is None:
        raise InvalidInput("This key has several namespaces, so name one.", code="namespace_required")
    if caller.is_confined:
        raise KeyConfined("This key is confined to its namespaces. It has no public space and no facts.")
    if claim.namespace_key is not None or caller.namespace_hotkey:
        raise _key_without_namespace()
    if not _is_staff_for(caller, action):
        _require_public_right(caller, right)
    return space_of(caller, None)


def _named_space(caller: Caller, action: Action, right: Right, claim: NamespaceClaim) -> Space:
    name = check_name(claim.namespace or "")
    namespace = caller.likely_namespace
    # A change may follow another in the same request, so only a read goes by the row that came with the key.
    if right != Right.READ or namespace is None or namespace.name != name:
        namespace = Namespace.named(name)
    if namespace is not None:
        space = space_of(caller, namespace, claim.namespace_key)
        if space.right >= right or _is_staff_for(caller, action):
            return space
    elif action.creates and can_own(caller, claim.namespace_key):
        _require_public_right(caller.root, Right.WRITE)
        access = rights.unused_name_access(caller, name)
        if access.right >= right:
            return Space(caller, None, *access, unused_claim=claim)
    else:
        stand_in = _stand_in(caller, claim)
        if stand_in is not None and stand_in.right >= right:
            return stand_in
    raise NamespaceDenied(name, right, brought_nothing=not can_own(caller, claim.namespace_key))


def _stand_in(caller: Caller, claim: NamespaceClaim) -> Space | None:
    """Return an empty space for an unused name, if the caller is a confined key that may use the name."""
    name = claim.namespace or ""
    if not caller.is_confined or claim.namespace_key is not None or not NAME.fullmatch(name):
        return None
    access = rights.unused_name_access(caller, name)
    return Space(caller, Namespace(pk=UNUSED_ID, name=name), *access) if access.right else None


def _hidden_space(caller: Caller, action: Action, right: Right, claim: NamespaceClaim) -> Space:
    name = claim.namespace or ""
    namespace = Namespace.named(name)
    if namespace is not None:
        space = space_of(caller, namespace, claim.namespace_key)
        if space.right >= right or _is_staff_for(caller, action):
            return space
        if space.right:
            raise Forbidden("Only its owner, its key or a manage grant can do that.", code="namespace_denied")
    elif right == Right.READ:
        stand_in = _stand_in(caller, claim)
        if stand_in is not None:
            return stand_in
    raise unknown_namespace(name)


def _owned_space(caller: Caller, claim: NamespaceClaim) -> Space:
    if caller.is_anonymous:
        raise NotAuthenticated("Send namespace_hotkey, namespace_sig and namespace_timestamp_ms.")
    namespace = Namespace.named(claim.namespace or "")
    if namespace is None or namespace.owner not in caller.principals:
        raise Forbidden(
            "You do not own that namespace, or it does not exist. A first memory stored there makes it.",
            code="namespace_denied",
        )
    return Space(caller, namespace, Right.MANAGE)


def _require_key_of_any(caller: Caller, spaces: Sequence[Space], namespace_key: str, right: Right) -> None:
    """Refuse a namespace_key that opens none of these: a credential that is present and wrong is never ignored."""
    namespaces = [space.namespace for space in spaces if space.namespace is not None]
    if not namespaces:
        raise _key_without_namespace()
    verifiers = [namespace.key_verifier for namespace in namespaces if namespace.key_verifier]
    if not (verifiers and matches_any_chosen(verifiers, namespace_key, address=caller.address)):
        raise NamespaceDenied(namespaces[0].name, right)
