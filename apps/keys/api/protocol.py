"""Namespaces and key shares, as the subnet's clients ask for them."""

from typing import Any

from django.http import HttpResponse
from ninja import Router

from apps.common.http import NO_STORE, json_reply
from apps.common.schemas import replies
from apps.keys.api.base import Credential
from apps.keys.api.identity import BodyKind
from apps.keys.schemas import NamespaceAction, NamespaceActionReply, NewShare, Share, ShareRequest, StoredReply
from apps.keys.services import key_shares, namespaces

router = Router(tags=["Namespaces"], auth=Credential(BodyKind.NAMES_A_NAMESPACE))


@router.post("/KeyShareSynapse", response=replies(StoredReply), summary="Keep a share of a namespace's key")
def store_share(request: Any, payload: NewShare) -> HttpResponse:
    key_shares.store_share(request.auth, payload.namespace, payload)
    return json_reply(StoredReply(stored=True))


@router.post("/KeyShareRetrieve", response=replies(Share, 404, 409), summary="Get that share back")
def retrieve_share(request: Any, payload: ShareRequest) -> HttpResponse:
    share = key_shares.get_share(request.auth, payload.namespace)
    return json_reply(share, headers=NO_STORE)


@router.post(
    "/namespace",
    response=replies(NamespaceActionReply, 409),
    auth=Credential(),
    summary="Manage a namespace by its key",
)
def manage_namespace(request: Any, payload: NamespaceAction) -> HttpResponse:
    """`delete` erases its memories too, and `list` is for admins."""
    return json_reply(namespaces.act_on_namespace(request.auth, payload))
