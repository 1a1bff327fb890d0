"""A namespace's rule for secrets, as an import applies it."""

from typing import Any

from apps.keys.models import Namespace
from apps.memory.secret_rule import SecretFilter, SecretFound


def require_no_secret(namespace: Namespace | None, parts: list[Any]) -> None:
    """Raise SecretFound if a line has a secret that its namespace does not keep. Nothing is redacted."""
    secrets = SecretFilter(namespace)
    secrets.clean(parts, "It")
    if secrets.redacted:
        raise SecretFound("It", secrets.redacted, "an import cannot redact it without changing what it is")
