"""The leaderboard, as a page and as /v1 routes."""

from typing import Any

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.urls import path
from django.views.decorators.http import require_safe
from pydantic import BaseModel
from rest_framework.request import Request

from apps.common.charts import line_chart
from apps.common.http import json_reply
from apps.keys.access import require_public
from apps.keys.guards import visitor
from apps.keys.models import Right
from apps.keys.resources.base import Resource, documented
from apps.protocol.errors import InvalidInput, NotFound
from apps.protocol.signatures import canonical_hotkey
from apps.scoring import standings
from apps.scoring.models import Miner

CHARTED = [
    ("Score", "score", 1),
    ("Recall", "recall", 1),
    ("Proof rate", "proof_rate", 1),
    ("Latency, ms", "latency_ms", None),
]


class Leaderboard(BaseModel):
    miners: list[standings.Standing]


class MinerHistory(BaseModel):
    hotkey: str
    history: list[standings.Standing]


def _find_miner(address: str) -> Miner:
    try:
        return Miner.objects.get(hotkey=canonical_hotkey(address))
    except (Miner.DoesNotExist, InvalidInput):
        raise NotFound("This validator knows no miner with that hotkey.") from None


class Miners(Resource):
    @documented("Get the leaderboard", Leaderboard)
    def get(self, request: Request) -> HttpResponse:
        require_public(self.caller, Right.READ)
        return json_reply({"miners": standings.leaderboard(standings.latest_round())})


class OneMiner(Resource):
    @documented("Get the history of a miner", MinerHistory)
    def get(self, request: Request, hotkey: str) -> HttpResponse:
        require_public(self.caller, Right.READ)
        miner = _find_miner(hotkey)
        return json_reply({"hotkey": miner.hotkey, "history": standings.history(miner)})


@require_safe
def network(request: HttpRequest) -> HttpResponse:
    require_public(caller := visitor(request, "resources"), Right.READ)
    miners = standings.leaderboard(latest := standings.latest_round())
    context: dict[str, Any] = {"caller": caller, "round": latest, "miners": miners, "formula": settings.ENGRAM_SCORE}
    if chosen := request.GET.get("miner") or (miners and miners[0]["hotkey"]):
        past = standings.history(miner := _find_miner(chosen))
        context["chosen"] = miner
        context["charts"] = [
            line_chart(
                title, [(f"{row['at']:%H:%M}", row[name] or 0) for row in past], top=top, style=".2f" if top else ",.0f"
            )
            for title, name, top in CHARTED
        ]
    return render(request, "scoring/network.html", {**context, "is_validator": settings.ENGRAM_VALIDATOR})


urlpatterns = [
    path("network", network, name="network"),
    path("v1/miners", Miners.as_view()),
    path("v1/miners/<str:hotkey>", OneMiner.as_view()),
]
