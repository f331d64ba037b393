"""The scaled matrix that training reads, filled block by block as the blocks are freed.

By its checksums, hosts, checkpoints and caches tell that data is the same.
"""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from isal.isal_zlib import crc32
from numpy.typing import DTypeLike, NDArray

from .._support.allocator import Spool, chunks
from .._support.matrices import Floats, Matrix, arrays_of, csr, index_type
from ..errors import InputError
from .encoding import Encoding
from .features import FeatureMaker
from .readers import limits
from .readers.arrow import map_ahead
from .scaling import Scaling
from .table import AnyBlock, Numbers, Places, Sparse

Allocate = Callable[[int | tuple[int, ...], DTypeLike], NDArray[Any]]
"""Returns zeros of a shape and a type, in memory or on disk."""
_Files = list[tuple[FeatureMaker, list[AnyBlock]]]


@dataclass(frozen=True)
class Dataset:
    """Scaled features and their targets.

    `features` is a C-ordered array, or a CSR array with sorted indices. `targets` holds class
    indices or a regression's values. `sizes` counts the rows of each file, in order. `notes` say
    what the files held that the model cannot use. `weights` include any exposures.
    """

    features: Matrix
    targets: Floats
    sizes: tuple[int, ...]
    notes: tuple[str, ...] = ()
    weights: Floats | None = None

    def per_row(self, rows: slice = slice(None)) -> list[Floats]:
        """Return the targets of these rows, and any weights."""
        return [array[rows] for array in (self.targets, self.weights) if array is not None]


class _Task(NamedTuple):
    maker: FeatureMaker
    block: AnyBlock
    rows: slice


def build_dataset(
    files: _Files,
    encoding: Encoding,
    allocate: Allocate,
    spool: Spool,
    dtype: DTypeLike = np.float32,
) -> Dataset:
    """Return the rows of all files' blocks, one after another. The lists are left empty."""
    sizes = tuple(sum(len(block.places) for block in blocks) for _, blocks in files)
    if (rows := sum(sizes)) > limits.MAX_ROWS:
        raise InputError(
            f"{files[0][1][0].places.source} has {rows:,} rows, and one process reads at most "
            f"{limits.MAX_ROWS:,}. Split them among machines, with {{node}} in the path."
        )
    weights = _weights(files, rows, allocate) if encoding.weighted else None
    if encoding.sparse:
        values = sum(maker.count_values(b, spool) for maker, blocks in files for b in blocks)
        features, targets = _sparse(files, rows, values, encoding, allocate, dtype)
    else:
        features, targets = _dense(files, rows, encoding, allocate, dtype)
    pa.default_memory_pool().release_unused()
    notes = tuple(note for maker, _ in files for note in maker.notes())
    return Dataset(features, targets, sizes, notes, weights)


def _weights(files: _Files, rows: int, allocate: Allocate) -> Floats:
    weights, done = allocate(rows, np.float64), 0
    for maker, blocks in files:
        for block in blocks:
            weights[done:][: len(block.places)] = maker.weights(block)
            done += len(block.places)
    return weights


def _drain(files: _Files) -> Iterator[_Task]:
    """Take the blocks out one by one, so that each is freed once it is used."""
    done = 0
    for maker, blocks in files:
        blocks.reverse()
        while blocks:
            block = blocks.pop()
            yield _Task(maker, block, slice(done, done + len(block.places)))
            done += len(block.places)


def _dense(
    files: _Files, rows: int, encoding: Encoding, allocate: Allocate, dtype: DTypeLike
) -> tuple[Matrix, Floats]:
    matrix, targets = allocate((rows, encoding.width), dtype), allocate(rows, np.float64)
    scaling = encoding.scaling
    step = max(1, (1 << 17) // encoding.width)

    def fill(task: _Task) -> None:
        maker, block, target = task.maker, task.block, matrix[task.rows]
        targets[task.rows] = maker.targets(block)
        features = maker.features(block)
        # A few rows at a time stay in the cache while they are scaled and transposed.
        for chunk in chunks(len(target), step):
            part = features[chunk]
            part = part if isinstance(part, np.ndarray) else part.toarray()
            _narrow(_scaled(part, scaling, slice(None)), target[chunk], block.places)

    for _ in map_ahead(fill, _drain(files)):
        pass
    return matrix, targets


def _sparse(
    files: _Files,
    rows: int,
    max_values: int,
    encoding: Encoding,
    allocate: Allocate,
    dtype: DTypeLike,
) -> tuple[Matrix, Floats]:
    values = allocate(max_values, dtype)
    indices, starts = (allocate(n, index_type(max_values)) for n in (max_values, rows + 1))
    targets = allocate(rows, np.float64)

    def encode(task: _Task) -> tuple[_Task, Sparse]:
        targets[task.rows] = task.maker.targets(task.block)
        return task, task.maker.features(task.block)

    for (_, block, own), part in map_ahead(encode, _drain(files)):
        first = int(starts[own.start])
        span = slice(first, first + part.nnz)
        _narrow(_scaled(part.data, encoding.scaling, part.indices), values[span], block.places)
        indices[span] = part.indices
        starts[1:][own] = part.indptr[1:].astype(starts.dtype) + first
    return csr(values, indices, starts, encoding.width), targets


def _scaled(values: Floats, scaling: Scaling, features: slice | Numbers) -> Floats:
    if scaling.centre is not None:
        values -= scaling.centre[features]
    if scaling.spread is not None:
        values /= scaling.spread[features]
    return values


def _narrow(values: Floats, target: Numbers, places: Places) -> None:
    try:
        with np.errstate(over="raise"):
            target[...] = values
    except FloatingPointError:
        raise InputError(
            f"{places[0]} or later: a value is too large for 32-bit numbers. "
            "Fix it, or train with --scale standard."
        ) from None


def fingerprint(encoding: Encoding, dataset: Dataset) -> int:
    """Return the checksum of all rows."""
    facts = [encoding.classes, dataset.sizes]
    return _checksum(facts, *arrays_of(dataset.features), *dataset.per_row())


def shard_fingerprints(encoding: Encoding, dataset: Dataset) -> tuple[int, ...]:
    """Return a checksum for each file, which doesn't depend on the others."""
    ends = pairwise(accumulate(dataset.sizes, initial=0))
    return tuple(_of_shard(encoding, dataset, slice(start, stop)) for start, stop in ends)


def _of_shard(encoding: Encoding, dataset: Dataset, rows: slice) -> int:
    *entries, starts = arrays_of(dataset.features)
    if not entries:
        return _checksum(encoding.classes, starts[rows], *dataset.per_row(rows))
    starts = starts[rows.start : rows.stop + 1]
    lengths = [crc32(np.diff(starts[r.start : r.stop + 1]).data) for r in chunks(len(starts) - 1)]
    own = (array[starts[0] : starts[-1]] for array in entries)
    return _checksum([encoding.classes, lengths], *own, *dataset.per_row(rows))


def _checksum(facts: object, *arrays: NDArray[Any]) -> int:
    checksum = crc32(json.dumps(facts).encode())
    for array in arrays:
        flat = array.reshape(-1)
        for chunk in chunks(len(flat), 1 << 20):
            checksum = crc32(flat[chunk].data, checksum)
    return checksum
