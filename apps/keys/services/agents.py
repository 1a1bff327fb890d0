"""The confined keys that reach a namespace, as its members and managers see and control them."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple
from uuid import UUID

from django.db import transaction
from django.db.models import F, Q, QuerySet

from apps.common.sql import execute
from apps.keys import actions, audit, families, gate, patterns, rights
from apps.keys.callers import Caller
from apps.keys.credentials.principals import caller_for
from apps.keys.cursors import after_cursor, cursor_of
from apps.keys.gate import Space
from apps.keys.models import ApiKey, Right
from apps.keys.revoking import revoke
from apps.keys.rights import Access
from apps.keys.schemas import NamespaceClaim
from apps.keys.services.namespaces import delete_namespace
from apps.protocol.errors import Forbidden, InvalidInput, NotFound

PAGE_SIZE = 50
# A backend may make a key for each visit. Such keys are listed apart.
IS_SHORT_LIVED = Q(expires_at__lte=F("created_at") + timedelta(days=1))
# The keys that cover a name by a prefix. Anyone may make one, so those that descend from no member and no admin are
# dropped here, or a stranger could fill the pages of the list. What each of the others may do is asked of `rights`.
KEYS_BY_PREFIX = """
WITH RECURSIVE covering AS (
    SELECT id, parent, is_from_admin FROM keys_apikey
    WHERE namespaces && %(prefixes)s::varchar[] AND revoked_at IS NULL AND (expires_at IS NULL OR expires_at > now())
), reaching AS (
    SELECT id FROM covering WHERE is_from_admin OR parent = %(owner)s OR parent IN (
        SELECT principal FROM keys_grant WHERE namespace_id = %(id)s
        UNION ALL SELECT 'user:' || id FROM auth_user WHERE is_superuser
        UNION ALL SELECT 'key:' || id FROM keys_apikey WHERE namespaces @> ARRAY[%(name)s::varchar]
    )
    UNION SELECT covering.id FROM covering JOIN reaching ON covering.parent = 'key:' || reaching.id
) SELECT id FROM reaching
"""


class UnknownAgent(NotFound):
    code = "unknown_agent"


@dataclass(frozen=True)
class Agent:
    key: ApiKey
    # What it may do here at this moment, which its parent's right can make less than the key says.
    access: Access
    # The person, wallet or plain key at the start of its chain.
    owner: str
    is_own: bool
    # Whether the caller may put it under review or cut it off.
    is_controlled: bool

    @property
    def can_be_reviewed(self) -> bool:
        return self.key.right == Right.WRITE


class AgentPage(NamedTuple):
    agents: list[Agent]
    next: str | None
    has_short_lived: bool


def list_agents(caller: Caller, claim: NamespaceClaim, *, short_lived: bool = False, after: str = "") -> AgentPage:
    """Return a page of the lasting agents, or of the short-lived ones, oldest first. Only a manager sees others'."""
    space = gate.admit(caller, actions.LIST_AGENTS, claim)
    visible = _visible_keys(space)
    keys = visible.filter(IS_SHORT_LIVED) if short_lived else visible.exclude(IS_SHORT_LIVED)
    if after:
        keys = keys.filter(after_cursor(after))
    found = list(keys.order_by("created_at", "pk")[: PAGE_SIZE + 1])
    page = found[:PAGE_SIZE]
    cursor = cursor_of(page[-1]) if len(found) > PAGE_SIZE else None
    return AgentPage(_as_agents(space, page), cursor, visible.filter(IS_SHORT_LIVED).exists())


def get_agent(caller: Caller, claim: NamespaceClaim, key_id: UUID) -> Agent:
    return _find(gate.admit(caller, actions.LIST_AGENTS, claim), key_id)


def set_review(caller: Caller, claim: NamespaceClaim, key_id: UUID, *, review: bool) -> Agent:
    """Put an agent under review or take it out, and return it as it then is."""
    space, agent = _admit_to_agent(caller, claim, key_id)
    if not agent.can_be_reviewed:
        raise InvalidInput("Only an agent that can write, and not manage, can be under review.")
    with transaction.atomic():
        if ApiKey.objects.filter(pk=key_id, right=Right.WRITE).exclude(review=review).update(review=review):
            audit.record(caller.principal, "key.updated", agent.key.principal, review=review)
    return _find(space, key_id)


def cut_off(caller: Caller, claim: NamespaceClaim, key_id: UUID) -> ApiKey:
    """Revoke an agent's key, and those that it has made."""
    _, agent = _admit_to_agent(caller, claim, key_id)
    revoke(caller.principal, agent.key)
    return agent.key


def list_dependent_agents(caller: Caller, claim: NamespaceClaim) -> list[Agent]:
    """Return the agents that have only this namespace."""
    space = gate.admit(caller, actions.CONTROL_ANY_AGENT, claim)
    return _as_agents(space, _visible_keys(space).filter(namespaces=[space.named.name]))


@transaction.atomic
def delete_namespace_and_agents(caller: Caller, claim: NamespaceClaim) -> None:
    """Delete a namespace, and cut off the agents that had only it. Their next write would make it anew."""
    space = gate.admit(caller, actions.CONTROL_ANY_AGENT, claim)
    keys = list(_visible_keys(space).filter(namespaces=[space.named.name]))
    spared = {agent.key for agent in _as_agents(space, keys) if not agent.is_controlled}
    # Also those of former members, which have no right now, but would have one once the name is free.
    for key in keys:
        if key not in spared:
            revoke(caller.principal, key)
    delete_namespace(caller, claim)


def _admit_to_agent(caller: Caller, claim: NamespaceClaim, key_id: UUID) -> tuple[Space, Agent]:
    is_own = families.is_ancestor(caller.principal, of=f"key:{key_id}")
    space = gate.admit(caller, actions.CONTROL_OWN_AGENT if is_own else actions.CONTROL_ANY_AGENT, claim)
    agent = _find(space, key_id)
    if not agent.is_controlled:
        raise Forbidden(
            "An admin made that agent's key, or it has other namespaces too. Ask its maker or an admin.",
            code="not_yours",
        )
    return space, agent


def _find(space: Space, key_id: UUID) -> Agent:
    found = _as_agents(space, _visible_keys(space).filter(pk=key_id))
    if not found:
        raise UnknownAgent("That agent no longer reaches this namespace.")
    return found[0]


def _visible_keys(space: Space) -> QuerySet[ApiKey]:
    namespace = space.named
    covering = patterns.patterns_that_cover(namespace.name)
    if space.allows(actions.CONTROL_ANY_AGENT):
        prefixes = list(filter(patterns.is_prefix, covering))
        asked = {"prefixes": prefixes, "name": namespace.name, "id": namespace.pk, "owner": namespace.owner}
        by_prefix = [key_id for (key_id,) in execute(KEYS_BY_PREFIX, asked, prepare=False)]
        keys = ApiKey.objects.filter(Q(namespaces__contains=[namespace.name]) | Q(pk__in=by_prefix))
    else:
        keys = families.descendants_of(space.caller.principal).filter(namespaces__overlap=covering)
    return keys.live()


def _as_agents(space: Space, keys: Iterable[ApiKey]) -> list[Agent]:
    """Return the agents for those of these keys that have a right here. Each parent is looked up once."""
    caller, namespace = space.caller, space.named
    keys = list(keys)
    parents = {principal: caller_for(principal) for principal in {key.parent for key in keys}}
    inherited = {name: rights.namespace_access(parent, namespace) for name, parent in parents.items() if parent}
    is_manager = space.allows(actions.CONTROL_ANY_AGENT)
    agents = []
    for key in keys:
        parent = parents[key.parent]
        if parent is None or not inherited[key.parent].right:
            continue
        is_own = any(each.principal == caller.principal for each in parent.lineage)
        is_for_managers = key.namespaces == [namespace.name] and (caller.is_admin or not key.is_from_admin)
        access = rights.confined_access(key, namespace.name, inherited[key.parent])
        agents.append(Agent(key, access, parent.root.principal, is_own, is_own or (is_manager and is_for_managers)))
    return agents
