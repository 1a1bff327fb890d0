import time

import pytest
from django.core.management import call_command

from apps.chain.backends.base import Neuron
from apps.chain.ledger import ledger
from apps.chain.models import Entry
from apps.chain.wallet import node_hotkey
from apps.keys.models import AuditEvent
from apps.protocol.errors import InvalidInput
from tests.support.keypairs import ALICE, BOB, CAROL

pytestmark = pytest.mark.django_db


def test_edits_apply_at_once_keep_other_fields_and_are_audited():
    call_command("ledger", "set", ALICE.ss58_address, "--stake", "250", "--validator")
    call_command("ledger", "set", BOB.ss58_address, "--axon", "[::1]:9000")
    call_command("ledger", "set", ALICE.ss58_address, "--axon", "node.example:1")
    assert ledger().metagraph() == [
        Neuron(ALICE.ss58_address, 0, True, "node.example:1"),
        Neuron(BOB.ss58_address, 1, False, "[::1]:9000"),
    ]
    assert ledger().stakes_tao([ALICE.ss58_address, CAROL.ss58_address]) == {
        ALICE.ss58_address: 250,
        CAROL.ss58_address: 0,
    }
    call_command("ledger", "remove", ALICE.ss58_address)
    call_command("announce", "192.0.2.9")
    assert ledger().metagraph()[0] == Neuron(node_hotkey(), 0, False, "192.0.2.9:8091")
    assert AuditEvent.objects.filter(action__startswith="ledger.").count() == 5


@pytest.mark.parametrize("options", [["--stake", "nan"], ["--stake=-1"], ["--axon", "a/b:1"], ["--axon", "host:70000"]])
def test_a_bad_entry_is_refused(options):
    with pytest.raises(InvalidInput):
        call_command("ledger", "set", ALICE.ss58_address, *options)
    assert not Entry.objects.exists()


def test_blocks_follow_the_clock_and_a_commitment_replaces_the_last(time_machine):
    time_machine.move_to(time.time(), tick=False)
    first = ledger().block()
    ledger().commit(ALICE, "one")
    time_machine.shift(120)
    ledger().commit(ALICE, "two")
    assert (ledger().commitment(ALICE.ss58_address).data, ledger().commitment(ALICE.ss58_address).block) == (
        "two",
        first + 10,
    )
