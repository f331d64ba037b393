"""A file's cells, held so that they can be read again: the columns' kinds take several passes."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._support.spool import Spool
from .table import Block, Cells, SomeRows, SparseBlock, Spellings, Words, with_blocks
from .vectors import Vectors

_FEW_SPELLINGS = 32


def held(rows: SomeRows, spool: Spool) -> SomeRows:
    """Read the rows to their end, and return them with a list of blocks."""
    return with_blocks(rows, [held_block(block, spool) for block in rows.blocks])


def held_block(block: Block | SparseBlock, spool: Spool) -> Any:
    """Return the block with its arrays in the spool."""
    places = block.places
    if isinstance(places.numbers, np.ndarray):
        places = replace(places, numbers=spool.keep(places.numbers))
    if isinstance(block, SparseBlock):
        starts, indices, values = map(spool.keep, (block.starts, block.indices, block.values))
        labels = None if block.labels is None else _held_cells(block.labels, spool)
        return SparseBlock(places, starts, indices, values, labels)
    vectors = {
        position: Vectors(*map(spool.keep, vars(cells).values()))
        for position, cells in block.vectors.items()
    }
    return Block(places, [_held_cells(cells, spool) for cells in block.columns], vectors)


def _held_cells(cells: Cells, spool: Spool) -> Cells:
    if not isinstance(cells, Words):
        return spool.keep(cells)
    spellings = cells.spellings
    if len(spellings) > _FEW_SPELLINGS and not isinstance(spellings, Spellings):
        spool.note(sum(map(len, spellings)) * 2 + 100 * len(spellings))
        if spool.is_full:
            content, offsets = Spellings.pack(spellings)
            spellings = Spellings(spool.keep(content), spool.keep(offsets))
    return replace(cells, codes=spool.keep(cells.codes), spellings=spellings)
