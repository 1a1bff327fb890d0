"""The validator as a witness of miners' logs."""

from collections import defaultdict

from django.utils import timezone

from apps.scoring.models import Miner, WitnessedLog
from apps.scoring.peers.client import with_each
from apps.scoring.peers.logs import Sighting, check_log

KEPT_ORIGINS = 20


def witness_logs(miners: list[Miner]) -> None:
    """Check that each miner's log extends the checkpoint that was kept of it, and record what was seen."""
    kept: dict[int, dict[str, WitnessedLog]] = defaultdict(dict)
    for log in WitnessedLog.objects.filter(miner__in=miners):
        kept[log.miner_id][log.origin] = log
    sightings = with_each(miners, lambda peers, miner: check_log(peers, miner.axon, kept[miner.pk]))
    for miner, sighting in zip(miners, sightings, strict=True):
        if sighting is not None:
            _record_sighting(miner, sighting, kept[miner.pk].get(sighting.key.origin))


def _record_sighting(miner: Miner, sighting: Sighting, log: WitnessedLog | None) -> None:
    """Save a miner's new checkpoint, or its conflict with the one that was kept.

    After a conflict both checkpoints stay as they are, since they are the evidence.
    """
    now = timezone.now()
    if log is None:
        log = WitnessedLog(miner=miner, origin=sighting.key.origin, vkey=str(sighting.key))
        surplus = miner.logs.order_by("conflict_at", "-seen_at")[KEPT_ORIGINS - 1 :]
        WitnessedLog.objects.filter(pk__in=surplus.values("pk")).delete()
    if sighting.conflict:
        log.conflict_at = now
        if not log.conflict:
            log.conflict = sighting.conflict
            log.conflicting_checkpoint = sighting.checkpoint
    elif not log.conflict:
        log.checkpoint = sighting.checkpoint
    log.seen_at = now
    log.save()
