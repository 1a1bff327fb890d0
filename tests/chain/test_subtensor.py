"""The real SDK, over a substrate that lives in memory."""

from datetime import timedelta

import bittensor as bt
import pytest
from bittensor_core import Keypair
from django.core.management import CommandError, call_command
from django.utils import timezone

from apps.chain.backends.base import Commitment, LedgerUnavailable
from apps.chain.refreshing import FOLLOWED_AT_ONCE, follow, refresh_snapshot
from apps.chain.standing import current_block, standing_of
from apps.chain.tasks import keep_snapshot_fresh
from apps.chain.wallet import ledger_signer, wallet_hotkey
from apps.console.services.ledger import set_entry
from apps.keys.callers import OPERATOR
from apps.protocol.errors import Conflict, NotFound, SetupError
from apps.scoring.validator.miners import registered_entry
from tests.support.callers import hotkey_headers, register
from tests.support.keypairs import ALICE, BOB, CAROL
from tests.support.nodes import warm_node
from tests.support.substrate import NETUID
from tests.support.vectors import vector


def test_stake_is_each_subnets_alpha_at_its_price(chain):
    chain.substrate.alpha[ALICE.ss58_address] = {0: 2 * 10**9, NETUID: 400 * 10**9, 9: 10**9}
    assert chain.stakes_tao([ALICE.ss58_address, CAROL.ss58_address]) == {
        ALICE.ss58_address: 2 + 400 * 0.25 + 3,
        CAROL.ss58_address: 0,
    }


def test_requests_read_the_snapshot_and_a_stale_one_fails_as_the_specs_say(chain, post, client, time_machine):
    def write(keypair):
        return post("/IngestSynapse", raw_embedding=vector(1), headers=hotkey_headers(keypair)).json()["code"]

    def role(keypair):
        return client.get("/me", headers=hotkey_headers(keypair)).json().get("role")

    assert (role(ALICE), write(BOB)) == (None, None)
    keep_snapshot_fresh()
    chain.substrate.is_down = True
    assert (role(ALICE), role(BOB), role(CAROL)) == ("validator", "user", None)
    assert (write(ALICE), write(BOB)) == (None, "insufficient_stake")
    time_machine.move_to(timezone.now() + timedelta(seconds=125))
    assert current_block() == 1010
    time_machine.shift(1100)
    keep_snapshot_fresh()
    assert (role(ALICE), write(BOB)) == (None, None)
    with pytest.raises(LedgerUnavailable):
        current_block()


def test_an_unregistered_hotkeys_stake_is_read_soon_after_its_first_write(chain, post):
    chain.substrate.alpha[CAROL.ss58_address] = {0: 10**9}
    refresh_snapshot()

    def refusal(keypair):
        return post("/IngestSynapse", raw_embedding=vector(1), headers=hotkey_headers(keypair)).json()["error"]

    assert refusal(CAROL).startswith(refusal(BOB) + ". This node has yet to read")
    keep_snapshot_fresh()
    assert refusal(CAROL) is None


def test_an_expert_group_outlasts_refreshes_of_the_chain(chain):
    refresh_snapshot()
    call_command("ledger", "group", BOB.ss58_address, "3")
    refresh_snapshot()
    assert registered_entry(BOB.ss58_address).expert_group == 3
    with pytest.raises(NotFound):
        call_command("ledger", "group", CAROL.ss58_address, "3")


def test_a_uid_that_changes_hands_leaves_its_old_hotkey_unregistered(chain):
    refresh_snapshot()
    chain.substrate.hotkeys[1] = CAROL.ss58_address
    refresh_snapshot()
    assert [standing_of(keypair.ss58_address).registered for keypair in (BOB, CAROL)] == [False, True]
    assert chain.metagraph()[1].axon == "192.0.2.7:8091"


def test_local_entries_mean_nothing_on_the_chain(db, request):
    register(CAROL, stake=5000)
    request.getfixturevalue("chain")
    refresh_snapshot()
    assert standing_of(CAROL.ss58_address).stake_tao == 0
    with pytest.raises(Conflict):
        set_entry(OPERATOR, hotkey=CAROL.ss58_address)


def test_weights_are_sent_without_zeros(chain):
    chain.substrate.storage["MaxWeightsLimit"] = 100
    assert chain.set_weights(ALICE, {1: 0.75, 2: 0.25, 3: 0.0}).accepted
    [sent] = chain.substrate.submitted
    assert (sent.params["dests"], sent.params["version_key"]) == ([1, 2], 100)


def test_refused_writes_come_back_as_receipts(chain):
    assert "not registered" in chain.set_weights(CAROL, {1: 1.0}).message
    chain.substrate.accepts = False
    assert not chain.set_weights(ALICE, {1: 1.0}).accepted
    chain.substrate.is_down = True
    assert not chain.commit(ALICE, "x").accepted


def test_a_commitment_is_written_and_read_back(chain):
    assert chain.commitment(BOB.ss58_address) is None
    assert chain.commit(BOB, "ab" * 32).accepted
    assert chain.commitment(BOB.ss58_address) == Commitment("ab" * 32, 1000)


def test_announce_signs_with_the_wallet(chain, settings, tmp_path):
    with pytest.raises(SetupError, match="ENGRAM_WALLET_NAME"):
        call_command("announce", "192.0.2.9")
    wallet = bt.Wallet("mine", "default", str(tmp_path)).create_new_hotkey(suppress=True)
    settings.ENGRAM_WALLET_PATH, settings.ENGRAM_WALLET_NAME = tmp_path, "mine"
    assert ledger_signer().ss58_address == wallet.hotkey.ss58_address
    call_command("announce", "192.0.2.9:9000")
    assert chain.substrate.submitted[0].params.items() >= {"ip": 0xC0000209, "port": 9000, "netuid": NETUID}.items()
    with pytest.raises(CommandError, match="refused"):
        call_command("announce", "node.example")


@pytest.mark.slow
def test_an_encrypted_hotkey_needs_its_password(tmp_path):
    wallet = bt.Wallet("mine", "hot", str(tmp_path))
    wallet.create_new_hotkey(suppress=True, use_password=True, hotkey_password="sesame")
    with pytest.raises(SetupError, match="ENGRAM_WALLET_PASSWORD"):
        wallet_hotkey(tmp_path, "mine", "hot", "")
    assert wallet_hotkey(tmp_path, "mine", "hot", "sesame").ss58_address == wallet.hotkeypub.ss58_address


def test_outside_hotkeys_take_turns_and_one_that_fails_keeps_its_stake_for_a_while(chain, time_machine):
    outsiders = [Keypair.create_from_uri(f"//{n}").ss58_address for n in range(70)]
    follow(outsiders)
    keep_snapshot_fresh()
    assert len(chain.substrate.scanned) == 2 + FOLLOWED_AT_ONCE
    keep_snapshot_fresh()
    keep_snapshot_fresh()
    assert sorted(chain.substrate.scanned) == sorted([*outsiders, *chain.substrate.hotkeys])

    chain.substrate.unreadable.add(ALICE.ss58_address)
    chain.substrate.alpha[BOB.ss58_address] = {0: 5 * 10**9}
    refresh_snapshot()
    assert [standing_of(keypair.ss58_address).stake_tao for keypair in (ALICE, BOB)] == [1, 5]
    time_machine.move_to(timezone.now() + timedelta(seconds=1300))
    refresh_snapshot()
    assert (standing_of(ALICE.ss58_address).stake_tao, standing_of(ALICE.ss58_address).registered) == (0, True)


def test_a_chain_that_is_down_is_asked_ever_more_rarely(chain, time_machine):
    chain.substrate.is_down = True
    time_machine.move_to(timezone.now(), tick=False)
    for _ in range(60):
        keep_snapshot_fresh()
        time_machine.shift(10)
    assert chain.substrate.asked_for_block == 6
    chain.substrate.is_down = False
    time_machine.shift(300)
    keep_snapshot_fresh()
    assert current_block() == 1000


def test_weights_that_the_reveal_would_discard_are_not_sent(chain):
    chain.substrate.storage["CommitRevealWeightsEnabled"] = True
    assert "no validator permit" in chain.set_weights(BOB, {0: 1.0}).message
    chain.substrate.storage["WeightsVersionKey"] = 101
    assert "version key 101" in chain.set_weights(ALICE, {1: 1.0}).message
    assert chain.substrate.submitted == []


def test_a_network_that_the_sdk_does_not_know_is_refused_by_name(tmp_path):
    node = warm_node(tmp_path, {"ENGRAM_SUBTENSOR_NETWORK": "testnet", "ENGRAM_NETUID": 450})
    said = node.manage("doctor", check=False).stderr
    assert ("the test network is test" in said, "Traceback" in said) == (True, False)
    assert all(name in said for name in bt.settings.NETWORKS)
