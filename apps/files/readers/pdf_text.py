"""The text of a PDF's page with its positions, and what was typed into or onto the page."""

import ctypes
import math
import re
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import groupby
from typing import Any

from pypdfium2 import raw

from apps.files.readers.base import Block, Part, clean, mark_superscript
from apps.files.readers.lines import Box

RIGHT_TO_LEFT = re.compile("[\u0590-\u08ff]")
# PDFium puts this for a hyphen at the end of a line, and no line end after it.
LINE_END_HYPHEN = "\ufffe\x02"
WORD = re.compile(rf"[^\s{LINE_END_HYPHEN}]+[{LINE_END_HYPHEN}]?")
LINE = re.compile(r"\S[^\r\n]*")
LAST_DIGIT = re.compile(r"[0-9](?=\W{0,3}$)")
NO_CHARACTER = re.compile("[\x00-\x08\x0e-\x1f\ue000-\uf8ff\ufffd]")
# A gap between two words that is wider than this many heights of a line may be one between columns.
COLUMN_GAP = 0.75
SAMPLED_CHARACTERS = 40
CHOICES = (raw.FPDF_FORMFIELD_CHECKBOX, raw.FPDF_FORMFIELD_RADIOBUTTON)


class TextLayer:
    """The text that a PDF's page holds as characters, as PDFium reports it."""

    def __init__(self, layer: Any) -> None:
        self.layer = layer.raw
        # PDFium writes its answers into these, which are made once and used for every character.
        self.rectangle = raw.FS_RECTF()
        self.origin = (ctypes.c_double(), ctypes.c_double())
        self.matrix = raw.FS_MATRIX()
        count = layer.count_chars()
        self.text = layer.get_text_range()
        if len(self.text) != count:
            self.text = "".join(
                chr(min(raw.FPDFText_GetUnicode(self.layer, index), 0x10FFFF)) for index in range(count)
            )
        step = count // SAMPLED_CHARACTERS + 1
        self.sample = [index for index in range(0, count, step) if not self.text[index].isspace()]
        turns = [round(raw.FPDFText_GetCharAngle(self.layer, index) / (math.pi / 2)) % 4 for index in self.sample]
        # Most of the text is turned by this many right angles.
        self.turns = max(set(turns), key=turns.count, default=0)

    @property
    def is_gibberish(self) -> bool:
        """Tell whether the page's fonts fail to say which letters they draw."""
        unknown = [
            index
            for index in self.sample
            if raw.FPDFText_HasUnicodeMapError(self.layer, index) == 1 or NO_CHARACTER.match(self.text[index])
        ]
        return 2 * len(unknown) > len(self.sample)

    def upright(self, text: str, left: float, bottom: float, right: float, top: float) -> Box:
        """Make a box from the page's own coordinates, turned so that most of the text reads from left to right."""
        box = left, -top, right, -bottom
        for _ in range(self.turns):
            box = box[1], -box[2], box[3], -box[0]
        return Box(text, *box)

    def _extent(self, index: int) -> Box:
        place = self.rectangle
        raw.FPDFText_GetLooseCharBox(self.layer, index, place)
        return self.upright(self.text[index], place.left, place.bottom, place.right, place.top)

    def _character(self, index: int) -> Box:
        """Return a character's box, as tall as its font's size. Some fonts claim far more room than they fill."""
        box = self._extent(index)
        x, y = self.origin
        raw.FPDFText_GetCharOrigin(self.layer, index, x, y)
        raw.FPDFText_GetMatrix(self.layer, index, self.matrix)
        size = raw.FPDFText_GetFontSize(self.layer, index) * math.hypot(self.matrix.c, self.matrix.d)
        if box.height / 4 < size < box.height * 4:
            baseline = (-y.value, -x.value, y.value, x.value)[self.turns]
            box.top = baseline - 0.85 * size
            box.bottom = baseline + 0.25 * size
        return box

    def boxes(self) -> list[Box]:
        """Return the page's text as stretches of its lines."""
        boxes: list[Box] = []
        if RIGHT_TO_LEFT.search(self.text):
            for line in LINE.finditer(self.text):
                first = self._character(line.start())
                text = self._in_reading_order(range(line.start(), line.end()))
                _add_word(boxes, Box(text, 0, first.top, 1, first.bottom), touches=False)
        else:
            for word in WORD.finditer(self.text):
                for index, piece in enumerate(self._word_pieces(word)):
                    _add_word(boxes, piece, touches=index > 0)
        for box in boxes:
            box.text = clean(re.sub(f"[{LINE_END_HYPHEN}]", "-", box.text)).strip()
        return [box for box in boxes if box.text]

    def _word_pieces(self, word: re.Match[str]) -> list[Box]:
        """Return a word's box, or a box for each of its raised and level runs if it ends in a raised digit.

        Only the ends of most words are looked up, which keeps a long book quick.
        """
        first = self._character(word.start())
        digit = LAST_DIGIT.search(word[0])
        if digit and _is_raised(self._character(word.start() + digit.start()), first):
            characters = map(self._character, range(word.start(), word.end()))
            runs = groupby(characters, key=lambda each: _is_raised(each, first))
            return [reduce(lambda one, other: one.joined(other, ""), run) for _, run in runs]
        last = self._extent(word.end() - 1)
        return [Box(word[0], min(first.left, last.left), first.top, max(first.right, last.right), first.bottom)]

    def _in_reading_order(self, line: range) -> str:
        """Return a line's text with the letters of each right-to-left ligature in the right order.

        PDFium reverses right-to-left glyphs into reading order, and with them the letters inside each ligature.
        """

        def glyph_of(character: Box) -> tuple[float, float, bool]:
            return character.left, character.right, bool(RIGHT_TO_LEFT.match(character.text))

        glyphs = []
        for (_, _, is_reversed), characters in groupby(map(self._character, line), key=glyph_of):
            letters = "".join(character.text for character in characters)
            glyphs.append(letters[::-1] if is_reversed else letters)
        return "".join(glyphs)

    def read_annotations(self, page: Any, form: Any) -> tuple[list[Box], list[Block]]:
        """Return a form's values, each where it stands, and the notes and text that were typed onto the page."""
        values = []
        notes = []
        place = self.rectangle
        for annotation in _annotations(page):
            if raw.FPDFAnnot_GetSubtype(annotation) != raw.FPDF_ANNOT_WIDGET:
                text = _read_string(raw.FPDFAnnot_GetStringValue, annotation, b"Contents")
                if text:
                    notes.append(Block(Part.NOTE, f"Note: {text}"))
            elif form and raw.FPDFAnnot_GetRect(annotation, place):
                text = _field_value(form, annotation)
                if text:
                    bottom = min(place.bottom, place.top)
                    top = max(place.bottom, place.top)
                    box = self.upright(text, place.left, bottom, place.right, top)
                    middle = box.top + min(box.height / 2, 10)
                    values.append(Box(text, box.left, middle - 5, box.right, middle + 5))
        return values, notes


def _field_value(form: Any, annotation: Any) -> str:
    if raw.FPDFAnnot_GetFormFieldType(form, annotation) in CHOICES:
        return "[x]" if raw.FPDFAnnot_IsChecked(form, annotation) else "[ ]"
    return _read_string(raw.FPDFAnnot_GetFormFieldValue, form, annotation)


def _is_raised(box: Box, beside: Box) -> bool:
    return box.height < 0.85 * beside.height and 0.2 * beside.height < beside.bottom - box.bottom < beside.height


def _add_word(boxes: list[Box], word: Box, *, touches: bool) -> None:
    """Add a word to the last box if it carries that on, or else as a new box. `touches` joins it without a space."""
    if not boxes:
        boxes.append(word)
        return
    last = boxes[-1]
    gap = word.left - last.right
    is_near = -0.5 * last.height < gap < COLUMN_GAP * last.height
    overlap = min(last.bottom, word.bottom) - max(last.top, word.top)
    if is_near and _is_raised(word, last) and gap < 0.2 * last.height:
        # After a number or a unit it is a power. After anything longer it marks a footnote.
        is_power = not re.search(r"(\w{3}|[.,;:])$", last.text) or not word.text[0].isdigit()
        last.text += mark_superscript(word.text) if is_power else f" [{word.text}]"
        last.right = word.right
    elif is_near and overlap > 0.5 * min(last.height, word.height):
        if len(word.text) > len(last.text):
            last.top = word.top
            last.bottom = word.bottom
        is_same_word = touches or gap < 0.02 * last.height
        last.text += word.text if is_same_word else f" {word.text}"
        last.right = word.right
    else:
        boxes.append(word)


def _annotations(page: Any) -> Iterator[Any]:
    """Yield the page's visible annotations, apart from popups and links. Each is closed once the next is asked for."""
    for index in range(raw.FPDFPage_GetAnnotCount(page)):
        annotation = raw.FPDFPage_GetAnnot(page, index)
        if not annotation:
            continue
        is_hidden = raw.FPDFAnnot_GetFlags(annotation) & raw.FPDF_ANNOT_FLAG_HIDDEN
        subtype = raw.FPDFAnnot_GetSubtype(annotation)
        if not is_hidden and subtype not in (raw.FPDF_ANNOT_POPUP, raw.FPDF_ANNOT_LINK):
            yield annotation
        raw.FPDFPage_CloseAnnot(annotation)


def _read_string(get: Callable[..., int], *arguments: Any) -> str:
    """Return the string that a PDFium getter gives. It is called once for the size, and again for the text."""
    size = get(*arguments, None, 0)
    buffer = ctypes.create_string_buffer(size)
    get(*arguments, ctypes.cast(buffer, ctypes.POINTER(raw.FPDF_WCHAR)), size)
    return " ".join(clean(buffer.raw.decode("utf-16-le", "ignore")).split())
