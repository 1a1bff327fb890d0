"""Everything that the client raises is an EngramError."""


class EngramError(Exception):
    """An error of the client or the node.

    `code` is the node's stable name for it, and `status` is the HTTP status if there was one.
    """

    code = "error"

    def __init__(self, message: str, *, code: str | None = None, status: int | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.code = code or self.code
        self.status = status


class InvalidArgument(EngramError, ValueError):
    """The client has refused an argument, and has sent nothing of it."""

    code = "invalid_field"


class Unreachable(EngramError):
    """No answer came, or the node could not serve. A write may or may not have been stored."""

    code = "unreachable"


class Denied(EngramError):
    """The credential is wrong, or lacks the right. A namespace that does not exist reads the same."""


class NotFound(EngramError):
    """What was asked for does not exist."""

    code = "not_found"


class Conflict(EngramError):
    """The request clashes with what is stored, such as an `if_version` that is no longer the current one."""


class RateLimited(EngramError):
    """The caller has used up its allowance for now."""


class NotProved(EngramError):
    """A receipt, proof or signature does not show what it claims."""

    code = "not_proved"


class LogRewritten(NotProved):
    """The log is not the one that this client has seen before."""

    code = "log_rewritten"


_KIND_BY_CODE: dict[str | None, type[EngramError]] = {"namespace_denied": Denied, "version_conflict": Conflict}
_KIND_BY_STATUS = {401: Denied, 403: Denied, 404: NotFound, 409: Conflict, 429: RateLimited}


def error_for(message: str, code: str | None, status: int) -> EngramError:
    """Return the exception for a refusal. The protocol's routes refuse with status 200, so the code counts first."""
    if code in _KIND_BY_CODE:
        kind = _KIND_BY_CODE[code]
    elif status in _KIND_BY_STATUS:
        kind = _KIND_BY_STATUS[status]
    elif status >= 500:
        kind = Unreachable
    else:
        kind = EngramError
    return kind(message, code=code, status=status)
