"""How the routes that store memories report each outcome."""

from collections.abc import Sequence

from apps.attestation.sources import WARNING_HEADER
from apps.memory.schemas.replies import IngestReply
from apps.memory.services.writing import WriteOutcome
from apps.memory.store.writing import UNATTESTED, Stored


def ingest_reply(outcome: WriteOutcome) -> IngestReply:
    if not isinstance(outcome, Stored):
        return IngestReply(cid=None, key=None, version=None, error=outcome.message, code=outcome.code, warnings=[])
    entry = outcome.entry
    return IngestReply(
        cid=outcome.cid, key=entry.key, version=entry.version, error=None, code=None, warnings=outcome.warnings
    )


def warning_headers(outcomes: Sequence[WriteOutcome]) -> dict[str, str]:
    if any(isinstance(outcome, Stored) and UNATTESTED in outcome.warnings for outcome in outcomes):
        return WARNING_HEADER
    return {}
