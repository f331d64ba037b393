"""What every reader returns: a table of typed cells, or sparse rows. Both come in blocks.

A reader parses each block as it is asked for, and its notes are whole only after the last. So the
blocks can be read once, unless `spooled` has made a list of them.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from .._support.allocator import Spool
from ..errors import InputError
from .cells import (
    is_missing,
    is_padded,
    listed,
    loose_name_key,
    name_key,
    parse_number,
    quoted,
    spell_number,
    tidy,
    word_key,
)

if TYPE_CHECKING:
    from scipy.sparse import sparray

Numbers: TypeAlias = NDArray[Any]
"""A column's numbers in the narrowest type that holds them exactly. NaN means missing."""
Sparse: TypeAlias = "sparray"
"""One of SciPy's arrays. SciPy is slow to import, so that waits until one is made."""
Mask = NDArray[np.bool_]

_FEW_SPELLINGS = 32  # So few are never worth moving to disk.


class Spellings(Sequence[str]):
    """Texts as UTF-8 bytes, which may be on disk, with the offsets at which they begin and end."""

    def __init__(
        self, content: NDArray[Any], offsets: NDArray[Any], spell: Callable[[str], str] = str
    ) -> None:
        self._content, self._offsets, self._spell = content, offsets, spell

    @classmethod
    def pack(cls, texts: Iterable[str], spool: Spool) -> "Spellings":
        """Return the texts, kept in the spool."""
        encoded = [text.encode(errors="surrogatepass") for text in texts]
        offsets = narrowed(np.array([*accumulate(map(len, encoded), initial=0)]))
        return cls(spool.keep(np.frombuffer(b"".join(encoded), np.uint8)), spool.keep(offsets))

    def tidied(self) -> "Spellings":
        """Return the texts as `tidy` spells them."""
        return Spellings(self._content, self._offsets, tidy)

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __getitem__(self, index: Any) -> Any:
        start, stop = self._offsets[range(len(self))[index] :][:2]
        return self._spell(self._content[start:stop].tobytes().decode(errors="surrogatepass"))

    def __iter__(self) -> Iterator[str]:
        content = self._content.tobytes()
        for start, stop in pairwise(self._offsets.tolist()):
            yield self._spell(content[start:stop].decode(errors="surrogatepass"))


@dataclass(frozen=True)
class Words:
    """A column's text: each spelling once, and for each row the position of its spelling.

    `declared` is "string" or "category" if the file gives the column that type.
    """

    codes: NDArray[Any]
    spellings: Sequence[str]
    decimal: str | None = None
    declared: str = ""

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, kept: Mask) -> "Words":
        used, codes = np.unique(self.codes[kept], return_inverse=True)
        spellings = [self.spellings[code] for code in used.tolist()]
        return replace(self, codes=codes.astype(self.codes.dtype), spellings=spellings)

    @cached_property
    def texts(self) -> Sequence[str]:
        """Each spelling, tidied."""
        if isinstance(self.spellings, Spellings):
            return self.spellings.tidied()
        return [tidy(spelling) for spelling in self.spellings]

    @property
    def keys(self) -> list[str]:
        """For each spelling, what it shares with other spellings of the same value."""
        return [word_key(text, self.decimal) for text in self.texts]

    @property
    def counts(self) -> list[int]:
        """For each spelling, the number of its rows."""
        return np.bincount(self.codes, minlength=len(self.spellings)).tolist()

    def first_row(self, spelling: int) -> int:
        """Return the first row that holds the spelling at this position."""
        return int(np.argmax(self.codes == spelling))

    def simplified(self, codes: bool = True) -> "Cells":
        """Return numbers if every cell is a number or missing, and otherwise these words.

        With `codes`, a declared type and leading zeros keep them words too.
        """
        if codes and (self.declared or any(map(is_padded, self.texts))):
            return self
        values = []
        for text in self.texts:
            value = math.nan if is_missing(text) else parse_number(text, self.decimal)
            if value is None:
                return self
            values.append(value)
        return narrowed(np.array(values))[self.codes]


@dataclass(frozen=True)
class Vectors:
    """A column whose cells are vectors, as Parquet's lists and Spark's vectors are.

    Each row has its vector's size (0 if it has none) and a count of stored entries. `indices` and
    `values` hold those entries, row after row.
    """

    sizes: NDArray[Any]
    counts: NDArray[Any]
    indices: NDArray[Any]
    values: NDArray[Any]

    @classmethod
    def missing(cls, rows: int) -> "Vectors":
        """Return rows that have no vector."""
        return cls(np.zeros(rows, int), np.zeros(rows, int), np.zeros(0, int), np.zeros(0))

    @property
    def rows(self) -> NDArray[Any]:
        """The row of each stored entry."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def __getitem__(self, kept: Mask) -> "Vectors":
        stays = np.repeat(kept, self.counts)
        return Vectors(self.sizes[kept], self.counts[kept], self.indices[stays], self.values[stays])

    def entries(self, width: int) -> NDArray[np.float64]:
        """Return entries × rows, with NaN for what is missing."""
        table = np.zeros((width, len(self.sizes)))
        table[:, self.sizes == 0] = np.nan
        table[self.indices, self.rows] = self.values
        return table

    def matrix(self, width: int) -> Sparse:
        """Return a CSR array of rows × entries, with 0 for what is missing."""
        from scipy.sparse import csr_array

        values = np.nan_to_num(self.values.astype(np.float64))
        return csr_array((values, (self.rows, self.indices)), shape=(len(self.sizes), width))


Cells: TypeAlias = Numbers | Words


def as_words(cells: Cells) -> Words:
    """Return `cells` as text, with missing numbers as empty cells."""
    if isinstance(cells, Words):
        return cells
    values, codes = np.unique(cells, return_inverse=True)
    return Words(codes, ["" if math.isnan(v) else spell_number(v) for v in values.tolist()])


def _spooled(cells: Cells, spool: Spool) -> Cells:
    if not isinstance(cells, Words):
        return spool.keep(cells)
    spellings = cells.spellings
    if len(spellings) > _FEW_SPELLINGS and not isinstance(spellings, Spellings):
        spool.count(sum(map(len, spellings)) * 2 + 100 * len(spellings))
        if spool.is_full:
            spellings = Spellings.pack(spellings, spool)
    return replace(cells, codes=spool.keep(cells.codes), spellings=spellings)


def narrowed(values: Numbers) -> Numbers:
    """Return `values` in the smallest type that loses nothing."""
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            single = values.astype(np.float32)
        return single if np.array_equal(single, values, equal_nan=True) else values
    low, high = int(values.min(initial=0)), int(values.max(initial=0))
    return values.astype(np.min_scalar_type(high if low >= 0 else min(low, -high - 1)))


@dataclass(frozen=True)
class Header:
    """The names of a table's columns. A table without any has the names 1, 2, 3 and so on."""

    names: tuple[str, ...]
    named: bool = True

    @classmethod
    def numbered(cls, width: int) -> "Header":
        """Return the header of a table that has none."""
        return cls(tuple(str(position + 1) for position in range(width)), named=False)

    def title(self, column: int) -> str:
        """Return how a message speaks of the column: by name if it has one, else by position."""
        name = self.names[column]
        return quoted(name) if self.named and name else str(column + 1)

    def find(self, wanted: str, option: str, source: str) -> int:
        """Return the column that the user gave to `option`, by name or by position from 1."""
        for key in (tidy, name_key):
            found = [column for column, name in enumerate(self.names) if key(name) == key(wanted)]
            if len(found) > 1:
                raise InputError(
                    f"{source} has {len(found)} columns named {quoted(wanted)}. "
                    f"Give {option} the position instead, such as {found[0] + 1}."
                )
            if found:
                return found[0]
        if wanted.isdecimal() and len(wanted) < 10 and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        names = f"one of {listed(self.names, 30)}" if self.named else "no name, as it has no header"
        keys = {name_key(name): name for name in self.names if self.named}
        close = get_close_matches(name_key(wanted), keys, 1, 0.75)
        hint = f"Did you mean {quoted(keys[close[0]])}? " if close else ""
        raise InputError(
            f"{source} has no column {quoted(wanted)} for {option}. {hint}"
            f"Give a position from 1 to {len(self.names):,}, or {names}."
        )


@dataclass(frozen=True)
class Expectation:
    """What the caller knows before a table is read, which settles what a few rows cannot.

    `find_label` gives the column of classes, if there is one, and `find_verbatim` the others whose
    cells must stay as typed. `header`, `decimal` and `categories` are those of the file that a
    model was trained on. `sparse` says that it had numbered features, so that a line with one word
    is a label with no features, and `prose` that it had only text, whose blanks part no cells.
    With `every_row`, empty rows and totals are rows too. `rules` are `Recipe.column_rules`.
    """

    find_label: Callable[[Header], int | None] = lambda header: None
    header: Header | None = None
    decimal: str | None = None
    sparse: bool = False
    find_verbatim: Callable[[Header], Collection[int]] = lambda header: ()
    categories: Collection[str] = ()
    prose: bool = False
    every_row: bool = False
    rules: int = 2

    def find_text(self, header: Header) -> set[int | None]:
        """Return the columns whose words stay words, even if they are all numbers."""
        return {self.find_label(header), *self.find_verbatim(header)}


@dataclass(frozen=True)
class Places:
    """Where a block's rows stand in their file, for messages."""

    source: str
    numbers: Sequence[int] | NDArray[Any]
    unit: str = "line"

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, row: int) -> str:
        return f"{self.source}, {self.unit} {self.numbers[row]}"

    def select(self, kept: Mask) -> "Places":
        return replace(self, numbers=np.asarray(self.numbers)[kept])

    def spooled(self, spool: Spool) -> "Places":
        if not isinstance(self.numbers, np.ndarray):
            return self
        return replace(self, numbers=spool.keep(self.numbers))


@dataclass(frozen=True)
class Block:
    """Some rows of a table, column by column. Where `vectors` has a column, its cells are NaN."""

    places: Places
    columns: list[Cells]
    vectors: dict[int, Vectors] = field(default_factory=dict)

    def plain(self, column: int, title: str) -> Cells:
        """Return a column's cells, which must not be vectors."""
        if column in self.vectors:
            raise InputError(
                f"{self.places.source}: column {title} holds vectors, where single values are "
                "needed. Give it one value a row, or name another column."
            )
        return self.columns[column]

    def select(self, kept: Mask) -> "Block":
        """Return a block of the rows that are `kept`."""
        vectors = {position: cells[kept] for position, cells in self.vectors.items()}
        return Block(self.places.select(kept), [cells[kept] for cells in self.columns], vectors)

    def spooled(self, spool: Spool) -> "Block":
        """Return the block with its arrays in the spool."""
        places = self.places.spooled(spool)
        vectors = {p: Vectors(*map(spool.keep, vars(v).values())) for p, v in self.vectors.items()}
        return Block(places, [_spooled(cells, spool) for cells in self.columns], vectors)


@dataclass(frozen=True)
class SparseBlock:
    """Some sparse rows in CSR form, with sorted indices as the file gave them."""

    places: Places
    starts: NDArray[Any]
    indices: NDArray[np.int32]
    values: Numbers
    labels: Cells | None

    def select(self, kept: Mask) -> "SparseBlock":
        """Return a block of the rows that are `kept`."""
        places, counts = self.places.select(kept), np.diff(self.starts)
        stays = np.repeat(kept, counts)
        starts = np.concatenate([[0], np.cumsum(counts[kept])])
        labels = None if self.labels is None else self.labels[kept]
        return SparseBlock(places, starts, self.indices[stays], self.values[stays], labels)

    def spooled(self, spool: Spool) -> "SparseBlock":
        """Return the block with its arrays in the spool."""
        places = self.places.spooled(spool)
        starts, indices, values = map(spool.keep, (self.starts, self.indices, self.values))
        labels = None if self.labels is None else _spooled(self.labels, spool)
        return SparseBlock(places, starts, indices, values, labels)


AnyBlock: TypeAlias = Block | SparseBlock


class NoRows(InputError):
    """A file holds no data."""


class Note(NamedTuple):
    """Tells the user what a reader assumed or skipped.

    A private shard sends only the `gist`, so that must name no line, file or cell.
    """

    text: str
    gist: str


class _Blocks:
    """What a table and sparse rows both do with their blocks."""

    blocks: Iterable[Any]

    def with_blocks(self, blocks: Iterable[AnyBlock]) -> Self:
        """Return the same file, and the same list of notes, with other blocks."""
        return replace(cast(Any, self), blocks=blocks)

    def spooled(self, spool: Spool) -> Self:
        """Read the rows to their end, and return them with a list of blocks to read again."""
        return self.with_blocks([block.spooled(spool) for block in self.blocks])

    def count_rows(self) -> int:
        """Return the number of rows in all blocks, which must be in a list."""
        return sum(len(block.places) for block in self.blocks)


@dataclass(frozen=True)
class Table(_Blocks):
    """Rows with columns. `from_pandas` says that pandas may have read some words as missing."""

    source: str
    header: Header
    blocks: Iterable[Block]
    decimal: str | None = None
    notes: list[Note] = field(default_factory=list)
    from_pandas: bool = False

    def aligned(self, header: Header, first: str) -> "Table":
        """Return a shard or a part with its columns in the order of `header`, the `first` one's."""
        if self.header == header:
            return self
        found = match_names(header, self.header)
        same_width = len(found) == len(header.names) == len(self.header.names)
        if self.header.named != header.named or not same_width:
            theirs, firsts = (
                listed(each.names, 30) if each.named else f"{len(each.names)} without names"
                for each in (self.header, header)
            )
            raise InputError(
                f"{self.source} has other columns ({theirs}) than {first} ({firsts}). "
                "Give all files the same columns."
            )
        order = [found[position] for position in range(len(found))]

        def reordered(block: Block) -> Block:
            vectors = {order.index(position): cells for position, cells in block.vectors.items()}
            return Block(block.places, [block.columns[position] for position in order], vectors)

        blocks, in_list = map(reordered, self.blocks), isinstance(self.blocks, list)
        return replace(self, header=header, blocks=list(blocks) if in_list else blocks)

    def labels_of(self, block: AnyBlock, position: int | None) -> Cells:
        """Return the labels in one of its blocks, which stand at `position`."""
        assert position is not None
        return cast(Block, block).plain(position, self.header.title(position))


@dataclass(frozen=True)
class SparseRows(_Blocks):
    """Rows with numbered features. A matrix knows its `width`; a LIBSVM file does not."""

    source: str
    blocks: Iterable[SparseBlock]
    width: int | None = None
    notes: list[Note] = field(default_factory=list)

    def labels_of(self, block: AnyBlock, position: int | None) -> Cells:
        """Return the labels in one of its blocks, which need no `position`."""
        labels = cast(SparseBlock, block).labels
        return np.full(len(block.places), np.nan) if labels is None else labels


Rows: TypeAlias = Table | SparseRows


def match_names(wanted: Header, given: Header) -> dict[int, int]:
    """Return the position in `given` of each column of `wanted` that it has.

    Exact names are paired first, then names in another letter case, then names that differ in
    spaces or underscores too. Equal names pair in order.
    """
    found: dict[int, int] = {}
    for key in (str, name_key, loose_name_key):
        taken = set(found.values())
        free: dict[str, list[int]] = {}
        for position, name in enumerate(given.names):
            if position not in taken:
                free.setdefault(key(name), []).append(position)
        for position, name in enumerate(wanted.names):
            if position not in found and free.get(key(name)):
                found[position] = free[key(name)].pop(0)
    return found
