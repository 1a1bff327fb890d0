"""The time zones that people can choose."""

from functools import cache
from zoneinfo import available_timezones

from apps.playground.models import Profile


@cache
def time_zones() -> frozenset[str]:
    return frozenset(available_timezones() - {"localtime", "Factory"})


def time_zone_of(principal: str) -> str:
    """Return the zone that a person chose. It is empty if they have not, or if this machine does not know it."""
    chosen = Profile.objects.filter(principal=principal).values_list("time_zone", flat=True).first()
    return chosen if chosen and chosen in time_zones() else ""
