from typing import Any

from django.http import HttpResponse
from ninja import Router

from apps.common.http import json_reply
from apps.common.schemas import replies
from apps.keys.api.base import Credential
from apps.scoring.schemas import MetagraphReply
from apps.scoring.services.miners import get_metagraph

router = Router(tags=["Node"], auth=Credential())


@router.get("/metagraph", response=replies(MetagraphReply), summary="Who is on the ledger")
def metagraph(request: Any) -> HttpResponse:
    return json_reply(get_metagraph(request.auth))
