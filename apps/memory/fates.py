"""What becomes of something that is deleted, in words for pages."""

from apps.keys.gate import Space
from apps.keys.models import Namespace

ERASED = "is erased for good"
AWAITS_APPROVAL = "stays until a manager approves the delete"


def fate_in(space: Space) -> str:
    """Return what a delete by this caller does here, as the rest of a sentence that begins with "It"."""
    if space.is_reviewed:
        return AWAITS_APPROVAL
    return fate_without_review(space.namespace)


def fate_without_review(namespace: Namespace | None) -> str:
    if namespace is None or not namespace.has_trash:
        return ERASED
    days = namespace.effective_trash_days
    return f"stays in the trash for {days} {'day' if days == 1 else 'days'}, and is then erased"
