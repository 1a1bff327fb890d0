"""A person's own namespace, where signing in leads."""

import secrets
from collections.abc import Iterator

from django.contrib.auth.models import User
from django.db import transaction
from django.utils.text import slugify

from apps.common.sql import lock_until_commit
from apps.keys.callers import Caller
from apps.keys.models import ADVISED_TRASH_DAYS, Namespace, Visibility
from apps.keys.rights import is_reserved
from apps.keys.schemas import NAME, NewNamespace
from apps.keys.services.namespaces import create_namespace
from apps.playground.addresses import space_url
from apps.playground.models import Profile
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import Conflict, EngramError, RateLimited

# Leaves room for a suffix within the limit on a name.
LONGEST_STEM = 100


def home_address(caller: Caller) -> str:
    """Return the address of the caller's own namespace, made on first use, or of the public space if it gets none."""
    if caller.is_anonymous:
        return space_url(None)
    try:
        return space_url(_home_of(caller) or _make_home(caller))
    except RateLimited:
        # It will pass, so it is no reason to lead someone to the public space.
        raise
    except EngramError:
        return space_url(None)


def _home_of(caller: Caller) -> Namespace | None:
    # An admin may have handed the namespace to someone else since.
    profiles = Profile.objects.filter(principal=caller.principal, home__owner=caller.principal)
    profile = profiles.select_related("home").first()
    return profile.home if profile else None


@transaction.atomic
def _make_home(caller: Caller) -> Namespace | None:
    lock_until_commit(f"home:{caller.principal}")
    home = _home_of(caller) or _claim_first_free_name(caller)
    Profile.objects.update_or_create(principal=caller.principal, defaults={"home": home})
    return home


def _claim_first_free_name(caller: Caller) -> Namespace | None:
    """Make a private namespace named after the caller. One that they have already made under that name will do."""
    for name in _names_for(caller):
        existing = Namespace.named(name)
        if existing and existing.owner == caller.principal and existing.visibility == Visibility.PRIVATE:
            return existing
        # An admin may take a reserved name, but the key that it is reserved for would then write there.
        if existing or is_reserved(name):
            continue
        try:
            return create_namespace(caller, NewNamespace(name=name, trash_days=ADVISED_TRASH_DAYS))
        except Conflict:
            continue
    return None


def _names_for(caller: Caller) -> Iterator[str]:
    stem = _stem_for(caller)
    yield stem
    yield from (f"{stem}-{number}" for number in range(2, 6))
    yield f"{stem}-{secrets.token_hex(3)}"
    # A reserved prefix covers all of the above.
    yield f"home-{secrets.token_hex(4)}"
    yield secrets.token_hex(6)


def _stem_for(caller: Caller) -> str:
    if caller.hotkey:
        return f"wallet-{caller.hotkey[:8]}"
    username = User.objects.get(pk=caller.principal.removeprefix("user:")).username[:LONGEST_STEM]
    for stem in (username, slugify(username)[:LONGEST_STEM]):
        if NAME.fullmatch(stem) and stem != PUBLIC_SPACE:
            return stem
    return "home"
