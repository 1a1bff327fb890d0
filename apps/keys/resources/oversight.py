"""Bans and the audit log."""

from datetime import datetime
from typing import Any

from django.http import HttpResponse
from pydantic import BaseModel, Field
from rest_framework.request import Request

from apps.common.http import json_reply
from apps.common.inputs import Input, Text
from apps.common.paging import Page, PeriodQuery, newest_first
from apps.keys import bans
from apps.keys.identity import Body
from apps.keys.models import AuditEvent, Ban
from apps.keys.resources.base import AdminResource, documented


class NewBan(Input):
    hotkey: Text
    reason: Text = Field("", max_length=500)


class BanInfo(BaseModel, from_attributes=True):
    hotkey: str
    reason: str
    created_at: datetime


class BanList(BaseModel):
    bans: list[BanInfo]


class AuditQuery(PeriodQuery):
    actor: Text | None = None
    action: Text | None = None
    subject: Text | None = None


class Event(BaseModel, from_attributes=True):
    id: int
    at: datetime
    actor: str
    action: str
    subject: str
    details: dict[str, Any]


class EventPage(Page):
    events: list[Event]


class Bans(AdminResource):
    holds = Body.WITH_SIGNATURE_FIELDS

    @documented("List bans", BanList)
    def get(self, request: Request) -> HttpResponse:
        return json_reply({"bans": [BanInfo.model_validate(ban).model_dump() for ban in Ban.objects.order_by("pk")]})

    @documented("Ban a hotkey", BanInfo, status=201, body=NewBan)
    def post(self, request: Request) -> HttpResponse:
        values = self.body(NewBan)
        ban = bans.ban(values.hotkey, reason=values.reason, actor=self.caller.principal)
        return json_reply(BanInfo.model_validate(ban).model_dump(), status=201)


class OneBan(AdminResource):
    @documented("Lift a ban", None, status=204)
    def delete(self, request: Request, hotkey: str) -> HttpResponse:
        bans.lift_ban(hotkey, actor=self.caller.principal)
        return HttpResponse(status=204)


class Audit(AdminResource):
    @documented("Read the audit log", EventPage, query=AuditQuery)
    def get(self, request: Request) -> HttpResponse:
        query = self.query(AuditQuery)
        wanted = query.model_dump(include={"actor", "action", "subject"}, exclude_none=True)
        page, cursor = newest_first(AuditEvent.objects.filter(query.period("at"), **wanted), query)
        return json_reply({"events": [Event.model_validate(event).model_dump() for event in page], "cursor": cursor})
