"""Namespaces and their grants, as /v1 routes."""

from django.http import HttpResponse
from rest_framework.request import Request

from apps.common.http import json_reply
from apps.common.paging import PageQuery, newest_first
from apps.keys.api.base import Resource, documented
from apps.keys.models import Right
from apps.keys.schemas import (
    GrantInfo,
    GrantList,
    NamespaceChange,
    NamespaceInfo,
    NamespacePage,
    NamespaceRemoval,
    NewGrant,
    NewNamespace,
)
from apps.keys.services import grants, namespaces


class Namespaces(Resource):
    @documented("List namespaces", NamespacePage, query=PageQuery)
    def get(self, request: Request) -> HttpResponse:
        query = self.query(PageQuery)
        page, cursor = newest_first(namespaces.list_namespaces(self.caller), query)
        return json_reply(NamespacePage(namespaces=list(map(NamespaceInfo.model_validate, page)), cursor=cursor))

    @documented("Create a namespace", NamespaceInfo, status=201, body=NewNamespace)
    def post(self, request: Request) -> HttpResponse:
        namespace = namespaces.create_namespace(self.caller, self.body(NewNamespace))
        return json_reply(NamespaceInfo.model_validate(namespace), status=201)


class OneNamespace(Resource):
    @documented("Read a namespace", NamespaceInfo)
    def get(self, request: Request, name: str) -> HttpResponse:
        return json_reply(NamespaceInfo.model_validate(namespaces.get_namespace(self.caller, self.claim(name))))

    @documented("Change a namespace", NamespaceInfo, body=NamespaceChange)
    def patch(self, request: Request, name: str) -> HttpResponse:
        change = self.body(NamespaceChange)
        namespace = namespaces.change_namespace(self.caller, self.claim(name, change.namespace_key), change)
        return json_reply(NamespaceInfo.model_validate(namespace))

    @documented("Delete a namespace and all in it", NamespaceRemoval)
    def delete(self, request: Request, name: str) -> HttpResponse:
        counts = namespaces.delete_namespace(self.caller, self.claim(name))
        return json_reply(NamespaceRemoval(name=name, deleted=counts["memories"]))


class Grants(Resource):
    @documented("List grants", GrantList)
    def get(self, request: Request, name: str) -> HttpResponse:
        listed = grants.list_grants(self.caller, self.claim(name))
        return json_reply(GrantList(grants=list(map(GrantInfo.model_validate, listed))))

    @documented("Grant a right", GrantInfo, status=201, body=NewGrant)
    def post(self, request: Request, name: str) -> HttpResponse:
        values = self.body(NewGrant)
        right = Right[values.right.upper()]
        grant = grants.grant(
            self.caller, self.claim(name), principal=values.principal, right=right, review=values.review
        )
        return json_reply(GrantInfo.model_validate(grant), status=201)


class OneGrant(Resource):
    @documented("Revoke a grant", None, status=204)
    def delete(self, request: Request, name: str, grant_id: int) -> HttpResponse:
        grants.revoke_grant(self.caller, self.claim(name), grant_id)
        return HttpResponse(status=204)
