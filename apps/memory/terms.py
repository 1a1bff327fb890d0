"""The terms of a text, which keyword search counts."""

import hashlib
import re
import threading
from collections import Counter
from functools import lru_cache

import Stemmer

from apps.common.calendar import whole_dates
from apps.common.text import normalised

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
# Raise it with any change to what terms a text has. Stored memories are then indexed again in the background.
TERMS_VERSION = 1
MAX_CACHED_CHARS = 40
STEMMED = frozenset(Stemmer.algorithms())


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


def _analyse_token(token: str, language: str, is_query: bool) -> tuple[list[str], list[str]]:
    """Return a token's terms, and its stop words."""
    terms: list[str] = []
    stopped: list[str] = []
    parts = [token] if token.isalnum() else PARTS.findall(token)
    # The numbers of 2026-03-04 would also find the third of April.
    if not (is_query and whole_dates(token)):
        for part in parts:
            for word in _with_camel_case_words(part):
                term = _stem(_lowered(word, language), language)
                if word.lower() in STOP_WORDS:
                    stopped.append(term)
                else:
                    terms.append(term)
    # An error code, a path or an address also counts whole, so that it beats texts that merely share its parts.
    if parts != [token] and not token.replace("-", "").isalpha():
        terms.append(_unaccented(token.casefold()))
    return terms, stopped


_analyse_token_cached = lru_cache(maxsize=20_000)(_analyse_token)


def _terms(text: str, language: str, *, is_query: bool) -> list[str]:
    terms: list[str] = []
    stopped: list[str] = []
    text = _tidied(text)
    for match in TOKEN.finditer(text):
        token = match[0]
        if match.lastgroup == "unspaced":
            # Overlapping pairs find a phrase anywhere in a sentence. Single characters serve one-character queries.
            terms += [token[at : at + 2] for at in range(len(token) - 1)]
            if not is_query or len(token) == 1:
                terms += list(token)
            continue
        analyse = _analyse_token_cached if len(token) <= MAX_CACHED_CHARS else _analyse_token
        its_terms, its_stopped = analyse(token, language, is_query)
        terms += its_terms
        stopped += its_stopped
    terms += [f"date:{day}" for day in whole_dates(text.lower())]
    # "To be or not to be" has nothing else.
    return terms or stopped


@lru_cache(maxsize=20_000)
def _term_id(term: str) -> int:
    return int.from_bytes(hashlib.blake2b(term.encode(), digest_size=8).digest(), signed=True)


def document_terms(text: str, language: str = "english") -> Counter[int]:
    """Return how often each term occurs in a text that is stored, by the term's id."""
    return Counter(map(_term_id, _terms(text, language, is_query=False)))


def query_terms(text: str, language: str = "english") -> list[int]:
    """Return the ids of a query's terms, each once."""
    return list(dict.fromkeys(map(_term_id, _terms(text, language, is_query=True))))
