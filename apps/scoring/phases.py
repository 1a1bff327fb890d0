"""The phases in which miners submit. They follow one another, and each is also the time to commit for the next."""

from dataclasses import dataclass

from django.conf import settings

from apps.chain.standing import current_block


@dataclass(frozen=True)
class Phase:
    block: int
    opened_at: int
    next_opens_at: int


def current_phase() -> Phase:
    block = current_block()
    opened_at = block - block % settings.ENGRAM_SUBMIT_PHASE_BLOCKS
    return Phase(block, opened_at, opened_at + settings.ENGRAM_SUBMIT_PHASE_BLOCKS)
