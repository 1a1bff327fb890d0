"""Carrying out a proposal. It becomes an ordinary write or delete by its proposer, with `approved_by`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from apps.common.inputs import parse_input
from apps.common.jobs import enqueue
from apps.files.models import Status, Upload
from apps.files.pinning.orders import require_not_half_sent
from apps.files.processing import PROCESS
from apps.files.removal import remove_upload
from apps.files.versions import uploads_with_key_of
from apps.memory.deletion import carry_out
from apps.memory.models import Entry, Proposal
from apps.memory.proposing import state_of
from apps.memory.schemas.requests import MemoryInput
from apps.memory.secret_rule import SecretFound, without_secrets
from apps.memory.store.drafts import Draft, draft_memories
from apps.memory.store.keys import Key, lock_keys, read_versions
from apps.memory.store.writing import Stored, store_drafts
from apps.protocol.errors import Conflict
from apps.receipts.models import Act

# It runs in the transaction that decides the proposal, and returns fields for the reply.
Approval = Callable[[], dict[str, Any]]


def prepare_approval(proposal: Proposal, approver: str) -> Approval:
    """Do the slow part, which is embedding, and return the rest."""
    if proposal.upload_id is not None:
        return partial(_approve_file, proposal, approver)
    if proposal.act == Act.DELETE:
        return partial(_approve_delete, proposal, approver)
    return partial(_approve_write, proposal, _draft_of(proposal, approver))


def has_key_changed(proposal: Proposal, current: Sequence[Entry]) -> bool:
    """Return whether its key now holds something else than its proposer saw."""
    details = proposal.details
    if state_of(current) == details["base"]:
        return False
    # A text without a key is named by its content, so it takes nothing away if others have stored it meanwhile.
    is_keyless = proposal.act == Act.STORE and "key" not in details["item"]
    return not (is_keyless and all(proposal.key.startswith(entry.memory.cid) for entry in current))


def has_file_changed(proposal: Proposal) -> bool:
    upload = Upload.objects.filter(pk__in=[proposal.upload_id]).first()
    if upload is None or upload.content_cid != proposal.details["content_cid"]:
        return True
    if proposal.act == Act.DELETE:
        return False
    still_there = Upload.objects.filter(pk__in=upload.replaces)
    return {str(other.pk) for other in [*still_there, *uploads_with_key_of(upload)]} != set(upload.replaces)


def _conflict(proposal: Proposal) -> Conflict:
    return Conflict(
        f"{proposal.key!r} has changed since this was proposed. Reject it, and let its writer propose it again.",
        code="proposal_conflict",
    )


def _draft_of(proposal: Proposal, approver: str) -> Draft:
    details = proposal.details
    proposed = parse_input(MemoryInput, details["item"])
    # The rule may have changed since.
    item = without_secrets(proposed, proposal.namespace)
    if item is not proposed and details["draft"]["signature"]:
        raise SecretFound("It", ["by this namespace's new rule"], "redacting that would break its signature")
    [draft] = draft_memories([item], writer=proposal.proposer, namespace=proposal.namespace, approved_by=approver)
    return replace(draft, **details["draft"])


def _approve_write(proposal: Proposal, draft: Draft) -> dict[str, Any]:
    [stored] = store_drafts([draft], namespace=proposal.namespace)
    # Raising rolls the write back.
    if not isinstance(stored, Stored) or has_key_changed(proposal, stored.step.before):
        raise _conflict(proposal)
    return {"id": stored.entry.public_id, "cid": stored.cid, "key": stored.entry.key, "version": stored.entry.version}


def _approve_delete(proposal: Proposal, approver: str) -> dict[str, Any]:
    space, key = proposal.namespace_id, Key(proposal.key, "")
    lock_keys(space, [key.name])
    history = [entry for entry in read_versions(space, [key])[key] if entry.trashed_at is None]
    versions = proposal.details["versions"]
    entries = [entry for entry in history if entry.writer == proposal.proposer and entry.version in versions]
    if not entries or has_key_changed(proposal, [entry for entry in history if entry.superseded_at is None]):
        raise _conflict(proposal)
    carry_out(proposal.namespace, entries, actor=proposal.proposer, count=1, approved_by=approver)
    return {}


def _approve_file(proposal: Proposal, approver: str) -> dict[str, Any]:
    upload = Upload.objects.select_for_update().filter(pk__in=[proposal.upload_id]).first()
    if upload is None or has_file_changed(proposal):
        raise _conflict(proposal)
    if proposal.act == Act.DELETE:
        require_not_half_sent(upload)
        remove_upload(upload, actor=proposal.proposer, to_trash=proposal.namespace.has_trash, approved_by=approver)
    else:
        Upload.objects.filter(pk=upload.pk).update(status=Status.QUEUED, approved_by=approver)
        enqueue(PROCESS)
    return {}
