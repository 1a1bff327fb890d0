"""A namespace's webhooks, as /v1 routes."""

from django.http import HttpResponse
from rest_framework.request import Request

from apps.changes.services import webhooks
from apps.changes.webhooks.schemas import IssuedWebhook, NewWebhook, WebhookList
from apps.common.http import json_reply
from apps.keys.api.base import Resource, documented


class Webhooks(Resource):
    @documented("List webhooks", WebhookList)
    def get(self, request: Request, name: str) -> HttpResponse:
        return json_reply(WebhookList(webhooks=webhooks.list_webhooks(self.caller, self.claim(name))))

    @documented("Add a webhook", IssuedWebhook, status=201, body=NewWebhook)
    def post(self, request: Request, name: str) -> HttpResponse:
        wanted = self.body(NewWebhook)
        return json_reply(webhooks.add_webhook(self.caller, self.claim(name, wanted.namespace_key), wanted), status=201)


class OneWebhook(Resource):
    @documented("Remove a webhook", None, status=204)
    def delete(self, request: Request, name: str, webhook_id: int) -> HttpResponse:
        webhooks.remove_webhook(self.caller, self.claim(name), webhook_id)
        return HttpResponse(status=204)
