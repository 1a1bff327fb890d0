"""Which rate limit a request counts against, and for how much. `apps.keys.limits` does the counting."""

from collections.abc import Iterable

from django.conf import settings

from apps.keys import limits
from apps.keys.actions import Rate
from apps.keys.callers import Caller
from apps.keys.models import ApiKey
from apps.protocol.errors import EngramError

SUBMISSIONS_PER_MINUTE = 30


def charge(caller: Caller, rate: Rate, *, cost: int, extra_work: Iterable[int]) -> None:
    """Count a request, or raise RateLimited. `extra_work` is consumed only if the caller has a limit."""
    if rate is Rate.ATTESTATION:
        _charge_attestation(caller)
    elif rate is Rate.SUBMISSION:
        _charge_submission(caller)
    elif rate is Rate.INVITATION:
        _charge_invitation(caller)
    else:
        _charge_lineage(caller, rate, cost, extra_work)


def _charge_lineage(caller: Caller, rate: Rate, cost: int, extra_work: Iterable[int]) -> None:
    """Count a request against the caller's limit and those of its parents, so that more keys bring no more room."""
    key_limits = [(each.key, each.key.rate_limit) for each in caller.lineage if each.key and each.key.rate_limit]
    root = caller.root
    counted_limits = [limit for _, limit in key_limits]
    if not root.is_named and rate is Rate.WRITE:
        counted_limits.append(settings.ENGRAM_RATE_LIMIT_MAX_REQUESTS)
    work = _total_work(extra_work, min(counted_limits)) if counted_limits else 0
    for key, _ in key_limits:
        _charge_key_for_work(key, work)
    if root.is_named:
        return
    if rate is Rate.WRITE:
        _charge_write(root, cost + work)
    else:
        _charge_read(root, cost)


def charge_keys_for_request(caller: Caller) -> None:
    """Count a request against the limits of an API key and its parents, whatever route it is for."""
    for each in caller.lineage:
        if each.key is not None and each.key.rate_limit is not None:
            _charge_key(each.key, limit=each.key.rate_limit, cost=1)


def _charge_key_for_work(key: ApiKey, work: int) -> None:
    if work and key.rate_limit is not None:
        # The request itself has been counted already, and may have taken the last room.
        _charge_key(key, limit=key.rate_limit + 1, cost=work)


def _charge_key(key: ApiKey, *, limit: int, cost: int) -> None:
    window = settings.ENGRAM_RATE_LIMIT_WINDOW_SECS
    message = f"Rate limit exceeded: max {key.rate_limit} requests per {window}s for this API key"
    limits.charge(key.principal, limit=limit, window_secs=window, message=message, cost=cost)


def _total_work(amounts: Iterable[int], limit: int) -> int:
    """Add up a request's extra work. A request is admitted whole while any room is left, so this has a ceiling."""
    ceiling = max(limit, settings.ENGRAM_MAX_BATCH_ITEMS)
    total = 0
    for amount in amounts:
        total += amount
        if total > ceiling:
            raise EngramError(
                f"Rate limit exceeded: the long texts in this request count as over {ceiling} more requests. "
                "Send fewer at a time, or use an API key that has no rate limit.",
                code="too_much_work",
                status=429,
            )
    return total


def _charge_write(caller: Caller, cost: int) -> None:
    limit = settings.ENGRAM_RATE_LIMIT_MAX_REQUESTS
    window = settings.ENGRAM_RATE_LIMIT_WINDOW_SECS
    per = "hotkey" if caller.hotkey else "address"
    message = f"Rate limit exceeded: max {limit} ingest requests per {window}s per {per}"
    bucket = f"ingest:{caller.hotkey or caller.address}"
    limits.charge(bucket, limit=limit, window_secs=window, message=message, cost=cost)


def _charge_read(caller: Caller, cost: int) -> None:
    limit = settings.ENGRAM_RATE_LIMIT_MAX_READS
    if not limit:
        return
    # A hotkey that no ledger lists costs nothing to replace, so it counts as its address.
    is_listed = caller.standing is not None and caller.standing.registered and caller.standing.stake_tao is not None
    if is_listed and not caller.is_repeat:
        per, bucket = "hotkey", f"read:{caller.hotkey}"
    else:
        per, bucket = "address", f"read:{caller.address}"
    window = settings.ENGRAM_RATE_LIMIT_WINDOW_SECS
    message = f"Rate limit exceeded: max {limit} reads per {window}s per {per} (ENGRAM_RATE_LIMIT_MAX_READS)"
    limits.charge(bucket, limit=limit, window_secs=window, message=message, cost=cost)


def _charge_attestation(caller: Caller) -> None:
    limit = settings.ENGRAM_RATE_LIMIT_MAX_REQUESTS
    window = settings.ENGRAM_RATE_LIMIT_WINDOW_SECS
    message = f"Rate limit exceeded: max {limit} attestations per {window}s per address"
    limits.charge(f"attest:{caller.address}", limit=limit, window_secs=window, message=message)


def _charge_submission(caller: Caller) -> None:
    message = f"Rate limit exceeded: max {SUBMISSIONS_PER_MINUTE} commitments and submissions per 60s per address"
    limits.charge(f"submit:{caller.address}", limit=SUBMISSIONS_PER_MINUTE, window_secs=60, message=message)


def _charge_invitation(caller: Caller) -> None:
    limit = settings.ENGRAM_INVITATION_REQUESTS_PER_MINUTE
    message = f"Too many requests about invitations: at most {limit} a minute per address. Wait, then try again."
    limits.charge(f"invitation:{caller.address}", limit=limit, window_secs=60, message=message)
