"""A caller's write, from the gate to the stored rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from apps.attestation.sources import Provenance, attest_sources
from apps.embedding.encoder import encoder
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.claiming import claim_if_unused
from apps.keys.gate import Space
from apps.keys.models import Namespace
from apps.keys.schemas import NamespaceClaim
from apps.memory.activity import count_activity
from apps.memory.bulk_loading import BulkLoad
from apps.memory.proposing import PENDING, save_proposals, store_proposal
from apps.memory.schemas.requests import MemoryInput, SignableInput, check_batch_size, parse_item
from apps.memory.secret_rule import without_secrets
from apps.memory.signing import checked_signature
from apps.memory.store.drafts import Draft, draft_memories
from apps.memory.store.writing import Stored, store_drafts
from apps.protocol.constants import MODEL_MAX_TOKENS
from apps.protocol.errors import EngramError

WriteOutcome = Stored | EngramError


class _Checked(NamedTuple):
    """An item that has passed the rule for secrets, with its checked signature."""

    item: MemoryInput
    signature: str


def ingest_one(caller: Caller, claim: NamespaceClaim, item: MemoryInput, *, keeps_rest: bool = False) -> Stored:
    """Store one item. With `keeps_rest`, a correction keeps the metadata and the thread that it does not give."""
    [outcome] = _ingest(caller, gate.with_default_namespace(caller, claim), [item], keeps_rest=keeps_rest)
    if isinstance(outcome, EngramError):
        raise outcome
    return outcome


def ingest_batch(caller: Caller, claim: NamespaceClaim, items: Sequence[Any]) -> list[WriteOutcome]:
    """Store items as they were sent, and return an outcome for each, in order. A bad one fails alone."""
    check_batch_size(items)
    claim = gate.with_default_namespace(caller, claim)
    return _ingest(caller, claim, [parse_item(fields, claim.namespace, SignableInput) for fields in items])


def validate_batch(caller: Caller, claim: NamespaceClaim, items: Sequence[Any]) -> list[EngramError | None]:
    """Return why each item would be refused for what it holds, or None. Nothing is embedded, compared or stored."""
    check_batch_size(items)
    claim = gate.with_default_namespace(caller, claim)
    space = gate.admit(caller, actions.STORE, claim)
    parsed = [parse_item(fields, claim.namespace, SignableInput) for fields in items]
    checked = [_check(space, claim, item) if isinstance(item, MemoryInput) else item for item in parsed]
    return [each if isinstance(each, EngramError) else None for each in checked]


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
    namespace = claim_if_unused(space).namespace
    return _merge(checked, load.store(accepted, namespace=namespace, still_to_come=still_to_come))


def _ingest(
    caller: Caller, claim: NamespaceClaim, items: Sequence[MemoryInput | EngramError], *, keeps_rest: bool = False
) -> list[WriteOutcome]:
    good = [item for item in items if isinstance(item, MemoryInput)]
    # First, so that the log of source decisions has none about a write that was never allowed.
    space = gate.admit(caller, actions.STORE, claim, items=len(good), extra_work=_extra_passes(good))
    checked = [_check(space, claim, item) for item in good]
    passed = [each for each in checked if isinstance(each, _Checked)]
    verdicts = attest_sources(caller, [each.item.source for each in passed], record_type="memory")
    accepted = [
        (each, verdict) for each, verdict in zip(passed, verdicts, strict=True) if isinstance(verdict, Provenance)
    ]
    stored = _store(space, accepted, keeps_rest=keeps_rest) if accepted else []
    return _merge(items, _merge(checked, _merge(verdicts, stored)))


def _check(space: Space, claim: NamespaceClaim, item: MemoryInput) -> _Checked | EngramError:
    try:
        return _Checked(without_secrets(item, space.namespace), checked_signature(space.caller, claim, item))
    except EngramError as error:
        return error


def _store(
    space: Space, accepted: Sequence[tuple[_Checked, Provenance]], *, keeps_rest: bool
) -> Sequence[WriteOutcome]:
    space = claim_if_unused(space)
    namespace = space.namespace
    items = [each.item for each, _ in accepted]
    plain = draft_memories(items, writer=space.caller.principal, namespace=namespace, keeps_rest=keeps_rest)
    drafts = [
        replace(draft, signature=each.signature, source=provenance.source, attested=provenance.attested)
        for draft, (each, provenance) in zip(plain, accepted, strict=True)
    ]
    if space.is_reviewed:
        return _propose(space.named, items, drafts)
    outcomes = store_drafts(drafts, namespace=namespace)
    count_activity(space.caller, ingests=sum(isinstance(outcome, Stored) for outcome in outcomes))
    return outcomes


def _propose(namespace: Namespace, items: Sequence[MemoryInput], drafts: Sequence[Draft]) -> Sequence[WriteOutcome]:
    outcomes = store_drafts(drafts, namespace=namespace, dry_run=True)
    previews = {}
    for index, outcome in enumerate(outcomes):
        if not isinstance(outcome, Stored):
            continue
        # A repeat of what is stored changes nothing, unless it lengthens a life.
        is_plain_repeat = outcome.entry.pk is not None and not outcome.step.extends_expiry
        if not is_plain_repeat:
            previews[index] = outcome
    proposals = [store_proposal(namespace, items[index], drafts[index], each) for index, each in previews.items()]
    for (index, preview), proposal in zip(previews.items(), save_proposals(proposals), strict=True):
        outcomes[index] = replace(preview, proposal=proposal, warnings=[*preview.warnings, PENDING])
    return outcomes


def _merge(checked: Sequence[object], later_outcomes: Iterable[WriteOutcome]) -> list[WriteOutcome]:
    """Keep the errors of one step in their places, and fill the other places with the outcomes of the later steps."""
    remaining = iter(later_outcomes)
    return [each if isinstance(each, EngramError) else next(remaining) for each in checked]


def _with_provenance(draft: Draft, verdict: Provenance | EngramError) -> Draft | EngramError:
    if isinstance(verdict, EngramError):
        return verdict
    return replace(draft, source=verdict.source, attested=verdict.attested)


def _extra_passes(items: Sequence[MemoryInput]) -> Iterator[int]:
    """Yield how many passes of the model each long text takes beyond its first. Only a kept text is read whole."""
    for item in items:
        if item.text and item.store_text:
            yield encoder().count_tokens(item.text) // MODEL_MAX_TOKENS
