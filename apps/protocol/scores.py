"""How a miner is scored."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

K = TypeVar("K")


@dataclass(frozen=True)
class Formula:
    alpha: float = 0.5
    beta: float = 0.3
    gamma: float = 0.2
    latency_target_ms: float = 100.0
    latency_baseline_ms: float = 500.0
    slash_threshold: float = 0.5
    min_challenges: int = 5

    def latency_score(self, latency_ms: float) -> float:
        if latency_ms <= self.latency_target_ms:
            return 1.0
        if latency_ms >= self.latency_baseline_ms:
            return 0.0
        return 1 - (latency_ms - self.latency_target_ms) / (self.latency_baseline_ms - self.latency_target_ms)

    def composite(self, recall: float, latency_ms: float, proof_rate: float) -> float:
        return self.alpha * recall + self.beta * self.latency_score(latency_ms) + self.gamma * proof_rate

    def slashes(self, passed: int, issued: int) -> bool:
        return issued >= self.min_challenges and passed / issued < self.slash_threshold


def recall_at(k: int, returned: Sequence[K], truth: Collection[K]) -> float:
    """`truth` is the k nearest, or all that there are."""
    return len(set(returned[:k]) & set(truth)) / min(k, len(truth)) if truth else 0.0


def normalised(scores: Mapping[K, float]) -> dict[K, float]:
    total = sum(scores.values())
    return {key: score / total if total else 0.0 for key, score in scores.items()}
