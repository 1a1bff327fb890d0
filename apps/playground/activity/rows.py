"""The rows of the lists of changes, of proposals, and of what an undo would do."""

from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import urlencode

from django.urls import reverse
from django.utils import timezone
from django.utils.dateparse import parse_datetime

from apps.changes.describing import current_texts, openable
from apps.changes.schemas import ChangeInfo, ProposalInfo, Reverted, Skipped
from apps.keys import actions
from apps.keys.gate import Space
from apps.memory.differences import changed_keys
from apps.playground.activity.differences import difference
from apps.playground.activity.wording import WHY_SKIPPED, name_in
from apps.playground.addresses import space_url
from apps.protocol.jsontext import compact_json
from apps.receipts.models import Act

DID = {
    Act.STORE: "added",
    Act.CORRECT: "changed",
    Act.DELETE: "deleted",
    Act.EXPIRE: "had set an end for",
    Act.RESTORE: "undid a change to",
}
WANTS_TO = {Act.STORE: "add", Act.CORRECT: "change", Act.DELETE: "delete"}

Row = dict[str, Any]


def change_rows(space: Space, changes: Sequence[ChangeInfo], names: Mapping[str, str], undoable: set[str]) -> list[Row]:
    """Describe changes. `undoable` has the actors whose changes the caller may undo."""
    cids, files = openable(changes)
    rows = []
    for change in changes:
        is_file = bool(change.upload_id or change.previous_upload_id)
        url = None
        if change.upload_id in files:
            url = space_url(space.namespace, "file", change.upload_id)
        elif change.entry_id in cids:
            place = {"namespace": space.namespace.name} if space.namespace else {}
            url = f"{reverse('memory', args=[cids[change.entry_id]])}?{urlencode({**place, 'id': change.entry_id})}"
        # What was erased or has expired cannot come back.
        needs_earlier = change.action in (Act.DELETE, Act.EXPIRE) and not is_file
        is_lost = change.key is None or (needs_earlier and change.previous_entry_id is None)
        rows.append(
            {
                "change": change,
                "day": timezone.localdate(change.time),
                "verb": "replaced" if is_file and change.action == Act.CORRECT else DID[change.action],
                "name": name_in(change.key),
                "is_file": is_file,
                "url": url,
                "approver_name": names.get(change.approved_by or ""),
                "difference": difference(change.previous_text, change.text),
                "is_same_text": change.text is not None and change.text == change.previous_text,
                "can_undo": change.actor in undoable and not is_lost,
            }
        )
    return rows


def proposal_rows(space: Space, proposals: Sequence[ProposalInfo]) -> list[Row]:
    return [
        {
            "proposal": proposal,
            "verb": WANTS_TO[proposal.action],
            "name": name_in(proposal.key),
            "difference": difference(proposal.previous_text, proposal.text),
            "details": _changed_details(proposal),
            "replaces": proposal.options.get("replaces", []),
            "expires_at": parse_datetime(proposal.options.get("expires_at") or ""),
            "options": _other_options(proposal),
            "can_download": proposal.upload_id and space.allows(actions.DELETE_FILE, writer=proposal.proposer),
        }
        for proposal in proposals
    ]


def _changed_details(proposal: ProposalInfo) -> list[tuple[str, str, str]]:
    return [] if proposal.metadata is None else changed_keys(proposal.previous_metadata or {}, proposal.metadata)


def _other_options(proposal: ProposalInfo) -> list[tuple[str, str]]:
    """Return what else the write sets, so that nothing is approved unseen."""
    hidden = {"replaces", "expires_at", "versions"}
    return [
        ("vector", "its writer's own") if name == "raw_embedding" else (name.replace("_", " "), compact_json(value))
        for name, value in proposal.options.items()
        if name not in hidden
    ]


def reverted_rows(space: Space, outcomes: Sequence[Reverted]) -> list[Row]:
    """Describe what each key goes back to, beside what it holds now. Those that only go away come last."""
    now = current_texts(space.namespace, [outcome for outcome in outcomes if not outcome.is_file])
    return [
        {
            "outcome": outcome,
            "name": name_in(outcome.key),
            "is_removed": _is_removed(outcome),
            "comes_back": not outcome.is_file and outcome.changes[0] not in now,
            "difference": difference(now.get(outcome.changes[0]), outcome.text),
        }
        for outcome in sorted(outcomes, key=_is_removed)
    ]


def _is_removed(outcome: Reverted) -> bool:
    return outcome.version is None and outcome.upload_id is None


def skipped_rows(outcomes: Sequence[Skipped]) -> list[Row]:
    return [{"outcome": each, "name": name_in(each.key), "why": WHY_SKIPPED[each.reason]} for each in outcomes]
