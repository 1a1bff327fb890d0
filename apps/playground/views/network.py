"""The validator's leaderboard."""

from typing import Any

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.utils import timezone
from django.views.decorators.http import require_safe

from apps.common.charts import line_chart
from apps.keys.api.identity import browser_caller
from apps.scoring.services.miners import get_leaderboard, get_miner

CHARTED = [
    ("Score", "score", 1),
    ("Recall", "recall", 1),
    ("Proof rate", "proof_rate", 1),
    ("Latency, ms", "latency_ms", None),
]


@require_safe
def leaderboard_page(request: HttpRequest) -> HttpResponse:
    caller = browser_caller(request)
    latest, miners = get_leaderboard(caller)
    context: dict[str, Any] = {"caller": caller, "round": latest, "miners": miners, "formula": settings.ENGRAM_SCORE}
    chosen = request.GET.get("miner")
    if not chosen and miners:
        chosen = miners[0]["hotkey"]
    if chosen:
        context["chosen"], past = get_miner(caller, chosen)
        context["charts"] = [
            line_chart(title, _points(past, name), top=top, style=".2f" if top else ",.0f")
            for title, name, top in CHARTED
        ]
    return render(request, "playground/network.html", {**context, "is_validator": settings.ENGRAM_VALIDATOR})


def _points(past: list[dict[str, Any]], name: str) -> list[tuple[str, float]]:
    return [(f"{timezone.localtime(row['at']):%H:%M}", row[name] or 0) for row in past]
