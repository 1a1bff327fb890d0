"""The one splitter: from any file's blocks to passages that the model reads whole, and that make sense alone."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from django.conf import settings
from django.utils.text import Truncator

from apps.embedding.encoder import encoder
from apps.files.cutting import cut_to_fit, most_characters
from apps.files.readers.base import SENTENCE_END, Block, Part
from apps.memory.terms import STOP_WORDS
from apps.protocol.constants import MODEL_MAX_TOKENS

MAX_TOKENS = MODEL_MAX_TOKENS - 2
# A passage takes another block while it has fewer tokens than this.
ENOUGH_TOKENS = {Part.ROW: 150, Part.CODE: 120}
ENOUGH_PROSE_TOKENS = 60
MAX_HEADING_TOKENS = 48
MAX_HEADER_TOKENS = 90
# A row that is cut into several passages repeats its first cell in each, if that has no more tokens than this.
MAX_ROW_NAME_TOKENS = 30
HEADING_CHARACTERS = 120
HEADING_JOINER = " > "
FIRST_SENTENCE = re.compile(r".{0,600}?[.!?…。！？][\"'”’»)\]]*(?=\s|$)|.{0,600}$", re.DOTALL)


@dataclass(frozen=True)
class Passage:
    text: str
    headings: list[str]
    # Its first block, which has its place, and for a message its speaker and time.
    start: Block


def _count_tokens(text: str) -> int:
    """Count the tokens of a text. One with too many characters for a passage just counts as too many."""
    if len(text) > most_characters():
        return MAX_TOKENS + 1
    return encoder().count_tokens(text)


def split_passages(blocks: Iterable[Block]) -> Iterator[Passage]:
    """Yield the passages that a file's blocks make, each under the headings that it belongs to."""
    splitter = _Splitter()
    # An empty heading is kept, since it ends the section before it.
    kept = (block for block in blocks if block.text.strip() or block.part == Part.HEADING)
    for block in _with_whole_sentences(kept):
        yield from splitter.take(block)
    # A heading above all others ends whatever is still open.
    yield from splitter.take(Block(Part.HEADING, level=-1000))


def _with_whole_sentences(blocks: Iterable[Block]) -> Iterator[Block]:
    """Yield the blocks, with each sentence that runs over a page break moved to the page on which it starts."""
    # The last paragraph, and the notes that came after it.
    held: list[Block] = []
    for block in blocks:
        if held and block.part == Part.NOTE:
            held.append(block)
            continue
        if held and _runs_on(held[0], block):
            ending = FIRST_SENTENCE.match(block.text)
            if ending:
                held[0] = replace(held[0], text=_join_sentence(held[0].text, ending[0]))
                block = replace(block, text=block.text[ending.end() :].strip())
                if not block.text:
                    continue
        yield from held
        if block.part == Part.PARAGRAPH:
            held = [block]
        else:
            held = []
            yield block
    yield from held


def _join_sentence(start: str, ending: str) -> str:
    is_broken_word = re.search(r"[a-z]-$", start) and ending[0].islower()
    if is_broken_word:
        return start[:-1] + ending
    return f"{start} {ending}"


def _runs_on(before: Block, after: Block) -> bool:
    """Tell whether the last sentence of `before` goes on in `after`, on a later page."""
    is_next_page = after.place.get("page", 1) > before.place.get("page", 1) and "slide" not in after.place
    if not is_next_page or after.part != Part.PARAGRAPH or SENTENCE_END.search(before.text[-9:]):
        return False
    last_word = before.text.rpartition(" ")[2]
    return not after.text[0].isupper() or last_word in STOP_WORDS or last_word.endswith(",") or len(before.text) > 200


def _row_text(cells: list[str]) -> str:
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


class _Splitter:
    """The state of splitting one file. Each method yields the passages that it completes."""

    def __init__(self) -> None:
        self.headings: list[Block] = []
        # Whether no passage has shown the last heading yet.
        self.is_heading_bare = False
        # The headings that each passage begins with, and the tokens that they leave for its body.
        self.path: list[str] = []
        self.room = MAX_TOKENS
        # The header of the current table: its block, its cells, and its text in Markdown.
        self.header_block = Block(Part.HEADER)
        self.header: list[str] = []
        self.header_text = ""
        self.header_tokens = 0
        # Whether no row has followed the header yet.
        self.is_header_bare = False
        # What the next passage has so far, each with its tokens.
        self.held: list[tuple[Block, int]] = []

    def take(self, block: Block) -> Iterator[Passage]:
        """Take the file's next block, of whichever part."""
        if self.is_header_bare and block.part != Part.ROW:
            self.is_header_bare = False
            yield from self.add(replace(self.header_block, part=Part.PARAGRAPH, text=" | ".join(self.header)))
        if block.part == Part.HEADING:
            yield from self.start_section(block)
        elif block.part == Part.HEADER:
            self.start_table(block)
        elif block.part == Part.ROW:
            yield from self.add_row(block)
        elif block.part == Part.MESSAGE:
            yield from self.add_message(block)
        else:
            yield from self.add(block)

    def start_section(self, block: Block) -> Iterator[Passage]:
        """End the sections at a heading's level and below, and start its own.

        A heading that had nothing under it becomes a passage by itself.
        """
        yield from self.flush()
        if self.is_heading_bare and block.level <= self.headings[-1].level:
            yield Passage(HEADING_JOINER.join(self.path), self.path, self.headings[-1])
        self.headings = [each for each in self.headings if each.level < block.level]
        if block.text:
            self.headings.append(block)
        self.is_heading_bare = bool(block.text)
        titles = [Truncator(each.text).chars(HEADING_CHARACTERS) for each in self.headings]
        self.path = list(dict.fromkeys(titles))
        while self.path and not self.is_short(HEADING_JOINER.join(self.path)):
            del self.path[0]
        self.room = MAX_TOKENS - _count_tokens(HEADING_JOINER.join(self.path))
        # A heading that the path does not hold whole is kept as text.
        if block.text and block.text not in self.path:
            self.is_heading_bare = False
            yield from self.add(replace(block, part=Part.PARAGRAPH))

    @staticmethod
    def is_short(path: str) -> bool:
        return _count_tokens(path) <= MAX_HEADING_TOKENS and len(path) + 2 <= settings.ENGRAM_MAX_TEXT_CHARS // 4

    def start_table(self, block: Block) -> None:
        self.header_block = block
        self.header = block.text.split("\t")
        self.header_text = f"{_row_text(self.header)}\n|{'-|' * len(self.header)}"
        self.header_tokens = _count_tokens(self.header_text)
        self.is_header_bare = True

    def add_message(self, block: Block) -> Iterator[Passage]:
        """Make a message a passage of its own.

        It stays whole if it can be stored so, since search finds every part of a long one.
        """
        yield from self.flush()
        if len(block.text) <= settings.ENGRAM_MAX_TEXT_CHARS:
            yield Passage(block.text.strip(), [], block)
        else:
            for text in cut_to_fit(block.text, MAX_TOKENS):
                yield Passage(text, [], block)

    def add_row(self, block: Block) -> Iterator[Passage]:
        """Add a table's row. The first row in each passage comes below a copy of the header."""
        is_first = self.is_header_bare
        self.is_header_bare = False
        cells = block.text.split("\t")
        row = _row_text(cells)
        tokens = _count_tokens(row)
        is_too_wide = (
            self.header_tokens > MAX_HEADER_TOKENS
            or self.header_tokens + tokens > self.room
            or len(self.header_text + row) >= most_characters()
        )
        follows_row = not is_first and self.held and self.held[-1][0].part == Part.ROW
        if is_too_wide:
            yield from self.add_wide_row(block, cells)
        elif follows_row and self.has_room(block, tokens, row):
            self.held.append((replace(block, text=row), tokens))
        else:
            yield from self.add(replace(block, text=f"\n{self.header_text}\n{row}"), starts_passage=not is_first)

    def add_wide_row(self, block: Block, cells: list[str]) -> Iterator[Passage]:
        """Make passages of a row that is too wide for a table, with each value after its column's name."""
        yield from self.flush()
        lines = [f"{name}: {cell}" if name else cell for name, cell in zip(self.header, cells, strict=False) if cell]
        if not lines:
            return
        row_name = lines[0]
        name_tokens = _count_tokens(row_name)
        for text in cut_to_fit("\n".join(lines), self.room - min(name_tokens, MAX_ROW_NAME_TOKENS)):
            if name_tokens <= MAX_ROW_NAME_TOKENS and not text.startswith(row_name[:20]):
                text = f"{row_name}\n{text}"
            yield from self.add(replace(block, part=Part.PARAGRAPH, text=text))
            yield from self.flush()

    def has_room(self, block: Block, tokens: int, text: str) -> bool:
        """Tell whether the passage that is held wants this block, has room for it, and has the same place and time."""
        first, _ = self.held[0]
        last, _ = self.held[-1]
        used_tokens = sum(count for _, count in self.held)
        used_characters = sum(len(each.text) + 2 for each, _ in self.held)
        is_same_place = {**block.place, "start_time": None} == {**first.place, "start_time": None}
        is_wanted = used_tokens < ENOUGH_TOKENS.get(block.part, ENOUGH_PROSE_TOKENS) or _leads_in(last)
        fits = used_tokens + tokens <= self.room and used_characters + len(text) <= most_characters()
        return is_same_place and is_wanted and fits and block.occurred_at == first.occurred_at

    def add(self, block: Block, *, starts_passage: bool = False) -> Iterator[Passage]:
        """Add a block to the passage that is held, or start another with it. One that is too long by itself is cut."""
        tokens = _count_tokens(block.text)
        if self.held and (starts_passage or not self.has_room(block, tokens, block.text)):
            last, last_tokens = self.held[-1]
            # A question or a title goes with what follows it.
            if _leads_in(last) and last.place == block.place and last_tokens < self.room // 4:
                self.held.pop()
                block = replace(block, text=f"{last.text}\n\n{block.text.lstrip()}")
                tokens += last_tokens
            yield from self.flush()
        if tokens <= self.room and len(block.text) <= most_characters():
            self.held.append((block, tokens))
            return
        part = Part.CODE if block.part == Part.CODE else Part.NOTE
        for text in cut_to_fit(block.text, self.room):
            self.held = [(replace(block, part=part, text=text), 0)]
            yield from self.flush()

    def flush(self) -> Iterator[Passage]:
        """Make a passage of what is held, if anything is."""
        if not self.held:
            return
        body = ""
        for block, _ in self.held:
            separator = "\n" if block.part == Part.ROW else "\n\n"
            body += separator + block.text.rstrip()
        pieces = [HEADING_JOINER.join(self.path), body.lstrip("\n")]
        first, _ = self.held[0]
        yield Passage("\n\n".join(piece for piece in pieces if piece), self.path, first)
        self.held = []
        self.is_heading_bare = False


def _leads_in(block: Block) -> bool:
    """Tell whether a block introduces what follows it, as a question, a title or a line with a colon does."""
    text = block.text.rstrip()
    is_title = (
        len(text) < 80
        and "\n" not in text
        and not SENTENCE_END.search(text)
        and text[:1].isupper()
        and ": " not in text
    )
    return block.part == Part.PARAGRAPH and (text.endswith(("?", ":", "？")) or is_title)
