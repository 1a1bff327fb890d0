"""Which of the node's paths are for programs. Every other path is a page, so a new page needs no entry here."""

import re

FOR_PROGRAMS = [
    r"^(v1|static|\.well-known)/",
    r"^(mcp|docs|openapi\.json|oauth/(register|token|revoke))$",
    r"^(health|healthz|ready|metrics)$",
    # The protocol's routes. A peer may also ask for a synapse that this node does not have.
    r"^[A-Z]",
    r"^(auth|retrieve|attestation|submissions|checkpoints|wallet-stats)/",
    r"^(list|stats|wallet-stats|commitment|prove-memory|namespace|me|submit|commit|metagraph)$",
]
_ANY = re.compile("|".join(FOR_PROGRAMS))


def is_page(path: str) -> bool:
    return not _ANY.search(path.lstrip("/"))
