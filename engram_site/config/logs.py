"""Log formats that never quote a memory, a key or a request's path."""

import json
import logging
import traceback
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

request_id: ContextVar[str] = ContextVar("request_id", default="")


def _message(record: logging.LogRecord) -> str:
    # These two would quote the request's path, and the exception's own message.
    if record.name == "django.request":
        return f"A request failed with status {getattr(record, 'status_code', 500)}"
    if record.name == "celery.app.trace" and isinstance(record.args, dict):
        return f"The task {record.args.get('name')} failed"
    return record.getMessage()


class TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        about = f" [{request_id.get()}]" if request_id.get() else ""
        escaped = ascii(_message(record))[1:-1]
        return f"{self.formatTime(record)} {record.levelname} {record.name}{about}: {escaped}"

    def formatException(self, exc_info: Any) -> str:
        """Return where an exception arose and its type, but not its message, which may quote a memory or a key."""
        error = exc_info[1]
        parts = []
        while error is not None:
            reason = f": {error.strerror}" if isinstance(error, OSError) else ""
            parts.append("".join(traceback.format_tb(error.__traceback__)) + type(error).__qualname__ + reason)
            error = error.__cause__
        return "\nCaused by:\n".join(parts)


class JsonFormatter(TextFormatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "logger": record.name,
            "message": _message(record),
            "request_id": request_id.get() or None,
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)
