"""Bearer sessions, opened by signing a challenge with a hotkey."""

import hashlib
import re
import secrets
import time
from dataclasses import dataclass
from datetime import UTC, datetime

from django.conf import settings
from django.utils import timezone

from apps.chain.standing import standing_of
from apps.common.sql import execute
from apps.keys import limits
from apps.keys.callers import Caller
from apps.keys.credentials.signed import checked_hotkey
from apps.keys.errors import HotkeyError, SessionError
from apps.keys.models import Ban, HotkeySession, LoginChallenge
from apps.protocol.signatures import is_signed, public_key

TOKEN_PREFIX = "ses_"
CHALLENGE = re.compile(r"bittensor-auth:[0-9]{1,20}:([0-9a-f]{32})")


@dataclass(frozen=True)
class OpenedSession:
    session_token: str
    expires_at: int
    role: str


def no_such_session() -> SessionError:
    return SessionError("Invalid or expired session")


def _sha256(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


def issue_challenge(address: str, *, client: str) -> LoginChallenge:
    hotkey = checked_hotkey(address)
    limit = settings.ENGRAM_CHALLENGES_PER_MINUTE
    # Not by hotkey alone: anyone may ask in any hotkey's name, and could then lock its owner out.
    message = f"Rate limit exceeded: max {limit} sign-in challenges per 60s per address"
    limits.charge(f"challenge:{client}", limit=limit, window_secs=60, message=message)
    now = int(time.time())
    nonce = secrets.token_hex(16)
    expires_at = datetime.fromtimestamp(now + settings.ENGRAM_LOGIN_CHALLENGE_TTL_SECS, UTC)
    return LoginChallenge.objects.create(
        nonce=nonce, hotkey=hotkey, text=f"bittensor-auth:{now}:{nonce}", expires_at=expires_at
    )


def open_session(*, address: str, challenge: str, signature: str) -> OpenedSession:
    match = CHALLENGE.fullmatch(challenge)
    if not match:
        raise SessionError("Invalid challenge format")
    # Deleted as it is read, so that any attempt uses it up.
    rows = execute("DELETE FROM keys_loginchallenge WHERE nonce = %s RETURNING hotkey, text, expires_at", [match[1]])
    if not rows or rows[0][2] < timezone.now():
        raise SessionError("Invalid or expired challenge")
    hotkey, issued_text, _ = rows[0]
    if public_key(address) != public_key(hotkey):
        raise SessionError("Hotkey mismatch")
    if challenge != issued_text:
        raise SessionError("Challenge mismatch")
    if not is_signed(challenge, signature, address):
        raise SessionError("Invalid signature")
    role = standing_of(hotkey).role
    if role is None:
        raise SessionError("Not registered on subnet")
    if Ban.applies_to(hotkey):
        raise SessionError("Hotkey is banned", status=403)
    token = TOKEN_PREFIX + secrets.token_hex(32)
    expires_at = int(time.time()) + settings.ENGRAM_SESSION_TTL_SECS
    HotkeySession.objects.create(
        token_sha256=_sha256(token), hotkey=hotkey, expires_at=datetime.fromtimestamp(expires_at, UTC)
    )
    return OpenedSession(token, expires_at, role)


def session_hotkey(token: str) -> str:
    rows = execute("SELECT hotkey, expires_at FROM keys_hotkeysession WHERE token_sha256 = %s", [_sha256(token)])
    if not rows or rows[0][1] < timezone.now():
        raise no_such_session()
    return rows[0][0]


def close_session(token: str) -> bool:
    """End a session, and return whether there was one."""
    closed, _ = HotkeySession.objects.filter(token_sha256=_sha256(token), expires_at__gte=timezone.now()).delete()
    return bool(closed)


def close_other_sessions(hotkey: str, *, keep: str) -> int:
    """End a hotkey's sessions but the one with the token `keep`, and return how many ended."""
    sessions = HotkeySession.objects.filter(hotkey=hotkey, expires_at__gte=timezone.now())
    closed, _ = sessions.exclude(token_sha256=_sha256(keep)).delete()
    return closed


def hotkey_caller(hotkey: str) -> Caller:
    """Return the caller for a hotkey that has been proven. Its ban and its role are looked up afresh."""
    if Ban.applies_to(hotkey):
        raise HotkeyError("BANNED")
    standing = standing_of(hotkey)
    if settings.ENGRAM_LISTED_HOTKEYS_ONLY and not standing.registered:
        raise HotkeyError("NOT_REGISTERED")
    return Caller(f"hotkey:{hotkey}", hotkey=hotkey, standing=standing)
