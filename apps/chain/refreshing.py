"""The refresh that copies the chain into the snapshot. Only workers and commands may run it."""

from collections.abc import Callable, Collection
from dataclasses import asdict
from datetime import timedelta

from django.conf import settings
from django.db import transaction
from django.db.models import F, Q
from django.utils import timezone

from apps.chain.backends.base import LedgerUnavailable
from apps.chain.ledger import ledger
from apps.chain.models import LOCAL, Entry, Snapshot, current_network
from apps.chain.signals import stakes_changed
from apps.chain.standing import is_fresh
from apps.common.sql import advisory_lock

FOLLOW_FOR = timedelta(days=1)
# Anyone can make hotkeys, and each one that is followed costs a call to the chain.
MAX_FOLLOWED = 2000
# Followed hotkeys take turns, so that no number of them delays the snapshot.
FOLLOWED_AT_ONCE = 50
RETRY_STAKE_AFTER = timedelta(minutes=2)
FIRST_PAUSE_SECS = 10
LONGEST_PAUSE_SECS = 300


def follow(hotkeys: Collection[str], *, always: bool = False) -> None:
    """Have the next refreshes read the stake of hotkeys that the metagraph does not list."""
    network = current_network()
    if network == LOCAL:
        return
    if not always and Entry.objects.current().filter(uid=None).count() >= MAX_FOLLOWED:
        return
    entries = [Entry(network=network, hotkey=key, stake_tao=None, wanted_at=timezone.now()) for key in sorted(hotkeys)]
    Entry.objects.bulk_create(
        entries, update_conflicts=True, unique_fields=["network", "hotkey"], update_fields=["wanted_at"]
    )


def keep_fresh() -> None:
    """Refresh the snapshot or the stakes that are due, unless the chain is being left alone after a failure."""
    snapshot = Snapshot.objects.filter(network=current_network()).first() or Snapshot()
    now = timezone.now()
    if snapshot.retry_at and now < snapshot.retry_at:
        return
    every_secs = min(settings.ENGRAM_METAGRAPH_REFRESH_SECS, settings.ENGRAM_ATTESTATION_STAKE_REFRESH_SECS)
    due_before = now - timedelta(seconds=every_secs)
    if snapshot.refreshed_at is None or snapshot.refreshed_at <= due_before:
        refresh_snapshot()
    else:
        never_tried = Q(stake_tried_at=None)
        followed_and_old = Q(uid=None, stake_tried_at__lte=due_before)
        failed = Q(stake_read_at=None) | Q(stake_read_at__lt=F("stake_tried_at"))
        to_retry = failed & Q(stake_tried_at__lte=now - RETRY_STAKE_AFTER)
        due = never_tried | followed_and_old | to_retry
        _ask_chain(lambda: _read_stakes(_next_hotkeys_in_turn(due)))


def refresh_snapshot() -> None:
    """Copy the metagraph and the stakes now. A failure keeps the old snapshot, which goes stale in time."""
    _ask_chain(_copy_metagraph)


def _ask_chain(ask: Callable[[], None]) -> None:
    """Call `ask`, unless another refresh is running. If the chain fails, record that and when to try again."""
    network = current_network()
    if network == LOCAL:
        return
    # The lock keeps a silent chain from tying up one worker thread after another.
    with advisory_lock("ledger-refresh", wait=False) as taken:
        if not taken:
            return
        try:
            ask()
        except LedgerUnavailable as error:
            snapshot, _ = Snapshot.objects.get_or_create(network=network)
            pause_secs = min(FIRST_PAUSE_SECS * 2 ** min(snapshot.failures, 10), LONGEST_PAUSE_SECS)
            snapshot.error = error.message
            snapshot.failures += 1
            snapshot.retry_at = timezone.now() + timedelta(seconds=pause_secs)
            snapshot.save()
            raise


def _copy_metagraph() -> None:
    chain = ledger()
    network = current_network()
    block = chain.block()
    started_at = timezone.now()
    listed = [Entry(network=network, stake_tao=None, **asdict(neuron)) for neuron in chain.metagraph()]
    hotkeys = [entry.hotkey for entry in listed]
    is_followed = Q(wanted_at__gte=started_at - FOLLOW_FOR)
    asked = hotkeys + _next_hotkeys_in_turn(~Q(hotkey__in=hotkeys) & is_followed)
    stakes = chain.stakes_tao(asked)
    with transaction.atomic():
        others = Entry.objects.current().exclude(hotkey__in=hotkeys)
        others.exclude(is_followed).delete()
        others.exclude(uid=None).update(uid=None, validator_permit=False, axon="", incentive=0)
        Entry.objects.bulk_create(
            listed,
            update_conflicts=True,
            unique_fields=["network", "hotkey"],
            update_fields=["uid", "validator_permit", "axon", "incentive"],
        )
        unread = len(asked) - len(stakes)
        error = f"The stake of {unread} of {len(asked)} hotkeys could not be read." if unread else ""
        Snapshot.objects.update_or_create(
            network=network,
            defaults={"block": block, "refreshed_at": started_at, "error": error, "failures": 0, "retry_at": None},
        )
        _save_stakes(asked, stakes)


def _next_hotkeys_in_turn(condition: Q) -> list[str]:
    """Return a batch of the hotkeys that meet `condition`, those that have waited longest first."""
    entries = Entry.objects.current().filter(condition).order_by(F("stake_tried_at").asc(nulls_first=True))
    return list(entries.values_list("hotkey", flat=True)[:FOLLOWED_AT_ONCE])


def read_pending_stakes() -> None:
    """Read the unknown stakes at once, for a command that has just followed a hotkey."""
    _read_stakes(_next_hotkeys_in_turn(Q(stake_tao=None)))


def _read_stakes(hotkeys: list[str]) -> None:
    if hotkeys:
        _save_stakes(hotkeys, ledger().stakes_tao(hotkeys))


@transaction.atomic
def _save_stakes(asked: list[str], stakes: dict[str, float]) -> None:
    """Save the stakes that were read.

    A hotkey that could not be read keeps its last stake, for as long as a snapshot would be trusted.
    """
    now = timezone.now()
    entries = list(Entry.objects.current().filter(hotkey__in=asked))
    for entry in entries:
        entry.stake_tried_at = now
        if entry.hotkey in stakes:
            entry.stake_tao = stakes[entry.hotkey]
            entry.stake_read_at = now
        elif not is_fresh(entry.stake_read_at):
            entry.stake_tao = None
    Entry.objects.bulk_update(entries, ["stake_tao", "stake_read_at", "stake_tried_at"], batch_size=500)
    stakes_changed.send(Entry)
