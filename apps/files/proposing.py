"""The uploads and deletes of a writer who is under review."""

from apps.files.models import Status, Upload
from apps.keys.models import Namespace
from apps.memory.models import Proposal
from apps.memory.proposing import new_proposal, save_proposals
from apps.protocol.errors import Conflict
from apps.receipts.models import Act


def propose_upload(upload: Upload, namespace: Namespace) -> Proposal:
    act = Act.CORRECT if upload.replaces else Act.STORE
    return _propose(upload, namespace, upload.writer, act)


def propose_deletion(upload: Upload, namespace: Namespace, proposer: str) -> Proposal:
    return _propose(upload, namespace, proposer, Act.DELETE)


def _propose(upload: Upload, namespace: Namespace, proposer: str, act: Act) -> Proposal:
    details = {"content_cid": upload.content_cid}
    [proposal] = save_proposals([new_proposal(namespace, proposer, act, upload.feed_key, details, upload.pk)])
    return proposal


def require_decided(upload: Upload) -> None:
    if upload.status == Status.PENDING:
        raise Conflict(f"{upload.filename} is a proposal. A manager has to approve it first.", code="pending")
