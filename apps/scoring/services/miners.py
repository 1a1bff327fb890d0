from django.db import transaction

from apps.chain.models import Entry
from apps.chain.wallet import node_hotkey
from apps.common.jobs import enqueue
from apps.keys import actions, audit, gate
from apps.keys.callers import Caller
from apps.keys.models import Ban
from apps.scoring.models import Miner

# By name, so that web workers need not load the validator.
CHALLENGE = "apps.scoring.tasks.challenge_miner"


@transaction.atomic
def sync_miners() -> list[Miner]:
    """List as miners the ledger's hotkeys that serve an axon, except this node's own and banned ones."""
    entries = Entry.objects.registered().exclude(axon="").exclude(hotkey=node_hotkey())
    entries = entries.exclude(hotkey__in=Ban.objects.values("hotkey")).order_by("hotkey")
    listed = [Miner(hotkey=entry.hotkey, uid=entry.uid, axon=entry.axon) for entry in entries]
    Miner.objects.bulk_create(listed, update_conflicts=True, unique_fields=["hotkey"], update_fields=["uid", "axon"])
    Miner.objects.listed().exclude(hotkey__in=[miner.hotkey for miner in listed]).update(uid=None)
    return list(Miner.objects.listed().order_by("uid"))


@transaction.atomic
def request_challenge(caller: Caller, miner: Miner) -> None:
    gate.admit(caller, actions.CHALLENGE_MINER)
    audit.record(caller.principal, "miner.challenged", miner.hotkey)
    enqueue(CHALLENGE, miner.pk)
