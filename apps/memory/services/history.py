"""A key's history as pages show it, and changing it from there."""

from dataclasses import dataclass
from typing import Any

from apps.common.inputs import parse_input
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.schemas import NamespaceClaim
from apps.memory.content import without_disambiguation
from apps.memory.differences import with_changes
from apps.memory.lookup import memory_of, under_keys, versions_of
from apps.memory.models import VectorMaker
from apps.memory.records import for_templates, records_of
from apps.memory.results import Row
from apps.memory.schemas.requests import MemoryInput
from apps.memory.selection import space_id
from apps.memory.services.writing import ingest_one
from apps.memory.store.writing import Stored
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import Forbidden
from apps.protocol.vectors import unpack_vector

SHOWN_VERSIONS = 50


@dataclass(frozen=True)
class HistoryPanel:
    """What templates/history.html shows."""

    versions: list[dict[str, Any]]
    has_more: bool
    current: dict[str, Any] | None
    can_correct: bool
    is_reviewed: bool


def get_history_panel(caller: Caller, row: Row) -> HistoryPanel:
    space = gate.admit(caller, actions.READ, _claim_of(row))
    where = space_id(space.namespace)
    of_key = under_keys(where, [row.key], reader=caller.principal, writer=row.writer)
    records = records_of(versions_of(where, of_key, limit=SHOWN_VERSIONS + 1))
    versions = with_changes(for_templates(records))
    return HistoryPanel(
        versions=versions[:SHOWN_VERSIONS],
        has_more=len(versions) > SHOWN_VERSIONS,
        current=next((version for version in versions if not version["superseded"]), None),
        can_correct=_may_correct(space, row),
        is_reviewed=space.is_reviewed,
    )


def correct(caller: Caller, row: Row, *, text: str, if_version: int, if_id: str | None) -> Stored:
    """Store another text as the next version of the row's key, with the same metadata and place in its thread."""
    return _write_version(
        caller, row, if_version, if_id=if_id, text=text, metadata=without_disambiguation(row.metadata)
    )


def bring_back(caller: Caller, row: Row, *, if_version: int, if_id: str | None) -> Stored:
    """Store an earlier version's very content as the next version."""
    memory = memory_of(row)
    content: dict[str, Any] = {"text": row.text, "metadata": memory.metadata, "model_version": memory.model_version}
    is_from_text = row.text is not None and (row.vector == VectorMaker.COMPUTED or memory.vector_fits_text)
    if not is_from_text:
        content["raw_embedding"] = unpack_vector(bytes(memory.embedding.exact)).tolist()
    return _write_version(caller, row, if_version, if_id=if_id, **content)


def _claim_of(row: Row) -> NamespaceClaim:
    return NamespaceClaim(namespace=row.namespace or PUBLIC_SPACE)


def _shares_key(caller: Caller, row: Row) -> bool:
    return row.namespace is not None or row.writer == caller.principal


def _may_correct(space: Space, row: Row) -> bool:
    return space.allows(actions.STORE) and _shares_key(space.caller, row)


def _write_version(caller: Caller, row: Row, if_version: int, **content: Any) -> Stored:
    if not _shares_key(caller, row):
        raise Forbidden("In the public space, only its writer corrects a memory.", code="not_yours")
    kept = {"key": row.key, "thread": row.thread, "speaker": row.speaker, "expires_at": row.expires_at}
    if row.occurred_at != row.created_at:
        kept["occurred_at"] = row.occurred_locally
    return ingest_one(caller, _claim_of(row), parse_input(MemoryInput, {**content, **kept, "if_version": if_version}))
