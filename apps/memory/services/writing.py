"""A caller's write, from the gate to the stored rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from apps.attestation.sources import Provenance, attest_sources
from apps.embedding.encoder import encoder
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.claiming import claim_if_unused
from apps.keys.gate import Space
from apps.keys.schemas import NamespaceClaim
from apps.memory.activity import count_activity
from apps.memory.bulk_loading import BulkLoad
from apps.memory.schemas.requests import MemoryInput, SignableInput, check_batch_size, parse_item
from apps.memory.signing import checked_signature
from apps.memory.store.drafts import Draft, draft_memories
from apps.memory.store.writing import Stored, store_drafts
from apps.protocol.constants import MODEL_MAX_TOKENS
from apps.protocol.errors import EngramError

WriteOutcome = Stored | EngramError


def ingest_one(caller: Caller, claim: NamespaceClaim, item: MemoryInput) -> Stored:
    [outcome] = _ingest(caller, gate.with_default_namespace(caller, claim), [item])
    if isinstance(outcome, EngramError):
        raise outcome
    return outcome


def ingest_batch(caller: Caller, claim: NamespaceClaim, items: Sequence[Any]) -> list[WriteOutcome]:
    """Store items as they were sent, and return an outcome for each, in order. A bad one fails alone."""
    check_batch_size(items)
    claim = gate.with_default_namespace(caller, claim)
    return _ingest(caller, claim, [parse_item(fields, claim.namespace, SignableInput) for fields in items])


def load_drafts(
    caller: Caller, claim: NamespaceClaim, drafts: Sequence[Draft], load: BulkLoad, *, still_to_come: int
) -> list[WriteOutcome]:
    """Store one batch of a file of records. It comes embedded, since that is done while the one before is stored."""
    space = gate.admit(caller, actions.STORE, claim, items=len(drafts))
    verdicts = attest_sources(caller, [draft.source for draft in drafts], record_type="memory")
    checked = [_with_provenance(draft, verdict) for draft, verdict in zip(drafts, verdicts, strict=True)]
    accepted = [draft for draft in checked if isinstance(draft, Draft)]
    if not accepted:
        return _merge(checked, [])
    return _merge(checked, load.store(accepted, namespace=claim_if_unused(space), still_to_come=still_to_come))


def _ingest(caller: Caller, claim: NamespaceClaim, items: Sequence[MemoryInput | EngramError]) -> list[WriteOutcome]:
    good = [item for item in items if isinstance(item, MemoryInput)]
    # First, so that the log of source decisions has none about a write that was never allowed.
    space = gate.admit(caller, actions.STORE, claim, items=len(good), extra_work=_extra_passes(good))
    signatures = [_signature_or_error(caller, claim, item) for item in good]
    signed = [(item, signature) for item, signature in zip(good, signatures, strict=True) if isinstance(signature, str)]
    verdicts = attest_sources(caller, [item.source for item, _ in signed], record_type="memory")
    accepted = [
        (item, signature, verdict)
        for (item, signature), verdict in zip(signed, verdicts, strict=True)
        if isinstance(verdict, Provenance)
    ]
    stored = _store(space, accepted) if accepted else []
    return _merge(items, _merge(signatures, _merge(verdicts, stored)))


def _store(space: Space, accepted: Sequence[tuple[MemoryInput, str, Provenance]]) -> Sequence[WriteOutcome]:
    namespace = claim_if_unused(space)
    plain = draft_memories([item for item, _, _ in accepted], writer=space.caller.principal, namespace=namespace)
    drafts = [
        replace(draft, signature=signature, source=provenance.source, attested=provenance.attested)
        for draft, (_, signature, provenance) in zip(plain, accepted, strict=True)
    ]
    outcomes = store_drafts(drafts, namespace=namespace)
    count_activity(space.caller, ingests=sum(isinstance(outcome, Stored) for outcome in outcomes))
    return outcomes


def _merge(checked: Sequence[object], later_outcomes: Iterable[WriteOutcome]) -> list[WriteOutcome]:
    """Keep the errors of one step in their places, and fill the other places with the outcomes of the later steps."""
    remaining = iter(later_outcomes)
    return [each if isinstance(each, EngramError) else next(remaining) for each in checked]


def _signature_or_error(caller: Caller, claim: NamespaceClaim, item: MemoryInput) -> str | EngramError:
    try:
        return checked_signature(caller, claim, item)
    except EngramError as error:
        return error


def _with_provenance(draft: Draft, verdict: Provenance | EngramError) -> Draft | EngramError:
    if isinstance(verdict, EngramError):
        return verdict
    return replace(draft, source=verdict.source, attested=verdict.attested)


def _extra_passes(items: Sequence[MemoryInput]) -> Iterator[int]:
    """Yield how many passes of the model each long text takes beyond its first. Only a kept text is read whole."""
    for item in items:
        if item.text and item.store_text:
            yield encoder().count_tokens(item.text) // MODEL_MAX_TOKENS
