"""Which hotkeys of the ledger are miners."""

from django.db import transaction

from apps.chain.models import Entry
from apps.chain.wallet import node_hotkey
from apps.keys.models import Ban
from apps.protocol.errors import Forbidden
from apps.scoring.models import Miner


@transaction.atomic
def sync_miners() -> list[Miner]:
    """List as miners the ledger's hotkeys that serve an axon, except this node's own and banned ones."""
    entries = Entry.objects.registered().exclude(axon="").exclude(hotkey=node_hotkey())
    entries = entries.exclude(hotkey__in=Ban.objects.values("hotkey")).order_by("hotkey")
    listed = [Miner(hotkey=entry.hotkey, uid=entry.uid, axon=entry.axon) for entry in entries]
    Miner.objects.bulk_create(listed, update_conflicts=True, unique_fields=["hotkey"], update_fields=["uid", "axon"])
    Miner.objects.listed().exclude(hotkey__in=[miner.hotkey for miner in listed]).update(uid=None)
    return list(Miner.objects.listed().order_by("uid"))


def registered_entry(hotkey: str) -> Entry:
    """Return a hotkey's entry in the ledger, or raise if it is banned or not registered."""
    if Ban.applies_to(hotkey):
        raise Forbidden("The hotkey is banned.", code="banned")
    entry = Entry.objects.registered().filter(hotkey=hotkey).first()
    if entry is None:
        raise Forbidden("The hotkey is not registered on this subnet.", code="not_registered")
    return entry
