"""What a caller who has been admitted to a space sees of its changes and proposals, and may revert."""

from collections.abc import Collection

from django.db.models import Q, QuerySet

from apps.changes.describing import describe_changes
from apps.changes.feed import read_feed
from apps.changes.schemas import ChangePage, FeedQuery
from apps.keys import actions, families
from apps.keys.gate import Space
from apps.memory.models import Proposal
from apps.memory.selection import space_id


def changes_in(space: Space, query: FeedQuery, *, with_messages: bool = True) -> ChangePage:
    """Return a page of the feed of a space whose caller has been admitted to read it."""
    page = read_feed(space_id(space.namespace), query, with_messages=with_messages)
    # A delete hides at once from those who only read.
    changes = describe_changes(page.rows, space.namespace, shows_trash=space.allows(actions.DELETE))
    if query.key is not None:
        changes = [change for change in changes if change.key is not None]
    return ChangePage(changes=changes, next=page.next, has_more=page.has_more)


def revertible_actors(space: Space, actors: Collection[str]) -> set[str]:
    """Return those of these actors whose changes the caller may revert, in at most one query."""
    if not space.allows(actions.REVERT):
        return set()
    allowed = {actor for actor in actors if space.allows(actions.REVERT, writer=actor)}
    others = set(actors) - allowed
    return allowed | set(families.principals_under(space.caller.principal, among=others))


def waiting_for(space: Space) -> QuerySet[Proposal]:
    """Return the proposals that the caller may see: its own and its keys', or for a manager everyone's."""
    if space.namespace is None or not space.allows(actions.LIST_PROPOSALS):
        return Proposal.objects.none()
    waiting = Proposal.objects.filter(namespace=space.namespace)
    if space.allows_for_others(actions.LIST_PROPOSALS):
        return waiting
    principal = space.caller.principal
    return waiting.filter(Q(proposer=principal) | Q(proposer__in=families.principals_under(principal)))
