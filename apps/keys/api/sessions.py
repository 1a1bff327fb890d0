"""Sessions for hotkeys, in the shapes of bittensor-auth."""

from dataclasses import asdict
from typing import Any

from django.http import HttpRequest, HttpResponse
from ninja import Router

from apps.common.http import NO_STORE, json_reply
from apps.common.schemas import replies
from apps.keys.api.base import Credential
from apps.keys.api.identity import bearer_token
from apps.keys.credentials import sessions
from apps.keys.errors import SessionError
from apps.keys.guards import require_standing
from apps.keys.limits import client_address
from apps.keys.schemas import LoginChallengeReply, LoginChallengeRequest, LogoutReply, MeReply, SessionRequest

router = Router(tags=["Sessions"])


@router.post("/auth/challenge", response=replies(LoginChallengeReply, 422), summary="Get a challenge to sign")
def login_challenge(request: HttpRequest, payload: LoginChallengeRequest) -> HttpResponse:
    issued = sessions.issue_challenge(payload.hotkey, client=client_address(request))
    return json_reply(LoginChallengeReply(challenge=issued.text, expires_at=int(issued.expires_at.timestamp())))


@router.post("/auth/session", response=replies(sessions.OpenedSession, 422), summary="Trade it for a session token")
def login(request: HttpRequest, payload: SessionRequest) -> HttpResponse:
    opened = sessions.open_session(address=payload.hotkey, challenge=payload.challenge, signature=payload.signature)
    return json_reply(asdict(opened), headers=NO_STORE)


@router.post("/auth/logout", response=replies(LogoutReply), summary="End the session")
def logout(request: HttpRequest) -> HttpResponse:
    if not request.headers.get("Authorization"):
        raise SessionError("Missing Authorization header")
    token = bearer_token(request)
    if token is None:
        raise SessionError("Invalid Authorization header format")
    if not sessions.close_session(token):
        raise sessions.no_such_session()
    return json_reply(LogoutReply(success=True))


@router.get("/me", response=replies(MeReply), auth=Credential(), summary="Who am I?")
def me(request: Any) -> HttpResponse:
    caller = request.auth
    require_standing(caller, "registered")
    role = caller.standing.role if caller.standing else "admin" if caller.is_admin else "key"
    reply: dict[str, Any] = {"hotkey": caller.hotkey, "role": role}
    if caller.key:
        reply["principal"] = caller.principal
        reply["default_namespace"] = caller.key.default_namespace or None
    if caller.is_confined:
        reply.update(namespaces=caller.key.namespaces, right=caller.key.right_name, review=caller.key.review)
    return json_reply(reply)
