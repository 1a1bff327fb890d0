"""Text in a picture, whichever way up the picture is."""

import math
import re
from dataclasses import dataclass
from functools import cache
from typing import Any

from PIL import Image

from apps.files.readers.base import Block, Job, warning
from apps.files.readers.layout import Layout
from apps.files.readers.lines import Box

MAX_SIDE = 2000
MIN_SIDE = 12
# Levels of the engine's confidence.
SURE = 0.9
PLAUSIBLE = 0.75
WORTH_KEEPING = 0.5
# A box that is this many times as wide as it is high is a line of writing.
LINE_WIDTH = 6
# A line that has been read has a character in each stretch of this many heights.
CHARACTER_WIDTH = 1.6
# What Cyrillic and Greek look like when they are read as Latin.
MISREAD_WORD = re.compile(r"[a-z][A-Z]+[a-z]*[A-Z]|[a-z][A-Z]{2}|[A-Z]{2}[a-z]+[A-Z]|[a-z][36][a-z]")
OTHER_SCRIPT = "It has writing that could not be read. OCR reads only clear print in Latin or Chinese script."


@dataclass
class Reading(Box):
    """A line that the engine found, with its confidence in the text."""

    score: float

    @property
    def is_read(self) -> bool:
        """Tell whether the text is sure enough, and long enough for its box, to be kept."""
        expected_characters = (self.right - self.left) / self.height / CHARACTER_WIDTH
        is_whole = len(self.text) >= expected_characters / 2
        return self.score >= WORTH_KEEPING and is_whole and any(map(str.isalnum, self.text))


@cache
def _engine() -> Any:
    from rapidocr import RapidOCR

    return RapidOCR(params={"Global.log_level": "critical", "Global.text_score": 0.0})


def _recognise(picture: Image.Image) -> list[Reading]:
    # The engine's own flipping of single lines would hide that the whole page is upside down.
    found = _engine()(picture, use_cls=False, use_det=True, use_rec=True)
    if not getattr(found, "txts", None):
        return []
    readings = []
    for text, score, corners in zip(found.txts, found.scores, found.boxes.tolist(), strict=True):
        xs, ys = zip(*corners, strict=True)
        middle = (min(ys) + max(ys)) / 2
        # A slanted line is no taller than its first letter, and boxes come with a margin.
        half_height = 0.45 * math.dist(corners[0], corners[3])
        readings.append(Reading(text.strip(), min(xs), middle - half_height, max(xs), middle + half_height, score))
    return readings


def _is_sideways(boxes: list[Reading]) -> bool:
    return sum(box.height for box in boxes) > 1.5 * sum(box.right - box.left for box in boxes)


def _confidence(boxes: list[Reading]) -> float:
    return sum(box.score * len(box.text) for box in boxes) / max(1, sum(len(box.text) for box in boxes))


def _rate_attempt(boxes: list[Reading]) -> float:
    """Rate an attempt by how many characters it read with confidence. One that lies sideways counts half."""
    characters = sum(len(box.text.replace(" ", "")) * box.score**4 for box in boxes)
    return characters / 2 if _is_sideways(boxes) else characters


def _written_length(picture: Image.Image) -> float:
    """Return the total length of all that looks like a line of writing, whether it can be read or not."""
    boxes = _engine()(picture, use_cls=False, use_det=True, use_rec=False).boxes
    if boxes is None:
        return 0
    sides = [sorted([math.dist(box[0], box[1]), math.dist(box[0], box[3])]) for box in boxes]
    return sum(long for short, long in sides if long >= LINE_WIDTH * short)


def _read_each_way_up(picture: Image.Image) -> list[list[Reading]]:
    """Read the picture as it is, and then turned, until one attempt is sure. Return every attempt."""
    attempts = [_recognise(picture)]
    turns = (270, 90, 180) if _is_sideways(attempts[0]) else (180, 270, 90)
    for degrees in turns:
        if _confidence(attempts[-1]) >= SURE and not _is_sideways(attempts[-1]):
            break
        # Where nothing was found either way up, there is nothing to find.
        if len(attempts) == 2 and not any(attempts):
            break
        attempts.append(_recognise(picture.rotate(degrees, expand=True)))
    return attempts


def _is_other_script(boxes: list[Reading]) -> bool:
    words = [word for box in boxes for word in box.text.split() if len(word) > 3]
    misread = [word for word in words if MISREAD_WORD.search(word)]
    return 3 * len(misread) > max(len(words), 3)


def read_picture(picture: Image.Image, job: Job) -> list[Block]:
    """Return the blocks of text in an RGB picture, with a warning if much of its writing could not be read."""
    picture.thumbnail((MAX_SIDE, MAX_SIDE))
    if min(picture.size) < MIN_SIDE:
        return []
    attempts = _read_each_way_up(picture)
    best = [box for box in max(attempts, key=_rate_attempt) if box.is_read]
    if _confidence(best) < PLAUSIBLE or _is_other_script(best):
        best = []
    layout = Layout(None, job.vocabulary_path)
    # The engine leaves out a line of which it can make nothing, so a poor result is held against what is there.
    is_poor = len(attempts) > 1 or len(best) < len(attempts[0]) or sum(len(box.text) for box in best) < 200
    if is_poor:
        written_length = _written_length(picture)
        read_length = sum(box.right - box.left for box in best)
        if written_length > 2 * read_length:
            blocks = [warning(OTHER_SCRIPT)]
            if 5 * read_length > written_length:
                blocks += layout.blocks(best)
            return blocks
    return list(layout.blocks(best))
