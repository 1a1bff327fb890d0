"""The operator's commands: changes, revert, proposals, forget and namespace."""

import json
import re
import shlex
from io import StringIO

import pytest
from django.contrib.auth.models import User
from django.core.management import CommandError, call_command

from apps.changes.management.commands import revert
from apps.changes.schemas import SkipReason
from apps.files.processing import process_waiting_uploads
from apps.keys.callers import OPERATOR
from apps.keys.services.api_keys import revoke_key
from apps.memory.models import Entry
from apps.protocol.errors import EngramError
from tests.support.callers import new_key
from tests.support.vectors import vector

pytestmark = pytest.mark.django_db
HOSTILE = "x\r\nInjected: 1\x1b]0;title\x07\u202e"


def run(line, *arguments):
    output = StringIO()
    call_command(*shlex.split(line), *arguments, stdout=output)
    return output.getvalue()


def suggested(printed):
    """Return the command that the last line names."""
    return printed.splitlines()[-1].partition(": ")[2]


def held():
    entries = Entry.objects.live().filter(superseded_at=None)
    return dict(entries.values_list("key", "memory__text"))


class Writer:
    def __init__(self, post, description):
        self.post = post
        self.key, self.headers = new_key(description=description)
        run("namespace grant team", self.key.principal, "write")

    def write(self, key, text, **fields):
        item = {"key": key, "text": text, "raw_embedding": vector(len(text)), **fields}
        [result] = self.post("/v1/memories", namespace="team", items=[item], headers=self.headers).json()["results"]
        assert result["error"] is None, result
        return result


@pytest.fixture
def team(db):
    run("namespace create team --trash-days 30")


@pytest.fixture
def ann(post, team):
    return Writer(post, "Ann's laptop")


@pytest.fixture
def bot(post, team):
    return Writer(post, "bot")


def test_changes_names_who_did_what_and_goes_on_from_a_cursor(ann, bot):
    first = ann.write("budget", "It is 100.")
    second = bot.write("budget", "It is 5.")
    page = run("changes --namespace team --limit 1")
    assert f'Ann\'s laptop ({ann.key.principal}) stored "budget", version 1' in page
    rest = run("changes --namespace team --after", page.split()[-1]).splitlines()
    assert rest[0].endswith(f'bot ({bot.key.principal}) corrected "budget", version 2')
    assert rest[1:] == [f'    - "It is 100."  {first["id"]}', f'    + "It is 5."  {second["id"]}']
    listed = json.loads(run("changes --namespace team --actor bot --key budget --since 2020-01-01 --json"))
    assert [change["text"] for change in listed["changes"]] == ["It is 5."]
    assert run("changes --namespace team --until 2020-01-01") == "No changes in the namespace team match.\n"
    assert "--namespace" in run("changes")


def test_an_actor_is_found_by_a_name_that_only_one_has(bot):
    bot.write("k", "Text.")
    revoke_key(OPERATOR, bot.key.pk)
    for name in ("bot", bot.key.principal, str(bot.key.pk)):
        assert "Text." in run("changes --namespace team --actor", name)
    user = User.objects.create(username="bot")
    with pytest.raises(
        EngramError, match=rf"{bot.key.principal} \(made .*, revoked\), user:{user.pk} \(the user bot\)"
    ):
        run("revert --namespace team --actor bot")
    assert "No changes" in run("changes --namespace team --actor user:bot")
    assert f"(user:{user.pk}) may read" in run("namespace grant team bot read")
    assert held() == {"k": "Text."}


def test_a_description_cannot_pass_for_another_principal(post, ann):
    for description in ("operator", ann.key.principal, "user:ann"):
        Writer(post, description).write(description, "Mine.")
    User.objects.create(username="ann")
    for name in ("operator", ann.key.principal, "user:ann"):
        assert "No changes" in run("changes --namespace team --actor", name)


@pytest.mark.parametrize("most_ids", [20, 1])
def test_revert_prints_the_commands_that_do_it_and_undo_it(ann, bot, monkeypatch, most_ids):
    monkeypatch.setattr(revert, "MOST_IDS_IN_A_HINT", most_ids)
    ann.write("budget", "It is 100.")
    for key in ("budget", "new", "shared"):
        bot.write(key, "Wrong.")
    ann.write("shared", "Right.")
    before = held()
    preview = run("revert --namespace team --actor bot --since 2020-01-01 --dry-run")
    assert 'Would revert "budget" to "It is 100.", as version 3\nWould revert "new" to nothing\n' in preview
    assert 'Would skip "shared": it has been changed again since.' in preview
    assert held() == before

    bot.write("later", "Unseen.")
    done = run(suggested(preview))
    assert "2 reverted, 1 skipped." in done
    assert held() == {"budget": "It is 100.", "shared": "Right.", "later": "Unseen."}
    again = run(suggested(preview))
    assert ("already holds" in again, again.endswith("0 reverted, 3 skipped.\n")) == (True, True)
    run(suggested(done))
    assert held() == {**before, "later": "Unseen."}


def test_every_reason_for_a_skip_has_words():
    assert revert.REASONS.keys() == set(SkipReason)


def test_proposals_are_listed_with_their_difference_and_decided(ann, bot):
    assert f"bot ({bot.key.principal}) may write, under review." in run("namespace grant team bot write --review")
    ann.write("k", "Same.\nOld.", metadata={"n": 1})
    first = bot.write("k", "Same.\nNew.", metadata={"n": 2}, expires_at="2999-01-01T00:00:00Z")["proposal"]
    rival = bot.write("k", "Rival.")["proposal"]
    other = bot.write("other", "Other.")["proposal"]
    listed = run("proposals")
    assert 'would correct "k" in team\n    @@ -1,2 +1,2 @@\n     Same.\n    -Old.\n    +New.\n' in listed
    for line in ('Metadata: from {"n":1} to {"n":2}', 'It sets expires_at to "2999', "It brings its own vector."):
        assert line in listed
    assert [each["id"] for each in json.loads(run("proposals --json"))["proposals"]] == [first, rival, other]

    with pytest.raises(CommandError, match="Could not approve 1 proposal"):
        run("proposals approve", first, rival, other)
    assert held() == {"k": "Same.\nNew.", "other": "Other."}
    assert "approved by operator" in run("changes --namespace team")
    assert "Conflict" in run("proposals --namespace team")
    run("namespace create other")
    for line in ("proposals --namespace other list", "proposals list --namespace other"):
        assert run(line) == "No proposal is waiting in the namespace other.\n"
    assert run("proposals reject --namespace team", rival) == f'Rejected {rival}: "k" stays as it is.\n'
    assert run("proposals") == "No proposal is waiting in any namespace.\n"


def test_a_file_is_approved_listed_and_reverted_as_one(bot, upload):
    run("namespace grant team bot write --review")
    upload(b"The ferry leaves at noon.", "notes.txt", bot.headers, namespace="team")
    listed = run("proposals")
    assert 'would store the file "notes.txt"' in listed
    assert "is queued" in run("proposals approve", listed.split()[0])
    process_waiting_uploads()
    [line] = run("changes --namespace team").splitlines()
    assert 'stored the file "notes.txt"' in line
    done = run("revert --namespace team", line.split()[0])
    assert (done.startswith('Reverted the file "notes.txt" to nothing'), held()) == (True, {})
    assert "to the upload" in run(suggested(done))
    assert list(held().values()) == ["The ferry leaves at noon."]


def test_forget_goes_by_key_or_id_and_erases_only_when_told(ann, bot):
    ann.write("k", "Ann's.")
    wrong = bot.write("k", "The bot's.")
    assert "Would move 2 versions to the trash" in run("forget --namespace team --key k --dry-run")
    assert "Moved 1 version to the trash" in run("forget --namespace team --id", wrong["id"])
    assert held() == {"k": "Ann's."}
    run("forget --namespace team --key k")
    with pytest.raises(CommandError, match="--erase reaches it"):
        run("forget --namespace team --key k")
    run("revert --namespace team", run("changes --namespace team --order newest").split()[0])
    assert held() == {"k": "Ann's."}
    assert "Erased" in run("forget --namespace team --key k --erase")
    assert not Entry.objects.exists()
    assert "an erased key" in run("changes --namespace team")


def test_a_namespace_is_made_changed_and_shared(bot, monkeypatch):
    monkeypatch.setenv("COLUMNS", "160")
    assert run("namespace create notes --owner bot --secrets refuse").splitlines() == [
        f"notes is private, and belongs to bot ({bot.key.principal}).",
        "Trash: none, so a delete erases at once.",
        "Secrets: refuse.",
    ]
    assert "for 1 day.\nSecrets: refuse." in run("namespace change notes --trash-days 1")
    assert "Trash: none" in run("namespace change notes --trash-days 0")
    assert [line.split()[:4] for line in run("namespace list").splitlines()[1:]] == [
        ["notes", "private", "0", "refuse"],
        ["team", "private", "30", "keep"],
    ]
    assert "may write" in run("namespace show team")
    assert "may write" not in run("namespace revoke team bot")


def test_what_users_wrote_cannot_drive_the_terminal(post, team):
    writer = Writer(post, HOSTILE)
    writer.write(HOSTILE, HOSTILE)
    printed = run("namespace grant team", HOSTILE, "write", "--review")
    writer.write(HOSTILE, HOSTILE * 2, metadata={HOSTILE: HOSTILE}, speaker=HOSTILE)
    printed += run("forget --namespace team --dry-run --key", HOSTILE)
    for line in (
        "proposals",
        "proposals --json",
        "changes --namespace team",
        "revert --namespace team --since 2020-01-01",
    ):
        output = run(line)
        assert "Injected" in output
        printed += output
    assert not re.search("[\r\x1b\x07\u202e]|^Injected", printed, re.MULTILINE)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("changes --namespace taem", "no namespace named 'taem'"),
        ("changes --actor nobody", "No key or person is called 'nobody'"),
        ("changes --actor egk_pasted", "^That is an API key's secret"),
        ("changes --since yesterday", "--since: 'yesterday' is not a time such as"),
        ("changes --after 5", "not the `next`"),
        ("changes --limit 0", "limit"),
        ("revert --namespace team", "Give either"),
        ("revert --namespace team chg_1 --actor bot", "Give either"),
        ("revert --namespace team --actor ''", "No key or person"),
        ("revert --namespace team --since ''", "since"),
        ("revert --namespace team ent_1", "no change 'ent_1'"),
        ("revert --since 2021-01-01 --until 2020-01-01", "Swap them"),
        ("proposals approve", "Give the ids"),
        ("proposals approve prp_999999", "Could not approve"),
        ("forget --namespace team", "Say what to delete"),
        ("forget --key k", "Give --namespace"),
        ("namespace create team", "is taken"),
        ("namespace change team", "Say what to change"),
        ("namespace change team --trash-days -1", "trash_days"),
        ("namespace grant team bot read --review", "only with the right to write"),
        ("namespace revoke team operator", "has no grant"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(bot, line, message):
    bot.write("k", "Text.")
    with pytest.raises((CommandError, EngramError), match=message):
        run(line)
    assert held() == {"k": "Text."}
