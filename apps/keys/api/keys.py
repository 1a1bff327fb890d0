"""API keys, as /v1 routes."""

from uuid import UUID

from django.http import HttpResponse
from rest_framework.request import Request

from apps.common.http import NO_STORE, json_body, json_reply
from apps.keys.api.base import Resource, documented
from apps.keys.confining import warnings_about
from apps.keys.models import ApiKey
from apps.keys.schemas import IssuedKey, Key, KeyList, KeyQuery, KeySettings, NewKey, NewPublicKey
from apps.keys.services import api_keys


def _issued(key: ApiKey, raw_key: str, status: int) -> HttpResponse:
    issued = IssuedKey(**dict(Key.model_validate(key)), raw_key=raw_key, warnings=warnings_about(key))
    return json_reply(issued, status=status, headers=NO_STORE)


class Keys(Resource):
    @documented("List keys", KeyList, query=KeyQuery)
    def get(self, request: Request) -> HttpResponse:
        keys, following = api_keys.list_keys(self.caller, self.query(KeyQuery))
        return json_reply(KeyList(keys=[Key.model_validate(key) for key in keys], next=following))

    @documented("Create a key", IssuedKey, status=201, body=NewKey)
    def post(self, request: Request) -> HttpResponse:
        return _issued(*api_keys.create_key(self.caller, self.body(NewKey)), status=201)


class OneKey(Resource):
    @documented("Read a key", Key)
    def get(self, request: Request, key_id: UUID) -> HttpResponse:
        return json_reply(Key.model_validate(api_keys.get_key(self.caller, key_id)))

    @documented("Change a key", Key, body=KeySettings)
    def patch(self, request: Request, key_id: UUID) -> HttpResponse:
        key = api_keys.update_key(self.caller, key_id, json_body(self.django_request))
        return json_reply(Key.model_validate(key))

    @documented("Revoke a key", None, status=204)
    def delete(self, request: Request, key_id: UUID) -> HttpResponse:
        api_keys.revoke_key(self.caller, key_id)
        return HttpResponse(status=204)


class KeyRotation(Resource):
    @documented("Rotate a key", IssuedKey)
    def post(self, request: Request, key_id: UUID) -> HttpResponse:
        return _issued(*api_keys.rotate_key(self.caller, key_id), status=200)


class OwnPublicKey(Resource):
    @documented("Register a public key", Key, body=NewPublicKey)
    def post(self, request: Request) -> HttpResponse:
        key = api_keys.register_public_key(self.caller, self.body(NewPublicKey).public_key)
        return json_reply(Key.model_validate(key))
