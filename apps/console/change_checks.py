"""Checks of what is hidden or waits for a manager. Call them in `one_snapshot`."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime

from apps.files.models import UNFINISHED, Status, Upload
from apps.memory.models import Entry, Proposal
from apps.memory.proposing import is_sealed
from apps.memory.store.trash_log import logged_changes
from apps.receipts.log.auditing import CHUNK_ROWS, Problem


def staging_problems() -> Iterator[Problem]:
    """Yield the entries that are hidden as passages of a file that is being read, when none is."""
    being_read = Upload.objects.filter(status__in=UNFINISHED).values("pk")
    for entry in Entry.objects.with_content().filter(is_staged=True).exclude(upload_id__in=being_read).iterator():
        name = f"memory {entry.memory.cid} in {entry.namespace or 'the public space'}"
        yield name, "It is hidden as part of a file that is being read, and there is no such file."


def logged_hidings() -> dict[str, datetime]:
    """Replay the log, and return when each hidden upload was deleted, replaced or reverted, by id."""
    hidden: dict[str, datetime] = {}
    for time, _, effect in logged_changes():
        if effect.is_file:
            with suppress(TypeError):  # from a forged entry, which its own check names
                hidden.update(dict.fromkeys(effect.before, time))
                for upload_id in effect.after:
                    hidden.pop(upload_id, None)
    return hidden


def upload_problems() -> Iterator[Problem]:
    """Yield the uploads that are hidden, or shown, against the log."""
    hidden = logged_hidings()
    proposed = set(Proposal.objects.exclude(upload_id=None).values_list("upload_id", flat=True))
    for upload in Upload.all_objects.only("filename", "status", "superseded_at", "trashed_at").iterator(CHUNK_ROWS):
        name = f"upload {upload.pk} ({upload.filename})"
        hidden_at = hidden.get(str(upload.pk))
        if upload.superseded_at is None and hidden_at is not None:
            yield name, "It is back without a logged revert."
        elif upload.superseded_at != hidden_at or upload.trashed_at not in (None, hidden_at):
            yield name, "It is hidden without such a logged change."
        elif upload.status == Status.PENDING and upload.pk not in proposed:
            yield name, "It is hidden as a proposal, and there is no such proposal."


def proposal_problems() -> Iterator[Problem]:
    for proposal in Proposal.objects.select_related("namespace").iterator(CHUNK_ROWS):
        if not is_sealed(proposal):
            name = f"proposal {proposal.public_id} in {proposal.namespace}"
            yield name, "It was added or changed in the database, or the node's secret key has changed. Reject it."
