"""Bans and the audit log."""

from django.http import HttpResponse
from rest_framework.request import Request

from apps.common.http import json_reply
from apps.keys.api.base import Resource, documented
from apps.keys.api.identity import BodyKind
from apps.keys.names import names_of
from apps.keys.schemas import AuditQuery, BanInfo, BanList, Event, EventPage, NewBan
from apps.keys.services import bans
from apps.keys.services.audit_log import read_audit_log


class Bans(Resource):
    body_kind = BodyKind.HAS_OWN_SIGNATURE

    @documented("List bans", BanList)
    def get(self, request: Request) -> HttpResponse:
        return json_reply(BanList(bans=list(map(BanInfo.model_validate, bans.list_bans(self.caller)))))

    @documented("Ban a hotkey", BanInfo, status=201, body=NewBan)
    def post(self, request: Request) -> HttpResponse:
        values = self.body(NewBan)
        ban = bans.ban(self.caller, values.hotkey, reason=values.reason)
        return json_reply(BanInfo.model_validate(ban), status=201)


class OneBan(Resource):
    @documented("Lift a ban", None, status=204)
    def delete(self, request: Request, hotkey: str) -> HttpResponse:
        bans.lift_ban(self.caller, hotkey)
        return HttpResponse(status=204)


class Audit(Resource):
    @documented("Read the audit log", EventPage, query=AuditQuery)
    def get(self, request: Request) -> HttpResponse:
        page, cursor = read_audit_log(self.caller, self.query(AuditQuery))
        names = names_of(event.actor for event in page)
        events = list(map(Event.model_validate, page))
        for event in events:
            event.actor_name = names.get(event.actor)
        return json_reply(EventPage(events=events, cursor=cursor))
