"""A writer's own signature over a memory, which says more than the node's word that it wrote it."""

import json

from apps.keys.callers import Caller
from apps.keys.schemas import NamespaceClaim
from apps.memory.schemas.requests import MemoryInput, SignableInput
from apps.protocol.errors import Forbidden, InvalidInput
from apps.protocol.jsontext import compact_json
from apps.protocol.signatures import signature_bytes
from engram_client.receipts import signs_memory


def checked_signature(caller: Caller, claim: NamespaceClaim, item: MemoryInput) -> str:
    """Check an item's signature, and return it as an entry keeps it. It is empty if there is none."""
    if not isinstance(item, SignableInput) or item.signed_fields is None:
        return ""
    signer = caller.key.public_key if caller.key else caller.hotkey
    if not signer:
        raise InvalidInput("To sign memories, register a public_key on the API key first.", code="no_public_key")
    fields = {name: value for name, value in item.signed_fields.items() if name != "text"}
    if item.text:
        # A null stands for the text, so that the log holds no copy of it.
        fields = {"text": None, **fields}
    if claim.namespace is not None:
        fields["namespace"] = claim.namespace
    signature = {"signer": signer, "signature": "0x" + signature_bytes(item.signature).hex(), "fields": fields}
    if not signs_memory(signature, item.text):
        raise Forbidden(f"The signature is not that of {signer} over this memory.", code="invalid_signature")
    return compact_json(signature)


def signature_fits(kept: str, text: str | None) -> bool:
    """Check a signature from another node. If its text was not kept, only a reader who has the text can do that."""
    try:
        signature = json.loads(kept)
        if not (isinstance(signature["signer"], str) and isinstance(signature["signature"], str)):
            return False
        if text is None and "text" in signature["fields"]:
            return True
        return signs_memory(signature, text)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return False
