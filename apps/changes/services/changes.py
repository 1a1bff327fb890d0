"""Reading the feed, and reverting what it shows."""

from datetime import datetime
from typing import NamedTuple

from django.db.models import Q
from django.utils import timezone

from apps.changes.access import changes_in
from apps.changes.feed import FEED_COLUMNS, matching, read_feed
from apps.changes.reverting.steps import Outcomes, revert
from apps.changes.schemas import ChangePage, Choice, FeedQuery, Reverted, RevertReply, RevertRequest, Skipped
from apps.common import ids
from apps.common.inputs import parse_input
from apps.files.models import UNFINISHED, Upload
from apps.keys import actions, families, gate
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.schemas import NamespaceClaim
from apps.memory.models import Entry
from apps.memory.retention import end_expired
from apps.memory.schemas.requests import check_batch_size
from apps.memory.selection import space_id
from apps.protocol.errors import Forbidden, InvalidInput, NotAuthenticated, NotFound
from apps.receipts.log.changes import Change
from apps.receipts.log.sequencing import sign_waiting
from apps.receipts.models import LogEntry

# How many count as one more request, against a rate limit.
CHANGES_PER_REQUEST = 100
# The size of a preview's page.
PREVIEWED_CHANGES = 2000
NOTHING_MATCHED = "No change matched. Check the namespace and the times. An actor is given as key:ID, not by its name."


class Preview(NamedTuple):
    space: Space
    outcomes: Outcomes
    # The feed's cursor, if earlier changes match too.
    next: str | None
    # They join the feed only once they have been read.
    unfinished_files: list[Upload]


def list_changes(caller: Caller, claim: NamespaceClaim, query: FeedQuery) -> ChangePage:
    return changes_in(gate.admit(caller, actions.READ_CHANGES, claim), query)


def list_own_changes(caller: Caller, claim: NamespaceClaim, query: FeedQuery, *, with_messages: bool) -> ChangePage:
    """Return a page of the caller's changes. Stored messages can be left out, since they would bury the rest."""
    space = gate.admit(caller, actions.READ_CHANGES, claim)
    _require_own(caller, {caller.principal})
    return changes_in(space, query.model_copy(update={"actor": caller.principal}), with_messages=with_messages)


def revert_changes(
    caller: Caller, claim: NamespaceClaim, wanted: RevertRequest, *, only_own: bool = False
) -> RevertReply:
    """Give each key back what it held before the chosen changes. A writer reverts its own, and a manager anyone's."""
    space = gate.admit(caller, actions.REVERT, claim)
    check_batch_size(wanted.ids or [])
    now = _catch_up(space)
    until = min(wanted.until or now, now)
    changes = _by_conditions(space, wanted, until) if wanted.ids is None else _by_ids(space, wanted.ids)
    if only_own:
        _require_own(caller, {change.actor for change in changes})
    outcomes = _revert(space, claim, changes, dry_run=wanted.dry_run)
    warnings = [] if changes else [NOTHING_MATCHED]
    if wanted.ids is None:
        warnings += [
            f"{upload.filename} is still being read. Revert again once it is done, or delete the upload {upload.pk}."
            for upload in _unfinished_files(space, wanted, until)
        ]
    return RevertReply(
        reverted=[outcome for outcome in outcomes if isinstance(outcome, Reverted)],
        skipped=[outcome for outcome in outcomes if isinstance(outcome, Skipped)],
        dry_run=wanted.dry_run,
        until=until,
        warnings=warnings,
    )


def preview_revert(caller: Caller, claim: NamespaceClaim, wanted: Choice | str, *, after: str | None = None) -> Preview:
    """Say what reverting would do: one change by its id, or the newest that match from a cursor of the feed on."""
    space = gate.admit(caller, actions.REVERT, claim)
    if isinstance(wanted, str):
        return Preview(space, _revert_ids(space, claim, [wanted], dry_run=True), None, [])
    if wanted.actor is not None:
        _require_right_over(space, wanted.actor)
    query = parse_input(FeedQuery, {**wanted.model_dump(), "order": "newest", "after": after})
    page = read_feed(space_id(space.namespace), query.model_copy(update={"limit": PREVIEWED_CHANGES}))
    outcomes = _revert_ids(space, claim, [ids.public_id(ids.CHANGE, row.pk) for row in page.rows], dry_run=True)
    unfinished = _unfinished_files(space, wanted, wanted.until or timezone.now())
    return Preview(space, outcomes, page.next if page.has_more else None, unfinished)


def revert_previewed(caller: Caller, claim: NamespaceClaim, change_ids: list[str]) -> Outcomes:
    """Revert changes that a preview has listed. Unlike a time, their ids cannot take in a write that committed late."""
    space = gate.admit(caller, actions.REVERT, claim)
    if not 0 < len(change_ids) <= PREVIEWED_CHANGES:
        raise InvalidInput(f"Choose between 1 and {PREVIEWED_CHANGES:,} changes.")
    return _revert_ids(space, claim, change_ids, dry_run=False)


def _revert_ids(space: Space, claim: NamespaceClaim, change_ids: list[str], *, dry_run: bool) -> Outcomes:
    _catch_up(space)
    return _revert(space, claim, _by_ids(space, change_ids), dry_run=dry_run)


def _catch_up(space: Space) -> datetime:
    """Bring the feed up to date, and return the time up to which it is."""
    # An expiry is a change too, and beat may not have come to it yet.
    end_expired(Entry.objects.filter(namespace=space.namespace))
    now = timezone.now()
    # This sets aside any entry that the node did not write.
    sign_waiting()
    return now


def _revert(space: Space, claim: NamespaceClaim, changes: list[Change], *, dry_run: bool) -> Outcomes:
    if len(changes) >= CHANGES_PER_REQUEST:
        gate.admit(space.caller, actions.REVERT, claim, items=len(changes) // CHANGES_PER_REQUEST)
    return revert(space.namespace, changes, actor=space.caller.principal, dry_run=dry_run)


def _unfinished_files(space: Space, wanted: Choice, until: datetime) -> list[Upload]:
    """Return the uploads that the conditions would have chosen, had they been read to the end."""
    uploads = Upload.objects.filter(namespace=space.namespace, status__in=UNFINISHED, passage_count=0)
    uploads = uploads.filter(created_at__lte=until)
    if wanted.since is not None:
        uploads = uploads.filter(created_at__gte=wanted.since)
    if wanted.actor is not None or not space.allows_for_others(actions.REVERT):
        uploads = uploads.filter(writer=wanted.actor or space.caller.principal)
    return list(uploads.order_by("created_at"))


def _by_conditions(space: Space, wanted: RevertRequest, until: datetime) -> list[Change]:
    condition = matching(wanted) & Q(time__lte=until)
    if wanted.actor is not None:
        _require_right_over(space, wanted.actor)
    elif not space.allows_for_others(actions.REVERT):
        condition &= Q(actor=space.caller.principal)
    return _changes(space, condition & Q(position__isnull=False))


def _by_ids(space: Space, change_ids: list[str]) -> list[Change]:
    wanted = {ids.primary_key(ids.CHANGE, given): given for given in change_ids}
    changes = _changes(space, Q(pk__in=wanted, is_refused=False))
    unknown = wanted.keys() - {change.pk for change in changes}
    if unknown:
        where = f"the namespace {space.named.name!r}" if space.namespace else "the public space"
        raise NotFound(f"There is no change {wanted[min(unknown)]!r} in {where}.", code="unknown_change")
    for actor in {change.actor for change in changes}:
        _require_right_over(space, actor)
    return changes


def _changes(space: Space, condition: Q) -> list[Change]:
    """Return the changes that match, oldest first. Those to one key took their ids in turn, under its lock."""
    rows = LogEntry.objects.filter(condition, space=space_id(space.namespace)).only(*FEED_COLUMNS)
    return sorted(map(Change.of, rows.iterator()), key=lambda change: change.pk)


def _require_own(caller: Caller, actors: set[str]) -> None:
    if caller.is_anonymous:
        raise NotAuthenticated("Without a key, your changes cannot be told from those of others.")
    if actors - {caller.principal}:
        raise Forbidden("Only your own changes can be undone this way, so nothing was undone.", code="not_yours")


def _require_right_over(space: Space, actor: str) -> None:
    if space.allows(actions.REVERT, writer=actor) or families.is_ancestor(space.caller.principal, of=actor):
        return
    raise Forbidden(
        "Only its actor, whoever made that key, its namespace's manager or an admin reverts a change.", code="not_yours"
    )
