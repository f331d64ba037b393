"""What becomes of each column, and the lines of the summary that say so.

The user's options come first. Other columns are inferred from counts alone, which shards can send.
"""

import shlex
from dataclasses import asdict, dataclass, replace
from enum import Enum

import numpy as np

from ..errors import InputError
from .column_statistics import (
    MAX_CHOICES,
    MAX_VALUES,
    ColumnStatistics,
    TextCounts,
    count_cells,
    count_text,
    mostly_new,
)
from .encoding import TableSchema
from .options import Recipe, Shards
from .table import Header, Table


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


def _given(kind: Kind, pooled: PooledStatistics) -> Choice:
    """Return the choice for a column whose kind the user gave."""
    if kind is Kind.NUMBER and (pooled.greatest("longest") or pooled.total("ragged")):
        return Choice(Kind.VECTOR, given=True)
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
        return Choice(Kind.VECTOR if len(sizes) == 1 else Kind.RAGGED)
    numbers, words = total("numbers"), total("words")
    present = numbers + words
    if not present:
        return Choice(Kind.EMPTY)
    if any(counts.declared == "category" for counts in shards):
        return Choice(Kind.CATEGORY, declared=True)

    max_numbers, max_words = pooled.greatest("distinct_numbers"), pooled.greatest("distinct_words")
    distinct = total("distinct_numbers") + total("distinct_words")
    many = max_numbers + max_words > MAX_CHOICES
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
    fraction = _STRAY_FRACTION if max_numbers > MAX_CHOICES else _STRAY_FRACTION_AMONG_CHOICES
    strays = numbers > words and words <= max(1, present * fraction)
    missing_codes = max_numbers > MAX_CHOICES and max_words <= _MAX_MISSING_CODES
    unreadable = total("numerals") + (total("quantities") if many else 0) >= _NEARLY_ALL * words
    if not coded and (strays or missing_codes or unreadable):
        return Choice(Kind.NUMBER)
    if mostly_new(distinct, present, many):
        return Choice(Kind.IDENTIFIER)
    # A long tail of values seen once is likely to be free text or names, which must not be shared.
    long_tail = any(
        c.singles > max(MAX_CHOICES, (c.distinct_numbers + c.distinct_words) / 2) for c in shards
    )
    return Choice(Kind.COMMON_CATEGORY if long_tail else Kind.CATEGORY)


def choose_columns(
    tables: list[Table], schema: TableSchema, recipe: Recipe, shards: Shards
) -> tuple[dict[int, Choice], dict[int, PooledStatistics]]:
    """Return the choice and the statistics by position, for all but the label and the ignored."""
    options = _find_named(schema, recipe, tables[0].source)
    positions = [
        position
        for position in range(len(schema.header.names))
        if position != schema.target and options.get(position) != "--ignore"
    ]
    rules, missing = recipe.column_rules, schema.missing
    counted = [p for p in positions if options.get(p) not in ("--categorical", "--text")]
    local = [{p: count_cells(table, p, missing, rules) for p in counted} for table in tables]
    pooled = dict.fromkeys(positions, PooledStatistics([])) | _pool(local, recipe, shards)
    if shards.one_table:  # Its columns must not depend on how it is cut.
        worded = [p for p in counted if pooled[p].spelled or pooled[p].total("words")]
        limit = MAX_VALUES // shards.count
        own = [[vars(count_text(t, p, missing, limit)) for p in worded] for t in tables]
        for p, *counts in zip(worded, *shards.all_gather(own), strict=True):
            pooled[p] = PooledStatistics([TextCounts.merged(counts).statistics()])
    # What one shard shows to be codes, another may have read as numbers.
    spelled = [p for p in positions if pooled[p].spelled and len(pooled[p].shards) > 1]
    if spelled and rules > 1:
        local = [{p: count_text(t, p, missing).statistics() for p in spelled} for t in tables]
        pooled |= _pool(local, recipe, shards)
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
        choices |= {p: replace(choices[p], may_be_text=True) for p in prose}
    else:
        choices |= {p: Choice(Kind.TEXT) for p in prose}
    return choices, pooled


def _pool(
    local: list[dict[int, ColumnStatistics]], recipe: Recipe, shards: Shards
) -> dict[int, PooledStatistics]:
    if shards.hides_lone_values(recipe):
        local = [{p: counts.without_lone_values() for p, counts in own.items()} for own in local]
    gathered = shards.all_gather([list(map(asdict, shard.values())) for shard in local])
    return {
        position: PooledStatistics([ColumnStatistics(**shard[index]) for shard in gathered])
        for index, position in enumerate(local[0])
    }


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


def describe_columns(header: Header, choices: dict[int, Choice], ignored: set[int]) -> list[str]:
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
