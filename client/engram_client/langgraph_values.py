"""The values of LangGraph's items: writing them as JSON, reading them back, and testing them against a filter."""

import json
import operator
from base64 import b64decode, b64encode
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

from engram_client.errors import InvalidArgument

TAG = "__engram_type__"
# For each type that JSON lacks: how to write it, and how to read it. A datetime is a date too, so it comes first.
CODECS: dict[type, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    datetime: (datetime.isoformat, datetime.fromisoformat),
    date: (date.isoformat, date.fromisoformat),
    time: (time.isoformat, time.fromisoformat),
    timedelta: (lambda span: [span.days, span.seconds, span.microseconds], lambda parts: timedelta(*parts)),
    UUID: (str, UUID),
    Decimal: (str, Decimal),
    bytes: (lambda data: b64encode(data).decode(), b64decode),
    set: (lambda members: sorted(members, key=repr), lambda members: set(map(_hashable, members))),
    frozenset: (lambda members: sorted(members, key=repr), lambda members: frozenset(map(_hashable, members))),
}
READERS = {kind.__name__: read for kind, (_, read) in CODECS.items()}
RANGES = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def encode(value: Any) -> tuple[str, bool]:
    """Return a value's JSON, and whether it has tags. Raise TypeError or ValueError if it cannot be written."""
    tags = 0

    def tagged(part: Any) -> Any:
        nonlocal tags
        if isinstance(part, Mapping):
            return dict(part)
        for kind, (write, _) in CODECS.items():
            if isinstance(part, kind):
                tags += 1
                return {TAG: kind.__name__, "value": write(part)}
        raise TypeError(
            f"it holds a value of the type {type(part).__name__}, which has to be turned into plain data first"
        )

    text = json.dumps(value, ensure_ascii=False, default=tagged)
    if tags and text.count(f'"{TAG}":') != tags:
        raise ValueError(f"the name {TAG} is reserved")
    return text, tags > 0


def decode(text: str, *, has_tags: bool) -> Any:
    return json.loads(text, object_hook=_untagged if has_tags else None)


def matches(value: Any, condition: Any) -> bool:
    """Tell whether a value meets a condition by InMemoryStore's rules, which are stricter than the node's."""
    if isinstance(condition, dict):
        if any(str(name).startswith("$") for name in condition):
            return all(_compare(value, name, operand) for name, operand in condition.items())
        return isinstance(value, dict) and all(matches(value.get(name), part) for name, part in condition.items())
    if isinstance(condition, list | tuple):
        return isinstance(value, list) and len(value) == len(condition) and all(map(matches, value, condition))
    return bool(value == condition)


def _compare(value: Any, name: str, operand: Any) -> bool:
    if name == "$eq":
        return bool(value == operand)
    if name == "$ne":
        return bool(value != operand)
    if name not in RANGES:
        raise InvalidArgument(f"A filter takes $eq, $ne, $gt, $gte, $lt and $lte, not {name}.", code="invalid_filter")
    with suppress(TypeError, ValueError, OverflowError):
        return bool(RANGES[name](float(value), float(operand)))
    # Here InMemoryStore raises. Times and texts have an order too, and a missing field is in no range.
    with suppress(TypeError):
        return bool(RANGES[name](value, operand))
    return False


def _untagged(fields: dict[str, Any]) -> Any:
    return READERS[fields[TAG]](fields["value"]) if TAG in fields else fields


def _hashable(member: Any) -> Any:
    """Turn a list in a set back into the tuple that it was."""
    return tuple(map(_hashable, member)) if isinstance(member, list) else member
