"""The project's own parsers, on damaged and arbitrary input. Each gives a usable result or a named error."""

import json
import re
from contextlib import suppress
from datetime import UTC, datetime
from io import BytesIO, StringIO

import pytest
from django.core.management import CommandError, call_command
from hypothesis import example, given
from hypothesis import strategies as st
from selectolax.lexbor import LexborHTMLParser

from apps.files.readers.decoding import detect_encoding
from apps.files.records.dates import DateStyle, read_date
from apps.files.records.files import read_records
from apps.keys.models import Namespace
from apps.memory.filters import OPERATORS
from apps.memory.models import Entry
from apps.memory.schemas.requests import parse_item
from apps.memory.search.periods import read_times
from apps.memory.terms import document_terms
from apps.playground.rendering import rendered
from apps.protocol.errors import EngramError
from apps.protocol.jsontext import parse_json
from apps.protocol.messages import NAMESPACE_FIELDS
from tests.support import reference
from tests.support.callers import CONVENTIONS, signed
from tests.support.damage import any_json, any_text, damaged, with_any_part
from tests.support.database import undone
from tests.support.keypairs import ALICE
from tests.support.vectors import store, vector

RECORDS = {
    "csv": 'sep=;\ntext;metadata;raw_embedding;n\n"One ""and""\ntwo";{"a":[1]};;é\nThree;;[1];\n',
    "jsonl": '{"text": "One é", "metadata": {"a": [1.5, null]}, "expires_at": 4e9}\n{"text": "\\ud83d\\ude00"}\n',
}


@pytest.mark.parametrize("file_format", RECORDS)
@given(data=st.data(), encoding=st.sampled_from(["utf-8", "utf-16", "utf-16-le", "cp1252"]))
def test_a_damaged_file_of_records(file_format, data, encoding):
    content = data.draw(damaged(RECORDS[file_format].encode(encoding)))
    with suppress(EngramError):
        file = read_records(BytesIO(content), file_format, encoding=None, text_column="text")
        for entry in file.records:
            assert 1 <= entry.line <= file.line_count
            if not isinstance(item := entry.error or parse_item(entry.fields, None), EngramError):
                assert b"\x00" not in json.dumps([item.text, item.metadata], ensure_ascii=False).encode()


@given(st.binary(max_size=200))
def test_any_bytes_get_an_encoding_and_a_guessed_one_can_read_them(content):
    encoding = detect_encoding(stream := BytesIO(content))
    assert stream.tell() == 0
    assert len(content.decode(encoding.name, "strict" if encoding.guessed else "replace")) <= len(content)


@given(any_json().map(lambda value: json.dumps(value).encode()).flatmap(damaged))
def test_json_is_read_as_the_standard_library_reads_it(document):
    try:
        value = parse_json(document, max_depth=32)
    except EngramError:
        with pytest.raises(ValueError):  # noqa: PT011
            json.loads(document)
    else:
        assert json.dumps(value) == json.dumps(json.loads(document))


filter_keys = st.sampled_from([*OPERATORS, "$and", "$or", "$created_at", "a", "a.0", "", "."]) | any_text


@given(conditions=st.dictionaries(filter_keys, any_json(filter_keys), max_size=2))
def test_any_json_as_a_filter(post, conditions):
    store([{"raw_embedding": vector(1), "metadata": {"a": [1, {"": None}]}}])
    assert post("/list", filter=conditions).status_code in (200, 400)


@given(text=st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\x00")).filter(str.strip))
@example(text="The é-1 of it")
def test_any_text_with_a_word_in_it_is_found_by_its_own_keywords(query, text):
    with undone():
        [cid] = store([{"text": text, "raw_embedding": vector(1)}])
        found = [hit["cid"] for hit in query(text, mode="keyword")]
    has_a_plain_word = re.search(r"(?<![\w'’])[A-Za-z0-9]", text)
    assert found == ([cid] if has_a_plain_word or document_terms(text) else [])


@pytest.mark.parametrize("convention", CONVENTIONS)
@given(data=st.data())
def test_a_damaged_credential_is_refused_or_still_its_signers(post, settings, convention, data):
    settings.ENGRAM_ANONYMOUS = "none"
    body, headers = signed(convention, ALICE, "/IngestSynapse", {"raw_embedding": vector(1)})
    if convention == "body":
        name = data.draw(st.sampled_from(["hotkey", "nonce", "signature", *NAMESPACE_FIELDS]))
        body = json.dumps({**json.loads(body), name: data.draw(any_json())})
    else:
        name = data.draw(st.sampled_from(sorted(headers)))
        headers[name] = data.draw(damaged(headers[name].encode())).decode("latin-1")
    with undone():
        status = post("/IngestSynapse", body, headers=headers).status_code
        writers = list(Entry.objects.values_list("writer", flat=True))
    assert (status, writers) in [(200, [f"hotkey:{ALICE.ss58_address}"]), (400, []), (401, [])]


@pytest.fixture
def export(post, admin_key):
    with undone():
        store([{"text": "Kept.", "metadata": {"a": 1}}], Namespace.objects.create(name="team", owner="operator"))
        post("/v1/facts", headers=admin_key, entity="e", relation="r", value={"type": "null"}, source="s")
        call_command("export", stdout=(output := StringIO()))
    return output.getvalue()


@given(data=st.data())
def test_an_export_with_any_value_in_any_field_imports_only_what_verifies(export, tmp_path, data):
    lines = list(map(json.loads, export.splitlines()))
    line = lines[data.draw(st.integers(0, len(lines) - 1))]
    line[data.draw(st.sampled_from(sorted(line)))] = data.draw(any_json())
    (path := tmp_path / "export.jsonl").write_text("\n".join(map(json.dumps, lines)))
    with undone():
        with suppress(CommandError, EngramError):
            call_command("import_memories", path, stdout=StringIO())
        call_command("verify", stdout=(report := StringIO()))
        assert "are intact" in report.getvalue()


TOOL_CALLS = {
    "remember": {"messages": [{"text": "Hello.", "speaker": "a"}], "thread": "t", "metadata": {"a": 1}},
    "recall": {"query": "hello", "top_k": 2, "filter": {"a": 1}, "max_tokens": 50, "mode": "hybrid"},
    "history": {"key": "k"},
    "verify": {"cid": "v1::00"},
    "forget": {"key": "k"},
    "briefing": {"max_tokens": 50, "timezone": "UTC"},
    "browse": {"key": "k", "since": "2026-01-01", "writer": "a", "after": "1"},
    "changes": {"limit": 2, "after": "1"},
    "undo": {"ids": ["chg_1"], "preview": True},
}


@pytest.mark.parametrize("tool", TOOL_CALLS)
@given(data=st.data())
def test_any_change_to_an_mcp_message_gets_a_json_rpc_answer(post, admin_key, tool, data):
    message = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": tool, "arguments": {}}}
    message["params"]["arguments"] = data.draw(with_any_part(TOOL_CALLS[tool]))
    with undone():
        for sent in (message, data.draw(with_any_part(message))):
            reply = post("/mcp", json.dumps(sent), headers=admin_key)
            assert reply.status_code in (200, 202, 400)
            assert reply.status_code != 200 or reply.json().keys() & {"result", "error"}


TRUE_CID = reference.spec_cid(vector(1), {})
TRUTH = {"embedding": vector(1), "cid": TRUE_CID, "top_k_cids": [TRUE_CID], "text": "a"}


@given(line=with_any_part(TRUTH))
@example(line=TRUTH)
@example(line={**TRUTH, "embedding": vector(2)})
def test_a_changed_line_of_ground_truth_is_stored_under_its_cid_or_is_named(db, tmp_path, line):
    path, complaints = tmp_path / "truth.jsonl", StringIO()
    path.write_text(json.dumps(line))
    with undone():
        try:
            call_command("load_ground_truth", path, stdout=StringIO(), stderr=complaints)
        except CommandError:
            assert "line 1: " in complaints.getvalue()
            assert not Entry.objects.exists()
            assert line != TRUTH
        else:
            assert (line["embedding"], line["cid"]) == (TRUTH["embedding"], TRUE_CID)
            assert list(Entry.objects.values_list("memory__cid", flat=True)) == [TRUE_CID]


DATE_WORDS = (
    "0 1 2 13 29 31 99 0000 0001 2024 9999 may feb last next this in ago two a day weeks months years yesterday "
)
DATE_WORDS += "before since between and to "
DATE_WORDS += "monday - / . : T Z + 24:00 23:59 +99:99 GMT pm st 年 月 日 ٣ ² İ nan inf 1e9 999999999999"
date_like = st.lists(st.sampled_from([*DATE_WORDS.split(), *" " * 20]), max_size=12).map("".join)


@given(date_like, st.sampled_from([None, "dmy", "mdy"]))
def test_anything_like_a_date_in_a_file_is_one_instant_or_is_refused(text, order):
    with suppress(EngramError):
        moment = read_date(text, DateStyle(order))
        assert read_date(moment.isoformat(), DateStyle()) == moment


@given(date_like)
def test_anything_like_a_date_in_a_query_gives_periods_that_run_forward(text):
    assert all(each.start < each.end for each in read_times(text, datetime(2024, 2, 29, tzinfo=UTC)).periods)


MARKUP = [
    "<script>",
    "<img src=x>",
    "[a](javascript:b)",
    "![a](//b)",
    "<http://a>",
    "`",
    "```",
    "|",
    "|-|",
    "\n",
    "#",
    "&lt;",
    "~~",
    " ",
]


@given(
    st.lists(st.sampled_from(MARKUP) | any_text, max_size=10).map("".join),
    any_text | st.sampled_from(MARKUP),
    st.sampled_from([None, "a.md", "a.py", "a.xlsx"]),
)
def test_any_stored_text_is_drawn_with_no_script_link_or_picture(text, query, filename):
    for element in LexborHTMLParser(rendered(text, query, filename=filename)).css("*"):
        assert element.tag not in ("script", "a", "img")
        assert not element.attributes.keys() & {"href", "src"}
