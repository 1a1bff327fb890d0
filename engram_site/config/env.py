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

_names_read: set[str] = set()


def exact(name: str) -> str:
    """Return a variable as it is, with any spaces around it."""
    _names_read.add(name)
    return os.environ.get(name, "")


def text(name: str, default: str = "") -> str:
    return exact(name).strip() or default


def misspellings() -> dict[str, str]:
    """Return the variables that were never read, each with the setting that it nearly spells."""
    unread = sorted(name for name in os.environ.keys() - _names_read if name.startswith("ENGRAM"))
    return {name: meant for name in unread for meant in get_close_matches(name, _names_read, n=1, cutoff=0.9)}


def parsed(name: str, default: T, parse: Callable[[str], T], expected: str) -> T:
    """Return a variable as `parse` reads it, or the default if it is empty. `expected` words the error."""
    value = text(name)
    if not value:
        return default
    try:
        return parse(value)
    except (ValueError, KeyError):
        raise SetupError(f"{name} must be {expected}, not {value!r}.") from None


def _require_within(value: float, minimum: float, maximum: float) -> float:
    if not (minimum <= value <= maximum and math.isfinite(value)):
        raise ValueError(value)
    return value


def _require_one_of(value: str, options: Sequence[str]) -> str:
    if value.lower() not in options:
        raise ValueError(value)
    return value.lower()


def _describe_range(minimum: float, maximum: float) -> str:
    return f"of {minimum} or more" if maximum == math.inf else f"from {minimum} to {maximum}"


def integer(name: str, default: int, minimum: int = 1, maximum: float = math.inf) -> int:
    expected = f"a whole number {_describe_range(minimum, maximum)}"
    return parsed(name, default, lambda value: int(_require_within(int(value), minimum, maximum)), expected)


def number(name: str, default: float, maximum: float = math.inf) -> float:
    return parsed(
        name,
        default,
        lambda value: _require_within(float(value), 0, maximum),
        f"a number {_describe_range(0, maximum)}",
    )


def flag(name: str, default: bool = False) -> bool:
    return parsed(name, default, lambda value: FLAGS[value.lower()], "1 or 0")


def choice(name: str, default: str, options: Sequence[str]) -> str:
    return parsed(name, default, lambda value: _require_one_of(value, options), "one of " + ", ".join(options))


def path(name: str) -> Path | None:
    value = text(name)
    return Path(value).expanduser().resolve() if value else None


def items(name: str) -> list[str]:
    """Return the items of a comma-separated list."""
    return [item.strip() for item in text(name).split(",") if item.strip()]


def assignments(name: str, keys: Sequence[str]) -> dict[str, str]:
    """Return comma-separated KEY=VALUE pairs, whose keys must be among `keys`."""

    def pair(item: str) -> tuple[str, str]:
        key, value = map(str.strip, item.split("=", 1))
        return _require_one_of(key, keys), value

    return parsed(name, {}, lambda _: dict(map(pair, items(name))), "pairs such as german=MODEL, comma-separated")


def prefixes(name: str) -> dict[str, tuple[str, str]]:
    """Return the prefix of a query and of a passage, for each model."""
    expected = 'JSON such as {"MODEL": ["query: ", "passage: "]}'
    return parsed(name, {}, TypeAdapter(dict[str, tuple[str, str]]).validate_json, expected)


def seed(name: str) -> bytes:
    """Return a secret of 32 bytes, or no bytes if it is unset. The error does not quote it."""
    value = text(name)
    if value and not re.fullmatch("[0-9a-fA-F]{64}", value):
        raise SetupError(f"{name} must be 32 bytes in hex.")
    return bytes.fromhex(value)


def day(name: str) -> date | None:
    return parsed(name, None, date.fromisoformat, "a date such as 2027-03-31")


def networks(name: str) -> list[IPv4Network | IPv6Network]:
    return parsed(name, [], lambda _: [ip_network(item) for item in items(name)], "IP addresses or CIDR ranges")


def _parse_url(value: str) -> str:
    parts = urlsplit(value)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError(value)
    return value.rstrip("/")


def url(name: str) -> str:
    """Return an HTTP or HTTPS address without its trailing slash."""
    return parsed(name, "", _parse_url, "an http:// or https:// address")


def origins(name: str) -> list[str]:
    """Return a comma-separated list of origins, each as a browser writes it."""

    def origin(value: str) -> str:
        address = _parse_url(value.lower())
        if "*" in value or urlsplit(address).path:
            raise ValueError(value)
        default_port = ":443" if address.startswith("https:") else ":80"
        return address.removesuffix(default_port)

    return parsed(name, [], lambda _: list(map(origin, items(name))), "origins such as https://app.example")
