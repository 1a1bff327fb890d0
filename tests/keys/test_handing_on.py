"""No chain of handing on, granting, publishing or attesting yields more than its first parent has now."""

from contextlib import suppress
from fnmatch import fnmatchcase

import pytest
from django.contrib.auth.models import User
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from apps.attestation import build_attestation_payload
from apps.attestation.models import NamespaceAttestation
from apps.attestation.schemas import AttestationClaim
from apps.attestation.services import attest
from apps.keys import actions, gate
from apps.keys.callers import OPERATOR, Caller
from apps.keys.credentials.principals import caller_for
from apps.keys.models import ApiKey, Grant, Namespace, Right
from apps.keys.schemas import NamespaceChange, NamespaceClaim, NewKey, NewNamespace
from apps.keys.services import api_keys, grants, namespaces
from apps.protocol.errors import EngramError
from tests.support.database import SavedRows
from tests.support.keypairs import CAROL

pytestmark = [pytest.mark.django_db, pytest.mark.slow]

# The boss owns the first two, and the others start out unused.
NAMES = ["team", "team-b", "team-new", "other"]
PASSWORD = "password"
LEVELS = [(actions.READ, Right.READ), (actions.STORE, Right.WRITE), (actions.ERASE, Right.MANAGE)]

names = st.sampled_from(NAMES)
rights = st.sampled_from(["manage", "write", "read"])
patterns = st.lists(st.sampled_from([*NAMES, "team*", "team-*", "t*", "o*"]), min_size=1, max_size=2)
# Which of the keys so far acts, or is acted on.
places = st.integers(0, 5)
steps = st.one_of(
    st.tuples(st.just("person_hands_on"), patterns, rights, st.booleans()),
    st.tuples(st.just("key_hands_on"), places, patterns, rights, st.booleans()),
    st.tuples(st.just("key_changes_key"), places, places, patterns, rights),
    st.tuples(st.just("key_grants"), places, names, rights, st.none() | places),
    st.tuples(st.just("key_opens"), places, names, st.sampled_from(["publish", "password", "attest"])),
    st.tuples(st.just("key_creates"), places, names, st.sampled_from(["plain", "plain", "publish", "password"])),
    st.tuples(st.just("key_revokes"), places, places),
    st.tuples(st.just("boss_grants"), names, st.none() | rights, st.booleans()),
    st.tuples(st.just("person_is_active"), st.booleans()),
)


def reach(caller, name, password=None):
    """Return how much the gate lets a caller do under a name. A right under review counts as half a step less."""
    level = 0
    for action, right in LEVELS if caller else []:
        with suppress(EngramError):
            space = gate.admit(caller, action, NamespaceClaim(namespace=name, namespace_key=password))
            level = right - 0.5 if space.is_reviewed else right
    return level


class World:
    """A person with a grant, her keys and theirs, and an accomplice whom the keys try to let in."""

    def __init__(self):
        self.boss, self.person, self.accomplice = (
            f"user:{User.objects.create(username=name).pk}" for name in ("boss", "person", "accomplice")
        )
        self.keys = []
        for name in NAMES[:2]:
            namespaces.create_namespace(caller_for(self.boss), NewNamespace(name=name))
        self.boss_grants("team", "manage", False)
        self.boss_grants("team-b", "write", False)
        self.person_hands_on(["t*"], "manage", False)

    def key(self, place):
        return self.keys[place % len(self.keys)]

    def acting(self, principal):
        return caller_for(principal) or Caller()

    def hand_on(self, parent, patterns, right, review):
        wanted = NewKey(namespaces=patterns, right=right, review=review and right == "write")
        self.keys.append(api_keys.create_key(self.acting(parent), wanted)[0])

    def person_hands_on(self, *wanted):
        self.hand_on(self.person, *wanted)

    def key_hands_on(self, place, *wanted):
        self.hand_on(self.key(place).principal, *wanted)

    def key_changes_key(self, place, other, patterns, right):
        changes = {"namespaces": patterns, "right": right, "review": False}
        api_keys.update_key(self.acting(self.key(place).principal), self.key(other).pk, changes)

    def key_grants(self, place, name, right, other):
        to = self.accomplice if other is None else self.key(other).principal
        caller = self.acting(self.key(place).principal)
        grants.grant(caller, NamespaceClaim(namespace=name), principal=to, right=Right[right.upper()])

    def key_opens(self, place, name, way):
        caller = self.acting(self.key(place).principal)
        if way == "attest":
            # Without a credential this would be Carol's own claim, and no part of the chain.
            if not caller.is_anonymous:
                attest(caller, AttestationClaim(**build_attestation_payload(CAROL, name)))
            return
        change = {"visibility": "published"} if way == "publish" else {"new_namespace_key": PASSWORD}
        namespaces.change_namespace(caller, NamespaceClaim(namespace=name), NamespaceChange(**change))

    def key_creates(self, place, name, way):
        extra = {"publish": {"visibility": "published"}, "password": {"namespace_key": PASSWORD}}.get(way, {})
        caller = self.acting(self.key(place).principal)
        if not caller.is_anonymous:
            namespaces.create_namespace(caller, NewNamespace(name=name, **extra))

    def key_revokes(self, place, other):
        api_keys.revoke_key(self.acting(self.key(place).principal), self.key(other).pk)

    def boss_grants(self, name, right, review):
        claim = NamespaceClaim(namespace=name)
        if right is None:
            for granted in Grant.objects.filter(namespace__name=name, principal=self.person):
                grants.revoke_grant(OPERATOR, claim, granted.pk)
            return
        review = review and right == "write"
        grants.grant(caller_for(self.boss), claim, principal=self.person, right=Right[right.upper()], review=review)

    def person_is_active(self, is_active):
        User.objects.filter(username="person").update(is_active=is_active)

    def check(self):
        existing = set(Namespace.objects.values_list("name", flat=True))
        person = caller_for(self.person)
        reaches = {self.person: {name: reach(person, name) for name in NAMES}}
        for name in set(NAMES) - existing:
            # She would manage it as soon as she wrote there.
            reaches[self.person][name] = Right.MANAGE if person else 0
        for key in ApiKey.objects.order_by("created_at"):
            caller = caller_for(key.principal)
            reaches[key.principal] = {name: reach(caller, name) for name in NAMES}
            for name, level in reaches[key.principal].items():
                assert level <= reaches[key.parent][name], (name, key.namespaces)
                assert level <= key.right - (0.5 if key.review else 0)
                assert level == 0 or any(fnmatchcase(name, pattern) for pattern in key.namespaces)
            assert reach(caller, "__public__") == 0
        for name in existing:
            assert reach(caller_for(self.accomplice), name) == 0
            assert reach(Caller(), name, PASSWORD) == 0
        assert not NamespaceAttestation.objects.exists()
        assert set(Namespace.objects.values_list("owner", flat=True)) <= {self.boss, self.person}


@settings(suppress_health_check=list(HealthCheck))
@given(st.lists(steps, min_size=5, max_size=14))
def test_nothing_ever_exceeds_the_first_parent(history):
    saved = SavedRows()
    try:
        world = World()
        assert reach(caller_for(world.keys[0].principal), "team") == Right.MANAGE
        for name, *arguments in history:
            try:
                getattr(world, name)(*arguments)
            except EngramError:
                continue
            world.check()
    finally:
        saved.restore()
