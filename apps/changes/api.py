"""The feed, reverts and proposals, as /v1 routes."""

from django.http import HttpResponse
from rest_framework.request import Request

from apps.changes.schemas import (
    ChangePage,
    Decision,
    DecisionReply,
    FeedQuery,
    ProposalPage,
    ProposalQuery,
    RevertReply,
    RevertRequest,
)
from apps.changes.services import changes, proposals
from apps.common.http import json_reply
from apps.keys.api.base import Resource, documented
from apps.keys.schemas import NamespaceClaim


class Changes(Resource):
    @documented("List changes", ChangePage, query=FeedQuery)
    def get(self, request: Request) -> HttpResponse:
        query = self.query(FeedQuery)
        return json_reply(changes.list_changes(self.caller, self.claim(query.namespace), query))


class Reverts(Resource):
    @documented("Revert changes", RevertReply, body=RevertRequest)
    def post(self, request: Request) -> HttpResponse:
        wanted = self.body(RevertRequest)
        claim = self.claim(wanted.namespace, wanted.namespace_key)
        return json_reply(changes.revert_changes(self.caller, claim, wanted))


class Proposals(Resource):
    @documented("List proposals", ProposalPage, query=ProposalQuery)
    def get(self, request: Request) -> HttpResponse:
        query = self.query(ProposalQuery)
        return json_reply(proposals.list_proposals(self.caller, self.claim(query.namespace), query))


class _Deciding(Resource):
    def decision_claim(self) -> NamespaceClaim:
        """Return what the request names. The proposal's id is enough, so that may be a key alone, or nothing."""
        body = self.body(Decision) if self.django_request.body else Decision()
        name = body.namespace or self.request.query_params.get("namespace")
        return NamespaceClaim(namespace=name, namespace_key=body.namespace_key or self.header_key)


class Approval(_Deciding):
    @documented("Approve a proposal", DecisionReply, body=Decision)
    def post(self, request: Request, proposal_id: str) -> HttpResponse:
        return json_reply(proposals.approve_proposal(self.caller, self.decision_claim(), proposal_id))


class Rejection(_Deciding):
    @documented("Reject a proposal", DecisionReply, body=Decision)
    def post(self, request: Request, proposal_id: str) -> HttpResponse:
        return json_reply(proposals.reject_proposal(self.caller, self.decision_claim(), proposal_id))
