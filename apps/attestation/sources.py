"""Source attestation: may this caller say that a record comes from that source?"""

from collections.abc import Sequence
from dataclasses import dataclass

from django.conf import settings

from apps.attestation.models import Outcome, SourceDecision
from apps.keys.callers import Caller
from apps.protocol.errors import Refusal
from apps.protocol.uris import normalise_uri

WARNING_HEADER = {"X-Stigmem-Warn": "source_unattested"}
REFUSALS = {
    "source_required": (400, "Give a source, or use an API key that has an entity_uri."),
    "key_not_attested": (400, "To claim a source here, use an API key that has an entity_uri or delegated sources."),
    "source_attestation_failed": (403, "The source is neither this key's entity_uri nor among its delegated sources."),
}


@dataclass(frozen=True)
class Provenance:
    source: str = ""
    attested: bool | None = None


def source_refusal(code: str) -> Refusal:
    status, advice = REFUSALS[code]
    return Refusal(f"{code}: {advice}", code=code, status=status)


def attest_sources(caller: Caller, claims: Sequence[str], *, record_type: str) -> list[Provenance | Refusal]:
    """Judge each claimed source. An empty claim stands for the key's own entity.

    Call it outside the write's transaction, so that refusals stay on record.
    """
    own_entity = caller.key.entity_uri if caller.key else ""
    sources = [claim.strip() or own_entity for claim in claims]
    if settings.ENGRAM_SOURCE_ATTESTATION == "off":
        return [Provenance(source) for source in sources]
    decisions = [_decide(caller, source, record_type) for source in sources]
    SourceDecision.objects.bulk_create(decisions)
    return [_verdict(source, decision) for source, decision in zip(sources, decisions, strict=True)]


def _decide(caller: Caller, source: str, record_type: str) -> SourceDecision:
    if not source and record_type != "fact" and _may_name_no_source(caller):
        return _decision(caller, source, record_type, Outcome.UNCLAIMED, "")
    allowed = set()
    if caller.key is not None:
        allowed = {caller.key.entity_uri, *caller.key.allowed_source_entities} - {""}
    if normalise_uri(source) in allowed:
        return _decision(caller, source, record_type, Outcome.ATTESTED, "")
    if not source:
        reason = "source_required"
    elif allowed:
        reason = "source_attestation_failed"
    else:
        reason = "key_not_attested"
    outcome = Outcome.REFUSED if settings.ENGRAM_SOURCE_ATTESTATION == "enforce" else Outcome.WARNED
    return _decision(caller, source, record_type, outcome, reason)


def _may_name_no_source(caller: Caller) -> bool:
    """Return whether the caller is a known writer that has no entity to fill in. This is how replicas arrive."""
    if caller.parent is not None:
        has_entity = caller.parent.key is not None and bool(caller.parent.key.entity_uri)
        return has_entity or _may_name_no_source(caller.parent)
    return caller.key is None and not caller.is_anonymous


def _verdict(source: str, decision: SourceDecision) -> Provenance | Refusal:
    if decision.outcome == Outcome.REFUSED:
        return source_refusal(decision.rejection_reason)
    if decision.outcome == Outcome.ATTESTED:
        return Provenance(decision.claimed_source, attested=True)
    return Provenance(source, decision.attested)


def attest_source(caller: Caller, claim: str, *, record_type: str) -> Provenance:
    [verdict] = attest_sources(caller, [claim], record_type=record_type)
    if isinstance(verdict, Refusal):
        raise verdict
    return verdict


def refuse_retraction(caller: Caller, source: str) -> Refusal:
    code = "source_attestation_failed"
    _decision(caller, source, "retraction", Outcome.REFUSED, code).save()
    is_enforced = settings.ENGRAM_SOURCE_ATTESTATION == "enforce"
    who = "the source that asserted a fact" if is_enforced else "a fact's writer, or an API key,"
    return Refusal(f"Only {who} can retract it.", code=code, status=403)


def _decision(caller: Caller, source: str, record_type: str, outcome: Outcome, reason: str) -> SourceDecision:
    return SourceDecision(
        key=caller.key,
        writer=caller.principal,
        entity_uri=caller.key.entity_uri if caller.key else "",
        claimed_source=normalise_uri(source),
        record_type=record_type,
        outcome=outcome,
        rejection_reason=reason,
    )
