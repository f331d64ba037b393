"""The label column: classes of any spelling, or the numbers of a regression."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from . import limits
from .cells import is_missing, listed, parse_number, quoted, tidy, word_key
from .columns import MissingCodes, read_numbers
from .table import Cells, Places, Words, as_words

LabelBlocks = list[tuple[Cells, Places]]

_OTHER_TARGET = "or name the label column with --target."


@dataclass(frozen=True)
class Classes:
    """The classes as they are spelled, and the class of each label that training saw, by key."""

    names: tuple[str, ...]
    of_key: dict[str, int]

    @classmethod
    def agree(cls, shards: list[dict[str, str]], positive: str | None, source: str) -> "Classes":
        """Return the classes from each shard's `spell_labels`, in rising order."""
        spellings: dict[str, str] = {}
        for shard in shards:
            spellings = shard | spellings
        numeric = all(parse_number(key) is not None for key in spellings)
        keys = sorted(spellings, key=float) if numeric else sorted(spellings)
        names = tuple(spellings[key] for key in keys)
        if len(keys) < 2:
            raise InputError(
                f"{source} has a single class: every label is {quoted(names[0])}. "
                f"Add rows of another class, {_OTHER_TARGET}"
            )
        _require_few(len(keys), source)
        if positive is None:
            return cls(names, {key: index for index, key in enumerate(keys)})
        chosen = keys[names.index(positive)] if positive in names else word_key(tidy(positive))
        if chosen not in spellings:
            raise InputError(
                f"{source} has no label {quoted(positive)} for --positive. "
                f"Give one of {listed(names, 30)}, {_OTHER_TARGET}"
            )
        name = spellings[chosen]
        return cls((f"not {name}", name), {key: int(key == chosen) for key in keys})

    @cached_property
    def values(self) -> NDArray[np.generic]:
        """The classes for Python: numbers or booleans if all are, and otherwise text."""
        keys = sorted(self.of_key, key=self.of_key.__getitem__)
        if len(keys) == len(self.names) and self.names[0] != f"not {self.names[1]}":
            if keys == ["false", "true"]:
                return np.array([False, True])
            if all(parse_number(key) is not None and len(key) < 16 for key in keys):
                return np.array(
                    [int(key) if key.lstrip("-").isdecimal() else float(key) for key in keys]
                )
        return np.array(self.names)

    def encode(self, blocks: LabelBlocks) -> NDArray[np.float64]:
        """Return each row's class. Labels that training never saw are refused by name."""
        parts = []
        unseen: Counter[str] = Counter()
        first = ""
        for cells, places in blocks:
            words = _labelled_words(cells, places)
            classes = [self.of_key.get(key, -1) for key in words.keys]
            for index in (index for index, found in enumerate(classes) if found < 0):
                first = first or places[words.first_row(index)]
                unseen[words.spellings[index]] += 1
            parts.append(np.array(classes, np.float64)[words.codes])
        if unseen:
            raise InputError(
                f"{first}: training never saw the label{'s' * (len(unseen) > 1)} {listed(unseen)}. "
                f"The classes are {listed(self.names)}. Spell the labels as the training file "
                "does, or remove those rows."
            )
        return np.concatenate(parts)


def spell_labels(blocks: LabelBlocks, source: str) -> dict[str, str]:
    """Return the first spelling of each label in one file, by key, if they can be classes."""
    spellings: dict[str, str] = {}
    counts: Counter[str] = Counter()
    firsts: dict[str, tuple[Words, Places, int]] = {}
    for cells, places in blocks:
        words = _labelled_words(cells, places)
        for index, (key, count) in enumerate(zip(words.keys, words.counts, strict=True)):
            spellings.setdefault(key, words.spellings[index])
            firsts.setdefault(key, (words, places, index))
            counts[key] += count
        if len(spellings) > limits.MAX_CLASSES:
            break
    _require_classes(counts, source)
    for key in _strays(counts):
        words, places, index = firsts[key]
        raise InputError(
            f"{places[words.first_row(index)]}: the label is {quoted(spellings[key])}, but the "
            f"other labels are {listed(name for k, name in spellings.items() if k != key)}. "
            "Give the row its label, or remove it."
        )
    # Sorted, so that what a shard shares says nothing of the order of its rows.
    return dict(sorted(spellings.items()))


def read_targets(blocks: LabelBlocks, title: str, missing: MissingCodes) -> NDArray[np.float64]:
    """Return the numbers that a regression predicts."""
    parts = []
    for cells, places in blocks:
        cure = ", choose a --loss for classes"
        values = read_numbers(cells, places, title, missing, cure=cure).astype(np.float64)
        if np.isnan(values).any():
            raise _no_label(places[int(np.argmax(np.isnan(values)))])
        parts.append(values)
    return np.concatenate(parts)


def _labelled_words(cells: Cells, places: Places) -> Words:
    words = as_words(cells)
    if "" in words.texts:
        raise _no_label(places[words.first_row(words.texts.index(""))])
    return words


def _no_label(place: str) -> InputError:
    return InputError(f"{place}: the row has no label. Give it one, remove it, {_OTHER_TARGET}")


def _strays(counts: Counter[str]) -> Iterable[str]:
    """Yield labels that mean missing, and a lone word among numbers."""
    words = [key for key in counts if parse_number(key) is None]
    # Among codes such as EU and SA, NA is a place. Beside +, - is a class.
    coded = len(words) == len(counts) and all(len(key) == 2 for key in words if key != "NA")
    meant = {"NA"} if coded and "no" not in counts else {"-", "."} if words != ["."] else set()
    yield from (key for key in words if is_missing(key) and key not in meant)
    if len(words) == 1 and len(counts) > 2 and counts[words[0]] <= max(1, counts.total() / 1000):
        yield words[0]


def _require_classes(counts: Counter[str], source: str) -> None:
    numbers = [number for key in counts if (number := parse_number(key)) is not None]
    rows = counts.total()
    fractions = any(number % 1 for number in numbers)
    if fractions:
        continuous = len(numbers) > min(20, max(4, rows / 2))
    else:
        continuous = len(numbers) > min(max(100, rows / 5), max(30, rows / 2))
    if continuous:
        raise InputError(
            f"{source}: the labels look continuous, with {len(counts):,} different numbers in "
            f"{rows:,} rows. Predict a number with --loss squared, {_OTHER_TARGET}"
        )
    _require_few(len(counts), source)
    if len(counts) > max(30, rows / 2):
        raise InputError(
            f"{source}: the labels look like identifiers or free text, with {len(counts):,} "
            f"different values in {rows:,} rows. Name the label column with --target."
        )


def _require_few(classes: int, source: str) -> None:
    if classes > limits.MAX_CLASSES:
        raise InputError(
            f"{source} has more than the limit of {limits.MAX_CLASSES:,} classes. "
            f"Predict a number with --loss squared, {_OTHER_TARGET}"
        )
