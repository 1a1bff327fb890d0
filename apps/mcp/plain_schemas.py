"""Pydantic's JSON schemas in the plain form that every host takes. Some refuse `$ref`, or `anyOf` with null."""

from typing import Any

Schema = dict[str, Any]


def plain_schema(schema: Schema, definitions: dict[str, Schema] | None = None) -> Schema:
    """Return a schema with its references written out, and without its nulls and its titles."""
    definitions = definitions or schema.get("$defs", {})
    plain = {word: value for word, value in schema.items() if word not in ("$defs", "title") and value is not None}
    if "$ref" in plain:
        target = definitions[plain.pop("$ref").rpartition("/")[2]]
        return plain_schema({**target, **plain}, definitions)
    if "anyOf" in plain:
        # No argument has two types.
        [only] = [option for option in plain.pop("anyOf") if option != {"type": "null"}]
        return plain_schema({**only, **plain}, definitions)
    if "items" in plain:
        plain["items"] = plain_schema(plain["items"], definitions)
    if "properties" in plain:
        plain["properties"] = {name: plain_schema(each, definitions) for name, each in plain["properties"].items()}
    return plain
