"""Links that let one person into a namespace, and give a newcomer an account."""

import hashlib
from datetime import timedelta
from typing import NamedTuple

from django.conf import settings
from django.contrib.auth.models import User
from django.db import IntegrityError, transaction
from django.utils import timezone

from apps.keys import actions, audit, gate, issuing
from apps.keys.callers import Caller, unambiguous
from apps.keys.credentials.principals import caller_for
from apps.keys.inviting import require_invitations
from apps.keys.models import Invitation, Right
from apps.keys.rights import Access
from apps.keys.schemas import NamespaceClaim
from apps.keys.services import grants
from apps.protocol.errors import Conflict, EngramError, InvalidInput, NotAuthenticated


class InvitationEnded(EngramError):
    code = "invitation_ended"
    status = 410


class Offer(NamedTuple):
    invitation: Invitation
    # Whether the caller has that right already, and so leaves the link for someone else.
    is_needless: bool


def invite(
    caller: Caller, claim: NamespaceClaim, *, access: Access, label: str = "", form_id: str = ""
) -> tuple[Invitation, str]:
    """Make an invitation, and return it with its token, which is not stored. A repeat of a form returns the same."""
    namespace = gate.admit(caller, actions.INVITE, claim).named
    require_invitations()
    if access.is_reviewed and access.right != Right.WRITE:
        raise InvalidInput("Only the right to write can be under review.")
    token = issuing.secret_hex(caller, form_id, purpose=f"invite {namespace.pk} {access} {label}")[:48]
    fields = {
        "right": access.right,
        "review": access.is_reviewed,
        "expires_at": timezone.now() + timedelta(days=settings.ENGRAM_INVITATION_DAYS),
    }
    with transaction.atomic():
        namespace.lock_against_deletion()
        invitation, is_new = namespace.invitations.get_or_create(
            token_sha256=_hash_of(token), defaults={**fields, "label": label, "created_by": caller.principal}
        )
        if is_new:
            details = {**fields, "right": Right(access.right).name.lower()}
            audit.record(caller.principal, "invitation.created", namespace.name, invitation=invitation.pk, **details)
    _require_open(invitation)
    return invitation, token


def list_invitations(caller: Caller, claim: NamespaceClaim) -> list[Invitation]:
    """Return those that have not been accepted or withdrawn, and have not expired."""
    namespace = gate.admit(caller, actions.LIST_INVITATIONS, claim).named
    return list(namespace.invitations.filter(ended_at=None, expires_at__gt=timezone.now()).order_by("pk"))


def withdraw(caller: Caller, claim: NamespaceClaim, invitation_id: int) -> None:
    """End an invitation, or raise if someone has accepted it."""
    namespace = gate.admit(caller, actions.WITHDRAW_INVITATION, claim).named
    chosen = namespace.invitations.filter(pk=invitation_id)
    with transaction.atomic():
        if chosen.filter(ended_at=None).update(ended_at=timezone.now()):
            audit.record(caller.principal, "invitation.withdrawn", namespace.name, invitation=invitation_id)
    if chosen.exclude(accepted_by="").exists():
        raise Conflict("That invitation has already been accepted. Remove the member instead.", code="invitation_used")


def read_offer(caller: Caller, token: str) -> Offer:
    """Return what a link offers, without using it up."""
    gate.admit(caller, actions.USE_INVITATION)
    invitation = _find(token)
    is_needless = _has_as_much(caller.principal, invitation)
    if not is_needless:
        _require_open(invitation)
    return Offer(invitation, is_needless)


def accept(caller: Caller, token: str) -> Invitation:
    """Give the caller the invitation's right. One who has as much keeps that, and the link stays unused."""
    gate.admit(caller, actions.USE_INVITATION)
    if caller.is_anonymous:
        raise NotAuthenticated("Sign in first, or make an account.")
    with transaction.atomic():
        invitation = _locked(token)
        if not _has_as_much(caller.principal, invitation):
            _use(invitation, _require_open(invitation), caller.principal)
    return invitation


def accept_as_newcomer(caller: Caller, token: str, user: User) -> Invitation:
    """Save a new account, whose name and password a form has checked, and give it the invitation's right."""
    gate.admit(caller, actions.USE_INVITATION)
    with transaction.atomic():
        invitation = _locked(token)
        maker = _require_open(invitation)
        try:
            user.save(force_insert=True)
        except IntegrityError as error:
            raise Conflict("That username has just been taken. Choose another.", code="username_taken") from error
        principal = f"user:{user.pk}"
        audit.record(maker.principal, "user.invited", principal, username=user.username, invitation=invitation.pk)
        _use(invitation, maker, principal)
    return invitation


def _hash_of(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def _find(token: str) -> Invitation:
    require_invitations()
    invitation = Invitation.objects.select_related("namespace").filter(token_sha256=_hash_of(token)).first()
    if invitation is None:
        message = "This link leads to no invitation. Check that you have all of it."
        raise InvitationEnded(message, code="unknown_invitation", status=404)
    return invitation


def _locked(token: str) -> Invitation:
    """Return an invitation, and keep other requests from it. Its namespace is locked first, as a delete does."""
    invitation = _find(token)
    invitation.namespace.lock_against_deletion()
    return Invitation.objects.select_for_update().get(pk=invitation.pk)


def _require_open(invitation: Invitation) -> Caller:
    """Raise unless the invitation can be accepted now, and return its maker."""
    if invitation.accepted_by:
        raise InvitationEnded("This link has been used, and it works only once.", code="invitation_used")
    if invitation.ended_at is not None:
        raise InvitationEnded("This invitation was withdrawn.")
    if invitation.expires_at <= timezone.now():
        raise InvitationEnded("This invitation has expired.")
    maker = caller_for(invitation.created_by)
    if maker is None or not gate.space_of(maker, invitation.namespace).allows(actions.INVITE):
        raise InvitationEnded("Whoever made this invitation no longer manages the namespace.")
    return maker


def _has_as_much(principal: str, invitation: Invitation) -> bool:
    namespace = invitation.namespace
    if principal == namespace.owner:
        return True
    held = namespace.grants.filter(principal=principal).first()
    return held is not None and (held.right, not held.review) >= (invitation.right, not invitation.review)


def _use(invitation: Invitation, maker: Caller, principal: str) -> None:
    name = invitation.namespace.name
    claim = NamespaceClaim(namespace=name)
    grants.grant(maker, claim, principal=unambiguous(principal), right=invitation.right, review=invitation.review)
    invitation.accepted_by = principal
    invitation.ended_at = timezone.now()
    invitation.save(update_fields=["accepted_by", "ended_at"])
    audit.record(principal, "invitation.accepted", name, invitation=invitation.pk)
