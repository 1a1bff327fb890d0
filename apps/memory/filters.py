"""Filters, compiled to SQL over a memory and its entry. Users' keys and values only ever travel as parameters."""

import json
import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import chain
from typing import Any

from django.conf import settings
from pydantic import TypeAdapter, ValidationError

from apps.common.inputs import Moment
from apps.common.sql import Sql, all_of, any_of
from apps.memory.attributes import NUMBERS, TIME_PATTERN, TIMES, UNCLEAR_NUMBERS, parse_instant, parse_number
from apps.protocol.errors import InvalidInput

MAX_CONDITIONS = 100
MAX_IN_VALUES = 1000
MAX_KEY_DEPTH = 32
# The index can find a few values, but each row is then tested against them in turn. More are looked up in a set.
MAX_INDEXED_VALUES = 200
MAX_REPEATED_KEY = 20_000
COMPARISONS = {"$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<="}
OPPOSITES = {"$ne": "$eq", "$nin": "$in"}
OPERATORS = ["$eq", "$ne", *COMPARISONS, "$in", "$nin", "$contains", "$exists", "$prefix"]
LOGIC = ["$and", "$or", "$nor", "$not"]
ENTRY_TIMES = ["$created_at", "$occurred_at"]
ENTRY_FIELDS = [*ENTRY_TIMES, "$key", "$thread", "$speaker", "$writer"]
# How Python, and so the existing clients and miners, write these as strings. JSON's forms are taken too.
CONSTANTS = {"True": True, "true": True, "False": False, "false": False, "None": None, "null": None}

POSITION = re.compile("0|[1-9][0-9]{0,3}")

_moment = TypeAdapter(Moment)


@dataclass(frozen=True)
class CompiledFilter:
    """A filter as a condition on a memory and its entry, and the doubts to pass on to whoever wrote it."""

    sql: Sql
    warnings: list[str]
    # For each key that is compared with a number, the condition that a memory has an unclear number there.
    unclear_numbers: dict[str, Sql]


def compile_filter(conditions: dict[str, Any]) -> CompiledFilter:
    """Compile a filter to SQL. Raise InvalidInput if it is malformed or too large."""
    compiler = _Compiler()
    return CompiledFilter(compiler.conditions(conditions, ()), list(compiler.warnings), compiler.unclear_numbers)


def _invalid_filter(message: str) -> InvalidInput:
    return InvalidInput(f"filter: {message}", code="invalid_filter")


def _negated(sql: Sql) -> Sql:
    return Sql(f"({sql.text} IS NOT TRUE)", sql.params)


class _Compiler:
    """The state of one filter's compilation. In its methods, `parents` are the keys that a clause is nested under."""

    def __init__(self) -> None:
        self.condition_count = 0
        self.value_count = 0
        # How many $not and $nor are around the clause that is being compiled.
        self.negations = 0
        # A dictionary serves as a set that keeps its order.
        self.warnings: dict[str, None] = {}
        self.unclear_numbers: dict[str, Sql] = {}

    def conditions(self, conditions: dict[str, Any], parents: tuple[str, ...]) -> Sql:
        """Compile an object, all of whose clauses must hold."""
        return all_of([self.clause(key, value, parents) for key, value in conditions.items()])

    def clause(self, key: str, value: Any, parents: tuple[str, ...]) -> Sql:
        """Compile one key and its value: a logical operator, a comparison, or a field."""
        if key in LOGIC:
            return self.logic(key, value, parents)
        if key in OPERATORS and parents:
            return self.condition(parents, key, value)
        is_of_entry = bool(parents) and parents[0] in ENTRY_FIELDS
        if is_of_entry or (key.startswith("$") and (parents or key not in ENTRY_FIELDS)):
            known = ", ".join([*OPERATORS, *LOGIC] if parents else [*LOGIC, *ENTRY_FIELDS])
            if not is_of_entry:
                known += ", or a metadata key"
            raise _invalid_filter(f"unknown operator {key[:40]!r}. Here you can use {known}.")
        if f"${key}" in (*OPERATORS, *LOGIC) and (parents or isinstance(value, list | dict)):
            self.warn_of_missing_dollar(key)
        if isinstance(value, dict) and value:
            return self.conditions(value, (*parents, key))
        return self.condition((*parents, key), "$eq", value)

    def warn_of_missing_dollar(self, key: str) -> None:
        """Warn that a key looks like an operator without its $. Under a negation, refuse it."""
        doubt = f"{key!r} is read as a metadata key. Did you mean ${key}?"
        if self.negations:
            # It matches nothing, so its opposite would match, and perhaps delete, everything.
            raise _invalid_filter(f"{doubt} If not, join it to its parent with a dot.")
        self.warnings[f"filter: {doubt}"] = None

    def logic(self, name: str, value: Any, parents: tuple[str, ...]) -> Sql:
        """Compile $and, $or, $nor or $not."""
        parts = [value] if name == "$not" else value
        if not (isinstance(parts, list) and parts and all(isinstance(part, dict) and part for part in parts)):
            if name == "$not":
                raise _invalid_filter("$not takes a filter that is not empty.")
            raise _invalid_filter(f"{name} takes a list of one or more filters, none of them empty.")
        if name == "$and":
            return all_of([self.conditions(part, parents) for part in parts])
        if name == "$or":
            return any_of([self.conditions(part, parents) for part in parts])
        self.negations += 1
        joined = any_of([self.conditions(part, parents) for part in parts])
        self.negations -= 1
        return _negated(joined)

    def condition(self, keys: tuple[str, ...], name: str, operand: Any) -> Sql:
        """Compile the operator `name` on the field that `keys` lead to."""
        if name in ("$in", "$nin") and not (isinstance(operand, list) and len(operand) <= MAX_IN_VALUES):
            raise _invalid_filter(f"{name} takes a list of at most {MAX_IN_VALUES} values.")
        if name in OPPOSITES:
            return _negated(self.condition(keys, OPPOSITES[name], operand))
        self.count(len(operand) if name == "$in" else 1)
        field = _EntryField(keys[0]) if keys[0] in ENTRY_FIELDS else _MetadataField(keys)
        if name in ("$eq", "$in"):
            values = operand if name == "$in" else [operand]
            return field.equals_any(values, use_index=self.value_count <= MAX_INDEXED_VALUES)
        if name == "$exists":
            if not isinstance(operand, bool):
                raise _invalid_filter("$exists takes true or false.")
            return field.exists() if operand else _negated(field.exists())
        if name == "$prefix":
            if not isinstance(operand, str):
                raise _invalid_filter("$prefix takes a string.")
            return field.starts_with(operand)
        if name == "$contains":
            return field.contains(operand)
        if isinstance(field, _MetadataField) and type(operand) in (int, float):
            self.unclear_numbers[".".join(keys)] = field.holds([(UNCLEAR_NUMBERS, "== true")])
        return field.compared(name, operand)

    def count(self, values: int) -> None:
        """Count one more condition with this many values, and refuse a filter that has too many of either."""
        self.condition_count += 1
        self.value_count += values
        if self.condition_count > MAX_CONDITIONS:
            raise _invalid_filter(f"it has more than {MAX_CONDITIONS} conditions. Use $in for long lists.")
        limit = settings.ENGRAM_MAX_FILTER_VALUES
        if self.value_count > limit:
            raise _invalid_filter(f"it has more than {limit} values (ENGRAM_MAX_FILTER_VALUES). Send several.")


class _EntryField:
    """A column of the entry, such as $key or $created_at."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.column = f"memory_entry.{name.removeprefix('$')}"

    def checked(self, operand: Any) -> Any:
        """Return an operand as the column's type, or refuse it."""
        if self.name not in ENTRY_TIMES:
            if not isinstance(operand, str | None):
                raise _invalid_filter(f"{self.name} takes strings.")
            return operand or ""
        try:
            return _moment.validate_python(operand)
        except ValidationError:
            raise _invalid_filter(f"{self.name} takes times in ISO 8601 or Unix seconds.") from None

    def equals_any(self, values: list[Any], *, use_index: bool) -> Sql:
        return Sql(f"{self.column} = ANY(%s)", (list(map(self.checked, values)),))

    def exists(self) -> Sql:
        return Sql("TRUE" if self.name in ENTRY_TIMES else f"{self.column} <> ''")

    def starts_with(self, prefix: str) -> Sql:
        if self.name in ENTRY_TIMES:
            raise _invalid_filter(f"{self.name} has no $prefix. Use $gte and $lt.")
        return all_of([self.exists(), Sql(f"starts_with({self.column}, %s)", (prefix,))])

    def contains(self, operand: Any) -> Sql:
        raise _invalid_filter(f"{self.name} is not a list, so it has no $contains.")

    def compared(self, name: str, operand: Any) -> Sql:
        column = self.column if self.name in ENTRY_TIMES else f'{self.column} COLLATE "C"'
        return all_of([self.exists(), Sql(f"{column} {COMPARISONS[name]} %s", (self.checked(operand),))])


class _MetadataField:
    """A key of the metadata. Its tests are SQL/JSON paths, in which a list stands for each of its elements."""

    def __init__(self, keys: tuple[str, ...]) -> None:
        self.length = sum(map(len, keys))
        if self.length > settings.ENGRAM_MAX_METADATA_BYTES:
            raise _invalid_filter("a key is longer than any metadata can be (ENGRAM_MAX_METADATA_BYTES).")
        nested = tuple(part for key in keys for part in key.split("."))
        if len(nested) > MAX_KEY_DEPTH:
            raise _invalid_filter(f"a key is nested more than {MAX_KEY_DEPTH} levels deep.")
        # "a.b" names a nested key, and also a key that really has a dot in it. "a.0" is also a list's first element.
        self.key_paths = list(dict.fromkeys([keys, nested]))
        by_name = ["".join(map(_member_step, key_path)) for key_path in self.key_paths]
        by_position = _member_step(nested[0]) + "".join(map(_position_step, nested[1:]))
        self.steps = list(dict.fromkeys([*by_name, by_position]))

    def paths(self, copy: str = "") -> list[str]:
        """Return the field's paths in the metadata itself, or in the copy that has its strings parsed."""
        root = "$" + _member_step(copy) if copy else "$"
        return [root + steps for steps in self.steps]

    def holds(self, tests: list[tuple[str, str]]) -> Sql:
        """Return the condition that any test holds. Each names a copy of the metadata, and what follows the path."""
        predicate = " || ".join(f"{path} {test}" for copy, test in tests for path in self.paths(copy))
        return Sql("attributes @@ %s::jsonpath", (predicate,)) if predicate else Sql("FALSE")

    def equals_any(self, values: list[Any], *, use_index: bool) -> Sql:
        use_index = use_index and self.length * len(values) <= MAX_REPEATED_KEY
        tests = []
        sets = defaultdict(list)
        for copy, value in chain.from_iterable(map(_equivalents, values)):
            if use_index and not isinstance(value, dict | list):
                tests.append((copy, f"== {_literal(value)}"))
            else:
                sets[copy].append(value)
        return any_of([self.holds(tests), *(self.is_among(copy, found) for copy, found in sets.items())])

    def is_among(self, copy: str, values: list[Any]) -> Sql:
        """Return the condition that the field is one of the values, by a look-up that uses no index."""
        ends = ["[*]", ""] if any(isinstance(value, list) for value in values) else ["[*]"]
        lookup = "EXISTS (SELECT FROM jsonb_path_query(attributes, %s::jsonpath) found WHERE found = ANY(%s::jsonb[]))"
        serialized = list(map(_literal, values))
        return any_of(Sql(lookup, (path + end, serialized)) for path in self.paths(copy) for end in ends)

    def exists(self) -> Sql:
        return any_of(Sql("attributes @? %s::jsonpath", (path,)) for path in self.paths())

    def starts_with(self, prefix: str) -> Sql:
        return self.holds([("", f"starts with {_literal(prefix)}")])

    def contains(self, operand: Any) -> Sql:
        if isinstance(operand, dict | list):
            raise _invalid_filter("$contains takes one string, number, boolean or null.")
        shapes = [_nest(keys, [operand]) for keys in self.key_paths]
        return any_of(Sql("attributes @> %s::jsonb", (_literal(shape),)) for shape in shapes)

    def compared(self, name: str, operand: Any) -> Sql:
        sign = COMPARISONS[name]
        if type(operand) in (int, float):
            return self.holds([(copy, f"{sign} {_literal(operand)}") for copy in ("", NUMBERS)])
        if not isinstance(operand, str):
            raise _invalid_filter(f"{name} takes a number or a string.")
        as_text = f"{sign} {_literal(operand)}"
        instant = parse_instant(operand)
        if instant is not None:
            no_time = f"? (!(@ like_regex {_literal(TIME_PATTERN)}))"
            return self.holds([(TIMES, f"{sign} {instant}"), ("", f"{no_time} {as_text}")])
        tests = [("", as_text)]
        number = parse_number(operand)
        if number is not None:
            tests.append(("", f"{sign} {_literal(number)}"))
        return self.holds(tests)


def _member_step(key: str) -> str:
    return f".{_literal(key)}"


def _position_step(key: str) -> str:
    """Return the step to a list's element if the key is a number, and otherwise to an object's member."""
    return f"[{key}]" if POSITION.fullmatch(key) else _member_step(key)


def _nest(keys: tuple[str, ...], value: Any) -> Any:
    """Return the object that has `value` at the end of these keys."""
    for key in reversed(keys):
        value = {key: value}
    return value


def _literal(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _equivalents(value: Any) -> list[tuple[str, Any]]:
    """Return what counts as equal to `value`, each with the copy of the metadata to look in."""
    if type(value) in (int, float):
        return [("", value), (NUMBERS, value)]
    if not isinstance(value, str):
        return [("", value), *(("", text) for text in dict.fromkeys([str(value), _literal(value)]))]
    if value in CONSTANTS:
        return [("", value), ("", CONSTANTS[value])]
    parsed = [("", parse_number(value)), (TIMES, parse_instant(value))]
    return [("", value), *(pair for pair in parsed if pair[1] is not None)]
