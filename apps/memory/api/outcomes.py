"""How the routes that store memories report each outcome."""

from collections.abc import Collection, Mapping, Sequence
from itertools import islice
from typing import Any

from apps.attestation.sources import WARNING_HEADER
from apps.memory.schemas.replies import IngestReply
from apps.memory.services.writing import WriteOutcome
from apps.memory.store.remarks import UNATTESTED
from apps.memory.store.writing import Stored
from apps.protocol.errors import EngramError
from apps.protocol.messages import SIGNING_FIELDS

MAX_NAMED_FIELDS = 20


def ingest_reply(outcome: WriteOutcome) -> IngestReply:
    if isinstance(outcome, Stored):
        return IngestReply(**outcome.summary(), error=None, code=None)
    nothing: dict[str, Any] = dict.fromkeys(["cid", "key", "version", "id", "status"])
    return IngestReply(**nothing, error=outcome.message, code=outcome.code, warnings=[])


def ignored_fields(given: Mapping[str, Any], known: Collection[str]) -> list[str]:
    """Return a warning about unknown fields. Existing clients may send their own, so these are not refused."""
    unknown = given.keys() - set(known) - SIGNING_FIELDS
    names = sorted(name[:40] for name in islice(unknown, MAX_NAMED_FIELDS) if given[name] is not None)
    return [f"Unknown fields were ignored: {', '.join(names)}."] if names else []


def validation_reply(error: EngramError | None) -> IngestReply:
    if error is not None:
        return ingest_reply(error)
    return IngestReply(cid=None, key=None, version=None, error=None, code=None, warnings=[])


def warning_headers(outcomes: Sequence[WriteOutcome]) -> dict[str, str]:
    if any(isinstance(outcome, Stored) and UNATTESTED in outcome.warnings for outcome in outcomes):
        return WARNING_HEADER
    return {}
