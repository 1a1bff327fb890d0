import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.urls import reverse
from selectolax.lexbor import LexborHTMLParser

from apps.files.models import Upload
from apps.files.processing import process_waiting_uploads
from apps.keys.models import Namespace, Right
from apps.memory.models import Entry, Proposal
from tests.support.arweave import wallet_file
from tests.support.team import SECRET, TEAM, agent, make_team, person

BUDGET = "The budget is 40,000 euros."
LIBRARY = f"/library?namespace={TEAM}"


def store(browser, text, **fields):
    """Store a text, and return the address of its page."""
    body = {"namespace": TEAM, "items": [{"text": text, **fields}]}
    [reply] = browser.post("/v1/memories", body, "application/json").json()["results"]
    return f"/cid/{reply['cid']}?namespace={TEAM}&id={reply['id']}"


def add_file(browser, text):
    browser.post("/add", {"file": SimpleUploadedFile("notes.txt", text.encode()), "namespace": TEAM})
    process_waiting_uploads()


def file_page():
    return f"/n/{TEAM}/files/{Upload.objects.latest('created_at').pk}"


def form_of(page, action):
    return LexborHTMLParser(page.text).css_first(f'form[action*="/{action}"]')


def submit(browser, form, **typed):
    hidden = {field.attributes["name"]: field.attributes["value"] for field in form.css("input[type=hidden]")}
    return browser.post(form.attributes["action"], {**hidden, **typed}, follow=True)


def delete_preview(browser, page):
    return browser.get(LexborHTMLParser(page.text).css_first('a[href*="/delete-selected"]').attributes["href"])


def words_of(page):
    return " ".join(LexborHTMLParser(page.text).css_first("body").text().split())


def held():
    return list(Entry.objects.live().order_by("pk").values_list("memory__text", flat=True))


def approve_all(browser):
    for proposal in Proposal.objects.order_by("pk"):
        assert browser.post(f"/v1/proposals/{proposal.public_id}/approve", {}, "application/json").status_code == 200


@pytest.fixture
def ann(db):
    make_team(trash_days=30)
    return person("ann")


@pytest.mark.parametrize("chosen", [0, 1, 2])
def test_deleting_on_a_page_takes_that_entry_and_leaves_the_others_with_its_cid(ann, chosen):
    pages = [store(ann, BUDGET, **fields) for fields in ({}, {"key": "budget"}, {"thread": "talk"})]
    keys = list(Entry.objects.order_by("pk").values_list("key", flat=True))
    submit(ann, form_of(delete_preview(ann, ann.get(pages[chosen])), "delete"))
    del keys[chosen]
    assert list(Entry.objects.live().order_by("pk").values_list("key", flat=True)) == keys
    assert ann.get(pages[chosen]).status_code == 404


def test_an_old_link_without_an_id_deletes_the_copy_that_it_meant(ann):
    store(ann, "The budget is 30,000 euros.", key="budget")
    store(ann, BUDGET, key="budget")
    store(ann, BUDGET, key="diary")
    path = store(ann, BUDGET).partition("?")[0]
    assert ann.get(f"{path}?namespace={TEAM}&key=diary").context["record"]["key"] == "diary"
    ann.post(f"{path}/delete?namespace={TEAM}")
    ann.post(f"{path}/delete?namespace={TEAM}&key=diary")
    assert list(Entry.objects.live().values_list("key", flat=True)) == ["budget", "budget"]


@pytest.mark.parametrize(("days", "fate"), [(0, "It is erased for good."), (30, "It stays in the trash for 30 days")])
def test_the_question_and_the_message_say_what_becomes_of_a_memory_and_a_file(db, days, fate):
    make_team(trash_days=days)
    ann = person("ann")
    add_file(ann, "The ferry leaves at noon.")
    preview = delete_preview(ann, ann.get(store(ann, BUDGET)))
    assert fate in words_of(preview)
    assert fate in words_of(submit(ann, form_of(preview, "delete")))
    form = form_of(ann.get(f"/n/{TEAM}/files/{Upload.objects.get().pk}", follow=True), "delete")
    assert fate in form.attributes["data-confirm"]
    assert fate in words_of(submit(ann, form))
    assert (held(), Entry.objects.count()) == ([], 2 if days else 0)


def test_a_form_from_before_the_key_was_deleted_and_made_again_saves_nothing(db):
    make_team()
    ann = person("ann")
    old = store(ann, "It is 1.", key="code")
    page = ann.get(store(ann, "It is 2.", key="code"))
    forms = [form_of(page, "correct"), form_of(page, "bring-back")]
    ann.post("/v1/memories/delete", {"namespace": TEAM, "ids": [page.context["record"]["id"]]}, "application/json")
    store(ann, "It is 1.", key="code")
    store(ann, "It is 2.", key="code")
    assert ann.get(old).status_code == 404
    for form in forms:
        # As an old link, which finds the new entry by its CID and key.
        form.attrs["action"] = form.attributes["action"].partition("&id=")[0] + "&key=code"
        assert submit(ann, form, text="It is 3.").status_code == 409
    assert held() == ["It is 1.", "It is 2."]


def test_correcting_and_bringing_back_keep_the_metadata_and_lead_to_the_new_version(ann):
    page = ann.get(store(ann, BUDGET, key="budget", metadata={"year": 2026}))
    corrected = submit(ann, form_of(page, "correct"), text="The budget is 50,000 euros.")
    back = submit(ann, form_of(corrected, "bring-back"))
    records = [each.context["record"] for each in (corrected, back)]
    assert [(record["version"], record["metadata"]) for record in records] == [(2, {"year": 2026}), (3, {"year": 2026})]


def test_a_correction_that_holds_a_secret_is_handed_back(db):
    make_team(secrets="refuse")
    ann = person("ann")
    refused = submit(ann, form_of(ann.get(store(ann, BUDGET)), "correct"), text=f"My long text, and {SECRET}")
    assert "Not saved" in refused.text
    assert "My long text" in refused.text


def test_a_second_holder_is_led_to_its_own_copy(ann):
    bob = person("bob")
    first, own = store(ann, BUDGET), store(bob, BUDGET)
    [link] = LexborHTMLParser(bob.get(f"/?namespace={TEAM}&q=budget").text).css(".results a.name")
    assert link.attributes["href"].startswith(first)
    page = bob.get(first)
    assert ("/delete" in page.text, page.context["own_copy_url"]) == (False, own)


def test_a_person_under_review_is_told_that_a_correction_and_a_delete_wait(ann):
    boss, novice = person("boss", Right.MANAGE), person("novice", review=True)
    address = store(ann, BUDGET, key="budget")
    proposed = submit(novice, form_of(novice.get(address), "correct"), text="The budget is gone.")
    assert "Proposed the change." in words_of(proposed)
    assert (proposed.context["record"]["text"], held()) == (BUDGET, [BUDGET])

    approve_all(boss)
    page = novice.get(f"/cid/{Entry.objects.latest('pk').memory.cid}?namespace={TEAM}")
    assert "approved by boss" in words_of(page)
    preview = delete_preview(novice, page)
    assert "until a manager approves" in words_of(preview)
    assert "Proposed to delete part of “budget”." in words_of(submit(novice, form_of(preview, "delete")))
    assert len(held()) == 2


def test_a_pending_file_says_so_and_no_page_waits_for_it(ann):
    boss, novice = person("boss", Right.MANAGE), person("novice", review=True)
    add_file(novice, "The ferry leaves at noon.")
    for address in (f"/?namespace={TEAM}", file_page()):
        page = novice.get(address)
        assert "It waits for a manager's approval." in words_of(page)
        assert not any(sign in page.text for sign in ("data-busy", "/reread", "/replace"))
    assert "notes.txt" not in ann.get(LIBRARY).text

    approve_all(boss)
    process_waiting_uploads()
    page = novice.get(file_page())
    assert "approved by boss" in words_of(page)
    new_file = SimpleUploadedFile("new.txt", b"The ferry leaves at one.")
    assert "Proposed to delete notes.txt." in words_of(submit(novice, form_of(page, "delete")))
    assert "The old file stays until" in words_of(submit(novice, form_of(page, "replace"), file=new_file))
    assert "It is erased for good." in words_of(submit(novice, form_of(novice.get(file_page()), "delete")))
    assert Upload.all_objects.get().filename == "notes.txt"


@pytest.mark.parametrize("has_secret", [False, True])
def test_a_file_whose_original_was_discarded_offers_no_download_pin_or_reread(
    admin_client, settings, tmp_path, has_secret
):
    settings.ENGRAM_ARWEAVE_WALLET = wallet_file(tmp_path)
    make_team(secrets="redact", visibility="published")
    add_file(admin_client, f"The token is {SECRET if has_secret else 'in the safe'}.")
    upload = Upload.objects.get()
    offers = admin_client.get(file_page()).text
    assert [f"{upload.pk}/{action}" in offers for action in ("pin", "reread")] == [not has_secret] * 2
    pages = [file_page(), f"/admin/files/upload/{upload.pk}/change/"]
    original = reverse("original", args=[upload.pk])
    assert [f'href="{original}"' in admin_client.get(page).text for page in pages] == [not has_secret] * 2


def test_the_names_of_who_wrote_and_who_restored_are_shown_as_text(ann, post, upload):
    writer, boss = agent("<b>Scout</b>"), agent("<i>Boss</i>", Right.MANAGE)
    post("/IngestSynapse", text=BUDGET, key="budget", headers=writer.headers)
    post("/IngestSynapse", text="There is no budget.", key="budget", headers=boss.headers)
    post("/v1/changes/revert", actor=boss.principal, headers=boss.headers)
    upload(b"The ferry leaves at noon.", "notes.txt", writer.headers)
    results = ann.get(f"/?namespace={TEAM}&q=budget")
    page = ann.get(LexborHTMLParser(results.text).css_first(".results a.name").attributes["href"])
    for shown in (results, page):
        assert "<b>Scout</b>" in words_of(shown)
        assert "restored by <i>Boss</i>" in words_of(shown)
    assert "current by <b>Scout</b> restored by <i>Boss</i>" in words_of(page)
    assert "<b>Scout</b> ·" in words_of(ann.get(LIBRARY))
    assert "Added by <b>Scout</b>" in words_of(ann.get(file_page()))


def test_a_namespace_that_is_made_on_the_page_has_a_trash(ann):
    ann.post("/namespaces", {"name": "diary", "visibility": "private"})
    assert Namespace.objects.get(name="diary").trash_days == 30
