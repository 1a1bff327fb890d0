"""A namespace's language and search model, and changing them while searches go on."""

from io import StringIO
from queue import Queue

import pytest
from django.core.management import call_command

from apps.embedding import catalogue
from apps.memory import indexing
from apps.memory.models import Memory, Window
from apps.memory.store import windows
from apps.memory.store.vectors import index_is_usable
from apps.protocol.errors import SetupError
from tests.support.models import OWN_MODEL
from tests.support.texts import FILLER, filler, texts
from tests.support.vectors import store

TURKISH = ["Kedim her sabah süt içer.", "Tren istasyonu şehrin kuzeyinde.", "Annem hastanede doktor olarak çalışıyor."]


@pytest.fixture
def space(post, ingest, admin_key):
    def create(name, stored, **options):
        response = post("/v1/namespaces", name=name, visibility="published", headers=admin_key, **options)
        assert response.status_code == 201, response.json()
        for text in stored:
            ingest(text, namespace=name, headers=admin_key)

    return create


@pytest.mark.parametrize(
    ("language", "stored", "asked"),
    [("german", "Die Häuser sind alt.", "Haus"), ("russian", "Мы говорили о книгах.", "книга")],
)
def test_words_are_stemmed_in_the_language_of_their_namespace(space, query, language, stored, asked):
    space("said", [stored], language=language)
    space("unsaid", [stored])
    assert [hit["namespace"] for hit in query(asked, mode="keyword")] == ["said"]


@pytest.mark.slow
def test_spaces_with_different_models_are_searched_together(space, post, search, settings):
    settings.ENGRAM_RERANKERS = {"other": "none"}
    space("tr", TURKISH, language="turkish", search_model="multilingual")
    space("en", [*FILLER[:9], "My uncle repairs bicycles."])
    assert search("What is my mother's job?", rerank=False)[0]["text"] == TURKISH[2]
    reply = post("/v1/search", query="Who fixes bikes?", top_k=20).json()
    assert reply["results"][0]["text"] == "My uncle repairs bicycles."
    assert {hit["namespace"]: hit["relevance"] is None for hit in reply["results"]} == {"en": False, "tr": True}
    assert "No reranker is set for turkish" in reply["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [{"language": "turkish"}, {"search_model": "multilingual"}])
def test_other_languages_get_a_relevance(space, search, chosen):
    space("tr", TURKISH, **chosen)
    assert texts(search("Annem nerede çalışıyor?", min_relevance=0.5)) == [TURKISH[2]]
    assert search("Fotosentezi açıklar mısın?", min_relevance=0.02) == []


def test_the_multilingual_reranker_is_fetched_when_first_needed_with_a_warning_meanwhile(space, post, monkeypatch):
    space("tr", TURKISH, language="turkish")
    asked = Queue()
    monkeypatch.delitem(catalogue._loaded, "multilingual-reranker", raising=False)
    monkeypatch.setattr(catalogue, "_next_attempt_at", {})
    monkeypatch.setattr(catalogue, "is_converted", lambda model: False)
    monkeypatch.setattr(catalogue, "fetch_model", lambda name, reranks: asked.put(name))
    reply = post("/v1/search", query="Tren istasyonu nerede?").json()
    assert reply["results"][0]["text"] == TURKISH[1]
    assert "multilingual-reranker is still being fetched" in reply["warnings"][0]
    assert asked.get(timeout=10) == "multilingual-reranker"


def test_an_operator_can_name_a_reranker_for_a_language(space, search, settings):
    settings.ENGRAM_RERANKERS = {"turkish": "reranker"}
    space("tr", TURKISH, language="turkish")
    assert search("Tren istasyonu nerede?")[0]["relevance"] > 0.5


def test_a_change_is_applied_in_steps_while_everything_stays_searchable(
    space, patch, admin_key, search, query, monkeypatch
):
    space("tr", TURKISH)
    cids = set(Memory.objects.values_list("cid", flat=True))
    changed = patch("/v1/namespaces/tr", admin_key, language="Turkish", search_model="multilingual").json()
    assert (changed["language"], changed["search_model"], indexing.count_outdated()) == ("turkish", "multilingual", 3)
    monkeypatch.setattr(indexing, "STEP_MEMORIES", 1)
    left = []

    def on_progress(count):
        left.append(indexing.count_outdated())
        assert [search(text)[0]["text"] for text in TURKISH] == TURKISH

    assert (indexing.update_outdated(on_progress), left) == ([], [2, 1, 0])
    assert search("Where is the railway station?")[0]["text"] == TURKISH[1]
    assert texts(query("hastane", mode="keyword")) == [TURKISH[2]]
    assert set(Memory.objects.values_list("cid", flat=True)) == cids


def test_the_nodes_defaults_apply_where_nothing_was_chosen(ingest, query, settings):
    ingest("Die Häuser sind alt.")
    settings.ENGRAM_LANGUAGE = "german"
    call_command("reindex", "--outdated", stdout=StringIO())
    assert len(query("Haus", mode="keyword")) == 1


@pytest.mark.parametrize(("field", "value"), [("language", "klingon"), ("search_model", "someone/anything")])
def test_only_known_languages_and_allowed_models_can_be_chosen(post, admin_key, field, value):
    response = post("/v1/namespaces", name="a", headers=admin_key, **{field: value})
    assert (response.status_code, field in response.json()["detail"]) == (422, True)


@pytest.mark.torch
def test_an_operators_own_model_is_used_with_its_prefixes(space, search, settings):
    settings.ENGRAM_SEARCH_MODELS = [OWN_MODEL]
    space("own", [*FILLER[:9], "My physician told me to stop drinking coffee."], search_model=OWN_MODEL)
    space("plain", ["My uncle repairs bicycles."])
    assert catalogue.search_model(OWN_MODEL).prefixes == ["query: ", "passage: "]
    assert set(Window.objects.values_list("model", flat=True)) == {OWN_MODEL}
    assert search("doctor's advice about caffeine", rerank=False)[0]["text"].startswith("My physician")
    assert search("Who fixes bikes?", rerank=False)[0]["namespace"] == "plain"


@pytest.mark.torch
@pytest.mark.django_db(transaction=True)
def test_a_model_of_another_width_gets_an_index_of_its_own(search, settings, tmp_path, monkeypatch):
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.models import Pooling

    model = SentenceTransformer(str(catalogue.local_folder(OWN_MODEL)))
    SentenceTransformer(modules=[model[0], Pooling(384, pooling_mode=("mean", "max"))]).save(
        folder := str(tmp_path / "wide")
    )
    settings.ENGRAM_SEARCH_MODEL = folder
    for module in ("apps.memory.store.windows", "apps.memory.search.meaning"):
        monkeypatch.setattr(f"{module}.EXACT_WINDOWS", 10)
    store([*filler(), {"text": "My physician told me to stop drinking coffee."}])
    assert indexing.update_outdated() == []
    assert index_is_usable(windows.index_name(folder, 768))
    assert search("doctor's advice about caffeine", rerank=False)[0]["text"].startswith("My physician")


def test_a_model_that_cannot_be_had_is_named_and_nothing_stops_being_found(
    space, patch, admin_key, search, ingest, settings
):
    settings.ENGRAM_SEARCH_MODELS = [missing := "/no/such/model"]
    space("team", ["My uncle repairs bicycles."])
    assert patch("/v1/namespaces/team", admin_key, search_model=missing).status_code == 200
    ingest("My physician told me to stop drinking coffee.", namespace="team", headers=admin_key)
    with pytest.raises(SetupError, match="no model in the folder /no/such/model"):
        call_command("reindex", "--outdated")
    assert search("Who fixes bikes?")[0]["text"].startswith("My uncle")
    assert search("doctor's advice about caffeine")[0]["text"].startswith("My physician")
