"""A column whose cells are vectors, as Parquet's lists and Spark's vectors are."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Vectors:
    """For each row, its vector's size (0 if it has none) and how many entries it stores.

    `indices` and `values` hold those entries, row after row.
    """

    sizes: NDArray[Any]
    counts: NDArray[Any]
    indices: NDArray[Any]
    values: NDArray[Any]

    @classmethod
    def missing(cls, rows: int) -> "Vectors":
        """Return rows that have no vector."""
        return cls(np.zeros(rows, int), np.zeros(rows, int), np.zeros(0, int), np.zeros(0))

    @property
    def rows(self) -> NDArray[Any]:
        """The row of each stored entry."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def __getitem__(self, kept: NDArray[np.bool_]) -> "Vectors":
        stays = np.repeat(kept, self.counts)
        return Vectors(self.sizes[kept], self.counts[kept], self.indices[stays], self.values[stays])

    def entries(self, width: int) -> NDArray[np.float64]:
        """Return entries × rows, with NaN for what is missing."""
        table = np.zeros((width, len(self.sizes)))
        table[:, self.sizes == 0] = np.nan
        table[self.indices, self.rows] = self.values
        return table

    def matrix(self, width: int) -> Any:
        """Return a CSR array of rows × entries, with 0 for what is missing."""
        from scipy.sparse import csr_array

        values = np.nan_to_num(self.values.astype(np.float64))
        return csr_array((values, (self.rows, self.indices)), shape=(len(self.sizes), width))
