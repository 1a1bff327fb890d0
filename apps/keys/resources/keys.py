from datetime import datetime
from typing import Any
from uuid import UUID

from django.http import HttpResponse
from pydantic import BaseModel, Field
from rest_framework.request import Request

from apps.common.http import json_body, json_reply
from apps.common.inputs import Input
from apps.keys import api_keys
from apps.keys.guards import require_credential
from apps.keys.models import ApiKey
from apps.keys.resources.base import AdminResource, Resource, documented
from apps.protocol.errors import Forbidden, NotFound


class Key(BaseModel, from_attributes=True):
    key_id: UUID = Field(validation_alias="id")
    description: str
    admin: bool = Field(validation_alias="is_admin")
    can_pin: bool
    entity_uri: str | None
    allowed_scopes: list[str]
    allowed_source_entities: list[str]
    public_key: str | None
    rate_limit: int | None
    created_at: datetime
    expires_at: datetime | None
    last_used_at: datetime | None
    revoked_at: datetime | None


class IssuedKey(Key):
    raw_key: str = Field(description="Shown this once.")


class NewPublicKey(Input):
    public_key: api_keys.PublicKey = Field(min_length=1)


class KeyList(BaseModel):
    keys: list[Key]


def _shown(key: ApiKey) -> dict[str, Any]:
    return {
        **Key.model_validate(key).model_dump(),
        "entity_uri": key.entity_uri or None,
        "public_key": key.public_key or None,
    }


def _issued(key: ApiKey, raw_key: str, status: int) -> HttpResponse:
    return json_reply({**_shown(key), "raw_key": raw_key}, status=status, headers={"Cache-Control": "no-store"})


def _find(key_id: UUID) -> ApiKey:
    if (key := ApiKey.objects.filter(pk=key_id).first()) is None:
        raise NotFound("No API key has that id.")
    return key


class Keys(AdminResource):
    @documented("List keys", KeyList)
    def get(self, request: Request) -> HttpResponse:
        return json_reply({"keys": [_shown(key) for key in ApiKey.objects.order_by("created_at")]})

    @documented("Create a key", IssuedKey, status=201, body=api_keys.NewKey)
    def post(self, request: Request) -> HttpResponse:
        return _issued(*api_keys.create_key(self.body(api_keys.NewKey), actor=self.caller.principal), status=201)


class OneKey(AdminResource):
    @documented("Read a key", Key)
    def get(self, request: Request, key_id: UUID) -> HttpResponse:
        return json_reply(_shown(_find(key_id)))

    @documented("Change a key", Key, body=api_keys.KeySettings)
    def patch(self, request: Request, key_id: UUID) -> HttpResponse:
        changes = json_body(request._request)
        return json_reply(_shown(api_keys.update_key(_find(key_id), changes, actor=self.caller.principal)))

    @documented("Revoke a key", None, status=204)
    def delete(self, request: Request, key_id: UUID) -> HttpResponse:
        api_keys.revoke_key(_find(key_id), actor=self.caller.principal)
        return HttpResponse(status=204)


class KeyRotation(AdminResource):
    @documented("Rotate a key", IssuedKey)
    def post(self, request: Request, key_id: UUID) -> HttpResponse:
        return _issued(*api_keys.rotate_key(_find(key_id), actor=self.caller.principal), status=200)


class OwnPublicKey(Resource):
    @documented("Register a public key", Key, body=NewPublicKey)
    def post(self, request: Request) -> HttpResponse:
        require_credential(self.caller)
        if self.caller.key is None:
            raise Forbidden("Send the API key that the public key is for.")
        return json_reply(_shown(api_keys.register_public_key(self.caller.key, self.body(NewPublicKey).public_key)))
