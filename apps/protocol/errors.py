"""Errors with a stable code. Each entry point renders them in its own format."""

import math


class EngramError(Exception):
    """An error whose message is for the caller. It has a stable code and an HTTP status."""

    code = "error"
    status = 400

    def __init__(self, message: str, *, code: str | None = None, status: int | None = None) -> None:
        # Messages quote user input, which may hold half a surrogate pair or a NUL that no reply or row can carry.
        self.message = message.encode("utf-8", "backslashreplace").decode().replace("\x00", "\\x00")
        super().__init__(self.message)
        self.code = code or self.code
        self.status = status or self.status
        self.headers: dict[str, str] = {}


class Unparsable(EngramError):
    code = "invalid_json"


class Refusal(EngramError):
    """The content, the namespace or the stake is refused. Ingest and query report these with HTTP 200."""


class InvalidInput(Refusal):
    code = "invalid_field"


class NotAuthenticated(EngramError):
    code = "not_authenticated"
    status = 401


class Forbidden(EngramError):
    code = "forbidden"
    status = 403


class NotFound(EngramError):
    code = "not_found"
    status = 404


class Conflict(EngramError):
    code = "conflict"
    status = 409


class TooLarge(EngramError):
    code = "too_large"
    status = 413


class RateLimited(EngramError):
    code = "rate_limited"
    status = 429

    def __init__(self, message: str, *, retry_after_secs: float) -> None:
        super().__init__(message)
        self.headers["Retry-After"] = str(max(1, math.ceil(retry_after_secs)))


class Unavailable(EngramError):
    code = "unavailable"
    status = 503


class SetupError(EngramError):
    """The node cannot work until its operator changes something. The message is one line and says what."""

    code = "misconfigured"
    status = 503
