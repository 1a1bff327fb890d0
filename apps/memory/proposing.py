"""Keeping the acts of a writer who is under review, until a manager decides. `apps.changes` has the decisions."""

import hmac
from collections.abc import Sequence
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.utils.crypto import salted_hmac

from apps.common.sql import lock_until_commit
from apps.keys.models import Namespace
from apps.memory.models import Entry, Proposal
from apps.memory.schemas.requests import MemoryInput
from apps.memory.store.drafts import Draft
from apps.memory.store.writing import Stored
from apps.protocol.errors import Refusal
from apps.protocol.jsontext import compact_json
from apps.protocol.vectors import unpack_vector
from apps.receipts.models import Act

PENDING = "This is a proposal. Nothing changes until a manager of the namespace approves it."
# What the approved write takes from the proposed one, beside the item itself.
DRAFT_FIELDS = ["source", "attested", "signature", "message_id", "keeps_rest"]


def new_proposal(
    namespace: Namespace, proposer: str, act: str, key: str, details: dict[str, Any], upload_id: UUID | None = None
) -> Proposal:
    """Return a sealed proposal that is not saved yet."""
    proposal = Proposal(
        namespace=namespace,
        proposer=proposer,
        act=act,
        key=key,
        upload_id=upload_id,
        details_json=compact_json(details),
    )
    proposal.seal = _seal_of(proposal)
    return proposal


def is_sealed(proposal: Proposal) -> bool:
    """Return whether this node made it. Else someone with the database could have a manager sign in any name."""
    return hmac.compare_digest(proposal.seal.encode(), _seal_of(proposal).encode())


def _seal_of(proposal: Proposal) -> str:
    fields = [proposal.namespace_id, proposal.proposer, proposal.act, proposal.key, str(proposal.upload_id)]
    return salted_hmac(
        "engram-proposal", compact_json([*fields, proposal.details_json]), algorithm="sha256"
    ).hexdigest()


@transaction.atomic
def save_proposals(proposals: Sequence[Proposal]) -> list[Proposal]:
    """Save one writer's proposals in one namespace. One that is already waiting is returned in place of its repeat."""
    if not proposals:
        return []
    namespace, proposer = proposals[0].namespace, proposals[0].proposer
    namespace.lock_against_deletion()
    lock_until_commit(f"proposals:{namespace.pk}:{proposer}")
    Proposal.objects.bulk_create(proposals, ignore_conflicts=True)
    if Proposal.objects.filter(namespace=namespace, proposer=proposer).count() > settings.ENGRAM_MAX_PROPOSALS:
        raise Refusal(
            f"You would have more than {settings.ENGRAM_MAX_PROPOSALS:,} proposals waiting here "
            "(ENGRAM_MAX_PROPOSALS). Wait until a manager has decided on some.",
            code="too_many_proposals",
            status=403,
        )
    saved = Proposal.objects.in_bulk([proposal.seal for proposal in proposals], field_name="seal")
    return [saved[proposal.seal] for proposal in proposals]


def state_of(entries: Sequence[Entry]) -> list[list[Any]]:
    """Describe entries without their ids, which would mean nothing after an export."""
    return sorted([entry.version, entry.memory.cid, entry.writer] for entry in entries)


def store_proposal(namespace: Namespace, item: MemoryInput, draft: Draft, preview: Stored) -> Proposal:
    """Return the proposal to store an item, given what storing it now would do."""
    # The conditions have just been checked. From now on, any change to the key is a conflict.
    fields = item.model_dump(mode="json", include=item.content_fields - {"raw_embedding", "if_version", "if_id"})
    if item.raw_embedding is not None:
        fields["raw_embedding"] = unpack_vector(item.raw_embedding).tolist()
    details = {
        "item": fields,
        "draft": {name: getattr(draft, name) for name in DRAFT_FIELDS},
        "metadata": preview.memory.metadata,
        "base": state_of(preview.step.before),
    }
    act = Act.CORRECT if preview.step.superseded else Act.STORE
    return new_proposal(namespace, draft.writer, act, preview.entry.key, details)


def delete_proposal(
    namespace: Namespace, proposer: str, entries: Sequence[Entry], current: Sequence[Entry]
) -> Proposal:
    """Return the proposal to delete some entries of one key."""
    details = {"versions": sorted({entry.version for entry in entries}), "base": state_of(current)}
    return new_proposal(namespace, proposer, Act.DELETE, entries[0].key, details)
