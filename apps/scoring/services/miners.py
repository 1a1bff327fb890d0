"""What callers may know of the miners and the ledger, and asking for a challenge."""

from typing import Any

from django.db import transaction

from apps.chain.models import Entry
from apps.chain.standing import current_block, is_stale
from apps.common.jobs import enqueue
from apps.keys import actions, audit, gate
from apps.keys.callers import Caller
from apps.protocol.errors import InvalidInput, NotFound
from apps.protocol.signatures import canonical_hotkey
from apps.scoring.models import Miner, Round
from apps.scoring.schemas import MetagraphReply, NeuronInfo
from apps.scoring.validator.standings import history, latest_round, leaderboard

# By name, so that web workers need not load the validator.
CHALLENGE = "apps.scoring.tasks.challenge_miner"


def get_leaderboard(caller: Caller) -> tuple[Round | None, list[dict[str, Any]]]:
    """Return the last round, and its scores."""
    gate.admit(caller, actions.READ_LEDGER)
    latest = latest_round()
    return latest, leaderboard(latest)


def get_miner(caller: Caller, address: str) -> tuple[Miner, list[dict[str, Any]]]:
    """Return a miner, and its recent scores."""
    gate.admit(caller, actions.READ_LEDGER)
    try:
        miner = Miner.objects.get(hotkey=canonical_hotkey(address))
    except (Miner.DoesNotExist, InvalidInput):
        raise NotFound("This validator knows no miner with that hotkey.") from None
    return miner, history(miner)


def get_metagraph(caller: Caller) -> MetagraphReply:
    gate.admit(caller, actions.READ_LEDGER)
    neurons = []
    for entry in Entry.objects.registered().order_by("uid"):
        host, _, port = entry.axon.rpartition(":")
        neurons.append(
            NeuronInfo(
                uid=entry.uid or 0,
                hotkey=entry.hotkey,
                ip=host.strip("[]") or None,
                port=int(port) if port else None,
                incentive=entry.incentive,
            )
        )
    return MetagraphReply(neurons=neurons, block=None if is_stale() else current_block())


@transaction.atomic
def request_challenge(caller: Caller, miner: Miner) -> None:
    gate.admit(caller, actions.CHALLENGE_MINER)
    audit.record(caller.principal, "miner.challenged", miner.hotkey)
    enqueue(CHALLENGE, miner.pk)
