"""The label column: the rows that have a label, and classes of any spelling."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from .._support.allocator import Spool
from ..errors import InputError
from .cells import is_missing, is_padded, listed, parse_number, quoted, tidy, word_key
from .columns import OTHER_TARGET, MissingCodes
from .options import Recipe, Shards
from .readers import limits
from .table import AnyBlock, Cells, Mask, NoRows, Note, Places, Rows, Words, as_words

_LabelBlocks = Iterable[tuple[Cells, Places]]

_MANY_LABELS = 30  # Up to so many different labels may be classes, however few the rows.


def _label_blocks(rows: Rows, position: int | None) -> _LabelBlocks:
    return ((rows.labels_of(block, position), block.places) for block in rows.blocks)


def missing_classes(cells: Cells, meant: Collection[str]) -> Mask:
    """Mark the rows whose label is a way to write that there is none, unless it is `meant`."""
    if not isinstance(cells, Words):
        return np.isnan(cells)
    return np.array([is_missing(key) and key not in meant for key in cells.keys])[cells.codes]


def missing_targets(cells: Cells, missing: MissingCodes) -> Mask:
    """Mark the rows that have no number for a regression to predict."""
    if not isinstance(cells, Words):
        return np.isnan(missing.blank(cells))
    return np.array([not key for key in missing.keys_of(cells)])[cells.codes]


class _NoLabels(InputError):
    """No row has a label."""


def labelled(rows: Rows, position: int | None, find_gaps: Callable[[Cells], Mask]) -> Rows:
    """Return the rows but for those whose label `find_gaps` marks, which a note then counts."""

    def blocks() -> Iterator[AnyBlock]:
        total, skipped, first = 0, 0, ""
        for block in rows.blocks:
            gaps = find_gaps(rows.labels_of(block, position))
            if count := int(np.count_nonzero(gaps)):
                first = first or block.places[int(gaps.argmax())]
            total, skipped = total + len(gaps), skipped + count
            if count < len(gaps):
                yield block.select(~gaps) if count else block
        if skipped and skipped == total:
            raise _NoLabels(
                f"{rows.source}: no row has a label. The label is the last column, unless "
                "--target names another."
            )
        if skipped:
            gist = f"skipped {skipped:,} of {total:,} rows, which have no label"
            rows.notes.append(Note(f"{gist} (the first: {first})", gist))

    return rows.with_blocks(blocks())


def labelled_shards(
    files: list[Rows], position: int | None, missing: MissingCodes, spool: Spool, shards: Shards
) -> list[Rows]:
    """Return the rows of training's `files` that have a label, in lists of blocks."""
    find_gaps = partial(missing_targets, missing=missing)
    if not shards.recipe.regression:
        find_gaps = partial(missing_classes, meant=_meant_as_classes(files, position, shards))
    spooled, kept = {id(block) for file in files for block in file.blocks}, []
    with suppress(_NoLabels) if shards.one_table else nullcontext():
        for file in files:
            rest = labelled(file, position, find_gaps).blocks
            blocks = [b if id(b) in spooled else b.spooled(spool) for b in rest]
            kept.append(file.with_blocks(blocks))
    if shards.one_table and not all(shards.all_gather([len(kept) == len(files)] * len(files))):
        raise NoRows("A node's parts have no labels.")
    return kept


def _meant_as_classes(files: list[Rows], position: int | None, shards: Shards) -> set[str]:
    """Return the labels that mean missing elsewhere, but are classes in these shards."""
    styles = []
    for file in files:
        keys: set[str] = set()
        for cells, _ in _label_blocks(file, position):
            if isinstance(cells, Words) and len(keys) <= limits.MAX_CLASSES:
                keys.update(filter(None, cells.keys))
        words = {key for key in keys if parse_number(key) is None}
        two_letters = words == keys and all(len(key) == 2 for key in words) and "no" not in keys
        styles.append([two_letters, "." in words, bool(words - {"."})])
    all_two_letters, has_dot, has_words = zip(*shards.all_gather(styles), strict=True)
    # Among codes such as EU and SA, NA is a place. Beside +, - is a class.
    if all(all_two_letters):
        return {"NA"}
    return {"-", "."} if any(has_words) or not any(has_dot) else set()


@dataclass(frozen=True)
class Classes:
    """The classes as they are spelled, and the class of each label that training saw, by key."""

    names: tuple[str, ...]
    of_key: dict[str, int]

    @classmethod
    def agree(cls, shards: list[dict[str, str]], positive: str | None, source: str) -> "Classes":
        """Return the classes in rising order, from each shard's spelling of each label's key."""
        spellings: dict[str, str] = {}
        for shard in shards:
            spellings = shard | spellings
        numeric = all(parse_number(key) is not None for key in spellings)
        keys = sorted(spellings, key=float) if numeric else sorted(spellings)
        names = tuple(spellings[key] for key in keys)
        if len(keys) < 2:
            raise InputError(
                f"{source} has a single class: every label is {quoted(names[0])}. "
                f"Add rows of another class, {OTHER_TARGET}"
            )
        _require_few(len(keys), source)
        if positive is None:
            return cls(names, {key: index for index, key in enumerate(keys)})
        chosen = keys[names.index(positive)] if positive in names else word_key(tidy(positive))
        if chosen not in spellings:
            raise InputError(
                f"{source} has no label {quoted(positive)} for --positive. "
                f"Give one of {listed(names, 30)}, {OTHER_TARGET}"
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
                return np.array([int(k) if k.lstrip("-").isdecimal() else float(k) for k in keys])
        return np.array(self.names)

    def encode(self, cells: Cells, places: Places) -> NDArray[np.float64]:
        """Return each row's class. Labels that training never saw are refused by name."""
        words = as_words(cells)
        classes = np.array([self.of_key.get(key, -1) for key in words.keys], np.float64)
        if unseen := np.flatnonzero(classes < 0).tolist():
            names = dict.fromkeys(words.spellings[index] for index in unseen)
            raise InputError(
                f"{places[words.first_row(unseen[0])]}: training never saw the "
                f"label{'s' * (len(names) > 1)} {listed(names)}. The classes are "
                f"{listed(self.names)}. Spell the labels as the training file does, or remove "
                "those rows."
            )
        return classes[words.codes]


@dataclass(frozen=True)
class _LabelStatistics:
    """How many rows, labels and numeric labels a file has, and whether they look like amounts."""

    rows: int
    labels: int
    numbers: int
    amounts: bool

    def require_classes(self, source: str, recipe: Recipe) -> None:
        """Refuse labels that seldom recur, and amounts. With a given loss, numbers are classes."""
        many = max(_MANY_LABELS, self.rows / 2)
        expected = recipe.positive is not None or recipe.column_rules == 1
        looks_continuous = self.numbers > many or (self.amounts and not expected)
        if looks_continuous and not recipe.loss_given:
            raise InputError(
                f"{source}: the labels look continuous, with {self.labels:,} different numbers in "
                f"{self.rows:,} rows. Predict a number with --loss squared or a count with "
                f"--loss poisson, say --loss hinge if they are classes, {OTHER_TARGET}"
            )
        if self.labels > many and not looks_continuous:
            raise InputError(
                f"{source}: the labels look like identifiers or free text, with {self.labels:,} "
                f"different values in {self.rows:,} rows. Name the label column with --target."
            )
        _require_few(self.labels, source)


class _FileLabels:
    """The labels of one training file. Counting stops once there are too many for classes."""

    def __init__(self, blocks: _LabelBlocks) -> None:
        self._counts: Counter[str] = Counter()
        self._firsts: dict[str, tuple[Words, Places, int]] = {}
        for cells, places in blocks:
            words = as_words(cells)
            for index, (key, count) in enumerate(zip(words.keys, words.counts, strict=True)):
                self._firsts.setdefault(key, (words, places, index))
                self._counts[key] += count
            if len(self._counts) > limits.MAX_CLASSES:
                break

    def statistics(self) -> _LabelStatistics:
        """Return counts that tell whether these are classes, and give no label away."""
        numbers = [number for key in self._counts if (number := parse_number(key)) is not None]
        rows = self._counts.total()
        return _LabelStatistics(rows, len(self._counts), len(numbers), self._are_amounts(numbers))

    def _are_amounts(self, numbers: list[float]) -> bool:
        """Tell amounts from classes, which are few, or numbered from 0 or 1 with no thin tail."""
        firsts = self._firsts.values()
        if any(words.declared or is_padded(words.texts[at]) for words, _, at in firsts):
            return False
        if any(number % 1 for number in numbers):
            return len(numbers) > min(10, max(4, self._counts.total() / 2))
        if len(numbers) <= 10:
            return False
        counts = sorted(self._counts.values())
        tailed = counts[2] == 1 or (len(counts) > _MANY_LABELS and counts[-1] > 20 * counts[0])
        return tailed or not (-1 <= min(numbers) <= 1 and max(numbers) < 2 * len(numbers))

    def spellings(self, min_rows: int) -> dict[str, str]:
        """Return the first spelling of each label with `min_rows`, by key. A stray is refused."""
        names = {key: words.spellings[at] for key, (words, _, at) in sorted(self._firsts.items())}
        if (stray := _lone_word(self._counts)) is not None:
            words, places, index = self._firsts[stray]
            raise InputError(
                f"{places[words.first_row(index)]}: the label is {quoted(names.pop(stray))}, but "
                f"the other labels are {listed(names.values())}. "
                "Give the row its label, or remove it."
            )
        return {key: name for key, name in names.items() if self._counts[key] >= min_rows}

    def lone_class_numbers(self, known: set[str]) -> dict[str, str]:
        """Return the labels that are not `known` to all nodes, if they only number a class.

        Any other is refused. One row alone has it, so it may be a cell in the wrong place.
        """
        numbers = {str(number) for number in range(-1, 2 * len(known | set(self._counts)))}
        lone = {key: first for key, first in self._firsts.items() if key not in known}
        for key, (words, places, index) in lone.items():
            if key not in numbers:
                raise InputError(
                    f"{places[words.first_row(index)]}: no shard has the label "
                    f"{quoted(words.spellings[index])} twice, so as a class it would show this "
                    "row to the other nodes. Fix or remove the row, or number the classes from 0."
                )
        return {key: words.spellings[index] for key, (words, _, index) in sorted(lone.items())}


def agree_on_classes(files: list[Rows], position: int | None, shards: Shards) -> Classes:
    """Return the classes of all shards, whose rows all have a label."""
    recipe = shards.recipe
    labels = [_FileLabels(_label_blocks(file, position)) for file in files]
    gathered = shards.all_gather([asdict(each.statistics()) for each in labels])
    counts = [_LabelStatistics(**shard) for shard in gathered]
    source = files[0].source if len(counts) == 1 else "The nodes' data"
    # In a small shard, few labels repeat. The largest tells best what they are.
    max(counts, key=lambda counts: counts.rows).require_classes(source, recipe)
    if shards.hides_lone_values:
        spellings = shards.all_gather([each.spellings(min_rows=2) for each in labels])
        known = {key for shard in spellings for key in shard}
        spellings += shards.all_gather([each.lone_class_numbers(known) for each in labels])
    else:
        spellings = shards.all_gather([each.spellings(min_rows=1) for each in labels])
    positive = None if recipe.positive is None else str(recipe.positive)
    return Classes.agree(spellings, positive, source)


def _lone_word(counts: Counter[str]) -> str | None:
    """Return a rare word among labels that are numbers."""
    words = [key for key in counts if parse_number(key) is None]
    rare = len(words) == 1 and counts[words[0]] <= max(1, counts.total() / 1000)
    return words[0] if rare and len(counts) > 2 else None


def _require_few(classes: int, source: str) -> None:
    if classes > limits.MAX_CLASSES:
        raise InputError(
            f"{source} has more than the limit of {limits.MAX_CLASSES:,} classes. "
            f"Predict a number with --loss squared, {OTHER_TARGET}"
        )
