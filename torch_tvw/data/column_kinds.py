"""What kind of column is this? The answer rests on counts alone, which shards can share."""

import re
from collections import Counter
from dataclasses import dataclass
from enum import Enum

import numpy as np

from .cells import is_date, is_numeral, parse_number, split_unit
from .columns import MissingCodes
from .identifiers import counts_days, numbers_the_rows
from .table import Numbers, Table, Words, as_words

# Up to this many different values, a column may be a list of choices, whatever they look like.
_FEW = 20
_COMMON_UNITS = re.compile(r"[mck]?[gml]|lbs?|oz|in|ft|mi|m?s|min|h|[kKM]|[kKMG]B|USD|EUR|GBP|CHF")


class Kind(Enum):
    """What is done with a column. Each value is how the summary says it."""

    NUMBER = "numbers"
    CATEGORY = "one-hot"
    COMMON_CATEGORY = "one-hot, without values that occur once"
    IDENTIFIER = "left out as identifiers or free text"
    DATE = "left out as dates"
    EMPTY = "left out as empty"


@dataclass(frozen=True)
class ColumnStatistics:
    """Counts of one column's cells in one file. It holds no value of any cell."""

    numbers: int = 0
    words: int = 0
    # The next three are counted only in a column that has words.
    distinct_numbers: int = 0
    distinct_words: int = 0
    singles: int = 0
    # Of the words, those that are dates, numbers with unclear marks, or numbers with a unit.
    dates: int = 0
    numerals: int = 0
    quantities: int = 0
    unit: str = ""
    # Of the numbers, those in a column that seems to number its rows, or to count days.
    row_numbers: int = 0
    day_numbers: int = 0


def count_values(table: Table, column: int, missing: MissingCodes) -> Counter[str]:
    """Return how often each value stands in a column, by key. '' counts the missing."""
    counts: Counter[str] = Counter()
    for block in table.blocks:
        words = as_words(block.columns[column])
        for key, count in zip(missing.keys_of(words), words.counts, strict=True):
            counts[key] += count
    return counts


def count_cells(table: Table, column: int, missing: MissingCodes) -> ColumnStatistics:
    """Count the kinds of cell in a column."""
    parts = [block.columns[column] for block in table.blocks]
    numeric = [missing.blank(part) for part in parts if not isinstance(part, Words)]
    if len(numeric) == len(parts):
        name = table.header.names[column] if table.header.named else None
        return _count_numbers(numeric, name, first=column == 0)
    counts = count_values(table, column, missing)
    del counts[""]
    words = {key: count for key, count in counts.items() if parse_number(key) is None}
    with_digits = {key: count for key, count in words.items() if re.search(r"\d", key)}
    units = _count_units(table, column)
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
    )


def _is_common(unit: str) -> bool:
    """Tell a unit from the end of a code, as in the seat 12A or the address 5 Main."""
    return not unit.isalpha() or bool(_COMMON_UNITS.fullmatch(unit))


def _count_units(table: Table, column: int) -> Counter[str]:
    units: Counter[str] = Counter()
    for block in table.blocks:
        if isinstance(words := block.columns[column], Words):
            for (amount, unit), count in zip(
                map(split_unit, words.texts), words.counts, strict=True
            ):
                if unit and is_numeral(amount):
                    units[unit] += count
    return units


def _count_numbers(parts: list[Numbers], name: str | None, first: bool) -> ColumnStatistics:
    gaps = [np.isnan(part) for part in parts if part.dtype.kind == "f"]
    if any(gap.any() for gap in gaps):
        parts = [part[~np.isnan(part)] for part in parts]
    parts = [part for part in parts if len(part)]
    count = sum(map(len, parts))
    if count and counts_days(parts, name):
        return ColumnStatistics(numbers=count, day_numbers=count)
    if count and numbers_the_rows(parts, name, first):
        return ColumnStatistics(numbers=count, row_numbers=count)
    return ColumnStatistics(numbers=count)


def decide_kind(shards: list[ColumnStatistics]) -> tuple[Kind, str]:
    """Return a column's kind and its unit, from its statistics in every shard.

    A column of numbers with a few stray words is of the kind NUMBER, so reading it fails at the
    first of them, in the process that can name its line.
    """

    def total(field: str) -> int:
        return sum(getattr(counts, field) for counts in shards)

    numbers, words = total("numbers"), total("words")
    present = numbers + words
    if not present:
        return Kind.EMPTY, ""
    if 2 * (total("dates") + total("day_numbers")) > present:
        return Kind.DATE, ""
    if not words:
        return (Kind.IDENTIFIER if 2 * total("row_numbers") > numbers else Kind.NUMBER), ""

    most_numbers = max(counts.distinct_numbers for counts in shards)
    most_words = max(counts.distinct_words for counts in shards)
    distinct = total("distinct_numbers") + total("distinct_words")
    many = most_numbers + most_words > _FEW
    units = [counts.unit for counts in shards if counts.words]
    measured = words > numbers and len(set(units)) == 1 and total("quantities") >= 0.9 * words
    if measured and units[0] and (many or 2 * distinct > present):
        return Kind.NUMBER, units[0]
    strays = numbers > words and words <= max(1, present * (0.1 if most_numbers > _FEW else 0.02))
    codes = most_numbers > _FEW and most_words <= 5
    unreadable = total("numerals") + (total("quantities") if many else 0) >= 0.9 * words
    if strays or codes or unreadable:
        return Kind.NUMBER, ""
    if distinct > present * (0.5 if many else 0.9):
        return Kind.IDENTIFIER, ""
    # A long tail of values seen once is likely to be free text or names, which must not be shared.
    long_tail = any(
        c.singles > max(_FEW, (c.distinct_numbers + c.distinct_words) / 2) for c in shards
    )
    return (Kind.COMMON_CATEGORY if long_tail else Kind.CATEGORY), ""
