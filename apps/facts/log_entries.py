"""The log's entries for facts."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from django.dispatch import receiver

from apps.facts.models import Fact
from apps.protocol.jsontext import compact_json
from apps.receipts.log.origins import adopting, open_log
from apps.receipts.log.recording import adopt_unlogged, adopted, record, stored, utc_isoformat
from apps.receipts.models import Kind
from apps.receipts.signing_key import SigningKey
from engram_client.receipts import text_hash


def statement(fact: Fact) -> str:
    """Return the fact as one text, which is the same before and after jsonb has normalised its number."""
    value = fact.value
    if isinstance(value, float) and value.is_integer():
        value = int(Decimal(repr(value)))
    return compact_json(
        {
            "entity": fact.entity,
            "relation": fact.relation,
            "value": {"type": fact.value_type, "v": value},
            "confidence": float(fact.confidence),
            "scope": fact.scope,
            "valid_until": utc_isoformat(fact.valid_until) if fact.valid_until else None,
        }
    )


def logged_fact_fields(fact: Fact) -> dict[str, Any]:
    """Return what the log records of a fact."""
    fields: dict[str, Any] = {
        "id": str(fact.id),
        "text_sha256": text_hash(statement(fact)),
        "writer": fact.writer,
        "source": fact.source,
        "attested": fact.attested,
    }
    if fact.origin:
        fields["origin"] = fact.origin
    if fact.signature:
        fields["signature"] = {"signer": fact.signer, "signature": fact.signature, "message": fact.signed_message}
    return fields


def save_with_log_entry(fact: Fact) -> None:
    """Save a new fact and log it, as adopted if it was imported. Call this inside a transaction."""
    _, key = open_log()
    fact.save()
    fields = logged_fact_fields(fact)
    entry = adopted(fields, fact.timestamp) if fact.origin else stored(fields, fact.timestamp)
    record(key, Kind.FACT, {fact.pk: entry})


@receiver(adopting)
def adopt_facts(*, key: SigningKey, **kwargs: Any) -> Iterator[int]:
    """Return the steps that log the stored facts when a new log starts."""
    facts = Fact.objects.defer("unit")
    return adopt_unlogged(key, Kind.FACT, facts, lambda fact: adopted(logged_fact_fields(fact), fact.timestamp))
