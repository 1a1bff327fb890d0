"""What the routes of every app start from: `Credential` for protocol routes, and `Resource` for /v1."""

from collections.abc import Callable
from typing import Any, TypeVar

from django.http import HttpRequest
from drf_spectacular.extensions import OpenApiAuthenticationExtension
from drf_spectacular.utils import OpenApiParameter, extend_schema
from ninja.security.base import AuthBase
from pydantic import BaseModel
from rest_framework.authentication import BaseAuthentication
from rest_framework.negotiation import BaseContentNegotiation
from rest_framework.request import Request
from rest_framework.views import APIView

from apps.common.http import json_body
from apps.common.inputs import InputT, StrictInput, parse_input, refuse_unknown
from apps.common.schemas import COMMON_STATUSES, Problem
from apps.keys.api.identity import BodyKind, header_namespace_key, identify, namespace_claim
from apps.keys.callers import Caller
from apps.keys.schemas import NamespaceClaim

Method = TypeVar("Method", bound=Callable[..., Any])


class CallerAuthentication(BaseAuthentication):
    def authenticate(self, request: Request) -> tuple[Any, Caller]:
        view = (request.parser_context or {})["view"]
        caller = identify(view.django_request, view.body_kind, cookies=True)
        return view.django_request.user, caller


class CallerScheme(OpenApiAuthenticationExtension):
    target_class = CallerAuthentication
    name = "Credential"

    def get_security_definition(self, auto_schema: Any) -> dict[str, str]:
        return {"type": "http", "scheme": "bearer", "description": "An API key or a session token."}


class AlwaysJson(BaseContentNegotiation):
    def select_parser(self, request: Request, parsers: Any) -> Any:
        return parsers[0]

    def select_renderer(self, request: Request, renderers: Any, format_suffix: Any = None) -> Any:
        return renderers[0], renderers[0].media_type


class Resource(APIView):
    # A docstring here would become the description of every route in OpenAPI.
    # Services decide what the caller may do.
    permission_classes = []
    authentication_classes = [CallerAuthentication]
    content_negotiation_class = AlwaysJson
    http_method_names = ["get", "post", "patch", "delete"]
    body_kind = BodyKind.PLAIN

    @property
    def caller(self) -> Caller:
        caller: Any = self.request.auth
        return caller

    @property
    def django_request(self) -> HttpRequest:
        return self.request._request

    @property
    def header_key(self) -> str | None:
        return header_namespace_key(self.django_request)

    def body(self, model: type[InputT]) -> InputT:
        """Parse the JSON body. A route that refuses unknown fields refuses them in the address too."""
        fields = json_body(self.django_request)
        if issubclass(model, StrictInput) and self.request.query_params:
            # First, because its error says that the field belongs in the body.
            self.claim(fields.get("namespace"))
            refuse_unknown(self.request.query_params, ["namespace"] if "namespace" in model.model_fields else [])
        return parse_input(model, fields)

    def query(self, model: type[InputT]) -> InputT:
        return parse_input(model, self.request.query_params.dict())

    def claim(self, name: str | None, key: str | None = None) -> NamespaceClaim:
        return namespace_claim(self.django_request, self.caller, name, key)


class Credential(AuthBase):
    """The `auth` of a protocol route. It leaves the Caller in `request.auth`."""

    openapi_type = "http"
    openapi_scheme = "bearer"
    openapi_description = "An API key or a session token. Hotkey signatures work too."

    def __init__(self, body_kind: BodyKind = BodyKind.PLAIN) -> None:
        super().__init__()
        self.body_kind = body_kind

    def __call__(self, request: HttpRequest) -> Caller:
        return identify(request, self.body_kind)


def documented(
    operation: str, reply: Any, *, status: int = 200, body: Any = None, query: type[BaseModel] | None = None
) -> Callable[[Method], Method]:
    """Describe a method in the OpenAPI document. `operation` is its summary."""
    schema = query.model_json_schema() if query else {}

    def without_null(field: dict[str, Any]) -> dict[str, Any]:
        # A query string has no null: an optional parameter is simply left out.
        kind = field.get("anyOf", [field])[0]
        if "$ref" in kind:
            kind = schema["$defs"][kind["$ref"].rpartition("/")[2]]
        return dict(kind)

    parameters = [
        OpenApiParameter(
            name,
            without_null(field),
            required=name in schema.get("required", []),
            description=field.get("description", ""),
        )
        for name, field in schema.get("properties", {}).items()
    ]
    success = reply if isinstance(reply, dict) else {status: reply}
    return extend_schema(
        operation_id="_".join(operation.lower().split()),
        summary=operation,
        request=body,
        parameters=parameters,
        responses={**success, **dict.fromkeys([*COMMON_STATUSES, 404, 409, 422], Problem)},
    )
