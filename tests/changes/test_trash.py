from datetime import timedelta

import pytest
from django.utils import timezone

from apps.console.retention import prune
from apps.memory.models import Embedding, Entry, Memory
from tests.support.team import Team, assert_verified, now, reasons


@pytest.fixture
def team(db):
    return Team(trash_days=30)


def test_a_delete_hides_from_every_route_at_once(team):
    written = team.ann.post("/IngestSynapse", key="a", text="The xylophone is in the attic.", metadata={"room": "top"})
    cid, moment = written["cid"], now()
    reads = {
        "vector": lambda: team.boss.post("/QuerySynapse", query_text="xylophone")["results"],
        "keyword": lambda: team.boss.post("/QuerySynapse", query_text="xylophone", mode="keyword")["results"],
        "search": lambda: team.boss.search("xylophone"),
        "list": team.boss.records,
        "as of": lambda: team.boss.records(as_of=moment),
        "history": lambda: team.boss.history("a"),
        "by key": lambda: team.boss.post("/v1/memories/get", keys=["a"])["results"],
        "by cid": lambda: team.boss.post("/v1/memories/get", cids=[cid])["results"],
        "by id": lambda: team.boss.post("/v1/memories/get", ids=[written["id"]])["results"],
        "values": lambda: team.boss.post("/v1/memories/values", name="room")["values"],
    }
    assert [name for name, read in reads.items() if not any(read())] == []
    assert team.ann.delete(keys=["a"])["status"] == "trashed"
    assert [name for name, read in reads.items() if any(read())] == []
    team.boss.get(f"/retrieve/{cid}", 404)
    team.boss.get(f"/v1/receipts/{cid}", 404)
    team.boss.post("/ChallengeSynapse", 404, cid=cid, nonce_hex="00" * 32, expires_at=timezone.now().timestamp() + 60)
    assert team.ann.delete(keys=["a"])["deleted"] == 0
    assert_verified()


def test_a_key_in_the_trash_is_free_to_be_written_again(team):
    old = team.ann.write("a", "same")
    team.ann.delete(keys=["a"])
    new = team.ann.write("a", "same", if_version=0)
    assert new["id"] != old["id"]
    assert team.ann.history("a") == ["same"]
    assert_verified()


def test_it_is_erased_when_its_days_are_over(team, monkeypatch):
    team.ann.write("a", "text")
    team.ann.delete(keys=["a"])
    deleted_at = timezone.now()
    monkeypatch.setattr(timezone, "now", lambda: deleted_at + timedelta(days=29))
    assert dict(prune())["memories in the trash"] == 0
    monkeypatch.setattr(timezone, "now", lambda: deleted_at + timedelta(days=31))
    # Before it is pruned, it already counts as erased.
    assert reasons(team.ann.revert(ids=[team.ann.changes()[-1]["id"]])) == {"a": "erased"}
    assert dict(prune())["memories in the trash"] == 1
    assert (Entry.objects.count(), Memory.objects.count(), Embedding.objects.count()) == (0, 0, 0)
    assert [change["key"] for change in team.ann.changes()] == [None, None]
    assert_verified()


def test_only_a_manager_erases_at_once(team):
    team.ann.write("a", "text")
    team.ann.delete(403, keys=["a"], erase=True)
    team.ann.delete(keys=["a"])
    assert team.boss.delete(keys=["a"], erase=True)["status"] == "erased"
    assert not Memory.objects.exists()


def test_deleting_the_namespace_erases_its_trash(team):
    team.ann.write("a", "text")
    team.ann.delete(keys=["a"])
    assert team.boss.client.delete("/v1/namespaces/team").status_code == 200
    assert not Memory.objects.exists()
    assert_verified()


@pytest.mark.parametrize(("default", "status"), [(0, "erased"), (7, "trashed")])
def test_there_is_no_trash_unless_the_namespace_or_the_node_asks(db, settings, default, status):
    settings.ENGRAM_TRASH_DAYS = default
    team = Team()
    team.ann.write("a", "text")
    assert team.ann.delete(keys=["a"])["status"] == status
    assert Memory.objects.exists() is (status == "trashed")


def test_erasing_from_the_trash_spares_what_the_key_has_held_since(team):
    team.ann.write("a", "1")
    trashed = team.ann.write("a", "2")
    team.ann.delete(keys=["a"])
    team.ann.write("a", "3")
    team.ann.write("a", "4")
    assert [entry["version"] for entry in team.boss.delete(ids=[trashed["id"]], erase=True)["entries"]] == [1, 2]
    assert team.ann.history("a") == ["4", "3"]
