from datetime import datetime
from typing import Any
from uuid import UUID

from django.http import HttpResponse
from pydantic import BaseModel, Field
from rest_framework.request import Request

from apps.attestation.sources import WARNING_HEADER
from apps.common.http import json_body, json_reply
from apps.common.paging import Page
from apps.keys.identity import Body
from apps.keys.resources.base import Resource, documented
from apps.memory.facts import services
from apps.memory.facts.inputs import FactInput, FactQuery, FactValue
from apps.memory.facts.models import Fact
from apps.memory.facts.signing import signature_holds
from apps.protocol.errors import NotFound


class FactSignature(BaseModel):
    signer: str
    message: str
    signature: str
    valid: bool = Field(description="Checked again for this reply.")


class FactInfo(BaseModel):
    id: UUID
    entity: str
    relation: str
    value: FactValue
    source: str
    confidence: float
    scope: str
    timestamp: datetime
    valid_until: datetime | None
    attested: bool | None
    writer: str
    origin: dict[str, Any] | None
    retracted_by: UUID | None
    signature: FactSignature | None
    score: float | None = Field(None, description="With `q`.")


class FactPage(Page):
    facts: list[FactInfo]
    total: int


def _shown(fact: Fact) -> dict[str, Any]:
    plain = [
        "id",
        "entity",
        "relation",
        "source",
        "confidence",
        "scope",
        "timestamp",
        "valid_until",
        "attested",
        "writer",
    ]
    shown = {name: getattr(fact, name) for name in [*plain, "origin"]}
    retraction = getattr(fact, "retraction", None)
    shown.update(value=fact.typed_value, retracted_by=retraction and retraction.by.id, signature=None)
    if fact.signature:
        signed = {"signer": fact.signer, "message": fact.signed_message, "signature": fact.signature}
        shown["signature"] = {**signed, "valid": signature_holds(fact)}
    if hasattr(fact, "distance"):
        shown["score"] = round(min(max(-fact.distance, 0.0), 1.0), 6)
    return shown


class Facts(Resource):
    holds = Body.WITH_SIGNATURE_FIELDS

    @documented("Find facts", FactPage, query=FactQuery)
    def get(self, request: Request) -> HttpResponse:
        page, total, cursor = services.find_facts(self.caller, self.query(FactQuery))
        return json_reply({"facts": list(map(_shown, page)), "total": total, "cursor": cursor})

    @documented("Assert or retract a fact", FactInfo, status=201, body=FactInput)
    def post(self, request: Request) -> HttpResponse:
        fact = services.assert_fact(self.caller, json_body(request._request))
        return json_reply(_shown(fact), status=201, headers=WARNING_HEADER if fact.attested is False else None)


class OneFact(Resource):
    @documented("Read a fact", FactInfo)
    def get(self, request: Request, fact_id: UUID) -> HttpResponse:
        if (fact := services.readable_facts(self.caller).filter(id=fact_id).first()) is None:
            raise NotFound("No fact in your scopes has that id.")
        return json_reply(_shown(fact))
