"""A signature over one fact, by the public key that is registered on an API key."""

import json
from collections.abc import Mapping
from typing import Any

from apps.common.inputs import parse_input
from apps.facts.models import Fact
from apps.facts.schemas import FactInput
from apps.protocol.errors import EngramError
from apps.protocol.signatures import is_signed
from engram_client.receipts import signed_message

PREFIX = "engram-fact:"


def fact_message(body: Mapping[str, Any]) -> str:
    """Return the message that a writer signs for the fact in this request body."""
    fields = {name: body[name] for name in FactInput.model_fields if name in body and name != "signature"}
    return signed_message(PREFIX, fields)


def signature_holds(fact: Fact) -> bool:
    """Return whether the fact's signature is good, and what it signs is what is stored."""
    if not is_signed(fact.signed_message, fact.signature, fact.signer):
        return False
    try:
        signed = parse_input(FactInput, json.loads(fact.signed_message.removeprefix(PREFIX)))
    except (EngramError, ValueError):
        return False
    plain_fields = ["entity", "relation", "confidence", "scope", "valid_until"]
    stored_value = fact.value
    if isinstance(signed.value.v, float) and isinstance(stored_value, int):
        # jsonb gives a large float back as an integer.
        stored_value = float(stored_value)
    return (
        all(getattr(signed, name) == getattr(fact, name) for name in plain_fields)
        and signed.value.type == fact.value_type
        and signed.value.v == stored_value
        and signed.source in ("", fact.source)
    )
