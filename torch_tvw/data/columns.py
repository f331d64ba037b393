"""The kinds of column that a model uses, and how their cells become numbers."""

import math
import re
import shlex
import zlib
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..errors import InputError
from .cells import (
    is_missing,
    is_numeral,
    is_padded,
    parse_number,
    quoted,
    split_unit,
    tidy,
    timestamp_key,
    unwidened,
    word_key,
)
from .readers import limits
from .table import Block, Cells, Mask, Numbers, Places, Sparse, Vectors, Words, as_words

OTHER_TARGET = "or name the label column with --target."
_BOOLEANS = {"true": 1.0, "false": 0.0}
# Chinese and Japanese put no blanks between words, so each of their characters counts as one.
_WORD = r"[\u3040-\u30ff\u3400-\u9fff]|[^\W\u3040-\u30ff\u3400-\u9fff]+"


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
        return [k.removesuffix(".") if len(k) > 3 and k[-2].isalpha() else k for k in keys]

    def exact_keys_of(self, words: Words) -> list[str]:
        """Return `keys_of`, but with codes' outer zeros, and one form of times and floats."""
        return [
            text if key and _has_spare_zeros(text) else unwidened(timestamp_key(key))
            for key, text in zip(self.keys_of(words), words.texts, strict=True)
        ]


def unpadded(key: str) -> str:
    """Return a code as pandas and spreadsheets spell it, without its spare zeros."""
    return word_key(key) if _has_spare_zeros(key) else key


def _has_spare_zeros(text: str) -> bool:
    """Tell 007 and 1.10, which as codes are not 7 and 1.1. But 1.0 is how floats spell 1."""
    return is_padded(text) or (text.endswith("0") and bool(re.fullmatch(r"\d+\.\d+0", text)))


@dataclass(frozen=True)
class NumberColumn:
    """A column that is one feature. `fill` stands in for missing values."""

    position: int
    fill: float = 0.0
    unit: str = ""
    width: ClassVar[int] = 1

    def feature_names(self, name: str) -> list[str]:
        """Return the names of its features, given the column's own."""
        return [name]

    def numbers(self, block: Block, at: int, title: str, missing: MissingCodes) -> Numbers:
        """Return the numbers that stand `at` this position in the block."""
        cure = f", train with --categorical {title} or --ignore {title}"
        return _read_numbers(block.plain(at, title), block.places, title, missing, self.unit, cure)


@dataclass(frozen=True)
class CategoryColumn:
    """A column that is one feature, 0 or 1, for each of its categories. '' stands for missing.

    The categories are `exact_keys_of` if `exact`, and otherwise `keys_of`. A `reference` is one
    more category, which has no feature.
    """

    position: int
    categories: tuple[str, ...]
    exact: bool = False
    reference: str | None = None

    @classmethod
    def of_keys(cls, position: int, keys: list[str], exact: bool) -> "CategoryColumn":
        """Return the column of these categories, in an order that spare zeros don't change."""
        return cls(position, tuple(sorted(keys, key=lambda key: (unpadded(key), key))), exact)

    @property
    def width(self) -> int:
        """The number of features that the column makes."""
        return len(self.categories)

    def feature_names(self, name: str) -> list[str]:
        """Return the names of its features, given the column's own."""
        return [f"{name}={category}" for category in self.categories]

    @cached_property
    def _offsets(self) -> dict[str, int]:
        offsets = {category: offset for offset, category in enumerate(self.categories)}
        if self.reference is not None:
            offsets[self.reference] = -1
        # A code that has lost its zeros is still known, unless it could be either of two.
        meanings = Counter(map(unpadded, offsets))
        return offsets | {unpadded(c): n for c, n in offsets.items() if meanings[unpadded(c)] == 1}

    def offsets(self, cells: Cells, missing: MissingCodes) -> tuple[Numbers, Counter[str]]:
        """Return each row's category, or -1 for none, and the count of each unknown value."""
        words = as_words(cells)
        keys = missing.exact_keys_of(words) if self.exact else missing.keys_of(words)
        keys = [key if key in self._offsets else unpadded(key) for key in keys]
        offsets = np.array([self._offsets.get(key, -1) for key in keys], np.int32)
        unknown: Counter[str] = Counter()
        for key, text, count in zip(keys, words.texts, words.counts, strict=True):
            # Beside a reference, a missing value would silently be taken for it.
            if (key or self.reference is not None) and key not in self._offsets:
                unknown[text] += count
        return offsets[words.codes], unknown


@dataclass(frozen=True)
class TextColumn:
    """A column of free text. A word sets the feature CRC-32(its lower-case UTF-8) mod `width`."""

    position: int
    width: int = 1 << 18

    def feature_names(self, name: str) -> list[str]:
        """Return the names of its features, given the column's own."""
        return [f"{name}#{bucket}" for bucket in range(self.width)]

    def matrix(self, cells: Cells, missing: MissingCodes) -> Sparse:
        """Return a CSR array in which each word counts once, and a cell has unit length."""
        from scipy.sparse import csr_array

        words = as_words(cells)
        buckets: list[int] = []
        starts = [0]
        for key, text in zip(missing.keys_of(words), words.texts, strict=True):
            found = re.findall(_WORD, text.lower()) if key else ()
            buckets += sorted({zlib.crc32(word.encode()) % self.width for word in found})
            starts.append(len(buckets))
        counts = np.diff(starts)
        values = 1 / np.sqrt(np.repeat(counts, counts))
        return csr_array((values, buckets, starts), shape=(len(counts), self.width))[words.codes]


@dataclass(frozen=True)
class VectorColumn:
    """A column of vectors, with one feature an entry.

    With `fills`, each entry is treated as a column of numbers is. Without, the vectors stay
    sparse, and are divided by their length if `unit_length`.
    """

    position: int
    width: int
    fills: tuple[float, ...] = ()
    unit_length: bool = False

    def feature_names(self, name: str) -> list[str]:
        """Return the names of its features, given the column's own."""
        return [f"{name}[{entry}]" for entry in range(self.width)]

    def vectors(self, block: Block, at: int, title: str) -> Vectors:
        """Return the vectors that stand `at` this position in the block, if all can be used."""
        vectors = block.vectors.get(at, Vectors.missing(len(block.places)))
        wrong = (vectors.sizes != self.width) & (vectors.sizes > 0)
        if at not in block.vectors:
            words = as_words(block.columns[at])
            wrong = ~np.array(list(map(is_missing, words.texts)))[words.codes]
        wrong[vectors.rows[limits.too_large(vectors.values)]] = True
        if wrong.any():
            raise InputError(
                f"{block.places[int(wrong.argmax())]}: column {title} must hold a vector of "
                f"{self.width:,} finite numbers. Fix the cell, or train with --ignore {title}."
            )
        return vectors


Column = NumberColumn | CategoryColumn | TextColumn | VectorColumn


def _read_numbers(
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
    if numbers.dtype.kind == "f" and (huge := limits.too_large(numbers)).any():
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


def read_targets(cells: Cells, places: Places, title: str, missing: MissingCodes) -> Numbers:
    """Return the numbers that a regression predicts, as float64."""
    if isinstance(cells, Words):
        _refuse_words(cells, places, title, missing)
    cure = ", choose a --loss for classes"
    return _read_numbers(cells, places, title, missing, cure=cure).astype(np.float64)


def read_weights(block: Block, at: int, title: str, missing: MissingCodes) -> Numbers:
    """Return a column of weights or exposures as float64, with NaN where one is missing."""
    return _read_numbers(block.plain(at, title), block.places, title, missing).astype(np.float64)


def require_values(values: Numbers, valid: Mask, places: Places, title: str, rule: str) -> None:
    """Refuse the first value that is not `valid`, with its line and the `rule` that it breaks."""
    if not valid.all():
        row = int(valid.argmin())
        held = "no number" if math.isnan(values[row]) else f"{values[row]:g}"
        raise InputError(
            f"{places[row]}: column {title} holds {held}, but {rule}. "
            "Fix the cell, or remove the row."
        )


def _refuse_words(cells: Words, places: Places, title: str, missing: MissingCodes) -> None:
    """Refuse targets of which none is a number, where no single cell is to blame."""
    keys = missing.keys_of(cells)
    texts = [text for key, text in zip(keys, cells.texts, strict=True) if key]
    if texts and not any(map(is_numeral, texts)) and not set(keys) <= {"true", "false", ""}:
        amount, unit = split_unit(texts[0])
        classes = f"Choose a --loss for classes, {OTHER_TARGET}"
        raise InputError(
            f"{places[cells.first_row(cells.texts.index(texts[0]))]}: the label column {title} "
            f"holds {quoted(texts[0])}, but a regression needs plain numbers. "
            + (f"Remove {quoted(unit)} from it." if unit and is_numeral(amount) else classes)
        )
