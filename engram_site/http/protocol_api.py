"""The protocol routes of every app, as one django-ninja API."""

from typing import Any

from django.conf import settings
from django.db import InterfaceError, OperationalError
from django.http import HttpRequest, HttpResponse
from ninja import NinjaAPI, Swagger
from ninja.errors import HttpError, ValidationError
from ninja.parser import Parser

from apps.attestation.api.protocol import router as attestation_router
from apps.common.http import json_body
from apps.common.inputs import invalid_fields
from apps.console.api.protocol import router as console_router
from apps.keys.api.protocol import router as namespace_router
from apps.keys.api.sessions import router as session_router
from apps.memory.api.holding import router as holding_router
from apps.memory.api.protocol import router as memory_router
from apps.protocol.errors import EngramError, InvalidInput, Unparsable
from apps.scoring.api.metagraph import router as metagraph_router
from apps.scoring.api.submissions import router as submission_router
from engram_site.http.errors import as_engram_error, error_reply


class BodyParser(Parser):
    def parse_body(self, request: HttpRequest) -> dict[str, Any]:
        return json_body(request)


api = NinjaAPI(
    title="Engram Node: protocol routes",
    version=settings.ENGRAM_VERSION,
    description="Store, search and prove memories. Keys, files and facts are at [/v1/docs](/v1/docs).",
    parser=BodyParser(),
    # Swagger UI would otherwise send the document's address to an outside validator.
    docs=Swagger(settings={"validatorUrl": None}),
)
for router in (
    memory_router,
    holding_router,
    namespace_router,
    attestation_router,
    session_router,
    submission_router,
    metagraph_router,
    console_router,
):
    api.add_router("", router)


def handle_known_error(request: HttpRequest, error: Any) -> HttpResponse:
    """Turn an exception of ninja, the database or a service into an error reply."""
    if isinstance(error, ValidationError) and request.method == "POST" and not request.body:
        error = InvalidInput("The request has no body. Send a JSON object.")
    elif isinstance(error, ValidationError):
        # Locations start with ninja's own ("body", "payload").
        error = invalid_fields(
            [{**problem, "loc": problem["loc"][2:] or problem["loc"][1:]} for problem in error.errors]
        )
    elif isinstance(error, HttpError):
        # Ninja wraps whatever the parser raised.
        error = error.__cause__
    return error_reply(request, as_engram_error(error) or Unparsable("The request body cannot be read."))


for kind in (EngramError, HttpError, ValidationError, OperationalError, InterfaceError):
    api.add_exception_handler(kind, handle_known_error)
