"""Changes and their outcomes, in a person's words."""

from django.template.defaultfilters import pluralize

from apps.changes.schemas import SkipReason
from apps.protocol.cids import is_cid

WHY_SKIPPED = {
    SkipReason.CHANGED_SINCE: "It was changed again afterwards. Undo the later change first.",
    SkipReason.ERASED: "What it held before has been erased for good.",
    SkipReason.UNCHANGED: "It is already as it was.",
    SkipReason.DAMAGED: "What it held before no longer matches the signed log. Tell whoever runs this node.",
    SkipReason.PIN_UNDER_WAY: "It is being pinned. Try again once that is done.",
}


def name_in(key: str | None) -> str | None:
    """Return a key if a writer chose it. One that the node made from a CID means nothing to a person."""
    return None if key is None or is_cid(key.partition(".")[0]) else key


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{pluralize(count)}"
