"""Sizes past which a file is refused, before the memory for it is taken."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError

MAX_ROWS = 2**31 - 1
MAX_FEATURES = 100_000_000
MAX_COLUMNS = 100_000
MAX_CLASSES = 10_000
MAX_CATEGORIES = 50_000
MAX_MAGNITUDE = 1e100
MAX_LINE_BYTES = 64 << 20
MAX_FILE_BYTES = 256 << 30
# Real tables shrink some 5 to 100 times. A file may unpack to `FREE_BYTES` whatever its size.
FREE_BYTES = 256 << 20
MAX_EXPANSION = 500


def too_large(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark the values past `MAX_MAGNITUDE`, whatever their type. NaN is not marked."""
    return abs(values) > np.float64(MAX_MAGNITUDE)


def require_sane_expansion(source: str, packed: int, unpacked: int) -> None:
    """Refuse a file whose `packed` bytes have grown to an unreasonable `unpacked` bytes."""
    limit = min(MAX_FILE_BYTES, max(FREE_BYTES, MAX_EXPANSION * packed))
    if unpacked > limit:
        raise InputError(
            f"{source} unpacks to more than {limit >> 20:,} MiB, the limit for a file of its "
            "size. If it really is data, unpack it first, or split it with {node} in its path."
        )


@dataclass
class Budget:
    """What the files of one table, of `packed` bytes in all, have come to so far."""

    source: str
    packed: int
    unpacked: int = 0

    def unpack(self, size: int) -> None:
        """Count bytes that were unpacked."""
        self.unpacked += size
        require_sane_expansion(self.source, self.packed, self.unpacked)
