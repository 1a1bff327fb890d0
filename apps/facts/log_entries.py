"""What the log records of a fact."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from django.dispatch import receiver

from apps.facts.models import Fact
from apps.protocol.jsontext import compact_json
from apps.receipts.models import Kind
from apps.receipts.services.origins import adopting, open_log
from apps.receipts.services.recording import adopt_unlogged, adopted, record, stored, utc_isoformat
from apps.receipts.signing_key import SigningKey
from engram_client.receipts import text_hash


def statement(fact: Fact) -> str:
    """The fact as one text, the same before and after jsonb has respelt its number."""
    value = fact.value
    value = int(Decimal(repr(value))) if isinstance(value, float) and value.is_integer() else value
    return compact_json(
        {
            "entity": fact.entity,
            "relation": fact.relation,
            "value": {"type": fact.value_type, "v": value},
            "confidence": float(fact.confidence),
            "scope": fact.scope,
            "valid_until": fact.valid_until and utc_isoformat(fact.valid_until),
        }
    )


def logged_fact_fields(fact: Fact) -> dict[str, Any]:
    signature = {"signer": fact.signer, "signature": fact.signature, "message": fact.signed_message}
    return {
        "id": str(fact.id),
        "text_sha256": text_hash(statement(fact)),
        "writer": fact.writer,
        "source": fact.source,
        "attested": fact.attested,
        **({"origin": fact.origin} if fact.origin else {}),
        **({"signature": signature} if fact.signature else {}),
    }


def save_with_log_entry(fact: Fact) -> None:
    """Inside a transaction."""
    _, key = open_log()
    fact.save()
    record(key, Kind.FACT, {fact.pk: (adopted if fact.origin else stored)(logged_fact_fields(fact), fact.timestamp)})


@receiver(adopting)
def adopt_facts(*, key: SigningKey, **kwargs: Any) -> Iterator[int]:
    facts = Fact.objects.defer("unit")
    return adopt_unlogged(key, Kind.FACT, facts, lambda fact: adopted(logged_fact_fields(fact), fact.timestamp))
