"""How a miner is scored."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

K = TypeVar("K")


@dataclass(frozen=True)
class Formula:
    """The weights and limits of a miner's score. `alpha` weighs recall, `beta` latency and `gamma` proofs."""

    alpha: float = 0.5
    beta: float = 0.3
    gamma: float = 0.2
    latency_target_ms: float = 100.0
    latency_baseline_ms: float = 500.0
    slash_threshold: float = 0.5
    min_challenges: int = 5

    def latency_score(self, latency_ms: float) -> float:
        """Return 1 up to the target, 0 from the baseline on, and a straight line between them."""
        if latency_ms <= self.latency_target_ms:
            return 1.0
        if latency_ms >= self.latency_baseline_ms:
            return 0.0
        return 1 - (latency_ms - self.latency_target_ms) / (self.latency_baseline_ms - self.latency_target_ms)

    def composite(self, recall: float, latency_ms: float, proof_rate: float) -> float:
        """Return a miner's score: the weighted sum of its three parts."""
        return self.alpha * recall + self.beta * self.latency_score(latency_ms) + self.gamma * proof_rate

    def slashes(self, passed: int, issued: int) -> bool:
        """Tell whether a miner has failed so many challenges that it is slashed."""
        return issued >= self.min_challenges and passed / issued < self.slash_threshold


def recall_at(k: int, returned: Sequence[K], truth: Collection[K]) -> float:
    """Return the share of `truth` among the first k results. `truth` is the k nearest, or all that there are."""
    if not truth:
        return 0.0
    found = set(returned[:k]) & set(truth)
    return len(found) / min(k, len(truth))


def normalised(scores: Mapping[K, float]) -> dict[K, float]:
    """Scale the scores so that they add up to 1. If they add up to 0, each becomes 0."""
    total = sum(scores.values())
    if not total:
        return dict.fromkeys(scores, 0.0)
    return {key: score / total for key, score in scores.items()}
