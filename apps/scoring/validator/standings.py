"""Scores as pages, routes and commands show them."""

from typing import Any

from django.conf import settings

from apps.common.terminal import render_table
from apps.scoring.models import Miner, Round, Score
from apps.scoring.schemas import MinerScore

HISTORY_ROUNDS = 288


def latest_round() -> Round | None:
    return Round.objects.exclude(finished_at=None).order_by("-pk").first()


def _standing(score: Score) -> dict[str, Any]:
    latency_score = 0.0 if score.latency_ms is None else settings.ENGRAM_SCORE.latency_score(score.latency_ms)
    derived = {"hotkey": score.miner.hotkey, "latency_score": latency_score, "at": score.round.started_at}
    return {name: derived[name] if name in derived else getattr(score, name) for name in MinerScore.model_fields}


def leaderboard(of_round: Round | None) -> list[dict[str, Any]]:
    scores = Score.objects.filter(round=of_round).select_related("miner", "round").order_by("-score", "uid")
    return list(map(_standing, scores)) if of_round else []


def history(miner: Miner) -> list[dict[str, Any]]:
    """Return a miner's recent scores, oldest first."""
    newest_first = miner.scores.select_related("round").order_by("-round")[:HISTORY_ROUNDS]
    return [_standing(score) for score in reversed(newest_first)]


def leaderboard_table(miners: list[dict[str, Any]], names: dict[str, str] | None = None) -> str:
    rows = [
        [
            (names or {}).get(miner["hotkey"], miner["hotkey"]),
            miner["replicas"],
            "-" if miner["latency_ms"] is None else f"{miner['latency_ms']:.0f}",
            *(f"{miner[name]:.3f}" for name in ("recall", "proof_rate", "audit_rate", "score", "weight")),
            "slashed" if miner["slashed"] else "",
        ]
        for miner in miners
    ]
    return render_table(["Miner", "Replicas", "Latency ms", "Recall", "Proofs", "Audits", "Score", "Weight", ""], rows)
