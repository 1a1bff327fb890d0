import gzip
import json
from contextlib import nullcontext

import httpx
import numpy as np
import pytest
from django.core.management import CommandError, call_command

from apps.keys.models import Namespace
from apps.memory.bulk_loading import BATCH_ITEMS, LARGE_IMPORT_ROWS
from apps.memory.models import Entry, Memory
from apps.memory.store.vectors import index_is_usable, index_set_aside, restore_index
from tests.support.files import pdf_of
from tests.support.nodes import migrated_node
from tests.support.vectors import vector
from tests.support.waiting import wait_for

TEXTS = ["Le café coûte 5 € – déjà payé.", 'She said "hi", then left;\nfor good.']
JSONL = "".join(json.dumps({"text": text, "metadata": {"n": "1"}}, ensure_ascii=False) + "\n" for text in TEXTS)
CSV = 'text,n\nLe café coûte 5 € – déjà payé.,1\n"She said ""hi"", then left;\nfor good.",1\n'


@pytest.fixture
def run(db, tmp_path):
    def ingest_file(name, content, *options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        call_command("ingest", tmp_path / name, *options)

    return ingest_file


def stored():
    return [(memory.text, memory.metadata) for memory in Memory.objects.order_by("pk")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(("name", "content"), [("a.jsonl", JSONL), ("a.csv", CSV)], ids=["jsonl", "csv"])
def test_encodings_and_line_ends_change_nothing(run, name, content, encoding, line_end):
    run(name, content.replace("\n", line_end).encode(encoding))
    assert stored() == [(text, {"n": "1"}) for text in TEXTS]


@pytest.mark.parametrize(
    "content",
    [
        "text;n\nOne, two;1\n",
        "```csv\ntext;n\nOne, two;1\n```\n",
        "sep=;\ntext;n\nOne, two;1\n",
        "Text \t n\nOne, two\t1\n",
        'Export of notes,,\n,,\ntext,n,\n\n"One, two", 1,\n,,\n',
        '"n"|"TEXT"\n"1"|"One, two"',
        'text,metadata\n"One, two","{""n"": ""1""}"\n',
    ],
)
def test_csv_dialects_change_nothing(run, content):
    run("a.csv", content)
    assert stored() == [("One, two", {"n": "1"})]


def test_a_file_gives_the_same_cid_as_http_and_can_be_run_again(run, ingest, capsys):
    lines = [{"text": "By file.", "metadata": {"k": 1.0}}, {"raw_embedding": vector(1)}]
    for _ in range(2):
        run("a.jsonl.gz", gzip.compress("\n".join(map(json.dumps, lines)).encode()))
    assert capsys.readouterr().out == "2 stored, 0 already there, 0 failed.\n0 stored, 2 already there, 0 failed.\n"
    assert [ingest(**line) for line in lines] == list(Memory.objects.order_by("pk").values_list("cid", flat=True))


def test_bad_lines_are_reported_by_number_and_good_ones_kept(run, capsys):
    lines = ['{"text": "één één"}', "{oops", "", '{"raw_embedding": [1]}', "7", '{"text": "x", "namespace": "mine"}']
    with pytest.raises(CommandError, match="5 failed"):
        run("a.jsonl", "\n".join(lines).encode() + b'\n{"text": "\xff"}\n{"text": "last", "id": 1}')
    assert [text for text, _ in stored()] == ["één één", "last"]
    report = capsys.readouterr().err
    for expected in ["line 2: Not valid JSON", "line 4: raw_embedding has 1", "line 5: Expected", "line 6: It names"]:
        assert expected in report
    assert "line 7: It has bytes that are not valid utf-8" in report
    assert "line 8: Fields outside `metadata` were not stored: id" in report


def test_bad_csv_rows_are_reported_by_the_line_where_they_start(run, capsys):
    with pytest.raises(CommandError):
        run("a.csv", 'text,n\n"two\nlines",1\nun,quoted,comma\n,3\n"never closed,4\nlost,5\n')
    report = capsys.readouterr().err
    assert "line 4: The row has 3 cells" in report
    assert "line 5: Nothing to store" in report
    assert "Lines 6 to 7 were skipped" in report
    assert stored() == [("two\nlines", {"n": "1"})]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", b"body,n\nx,1\n", "--text-column"),
        ("a.csv", b"text,n,n\nx,1,2\n", "twice"),
        ("a.jsonl.gz", gzip.compress(JSONL.encode(), mtime=0)[:-9], "cut short"),
        ("a.json", b'[{"text": " "}, {"text": ', "not valid"),
    ],
    ids=["column", "repeated", "gzip", "array"],
)
def test_an_unreadable_file_names_the_cause_and_stores_nothing(run, capsys, name, content, cause):
    with pytest.raises(CommandError):
        run(name, content, *(["--format", "csv"] if name == "a.csv" else []))
    assert cause in capsys.readouterr().err
    assert stored() == []


def test_plain_text_is_read_by_paragraph_or_by_line(run):
    run("a.txt", "First one.\r\nStill first.\r\n\r\nSecond one.\r\n")
    run("b.txt", "Third.\nFourth.\n", "--format", "lines")
    assert [text for text, _ in stored()] == ["First one.\nStill first.\n\nSecond one.", "Third.", "Fourth."]


@pytest.mark.slow
def test_a_folder_is_read_whole_and_can_be_read_again(db, tmp_path, capsys):
    (tmp_path / "deep").mkdir()
    (tmp_path / "deep/report.pdf").write_bytes(pdf_of(["The turbine was replaced in March, after a long wait."]))
    (tmp_path / "rows.csv").write_text(CSV)
    (tmp_path / ".hidden.txt").write_text("Not this.")
    (tmp_path / "broken.docx").write_bytes(b"PK\x03\x04 and no more")
    for summary in ("3 stored, 0 already there, 1 failed.\n", "0 stored, 3 already there, 1 failed.\n"):
        with pytest.raises(CommandError):
            call_command("ingest", tmp_path)
        printed = capsys.readouterr()
        assert (printed.out, "broken.docx: The file is damaged" in printed.err) == (summary, True)


def test_search_prints_a_table_or_json(ingest, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "160")
    cid = ingest("The boiler [bold]is\x1b[2J serviced in May.", metadata={"room": "cellar"})
    ingest("Our cat is called Pixel.")
    call_command("search", "heating", "-k", "1")
    heading, row = capsys.readouterr().out.splitlines()
    assert heading.split()[:2] == ["Score", "Text"]
    assert "The boiler [bold]is [2J serviced in May." in row
    call_command("search", "cat", "--json", "--filter", '{"room": "cellar"}')
    assert [hit["cid"] for hit in json.loads(capsys.readouterr().out)["results"]] == [cid]


def test_an_index_lost_by_an_interrupted_import_is_built_again(transactional_db):
    with pytest.raises(KeyboardInterrupt), index_set_aside():
        raise KeyboardInterrupt
    assert not index_is_usable()
    restore_index()
    assert index_is_usable()


@pytest.mark.parametrize("is_running", [True, False])
def test_a_large_load_gets_its_index_with_or_without_a_running_node(tmp_path, is_running):
    points = np.random.default_rng(0).standard_normal((LARGE_IMPORT_ROWS + BATCH_ITEMS, 384)).round(2).tolist()
    node = migrated_node(tmp_path)
    has_index = "from apps.memory.store.vectors import *; print(index_is_usable())"
    with node if is_running else nullcontext():
        said = node.manage("ingest", "-", input="".join(json.dumps({"raw_embedding": p}) + "\n" for p in points)).stderr
        assert "Building the search index" in said
        if is_running:
            found = httpx.post(f"{node.url}/QuerySynapse", json={"query_vector": points[-1]}).json()["results"]
            assert found[0]["score"] > 0.999
        else:
            assert "background" not in said
        wait_for(lambda: node.manage("shell", "-v", "0", "-c", has_index).stdout == "True\n", pause_secs=2)


@pytest.mark.parametrize(
    ("content", "texts"),
    [('text\tn\n"Open\t1\nshut"\t2\n', ['"Open', 'shut"']), ("text\nHello, world\n", ["Hello, world"])],
)
def test_tables_whose_writer_never_quotes(run, content, texts):
    run("a.csv", content)
    assert [text for text, _ in stored()] == texts


def test_a_json_document_fails_once_and_leaves_no_namespace(run):
    with pytest.raises(CommandError, match="1 failed"):
        run("a.json", json.dumps([{"text": "one"}], indent=2), "--namespace", "new", "--format", "jsonl")
    assert not Namespace.objects.exists()


@pytest.mark.parametrize(
    "written",
    [
        "2024-03-14T15:30:00Z", "2024-03-14 17:30+02:00", "2024/03/14 15:30", "14.03.2024 15:30", "14/03/2024 15:30",
        "3/14/24 3:30\u202fPM", "14 March 2024 15:30", "Mar 14th 2024 3:30pm", "Thu 14 Mar 2024 17:30:00 GMT+2",
        "14-Mar-2024 15:30 UTC", "2024年3月14日 15:30", "1710430200", "1710430200000",
    ],
)  # fmt: skip
def test_a_date_is_read_as_people_write_it(run, written):
    run("a.csv", f"text,Occurred At\nHello,{written}\n")
    assert (Entry.objects.get().occurred_at.isoformat(), stored()) == ("2024-03-14T15:30:00+00:00", [("Hello", {})])


@pytest.mark.parametrize(
    ("written", "options", "named"),
    [
        ("01/02/2024", [], "could be 2 January 2024 or 1 February 2024"),
        ("13/02/2024", ["--date-order", "mdy"], "does not fit"),
        ("March 2024", [], "not a whole date"),
        ("4 March", [], "not a whole date"),
        ("2024-02-30", [], "not a whole date"),
        ("2024-03-04 10:00 CST", [], "time zone CST"),
        ("45355", [], "spreadsheet"),
    ],
)
def test_a_doubtful_date_is_refused_by_name(run, capsys, written, options, named):
    with pytest.raises(CommandError):
        run("a.jsonl", json.dumps({"text": "Hello", "occurred_at": written}), *options)
    assert (named in capsys.readouterr().err, stored()) == (True, [])


def test_a_conversation_with_corrections_can_be_run_again(run, capsys):
    rows = ["text,thread,Who,When,key", "ok,t,Ann,01/02/2024,", "ok,t,Ann,01/02/2024,", "Leeds,,,,home", "York,,,,home"]
    options = [
        "--speaker-column",
        "who",
        "--occurred-at-column",
        "When",
        "--date-order",
        "dmy",
        "--timezone",
        "Asia/Tokyo",
    ]
    for summary in ("4 stored, 0 already", "0 stored, 4 already"):
        run("a.csv", "\n".join(rows), *options)
        assert summary in capsys.readouterr().out
    entries = list(Entry.objects.order_by("pk"))
    assert [(e.speaker, e.thread, e.version) for e in entries] == [("Ann", "t", 1)] * 2 + [("", "", 1), ("", "", 2)]
    assert entries[0].occurred_at.isoformat() == "2024-01-31T15:00:00+00:00"
