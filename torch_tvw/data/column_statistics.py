"""Counts of what a column's cells are. Private shards share `ColumnStatistics`, never a cell."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np

from .cells import is_date, is_numeral, is_padded, parse_number, split_unit
from .columns import MissingCodes
from .identifiers import counts_days, looks_like_codes, numbers_the_rows
from .table import Numbers, Table, Words, as_words
from .vectors import Vectors

MOST_VALUES, _MOST_NUMBERS = 1 << 18, 1 << 21

_COMMON_UNITS = re.compile(r"[mck]?[gml]|lbs?|oz|in|ft|mi|m?s|min|h|[kKM]|[kKMG]B|USD|EUR|GBP|CHF")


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
        return replace(self, unit=None) if self.unit and self.words == 1 else self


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
    """Count the kinds of cell in a column. A long one is judged by its start."""
    if vectors := [block.vectors[column] for block in table.blocks if column in block.vectors]:
        return _count_vectors(vectors)
    parts = [block.columns[column] for block in table.blocks]
    numeric = [part for part in parts if not isinstance(part, Words)]
    if len(numeric) < len(parts):
        return count_text(table, column, missing, MOST_VALUES if rules > 1 else inf).statistics()
    name = table.header.names[column] if table.header.named else None
    present = _present(numeric, missing, _MOST_NUMBERS if rules > 1 else inf)
    return _count_numbers(present, name, column == 0, rules)


def count_text(
    table: Table, column: int, missing: MissingCodes, most: float = MOST_VALUES
) -> TextCounts:
    """Count a column's cells as text, until it has shown the `most` different values."""
    counts = TextCounts()
    for cells in (block.columns[column] for block in table.blocks):
        if len(counts.values) > most:
            break
        _count(counts.values, missing.keys_of(words := as_words(cells)), words)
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


def _present(parts: list[Numbers], missing: MissingCodes, most: float) -> list[Numbers]:
    """Return the numbers that are not missing, until there are the `most`."""
    present, count = [], 0
    for part in map(missing.blank, parts):
        if part.dtype.kind == "f" and (gaps := np.isnan(part)).any():
            part = part[~gaps]
        present += [part] if len(part) else []
        if (count := count + len(part)) > most:
            break
    return present


def _count_numbers(
    parts: list[Numbers], name: str | None, first: bool, rules: int
) -> ColumnStatistics:
    count = sum(map(len, parts))
    if not count:
        return ColumnStatistics()
    if counts_days(parts, name):
        distinct = len(np.unique(np.concatenate(parts)))
        return ColumnStatistics(numbers=count, day_numbers=count, distinct_numbers=distinct)
    if numbers_the_rows(parts, name, first, may_repeat=rules > 1):
        return ColumnStatistics(numbers=count, row_numbers=count)
    return ColumnStatistics(numbers=count, code_numbers=count * looks_like_codes(parts[0], name))


def _count_vectors(parts: list[Vectors]) -> ColumnStatistics:
    sizes = {size for part in parts for size in np.unique(part.sizes).tolist()} - {0}
    if not sizes:
        return ColumnStatistics()
    entries = sum(len(part.values) for part in parts)
    return ColumnStatistics(shortest=min(sizes), longest=max(sizes), entries=entries)
