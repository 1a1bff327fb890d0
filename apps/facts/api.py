"""Facts, as /v1 routes."""

from collections.abc import Sequence
from typing import Any
from uuid import UUID

from django.http import HttpResponse
from rest_framework.request import Request

from apps.attestation.sources import WARNING_HEADER
from apps.common.http import json_body, json_reply
from apps.facts import services
from apps.facts.schemas import FactInfo, FactInput, FactPage, FactQuery, FactReceiptReply, FactSignature, FactValue
from apps.facts.signing import signature_holds
from apps.keys.api.base import Resource, documented
from apps.keys.api.identity import BodyKind


def _info(fact: Any, warnings: Sequence[str] = ()) -> FactInfo:
    """Make the reply for a fact that a service returned, which has `contradicted`, and after a search `distance`."""
    retraction = getattr(fact, "retraction", None)
    derived: dict[str, Any] = {
        # As it is stored, since a limit that has been lowered must not make it unreadable.
        "value": FactValue.model_construct(**fact.typed_value),
        "retracted_by": retraction.by.id if retraction and retraction.by else None,
        "signature": None,
        "warnings": list(warnings),
    }
    if fact.signature:
        derived["signature"] = FactSignature(
            signer=fact.signer, message=fact.signed_message, signature=fact.signature, valid=signature_holds(fact)
        )
    if hasattr(fact, "distance"):
        derived["score"] = round(min(max(-fact.distance, 0.0), 1.0), 6)
    stored = {name: getattr(fact, name) for name in FactInfo.model_fields.keys() - {*derived, "score"}}
    return FactInfo.model_construct(**stored, **derived)


def _relation_warnings(relation: str) -> list[str]:
    """Warn of a relation that breaks Stigmem's conventions, which it does not enforce."""
    if ":" not in relation:
        return [f"The relation {relation!r} has no prefix, so others may mean something else by it. Use PREFIX:NAME."]
    if relation.startswith("stigmem:"):
        return ["Relations that begin with stigmem: are reserved. Use your own prefix."]
    return []


class Facts(Resource):
    body_kind = BodyKind.HAS_OWN_SIGNATURE

    @documented("Find facts", FactPage, query=FactQuery)
    def get(self, request: Request) -> HttpResponse:
        page, total, cursor = services.find_facts(self.caller, self.query(FactQuery))
        return json_reply(FactPage(facts=list(map(_info, page)), total=total, cursor=cursor))

    @documented("Assert or retract a fact", FactInfo, status=201, body=FactInput)
    def post(self, request: Request) -> HttpResponse:
        fact = services.assert_fact(self.caller, json_body(self.django_request))
        reply = _info(fact, _relation_warnings(fact.relation))
        return json_reply(reply, status=201, headers=WARNING_HEADER if fact.attested is False else None)


class OneFact(Resource):
    @documented("Read a fact", FactInfo)
    def get(self, request: Request, fact_id: UUID) -> HttpResponse:
        return json_reply(_info(services.get_fact(self.caller, fact_id)))

    @documented("Erase a fact", None, status=204)
    def delete(self, request: Request, fact_id: UUID) -> HttpResponse:
        services.erase_fact(self.caller, fact_id)
        return HttpResponse(status=204)


class FactReceipt(Resource):
    @documented("Get a fact with its receipt", FactReceiptReply)
    def get(self, request: Request, fact_id: UUID) -> HttpResponse:
        return json_reply(services.get_fact_receipt(self.caller, fact_id))
