"""Scores as pages, routes and commands show them."""

from typing import Any

from django.conf import settings

from apps.chain.models import Entry
from apps.chain.standing import current_block, is_stale
from apps.common.terminal import render_table
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.protocol.errors import InvalidInput, NotFound
from apps.protocol.signatures import canonical_hotkey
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
    """Oldest first."""
    return list(map(_standing, miner.scores.select_related("round").order_by("-round")[:HISTORY_ROUNDS]))[::-1]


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


def get_leaderboard(caller: Caller) -> tuple[Round | None, list[dict[str, Any]]]:
    gate.admit(caller, actions.READ_LEDGER)
    return (latest := latest_round()), leaderboard(latest)


def get_miner(caller: Caller, address: str) -> tuple[Miner, list[dict[str, Any]]]:
    """With its history."""
    gate.admit(caller, actions.READ_LEDGER)
    try:
        miner = Miner.objects.get(hotkey=canonical_hotkey(address))
    except (Miner.DoesNotExist, InvalidInput):
        raise NotFound("This validator knows no miner with that hotkey.") from None
    return miner, history(miner)


def get_metagraph(caller: Caller) -> dict[str, Any]:
    gate.admit(caller, actions.READ_LEDGER)
    neurons = []
    for entry in Entry.objects.registered().order_by("uid"):
        host, _, port = entry.axon.rpartition(":")
        address = {"ip": host.strip("[]") or None, "port": int(port) if port else None}
        neurons.append({"uid": entry.uid, "hotkey": entry.hotkey, **address, "incentive": entry.incentive})
    return {"neurons": neurons, "block": None if is_stale() else current_block()}
