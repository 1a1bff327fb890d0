"""The difference that each proposal would make."""

from collections.abc import Sequence
from difflib import unified_diff

from django.db import transaction
from django.db.models import Q

from apps.changes.approving import has_file_changed, has_key_changed
from apps.changes.describing import kept_text
from apps.changes.schemas import ProposalInfo
from apps.files.models import Upload
from apps.keys.names import names_of
from apps.memory.models import Entry, Proposal
from apps.memory.store.removal import to_uncover
from apps.receipts.models import Act

SHOWN_APART = {"text", "key", "metadata"}


def describe_proposals(proposals: Sequence[Proposal]) -> list[ProposalInfo]:
    """Describe proposals of one namespace."""
    if not proposals:
        return []
    names = names_of(proposal.proposer for proposal in proposals)
    entries = Entry.objects.live().with_content().filter(namespace=proposals[0].namespace_id, superseded_at=None)
    current: dict[str, list[Entry]] = {proposal.key: [] for proposal in proposals}
    for entry in entries.filter(key__in=current):
        current[entry.key].append(entry)
    return [_describe(proposal, current[proposal.key], names.get(proposal.proposer)) for proposal in proposals]


def _describe(proposal: Proposal, current: list[Entry], proposer_name: str | None) -> ProposalInfo:
    info = ProposalInfo(
        id=proposal.public_id,
        action=Act(proposal.act),
        key=proposal.key,
        proposer=proposal.proposer,
        proposer_name=proposer_name,
        time=proposal.created_at,
        upload_id=proposal.upload_id,
        conflict=_is_conflict(proposal, current),
    )
    if proposal.upload_id is not None:
        if proposal.act == Act.CORRECT:
            info.options = {"replaces": _replaced_files(proposal)}
        return info
    if current:
        info.previous_text = kept_text(current[0])
        info.previous_metadata = current[0].memory.metadata
    if proposal.act == Act.DELETE:
        info.options = {"versions": proposal.details["versions"]}
        for entry in _left_by_delete(proposal, current)[:1]:
            info.text = kept_text(entry)
            info.metadata = entry.memory.metadata
    else:
        item = proposal.details["item"]
        info.text = item.get("text")
        info.metadata = proposal.details["metadata"]
        info.options = {name: value for name, value in item.items() if name not in SHOWN_APART}
    before, after = (info.previous_text or "").splitlines(), (info.text or "").splitlines()
    info.diff = "\n".join(unified_diff(before, after, "current", "proposed", lineterm=""))
    return info


def _replaced_files(proposal: Proposal) -> list[str]:
    """Return the names of the files that a proposed one would take the place of."""
    upload = Upload.objects.filter(pk__in=[proposal.upload_id]).first()
    replaced = Upload.objects.filter(pk__in=upload.replaces if upload else [])
    return list(replaced.values_list("filename", flat=True))


def _left_by_delete(proposal: Proposal, current: list[Entry]) -> list[Entry]:
    """Return what the key would hold, since a delete takes only its proposer's own entries."""
    deleted = Q(writer=proposal.proposer, version__in=proposal.details["versions"])
    left = Entry.objects.live().filter(~deleted, namespace=proposal.namespace_id, key=proposal.key).with_content()
    last = left.order_by("version").last()
    if last is None or not current:
        return []
    newest = list(left.filter(version=last.version))
    return [entry for entry in newest if entry in current] or to_uncover(newest, [proposal.proposer])


def _is_conflict(proposal: Proposal, current: list[Entry]) -> bool:
    if proposal.upload_id is None:
        return has_key_changed(proposal, current)
    with transaction.atomic():
        return has_file_changed(proposal)
