"""Requests and replies about webhooks, and the message that a webhook receives."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from apps.changes.models import MAX_URL_LENGTH, Webhook, WebhookStatus
from apps.common.inputs import StrictInput, Text
from apps.receipts.models import Act


class NewWebhook(StrictInput):
    url: Text = Field(max_length=MAX_URL_LENGTH, description="An http or https URL at a public address.")
    namespace_key: Text | None = None


class WebhookInfo(BaseModel):
    id: int
    url: str
    created_at: datetime
    created_by: str
    status: WebhookStatus
    failures: int = Field(description="How many attempts have failed since the last success.")
    last_error: str | None = Field(description="Why the last attempt failed, if it did.")
    last_delivered_at: datetime | None
    retry_at: datetime | None

    @classmethod
    def of(cls, webhook: Webhook) -> "WebhookInfo":
        info = cls.model_validate(webhook, from_attributes=True)
        info.last_error = webhook.last_error or None
        return info


class IssuedWebhook(WebhookInfo):
    secret: str = Field(description="It verifies the messages, and is shown only this once.")


class WebhookList(BaseModel):
    webhooks: list[WebhookInfo]


class ChangeNotice(BaseModel):
    """A change without its key and texts, which could not be erased once they were sent."""

    id: str
    action: Act
    actor: str
    time: datetime


class MessageData(BaseModel):
    namespace: str
    changes: list[ChangeNotice]


class Message(BaseModel):
    type: Literal["namespace.changed"] = "namespace.changed"
    timestamp: datetime
    data: MessageData
