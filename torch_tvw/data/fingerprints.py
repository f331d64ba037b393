"""Checksums of parsed rows, by which hosts, checkpoints and caches tell that data is the same."""

import json
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from isal.isal_zlib import crc32
from numpy.typing import NDArray

from .._support.matrices import arrays_of
from .._support.store import runs
from .encoding import Encoding
from .matrices import Dataset


def fingerprint(encoding: Encoding, dataset: Dataset) -> int:
    """Return the checksum of all rows."""
    return _checksum(
        [encoding.classes, dataset.sizes], *arrays_of(dataset.features), dataset.targets
    )


def shard_fingerprints(encoding: Encoding, dataset: Dataset) -> tuple[int, ...]:
    """Return a checksum for each file, which doesn't depend on the others."""
    ends = pairwise(accumulate(dataset.sizes, initial=0))
    return tuple(_of_shard(encoding, dataset, slice(start, stop)) for start, stop in ends)


def _of_shard(encoding: Encoding, dataset: Dataset, rows: slice) -> int:
    *entries, starts = arrays_of(dataset.features)
    if not entries:
        return _checksum(encoding.classes, starts[rows], dataset.targets[rows])
    starts = starts[rows.start : rows.stop + 1]
    lengths = [crc32(np.diff(starts[r.start : r.stop + 1]).data) for r in runs(len(starts) - 1)]
    own = (array[starts[0] : starts[-1]] for array in entries)
    return _checksum([encoding.classes, lengths], *own, dataset.targets[rows])


def _checksum(facts: Any, *arrays: NDArray[Any]) -> int:
    checksum = crc32(json.dumps(facts).encode())
    for array in arrays:
        flat = array.reshape(-1)
        for run in runs(len(flat), 1 << 20):
            checksum = crc32(flat[run].data, checksum)
    return checksum
