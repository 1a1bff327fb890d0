import json
import re

import pytest

from apps.keys.models import Right
from apps.memory.models import Entry
from apps.memory.prompts import count_tokens
from tests.support.team import SECRET, agent, make_team

FERRIES = [f"The ferry to {port} leaves at 9." for port in ("Oban", "Mull", "Skye", "Iona", "Coll")]
SAID = [
    {"role": "user", "content": "Which day?"},
    {"role": "assistant", "content": [{"type": "text", "text": "Monday."}]},
]


def texts(prompt):
    return [line[2:] for line in prompt.splitlines() if line.startswith("> ")]


def current():
    return list(Entry.objects.live().filter(superseded_at=None).order_by("pk").values_list("memory__text", flat=True))


def test_a_default_recall_is_short_and_still_says_who_when_and_which(call, read, ann):
    other = agent("Claude Code on Bo's work laptop")
    ids = [call(other, "remember", text=text, key=f"travel/ferry-{n}")["id"] for n, text in enumerate(FERRIES)]
    call(other, "remember", text="Sourdough needs a warm kitchen.")
    text = read(ann, "recall", query="When does the ferry leave?")
    assert sorted(texts(text)) == sorted(FERRIES)
    assert len(text) <= 2 * len("".join(FERRIES)) + 500
    for entry_id in ids:
        assert re.search(rf'^{entry_id} \d{{4}}-\d\d-\d\d \S+ by "Claude Code.*{other.principal[:12]}', text, re.M)
    assert call(ann, "recall", query="When does the ferry leave?")["prompt"] == text


def test_recall_does_not_pad_unless_asked(call, read, ann):
    call(ann, "remember", text=FERRIES[0])
    assert read(ann, "recall", query="Who wrote the tax software?").startswith("Nothing was found that bears")
    assert len(call(ann, "recall", query="Who wrote the tax software?", min_relevance=0)["results"]) == 1


@pytest.mark.parametrize("mode", ["hybrid", "vector", "keyword"])
def test_every_mode_applies_the_budget_the_cut_off_and_the_context(call, read, ann, mode):
    call(ann, "remember", messages=[{"speaker": "Bo", "text": text} for text in ("Sourdough rises.", *FERRIES)])
    call(ann, "remember", text="The lighthouse is white. " * 100)
    for query in ("ferry", "lighthouse"):
        text = read(ann, "recall", query=query, mode=mode, max_tokens=120)
        assert count_tokens(text) <= 120
        assert query in texts(text)[0]
    assert texts(read(ann, "recall", query="sourdough", mode=mode, top_k=1, context=1))[1] == FERRIES[0]
    assert call(ann, "recall", query="Which ferry captain is oldest?", mode=mode, min_relevance=0.9)["results"] == []


def test_a_host_can_ask_for_the_text_alone(result_of, ann):
    result = result_of(ann, "remember", {"text": FERRIES[0]}, "/mcp?structured=0")
    assert ("structuredContent" in result, result["content"][0]["text"][:13]) == (False, "Stored as ent")


def test_arguments_are_taken_as_models_mean_them(call, read, ann):
    blanks = {"key": "", "namespace": "", "expires_at": "", "metadata": None, "messages": None, "if_id": ""}
    stored = call(ann, "remember", text=FERRIES[0], occurred_at="2026-03-04T19:30-08:00", **blanks)
    found = read(ann, "recall", query="ferry", top_k=None, mode="", filter="", min_trust_tier=None, timezone="")
    assert f"{stored['id']} 2026-03-04 19:30-08:00 by you" in found
    assert FERRIES[0] in read(ann, "remember", text=FERRIES[1], if_id=stored["id"])
    assert texts(read(ann, "history", id=stored["id"])) == [FERRIES[1], FERRIES[0]]
    assert "nothing was stored" in call(ann, "remember", text=FERRIES[2], if_id="ent_999999")
    assert call(ann, "forget", id="", cid=None, key=stored["key"])["deleted"] is True


def test_an_id_that_is_out_of_date_leads_to_the_current_version(call, read, ann):
    old = call(ann, "remember", text=FERRIES[0])["id"]
    new = call(ann, "remember", text=FERRIES[1], if_id=old)["id"]
    for text in (read(ann, "remember", text=FERRIES[2], if_id=old), read(ann, "forget", id=old)):
        assert (texts(text), new in text, "v1::" in text) == ([FERRIES[1]], True, False)
    assert texts(read(ann, "forget", id=new)) == current() == []


def test_a_transcript_is_stored_once_however_it_is_sent_again(call, read, db):
    make_team(secrets="redact")
    ann = agent("Ann")
    said = [*SAID, {"role": "user", "content": f"Use {SECRET}"}]
    first = call(ann, "remember", messages=said)
    assert call(ann, "remember", messages=said)["messages"] == first["messages"]
    yes = {"role": "assistant", "content": "Yes."}
    assert call(ann, "remember", messages=[*said, yes])["thread"] == first["thread"]
    for messages in ([yes], SAID, [{"role": "user", "content": "Sure?"}], [yes]):
        call(ann, "remember", messages=messages, thread=first["thread"])
    assert "Nothing was stored" in call(ann, "remember", messages=[yes, {"role": "user", "content": " "}])
    expected = ["Which day?", "Monday.", "Use [REDACTED]", "Yes.", "Sure?", "Yes."]
    assert texts(read(ann, "browse", thread=first["thread"])) == current() == expected


def test_a_write_that_makes_a_namespace_says_so(read, ann):
    assert "'taem' did not exist" in read(ann, "remember", text=FERRIES[0], namespace="taem")
    assert "did not exist" not in read(ann, "remember", text=FERRIES[1], namespace="taem")


def test_browsing_by_key_time_and_writer_in_pages(call, read, ann):
    bo = agent("Bo")
    call(ann, "remember", text="One.", key="plans/a", occurred_at="2026-03-04T23:30Z")
    call(bo, "remember", text="Two.", key="plans/b", occurred_at="2026-03-05T20:00Z")
    call(bo, "remember", text="Three.", key="profile/c")
    call(ann, "remember", messages=SAID)

    def browse(**conditions):
        return texts(read(ann, "browse", **conditions))

    assert browse(key="plans/") == browse(until="2026-03-05") == ["Two.", "One."]
    assert browse(since="2026-03-05", until="2026-03-05", timezone="Asia/Tokyo") == browse(writer="me") == ["One."]
    assert browse(writer="bo") == browse(writer=bo.principal[:12]) == ["Three.", "Two."]
    assert browse(kind="messages") == ["Monday.", "Which day?"]
    assert browse(after=re.search(r'after="(.+)"', read(ann, "browse", limit=2))[1]) == ["One."]
    assert "no date or time" in read(ann, "browse", since="last week")
    assert texts(read(ann, "briefing")) == ["Three.", "Two.", "One."]


def test_an_agent_sees_and_undoes_only_its_own_changes_even_if_it_manages(call, read, ann):
    boss = agent("Boss", Right.MANAGE)
    call(ann, "remember", text="Five thousand.", key="budget")
    call(boss, "remember", text="No limit.", key="budget")
    call(boss, "remember", messages=SAID)
    [anns], [own] = (re.findall(r"^chg_\d+", read(who, "changes"), re.M) for who in (ann, boss))
    assert texts(read(boss, "changes", with_messages=True)) == ["Monday.", "Which day?", "No limit.", "Five thousand."]

    assert "Only your own" in read(boss, "undo", ids=[anns, own])
    assert "changed again later" in read(ann, "undo", ids=[anns])
    assert texts(read(boss, "undo", ids=[own], preview=True)) == ["Five thousand."]
    assert "No limit." in current()
    undone = read(boss, "undo", ids=[own])
    assert ("No limit." in current(), "Five thousand." in current()) == (False, True)
    read(boss, "undo", ids=re.findall(r"as (chg_\d+)", undone))
    assert "No limit." in current()


def test_discovery_offers_only_what_is_served_in_plain_schemas(post, ann):
    tools = post("/mcp", {"jsonrpc": "2.0", "id": 1, "method": "tools/list"}, headers=ann.headers).json()["result"]
    assert re.findall(r"anyOf|\$ref|\$defs|null", json.dumps(tools)) == []
    version = "2026-07-28"
    meta = {"io.modelcontextprotocol/protocolVersion": version, "io.modelcontextprotocol/clientCapabilities": {}}

    def ask(method, **params):
        message = {"jsonrpc": "2.0", "id": 1, "method": method, "params": {"_meta": meta, **params}}
        headers = {**ann.headers, "MCP-Protocol-Version": version, "Mcp-Method": method}
        return post("/mcp", message, headers=headers).json()

    assert "true" not in json.dumps(ask("server/discover")["result"]["capabilities"])
    assert ask("subscriptions/listen", notifications={"toolsListChanged": True})["error"]["code"] == -32601
