"""Typed reads of the environment. A malformed value stops the node with a line that names it."""

import math
import os
import re
from collections.abc import Callable, Sequence
from datetime import date
from difflib import get_close_matches
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

from pydantic import TypeAdapter

from apps.protocol.errors import SetupError

T = TypeVar("T")

FLAGS = {"1": True, "true": True, "yes": True, "on": True, "0": False, "false": False, "no": False, "off": False}

_read: set[str] = set()


def exact(name: str) -> str:
    _read.add(name)
    return os.environ.get(name, "")


def text(name: str, default: str = "") -> str:
    return exact(name).strip() or default


def misspellings() -> dict[str, str]:
    """Variables that were never read, each with the setting that it nearly spells."""
    unread = sorted(name for name in os.environ.keys() - _read if name.startswith("ENGRAM"))
    return {name: meant for name in unread for meant in get_close_matches(name, _read, n=1, cutoff=0.9)}


def parsed(name: str, default: T, parse: Callable[[str], T], expected: str) -> T:
    if not (value := text(name)):
        return default
    try:
        return parse(value)
    except (ValueError, KeyError):
        raise SetupError(f"{name} must be {expected}, not {value!r}.") from None


def _within(value: float, minimum: float, maximum: float) -> float:
    if not (minimum <= value <= maximum and math.isfinite(value)):
        raise ValueError(value)
    return value


def _span(minimum: float, maximum: float) -> str:
    return f"of {minimum} or more" if maximum == math.inf else f"from {minimum} to {maximum}"


def integer(name: str, default: int, minimum: int = 1, maximum: float = math.inf) -> int:
    expected = f"a whole number {_span(minimum, maximum)}"
    return parsed(name, default, lambda value: int(_within(int(value), minimum, maximum)), expected)


def number(name: str, default: float, maximum: float = math.inf) -> float:
    return parsed(name, default, lambda value: _within(float(value), 0, maximum), f"a number {_span(0, maximum)}")


def flag(name: str, default: bool = False) -> bool:
    return parsed(name, default, lambda value: FLAGS[value.lower()], "1 or 0")


def choice(name: str, default: str, options: Sequence[str]) -> str:
    return parsed(name, default, lambda value: options[options.index(value.lower())], "one of " + ", ".join(options))


def path(name: str) -> Path | None:
    return Path(value).expanduser().resolve() if (value := text(name)) else None


def items(name: str) -> list[str]:
    return [item.strip() for item in text(name).split(",") if item.strip()]


def assignments(name: str, keys: Sequence[str]) -> dict[str, str]:
    def pair(item: str) -> tuple[str, str]:
        key, value = map(str.strip, item.split("=", 1))
        return keys[keys.index(key.lower())], value

    return parsed(name, {}, lambda _: dict(map(pair, items(name))), "pairs such as german=MODEL, comma-separated")


def prefixes(name: str) -> dict[str, tuple[str, str]]:
    expected = 'JSON such as {"MODEL": ["query: ", "passage: "]}'
    return parsed(name, {}, TypeAdapter(dict[str, tuple[str, str]]).validate_json, expected)


def seed(name: str) -> bytes:
    """The error does not quote it."""
    if (value := text(name)) and not re.fullmatch("[0-9a-fA-F]{64}", value):
        raise SetupError(f"{name} must be 32 bytes in hex.")
    return bytes.fromhex(value)


def day(name: str) -> date | None:
    return parsed(name, None, date.fromisoformat, "a date such as 2027-03-31")


def networks(name: str) -> list[IPv4Network | IPv6Network]:
    return parsed(name, [], lambda _: [ip_network(item) for item in items(name)], "IP addresses or CIDR ranges")


def _address(value: str) -> str:
    parts = urlsplit(value)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError(value)
    return value.rstrip("/")


def url(name: str) -> str:
    """Without a trailing slash."""
    return parsed(name, "", _address, "an http:// or https:// address")


def origins(name: str) -> list[str]:
    def origin(value: str) -> str:
        if "*" in value or urlsplit(address := _address(value.lower())).path:
            raise ValueError(value)
        # As browsers spell it.
        return address.removesuffix(":443" if address.startswith("https:") else ":80")

    return parsed(name, [], lambda _: list(map(origin, items(name))), "origins such as https://app.example")
