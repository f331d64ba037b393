"""Rows without a label, which are skipped and counted."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .labels import labels_of
from .table import Block, Cells, Note, Places, SomeRows, SparseBlock, Words, with_blocks

Mask = NDArray[np.bool_]


class NoLabels(InputError):
    """No row has a label."""


def labelled(rows: SomeRows, position: int | None, find_gaps: Callable[[Cells], Mask]) -> SomeRows:
    """Return the rows but for those whose label `find_gaps` marks, which a note then counts."""

    def blocks() -> Iterator[Any]:
        total, skipped, first = 0, 0, ""
        for block in rows.blocks:
            gaps = find_gaps(labels_of(rows, block, position))
            if count := int(np.count_nonzero(gaps)):
                first = first or block.places[int(gaps.argmax())]
            total, skipped = total + len(gaps), skipped + count
            if count < len(gaps):
                yield _select(block, ~gaps) if count else block
        if skipped and skipped == total:
            raise NoLabels(
                f"{rows.source}: no row has a label. The label is the last column, unless "
                "--target names another."
            )
        if skipped:
            gist = f"skipped {skipped:,} of {total:,} rows, which have no label"
            rows.notes.append(Note(f"{gist} (the first: {first})", gist))

    return with_blocks(rows, blocks())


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
