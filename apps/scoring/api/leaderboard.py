"""The leaderboard, as /v1 routes."""

from django.http import HttpResponse
from rest_framework.request import Request

from apps.common.http import json_reply
from apps.keys.api.base import Resource, documented
from apps.scoring.schemas import Leaderboard, MinerHistory
from apps.scoring.services import miners


class Miners(Resource):
    @documented("Get the leaderboard", Leaderboard)
    def get(self, request: Request) -> HttpResponse:
        _, scores = miners.get_leaderboard(self.caller)
        return json_reply(Leaderboard.model_validate({"miners": scores}))


class OneMiner(Resource):
    @documented("Get the history of a miner", MinerHistory)
    def get(self, request: Request, hotkey: str) -> HttpResponse:
        miner, history = miners.get_miner(self.caller, hotkey)
        return json_reply(MinerHistory.model_validate({"hotkey": miner.hotkey, "history": history}))
