"""Rows without a label, which are skipped and counted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .labels import label_blocks
from .table import Block, Cells, Places, Rows, SparseBlock, Words, count_rows

Mask = NDArray[np.bool_]


def skip_unlabelled(rows: Rows, position: int | None, find_gaps: Callable[[Cells], Mask]) -> None:
    """Take out the rows whose label `find_gaps` marks, and add their number to the notes."""
    labels = label_blocks(rows, position)
    gaps = [find_gaps(cells) for cells, _ in labels]
    skipped = sum(map(np.count_nonzero, gaps))
    if not skipped:
        return
    if skipped == (total := count_rows(rows)):
        raise InputError(
            f"{rows.source}: no row has a label. The label is the last column, unless --target "
            "names another."
        )
    first = next(p[int(g.argmax())] for (_, p), g in zip(labels, gaps, strict=True) if g.any())
    rows.notes.append(
        f"skipped {skipped:,} of {total:,} rows, which have no label (the first: {first})"
    )
    blocks: list = rows.blocks
    for index, gap in enumerate(gaps):
        if gap.any():
            blocks[index] = _select(blocks[index], ~gap)
    blocks[:] = [block for block in blocks if len(block.places)]


def _select(block: Block | SparseBlock, kept: Mask) -> Block | SparseBlock:
    places = Places(block.places.source, np.asarray(block.places.numbers)[kept], block.places.unit)
    if isinstance(block, Block):
        vectors = {position: cells[kept] for position, cells in block.vectors.items()}
        return Block(places, [_cells(cells, kept) for cells in block.columns], vectors)
    counts = np.diff(block.starts)
    stays = np.repeat(kept, counts)
    starts = np.concatenate([[0], np.cumsum(counts[kept])])
    labels = None if block.labels is None else _cells(block.labels, kept)
    return SparseBlock(places, starts, block.indices[stays], block.values[stays], labels)


def _cells(cells: Cells, kept: Mask) -> Cells:
    if not isinstance(cells, Words):
        return cells[kept]
    used, codes = np.unique(cells.codes[kept], return_inverse=True)
    spellings = [cells.spellings[code] for code in used.tolist()]
    return replace(cells, codes=codes.astype(cells.codes.dtype), spellings=spellings)
