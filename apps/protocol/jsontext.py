"""JSON from outside: parsing under a nesting limit, and the checks that make a value storable."""

import json
import math
from typing import Any

import pydantic_core

from apps.protocol.errors import InvalidInput, Unparsable


def parse_json(document: bytes, *, max_depth: int) -> Any:
    """Parse a document. Raise Unparsable if it is not JSON, or is nested more than `max_depth` levels deep."""
    try:
        value = pydantic_core.from_json(document)
    except ValueError:
        # The slower parser also reads byte-order marks, UTF-16 and half emoji, so that a field check can name them.
        try:
            value = json.loads(document)
        except RecursionError:
            raise _too_deep(max_depth) from None
        except json.JSONDecodeError as error:
            raise Unparsable(f"Not valid JSON: {error.msg} (character {error.pos + 1}).") from error
        except UnicodeDecodeError as error:
            raise Unparsable("Not valid JSON: the bytes are not UTF-8.") from error
        except ValueError as error:
            raise Unparsable("Not valid JSON: a number has too many digits.") from error
    # Counting brackets is quick, and spares most documents the walk.
    brackets = document.count(b"[") + document.count(b"{")
    if brackets > max_depth and _is_deeper(value, max_depth):
        raise _too_deep(max_depth)
    return value


def _too_deep(max_depth: int) -> Unparsable:
    return Unparsable(
        f"The JSON is nested more than {max_depth} levels deep (ENGRAM_MAX_JSON_DEPTH).", code="nesting_too_deep"
    )


def _is_deeper(value: Any, max_depth: int) -> bool:
    """Tell whether containers are nested more than `max_depth` deep. It goes level by level, without recursion."""
    level = [value] if isinstance(value, dict | list) else []
    for _ in range(max_depth):
        next_level = []
        for parent in level:
            children = parent.values() if type(parent) is dict else parent
            for child in children:
                if type(child) in (dict, list):
                    next_level.append(child)
        level = next_level
    return bool(level)


def compact_json(value: Any, *, sort_keys: bool = False) -> str:
    """Serialize a value without spaces, and without escaping what is not ASCII."""
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"), sort_keys=sort_keys)


def check_text(text: str, *, field: str) -> str:
    """Refuse the two things that a JSON string can hold and PostgreSQL text cannot."""
    if "\x00" in text:
        raise InvalidInput(f"{field} contains a NUL character (\\u0000). Remove it.", code="invalid_character")
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise InvalidInput(
            f"{field} contains an unpaired surrogate (\\u{ord(text[error.start]):04x}), usually half of an emoji "
            "that was cut in two. Remove it.",
            code="invalid_character",
        ) from None
    return text


def check_json(value: Any, *, field: str) -> None:
    """Apply `check_text` to every key and string, and refuse numbers that JSON cannot hold."""
    if isinstance(value, str):
        check_text(value, field=field)
    elif isinstance(value, float) and not math.isfinite(value):
        raise InvalidInput(f"{field} contains NaN or infinity, which JSON cannot hold.", code="non_finite_number")
    elif isinstance(value, dict):
        for key, child in value.items():
            check_text(key, field=field)
            check_json(child, field=field)
    elif isinstance(value, list):
        for child in value:
            check_json(child, field=field)
