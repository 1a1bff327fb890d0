"""The decisions of source attestation, as a /v1 route."""

from django.http import HttpResponse
from rest_framework.request import Request

from apps.attestation.schemas import Decision, DecisionPage, DecisionQuery
from apps.attestation.services import read_decisions
from apps.common.http import json_reply
from apps.keys.api.base import Resource, documented


class AttestationAudit(Resource):
    @documented("Read the source attestation log", DecisionPage, query=DecisionQuery)
    def get(self, request: Request) -> HttpResponse:
        page, cursor = read_decisions(self.caller, self.query(DecisionQuery))
        return json_reply(DecisionPage(events=list(map(Decision.model_validate, page)), cursor=cursor))
