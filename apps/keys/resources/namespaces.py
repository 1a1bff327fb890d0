from datetime import datetime
from typing import Any, Literal

from django.db import transaction
from django.http import HttpResponse
from pydantic import BaseModel, Field
from rest_framework.request import Request

from apps.common.http import json_reply
from apps.common.inputs import Input, Text
from apps.common.paging import Page, PageQuery, newest_first
from apps.keys import access, namespaces
from apps.keys.access import NewNamespace, VisibilityName, create_as
from apps.keys.models import Grant, Namespace, Right
from apps.keys.resources.base import Resource, documented
from apps.protocol.errors import Forbidden, NotFound

RightName = Literal["read", "write", "manage"]


class NamespaceChange(Input):
    visibility: VisibilityName | None = None
    new_namespace_key: Text | None = Field(None, max_length=1024, description="Empty removes the key.")
    namespace_key: Text | None = Field(None, description="The current key, if that is what lets you manage it.")


class NewGrant(Input):
    principal: Text = Field(max_length=200, description="key:ID, hotkey:ADDRESS or user:NAME.")
    right: RightName


class NamespaceInfo(BaseModel):
    name: str
    visibility: VisibilityName
    owner: str | None
    has_key: bool
    created_at: datetime


class NamespacePage(Page):
    namespaces: list[NamespaceInfo]


class NamespaceRemoval(BaseModel):
    name: str
    deleted: int = Field(description="How many memories went with it.")


class GrantInfo(BaseModel):
    id: int
    principal: str
    right: RightName


class GrantList(BaseModel):
    grants: list[GrantInfo]


def _shown(namespace: Namespace) -> dict[str, Any]:
    return {
        "name": namespace.name,
        "visibility": namespace.visibility,
        "owner": namespace.owner or None,
        "has_key": bool(namespace.key_verifier),
        "created_at": namespace.created_at,
    }


def _shown_grant(grant: Grant) -> dict[str, Any]:
    return {"id": grant.pk, "principal": grant.principal, "right": Right(grant.right).name.lower()}


class Namespaces(Resource):
    @documented("List namespaces", NamespacePage, query=PageQuery)
    def get(self, request: Request) -> HttpResponse:
        if self.caller.is_anonymous:
            access.require_public(self.caller, Right.READ)
        page, cursor = newest_first(access.readable_namespaces(self.caller), self.query(PageQuery))
        return json_reply({"namespaces": list(map(_shown, page)), "cursor": cursor})

    @documented("Create a namespace", NamespaceInfo, status=201, body=NewNamespace)
    def post(self, request: Request) -> HttpResponse:
        return json_reply(_shown(create_as(self.caller, self.body(NewNamespace))), status=201)


class InNamespace(Resource):
    def open(self, name: str, right: Right, key: str | None = None) -> Namespace:
        """One that the caller cannot read looks like one that does not exist."""
        claim = self.claim(name, key)
        namespace = Namespace.objects.filter(name=name).first()
        if namespace is None or not (held := access.right_on(self.caller, namespace, claim.namespace_key)):
            raise NotFound(f"You have no namespace named {name[:128]!r}.", code="unknown_namespace")
        if held < right:
            raise Forbidden("Only its owner, its key or a manage grant can do that.", code="namespace_denied")
        return namespace


class OneNamespace(InNamespace):
    @documented("Read a namespace", NamespaceInfo)
    def get(self, request: Request, name: str) -> HttpResponse:
        return json_reply(_shown(self.open(name, Right.READ)))

    @documented("Change a namespace", NamespaceInfo, body=NamespaceChange)
    def patch(self, request: Request, name: str) -> HttpResponse:
        change = self.body(NamespaceChange)
        namespace = self.open(name, Right.MANAGE, change.namespace_key)
        with transaction.atomic():
            if change.visibility is not None:
                namespaces.set_visibility(namespace, change.visibility, actor=self.caller.principal)
            if change.new_namespace_key is not None:
                access.require_stake(self.caller)
                namespaces.set_key(namespace, change.new_namespace_key, actor=self.caller.principal)
        return json_reply(_shown(namespace))

    @documented("Delete a namespace and all in it", NamespaceRemoval)
    def delete(self, request: Request, name: str) -> HttpResponse:
        counts = namespaces.delete_namespace(self.open(name, Right.MANAGE), actor=self.caller.principal)
        return json_reply({"name": name, "deleted": counts["memories"]})


class Grants(InNamespace):
    @documented("List grants", GrantList)
    def get(self, request: Request, name: str) -> HttpResponse:
        return json_reply({"grants": list(map(_shown_grant, self.open(name, Right.MANAGE).grants.order_by("pk")))})

    @documented("Grant a right", GrantInfo, status=201, body=NewGrant)
    def post(self, request: Request, name: str) -> HttpResponse:
        namespace, values = self.open(name, Right.MANAGE), self.body(NewGrant)
        right = Right[values.right.upper()]
        grant = namespaces.grant(namespace, principal=values.principal, right=right, actor=self.caller.principal)
        return json_reply(_shown_grant(grant), status=201)


class OneGrant(InNamespace):
    @documented("Revoke a grant", None, status=204)
    def delete(self, request: Request, name: str, grant_id: int) -> HttpResponse:
        if (grant := self.open(name, Right.MANAGE).grants.filter(pk=grant_id).first()) is None:
            raise NotFound("This namespace has no grant with that id.")
        namespaces.revoke_grant(grant, actor=self.caller.principal)
        return HttpResponse(status=204)
