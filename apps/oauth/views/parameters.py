"""Reading OAuth's query strings and forms."""

from collections.abc import Iterable

from django.http import QueryDict

from apps.protocol.errors import InvalidInput

LONGEST_VALUE = 4096


def read_parameters(given: QueryDict, names: Iterable[str]) -> dict[str, str]:
    """Return those of `names` that have a value.

    OAuth has a server ignore the others. They must not reach oauthlib, which makes each an attribute of its request.
    """
    found = {}
    for name in names:
        if len(given.getlist(name)) > 1:
            raise InvalidInput(f"{name} is given more than once.", code="invalid_request")
        value = given.get(name)
        if value:
            found[name] = check_value(name, value)
    return found


def check_value(name: str, value: str) -> str:
    if not (value.isascii() and value.isprintable() and len(value) <= LONGEST_VALUE):
        raise InvalidInput(
            f"{name} must be at most {LONGEST_VALUE} printable ASCII characters.", code="invalid_request"
        )
    return value
