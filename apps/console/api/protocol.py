from typing import Any

from django.http import HttpResponse
from ninja import Router
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from apps.common.http import json_reply
from apps.common.schemas import replies
from apps.common.sql import execute
from apps.console.schemas import ReadyReply
from apps.console.services.metrics import read_metrics
from apps.embedding.encoder import encoder
from apps.keys.api.base import Credential
from apps.protocol.errors import Unavailable

router = Router(tags=["Node"], auth=Credential())


@router.get("/ready", response=replies(ReadyReply), summary="Can it take traffic?")
def ready(request: Any) -> HttpResponse:
    """503 unless the model is loaded and the database takes writes. For a load balancer."""
    encoder()
    if execute("SELECT pg_is_in_recovery()")[0][0]:
        raise Unavailable("The database is read-only.", code="database_unavailable")
    return json_reply(ReadyReply(status="ready"))


@router.get("/healthz", response=replies(ReadyReply), summary="Is it up? Stigmem's name")
def healthz(request: Any) -> HttpResponse:
    return json_reply(ReadyReply(status="ok"))


@router.get("/metrics", include_in_schema=False)
def metrics(request: Any) -> HttpResponse:
    return HttpResponse(read_metrics(request.auth), content_type=CONTENT_TYPE_PLAIN_0_0_4)
