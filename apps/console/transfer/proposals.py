"""Taking in the proposals of an export."""

from collections.abc import Callable
from typing import Any

from django.db import transaction

from apps.common.inputs import parse_input
from apps.console.transfer.format import DeleteDetails, ProposalLine, WriteDetails
from apps.console.transfer.screening import require_no_secret
from apps.keys import audit
from apps.keys.models import AuditEvent, Namespace
from apps.memory.models import Proposal
from apps.memory.proposing import new_proposal, save_proposals
from apps.memory.schemas.requests import MemoryInput
from apps.memory.signing import signature_fits
from apps.protocol.errors import InvalidInput
from apps.receipts.models import Act

IMPORTED = "proposal.imported"


def proposal_of(line: ProposalLine, namespace: Namespace, name_here: Callable[[str], str]) -> Proposal:
    """Check a line, and return its proposal under this node's seal. `name_here` gives a principal's name here."""
    details: dict[str, Any]
    if line.act == Act.DELETE:
        details = parse_input(DeleteDetails, line.details).model_dump()
    else:
        details = parse_input(WriteDetails, line.details).model_dump()
        item = parse_input(MemoryInput, details["item"])
        signature = details["draft"]["signature"]
        if signature and not signature_fits(signature, item.text):
            raise InvalidInput("Its signature does not sign this memory.")
        # Once approved it is this node's own write, and this node has not attested its source.
        details["draft"]["attested"] = None
    require_no_secret(namespace, [line.key, details])
    details["base"] = sorted([version, cid, name_here(writer)] for version, cid, writer in details["base"])
    proposal = new_proposal(namespace, name_here(line.proposer), line.act, line.key, details)
    proposal.created_at = line.created_at
    return proposal


@transaction.atomic
def save_once(proposal: Proposal, *, actor: str) -> None:
    """Save an imported proposal, unless it is waiting here already, or was imported before and has been decided."""
    fields = {name: getattr(proposal, name) for name in ("namespace", "proposer", "act", "key", "created_at")}
    subject = f"{proposal.seal} {proposal.created_at.isoformat()}"
    if Proposal.objects.filter(**fields).exists() or AuditEvent.objects.filter(action=IMPORTED, subject=subject):
        return
    [saved] = save_proposals([proposal])
    details = {"proposal": saved.public_id, "namespace": proposal.namespace.name, "proposer": proposal.proposer}
    audit.record(actor, IMPORTED, subject, **details)
