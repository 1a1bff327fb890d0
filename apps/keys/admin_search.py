"""Finding principals by name in the admin's lists."""

from functools import reduce
from operator import or_
from typing import Any

from django.contrib import messages
from django.contrib.auth.models import User
from django.db.models import Q, QuerySet, Value
from django.db.models.functions import Concat, Trim
from django.http import HttpRequest

from apps.keys.models import ApiKey, ApiKeyQuerySet

MAX_NAMESAKES = 1000


def users_called(name: str, lookup: str = "icontains") -> QuerySet[User]:
    users = User.objects.alias(full_name=Trim(Concat("first_name", Value(" "), "last_name")))
    return users.filter(Q(**{f"username__{lookup}": name}) | Q(**{f"full_name__{lookup}": name})).order_by("username")


def keys_called(name: str, lookup: str = "icontains") -> ApiKeyQuerySet:
    matches = Q(**{f"description__{lookup}": name}) | Q(**{f"entity_uri__{lookup}": name})
    return ApiKey.objects.filter(matches).order_by("-created_at")


def principals_called(request: HttpRequest, name: str, lookup: str = "icontains") -> list[str]:
    """Return the people and keys whose names match.

    It is a list and not a subquery, so that the index on a large table's principal can serve it.
    """
    if "\0" in name:
        return []
    found = [f"user:{pk}" for pk in users_called(name, lookup).values_list("pk", flat=True)[: MAX_NAMESAKES + 1]]
    found += [f"key:{pk}" for pk in keys_called(name, lookup).values_list("pk", flat=True)[: MAX_NAMESAKES + 1]]
    if len(found) > MAX_NAMESAKES:
        messages.warning(request, f"More than {MAX_NAMESAKES:,} have that name, so the older keys are left out.")
    return found[:MAX_NAMESAKES]


class SearchedByName:
    """Makes a list's search box also find the rows whose principals have that name."""

    principal_fields: list[str] = []

    def naming(self, principals: list[str], name: str) -> Q:
        """Return the condition that a row is about one of these principals, which `name` has found."""
        return reduce(or_, (Q(**{f"{field}__in": principals}) for field in self.principal_fields))

    def get_search_results(self, request: HttpRequest, queryset: QuerySet[Any], search_term: str) -> tuple[Any, bool]:
        found, has_duplicates = super().get_search_results(request, queryset, search_term)  # type: ignore[misc]
        name = search_term.strip()
        if name and "\0" not in name:
            found |= queryset.filter(self.naming(principals_called(request, name), name))
        return found, has_duplicates
