"""The scaled float32 matrix that training reads, filled block by block as the blocks are freed."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from .._support.memory import require_memory
from ..errors import InputError
from .encoding import Encoding
from .features import FeatureMaker, Matrix
from .parallel import map_ahead
from .scaling import Scaling
from .table import Block, Places, Rows, SparseBlock, count_rows

_CURE = "Use fewer rows or columns, or split the data among machines with {node} in its path."


def build_matrix(files: list[Rows], makers: list[FeatureMaker], encoding: Encoding) -> Matrix:
    """Return the features of all files, one after another. The files are left empty."""
    rows = sum(map(count_rows, files))
    blocks = ((maker, block) for maker in makers for block in maker.drain())
    if not encoding.sparse:
        require_memory(4 * rows * encoding.width, f"The features of {files[0].source}", _CURE)
        matrix = _dense(blocks, rows, encoding)
    else:
        values = sum(maker.count_values() for maker in makers)
        require_memory(8 * values, f"The features of {files[0].source}", _CURE)
        if values >= 2**31:
            raise InputError(f"{files[0].source} has over 2³¹ values for one process. {_CURE}")
        matrix = _sparse(blocks, rows, values, encoding)
    pa.default_memory_pool().release_unused()
    return matrix


def _dense(
    blocks: Iterable[tuple[FeatureMaker, Block | SparseBlock]], rows: int, encoding: Encoding
) -> Matrix:
    matrix = np.empty((rows, encoding.width), np.float32)
    scaling = encoding.scaling
    step = max(1, (1 << 17) // encoding.width)

    def with_targets() -> Iterable[tuple[FeatureMaker, Block | SparseBlock, Matrix]]:
        done = 0
        for maker, block in blocks:
            yield maker, block, matrix[done : (done := done + len(block.places))]

    def fill(job: tuple[FeatureMaker, Block | SparseBlock, Matrix]) -> None:
        maker, block, target = job
        features = maker.features(block)
        # A few rows at a time stay in the cache while they are scaled and transposed.
        for start in range(0, len(target), step):
            part = features[start : start + step]
            part = part if isinstance(part, np.ndarray) else part.toarray()
            _narrow(_scaled(part, scaling, slice(None)), target[start : start + step], block.places)

    for _ in map_ahead(fill, with_targets()):
        pass
    return matrix


def _sparse(
    blocks: Iterable[tuple[FeatureMaker, Block | SparseBlock]],
    rows: int,
    most_values: int,
    encoding: Encoding,
) -> Matrix:
    from scipy.sparse import csr_array

    values = np.empty(most_values, np.float32)
    indices = np.empty(most_values, np.int32)
    starts = np.zeros(rows + 1, np.int32)
    row = 0
    for maker, block in blocks:
        part = maker.features(block)
        span = slice(starts[row], starts[row] + part.nnz)
        _narrow(_scaled(part.data, encoding.scaling, part.indices), values[span], block.places)
        indices[span] = part.indices
        starts[row + 1 : row + len(part.indptr)] = span.start + part.indptr[1:]
        row += part.shape[0]
    used = starts[-1]
    return csr_array((values[:used], indices[:used], starts), shape=(rows, encoding.width))


def _scaled(values: Matrix, scaling: Scaling, features: Matrix) -> Matrix:
    if scaling.centre is not None:
        values -= scaling.centre[features]
    if scaling.spread is not None:
        values /= scaling.spread[features]
    return values


def _narrow(values: Matrix, target: Matrix, places: Places) -> None:
    try:
        with np.errstate(over="raise"):
            target[...] = values
    except FloatingPointError:
        raise InputError(
            f"{places[0]} or later: a value is too large for 32-bit numbers. "
            "Fix it, or train with --scale standard."
        ) from None
