"""The subcommands of `engram` for people."""

import json

import engram_client


def test_remember_correct_and_undo(user, owner):
    assert "version 1 of café" in user.run("remember", "--key", "café", "Zoë's café opens at 8.", LC_ALL="C")
    assert "version 2" in user.run("remember", "--key", "café", "-", given="Zoë's café opens at 9.\n")
    assert "> Zoë's café opens at 9." in user.run("recall", "When does the café open?", PYTHONIOENCODING="ascii")
    assert "Nothing in" in user.run("recall", "How do volcanoes form?")
    assert "- Zoë's café opens at 8.\n    + Zoë's café opens at 9." in user.run("changes", "--since", "1h")

    assert "café goes back to: Zoë's café opens at 8." in user.run("undo", status=1)
    assert owner.get("café").version == 2
    way_back = user.run("undo", "--yes").rpartition("engram undo ")[2].split()
    [found] = json.loads(user.run("recall", "When does the café open?", "--json"))
    assert (found["text"], found["metadata"]) == ("Zoë's café opens at 8.", {"project": "shop"})

    user.run("undo", *way_back, "--yes")
    assert owner.get("café").text == "Zoë's café opens at 9."


def test_undoing_a_period_leaves_what_others_wrote(user, owner):
    assert "changed nothing" in user.run("undo", status=1)
    user.run("remember", "--key", "mine", "One")
    user.run("remember", "--key", "shared", "Two")
    owner.remember("Three", key="shared")

    printed = user.run("undo", "--since", "10m", "--yes")

    assert "mine will hold nothing" in printed
    assert "shared stays, because it was changed again later" in printed
    assert [memory.text for memory in owner.browse()[0]] == ["Three"]


def test_mistakes_are_named(user):
    assert "is not a time" in user.run("changes", "--since", "soon", status=2)
    assert "no_content" in user.run("remember", " ", status=1)
    assert "engram undo: " in user.run("undo", "nonsense", status=1)
    assert "not_connected" in user.run("recall", "port", "--host", "cursor", status=1)
    assert "no folder" in user.run("storing", "off", "--project", "missing", status=2)
    assert "Not working" in user.run("status", status=1, ENGRAM_API_KEY="egk_wrong")


def test_every_public_name_of_the_client_can_be_imported():
    assert all(callable(getattr(engram_client, name)) for name in engram_client.__all__)
    assert not hasattr(engram_client, "Engrm")
