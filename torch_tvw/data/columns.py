"""The two kinds of column that a model uses, and how their cells become numbers."""

import math
import shlex
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .cells import is_missing, is_numeral, parse_number, quoted, split_unit, tidy, word_key
from .readers import limits
from .table import Cells, Numbers, Places, Words, as_words

_BOOLEANS = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class MissingCodes:
    """The user's own spellings of a missing value. The code 999 covers 999.0 too."""

    codes: tuple[str, ...] = ()

    @cached_property
    def keys(self) -> frozenset[str]:
        """The codes as `word_key` spells them."""
        return frozenset(word_key(tidy(code)) for code in self.codes)

    @cached_property
    def numbers(self) -> list[float]:
        """The codes that are numbers."""
        return [number for key in self.keys if (number := parse_number(key)) is not None]

    def blank(self, values: Numbers) -> Numbers:
        """Return `values` with NaN for each code."""
        if not self.numbers:
            return values
        with np.errstate(over="ignore"):
            codes = np.array(self.numbers, values.dtype if values.dtype.kind == "f" else float)
        return np.where(np.isin(values, codes), np.nan, values)

    def keys_of(self, words: Words) -> list[str]:
        """Return each spelling's key, or '' if it means missing. A dot after a word is dropped."""
        keys = ("" if is_missing(key) or key in self.keys else key for key in words.keys)
        return [
            key.removesuffix(".") if len(key) > 3 and key[-2].isalpha() else key for key in keys
        ]


@dataclass(frozen=True)
class NumberColumn:
    """A column that is one feature. `fill` stands in for missing values."""

    position: int
    fill: float = 0.0
    unit: str = ""

    @property
    def width(self) -> int:
        """The number of features that the column makes."""
        return 1


@dataclass(frozen=True)
class CategoryColumn:
    """A column that is one feature, 0 or 1, for each of its categories. '' stands for missing."""

    position: int
    categories: tuple[str, ...]

    @property
    def width(self) -> int:
        """The number of features that the column makes."""
        return len(self.categories)

    @cached_property
    def _offsets(self) -> dict[str, int]:
        return {category: offset for offset, category in enumerate(self.categories)}

    def offsets(
        self, cells: Cells, missing: MissingCodes
    ) -> tuple[NDArray[np.int32], Counter[str]]:
        """Return each row's category, or -1 for none, and the count of each unknown value."""
        words = as_words(cells)
        keys = missing.keys_of(words)
        offsets = np.array([self._offsets.get(key, -1) for key in keys], np.int32)
        unknown: Counter[str] = Counter()
        for key, text, count in zip(keys, words.texts, words.counts, strict=True):
            if key and key not in self._offsets:
                unknown[text] += count
        return offsets[words.codes], unknown


Column = NumberColumn | CategoryColumn


def read_numbers(
    cells: Cells, places: Places, title: str, missing: MissingCodes, unit: str = "", cure: str = ""
) -> Numbers:
    """Return the numbers in a column of a block, with NaN where one is missing.

    A word or an infinite value is refused with its line. `cure` is one more way out to suggest.
    """
    if isinstance(cells, Words):
        values = []
        for index, (key, text) in enumerate(zip(missing.keys_of(cells), cells.texts, strict=True)):
            amount, its_unit = split_unit(text) if unit else (text, "")
            value = parse_number(amount if its_unit == unit else text, cells.decimal)
            if key and value is None and (value := _BOOLEANS.get(key)) is None:
                place = places[cells.first_row(index)]
                raise _stray_word(f"{place}: column {title} holds {quoted(text)}", text, unit, cure)
            values.append(value if key else math.nan)
        cells = np.array(values)[cells.codes]
    numbers = missing.blank(cells)
    if (
        numbers.dtype.kind == "f"
        and (huge := abs(numbers) > np.float64(limits.MAX_MAGNITUDE)).any()
    ):
        row = int(np.argmax(huge))
        raise InputError(
            f"{places[row]}: column {title} holds {numbers[row]}, which is too large to use. "
            f"Fix the cell, or read it as missing with --missing={numbers[row]}."
        )
    return numbers


def _stray_word(finding: str, text: str, unit: str, cure: str) -> InputError:
    if is_numeral(text):
        return InputError(
            f"{finding}, and the file does not settle what its marks mean. Say --decimal , for "
            f"numbers like 1.234,5 or --decimal . for 1,234.5. If that fails, fix the cell{cure}."
        )
    numbers = f"numbers in {quoted(unit)}" if unit else "numbers"
    return InputError(
        f"{finding}, but it is a column of {numbers}. Fix the cell{cure}, "
        f"or read it as missing with --missing {shlex.quote(quoted(text)[1:-1])}."
    )
