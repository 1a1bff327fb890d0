from django.http import HttpResponse
from rest_framework.request import Request

from apps.common.http import json_reply
from apps.keys.api.base import Resource, documented
from apps.receipts.schemas import ConsistencyProof, LogInfo, Sizes
from apps.receipts.services import describe_log, prove_consistency


class LogHead(Resource):
    @documented("Get the log's key and checkpoint", LogInfo)
    def get(self, request: Request) -> HttpResponse:
        return json_reply(describe_log(self.caller))


class LogConsistency(Resource):
    @documented("Prove that the log has only grown", ConsistencyProof, query=Sizes)
    def get(self, request: Request) -> HttpResponse:
        sizes = self.query(Sizes)
        return json_reply(prove_consistency(self.caller, sizes.old, sizes.new))
