import pytest

from apps.common.sql import execute
from apps.console import health, log_checks, tasks
from apps.console.services import log_checks as checking
from apps.memory import indexing
from apps.memory.models import Memory
from tests.support.console import links_in, staff, words_of
from tests.support.team import Team
from tests.support.waiting import wait_for

CHECK = "/admin/receipts/log/check/"


@pytest.fixture
def team(db):
    team = Team(trash_days=30)
    team.ann.write("bill", "Pay the plumber.")
    team.ann.write("tea", "Tea is at four.")
    return team


def set_speaker(name):
    execute("SET session_replication_role = replica", prepare=False)
    execute("UPDATE memory_entry SET speaker = %s WHERE key = 'bill'", [name])


def test_the_total_leaves_out_the_trash(team):
    team.ann.delete(keys=["tea"])
    assert (Memory.objects.count(), health.total_memories()) == (2, 1)


def test_a_tamper_alert_leads_to_the_row_and_is_checked_again(team, admin_client, own_connection):
    set_speaker("Mallory")
    log_checks.check_sample()
    assert CHECK in links_in(admin_client.get("/admin/"), ".unwell").values()
    row = links_in(admin_client.get(CHECK))["Open it"]
    assert "Pay the plumber." in words_of(admin_client.get(row))
    assert "Changed since it was logged: speaker." in words_of(admin_client.get(row))
    assert "differs from" in words_of(admin_client.post(CHECK, follow=True))

    set_speaker("")
    assert "Changed since" not in words_of(admin_client.get(row))
    assert staff("view_log").post(CHECK).status_code == 403
    assert "The whole store agrees" in words_of(admin_client.post(CHECK, follow=True))
    assert "differs" not in words_of(admin_client.get("/admin/"))


def test_a_large_store_is_left_to_a_worker(team, admin_client, monkeypatch):
    monkeypatch.setattr(checking, "CHECKED_AT_ONCE", 1)
    assert "A check has been asked for" in admin_client.post(CHECK, follow=True).text
    tasks.check_everything()
    assert "The whole store agrees" in words_of(admin_client.get(CHECK))


def test_staff_see_only_the_names_that_their_permissions_show(team, own_connection):
    set_speaker("Mallory")
    log_checks.check_sample()
    nobody, keeper, reader = staff(), staff("view_log"), staff("view_memory")
    assert "no permissions" in words_of(nobody.get("/admin/"))
    assert "differs" not in nobody.get("/admin/").text
    for page in ("/admin/", CHECK):
        shown = words_of(keeper.get(page))
        assert ("differs from" in shown, "in team" in shown, "v1::" in shown) == (True, False, False)
    assert "in team" in words_of(reader.get("/admin/"))
    assert CHECK not in reader.get("/admin/").text


def test_a_reindex_without_its_model_shows_the_reason_and_the_progress(team, admin_client, settings):
    def change_model(name):
        assert (
            team.boss.client.patch("/v1/namespaces/team", {"search_model": name}, "application/json").status_code == 200
        )

    settings.ENGRAM_SEARCH_MODELS = [missing := "/no/such/folder"]
    change_model(missing)
    wait_for(lambda: "still being fetched" not in indexing.update_outdated()[0])
    [reason] = indexing.update_outdated()
    shown = words_of(admin_client.get("/admin/"))
    assert " ".join(reason.split()) in shown
    assert "0 of 2 memories have been indexed again" in shown
    assert missing not in staff("view_ban").get("/admin/").text
    change_model("default")
    indexing.update_outdated()
    assert "re-index" not in words_of(admin_client.get("/admin/"))
