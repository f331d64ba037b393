"""What kind of column is this? The answer rests on counts alone, which shards can share."""

from dataclasses import dataclass
from enum import Enum

from .column_statistics import ColumnStatistics
from .identifiers import FEW, mostly_new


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


@dataclass(frozen=True)
class Verdict:
    """A column's kind and unit. The user may have `given` the kind, or the file `declared` it."""

    kind: Kind
    unit: str = ""
    given: bool = False
    declared: bool = False
    may_be_codes: bool = False
    may_be_text: bool = False


@dataclass(frozen=True)
class Evidence:
    """One column's statistics in every shard."""

    shards: list[ColumnStatistics]

    def total(self, field: str) -> int:
        """Return a count's sum over the shards."""
        return sum(getattr(counts, field) for counts in self.shards)

    def most(self, field: str) -> int:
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


def obey(kind: Kind, evidence: Evidence) -> Verdict:
    """Return the verdict on a column whose kind the user gave."""
    if kind is Kind.NUMBER and (evidence.most("longest") or evidence.total("ragged")):
        return Verdict(Kind.VECTOR, given=True)
    return Verdict(kind, evidence.unit if kind is Kind.NUMBER else "", given=True)


def guess(evidence: Evidence, rules: int) -> Verdict:
    """Return the verdict on a column, under these `Recipe.column_rules`.

    A column of numbers with a few stray words is of the kind NUMBER, so reading it fails at the
    first of them, in the process that can name its line.
    """
    total, shards = evidence.total, evidence.shards
    if total("ragged"):
        return Verdict(Kind.RAGGED)
    if sizes := {size for c in shards for size in (c.shortest, c.longest) if size}:
        return Verdict(Kind.VECTOR if len(sizes) == 1 else Kind.RAGGED)
    numbers, words = total("numbers"), total("words")
    present = numbers + words
    if not present:
        return Verdict(Kind.EMPTY)
    if any(counts.declared == "category" for counts in shards):
        return Verdict(Kind.CATEGORY, declared=True)

    most_numbers, most_words = evidence.most("distinct_numbers"), evidence.most("distinct_words")
    distinct = total("distinct_numbers") + total("distinct_words")
    many = most_numbers + most_words > FEW
    if 2 * (total("dates") + total("day_numbers")) > present:
        recur = not many and most_numbers + most_words > 1 and 2 * distinct <= present
        return Verdict(Kind.CATEGORY if recur and rules > 1 else Kind.DATE)
    declared = any(counts.declared for counts in shards)
    coded = rules > 1 and evidence.spelled and (declared or total("digits") == numbers)
    if not words and not coded:
        if 2 * total("row_numbers") > numbers:
            return Verdict(Kind.IDENTIFIER)
        return Verdict(Kind.NUMBER, may_be_codes=2 * total("code_numbers") > numbers)

    measured = words > numbers and total("quantities") >= 0.9 * words
    if measured and evidence.unit and (many or 2 * distinct > present):
        return Verdict(Kind.NUMBER, evidence.unit)
    strays = numbers > words and words <= max(1, present * (0.1 if most_numbers > FEW else 0.02))
    missing_codes = most_numbers > FEW and most_words <= 5
    unreadable = total("numerals") + (total("quantities") if many else 0) >= 0.9 * words
    if not coded and (strays or missing_codes or unreadable):
        return Verdict(Kind.NUMBER)
    if mostly_new(distinct, present, many):
        return Verdict(Kind.IDENTIFIER)
    # A long tail of values seen once is likely to be free text or names, which must not be shared.
    long_tail = any(
        c.singles > max(FEW, (c.distinct_numbers + c.distinct_words) / 2) for c in shards
    )
    return Verdict(Kind.COMMON_CATEGORY if long_tail else Kind.CATEGORY)
