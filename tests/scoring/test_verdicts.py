import json
from io import StringIO

import pytest
from django.core.management import call_command

from apps.protocol.scores import Formula
from apps.scoring.models import Miner
from apps.scoring.simulation import Behaviour, SimulatedMiner
from apps.scoring.validator.verdicts import standing_of, with_evidence
from tests.support.console import rows_in
from tests.support.vectors import store, vector

EXPECTED = {
    Behaviour.HONEST: "Good: it failed no challenge, and finds 100% of the right results",
    Behaviour.TRICKLES: "Weak: it has taken 2 of the 10 replicas offered.",
    Behaviour.KEEPS_MOST: "last failure: ",
    Behaviour.INVENTS_A_CROWD: "Weak: its searches find 0% of the right results.",
    Behaviour.DROPS_DATA: "Slashed: it passed 0% of its proofs",
    Behaviour.KEEPS_HASHES: "it passed 100% of its proofs and 0% of its audits",
}


@pytest.mark.slow
def test_only_an_honest_miner_is_called_good_and_each_cheat_has_its_cause(subnet, settings, admin_client):
    settings.ENGRAM_REPLICATION_FACTOR = 100
    store([{"raw_embedding": vector(n)} for n in range(10)])
    *miners, slow = subnet(*map(SimulatedMiner, [*EXPECTED, Behaviour.LIES_ABOUT_LATENCY]))
    output = StringIO()
    call_command("validate", "--rounds", "2", "--json", stdout=output)

    def standing(miner):
        return standing_of(with_evidence(Miner.objects.all()).get(hotkey=miner.hotkey))

    for miner in miners:
        assert EXPECTED[miner.behaviour] in json.loads(output.getvalue())["standings"][miner.hotkey]
        assert standing(miner).startswith("Good") == (miner.behaviour is Behaviour.HONEST)
    assert sum(standing(miners[1]) in row for row in rows_in(admin_client.get("/admin/scoring/miner/"))) == 1
    # The fixture allows far more time than a validator does.
    settings.ENGRAM_SCORE = Formula()
    assert standing(slow).startswith("Weak: it takes ")
