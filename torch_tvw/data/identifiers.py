"""Numbers that measure nothing: those that number the rows, and those that stand for dates."""

import re

import numpy as np

from .table import Numbers

_IDENTIFIER_NAME = re.compile(r"(?:.*id|id\W.*|(?:row\W?)?(?:index|idx|key)|unnamed.*|)")
_ORDINARY_WORD = re.compile(r"(?:pa|\b[ak]|\bb|\bm|val|gr|ac|lip|liqu|flu|sol|hum|rap|br|o)id$")
_VARIABLE_NAME = re.compile(r"(?:[a-z]|feature|feat|var|col|column)\W?\d*|.*\b(?:year|age)\b.*")
_DATE_NAME = re.compile(r"date\b|\bdate|timestamp|datum|fecha")
_TIME_NAME = re.compile(r"time|\b(?:created|updated|at|ts)\b")


def _plain(name: str) -> str:
    return name.casefold().replace("_", " ")


def numbers_the_rows(parts: list[Numbers], name: str | None, first: bool) -> bool:
    """Tell whether a column holds whole numbers that all differ, and not by chance.

    Either its `name` says so, or the numbers lie too close together for that. The second test is
    spared a name such as x1 or year, and in a table without names, all columns but the `first`.
    """
    if not float(parts[0][0]).is_integer():
        return False
    plain = _plain(name or "")
    count = sum(map(len, parts))
    if name is None or not _IDENTIFIER_NAME.fullmatch(plain) or _ORDINARY_WORD.search(plain):
        if (name is None and not first) or _VARIABLE_NAME.fullmatch(plain):
            return False
        low, high = _extremes(parts)
        # Measurements packed this closely would all differ about once in e¹⁰ files.
        if not count <= high - low + 1 <= min(count**2 / 20, 100 * count):
            return False
    values = np.concatenate(parts)
    # Past 2⁵³, different identifiers are read as the same number.
    differ = float(values.min()) > 2**53 or len(np.unique(values)) == count
    return differ and bool((values == values.round()).all())


def counts_days(parts: list[Numbers], name: str | None) -> bool:
    """Tell whether a column holds dates like 20240131, or is named as dates and in their range."""
    plain = _plain(name or "")
    ranges: list[tuple[float, float]] = []
    if _DATE_NAME.search(plain):
        ranges += [(10_000, 60_000)]  # A spreadsheet counts days from 1900.
    if ranges or _TIME_NAME.search(plain):
        ranges += [(3e8, 3e9), (3e11, 3e12)]  # Unix counts seconds or milliseconds from 1970.
    if not ranges and not 19e6 < float(parts[0][0]) < 22e6:
        return False
    low, high = _extremes(parts)
    if low > 19e6 and high < 22e6:
        values = np.concatenate(parts)
        months, days = values // 100 % 100, values % 100
        return bool((np.isin(months, range(1, 13)) & np.isin(days, range(1, 32))).all())
    return any(start < low and high < end for start, end in ranges)


def _extremes(parts: list[Numbers]) -> tuple[float, float]:
    return min(float(part.min()) for part in parts), max(float(part.max()) for part in parts)
