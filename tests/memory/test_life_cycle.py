"""Two writers and a manager in one namespace, against a dictionary."""

from datetime import timedelta

from django.utils import timezone
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from apps.memory.models import Embedding, Entry, Memory
from apps.memory.tasks import end_expired_entries
from apps.memory.verifying import damaged_keys
from tests.support.callers import new_key
from tests.support.database import SavedRows
from tests.support.vectors import vector

TEXTS, KEYS = ["Leeds", "York", "Hull"], ["home", "work"]
writers, keys, texts = st.sampled_from(["ann", "bo"]), st.sampled_from(KEYS), st.sampled_from(TEXTS)


def test_any_sequence_of_writes_deletes_and_expiries(post, client):
    people = {name: new_key() for name in ("ann", "bo", "boss")}
    names = {key.principal: name for name, (key, _) in people.items()}

    def call(who, path, **fields):
        return post(path, namespace="team", headers=people[who][1], **fields).json()

    post("/v1/namespaces", name="team", headers=people["boss"][1])
    for name in ("ann", "bo"):
        post(
            "/v1/namespaces/team/grants", principal=people[name][0].principal, right="write", headers=people["boss"][1]
        )

    class Store(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.saved = SavedRows()
            # By key, its versions: each a number, a text and its holders, earliest first.
            self.versions = {key: [] for key in KEYS}
            self.has_current = dict.fromkeys(KEYS, False)

        def teardown(self):
            self.saved.restore()

        def current(self, key):
            return self.versions[key][-1] if self.has_current[key] else None

        @rule(who=writers, key=keys, text=texts, if_version=st.none() | st.integers(0, 3))
        def write(self, who, key, text, if_version):
            content = {"text": text, "raw_embedding": vector(TEXTS.index(text))}
            reply, current = call(who, "/IngestSynapse", key=key, if_version=if_version, **content), self.current(key)
            if if_version not in (None, current[0] if current else 0):
                assert reply["code"] == "version_conflict"
                return
            if not (current and current[1] == text):
                current = (max((number for number, _, _ in self.versions[key]), default=0) + 1, text, [])
                self.versions[key].append(current)
                self.has_current[key] = True
            current[2].extend({who} - set(current[2]))
            assert (reply["key"], reply["version"]) == (key, current[0])

        def leave(self, key, leavers, versions):
            current = self.current(key)
            left_current = leavers & set(current[2]) if current else set()
            for _, _, holders in versions:
                holders[:] = [holder for holder in holders if holder not in leavers]
            self.versions[key] = remaining = [version for version in self.versions[key] if version[2]]
            if current and not current[2]:
                self.has_current[key] = bool(remaining and set(remaining[-1][2]) - left_current)

        @rule(who=writers | st.just("boss"), key=keys)
        def delete(self, who, key):
            leavers = {"ann", "bo"} if who == "boss" else {who}
            held_any = any(leavers & set(holders) for _, _, holders in self.versions[key])
            assert call(who, "/v1/memories/delete", keys=[key])["deleted"] == held_any
            self.leave(key, leavers, self.versions[key])

        @rule(who=writers, key=keys)
        def expire(self, who, key):
            if (current := self.current(key)) and who in current[2]:
                own = Entry.objects.filter(key=key, version=current[0], writer=people[who][0].principal)
                own.update(expires_at=timezone.now() - timedelta(days=1))
                end_expired_entries()
                self.leave(key, {who}, [current])

        @invariant()
        def every_read_agrees(self):
            def shown(records):
                return sorted((r["key"], r["version"], r["text"], names[r["writer"]]) for r in records)

            expected = [(key, c[0], c[1], c[2][0]) for key in KEYS if (c := self.current(key))]
            assert shown(call("ann", "/list")["records"]) == expected
            assert shown(call("ann", "/v1/memories/get", keys=KEYS)["results"]) == expected
            assert shown(call("ann", "/QuerySynapse", query_vector=vector(0))["results"]) == expected
            for key, versions in self.versions.items():
                history = client.get("/v1/memories/history", {"namespace": "team", "key": key}, headers=people["bo"][1])
                assert [(v["version"], v["text"], names[v["writer"]]) for v in history.json()["versions"]] == [
                    (number, text, holders[0]) for number, text, holders in reversed(versions)
                ]
            held = {text for versions in self.versions.values() for _, text, _ in versions}
            assert (set(Memory.objects.values_list("text", flat=True)), Embedding.objects.count()) == (held, len(held))
            assert list(damaged_keys()) == []

    run_state_machine_as_test(
        Store, settings=settings(max_examples=settings.default.max_examples // 3, stateful_step_count=15)
    )
