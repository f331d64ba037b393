"""Working on blocks of rows: several at once, keeping them for a later pass, and dropping rows."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .._support.allocator import Spool
from .table import (
    AnyBlock,
    Block,
    Cells,
    Places,
    SomeRows,
    SparseBlock,
    Spellings,
    Vectors,
    Words,
    with_blocks,
)

Mask = NDArray[np.bool_]
_FEW_SPELLINGS = 32  # So few are never worth moving to disk.
Item = TypeVar("Item")
Result = TypeVar("Result")


def map_ahead(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield `function(item)` in order, holding only a few items at a time.

    Arrow and NumPy release the GIL, so threads are enough.
    """
    workers = min(pa.cpu_count(), 4)
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def spooled(rows: SomeRows, spool: Spool) -> SomeRows:
    """Read the rows to their end, and return them with a list of blocks that can be read again."""
    return with_blocks(rows, [spooled_block(block, spool) for block in rows.blocks])


def spooled_block(block: AnyBlock, spool: Spool) -> AnyBlock:
    """Return the block with its arrays in the spool."""
    places = block.places
    if isinstance(places.numbers, np.ndarray):
        places = replace(places, numbers=spool.keep(places.numbers))
    if isinstance(block, SparseBlock):
        starts, indices, values = map(spool.keep, (block.starts, block.indices, block.values))
        labels = None if block.labels is None else _spooled_cells(block.labels, spool)
        return SparseBlock(places, starts, indices, values, labels)
    vectors = {
        position: Vectors(*map(spool.keep, vars(cells).values()))
        for position, cells in block.vectors.items()
    }
    return Block(places, [_spooled_cells(cells, spool) for cells in block.columns], vectors)


def _spooled_cells(cells: Cells, spool: Spool) -> Cells:
    if not isinstance(cells, Words):
        return spool.keep(cells)
    spellings = cells.spellings
    if len(spellings) > _FEW_SPELLINGS and not isinstance(spellings, Spellings):
        spool.count(sum(map(len, spellings)) * 2 + 100 * len(spellings))
        if spool.is_full:
            content, offsets = Spellings.pack(spellings)
            spellings = Spellings(spool.keep(content), spool.keep(offsets))
    return replace(cells, codes=spool.keep(cells.codes), spellings=spellings)


def select_rows(block: AnyBlock, kept: Mask) -> AnyBlock:
    """Return a block of the rows that are `kept`."""
    places = Places(block.places.source, np.asarray(block.places.numbers)[kept], block.places.unit)
    if isinstance(block, Block):
        vectors = {position: cells[kept] for position, cells in block.vectors.items()}
        return Block(places, [_select_cells(cells, kept) for cells in block.columns], vectors)
    counts = np.diff(block.starts)
    stays = np.repeat(kept, counts)
    starts = np.concatenate([[0], np.cumsum(counts[kept])])
    labels = None if block.labels is None else _select_cells(block.labels, kept)
    return SparseBlock(places, starts, block.indices[stays], block.values[stays], labels)


def _select_cells(cells: Cells, kept: Mask) -> Cells:
    if not isinstance(cells, Words):
        return cells[kept]
    used, codes = np.unique(cells.codes[kept], return_inverse=True)
    spellings = [cells.spellings[code] for code in used.tolist()]
    return replace(cells, codes=codes.astype(cells.codes.dtype), spellings=spellings)
