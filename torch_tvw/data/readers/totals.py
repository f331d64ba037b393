"""A last row of totals, which would otherwise pass for one huge example."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from ...errors import InputError
from ..cells import word_key
from ..table import Block, Cells, Words

_TOTAL = re.compile(r"(?:grand )?totals?:?|sum|summe|gesamt|合计|итого", re.I)


def refusing_totals(blocks: Iterable[Block], categories: Collection[str]) -> Iterator[Block]:
    """Yield the blocks, and then refuse a last row that sums several columns, or says it does.

    Its word may be one of a model's `categories`, though.
    """
    rows, last = 0, None
    columns: list[_Column] = []
    for block in blocks:
        columns = columns or [_Column() for _ in block.columns]
        with np.errstate(all="ignore"):
            for column, cells in zip(columns, block.columns, strict=True):
                column.add(cells)
        rows, last = rows + len(block.places), block
        yield block
    if last is None:
        return
    ends = list(zip(columns, last.columns, strict=True))
    named = rows > 2 and any(column.says_total(cells, categories) for column, cells in ends)
    sums = sum(column.ends_in_sum(cells) for column, cells in ends)
    if named or (rows > 9 and sums > max(1, len(columns) / 4)):
        raise InputError(
            f"{last.places[-1]}: this is a row of totals, not of data. Remove the line."
        )


class _Column:
    """A column's sum, which is NaN if it has words, and the blocks in which each total is named."""

    def __init__(self) -> None:
        self._sum = 0.0
        self._names: Counter[str] = Counter()

    def add(self, cells: Cells) -> None:
        if isinstance(cells, Words):
            self._sum = math.nan
            self._names.update({*filter(_TOTAL.fullmatch, cells.texts)})
        elif not math.isnan(total := cells.sum(dtype=np.float64)):
            self._sum += total
        else:
            self._sum += np.nansum(cells, dtype=np.float64)

    def says_total(self, cells: Cells, categories: Collection[str]) -> bool:
        if not isinstance(cells, Words) or self._names[word := cells.texts[cells.codes[-1]]] != 1:
            return False
        return cells.counts[cells.codes[-1]] == 1 and word_key(word) not in categories

    def ends_in_sum(self, cells: Cells) -> bool:
        if isinstance(cells, Words) or not 0 < (last := float(cells[-1])) < math.inf:
            return False
        return not (cells[:-1] >= last).any() and math.isclose(self._sum, 2 * last, rel_tol=1e-5)
