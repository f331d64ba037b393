"""Numbers that measure nothing: those that number the rows, and stand for dates or codes."""

import math
import re

import numpy as np

from .table import Numbers

# Up to this many different values, a column may be a list of choices, whatever they look like.
FEW = 20

_INDEX_NAME = re.compile(r"index|idx|unnamed.*|")
_CODE_NAME = re.compile(r"zip|postal|code\b|\bid\b")
_IDENTIFIER_NAME = re.compile(r"(?:.*id|id\W.*|(?:row\W?)?(?:index|idx|key)|unnamed.*|)")
_ORDINARY_WORD = re.compile(r"(?:pa|\b[ak]|\bb|\bm|val|gr|ac|lip|liqu|flu|sol|hum|rap|br|o)id$")
_VARIABLE_NAME = re.compile(r"(?:[a-z]|feature|feat|var|col|column)\W?\d*|.*\b(?:year|age)\b.*")
_DATE_NAME = re.compile(r"date\b|\bdate|timestamp|datum|fecha")
_TIME_NAME = re.compile(r"time|\b(?:created|updated|at|ts)\b")


def _plain(name: str) -> str:
    return name.casefold().replace("_", " ")


def mostly_new(distinct: int, count: int, many: bool) -> bool:
    """Tell whether `count` cells repeat too seldom for categories. `many` means over `FEW`."""
    return distinct > count * (0.5 if many else 0.9)


def numbers_the_rows(parts: list[Numbers], name: str | None, first: bool, may_repeat: bool) -> bool:
    """Tell whether a column holds whole numbers that differ, and not by chance.

    Either its `name` says so, or the numbers lie too close together for that. The second test is
    spared a name such as x1 or year, and in a table without names, all columns but the `first`.
    """
    if not float(parts[0][0]).is_integer():
        return False
    plain = _plain(name or "")
    count = sum(map(len, parts))
    named = name is not None and _IDENTIFIER_NAME.fullmatch(plain)
    spare = math.inf  # How many repeats are still too few for chance.
    if not named or _ORDINARY_WORD.search(plain):
        if (name is None and not first) or _VARIABLE_NAME.fullmatch(plain):
            return False
        low, high = _extremes(parts)
        span = high - low + 1
        # Measurements would repeat count² / (2 span) times. A tenth of that is no accident.
        spare = min(count**2 / (20 * span) - 1, count / 20)
        if not (spare >= 0 and count - spare <= span <= 100 * count):
            return False
    values = np.concatenate(parts)
    if not (values == values.round()).all():
        return False
    # Past 2⁵³, different identifiers are read as the same number.
    distinct = count if float(values.min()) > 2**53 else len(np.unique(values))
    if not may_repeat or spare < math.inf:
        return count - distinct <= (spare if may_repeat else 0)
    # The index of tables that were stacked starts anew with each.
    stacked = (
        _INDEX_NAME.fullmatch(plain) and distinct > FEW and np.mean(np.diff(values) == 1) > 0.8
    )
    return bool(stacked) or mostly_new(distinct, count, distinct > FEW)


def looks_like_codes(values: Numbers, name: str | None) -> bool:
    """Tell whether the first `values` are whole, recur, and are long or named as codes."""
    values = values[:1000]
    if not (values.min() >= 10_000 or _CODE_NAME.search(_plain(name or ""))):
        return False
    return bool((values == values.round()).all()) and 2 < len(np.unique(values)) <= len(values) / 2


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
