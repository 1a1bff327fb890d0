"""What a person changes about their own account."""

from django.contrib.auth import SESSION_KEY
from django.contrib.auth.models import User
from django.contrib.sessions.backends.base import SessionBase
from django.contrib.sessions.models import Session
from django.db import transaction
from django.utils import timezone

from apps.keys import actions, audit, gate
from apps.keys.api.identity import WALLET_SESSION
from apps.keys.callers import Caller
from apps.keys.credentials.sessions import close_other_sessions
from apps.playground.models import Profile
from apps.playground.zones import time_zone_of, time_zones
from apps.protocol.errors import InvalidInput


def set_time_zone(caller: Caller, zone: str) -> None:
    gate.admit(caller, actions.CHANGE_OWN_ACCOUNT)
    if zone not in time_zones():
        raise InvalidInput(f"This node does not know the time zone {zone[:64]!r}.", code="unknown_time_zone")
    if zone == time_zone_of(caller.principal):
        return
    with transaction.atomic():
        Profile.objects.update_or_create(principal=caller.principal, defaults={"time_zone": zone})
        audit.record(caller.principal, "user.time_zone_set", caller.principal, time_zone=zone)


def set_name(caller: Caller, name: str) -> None:
    """Set the name that others see. It is kept whole, since not every name is a first and a last one."""
    gate.admit(caller, actions.CHANGE_OWN_ACCOUNT)
    user = _user_of(caller)
    if name == user.get_full_name():
        return
    with transaction.atomic():
        audit.record(caller.principal, "user.renamed", caller.principal, name=name, before=user.get_full_name())
        user.first_name, user.last_name = name, ""
        user.save(update_fields=["first_name", "last_name"])


def set_password(caller: Caller, password: str) -> User:
    """Set a password that Django's form has accepted, and return the user. Django then ends their sessions."""
    gate.admit(caller, actions.CHANGE_OWN_ACCOUNT)
    user = _user_of(caller)
    user.set_password(password)
    with transaction.atomic():
        user.save(update_fields=["password"])
        audit.record(caller.principal, "user.password_changed", caller.principal)
    return user


def end_other_sessions(caller: Caller, current: SessionBase) -> int:
    """End all of the caller's sessions but the current one, and return how many ended."""
    gate.admit(caller, actions.CHANGE_OWN_ACCOUNT)
    with transaction.atomic():
        if caller.hotkey:
            ended = close_other_sessions(caller.hotkey, keep=current[WALLET_SESSION])
        else:
            # Django's table has no column for the user. Reading it here costs less than a check on every request.
            others = Session.objects.filter(expire_date__gt=timezone.now()).exclude(pk=current.session_key)
            own = [row.pk for row in others.iterator() if row.get_decoded().get(SESSION_KEY) == current[SESSION_KEY]]
            ended, _ = Session.objects.filter(pk__in=own).delete()
        audit.record(caller.principal, "user.signed_out_everywhere", caller.principal, sessions=ended)
    return ended


def _user_of(caller: Caller) -> User:
    kind, _, number = caller.principal.partition(":")
    if kind != "user":
        raise InvalidInput("A wallet has no name or password here.", code="not_an_account")
    return User.objects.get(pk=number)
