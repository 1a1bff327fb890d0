"""The terms of a text, which keyword search counts."""

import hashlib
import re
import threading
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import Stemmer

from apps.common.calendar import whole_dates
from apps.common.text import normalised
from apps.memory import spellings

# Thai, Lao, Myanmar, Khmer, kana, Han and Hangul: no spaces mark their words, or endings cling to them.
UNSPACED = (
    "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff"
    "\u3005\u3041-\u30fa\u30fc-\u30ff\u3400-\u9fff\uac00-\ud7af\U00020000-\U0003134f"
)
# Python does not count the vowel signs of Indic scripts as letters.
WORD = rf"(?:(?![{UNSPACED}])[^\W_]|[\u0900-\u0963\u0966-\u0dff])+"
JOINED_WORDS = rf"{WORD}(?:(?:::|:\\|[-_./\\:@]){WORD})*(?:\+\+|#)?"
TOKEN = re.compile(rf"(?P<unspaced>[{UNSPACED}]+)|{JOINED_WORDS}|[\U0001f300-\U0001faff\u2600-\u27bf]")
PARTS = re.compile(WORD)
ACCENTS = re.compile("[\u0300-\u036f\u0591-\u05c7\u064b-\u0652]")
CONTRACTION = re.compile(r"(?<=\w)['’](?:s|t|d|m|ll|re|ve)\b", re.IGNORECASE)
# Words that are also names, such as Will and May, are left out on purpose.
STOP_WORDS = frozenset(
    """a about after all also am an and any are as at be because been before being between both but by did do does
    during each for from had has have having he her here hers him his how i if in into is it its itself me more most
    my no nor not of on only or other our ours out over she should so some such than that the their theirs them then
    there these they this those through to too under up very was we were what when where which while who whom why
    with would you your yours""".split()  # noqa: SIM905
)

GROUPED_NUMBER = re.compile(r"(?<![\d.,])\d{1,3}(?:[,'’]\d{3})+(?![\d]|,\d)")
HUMP = re.compile(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
NUMBER = re.compile(r"\d+(?:\.\d+)?")
# It is matched where a number starts. After a word or a unit, as in 5%-10%, a hyphen is no sign.
AFTER_MINUS = re.compile(r"(?:(?<=[\s(\[=:|~][-−–])|(?<=^[-−–]))")
# Raise it with any change to a memory's terms or attributes. Stored memories are then indexed again in the background.
TERMS_VERSION = 2
MAX_CACHED_CHARS = 40
# The lengths of words in which a typing error is looked for. A shorter one is too like too many others.
TYPO_LENGTHS = range(5, 25)
# Only English has a vocabulary that tells a short word from an error.
TYPO_LENGTHS_WITHOUT_VOCABULARY = range(7, 25)
MIN_CORRECTED_STEM = 4
STEMMED = frozenset(Stemmer.algorithms())


class Word(NamedTuple):
    """One thing that a text says: a word, a number, a code or a date."""

    term: str
    # In lower case, if it is a word of letters.
    letters: str = ""
    # Other terms that mean just the same.
    aliases: tuple[str, ...] = ()
    # Its term before TERMS_VERSION 2, if that differs. Memories have it until they are indexed again.
    former_term: str = ""
    is_stop_word: bool = False


class TextTerms(NamedTuple):
    """How often each term occurs in a text, by its id, and the text's length, to which aliases add nothing."""

    counts: Counter[int]
    length: int


class _Stemmers(threading.local):
    """Each thread's own stemmers, which are not safe to share."""

    def __init__(self) -> None:
        self.by_language: dict[str, Stemmer.Stemmer] = {}


_stemmers = _Stemmers()


def _stem(word: str, language: str) -> str:
    """Return a word's stem, without accents.

    Accents go last, since stemmers read them. English has none of its own, and its stemmer would trip on them.
    """
    if language == "english":
        word = _unaccented(word)
    if language in STEMMED and not any(map(str.isdigit, word)):
        if language not in _stemmers.by_language:
            _stemmers.by_language[language] = Stemmer.Stemmer(language, 0)
        word = _stemmers.by_language[language].stemWord(word)
    return _unaccented(word)


def _unaccented(word: str) -> str:
    if word.isascii():
        return word
    without_marks = ACCENTS.sub("", normalised("NFKD", word))
    return normalised("NFC", without_marks).replace("ı", "i")


def _lowered(word: str, language: str) -> str:
    if language == "turkish":
        word = word.replace("İ", "i").replace("I", "ı")
    # Folding İ leaves a combining dot behind.
    return word.casefold().replace("\u0307", "")


def _tidied(text: str) -> str:
    """Remove loose accents, contractions, and the separators within numbers."""
    if not text.isascii():
        # What composes is part of its letter by now. The marks that are left would cut a word in two.
        text = ACCENTS.sub("", normalised("NFC", normalised("NFKD", text)))
    return GROUPED_NUMBER.sub(lambda number: re.sub(r"\D", "", number[0]), CONTRACTION.sub("", text))


def _with_camel_case_words(word: str) -> list[str]:
    """Return a word, and its parts if it has any: getUserById counts whole, and as its four words."""
    if word[1:].islower():
        return [word]
    parts = HUMP.split(word)
    return [word, *parts] if len(parts) > 1 else [word]


def _word(text: str, language: str) -> Word:
    lowered = _lowered(text, language)
    term = former_term = _stem(lowered, language)
    if not lowered.isascii():
        # As with accents, a language's own stemmer reads these letters, and the English one would trip on them.
        stem = _stem(spellings.in_plain_letters(_unaccented(lowered)), language) if language == "english" else term
        term = spellings.in_plain_letters(stem) or former_term
    return Word(
        term,
        letters=lowered if lowered.isalpha() else "",
        aliases=tuple(spellings.without_padding(term)),
        former_term="" if former_term == term else former_term,
        is_stop_word=text.lower() in STOP_WORDS,
    )


def _words_of_token(token: str, language: str, is_query: bool) -> list[Word]:
    words = []
    parts = [token] if token.isalnum() else PARTS.findall(token)
    # The numbers of 2026-03-04 would also find the third of April.
    if not (is_query and whole_dates(token)):
        words = [_word(word, language) for part in parts for word in _with_camel_case_words(part)]
    if parts != [token] and NUMBER.fullmatch(token):
        # The zeros of 0.005 are no padding.
        words = [word._replace(aliases=()) for word in words]
    # An error code, a path or an address also counts whole, so that it beats texts that merely share its parts.
    if parts != [token] and not token.replace("-", "").isalpha():
        whole = _unaccented(token.casefold())
        plain = spellings.in_plain_letters(whole)
        words.append(Word(plain, former_term="" if plain == whole else whole))
    return words


_words_of_token_cached = lru_cache(maxsize=20_000)(_words_of_token)


def _placed_words(text: str, language: str, *, is_query: bool) -> list[tuple[int, Word]]:
    """Return the words of a tidied text, each with the place where its token ends."""
    placed: list[tuple[int, Word]] = []
    for match in TOKEN.finditer(text):
        token = match[0]
        if match.lastgroup == "unspaced":
            # Overlapping pairs find a phrase anywhere in a sentence. Single characters serve one-character queries.
            pieces = [token[at : at + 2] for at in range(len(token) - 1)]
            if not is_query or len(token) == 1:
                pieces += token
            words = list(map(Word, pieces))
        else:
            analyse = _words_of_token_cached if len(token) <= MAX_CACHED_CHARS else _words_of_token
            words = analyse(token, language, is_query)
            if token[0].isdigit() and AFTER_MINUS.match(text, match.start()) and NUMBER.fullmatch(token):
                words = [*words[:-1], Word(f"-{words[-1].term}")]
        last = match.end() - 1
        placed += [(last, word) for word in words]
    placed += [(-1, Word(f"date:{day}")) for day in whole_dates(spellings.in_plain_digits(text).lower())]
    # "To be or not to be" has nothing but stop words.
    return [pair for pair in placed if not pair[1].is_stop_word] or placed


def _joined_terms(text: str, language: str) -> Iterator[tuple[range, str]]:
    """Yield the terms that stand for several tokens of a tidied text, each with its place."""
    yield from spellings.phone_numbers(spellings.in_plain_digits(text))
    for place, joined in spellings.without_apostrophes(text):
        yield place, _word(joined, language).term


@lru_cache(maxsize=20_000)
def term_id(term: str) -> int:
    return int.from_bytes(hashlib.blake2b(term.encode(), digest_size=8).digest(), signed=True)


def text_terms(text: str, language: str) -> TextTerms:
    """Return the terms of a text that is stored."""
    text = _tidied(text)
    words = [word for _, word in _placed_words(text, language, is_query=False)]
    counts = Counter(term_id(word.term) for word in words)
    aliases = [term for _, term in _joined_terms(text, language)]
    for word in set(words):
        aliases += word.aliases
        if len(word.letters) >= spellings.MIN_COMPOUND_STEM_IF_COMPOUNDING:
            aliases += spellings.ends_of_compound(plain_letters(word), word.term, language)
    for alias in aliases:
        counts.setdefault(term_id(alias), 1)
    return TextTerms(counts, len(words))


def document_terms(text: str, language: str = "english") -> Counter[int]:
    """Return how often each term occurs in a text that is stored, by the term's id."""
    return text_terms(text, language).counts


def query_words(text: str, language: str) -> list[Word]:
    """Return a query's words. Every language gives the same ones in the same order, each with its own stems."""
    text = _tidied(text)
    joined = list(_joined_terms(text, language))
    words = []
    for at, word in _placed_words(text, language, is_query=True):
        # The letters of INV-2031-00417 are no part of its number.
        aliases = [term for place, term in joined if at in place and not (word.letters and term.isdigit())]
        words.append(word._replace(aliases=(*word.aliases, *aliases)) if aliases else word)
    return words


def query_terms(text: str, language: str = "english") -> list[int]:
    """Return the ids of a query's own terms, each once."""
    return list(dict.fromkeys(term_id(word.term) for word in query_words(text, language)))


def plain_letters(word: Word) -> str:
    return spellings.in_plain_letters(_unaccented(word.letters))


def with_other_sign(word: Word) -> str | None:
    """Return -18 for 18 and 18 for -18, or None if the word is no number."""
    if not NUMBER.fullmatch(word.term.removeprefix("-")):
        return None
    return word.term[1:] if word.term.startswith("-") else f"-{word.term}"


def stand_ins(word: Word, language: str) -> set[str]:
    """Return the terms of compounds that have this word in them, and of words that it may be a typing error for."""
    letters = plain_letters(word)
    terms = set(spellings.ends_as_part(letters, word.term, language))
    if len(letters) in (TYPO_LENGTHS if language == "english" else TYPO_LENGTHS_WITHOUT_VOCABULARY):
        stems = {_stem(edit, language) for edit in spellings.one_edit_away(letters)}
        terms |= {stem for stem in stems if len(stem) >= MIN_CORRECTED_STEM}
    return terms
