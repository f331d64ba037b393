"""What becomes of each column, and the lines of the summary that say so.

The user's options come first. Other columns are inferred from counts of what their cells are,
which shards send each other in place of the cells. The counts also find the numbers that measure
nothing: row numbers, dates and codes.
"""

import math
import re
import shlex
from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from enum import Enum
from typing import Any

import numpy as np

from ..errors import InputError
from .cells import is_date, is_numeral, is_padded, parse_number, split_unit
from .columns import MissingCodes
from .encoding import TableSchema
from .options import Recipe, Shards
from .table import Header, Numbers, Table, Vectors, Words, as_words

_Parts = list[Numbers]  # One column's numbers, block by block.

# Up to this many different values, a column may be a list of choices, whatever they look like.
_MAX_CHOICES = 20
# A long column's kind is taken from its start: from so many different values, or so many numbers.
_MAX_VALUES, _MAX_NUMBERS = 1 << 18, 1 << 21

_COMMON_UNITS = re.compile(r"[mck]?[gml]|lbs?|oz|in|ft|mi|m?s|min|h|[kKM]|[kKMG]B|USD|EUR|GBP|CHF")
_INDEX_NAME = re.compile(r"index|idx|unnamed.*|")
_CODE_NAME = re.compile(r"zip|postal|code\b|\bid\b")
_IDENTIFIER_NAME = re.compile(r"(?:.*id|id\W.*|(?:row\W?)?(?:index|idx|key)|unnamed.*|)")
_ORDINARY_WORD = re.compile(r"(?:pa|\b[ak]|\bb|\bm|val|gr|ac|lip|liqu|flu|sol|hum|rap|br|o)id$")
_VARIABLE_NAME = re.compile(r"(?:[a-z]|feature|feat|var|col|column)\W?\d*|.*\b(?:year|age)\b.*")
_DATE_NAME = re.compile(r"date\b|\bdate|timestamp|datum|fecha")
_TIME_NAME = re.compile(r"time|\b(?:created|updated|at|ts)\b")


class Kind(Enum):
    """What is done with a column. Each value is how the summary says it."""

    NUMBER = "numbers"
    VECTOR = "vectors"
    CATEGORY = "one-hot"
    COMMON_CATEGORY = "one-hot, without values that occur once"
    TEXT = "hashed words"
    IDENTIFIER = "left out as identifiers or free text"
    DATE = "left out as dates"
    RAGGED = "left out as lists of unequal length"
    EMPTY = "left out as empty"


_KINDS = {"--categorical": Kind.CATEGORY, "--numeric": Kind.NUMBER, "--text": Kind.TEXT}
_USED = (Kind.NUMBER, Kind.VECTOR, Kind.CATEGORY, Kind.COMMON_CATEGORY, Kind.TEXT)
_OVERRULE = {
    Kind.NUMBER: "if codes, say --categorical",
    Kind.CATEGORY: "or say --numeric or --text",
    Kind.COMMON_CATEGORY: "keep all with --categorical, or say --text",
    Kind.TEXT: "or say --categorical or --ignore",
    Kind.IDENTIFIER: "keep with --numeric, --categorical or --text",
    Kind.DATE: "keep with --categorical, or serial numbers with --numeric",
    Kind.EMPTY: "keep with --numeric, --categorical or --text",
    Kind.RAGGED: "pad them to one length; --numeric finds the first that differs",
}
_NEARLY_ALL = 0.9  # Of a column's words, with room for some that are mistyped.
# The words in a column of numbers are mistakes if they fill up to this part of it, or if they
# have this few spellings, as codes for missing do. Beside few different numbers, less is allowed.
_STRAY_FRACTION, _STRAY_FRACTION_AMONG_CHOICES, _MAX_MISSING_CODES = 0.1, 0.02, 5


@dataclass(frozen=True)
class Choice:
    """A column's kind and unit. The user may have `given` the kind, or the file `declared` it."""

    kind: Kind
    unit: str = ""
    given: bool = False
    declared: bool = False
    may_be_codes: bool = False
    may_be_text: bool = False
    width: int = 0  # Of the longest vector.
    entries: int = 0  # That all vectors store.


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


def _count_cells(table: Table, column: int, missing: MissingCodes, rules: int) -> ColumnStatistics:
    """Count the kinds of cell in a column. Of a long one, only the start is counted."""
    if vectors := [block.vectors[column] for block in table.blocks if column in block.vectors]:
        return _count_vectors(vectors)
    parts = [block.columns[column] for block in table.blocks]
    numeric = [part for part in parts if not isinstance(part, Words)]
    if len(numeric) < len(parts):
        limit = _MAX_VALUES if rules > 1 else math.inf
        return _count_text(table, column, missing, limit).statistics()
    name = table.header.names[column] if table.header.named else None
    present = _present(numeric, missing, _MAX_NUMBERS if rules > 1 else math.inf)
    return _count_numbers(present, name, column == 0, rules)


def _count_text(
    table: Table, at: int, missing: MissingCodes, limit: float = _MAX_VALUES
) -> TextCounts:
    """Count a column's cells as text, until it has shown `limit` different values."""
    counts = TextCounts()
    for cells in (block.columns[at] for block in table.blocks):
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


def _present(parts: _Parts, missing: MissingCodes, limit: float) -> _Parts:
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


def _count_numbers(parts: _Parts, name: str | None, first: bool, rules: int) -> ColumnStatistics:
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


def _mostly_new(distinct: int, count: int, many: bool) -> bool:
    """Tell whether `count` cells, with `many` values or few, repeat too seldom for categories."""
    return distinct > count * (0.5 if many else 0.9)


def _numbers_the_rows(parts: _Parts, name: str | None, first: bool, may_repeat: bool) -> bool:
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
    many = distinct > _MAX_CHOICES
    stacked = many and _INDEX_NAME.fullmatch(plain) and np.mean(np.diff(values) == 1) > 0.8
    return bool(stacked) or _mostly_new(distinct, count, many)


def _looks_like_codes(values: Numbers, name: str | None) -> bool:
    """Tell whether the first `values` are whole, recur, and are long or named as codes."""
    values = values[:1000]
    if not (values.min() >= 10_000 or _CODE_NAME.search(_plain(name or ""))):
        return False
    return bool((values == values.round()).all()) and 2 < len(np.unique(values)) <= len(values) / 2


def _counts_days(parts: _Parts, name: str | None) -> bool:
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


def _extremes(parts: _Parts) -> tuple[float, float]:
    return min(float(part.min()) for part in parts), max(float(part.max()) for part in parts)


@dataclass(frozen=True)
class PooledStatistics:
    """One column's statistics in every shard."""

    shards: list[ColumnStatistics]

    def total(self, field: str) -> int:
        """Return a count's sum over the shards."""
        return sum(getattr(counts, field) for counts in self.shards)

    def greatest(self, field: str) -> int:
        """Return a count's greatest value in any shard."""
        return max(getattr(counts, field) for counts in self.shards)

    @property
    def unit(self) -> str:
        """The unit that most words have in every shard, if there is one."""
        units = {c.unit for c in self.shards if c.words and c.unit is not None}
        return units.pop() if len(units) == 1 else ""

    @property
    def spelled(self) -> bool:
        """Whether any shard declares the column as text, or has digits with leading zeros."""
        return any(counts.declared or counts.padded for counts in self.shards)

    @property
    def is_prose(self) -> bool:
        """Whether most cells hold several words."""
        return 2 * self.total("phrases") > self.total("words") + self.total("numbers")

    def as_vectors(self) -> Choice:
        return Choice(Kind.VECTOR, width=self.greatest("longest"), entries=self.total("entries"))


def _given(kind: Kind, pooled: PooledStatistics) -> Choice:
    """Return the choice for a column whose kind the user gave."""
    if kind is Kind.NUMBER and (pooled.greatest("longest") or pooled.total("ragged")):
        return replace(pooled.as_vectors(), given=True)
    return Choice(kind, pooled.unit if kind is Kind.NUMBER else "", given=True)


def _inferred(pooled: PooledStatistics, rules: int) -> Choice:
    """Return the choice for a column, under these `Recipe.column_rules`.

    A column of numbers with a few stray words is of the kind NUMBER, so reading it fails at the
    first of them, in the process that can name its line.
    """
    total, shards = pooled.total, pooled.shards
    if total("ragged"):
        return Choice(Kind.RAGGED)
    if sizes := {size for c in shards for size in (c.shortest, c.longest) if size}:
        return pooled.as_vectors() if len(sizes) == 1 else Choice(Kind.RAGGED)
    numbers, words = total("numbers"), total("words")
    present = numbers + words
    if not present:
        return Choice(Kind.EMPTY)
    if any(counts.declared == "category" for counts in shards):
        return Choice(Kind.CATEGORY, declared=True)

    max_numbers, max_words = pooled.greatest("distinct_numbers"), pooled.greatest("distinct_words")
    distinct = total("distinct_numbers") + total("distinct_words")
    many = max_numbers + max_words > _MAX_CHOICES
    if 2 * (total("dates") + total("day_numbers")) > present:
        recur = not many and max_numbers + max_words > 1 and 2 * distinct <= present
        return Choice(Kind.CATEGORY if recur and rules > 1 else Kind.DATE)
    declared = any(counts.declared for counts in shards)
    coded = rules > 1 and pooled.spelled and (declared or total("digits") == numbers)
    if not words and not coded:
        if 2 * total("row_numbers") > numbers:
            return Choice(Kind.IDENTIFIER)
        return Choice(Kind.NUMBER, may_be_codes=2 * total("code_numbers") > numbers)

    measured = words > numbers and total("quantities") >= _NEARLY_ALL * words
    if measured and pooled.unit and (many or 2 * distinct > present):
        return Choice(Kind.NUMBER, pooled.unit)
    fraction = _STRAY_FRACTION if max_numbers > _MAX_CHOICES else _STRAY_FRACTION_AMONG_CHOICES
    strays = numbers > words and words <= max(1, present * fraction)
    missing_codes = max_numbers > _MAX_CHOICES and max_words <= _MAX_MISSING_CODES
    unreadable = total("numerals") + (total("quantities") if many else 0) >= _NEARLY_ALL * words
    if not coded and (strays or missing_codes or unreadable):
        return Choice(Kind.NUMBER)
    if _mostly_new(distinct, present, many):
        return Choice(Kind.IDENTIFIER)
    # A long tail of values seen once is likely to be free text or names, which must not be shared.
    long_tail = any(
        c.singles > max(_MAX_CHOICES, (c.distinct_numbers + c.distinct_words) / 2) for c in shards
    )
    return Choice(Kind.COMMON_CATEGORY if long_tail else Kind.CATEGORY)


def choose_columns(tables: list[Table], schema: TableSchema, shards: Shards) -> dict[int, Choice]:
    """Return the choice by position, for all but the label, the weights and the ignored."""
    options = _find_named(schema, shards.recipe, tables[0].source)
    every = range(len(schema.header.names))
    positions = [
        p for p in every if p != schema.target and (p not in options or options[p] in _KINDS)
    ]
    rules, missing = shards.recipe.column_rules, schema.missing
    counted = [p for p in positions if options.get(p) not in ("--categorical", "--text")]
    local = [{p: _count_cells(table, p, missing, rules) for p in counted} for table in tables]
    pooled = dict.fromkeys(positions, PooledStatistics([])) | _pool(local, shards)
    if shards.one_table:  # Its columns must not depend on how it is cut.
        worded = [p for p in counted if pooled[p].spelled or pooled[p].total("words")]
        limit = _MAX_VALUES // shards.count
        own = [[vars(_count_text(t, p, missing, limit)) for p in worded] for t in tables]
        for p, *counts in zip(worded, *shards.all_gather(own), strict=True):
            pooled[p] = PooledStatistics([TextCounts.merged(counts).statistics()])
    # What one shard shows to be codes, another may have read as numbers.
    spelled = [p for p in positions if pooled[p].spelled and len(pooled[p].shards) > 1]
    if spelled and rules > 1:
        local = [{p: _count_text(t, p, missing).statistics() for p in spelled} for t in tables]
        pooled |= _pool(local, shards)
    if len(positions) == 1:
        # A lone column of 1, 2, 3, ... is all there is to learn from.
        lone = pooled[positions[0]].shards
        pooled[positions[0]] = PooledStatistics([replace(counts, row_numbers=0) for counts in lone])

    choices = {
        p: _given(_KINDS[options[p]], pooled[p]) if p in options else _inferred(pooled[p], rules)
        for p in positions
    }
    prose = [p for p in positions if choices[p].kind is Kind.IDENTIFIER and pooled[p].is_prose]
    if any(choice.kind in _USED for choice in choices.values()):
        return choices | {p: replace(choices[p], may_be_text=True) for p in prose}
    return choices | {p: Choice(Kind.TEXT) for p in prose}


def _pool(local: list[dict[int, ColumnStatistics]], shards: Shards) -> dict[int, PooledStatistics]:
    if shards.hides_lone_values:
        local = [{p: counts.without_lone_values() for p, counts in own.items()} for own in local]
    gathered = shards.all_gather([list(map(asdict, shard.values())) for shard in local])
    columns = zip(local[0], *gathered, strict=True)
    return {p: PooledStatistics([ColumnStatistics(**own) for own in each]) for p, *each in columns}


def _find_named(schema: TableSchema, recipe: Recipe, source: str) -> dict[int, str]:
    """Return the option that names each column, for those that one does."""
    options: dict[int, str] = {}
    for option, names in recipe.named_columns.items():
        for position in (schema.header.find(str(name), option, source) for name in names):
            title = schema.header.title(position)
            if position == schema.target:
                raise InputError(
                    f"{option} names the label column, {title}. "
                    "Name another column as the label with --target."
                )
            if options.setdefault(position, option) != option:
                raise InputError(
                    f"{options[position]} and {option} both name column {title}. Give it to one."
                )
    return options


def column_notes(header: Header, choices: dict[int, Choice], ignored: set[int]) -> list[str]:
    """Return one note for each kind of column."""
    notes = []
    for kind in Kind:
        if group := [p for p, choice in choices.items() if choice.kind is kind]:
            guessed = kind in _OVERRULE and not all(choices[p].given for p in group)
            cure = f" ({_OVERRULE[kind]})" if guessed else ""
            notes.append(f"{kind.value}: {column_titles(header, group)}{cure}")
    if doubtful := [p for p, choice in choices.items() if choice.may_be_codes]:
        notes.append(f"some numbers look like codes: try --categorical {_typed(header, doubtful)}")
    if prose := [p for p, choice in choices.items() if choice.may_be_text]:
        notes.append(f"some text is left out: to learn from it, add --text {_typed(header, prose)}")
    if ignored:
        notes.append(f"left out by --ignore: {column_titles(header, sorted(ignored))}")
    return notes


def _typed(header: Header, positions: list[int]) -> str:
    return shlex.join(header.names[p] or str(p + 1) for p in positions[:12])


def column_titles(header: Header, positions: list[int]) -> str:
    """Name each column, with a long run of neighbours as its first and last."""
    neighbours = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
    text = ", ".join(
        f"{header.title(run[0])} to {header.title(run[-1])}"
        if len(run) > 3
        else ", ".join(map(header.title, run))
        for run in neighbours
    )
    named = header.named and any(header.names[position] for position in positions)
    return text if named else f"column{'s' * (len(positions) > 1)} {text}"
