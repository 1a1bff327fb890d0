"""Content identifiers. The code is the client's, which recomputes them outside the node."""

from engram_client.cids import CID_PATTERN, CidScheme, compute_cid, is_cid, is_cid_of

__all__ = ["CID_PATTERN", "CidScheme", "compute_cid", "is_cid", "is_cid_of"]
