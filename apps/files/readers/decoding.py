"""Finding the encoding of a text file. Every reader of users' text files starts here."""

import codecs
import io
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import IO

from charset_normalizer import from_bytes

from apps.files.readers.base import Unreadable
from apps.protocol.errors import InvalidInput

SAMPLE_BYTES = 64 * 1024
# UTF-32's mark begins with UTF-16's, so it goes first.
BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    ("\ufeff".encode("gb18030"), "gb18030"),
]
LATIN_PAGES = ["cp1252", "cp1250", "mac_roman", "cp850", "iso8859_2"]
OTHER_PAGES = [
    "gb18030", "cp932", "cp949", "big5", "euc_jp", "cp1251", "koi8_r", "cp1253", "cp1255", "cp1256", "cp874", "cp866",
]  # fmt: skip
# The characters in everyday use, by the first byte of their code: a wrong reading lands mostly outside these.
EVERYDAY_LEAD_BYTES = {
    "cp949": ("euc_kr", [(0xA1, 0xA1), (0xB0, 0xC8)]),
    "gb18030": ("gb2312", [(0xA1, 0xA3), (0xB0, 0xD7)]),
    "cp932": ("cp932", [(0x81, 0x83), (0x88, 0x98)]),
    "big5": ("big5", [(0xA1, 0xC6)]),
}
DECLARED_CHARSET = re.compile(rb"<(?:meta[^>]+charset|\?xml[^>]+encoding)\s*=\s*[\"']?([\w-]+)", re.IGNORECASE)
# Browsers read pages that declare the first as the second, and so their authors wrote them that way.
SUPERSETS = {"iso8859-1": "cp1252", "gb2312": "gb18030", "gbk": "gb18030", "shift_jis": "cp932", "euc_kr": "cp949"}
ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
NON_ASCII = re.compile(r"[^\x00-\x7f]")
# Signs that a Latin code page is the wrong one: a symbol or a capital inside a word, or a control character.
OUT_OF_PLACE = re.compile(
    r"(?<=[^\W\d_])(?:[^\w\s\x00-\x7f’–—…´·\xad]|[¹²³¼½¾ºª])(?=[^\W\d_])|(?<=[a-z])[À-ÖØ-ÞŒŠŽŸ]|[\x80-\x9f\u2500-\u259f]"
)


@dataclass(frozen=True)
class Encoding:
    name: str
    guessed: bool = False


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that the first bytes give away, if any.

    The signs are a byte-order mark, or the NUL bytes that UTF-16 gives to spaces, line ends and Latin letters.
    """
    for mark, name in BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 40, 8 * min(even, odd)):
        name = "utf-16-le" if odd > even else "utf-16-be"
        # Sound and other 16-bit data have such NULs too, but no words.
        text = head.decode(name, "ignore")
        if (text.isascii() or re.search(r"\s", text)) and not re.search(r"[\x00-\x08\x0e-\x19]", text):
            return name
    return None


def detect_encoding(stream: IO[bytes], declared: str | None = None) -> Encoding:
    """Find the stream's encoding, and rewind it. UTF-8 with a few damaged bytes still counts as UTF-8."""
    head = stream.read(4096)
    stream.seek(0)
    known = marked_encoding(head) or declared
    if known:
        return Encoding(known)
    if head.isascii() and b"\x1b$B" in head:
        return Encoding("iso2022_jp_ext", guessed=True)
    valid = invalid = 0
    sample = b""
    while len(sample) < SAMPLE_BYTES:
        block = stream.read(2**20) + stream.readline(2**20)
        if not block:
            break
        if not block.isascii():
            sample += b"".join(line for line in block.splitlines(keepends=True) if not line.isascii())
            text = block.decode("utf-8", "surrogateescape")
            escaped = len(ESCAPED_BYTE.findall(text))
            valid += len(NON_ASCII.findall(text)) - escaped
            invalid += escaped
    stream.seek(0)
    if valid >= 2 * invalid:
        return Encoding("utf-8")
    if len(sample) > SAMPLE_BYTES:
        # Cut at a space or line end, which is never part of a longer character.
        cut = max(sample.rfind(b" ", 0, SAMPLE_BYTES), sample.rfind(b"\n", 0, SAMPLE_BYTES))
        if cut >= 0:
            sample = sample[: cut + 1]
    return Encoding(_guess_code_page(sample), guessed=True)


def _guess_code_page(sample: bytes) -> str:
    """Return the likeliest code page of a sample that is not UTF-8.

    The commonest cases are settled first, since charset-normalizer is unsure of short texts.
    """
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    is_latin = sum(length for length in runs if length > 2) < 0.25 * sum(runs)
    everyday = [page for page in EVERYDAY_LEAD_BYTES if _is_everyday_cjk(sample, page)]
    readings = {page: text for page in LATIN_PAGES if (text := _try_decode(sample, page)) is not None}
    latin = min(readings, key=lambda page: len(OUT_OF_PLACE.findall(readings[page])))
    if latin == "cp1252" and not everyday and _is_turkish(sample):
        return "cp1254"
    if is_latin and not (everyday and OUT_OF_PLACE.search(readings[latin])):
        return latin
    best = from_bytes(sample, cp_isolation=OTHER_PAGES).best()
    if everyday and not (best and best.encoding in everyday):
        return everyday[0]
    is_rare_cjk = best and best.encoding in EVERYDAY_LEAD_BYTES and not everyday
    if is_rare_cjk and re.search(rb"[\xe0-\xff]{3} [\xc0-\xff]", sample):
        # Rare ideographs with spaces between them are a few words of an alphabet.
        alphabets = OTHER_PAGES[OTHER_PAGES.index("cp1251") :]
        best = from_bytes(sample, cp_isolation=alphabets).best() or best
    return best.encoding if best else latin


def _is_turkish(sample: bytes) -> bool:
    """Tell whether the sample is Turkish.

    Its own letters stand where cp1252 has Icelandic ones, and it has none of Icelandic's acute accents.
    """
    characters = NON_ASCII.findall(_try_decode(sample, "cp1254") or "")
    letters = {character for character in characters if character.isalpha()}
    return bool(letters & set("ğışİŞ")) and letters <= set("ğışçöüâîûĞİŞÇÖÜ")


def _is_everyday_cjk(sample: bytes, page: str) -> bool:
    """Tell whether the code page reads the sample as Chinese, Japanese or Korean characters in everyday use."""
    codec, ranges = EVERYDAY_LEAD_BYTES[page]
    characters = NON_ASCII.findall(_try_decode(sample, page) or "")
    codes = [character.encode(codec, "replace") for character in characters]
    everyday = sum(len(code) == 2 and any(low <= code[0] <= high for low, high in ranges) for code in codes)
    # Korean uses a part of the range of Chinese, so it has to fit without exception, and with spaces between words.
    if page == "cp949":
        return everyday == len(characters) > 4 and re.search(rb"[\xa1-\xfe] [\xb0-\xc8]", sample) is not None
    return everyday >= max(2, 0.85 * len(characters))


def _try_decode(sample: bytes, page: str) -> str | None:
    try:
        return sample.decode(page)
    except UnicodeDecodeError:
        return None


def check_decoded(text: str, encoding: str) -> str:
    """Return text that was read with `errors="surrogateescape"`, or refuse it if any byte was not valid."""
    if not text.isascii() and ESCAPED_BYTE.search(text):
        raise InvalidInput(f"It has bytes that are not valid {encoding}. Save it again as UTF-8.", code="bad_encoding")
    return text


def _declared_charset(data: bytes) -> str | None:
    """Return the encoding that an HTML or XML file names for itself."""
    found = DECLARED_CHARSET.search(data[:4096])
    return found[1].decode() if found else None


def _decode_by_label(data: bytes, label: str | None) -> str | None:
    """Decode the data as its label says. Return None if the label is missing, unknown, wrong or a form of UTF."""
    if label:
        with suppress(LookupError, ValueError):
            name = codecs.lookup(label).name
            if not name.startswith("utf"):
                return data.decode(SUPERSETS.get(name, name))
    return None


def _with_unix_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def decode_text(data: bytes, chosen: str | None = None, *, labelled: str | None = None) -> tuple[str, str]:
    """Return the text with Unix line ends, and a warning that is empty unless its encoding was guessed.

    `chosen` is the encoding that the user asked for. `labelled` is the one that came with the data, and is tried
    before a guess.
    """
    encoding = detect_encoding(io.BytesIO(data), chosen)
    if encoding.guessed:
        text = _decode_by_label(data, labelled or _declared_charset(data))
        if text is not None:
            return _with_unix_line_ends(text), ""
    try:
        text = data.decode(encoding.name)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        message = f"Line {line} has bytes that are not valid {encoding.name}. Save the file again as UTF-8."
        raise Unreadable(message, code="bad_encoding") from error
    guess = f"It is not UTF-8, and was read as {encoding.name}." if encoding.guessed else ""
    return _with_unix_line_ends(text), guess
