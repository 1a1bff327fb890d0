import hashlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.protocol.merkle import MerkleTree
from apps.protocol.scores import Formula, normalised, recall_at
from tests.support.reference import folded, merkle_root

share = st.floats(0, 1)


@given(st.lists(st.binary(min_size=32, max_size=32), min_size=1, max_size=40, unique=True))
def test_every_leaf_proves_the_root_that_an_independent_tree_has(leaves):
    tree = MerkleTree(leaves)
    assert tree.root == merkle_root(leaves)
    assert all(folded(leaf, tree.steps_from(leaf)) == tree.root for leaf in leaves)
    assert tree.steps_from(hashlib.sha256(b"absent").digest()) is None


@pytest.mark.parametrize(
    ("latency_ms", "expected"), [(0, 1), (100, 1), (200, 0.75), (499, 0.0025), (500, 0), (9000, 0)]
)
def test_the_latency_score(latency_ms, expected):
    assert Formula().latency_score(latency_ms) == pytest.approx(expected)


def test_the_composite_recall_and_slashing():
    assert Formula().composite(0.9, 300, 0.5) == pytest.approx(0.45 + 0.15 + 0.1)
    assert [recall_at(10, range(12), range(3, 13)), recall_at(10, [1, 1, 9], [1, 2]), recall_at(10, [1], [])] == [
        0.7,
        0.5,
        0,
    ]
    assert [Formula().slashes(*counts) for counts in [(0, 4), (2, 5), (3, 6), (3, 5)]] == [False, True, False, False]


@given(st.dictionaries(st.integers(), st.tuples(share, st.floats(0, 1e5), share) | st.none()))
def test_weights_sum_to_one_and_zeros_stay_zero(parts):
    scores = {uid: Formula().composite(*part) if part else 0.0 for uid, part in parts.items()}
    weights = normalised(scores)
    assert all(0 <= score <= 1 for score in scores.values())
    assert sum(weights.values()) == pytest.approx(1 if any(scores.values()) else 0)
    assert all(weights[uid] == 0 for uid, score in scores.items() if score == 0)
