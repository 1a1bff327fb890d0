"""The checks of the `verify` tool. The node runs them for /mcp, and the stdio bridge runs them outside the node."""

import struct
from collections.abc import Mapping
from typing import Any

from engram_client.cids import is_cid, is_cid_of, storage_proof
from engram_client.errors import EngramError, NotProved
from engram_client.log_notes import VerifierKey
from engram_client.receipts import check_receipt

NONCE_BYTES = 32
SHOWN_FIELDS = [
    "cid", "score", "text", "metadata", "namespace", "trust_tier", "writer", "source", "attested", "created_at", "key",
    "version", "relevance", "speaker", "occurred_at", "signed", "superseded", "id", "writer_name", "restored_by",
    "approved_by",
]  # fmt: skip


def shown(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a record that are worth a model's attention."""
    return {name: record[name] for name in SHOWN_FIELDS if name in record}


def name_to_look_up(cid: object, entry_id: object) -> str:
    """Return the id if one is given, and else the CID. A CID beside an id is what that entry must have."""
    name = entry_id or cid
    has_bad_cid = bool(cid) and not (isinstance(cid, str) and is_cid(cid))
    if has_bad_cid or not name or not isinstance(name, str):
        raise EngramError("Give the memory's id or its cid, as a result shows them.", code="invalid_field")
    return name


def receipt_problem(record: Mapping[str, Any], receipt: Mapping[str, Any]) -> str | None:
    try:
        check_receipt({**record, "receipt": receipt}, VerifierKey.parse(receipt["vkey"]))
    except NotProved as error:
        return str(error)
    return None


def verdict(
    cid: str | None, record: Mapping[str, Any], *, nonce: bytes, proof: str, problem: str | None
) -> dict[str, Any]:
    """Return the tool's answer, given the whole record, a storage proof, and what is wrong with the receipt."""
    embedding = struct.pack(f"<{len(record['embedding'])}f", *record["embedding"])
    checks = {
        "receipt_holds": problem is None,
        "cid_recomputes": is_cid_of(cid or record["cid"], embedding, record["metadata"], record["model_version"]),
        "storage_proof_holds": proof == storage_proof(embedding, nonce),
    }
    return {
        "verified": all(checks.values()),
        **checks,
        "problem": problem,
        "warnings": record["warnings"],
        **shown(record),
    }
