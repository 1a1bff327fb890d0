import struct

import numpy as np
from engram.cid import generate_cid
from hypothesis import given
from hypothesis import strategies as st

from apps.protocol.cids import CidScheme, compute_cid
from apps.protocol.proofs import make_proof
from tests.support import reference

EMBEDDING = struct.pack("<3f", 0.5, -0.25, 1.0)
NONCE = bytes(range(32))

vectors = st.lists(st.floats(width=32, allow_nan=False), min_size=1, max_size=8)
scalars = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text()
values = st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=5)
metadatas = st.dictionaries(st.text() | st.just("model_version"), values, max_size=4)


def test_cids_match_the_published_examples():
    assert compute_cid(EMBEDDING, {"source": "arxiv"}) == (
        "v1::cf48e8de3bfe1ed1e6896d29e0de314d82d00379b6f092c92efce2e57ec0c414"
    )
    assert compute_cid(EMBEDDING, {"source": "arxiv"}, scheme=CidScheme.DEPLOYED) == (
        "v1::f5c4e8531c761d2d2ee2f5422262832b6c0996d077c68f189b6aba6c7811b146"
    )


@given(vectors, metadatas, st.text(min_size=1))
def test_cids_match_independent_implementations(values, metadata, version):
    embedding = np.array(values, "<f4")
    assert compute_cid(embedding.tobytes(), metadata, version) == reference.spec_cid(values, metadata, version)
    assert compute_cid(embedding.tobytes(), metadata, version, CidScheme.DEPLOYED) == generate_cid(
        embedding, metadata, version
    )


def test_proofs_match_values_worked_out_with_openssl():
    assert (
        make_proof(EMBEDDING, NONCE).embedding_hash
        == "316dd2ce24272737361801a7e7d638e70bde5aa9f6f2fad677323d8d79b43843"
    )
    assert make_proof(EMBEDDING, NONCE).proof == "8878d24fd418e2af9d6bac32d2dccb40cae2c9b223d649fc658ae8d27f9aba88"
    assert make_proof(EMBEDDING, NONCE, b"\xaa" * 32).proof == (
        "734bb51cbbbc05628462e17906351bef2885147bc6f3d27126fd2a797519a060"
    )
