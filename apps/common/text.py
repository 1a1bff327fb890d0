"""Unicode helpers. They import nothing of Django, so that file readers can use them."""

import re
import unicodedata
from typing import Literal

LONG_RUN_OF_MARKS = re.compile(r"([^\w\x00-\x7f]{100})")


def normalised(form: Literal["NFC", "NFKD"], text: str) -> str:
    """Return the text in a Unicode normal form.

    Python takes quadratic time to order a run of combining marks, so a run longer than any real one is cut up.
    """
    return "".join(unicodedata.normalize(form, part) for part in LONG_RUN_OF_MARKS.split(text))


def version_numbers(version: str) -> list[int]:
    """Return the major, minor and patch numbers, without what a host has added, as in 0.8.0.google-3."""
    numbers = [int(digits) for digits in re.findall(r"[0-9]+", version)]
    padded = [*numbers, 0, 0, 0]
    return padded[:3]
