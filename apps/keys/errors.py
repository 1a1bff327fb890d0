"""Hotkey and session errors. Their codes, statuses and messages are those of bittensor-auth, which clients match on."""

from apps.protocol.errors import EngramError

HOTKEY_ERRORS = {
    "INVALID_HOTKEY_FORMAT": (400, "Invalid hotkey format"),
    "INVALID_TIMESTAMP": (400, "Invalid timestamp format"),
    "NONCE_TOO_LONG": (400, "Nonce exceeds maximum allowed length"),
    "NONCE_INVALID_CHARS": (400, "Nonce contains invalid characters"),
    "MISSING_HEADERS": (401, "Missing required authentication headers"),
    "TIMESTAMP_SKEW": (401, "Timestamp outside acceptable window"),
    "INVALID_SIGNATURE": (401, "Invalid signature"),
    "NONCE_REUSED": (401, "Nonce has already been used"),
    "WRONG_RECEIVER": (401, "The request must be signed for this node's hotkey"),
    "NOT_REGISTERED": (403, "Hotkey not registered on subnet"),
    "NOT_REGISTERED_AS_VALIDATOR": (403, "Not registered as validator"),
    "BANNED": (403, "Hotkey is banned"),
}


class HotkeyError(EngramError):
    """A refusal of a hotkey or its signature. Protocol routes render it as {"detail": {"code", "message"}}."""

    def __init__(self, code: str, about: str = "") -> None:
        status, message = HOTKEY_ERRORS[code]
        super().__init__(f"{message}: {about}" if about else message, code=code, status=status)


class SessionError(EngramError):
    """A refusal of a session. Protocol routes render it as {"detail": message}."""

    code = "invalid_session"
    status = 401
