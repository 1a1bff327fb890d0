"""The copy of a memory's metadata that filters read, with numbers and times that were written as strings parsed."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

# No filter can name a metadata key that starts with $, so these hide nothing.
NUMBERS = "$numbers"
TIMES = "$times"
UNCLEAR_NUMBERS = "$unclear"
# A number as JSON writes it. With a leading zero it is a code, such as a postcode.
NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,39})(\.[0-9]{1,40})?([eE][+-]?[0-9]{1,2})?")
# Groupings that can be read in only one way. 1,250 is not among them: in much of the world it is 1.25.
GROUPED_NUMBERS = [
    re.compile(rf"(?P<whole>-?[1-9][0-9]{{0,2}}{groups}){fraction}")
    for groups, fraction in [
        (r"(?:,[0-9]{2,3}){0,9},[0-9]{3}", r"\.(?P<fraction>[0-9]{1,40})"),
        (r"(?:,[0-9]{2,3}){1,9},[0-9]{3}", "(?P<fraction>)"),
        (r"(?:\.[0-9]{3}){1,9}", ",(?P<fraction>[0-9]{1,40})"),
        (r"(?: [0-9]{3}){1,9}", "[.,](?P<fraction>[0-9]{1,40})"),
        (r"(?:['’\u00a0\u202f][0-9]{3}){1,9}", "(?:[.,](?P<fraction>[0-9]{1,40}))?"),
    ]
]
# What a person would take for an amount.
AMOUNT = re.compile(r"[-+−]?[$€£¥₹]?\s?-?[0-9][0-9.,'’\s]{0,40}[$€£¥₹%]?")
TIME_PATTERN = (
    "^[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9]{2}:[0-9]{2}(:[0-9]{2}([.][0-9]+)?)?(Z|[+-][0-9]{2}(:?[0-9]{2})?)?)?$"
)
TIME = re.compile(TIME_PATTERN)
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def parse_number(text: str) -> int | float | None:
    """Return the number that a string holds, or None."""
    match = NUMBER.fullmatch(text)
    if match is None:
        return _parse_grouped_number(text)
    _, fraction, exponent = match.groups()
    return float(text) if fraction or exponent else int(text)


def _parse_grouped_number(text: str) -> int | float | None:
    if not AMOUNT.fullmatch(text):
        return None
    for pattern in GROUPED_NUMBERS:
        match = pattern.fullmatch(text)
        if match:
            whole = re.sub("[^-0-9]", "", match["whole"])
            return float(f"{whole}.{match['fraction']}") if match["fraction"] else int(whole)
    return None


def _mark_unclear_number(text: str) -> bool | None:
    """Return True for a string that looks like an amount and is not read as one, so that a filter can warn of it."""
    if AMOUNT.fullmatch(text) and not text.isdigit() and parse_number(text) is None:
        return True
    return None


def parse_instant(text: str) -> int | None:
    """Return an ISO 8601 date or time in microseconds since 1970, or None. Without an offset it is UTC."""
    if TIME.fullmatch(text):
        with suppress(ValueError):
            moment = datetime.fromisoformat(text)
            return (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH) // timedelta(microseconds=1)
    return None


def attributes_of(metadata: dict[str, Any]) -> dict[str, Any]:
    """Return the metadata, with a copy of the numbers and of the times that it holds as strings."""
    parsers = {NUMBERS: parse_number, TIMES: parse_instant, UNCLEAR_NUMBERS: _mark_unclear_number}
    parsed = {copy: _parse_strings(metadata, parse) for copy, parse in parsers.items()}
    own = {key: value for key, value in metadata.items() if key not in parsed}
    return own | {key: value for key, value in parsed.items() if value is not None}


def _parse_strings(value: Any, parse: Callable[[str], Any]) -> Any:
    """Return the same shape with only the strings that parse, or None if none does. Lists keep their positions."""
    if isinstance(value, dict):
        members = {key: _parse_strings(child, parse) for key, child in value.items()}
        return {key: parsed for key, parsed in members.items() if parsed is not None} or None
    if isinstance(value, list):
        children = [_parse_strings(child, parse) for child in value]
        return children if any(child is not None for child in children) else None
    return parse(value) if isinstance(value, str) else None
