import json
import os
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from io import StringIO

import pytest
from django.core.files.base import ContentFile
from django.core.files.storage import default_storage
from django.core.management import CommandError, call_command
from django.utils import timezone
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from apps.chain.wallet import node_hotkey
from apps.common.sql import execute
from apps.facts.models import Fact, Retraction
from apps.files.models import Upload
from apps.keys.models import AuditEvent, Namespace
from apps.memory.models import Embedding, Entry, Memory, SpaceCounts
from apps.memory.store.removal import erase_entries
from apps.memory.store.vectors import index_is_usable
from apps.protocol.errors import InvalidInput
from apps.scoring.models import Round
from tests.support.callers import new_key
from tests.support.database import undone
from tests.support.vectors import store, vector

ME = "stigmem://acme.example/agent/me"
KEPT = [
    *(f"memory__{name}" for name in ("cid", "text", "text_sha256", "metadata_json", "embedding__exact")),
    *("namespace__name", "writer", "source", "created_at", "expires_at"),
]


def run(*arguments):
    call_command(*arguments, stdout=(output := StringIO()))
    return output.getvalue()


def contents():
    return list(Entry.objects.order_by("key", "namespace__name").values_list(*KEPT))


def empty_the_node():
    erase_entries(Entry.objects.all())
    for model in (Retraction, Fact, Namespace):
        model.objects.all().delete()


@pytest.fixture
def exported(ingest, post, settings, tmp_path):
    settings.ENGRAM_SOURCE_ATTESTATION = "enforce"
    key = new_key(entity_uri=ME)[1]
    for fields in [
        {"text": '=1+1\u2028"; DROP TABLE --\r\n<b>', "metadata": {"z": {"b": 1.0, "a": 10**30}}},
        {"text": "Case", "namespace": "team", "namespace_key": "k"},
        {"text": "case", "namespace": "team", "store_text": False, "expires_at": "2999-01-01T00:00:00Z"},
    ]:
        ingest(**fields, headers=key)
    for value, confidence in [("old", 1), ("old", 0), ("new", 1)]:
        post(
            "/v1/facts",
            headers=key,
            entity="e",
            relation="r",
            value={"type": "string", "v": value},
            confidence=confidence,
        )
    run("export", tmp_path / "all.jsonl")
    return tmp_path / "all.jsonl"


def test_export_then_import_keeps_everything_but_attests_nothing_anew(exported, query, client, admin_key):
    before = contents()
    assert exported.stat().st_mode & 0o777 == 0o600
    empty_the_node()
    run("import_memories", exported, "--dry-run")
    assert (contents(), Namespace.objects.count()) == ([], 0)
    for new in (3, 0):
        assert run("import_memories", exported) == f"Read 3 memories and 3 facts. {new} memories are new.\n"
    assert contents() == before
    assert len(query("case", namespace="team", namespace_key="k")) == 2
    [fact] = client.get("/v1/facts", headers=admin_key).json()["facts"]
    record = client.get(f"/retrieve/{query('drop', mode='keyword')[0]['cid']}").json()
    assert fact["value"]["v"] == "new"
    assert [(r["source"], r["attested"], r["origin"]["attested"]) for r in (fact, record)] == [(ME, None, True)] * 2


@pytest.mark.parametrize(
    ("damage", "cause", "kept"),
    [
        (lambda text: text.replace('"b":1.0', '"b":2.0'), "line 3: Its vector and metadata do not hash", 2),
        (lambda text: text.replace('"Case"', '"Vase"'), "line 4: Its text does not have", 2),
        (lambda text: "".join(text.splitlines(keepends=True)[:4]), "cut short", 2),
        (lambda text: "".join(line for line in text.splitlines(keepends=True) if "DROP" not in line), "had 9 lines", 2),
    ],
    ids=["metadata", "text", "cut", "line-lost"],
)
def test_a_damaged_export_is_named_and_its_good_lines_are_kept(exported, capsys, damage, cause, kept):
    empty_the_node()
    exported.write_text(damage(exported.read_text()))
    with pytest.raises(CommandError):
        run("import_memories", exported)
    assert (cause in capsys.readouterr().err, Memory.objects.count()) == (True, kept)


def test_an_import_never_pours_into_a_strangers_namespace_or_reads_an_unknown_format(exported):
    empty_the_node()
    Namespace.objects.create(name="team", owner="operator", visibility="published")
    with pytest.raises(CommandError):
        run("import_memories", exported)
    assert not Memory.objects.exclude(namespace=None).exists()
    for old, new in [('"spec"', '"other"'), ('"version":3', '"version":99')]:
        (changed := exported.with_name("changed.jsonl")).write_text(exported.read_text().replace(old, new))
        with pytest.raises(InvalidInput):
            run("import_memories", changed)


storable = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\x00"), max_size=8)
leaves = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | storable
metadatas = st.dictionaries(
    storable,
    st.recursive(leaves, lambda inner: st.lists(inner) | st.dictionaries(storable, inner), max_leaves=4),
    max_size=3,
)
items = st.fixed_dictionaries({"text": storable, "raw_embedding": st.integers(0, 2).map(vector), "metadata": metadatas})


@hypothesis_settings(max_examples=hypothesis_settings().max_examples // 3)
@given(st.lists(items, max_size=4))
def test_any_memories_survive_export_and_import(db, tmp_path, items):
    with undone():
        store(items)
        before = contents()
        run("export", tmp_path / "any.jsonl.gz")
        empty_the_node()
        run("import_memories", tmp_path / "any.jsonl.gz")
        assert contents() == before


def test_verify_names_what_is_damaged(ingest, upload, capsys):
    cids = [ingest(f"memory {n}") for n in range(4)]
    done = upload(b"A file.", "a.txt")
    assert run("verify") == "All 6 records are intact.\n"
    Memory.objects.filter(cid=cids[0]).update(metadata_json=json.dumps({"changed": 1}))
    Memory.objects.filter(cid=cids[1]).update(text="changed")
    Embedding.objects.filter(memories__cid=cids[2]).update(unit=vector(1)[:1] + [0.0] * 383)
    default_storage.delete(Upload.objects.get().file.name)
    with pytest.raises(CommandError, match="4 of 6"):
        call_command("verify")
    report = capsys.readouterr().out
    assert [name in report for name in (*cids, done["id"])] == [True, True, True, False, True]


def test_reindex_mends_both_indexes(transactional_db, ingest, query):
    cid = ingest("The vault code is zanzibar.")
    execute("DELETE FROM memory_posting")
    Memory.objects.update(term_count=0)
    SpaceCounts.objects.update(texts=0, terms=0)
    before = execute("SELECT 'embedding_hnsw'::regclass::oid", prepare=False)
    run("reindex")
    assert query("zanzibar", mode="keyword")[0]["cid"] == cid
    assert index_is_usable()
    assert execute("SELECT 'embedding_hnsw'::regclass::oid", prepare=False) != before


@pytest.mark.slow
def test_prune_follows_the_retention_settings(ingest, upload, settings, time_machine):
    ingest("brief")
    Entry.objects.update(expires_at=timezone.now() - timedelta(days=1))
    ingest("lasting")
    upload(b"")
    upload(b"Kept.", "kept.txt")
    Round.objects.create()
    stray = default_storage.save("uploads/ab/stray", ContentFile(b"x"))
    time_machine.move_to(timezone.now() + timedelta(days=31))
    settings.ENGRAM_KEEP_HISTORY_DAYS = 0
    assert "Would delete 1 expired memories\nWould delete 1 failed uploads\n" in run("prune", "--dry-run")
    assert (Memory.objects.count(), default_storage.exists(stray)) == (3, True)
    run("prune")
    assert (Memory.objects.count(), Embedding.objects.count(), Round.objects.count()) == (2, 2, 1)
    assert (default_storage.exists(stray), default_storage.exists(Upload.objects.get().file.name)) == (False, True)
    assert AuditEvent.objects.filter(actor="retention").count() == 2


def test_another_nodes_user_is_not_taken_for_one_of_this_node(db, tmp_path):
    store([{"text": "By a user."}], Namespace.objects.create(name="theirs", owner="user:1"), writer="user:1")
    run("export", path := tmp_path / "all.jsonl")
    empty_the_node()
    path.write_text(path.read_text().replace(node_hotkey(), "elsewhere"))
    run("import_memories", path)
    assert Entry.objects.values_list("writer", "namespace__owner").get() == ("user:1@elsewhere", "operator")


def test_an_export_goes_through_a_link_and_into_a_pipe(exported, tmp_path):
    (link := tmp_path / "link").symlink_to(tmp_path / "target")
    run("export", link)
    assert (link.is_symlink(), link.read_text()) == (True, exported.read_text())
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        received = pool.submit(pipe.read_text)
        run("export", pipe)
    assert (pipe.is_fifo(), received.result()) == (True, exported.read_text())


def test_prune_spares_the_files_of_an_earlier_database(db):
    name = default_storage.save("uploads/ab/earlier", ContentFile(b"x"))
    os.utime(default_storage.path(name), (0, 0))
    run("prune")
    assert default_storage.exists(name)
