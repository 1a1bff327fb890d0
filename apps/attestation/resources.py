from datetime import datetime
from typing import Any
from uuid import UUID

from django.http import HttpResponse
from django.urls import path
from pydantic import BaseModel
from rest_framework.request import Request

from apps.attestation.models import Outcome, SourceDecision
from apps.common.http import json_reply
from apps.common.paging import Page, PeriodQuery, newest_first
from apps.keys.resources.base import AdminResource, documented


class DecisionQuery(PeriodQuery):
    key_id: UUID | None = None
    outcome: Outcome | None = None
    attested: bool | None = None


class Decision(BaseModel):
    id: int
    key_id: UUID | None
    writer: str
    entity_uri: str | None
    claimed_source: str
    record_type: str
    attested: bool | None
    outcome: Outcome
    rejection_reason: str | None
    ts: datetime


class DecisionPage(Page):
    events: list[Decision]


def _shown(decision: SourceDecision) -> dict[str, Any]:
    return {
        **{name: getattr(decision, name, None) for name in Decision.model_fields},
        "attested": None if decision.outcome == Outcome.UNCLAIMED else decision.outcome == Outcome.ATTESTED,
        "entity_uri": decision.entity_uri or None,
        "rejection_reason": decision.rejection_reason or None,
    }


class AttestationAudit(AdminResource):
    @documented("Read the source attestation log", DecisionPage, query=DecisionQuery)
    def get(self, request: Request) -> HttpResponse:
        query = self.query(DecisionQuery)
        wanted = query.model_dump(include={"key_id", "outcome"}, exclude_none=True)
        decisions = SourceDecision.objects.filter(query.period("ts"), **wanted)
        if query.attested is not None:
            outcomes = [Outcome.ATTESTED] if query.attested else [Outcome.WARNED, Outcome.REFUSED]
            decisions = decisions.filter(outcome__in=outcomes)
        page, cursor = newest_first(decisions, query)
        return json_reply({"events": list(map(_shown, page)), "cursor": cursor})


urlpatterns = [path("auth/attestation-audit", AttestationAudit.as_view())]
