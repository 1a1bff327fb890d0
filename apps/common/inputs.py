"""Validation of JSON input with pydantic, giving the same errors on every route."""

from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, model_validator

from apps.common.typos import refuse_typos
from apps.protocol.errors import InvalidInput
from apps.protocol.jsontext import check_json
from apps.protocol.messages import SIGNING_FIELDS


class Input(BaseModel):
    """The base of request bodies.

    Types are not coerced, unknown fields are ignored, and null means "not given", as existing clients expect.
    """

    model_config = ConfigDict(strict=True)

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        refuse_typos(data, cls.model_fields)
        return {key: value for key, value in data.items() if value is not None}


def refuse_unknown(given: Mapping[str, Any], known: Collection[str]) -> None:
    """Raise InvalidInput for a field that is not `known`. Any request may also carry the fields that sign it."""
    for name, value in given.items():
        if value is not None and name not in known and name not in SIGNING_FIELDS:
            refuse_typos(given, known)
            raise InvalidInput(
                f"There is no field {name[:40]!r}. It takes {', '.join(known) or 'none'}.", code="unknown_field"
            )


class StrictInput(Input):
    """A request body that refuses unknown fields.

    It is for deletes and newer routes, where ignoring a field could do what the caller never meant.
    """

    model_config = ConfigDict(json_schema_extra={"additionalProperties": False})

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_fields(cls, data: Any) -> Any:
        if isinstance(data, dict):
            refuse_unknown(data, cls.model_fields)
        return data


def _check_storable(value: Any, info: ValidationInfo) -> Any:
    check_json(value, field=info.field_name or "value")
    return value


def _to_utc(moment: datetime) -> datetime:
    try:
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except OverflowError:
        raise ValueError("the time is out of range") from None


def _with_offset(moment: datetime) -> datetime:
    in_utc = _to_utc(moment)
    return moment if moment.utcoffset() else in_utc


Text = Annotated[str, AfterValidator(_check_storable)]
JsonObject = Annotated[dict[str, Any], AfterValidator(_check_storable)]
# ISO 8601 or Unix time. Without an offset it is UTC.
Moment = Annotated[datetime, Field(strict=False), AfterValidator(_to_utc)]
# The same, but it stays at the offset that it was given with.
LocalMoment = Annotated[datetime, Field(strict=False), AfterValidator(_with_offset)]

InputT = TypeVar("InputT", bound=BaseModel)


def parse_input(model: type[InputT], data: Any) -> InputT:
    """Validate a JSON object as `model`, or raise InvalidInput that names the faulty fields."""
    if not isinstance(data, dict):
        raise InvalidInput("Expected a JSON object.")
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise invalid_fields(error.errors(include_url=False, include_input=False)) from error


class InvalidFields(InvalidInput):
    def __init__(self, message: str, problems: Sequence[Mapping[str, Any]]) -> None:
        super().__init__(message)
        self.problems = problems


def invalid_fields(problems: Sequence[Mapping[str, Any]]) -> InvalidInput:
    """Return the error for pydantic's `problems`. Its message describes the first three."""
    descriptions = []
    for problem in problems[:3]:
        location = ".".join(str(part) for part in problem["loc"]) or "body"
        message = problem["msg"].removeprefix("Value error, ")
        descriptions.append(f"{location}: {message}")
    return InvalidFields("; ".join(descriptions) + ".", problems)
