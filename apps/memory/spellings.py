"""Other ways in which a word or a number may be written, so that one way finds another."""

import re
import string
from collections.abc import Iterator

from apps.common.calendar import whole_dates

# Letters that Unicode does not split into a plain letter and an accent, and apostrophes that it counts as letters.
PLAIN_LETTERS = str.maketrans(
    {"ł": "l", "ø": "o", "œ": "oe", "æ": "ae", "đ": "d", "ð": "d", "þ": "th", "ħ": "h", "ŧ": "t", "ʼ": "", "ʻ": ""}
)
OTHER_DIGIT = re.compile(r"[^\D0-9]")
PADDED_NUMBER = re.compile(r"[a-z]*(?=[0-9]{3})0+([1-9][0-9]*)")
DIGIT_GROUPS = re.compile(
    r"(?<![0-9.])(?:[0-9]{2,4}(?:\.[0-9]{2,4}){2,4}|[0-9]+(?:[ ()/-]{1,3}[0-9]{2,}(?![:.,]?[0-9]))*)"
)
PHONE_DIGITS = range(7, 16)
# So many digits are the same with a country's code, with a leading zero, and with neither.
PHONE_ENDING = 9
WITH_APOSTROPHE = re.compile(r"\b[^\W\d_]+(?:['’][^\W\d_]+)+")

# Languages that join words freely. Their compounds are shorter, and their stemmers know where one ends.
COMPOUNDING = frozenset(["danish", "dutch", "estonian", "finnish", "german", "hungarian", "norwegian", "swedish"])
MIN_COMPOUND_STEM = 10
MIN_COMPOUND_STEM_IF_COMPOUNDING = 8
# A compound is indexed under its ends of only these lengths, since every length would double the index.
END_LENGTHS = (5, 7, 9)
END_LENGTHS_IF_COMPOUNDING = (4, 6, 8)
MIN_REST_OF_COMPOUND = 4
MAX_PART_OF_COMPOUND = 12


def in_plain_letters(word: str) -> str:
    """Return a word in lower case with ł as l, œ as oe and so on, and with the digits 0 to 9."""
    return word if word.isascii() else in_plain_digits(word.translate(PLAIN_LETTERS))


def in_plain_digits(text: str) -> str:
    return text if text.isascii() else OTHER_DIGIT.sub(lambda digit: str(int(digit[0])), text)


def without_padding(term: str) -> list[str]:
    """Return 417 for 00417 or inv00417, and nothing for a term that is not padded with zeros."""
    match = PADDED_NUMBER.fullmatch(term)
    return [match[1]] if match else []


def phone_numbers(text: str) -> Iterator[tuple[range, str]]:
    """Yield the place and the last digits of whatever may be a phone number, however it is grouped."""
    for match in DIGIT_GROUPS.finditer(text):
        if len(match[0]) >= PHONE_DIGITS.start:
            digits = "".join(filter(str.isdigit, match[0]))
            if len(digits) in PHONE_DIGITS and not whole_dates(match[0]):
                yield range(*match.span()), digits[-PHONE_ENDING:]


def without_apostrophes(text: str) -> Iterator[tuple[range, str]]:
    """Yield the place of each word such as O'Brien, and the word in one piece."""
    if "'" in text or "’" in text:
        for match in WITH_APOSTROPHE.finditer(text):
            yield range(*match.span()), re.sub("['’]", "", match[0])


def ends_of_compound(word: str, stem: str, language: str) -> list[str]:
    """Return the heads and tails under which a very long word is indexed, so that its parts can find it."""
    shortest = MIN_COMPOUND_STEM_IF_COMPOUNDING if language in COMPOUNDING else MIN_COMPOUND_STEM
    if len(stem) < shortest or not stem.isalpha():
        return []
    whole, lengths = _cut_by(word, stem, language)
    return [end for length in lengths if length <= len(whole) - MIN_REST_OF_COMPOUND for end in _ends(whole, length)]


def ends_as_part(word: str, stem: str, language: str) -> list[str]:
    """Return the head of a compound that begins with this word, and the tail of one that ends in it."""
    part, lengths = _cut_by(word, stem, language)
    fitting = [length for length in lengths if length <= len(part)]
    return _ends(part, fitting[-1]) if fitting and len(part) <= MAX_PART_OF_COMPOUND else []


def _cut_by(word: str, stem: str, language: str) -> tuple[str, tuple[int, ...]]:
    """Return the form of a word that ends are cut from, and their lengths."""
    return (stem, END_LENGTHS_IF_COMPOUNDING) if language in COMPOUNDING else (word, END_LENGTHS)


def _ends(word: str, length: int) -> list[str]:
    return [f"head:{word[:length]}", f"tail:{word[-length:]}"]


def one_edit_away(word: str) -> set[str]:
    """Return the word with one letter dropped, added, changed or swapped. The first, which is seldom wrong, stays."""
    letters = set(word) | set(string.ascii_lowercase if word.isascii() else "")
    edits = set()
    for at in range(1, len(word) + 1):
        before, after = word[:at], word[at:]
        edits.add(before + after[1:])
        edits.add(before + after[1:2] + after[:1] + after[2:])
        for letter in letters:
            edits.add(before + letter + after)
            edits.add(before + letter + after[1:])
    return edits - {word}
