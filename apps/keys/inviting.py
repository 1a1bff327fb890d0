"""Whether this node allows invitations, and to whom."""

from django.conf import settings

from apps.keys import actions
from apps.keys.gate import Space
from apps.protocol.errors import Forbidden


def require_invitations() -> None:
    if not settings.ENGRAM_INVITATIONS:
        raise Forbidden("This node's operator has not allowed invitations.", code="invitations_off")


def may_invite(space: Space) -> bool:
    return settings.ENGRAM_INVITATIONS and space.allows(actions.INVITE)
