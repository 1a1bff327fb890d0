import pytest

from apps.memory.models import Memory, Proposal
from tests.support.team import Team, assert_verified


@pytest.fixture
def team(db):
    team = Team(trash_days=30)
    team.bo.write("own", "from before the review")
    team.grant(team.bo, "write", review=True)
    return team


def waiting(member):
    return member.get("/v1/proposals")["proposals"]


def approve(member, proposal, status=200):
    return member.post(f"/v1/proposals/{proposal}/approve", status)


def test_nobody_finds_a_proposal_until_it_is_approved(team):
    team.ann.write("budget", "5,000", metadata={"year": 2026})
    reply = team.bo.write("budget", "6,000", metadata={"year": 2027})
    assert (reply["status"], reply["id"]) == ("pending", None)
    assert team.bo.texts()["budget"] == "5,000"
    assert not Memory.objects.filter(text="6,000").exists()
    assert len(team.boss.changes(key="budget")) == 1
    assert waiting(team.ann) == []
    [proposal] = waiting(team.boss)
    assert waiting(team.bo) == [proposal]
    assert (proposal["action"], proposal["proposer_name"], proposal["conflict"]) == ("correct", "bo", False)
    assert proposal["diff"].splitlines()[-2:] == ["-5,000", "+6,000"]
    assert (proposal["previous_metadata"], proposal["metadata"]) == ({"year": 2026}, {"year": 2027})

    decision = approve(team.boss, reply["proposal"])
    [record] = team.ann.post("/v1/memories/get", keys=["budget"])["results"]
    assert (record["id"], record["cid"], record["version"]) == (decision["id"], reply["cid"], 2)
    assert (record["writer"], record["approved_by"]) == (team.bo.principal, team.boss.principal)
    change = team.boss.changes()[-1]
    assert (change["action"], change["actor_name"], change["approved_by"]) == ("correct", "bo", team.boss.principal)
    assert approve(team.boss, reply["proposal"], 404)["code"] == "unknown_proposal"
    team.boss.revert(ids=[change["id"]])
    assert team.ann.texts()["budget"] == "5,000"
    assert_verified()


def test_a_delete_waits_too(team):
    reply = team.bo.delete(keys=["own"])
    assert (reply["status"], reply["deleted"]) == ("pending", 0)
    assert "own" in team.ann.texts()
    approve(team.boss, *reply["proposals"])
    assert team.ann.texts() == {}
    assert team.boss.changes()[-1]["approved_by"] == team.boss.principal
    assert_verified()


def test_the_released_delete_route_does_not_claim_to_have_deleted(team):
    [record] = team.bo.records()
    reply = team.bo.client.delete(f"/retrieve/{record['cid']}?namespace=team").json()
    assert (reply["status"], reply["deleted"]) == ("pending", False)


@pytest.mark.parametrize("is_delete", [False, True])
def test_a_key_that_has_changed_meanwhile_is_a_conflict(team, is_delete):
    proposal = team.bo.delete(keys=["own"])["proposals"][0] if is_delete else team.bo.write("own", "new")["proposal"]
    team.ann.write("own", "by a colleague")
    assert [each["conflict"] for each in waiting(team.boss)] == [True]
    assert approve(team.boss, proposal, 409)["code"] == "proposal_conflict"
    assert team.ann.history("own") == ["by a colleague", "from before the review"]
    assert team.boss.post(f"/v1/proposals/{proposal}/reject")["status"] == "rejected"
    assert not Proposal.objects.exists()


def test_sending_it_twice_makes_one_proposal(team):
    assert team.bo.write("a", "text")["proposal"] == team.bo.write("a", "text")["proposal"]
    assert team.bo.write("own", "from before the review")["status"] == "stored"
    assert len(waiting(team.boss)) == 1


def test_a_batch_is_approved_in_order_and_is_embedded_then(team):
    items = [{"key": "a", "text": "first"}, {"key": "a", "text": "second"}, {"text": "ok", "thread": "chat"}]
    results = team.bo.post("/v1/memories", items=items)["results"]
    decisions = [approve(team.boss, result["proposal"]) for result in results]
    assert [decision["cid"] for decision in decisions] == [result["cid"] for result in results]
    assert team.ann.history("a") == ["second", "first"]


def test_only_a_manager_approves_and_a_proposer_may_withdraw(team):
    proposal = team.bo.write("a", "text")["proposal"]
    for member in (team.bo, team.ann, team.reader):
        approve(member, proposal, 403)
    team.ann.post(f"/v1/proposals/{proposal}/reject", 403)
    assert team.bo.client.post(f"/v1/proposals/{proposal}/reject", content_type="application/json").status_code == 200
    assert waiting(team.boss) == []


def test_a_revert_is_no_way_round_the_review(team):
    assert team.bo.revert(403, since="2020-01-01")["code"] == "under_review"


def test_a_proposal_that_was_changed_in_the_database_is_not_approved(team):
    proposal = team.bo.write("a", "text")["proposal"]
    Proposal.objects.update(proposer=team.ann.principal)
    assert approve(team.boss, proposal, 409)["code"] == "proposal_damaged"


def test_a_writer_cannot_bury_a_manager_in_proposals(team, settings):
    settings.ENGRAM_MAX_PROPOSALS = 1
    team.bo.write("a", "text")
    refused = team.bo.post("/v1/memories", 403, items=[{"text": "one more"}])
    assert (refused["code"], len(waiting(team.boss))) == ("too_many_proposals", 1)


@pytest.mark.parametrize("order", [("ann", "bo"), ("bo", "ann")])
def test_a_proposed_delete_shows_what_would_really_be_left(db, order):
    team = Team()
    for name in order:
        getattr(team, name).write("a", f"by {name}")
    team.grant(team.bo, "write", review=True)
    team.bo.delete(keys=["a"])
    [proposal] = waiting(team.boss)
    approve(team.boss, proposal["id"])
    assert (proposal["previous_text"], proposal["text"]) == (f"by {order[-1]}", "by ann")
    assert team.ann.texts() == {"a": "by ann"}
