"""Listing and deciding the proposals of writers who are under review."""

from typing import Any, Literal

from apps.changes.access import waiting_for
from apps.changes.approving import prepare_approval
from apps.changes.differences import describe_proposals
from apps.changes.schemas import DecisionReply, ProposalPage
from apps.common import ids
from apps.common.paging import PageQuery
from apps.common.sql import retrying
from apps.files.models import Status, Upload
from apps.files.removal import erase_upload
from apps.keys import actions, audit, families, gate
from apps.keys.actions import Action
from apps.keys.callers import Caller
from apps.keys.schemas import NamespaceClaim
from apps.memory.models import Entry, Proposal
from apps.memory.proposing import is_sealed
from apps.memory.retention import end_expired
from apps.protocol.errors import Conflict, InvalidInput, NotFound


def list_proposals(caller: Caller, claim: NamespaceClaim, query: PageQuery) -> ProposalPage:
    """Return the proposals that wait in a namespace, oldest first. See `waiting_for` for who sees which."""
    space = gate.admit(caller, actions.LIST_PROPOSALS, claim)
    if space.namespace is None:
        raise InvalidInput("Name a namespace. Nothing is reviewed in the public space.")
    waiting = waiting_for(space).filter(pk__gt=query.cursor or 0).order_by("pk")
    found = list(waiting[: query.limit + 1])
    page = found[: query.limit]
    cursor = str(page[-1].pk) if len(found) > query.limit else None
    return ProposalPage(proposals=describe_proposals(page), cursor=cursor)


def approve_proposal(caller: Caller, claim: NamespaceClaim, proposal_id: str) -> DecisionReply:
    proposal = _admitted(caller, actions.APPROVE_PROPOSAL, claim, proposal_id)
    if not is_sealed(proposal):
        raise Conflict(
            "This proposal was changed in the database, or the node's secret key has changed. Reject it.",
            code="proposal_damaged",
        )
    end_expired(Entry.objects.filter(namespace=proposal.namespace, key=proposal.key))
    approval = prepare_approval(proposal, caller.principal)

    def approve() -> DecisionReply:
        _close(proposal, caller, "proposal.approved")
        return _reply(proposal, "approved", approval())

    return retrying(approve)


def reject_proposal(caller: Caller, claim: NamespaceClaim, proposal_id: str) -> DecisionReply:
    """Erase a proposal, as a manager, as its own writer, or as whoever made that key."""
    proposal = _admitted(caller, actions.REJECT_PROPOSAL, claim, proposal_id)

    def reject() -> DecisionReply:
        _close(proposal, caller, "proposal.rejected")
        for upload in Upload.objects.filter(pk__in=[proposal.upload_id], status=Status.PENDING):
            erase_upload(upload, actor=caller.principal)
        return _reply(proposal, "rejected", {})

    return retrying(reject)


def _admitted(caller: Caller, action: Action, claim: NamespaceClaim, proposal_id: str) -> Proposal:
    found = Proposal.objects.select_related("namespace").filter(pk=ids.primary_key(ids.PROPOSAL, proposal_id))
    if claim.namespace is not None:
        found = found.filter(namespace__name=claim.namespace)
    proposal = found.first()
    record = proposal
    if proposal is not None and families.is_ancestor(caller.principal, of=proposal.proposer):
        # What a key has proposed counts as its maker's own.
        record = Proposal(namespace=proposal.namespace, proposer=caller.principal)
    gate.admit_to_record(caller, action, record, namespace_key=claim.namespace_key, unknown=_unknown())
    assert proposal is not None
    return proposal


def _unknown() -> NotFound:
    return NotFound("No proposal with that id is waiting. It may have been decided already.", code="unknown_proposal")


def _close(proposal: Proposal, caller: Caller, event: str) -> None:
    """Take the proposal off the list. Of two managers who decide at once, the second finds it gone."""
    proposal.namespace.lock_against_deletion()
    count, _ = Proposal.objects.filter(pk=proposal.pk).delete()
    if not count:
        raise _unknown()
    details = {"namespace": proposal.namespace.name, "proposer": proposal.proposer, "act": proposal.act}
    audit.record(caller.principal, event, proposal.public_id, **details)


def _reply(proposal: Proposal, status: Literal["approved", "rejected"], fields: dict[str, Any]) -> DecisionReply:
    about = {
        "proposal": proposal.public_id,
        "action": proposal.act,
        "key": proposal.key,
        "upload_id": proposal.upload_id,
    }
    return DecisionReply(status=status, **about | fields)
