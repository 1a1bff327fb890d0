"""A namespace's rule for secrets. It acts before anything is embedded, logged or stored."""

from typing import Any

from apps.common.inputs import parse_input
from apps.keys.models import Namespace, SecretRule
from apps.memory.schemas.requests import MemoryInput, SignableInput
from apps.protocol.errors import Refusal
from engram_client.secrets import REDACTED, find_secrets, redact

# These name things, so two that were redacted could become one.
NAMING_FIELDS = ["key", "thread", "speaker", "source", "model_version"]
REDACTION_WARNING = "Secrets were redacted, by this namespace's rule"


class SecretFound(Refusal):
    code = "secret_found"

    def __init__(self, where: str, kinds: list[str], why: str) -> None:
        # The kinds, never the secrets: this is shown to people, and kept with an upload that failed.
        super().__init__(f"{where} holds a secret ({', '.join(kinds)}), and {why}. Take it out and send it again.")


class SecretFilter:
    """Applies a namespace's rule to the parts of one item or file, and remembers the kinds that it has redacted."""

    def __init__(self, namespace: Namespace | None) -> None:
        self.rule = namespace.secrets if namespace else SecretRule.KEEP
        self.redacted: list[str] = []

    @property
    def is_on(self) -> bool:
        return self.rule != SecretRule.KEEP

    @property
    def warnings(self) -> list[str]:
        if not self.redacted:
            return []
        return [f"{REDACTION_WARNING}: {', '.join(self.redacted)}."]

    def clean(self, value: Any, where: str, label: str = "") -> Any:
        """Return a text or a JSON value without its secrets, or raise if the rule is to refuse.

        `label` is read as if it stood before the text, since some secrets are known only by their field's name.
        """
        if not self.is_on:
            return value
        if isinstance(value, list):
            return [self.clean(child, where, label) for child in value]
        if isinstance(value, dict):
            for name in value:
                self.check_name(name, where)
            return {name: self.clean(child, where, f"{name}: ") for name, child in value.items()}
        kinds = _kinds_in(label + value) if isinstance(value, str) else []
        if not kinds:
            return value
        self.note(kinds, where)
        return redact(label + value).removeprefix(label)

    def note(self, kinds: list[str], where: str) -> None:
        """Remember that secrets of these kinds are being redacted, or raise if the rule is to refuse."""
        if self.rule == SecretRule.REFUSE:
            raise SecretFound(where, kinds, "this namespace refuses those")
        self.redacted += [kind for kind in kinds if kind not in self.redacted]

    def check_name(self, name: str, where: str) -> None:
        kinds = _kinds_in(name) if self.is_on else []
        if kinds:
            raise SecretFound(where, kinds, "a name cannot be redacted")


def without_secrets(item: MemoryInput, namespace: Namespace | None) -> MemoryInput:
    """Return the item as its namespace allows it to be stored, or raise SecretFound."""
    secrets = SecretFilter(namespace)
    if not secrets.is_on:
        return item
    for name in NAMING_FIELDS:
        secrets.check_name(getattr(item, name) or "", f"The {name}")
    text = secrets.clean(item.text, "The text")
    metadata = secrets.clean(item.metadata, "The metadata")
    if not secrets.redacted:
        return item
    if isinstance(item, SignableInput) and item.signed_fields is not None:
        raise SecretFound("It", secrets.redacted, "redacting that would break its signature")
    changes = {"text": text, "metadata": metadata} if item.metadata else {"text": text}
    # [REDACTED] is longer than a short password, so the limits are checked again.
    parse_input(MemoryInput, {"text": text or REDACTED, "metadata": metadata})
    return item.changed(changes, warnings=secrets.warnings)


def _kinds_in(text: str) -> list[str]:
    return list(dict.fromkeys(secret.kind for secret in find_secrets(text)))
