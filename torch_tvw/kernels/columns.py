"""What is found out about a matrix's columns before the first step."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compiler.intrinsics import LANES, fma, load, load_tail, prefetch, splat, store
from .compiler.jit import if_array, kernel
from .rows import entry, span
from .state import CsrMatrix, Floats


def _dense_squares(rows: Any, row: int, weight: float, sums: Floats) -> None:
    width = rows.shape[1]
    start, body = row * width, width - width % LANES
    for j in range(0, body, LANES):
        prefetch(rows, start + j + 1024)
        x = load(rows, start + j)
        store(sums, j, fma(splat(weight) * x, x, load(sums, j)))
    x = load_tail(rows, start + body, width - body, 0.0)
    store(sums, body, fma(splat(weight) * x, x, load(sums, body)))


def _sparse_squares(rows: Any, row: int, weight: float, sums: Floats) -> None:
    start, stop = span(rows, row)
    for place in range(start, stop):
        j, x = entry(rows, row, place)
        sums[j] += weight * x * x


_add_squares = if_array(_dense_squares, _sparse_squares)


@kernel
def sum_squares(rows: Any, row_weights: Floats, start: int, stop: int, sums: Floats) -> None:
    """Add the weighted squares of rows start … stop − 1 to `sums`, a padded vector."""
    for row in range(start, stop):
        _add_squares(rows, row, row_weights[row] if len(row_weights) else 1.0, sums)


@kernel
def repeats(rows: CsrMatrix, last_row: NDArray[np.int64]) -> bool:
    """Return whether a row holds a column twice. `last_row` is −1 for each column."""
    for row in range(rows.shape[0]):
        for place in range(rows.starts[row], rows.starts[row + 1]):
            if last_row[rows.columns[place]] == row:
                return True
            last_row[rows.columns[place]] = row
    return False
