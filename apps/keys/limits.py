"""Sliding-window rate limits, counted in PostgreSQL so that they are exact across workers and machines."""

import ipaddress
from collections.abc import Iterator
from contextlib import contextmanager

from django.conf import settings
from django.db import transaction
from django.http import HttpRequest

from apps.common.sql import execute, lock_until_commit
from apps.keys.models import RateEvent
from apps.protocol.errors import RateLimited

CHARGE = """
WITH now AS (SELECT clock_timestamp() AS at, clock_timestamp() - make_interval(secs => %(window)s) AS opened),
oldest AS (
    SELECT at, running_total - cost AS before FROM keys_rateevent
    WHERE bucket = %(bucket)s AND at > (SELECT opened FROM now) ORDER BY at, id LIMIT 1
),
latest AS (SELECT running_total FROM keys_rateevent WHERE bucket = %(bucket)s ORDER BY at DESC, id DESC LIMIT 1),
room AS (SELECT coalesce((SELECT running_total - before FROM latest, oldest), 0) < %(limit)s AS remains),
charged AS (
    INSERT INTO keys_rateevent (bucket, at, cost, running_total)
    SELECT %(bucket)s, at, %(cost)s, coalesce((SELECT running_total FROM latest), 0) + %(cost)s
    FROM now, room WHERE remains AND %(cost)s > 0
)
SELECT remains, (SELECT extract(epoch FROM oldest.at - opened)::float FROM oldest, now) FROM room
"""


def charge(bucket: str, *, limit: int, window_secs: float, message: str, cost: int = 1) -> None:
    """Count a request, or raise RateLimited. One that costs several is let in while any room is left."""
    with _locked(bucket):
        params = {"bucket": bucket, "limit": limit, "window": window_secs, "cost": cost}
        [(admitted, wait_secs)] = execute(CHARGE, params)
    if not admitted:
        raise RateLimited(message, retry_after_secs=wait_secs)


@contextmanager
def _locked(bucket: str) -> Iterator[None]:
    with transaction.atomic(savepoint=False):
        lock_until_commit(bucket)
        yield


def refund(bucket: str) -> None:
    """Take back one charge. Attempts are charged before they run, so that simultaneous ones cannot all slip through."""
    with _locked(bucket):
        RateEvent.objects.filter(pk__in=RateEvent.objects.filter(bucket=bucket).order_by("-at", "-id")[:1]).delete()


def client_address(request: HttpRequest) -> str:
    """Return the nearest hop that is not a trusted proxy. An IPv6 client has a /64 to itself, which is its address."""
    hops = [*request.META.get("HTTP_X_FORWARDED_FOR", "").split(","), request.META.get("REMOTE_ADDR", "")]
    if not settings.ENGRAM_TRUSTED_PROXIES and ":" not in hops[-1]:
        return hops[-1]
    client = "unknown"
    for hop in reversed(hops):
        try:
            address = ipaddress.ip_address(hop.strip())
        except ValueError:
            break
        address = getattr(address, "ipv4_mapped", None) or address
        client = str(address)
        if address.version == 6:
            client = str(ipaddress.IPv6Network((int(address), 64), strict=False))
        if not any(address in network for network in settings.ENGRAM_TRUSTED_PROXIES):
            break
    return client
