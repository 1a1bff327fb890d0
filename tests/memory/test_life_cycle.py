"""Any history by two writers and a manager in one namespace, against a dictionary."""

from copy import deepcopy
from dataclasses import dataclass, field
from datetime import timedelta

import pytest
from django.utils import timezone
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule, run_state_machine_as_test

from apps.memory.models import Embedding, Entry, Memory
from apps.memory.tasks import end_expired_entries
from apps.memory.verifying import damaged_keys
from tests.support.database import SavedRows
from tests.support.team import Team, assert_verified, now
from tests.support.vectors import vector

TEXTS, KEYS = ["Leeds", "York", "Hull"], ["home", "work"]
writers, keys, texts = st.sampled_from(["ann", "bo"]), st.sampled_from(KEYS), st.sampled_from(TEXTS)
anyone = writers | st.just("boss")
RUNS = settings(max_examples=settings.default.max_examples // 3, stateful_step_count=15)


@dataclass
class Version:
    number: int
    text: str
    # Earliest first.
    holders: list = field(default_factory=list)
    # Its holder who wrote over it, if one did.
    withdrawn_by: str | None = None


def test_any_sequence_of_writes_deletes_and_expiries(db):
    team = Team()

    class Store(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.saved = SavedRows()
            self.versions = {key: [] for key in KEYS}
            self.has_current = dict.fromkeys(KEYS, False)

        def teardown(self):
            self.saved.restore()

        def current(self, key):
            return self.versions[key][-1] if self.has_current[key] else None

        @rule(who=writers, key=keys, text=texts, if_version=st.none() | st.integers(0, 3))
        def write(self, who, key, text, if_version):
            reply, current = getattr(team, who).write(key, text, if_version=if_version), self.current(key)
            if if_version not in (None, current.number if current else 0):
                assert reply["code"] == "version_conflict"
                return
            if not (current and current.text == text):
                if current:
                    current.withdrawn_by = who
                current = Version(max((version.number for version in self.versions[key]), default=0) + 1, text)
                self.versions[key].append(current)
                self.has_current[key] = True
            current.holders.extend({who} - set(current.holders))
            assert (reply["key"], reply["version"]) == (key, current.number)

        def leave(self, key, leavers, versions):
            current = self.current(key)
            left_current = leavers & set(current.holders) if current else set()
            for version in versions:
                version.holders[:] = [holder for holder in version.holders if holder not in leavers]
            self.versions[key] = remaining = [version for version in self.versions[key] if version.holders]
            if current and not current.holders:
                uncovered = remaining and set(remaining[-1].holders) - left_current - {remaining[-1].withdrawn_by}
                self.has_current[key] = bool(uncovered)
                if uncovered:
                    remaining[-1].withdrawn_by = None

        @rule(who=anyone, key=keys)
        def delete(self, who, key):
            leavers = {"ann", "bo"} if who == "boss" else {who}
            held_any = any(leavers & set(version.holders) for version in self.versions[key])
            assert getattr(team, who).delete(keys=[key])["deleted"] == held_any
            self.leave(key, leavers, self.versions[key])

        @rule(who=writers, key=keys)
        def expire(self, who, key):
            current = self.current(key)
            if current and who in current.holders:
                own = Entry.objects.filter(key=key, version=current.number, writer=getattr(team, who).principal)
                own.update(expires_at=timezone.now() - timedelta(days=1))
                end_expired_entries()
                self.leave(key, {who}, [current])

        @invariant()
        def every_read_agrees(self):
            def shown(records):
                return sorted((r["key"], r["version"], r["text"], r["writer_name"]) for r in records)

            expected = [(key, c.number, c.text, c.holders[0]) for key in KEYS if (c := self.current(key))]
            assert shown(team.ann.records()) == expected
            assert shown(team.ann.post("/v1/memories/get", keys=KEYS)["results"]) == expected
            assert shown(team.ann.post("/QuerySynapse", query_vector=vector(0))["results"]) == expected
            for key, versions in self.versions.items():
                history = team.bo.get("/v1/memories/history", key=key)["versions"]
                assert shown(history) == [(key, v.number, v.text, v.holders[0]) for v in versions]
            held = {version.text for versions in self.versions.values() for version in versions}
            assert (set(Memory.objects.values_list("text", flat=True)), Embedding.objects.count()) == (held, len(held))
            assert list(damaged_keys()) == []

    run_state_machine_as_test(Store, settings=RUNS)


@pytest.mark.slow
def test_after_any_history_a_writer_can_be_reverted_and_so_can_that(db):
    team = Team(trash_days=30)

    def holders():
        """Return who holds which text under each key."""
        held = {key: set() for key in KEYS}
        for entry in Entry.objects.live().with_content().filter(superseded_at=None):
            held[entry.key].add((entry.writer, entry.memory.text))
        assert team.reader.texts() == {key: min(pairs)[1] for key, pairs in held.items() if pairs}
        return held

    def live_ids():
        return {entry.public_id for entry in Entry.objects.live()}

    class History(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.saved = SavedRows()
            # Each has a time, what the keys held then, and who has touched each key since.
            self.moments = []
            self.mark()

        def teardown(self):
            self.saved.restore()

        def mark(self):
            self.moments.append((now(), holders(), {key: set() for key in KEYS}))

        def touched(self, who, touched_keys):
            for _, _, actors in self.moments:
                for key in touched_keys:
                    actors[key].add(who)
            self.mark()

        @rule(who=writers, key=keys, text=texts)
        def write(self, who, key, text):
            before = holders()
            getattr(team, who).write(key, text)
            self.touched(who, [key] if holders() != before else [])

        @rule(who=anyone, key=keys, writer=writers, way=st.sampled_from(["key", "writer", "id"]))
        def delete(self, who, key, writer, way):
            choice = {
                "key": {"keys": [key]},
                "writer": {"filter": {"$writer": getattr(team, writer).principal}},
                "id": {"ids": [record["id"] for record in team.ann.records() if record["key"] == key]},
            }[way]
            before = live_ids()
            preview = getattr(team, who).delete(**choice, dry_run=True)["entries"]
            assert live_ids() == before
            assert getattr(team, who).delete(**choice)["entries"] == preview
            assert live_ids() == before - {entry["id"] for entry in preview}
            self.touched(who, {entry["key"] for entry in preview})

        @precondition(lambda self: len(self.moments) > 2)
        @rule(who=anyone, data=st.data(), is_undone=st.booleans())
        def revert(self, who, data, is_undone):
            since, held_then, actors = deepcopy(self.moments[data.draw(st.integers(0, len(self.moments) - 1))])
            before, stored_before = holders(), set(Entry.objects.values_list("pk", flat=True))
            choice = {"actor": getattr(team, who).principal, "since": since}
            preview = team.boss.revert(**choice, dry_run=True)
            revert = team.boss.revert(**choice)
            assert [{**outcome, "change": None} for outcome in revert["reverted"]] == preview["reverted"]
            assert revert["skipped"] == preview["skipped"]
            reverted = {outcome["key"] for outcome in revert["reverted"]}
            after = holders()
            for key in KEYS:
                if actors[key] <= {who}:
                    assert after[key] == held_then[key]
                if key not in reverted:
                    assert after[key] == before[key]
            assert stored_before <= set(Entry.objects.values_list("pk", flat=True))
            assert_verified()
            if is_undone and reverted:
                team.boss.undo(revert)
                assert holders() == before
            self.touched("boss", reverted)

        @invariant()
        def verify_passes(self):
            assert_verified()

    run_state_machine_as_test(History, settings=RUNS)
