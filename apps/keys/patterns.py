"""The patterns that confine a key: a namespace's name, or a prefix that ends in `*`."""

from collections.abc import Iterable

from django.db.models import Q

WILDCARD = "*"


def is_prefix(pattern: str) -> bool:
    return pattern.endswith(WILDCARD)


def patterns_that_cover(name: str) -> list[str]:
    """Return every pattern that covers a name, or that covers all the names under a prefix."""
    stem = name.removesuffix(WILDCARD)
    return [name, *(stem[:length] + WILDCARD for length in range(1, len(stem) + 1))]


def covers(patterns: Iterable[str], name: str) -> bool:
    """Return whether one of the patterns covers a name, or all the names under a prefix."""
    return any(name.startswith(pattern[:-1]) if is_prefix(pattern) else name == pattern for pattern in patterns)


def matching_names(patterns: Iterable[str]) -> Q:
    """Return the condition that one of the patterns covers a namespace."""
    patterns = list(patterns)
    condition = Q(name__in=[pattern for pattern in patterns if not is_prefix(pattern)])
    for prefix in filter(is_prefix, patterns):
        condition |= Q(name__startswith=prefix[:-1])
    return condition


def only_name(patterns: list[str]) -> str:
    """Return the name if the patterns are exactly one name, or else an empty string."""
    return patterns[0] if len(patterns) == 1 and not is_prefix(patterns[0]) else ""
