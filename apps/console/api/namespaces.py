"""A namespace's export and its usage, as /v1 routes."""

from django.http import HttpResponse, HttpResponseBase
from drf_spectacular.types import OpenApiTypes
from rest_framework.request import Request

from apps.changes.schemas import Usage
from apps.changes.services.usage import read_usage
from apps.common.http import json_reply
from apps.common.inputs import StrictInput
from apps.console.downloads import JSON_LINES, export_reply
from apps.console.schemas import ExportQuery
from apps.console.services.transfer import export_namespace
from apps.keys.api.base import Resource, documented


class NamespaceExport(Resource):
    @documented("Export a namespace", {(200, JSON_LINES): OpenApiTypes.BINARY}, query=ExportQuery)
    def get(self, request: Request, name: str) -> HttpResponseBase:
        with_trash = self.query(ExportQuery).trash
        return export_reply(name, export_namespace(self.caller, self.claim(name), with_trash=with_trash))


class NamespaceUsage(Resource):
    @documented("Measure a namespace", Usage)
    def get(self, request: Request, name: str) -> HttpResponse:
        self.query(StrictInput)
        return json_reply(read_usage(self.caller, self.claim(name)))
