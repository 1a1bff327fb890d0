"""The briefing, as a /v1 route."""

from django.http import HttpResponse
from rest_framework.request import Request

from apps.briefing.schemas import BriefingReply, BriefingRequest
from apps.briefing.services import get_briefing
from apps.common.http import json_reply
from apps.keys.api.base import Resource, documented


class Briefing(Resource):
    @documented("Get a briefing", BriefingReply, body=BriefingRequest)
    def post(self, request: Request) -> HttpResponse:
        """A prompt to start a chat with: the standing facts, the latest notes, and what else there is to ask about."""
        wanted = self.body(BriefingRequest)
        wanted.namespace_key = self.claim(None, wanted.namespace_key).namespace_key
        return json_reply(get_briefing(self.caller, wanted))
