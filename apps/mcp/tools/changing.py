"""The tools that delete, and that show and undo the caller's own changes."""

from typing import Annotated

from pydantic import Field

from apps.briefing.services import NOTHING_YET
from apps.changes.schemas import ChangeInfo, FeedQuery, Outcome, Reverted, RevertRequest, SkipReason
from apps.changes.services.changes import list_own_changes, revert_changes
from apps.common.ids import CHANGE
from apps.common.inputs import parse_input
from apps.keys.gate import NamespaceDenied
from apps.mcp.tools.calls import (
    After,
    Answer,
    Id,
    Namespace,
    Timezone,
    claim_of,
    current_caller,
    frame_for,
    is_before_first_write,
    what_key_holds,
)
from apps.memory.naming import is_from_cid
from apps.memory.prompts import DATA_NOTICE, ShortFrame, quoted_name, quoted_text, shortened
from apps.memory.schemas.requests import Deletion
from apps.memory.services import deleting
from apps.protocol.errors import InvalidInput

EXCERPT_CHARACTERS = 200
FORGET_OUTCOMES = {
    "erased": "It is erased for good.",
    "trashed": "It is in the trash. Nobody finds it, and the delete can be undone until the trash erases it.",
    "pending": "It is still there, until a manager approves the delete.",
    "unchanged": "That key holds nothing that you may delete.",
}
VERBS = {
    "store": "stored",
    "correct": "corrected",
    "delete": "deleted",
    "expire": "expired",
    "restore": "undid a change to",
}
SKIP_REASONS = {
    SkipReason.CHANGED_SINCE: "it was changed again later. If that change is yours too, undo both together",
    SkipReason.ERASED: "what it held before is erased",
    SkipReason.UNCHANGED: "it is already as it was before",
    SkipReason.DAMAGED: "what it held before no longer matches the signed log",
    SkipReason.PIN_UNDER_WAY: "the file is being pinned",
}


def forget(id: Id = None, key: str | None = None, cid: str | None = None, namespace: Namespace = None) -> Answer:
    """Delete a memory and its earlier versions, by id, key or CID. Assume that it cannot be undone.

    Messages that say the same are memories of their own. For a fact that has changed, use remember, and to take back
    a wrong correction, undo.
    """
    named = {name: value for name, value in {"id": id, "key": key, "cid": cid}.items() if value is not None}
    if len(named) != 1:
        raise InvalidInput("Give either id or key or cid.")
    caller = current_caller.get()
    claim = claim_of(namespace)
    if id is not None:
        reply = deleting.delete_by_id(caller, claim, id)
    elif cid is not None:
        reply = deleting.delete_by_cid(caller, claim, cid, of_one_key=True)
    else:
        reply = deleting.delete_matching(caller, claim, parse_input(Deletion, {"keys": [key]}))
    status = reply.status if reply.entries else "unchanged"
    outcome = FORGET_OUTCOMES[status]
    fields = {"deleted": bool(reply.deleted), **named, "status": status, "outcome": outcome, "warnings": reply.warnings}
    lines = [outcome, *reply.warnings]
    if reply.deleted:
        lines.insert(0, f"Deleted {', '.join(entry.id for entry in reply.entries)}.")
        # An id from earlier in the chat may be of a version that has since been corrected.
        remaining = what_key_holds(namespace, reply.entries[0].key) if reply.entries else None
        if remaining:
            lines.append(f"But another version of that memory is current, and stays:\n{remaining}")
    return Answer(" ".join(lines), fields)


def changes(
    limit: Annotated[int, Field(ge=1, le=100)] = 10,
    with_messages: Annotated[bool, Field(description="Also list stored messages of conversations.")] = False,
    after: After = None,
    timezone: Timezone = None,
    namespace: Namespace = None,
) -> Answer:
    """List what you stored, corrected and deleted, also in earlier chats, newest first. Gives the ids for undo."""
    frame = frame_for(namespace, timezone)
    query = parse_input(FeedQuery, {"order": "newest", "limit": limit, "after": after})
    try:
        page = list_own_changes(current_caller.get(), claim_of(namespace), query, with_messages=with_messages)
    except NamespaceDenied:
        if not is_before_first_write(namespace):
            raise
        return Answer(NOTHING_YET)
    if not page.changes:
        return Answer("You have made no such changes here.")
    lines = [f"Your changes, newest first. {DATA_NOTICE}", *(_change_text(change, frame) for change in page.changes)]
    if page.has_more:
        lines.append(f'For more, repeat this call with after="{page.next}".')
    return Answer("\n".join(lines))


def _change_text(change: ChangeInfo, frame: ShortFrame) -> str:
    is_file = bool(change.upload_id or change.previous_upload_id)
    lines = [f"{change.id} {frame.time(change.time)} {VERBS[change.action]} {_name_of(change.key, is_file)}"]
    if change.text:
        lines.append(_excerpt(change.text))
    if change.previous_text:
        lines += ["before that:", _excerpt(change.previous_text)]
    if len(lines) == 1 and not is_file:
        lines[0] += " (its text is erased, or was never kept)"
    return "\n".join(lines)


def undo(
    ids: Annotated[list[str], Field(min_length=1, max_length=100, description="From changes, such as chg_12.")],
    preview: Annotated[bool, Field(description="Only say what would happen.")] = False,
    namespace: Namespace = None,
) -> Answer:
    """Take back changes of your own, so that each memory is as it was before them. An undo can be undone too."""
    if not all(each.startswith(f"{CHANGE}_") for each in ids):
        raise InvalidInput("Give the ids of changes, such as chg_12, and not of memories. The tool changes lists them.")
    wanted = parse_input(RevertRequest, {"ids": ids, "dry_run": preview})
    reply = revert_changes(current_caller.get(), claim_of(namespace), wanted, only_own=True)
    lines = ["This is a preview, and nothing has changed."] if preview else []
    lines += [_reverted_text(each) for each in reply.reverted]
    lines += [f"Not undone: {_subject_of(each)}, since {SKIP_REASONS[each.reason]}." for each in reply.skipped]
    return Answer("\n".join([*lines, *reply.warnings]))


def _reverted_text(outcome: Reverted) -> str:
    start = f"Undone, as {outcome.change}:" if outcome.change else "Would undo:"
    start += f" {_subject_of(outcome)}."
    if outcome.text:
        return f"{start} Afterwards it holds:\n{_excerpt(outcome.text)}"
    is_back = outcome.version or outcome.upload_id
    return f"{start} Afterwards it is {'back' if is_back else 'hidden, but not erased'}."


def _subject_of(outcome: Outcome) -> str:
    return f"{', '.join(outcome.changes)} to {_name_of(outcome.key, outcome.is_file)}"


def _name_of(key: str | None, is_file: bool) -> str:
    # The node makes the other keys from CIDs, which tell a model nothing.
    if key is None or is_from_cid(key):
        return "a file" if is_file else "a memory"
    return f"{'file' if is_file else 'key'} {quoted_name(key)}"


def _excerpt(text: str) -> str:
    return quoted_text(shortened(text, EXCERPT_CHARACTERS))
