"""Briefing an agent at the start of a chat."""

from apps.briefing.composing import compose
from apps.briefing.contents import read_contents
from apps.briefing.schemas import BriefingReply, BriefingRequest
from apps.common.zones import parse_zone
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.gate import NamespaceDenied, Space
from apps.keys.schemas import NamespaceClaim
from apps.memory.prompts import ShortFrame
from apps.protocol.constants import PUBLIC_SPACE

NOTHING_YET = "Nothing is remembered yet, or else the key is not right."


def get_briefing(caller: Caller, wanted: BriefingRequest) -> BriefingReply:
    """Return the standing facts, the latest notes and what else there is, as a prompt of at most `max_tokens`."""
    zone = parse_zone(wanted.timezone or "UTC")
    try:
        spaces = _admitted_spaces(caller, wanted)
    except NamespaceDenied as denial:
        if wanted.namespace_key or not may_be_unused(caller, wanted.namespaces or [caller.default_namespace]):
            raise
        return BriefingReply(prompt="", ids=[], warnings=[f"{NOTHING_YET} {denial}"])
    first = spaces[0].namespace
    frame = ShortFrame(caller.principal, zone, first.name if first else None)
    contents = read_contents(spaces)
    prompt, ids = compose(contents, frame, wanted.max_tokens)
    is_too_small = not prompt and (contents.note_keys or contents.threads or contents.files)
    return BriefingReply(prompt=prompt, ids=ids, warnings=["Nothing fits in max_tokens."] if is_too_small else [])


def may_be_unused(caller: Caller, names: list[str | None]) -> bool:
    """Return whether a denied read may only have come before the first write, which makes a key's own namespace."""
    # The gate itself gives a confined key nothing from an unused name, so its denial is a real one.
    return not caller.is_confined and names == [caller.default_namespace]


def _admitted_spaces(caller: Caller, wanted: BriefingRequest) -> list[Space]:
    if wanted.namespaces is None:
        return [gate.admit(caller, actions.READ, NamespaceClaim(namespace_key=wanted.namespace_key))]
    names = list(dict.fromkeys(PUBLIC_SPACE if name is None else name for name in wanted.namespaces))
    return gate.admit_to_several(caller, actions.READ, names, wanted.namespace_key)
