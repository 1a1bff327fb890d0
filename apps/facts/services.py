"""Asserting, retracting and finding facts."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import Case, When
from pgvector.django import MaxInnerProduct

from apps.attestation.sources import attest_source, refuse_retraction, source_refusal
from apps.common.inputs import parse_input
from apps.common.paging import newest_first
from apps.facts.log_entries import save_with_log_entry, statement
from apps.facts.models import Fact, FactQuerySet, Retraction
from apps.facts.schemas import FactInput, FactQuery, FactReceiptReply
from apps.facts.signing import fact_message
from apps.facts.vectors import fact_vector, text_vector
from apps.keys import actions, audit, gate
from apps.keys.callers import Caller
from apps.keys.delegation import scopes_of
from apps.protocol.errors import Forbidden, InvalidInput, NotFound
from apps.protocol.signatures import is_signed, signature_bytes
from apps.receipts.log.origins import open_log
from apps.receipts.log.recording import record_ends
from apps.receipts.models import Kind
from apps.receipts.proofs import receipt_for


def _require_scope(caller: Caller, scope: str) -> None:
    if scope not in scopes_of(caller):
        raise Forbidden(
            f"The scope {scope!r} takes an API key with it among its allowed_scopes. "
            f"You may set scope to: {', '.join(scopes_of(caller))}.",
            code="scope_forbidden",
        )


def assert_fact(caller: Caller, body: Mapping[str, Any]) -> Fact:
    given = parse_input(FactInput, body)
    gate.admit(caller, actions.ASSERT_FACT)
    _require_scope(caller, given.scope)
    signed = _checked_signature(caller, given, body)
    provenance = attest_source(caller, given.source, record_type="fact")
    if not provenance.source:
        raise source_refusal("source_required")
    fact = Fact(
        **given.model_dump(include={"entity", "relation", "confidence", "scope", "valid_until"}),
        value_type=given.value.type,
        value=given.value.v,
        source=provenance.source,
        attested=provenance.attested,
        writer=caller.principal,
        **signed,
    )
    fact.unit = fact_vector(fact)
    ended = _retracted_by(fact, caller) if fact.confidence == 0 else []
    with transaction.atomic():
        save_with_log_entry(fact)
        Retraction.objects.bulk_create([Retraction(fact=old, by=fact) for old in ended], ignore_conflicts=True)
        return _as_shown(Fact.objects.all()).get(pk=fact.pk)


def _checked_signature(caller: Caller, given: FactInput, body: Mapping[str, Any]) -> dict[str, str]:
    # With a nonce, `signature` signs the request instead.
    if given.signature is None or "nonce" in body:
        return {}
    if caller.key is None or not caller.key.public_key:
        raise InvalidInput("To sign facts, register a public_key on the API key first.", code="no_public_key")
    message = fact_message(body)
    if not is_signed(message, given.signature, caller.key.public_key):
        raise Forbidden("The signature is not that of the key's public_key over this fact.", code="invalid_signature")
    signature = "0x" + signature_bytes(given.signature).hex()
    return {"signer": caller.key.public_key, "signed_message": message, "signature": signature}


def _retracted_by(retraction: Fact, caller: Caller) -> list[Fact]:
    """Return the live facts of its entity, relation and scope. If any ever had its value, only those that have it."""
    subject = {"entity": retraction.entity, "relation": retraction.relation, "scope": retraction.scope}
    asserted = Fact.objects.filter(confidence__gt=0, **subject).defer("unit")
    targets = list(asserted.unretracted())
    # Retracted facts count here, so that sending a retraction twice ends nothing more.
    if any(fact.typed_value == retraction.typed_value for fact in asserted):
        targets = [fact for fact in targets if fact.typed_value == retraction.typed_value]
    permitted = targets
    if settings.ENGRAM_SOURCE_ATTESTATION == "enforce":
        permitted = [fact for fact in targets if fact.source == retraction.source]
    elif caller.key is None and not caller.is_admin:
        permitted = [fact for fact in targets if fact.writer == caller.principal]
    if targets and not permitted:
        raise refuse_retraction(caller, retraction.source)
    return permitted


def _as_shown(facts: FactQuerySet, at: datetime | None = None) -> FactQuerySet:
    return facts.with_contradictions(at).select_related("retraction__by").defer("unit", "retraction__by__unit")


def _readable_facts(caller: Caller, at: datetime | None = None) -> FactQuerySet:
    gate.admit(caller, actions.READ_FACTS)
    facts = _as_shown(Fact.objects.filter(scope__in=scopes_of(caller)), at)
    return facts.filter(timestamp__lte=at) if at else facts


def get_fact(caller: Caller, fact_id: UUID) -> Fact:
    fact = _readable_facts(caller).filter(id=fact_id).first()
    if fact is None:
        raise NotFound("No fact in your scopes has that id.")
    return fact


def get_fact_receipt(caller: Caller, fact_id: UUID) -> FactReceiptReply:
    fact = get_fact(caller, fact_id)
    return FactReceiptReply(
        **dict(receipt_for(Kind.FACT, fact.pk)),
        id=fact.id,
        text=statement(fact),
        writer=fact.writer,
        source=fact.source,
        attested=fact.attested,
        created_at=fact.timestamp,
    )


def find_facts(caller: Caller, query: FactQuery) -> tuple[list[Fact], int, str | None]:
    """Return a page of facts, the number of matches, and the next page's cursor."""
    equal = query.model_dump(include={"entity", "relation", "source", "scope"}, exclude_none=True)
    facts = _readable_facts(caller, query.as_of).filter(query.period("timestamp"), **equal)
    if query.scope is not None:
        _require_scope(caller, query.scope)
    if query.attested is not None:
        facts = facts.filter(attested={"true": True, "false": False, "null": None}[query.attested])
    if query.min_confidence is not None:
        facts = facts.filter(confidence__gte=query.min_confidence)
    elif not query.include_retracted:
        facts = facts.filter(confidence__gt=0)
    if not query.include_expired:
        facts = facts.unexpired(query.as_of)
    if not query.include_retracted:
        facts = facts.unretracted(query.as_of)
    total = facts.count()
    if not (query.q and query.q.strip()):
        page, cursor = newest_first(facts, query)
        return page, total, cursor
    trust = Case(When(attested=True, then=0), When(attested=None, then=1), default=2)
    ranked = facts.annotate(distance=MaxInnerProduct("unit", text_vector(query.q))).order_by("distance", trust, "-pk")
    start = min(query.cursor or 0, total)
    end = start + query.limit
    return list(ranked[start:end]), total, str(end) if end < total else None


def erase_fact(caller: Caller, fact_id: UUID) -> None:
    """Erase a fact for good, unlike retracting it. What an erased retraction ended stays ended."""
    space = gate.admit(caller, actions.ERASE_FACT)
    facts = Fact.objects.filter(id=fact_id).defer("unit")
    if not space.allows_for_others(actions.ERASE_FACT):
        facts = facts.filter(scope__in=scopes_of(caller))
    with transaction.atomic():
        fact = facts.select_for_update().first()
        if fact is None:
            raise NotFound("No fact in your scopes has that id.")
        if not space.allows(actions.ERASE_FACT, writer=fact.writer):
            raise Forbidden("Only its writer or an admin erases a fact. Others can retract it.", code="not_yours")
        audit.record(caller.principal, "fact.erased", fact_id)
        _, log_key = open_log()
        record_ends(log_key, Kind.FACT, {fact.pk: False})
        fact.delete()
