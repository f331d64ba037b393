"""Counts of what a column's cells are, which shards send each other in place of the cells.

Among them are the numbers that measure nothing: row numbers, and those that are dates or codes.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .cells import is_date, is_numeral, is_padded, parse_number, split_unit
from .columns import MissingCodes
from .table import Numbers, Table, Vectors, Words, as_words

# Up to this many different values, a column may be a list of choices, whatever they look like.
MAX_CHOICES = 20
# A long column's kind is taken from its start: from so many different values, or so many numbers.
MAX_VALUES, _MAX_NUMBERS = 1 << 18, 1 << 21

_COMMON_UNITS = re.compile(r"[mck]?[gml]|lbs?|oz|in|ft|mi|m?s|min|h|[kKM]|[kKMG]B|USD|EUR|GBP|CHF")
_INDEX_NAME = re.compile(r"index|idx|unnamed.*|")
_CODE_NAME = re.compile(r"zip|postal|code\b|\bid\b")
_IDENTIFIER_NAME = re.compile(r"(?:.*id|id\W.*|(?:row\W?)?(?:index|idx|key)|unnamed.*|)")
_ORDINARY_WORD = re.compile(r"(?:pa|\b[ak]|\bb|\bm|val|gr|ac|lip|liqu|flu|sol|hum|rap|br|o)id$")
_VARIABLE_NAME = re.compile(r"(?:[a-z]|feature|feat|var|col|column)\W?\d*|.*\b(?:year|age)\b.*")
_DATE_NAME = re.compile(r"date\b|\bdate|timestamp|datum|fecha")
_TIME_NAME = re.compile(r"time|\b(?:created|updated|at|ts)\b")


@dataclass(frozen=True)
class ColumnStatistics:
    """Counts of one column's cells in one file. Of their text it holds only the unit."""

    numbers: int = 0
    words: int = 0
    # The next three are counted only in a column that has text or dates.
    distinct_numbers: int = 0
    distinct_words: int = 0
    singles: int = 0
    # Of the words, those that are dates, numbers with unclear marks, or numbers with a unit.
    dates: int = 0
    numerals: int = 0
    quantities: int = 0
    unit: str | None = ""  # None if it is withheld.
    phrases: int = 0  # Those with a blank in them.
    # Of the numbers, those in a column that seems to number its rows, count days or hold codes.
    row_numbers: int = 0
    day_numbers: int = 0
    code_numbers: int = 0
    # Of the numbers in a column that has text, those that are digits alone, and start with a 0.
    digits: int = 0
    padded: int = 0
    declared: str = ""  # As in `Words`.
    # The least and the greatest size of a vector, and the entries that all of them store.
    shortest: int = 0
    longest: int = 0
    entries: int = 0
    ragged: bool = False  # Stands for sizes that differ, and are withheld.

    def without_lone_values(self) -> "ColumnStatistics":
        """Withhold what one cell has set: the unit of the only word, or a vector's odd size."""
        if self.shortest != self.longest:
            return ColumnStatistics(ragged=True)
        return replace(self, unit=None) if self.unit and self.words < 2 else self


@dataclass
class TextCounts:
    """How often each value and each unit stands in a column, as `ColumnStatistics` needs it."""

    values: Counter[str] = field(default_factory=Counter)
    units: Counter[str] = field(default_factory=Counter)
    padded: int = 0
    declared: str = ""

    @classmethod
    def merged(cls, parts: list[dict[str, Any]]) -> "TextCounts":
        """Return the counts of a whole column, from the fields of its parts'."""
        whole = cls(declared=max(part["declared"] for part in parts))
        for part in parts:
            whole.values.update(part["values"])
            whole.units.update(part["units"])
            whole.padded += part["padded"]
        return whole

    def statistics(self) -> ColumnStatistics:
        """Count the kinds of cell, and the different values."""
        counts, units = self.values, self.units
        words = {key: count for key, count in counts.items() if parse_number(key) is None}
        with_digits = {key: count for key, count in words.items() if re.search(r"\d", key)}
        unit, commonest = units.most_common(1)[0] if units else ("", 0)
        return ColumnStatistics(
            numbers=counts.total() - sum(words.values()),
            words=sum(words.values()),
            distinct_numbers=len(counts) - len(words),
            distinct_words=len(words),
            singles=sum(count == 1 for count in counts.values()),
            dates=sum(count for key, count in words.items() if is_date(key)),
            numerals=sum(count for key, count in with_digits.items() if is_numeral(key)),
            quantities=sum(n for other, n in units.items() if other == unit or _is_common(other)),
            unit=unit if 2 * commonest > sum(words.values()) else "",
            # Some scripts put no blanks between their words.
            phrases=sum(count for key, count in words.items() if " " in key or not key.isascii()),
            digits=sum(count for key, count in counts.items() if key.isdecimal()),
            padded=self.padded,
            declared=self.declared,
        )


def count_values(table: Table, column: int, missing: MissingCodes, exact: bool) -> Counter[str]:
    """Return how often each value stands in a column, by key. '' counts the missing."""
    counts: Counter[str] = Counter()
    for block in table.blocks:
        words = as_words(block.columns[column])
        _count(counts, missing.exact_keys_of(words) if exact else missing.keys_of(words), words)
    return counts


def count_cells(table: Table, column: int, missing: MissingCodes, rules: int) -> ColumnStatistics:
    """Count the kinds of cell in a column. Of a long one, only the start is counted."""
    if vectors := [block.vectors[column] for block in table.blocks if column in block.vectors]:
        return _count_vectors(vectors)
    parts = [block.columns[column] for block in table.blocks]
    numeric = [part for part in parts if not isinstance(part, Words)]
    if len(numeric) < len(parts):
        return count_text(
            table, column, missing, MAX_VALUES if rules > 1 else math.inf
        ).statistics()
    name = table.header.names[column] if table.header.named else None
    present = _present(numeric, missing, _MAX_NUMBERS if rules > 1 else math.inf)
    return _count_numbers(present, name, column == 0, rules)


def count_text(
    table: Table, column: int, missing: MissingCodes, limit: float = MAX_VALUES
) -> TextCounts:
    """Count a column's cells as text, until it has shown `limit` different values."""
    counts = TextCounts()
    for cells in (block.columns[column] for block in table.blocks):
        if len(counts.values) > limit:
            break
        words = as_words(cells)
        _count(counts.values, missing.keys_of(words), words)
        if isinstance(cells, Words):
            counts.declared = max(counts.declared, cells.declared)
            for text, count in zip(cells.texts, cells.counts, strict=True):
                amount, unit = split_unit(text)
                if unit and is_numeral(amount):
                    counts.units[unit] += count
                if is_padded(text) and (text.lstrip("0") or "0") not in missing.keys:
                    counts.padded += count
    del counts.values[""]
    return counts


def _count(counts: Counter[str], keys: list[str], words: Words) -> None:
    for key, count in zip(keys, words.counts, strict=True):
        counts[key] += count


def _is_common(unit: str) -> bool:
    """Tell a unit from the end of a code, as in the seat 12A or the address 5 Main."""
    return not unit.isalpha() or bool(_COMMON_UNITS.fullmatch(unit))


def _present(parts: list[Numbers], missing: MissingCodes, limit: float) -> list[Numbers]:
    """Return the numbers that are not missing, until there are `limit` of them."""
    present, count = [], 0
    for part in map(missing.blank, parts):
        if part.dtype.kind == "f" and (gaps := np.isnan(part)).any():
            part = part[~gaps]
        present += [part] if len(part) else []
        count += len(part)
        if count > limit:
            break
    return present


def _count_numbers(
    parts: list[Numbers], name: str | None, first: bool, rules: int
) -> ColumnStatistics:
    count = sum(map(len, parts))
    if not count:
        return ColumnStatistics()
    if _counts_days(parts, name):
        distinct = len(np.unique(np.concatenate(parts)))
        return ColumnStatistics(numbers=count, day_numbers=count, distinct_numbers=distinct)
    if _numbers_the_rows(parts, name, first, may_repeat=rules > 1):
        return ColumnStatistics(numbers=count, row_numbers=count)
    return ColumnStatistics(numbers=count, code_numbers=count * _looks_like_codes(parts[0], name))


def _count_vectors(parts: list[Vectors]) -> ColumnStatistics:
    sizes = {size for part in parts for size in np.unique(part.sizes).tolist()} - {0}
    if not sizes:
        return ColumnStatistics()
    entries = sum(len(part.values) for part in parts)
    return ColumnStatistics(shortest=min(sizes), longest=max(sizes), entries=entries)


def _plain(name: str) -> str:
    return name.casefold().replace("_", " ")


def mostly_new(distinct: int, count: int, many: bool) -> bool:
    """Tell whether `count` cells, with `many` values or few, repeat too seldom for categories."""
    return distinct > count * (0.5 if many else 0.9)


def _numbers_the_rows(
    parts: list[Numbers], name: str | None, first: bool, may_repeat: bool
) -> bool:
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
        _INDEX_NAME.fullmatch(plain)
        and distinct > MAX_CHOICES
        and np.mean(np.diff(values) == 1) > 0.8
    )
    return bool(stacked) or mostly_new(distinct, count, distinct > MAX_CHOICES)


def _looks_like_codes(values: Numbers, name: str | None) -> bool:
    """Tell whether the first `values` are whole, recur, and are long or named as codes."""
    values = values[:1000]
    if not (values.min() >= 10_000 or _CODE_NAME.search(_plain(name or ""))):
        return False
    return bool((values == values.round()).all()) and 2 < len(np.unique(values)) <= len(values) / 2


def _counts_days(parts: list[Numbers], name: str | None) -> bool:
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
