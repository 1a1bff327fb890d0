"""Dates as English text names them."""

import re
from contextlib import suppress
from datetime import date

MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
MONTH = "|".join([*MONTHS, "sept", *(name[:3] for name in MONTHS)])
_DAY = r"([0-3]?[0-9])(?:st|nd|rd|th)?"
_MONTH = rf"({MONTH})\.?"
_YEAR = r"([12][0-9]{3})"
_TWO_NUMBERS_AND_YEAR = re.compile(rf"(?<![0-9][/-])\b([0-3]?[0-9])[/-]([0-3]?[0-9])[/-]{_YEAR}\b")
# Each pattern comes with the numbers of the groups that hold its year, month and day.
WHOLE_DATES = [
    (re.compile(rf"\b{_YEAR}[-/]([01][0-9])[-/]([0-3][0-9])(?![0-9])"), (1, 2, 3)),
    (re.compile(rf"\b{_DAY}(?: of |[ -]){_MONTH}(?:, ?|[ -]){_YEAR}\b"), (3, 2, 1)),
    (re.compile(rf"\b{_MONTH} {_DAY}(?:, ?| ){_YEAR}\b"), (3, 1, 2)),
    (re.compile(rf"(?<![0-9]\.)\b([0-3]?[0-9])\.([01]?[0-9])\.{_YEAR}\b(?!\.[0-9])"), (3, 2, 1)),
    # The day or the month may come first, so 4/12/2026 has two readings.
    (_TWO_NUMBERS_AND_YEAR, (3, 2, 1)),
    (_TWO_NUMBERS_AND_YEAR, (3, 1, 2)),
]
A_YEAR = re.compile(_YEAR)


def month_number(name: str) -> int:
    """Return the number of a month that is given in digits, or by its name or abbreviation in lower case."""
    if name.isdigit():
        return int(name)
    abbreviations = [month[:3] for month in MONTHS]
    return abbreviations.index(name[:3]) + 1


def whole_dates(text: str) -> list[date]:
    """Return the dates that `text` gives with day, month and year. It must be in lower case."""
    if not A_YEAR.search(text):
        return []
    dates = []
    for pattern, groups in WHOLE_DATES:
        for match in pattern.finditer(text):
            year, month, day = match.group(*groups)
            with suppress(ValueError):
                dates.append(date(int(year), month_number(month), int(day)))
    return list(dict.fromkeys(dates))
