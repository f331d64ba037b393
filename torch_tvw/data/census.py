"""What kind of column is this? The answer rests on counts alone, which shards can share."""

import re
from collections import Counter
from dataclasses import dataclass
from enum import Enum

import numpy as np

from .cells import is_date, is_numeral, name_key, parse_number, split_unit
from .columns import MissingCodes
from .table import Numbers, Table, Words, as_words

# Up to this many different values, a column may be a list of choices, whatever they look like.
_FEW = 20

_IDENTIFIER_WORDS = {"id", "uid", "uuid", "identifier", "key", "index", "idx", "rowid", "unnamed"}
_DATE_WORDS = {"date", "datetime", "timestamp", "datum", "fecha", "day", "time", "created", "at"}
# Spreadsheets count days from 1900, and Unix counts seconds or milliseconds from 1970.
_DATE_RANGES = ((20_000, 60_000), (3e8, 3e9), (3e11, 3e12))


class Kind(Enum):
    """What is done with a column. Each value is how the summary says it."""

    NUMBER = "numbers"
    CATEGORY = "one-hot"
    COMMON_CATEGORY = "one-hot, without values that occur once"
    IDENTIFIER = "left out as identifiers or free text"
    DATE = "left out as dates"
    EMPTY = "left out as empty"


@dataclass(frozen=True)
class Census:
    """Counts of one column's cells in one file. It holds no value of any cell."""

    numbers: int = 0
    words: int = 0
    # The next three are counted only in a column that has words.
    distinct_numbers: int = 0
    distinct_words: int = 0
    singles: int = 0
    # Of the words, those that are dates, numbers with unclear marks, or numbers with any unit.
    dates: int = 0
    numerals: int = 0
    quantities: int = 0
    unit: str = ""
    # Of the numbers, those in a column that seems to number its rows, or to count days.
    serials: int = 0
    day_numbers: int = 0


def count_values(table: Table, column: int, missing: MissingCodes) -> Counter[str]:
    """Return how often each value stands in a column, by key. '' counts the missing."""
    counts: Counter[str] = Counter()
    for block in table.blocks:
        words = as_words(block.columns[column])
        for key, count in zip(missing.keys_of(words), words.counts, strict=True):
            counts[key] += count
    return counts


def take_census(table: Table, column: int, missing: MissingCodes) -> Census:
    """Count the kinds of cell in a column."""
    parts = [block.columns[column] for block in table.blocks]
    numeric = [missing.blank(part) for part in parts if not isinstance(part, Words)]
    if len(numeric) == len(parts):
        name = table.header.names[column] if table.header.named else ""
        return _census_of_numbers(numeric, name, first=column == 0)
    counts = count_values(table, column, missing)
    del counts[""]
    words = {key: count for key, count in counts.items() if parse_number(key) is None}
    with_digits = {key: count for key, count in words.items() if re.search(r"\d", key)}
    units = _count_units(table, column)
    unit, commonest = units.most_common(1)[0] if units else ("", 0)
    return Census(
        numbers=counts.total() - sum(words.values()),
        words=sum(words.values()),
        distinct_numbers=len(counts) - len(words),
        distinct_words=len(words),
        singles=sum(count == 1 for count in counts.values()),
        dates=sum(count for key, count in with_digits.items() if is_date(key)),
        numerals=sum(count for key, count in with_digits.items() if is_numeral(key)),
        quantities=units.total(),
        unit=unit if 2 * commonest > sum(words.values()) else "",
    )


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


def _census_of_numbers(parts: list[Numbers], name: str, first: bool) -> Census:
    parts = [part[~np.isnan(part)] if part.dtype.kind == "f" else part for part in parts]
    count = sum(map(len, parts))
    if not count:
        return Census()
    name_words = re.findall(r"[a-z]+", name_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
    as_identifier = bool(name_words) and (
        name_words[-1] in _IDENTIFIER_WORDS or name_words[0] == "id"
    )
    as_identifier &= name_words[-1:] not in (["index"], ["key"]) or len(name_words) == 1
    as_date = not _DATE_WORDS.isdisjoint(name_words)
    one = next(part[0] for part in parts if len(part))
    if not (first or as_identifier or as_date or 19e6 < float(one) < 22e6):
        return Census(numbers=count)

    values = np.concatenate(parts)
    low, high = float(values.min()), float(values.max())
    whole = high - low < np.inf and bool((values % 1 == 0).all())
    if whole and low > 19e6 and high < 22e6:
        months, days = values // 100 % 100, values % 100
        if ((months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)).all():
            return Census(numbers=count, day_numbers=count)
    certain = not {"date", "datetime", "timestamp", "datum", "fecha"}.isdisjoint(name_words)
    if any(a < low and high < b for a, b in _DATE_RANGES[0 if certain else 1 :]) and as_date:
        return Census(numbers=count, day_numbers=count)
    # Measurements packed this closely would all differ about once in e¹⁰ files.
    packed = first and count <= high - low + 1 <= min(count**2 / 20, 100 * count)
    serial = whole and (as_identifier or packed) and len(np.unique(values)) == count
    return Census(numbers=count, serials=count * serial)


def judge(shards: list[Census]) -> tuple[Kind, str]:
    """Return a column's kind and its unit, from its census in every shard.

    A column of numbers with a few stray words is of the kind NUMBER, so reading it fails at the
    first of them, in the process that can name its line.
    """

    def total(field: str) -> int:
        return sum(getattr(census, field) for census in shards)

    numbers, words = total("numbers"), total("words")
    present = numbers + words
    if not present:
        return Kind.EMPTY, ""
    if 2 * (total("dates") + total("day_numbers")) > present:
        return Kind.DATE, ""
    if not words:
        return (Kind.IDENTIFIER if 2 * total("serials") > numbers else Kind.NUMBER), ""

    most_numbers = max(census.distinct_numbers for census in shards)
    most_words = max(census.distinct_words for census in shards)
    distinct = total("distinct_numbers") + total("distinct_words")
    many = most_numbers + most_words > _FEW
    units = [census.unit for census in shards if census.words]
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
