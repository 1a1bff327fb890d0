from apps.keys.models import Right
from apps.memory.models import Entry
from tests.support.team import agent, make_team

LEEDS, YORK = "I live in Leeds.", "I live in York now."


def held():
    return list(Entry.objects.live().order_by("pk").values_list("key", "memory__text"))


def test_following_the_advice_corrects_in_one_call_and_keeps_history_and_metadata(call, ann):
    first = call(ann, "remember", text=LEEDS, key="home", metadata={"topic": "places"})
    stray = call(ann, "remember", text=YORK)
    [similar] = stray["similar"]
    assert (similar["id"], similar["writer_name"], stray["status"]) == (first["id"], "Ann", "stored")

    corrected = call(ann, "remember", text=YORK, key=similar["key"], discard=stray["id"])
    assert (corrected["version"], corrected["discarded"]) == (2, True)
    assert (corrected["similar"], corrected["warnings"]) == ([], [])
    assert held() == [("home", LEEDS), ("home", YORK)]
    [hit] = call(ann, "recall", query="Where do I live?")["results"]
    assert (hit["id"], hit["writer_name"], hit["metadata"]) == (corrected["id"], "Ann", {"topic": "places"})

    retried = call(ann, "remember", text=YORK, key="home", discard=stray["id"])
    assert (retried["id"], retried["discarded"]) == (corrected["id"], False)
    assert held() == [("home", LEEDS), ("home", YORK)]


def test_the_advice_also_holds_for_a_memory_that_had_no_key(call, ann):
    first = call(ann, "remember", text=LEEDS)
    stray = call(ann, "remember", text=YORK)
    assert call(ann, "remember", text=YORK, key=stray["similar"][0]["key"], discard=stray["id"])["discarded"] is True
    assert held() == [(first["key"], LEEDS), (first["key"], YORK)]


def test_discard_takes_nothing_but_the_callers_own_keyless_copy_of_that_text(call, ann):
    boss = agent("Boss", Right.MANAGE)
    kept = [
        call(boss, "remember", text=LEEDS, key="home"),
        call(boss, "remember", text=YORK, key="diary"),
        call(boss, "remember", text="The cat is called Pixel."),
        call(ann, "remember", text=YORK),
    ]
    kept.append(call(boss, "remember", text=YORK, key="home"))
    for entry in kept:
        reply = call(boss, "remember", text=YORK, key="home", discard=entry["id"])
        assert reply["discarded"] is False
        assert "Nothing was discarded" in reply["warnings"][-1]
    only_copy = call(boss, "remember", text="Tea is at four.")
    reply = call(boss, "remember", text="Tea is at four.", key=only_copy["key"], discard=only_copy["id"])
    assert reply["discarded"] is False
    assert "only with the key" in call(boss, "remember", text=YORK, discard=kept[0]["id"])
    assert len(held()) == 6


def test_a_correction_with_a_stale_if_id_stores_and_discards_nothing(call, ann):
    stale = call(ann, "remember", text=LEEDS, key="home")["id"]
    call(ann, "forget", key="home")
    fresh = call(ann, "remember", text="I live in Hull.", key="home")["id"]
    stray = call(ann, "remember", text=YORK)["id"]
    assert "if_id" in call(ann, "remember", text=YORK, key="home", if_id=stale, discard=stray)
    assert len(held()) == 2
    assert call(ann, "remember", text=YORK, key="home", if_id=fresh)["version"] == 2


def test_a_corrected_message_stays_in_its_thread(call, ann):
    said = [{"speaker": "Bo", "text": "Which day?"}, {"speaker": "Cy", "text": "Monday."}]
    first, _ = call(ann, "remember", messages=said, thread="plan")["messages"]
    call(ann, "remember", text="Which day is the launch?", key=first["key"], if_id=first["id"])
    old, new = Entry.objects.filter(key=first["key"]).order_by("version")
    assert (new.thread, new.speaker, new.place) == ("plan", "Bo", old.place)


def test_forgetting_a_cid_takes_only_the_stray_copy_and_is_refused_if_several_keys_hold_it(call, ann):
    call(ann, "remember", text=LEEDS, key="home")
    cid = call(ann, "remember", text=YORK)["cid"]
    call(ann, "remember", text=YORK, key="home")
    diary = call(ann, "remember", text=YORK, key="diary")
    assert call(ann, "forget", cid=cid)["deleted"] is True
    assert "'diary', 'home'" in call(ann, "forget", cid=cid)
    assert held() == [("home", LEEDS), ("home", YORK), ("diary", YORK)]

    assert call(ann, "verify", id=diary["id"]).items() >= {"verified": True, "key": "diary"}.items()
    assert call(ann, "forget", id=diary["id"])["status"] == "erased"
    assert held() == [("home", LEEDS), ("home", YORK)]
    assert call(ann, "forget", key="diary").items() >= {"deleted": False, "status": "unchanged"}.items()
    assert "Give either" in call(ann, "forget", key="home", cid=cid)


def test_verify_fails_for_an_id_with_another_memorys_cid(call, ann):
    one, other = (call(ann, "remember", text=text) for text in (LEEDS, YORK))
    assert call(ann, "verify", id=one["id"], cid=one["cid"])["verified"] is True
    assert call(ann, "verify", id=one["id"], cid=other["cid"])["verified"] is False
    assert "id or its cid" in call(ann, "verify")


def test_forget_says_that_a_memory_is_in_the_trash(call, db):
    make_team(trash_days=30)
    ann = agent("Ann")
    reply = call(ann, "forget", id=call(ann, "remember", text=LEEDS)["id"])
    assert (reply["deleted"], reply["status"], "trash" in reply["outcome"]) == (True, "trashed", True)
    assert (held(), Entry.objects.count()) == ([], 1)


def test_a_writer_under_review_is_told_that_nothing_has_changed_yet(call, ann, post):
    boss, novice = agent("Boss", Right.MANAGE), agent("Novice", review=True)
    proposed = call(novice, "remember", text=YORK)
    assert (proposed["status"], proposed["id"]) == ("pending", None)
    assert "until a manager" in proposed["warnings"][0]
    assert call(novice, "remember", messages=[{"speaker": "Bo", "text": "Hello."}])["status"] == "pending"
    assert held() == []

    post(f"/v1/proposals/{proposed['proposal']}/approve", headers=boss.headers)
    [hit] = call(novice, "recall", query="Where do I live?")["results"]
    assert hit["approved_by"] == boss.principal
    correction = call(novice, "remember", text=YORK, key="home", discard=hit["id"])
    assert (correction["status"], correction["discarded"]) == ("pending", False)
    forgotten = call(novice, "forget", id=hit["id"])
    assert (forgotten["deleted"], forgotten["status"]) == (False, "pending")
    assert held() == [(proposed["key"], YORK)]
