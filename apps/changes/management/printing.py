"""How the commands about changes word what they print."""

import json
import shlex
from datetime import UTC, datetime

from django.core.management.base import BaseCommand
from django.utils.text import Truncator

from apps.common.terminal import printable
from apps.keys.schemas import NamespaceClaim

SHOWN_CHARS = 100


class PrintingCommand(BaseCommand):
    """A command whose lines hold text that users wrote."""

    requires_system_checks = []

    def say(self, line: str = "") -> None:
        self.stdout.write(printable(line))

    def say_json(self, value: object) -> None:
        self.stdout.write(json.dumps(value, indent=2))


def quoted(text: str) -> str:
    """Return the beginning of a text in quotation marks, so that it cannot pass for the command's own words."""
    return json.dumps(Truncator(text).chars(SHOWN_CHARS), ensure_ascii=False)


def subject(key: str | None, *, is_file: bool = False) -> str:
    """Return what to call a key or a file. The whole key is shown, so that it can be given to another command."""
    if key is None:
        return "an erased file" if is_file else "an erased key"
    name = json.dumps(key, ensure_ascii=False)
    return f"the file {name}" if is_file else name


def who(principal: str, name: str | None) -> str:
    """Return a principal with its name. Several may share a name, so that alone would not do."""
    return f"{name} ({principal})" if name else principal


def when(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def where(claim: NamespaceClaim) -> str:
    return f"the namespace {claim.namespace}" if claim.names_a_namespace else "the public space"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def command_line(name: str, claim: NamespaceClaim, *arguments: str) -> str:
    """Return a command for the same space, as it is typed after `manage.py`."""
    space = ["--namespace", str(claim.namespace)] if claim.names_a_namespace else []
    return shlex.join([name, *space, *arguments])
