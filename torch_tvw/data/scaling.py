"""Moments of columns that merge across blocks and shards, and the scaling that they give."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.matrices import Floats
from .table import Numbers, Sparse


@dataclass(frozen=True)
class ColumnMoments:
    """For each column: its count, mean, sum of squared deviations and largest magnitude."""

    count: Floats
    mean: Floats
    squares: Floats
    largest: Floats

    @classmethod
    def of_columns(cls, columns: list[Numbers]) -> "ColumnMoments":
        """Return the moments of these columns, without their missing values."""
        return cls(*np.array([_moments(column) for column in columns]).reshape(-1, 4).T)

    @classmethod
    def of_sparse(cls, matrix: Sparse) -> "ColumnMoments":
        """Return the moments of a CSR matrix's columns, zeros included."""
        rows, width = matrix.shape
        high, low = (extreme(axis=0).toarray().ravel() for extreme in (matrix.max, matrix.min))
        mean = np.where(high == low, high, np.bincount(matrix.indices, matrix.data, width) / rows)
        squares = np.bincount(matrix.indices, (matrix.data - mean[matrix.indices]) ** 2, width)
        zeros = rows - np.bincount(matrix.indices, minlength=width)
        counts = np.full(width, float(rows))
        return cls(counts, mean, squares + zeros * mean**2, np.maximum(high, -low))

    @classmethod
    def joined(cls, parts: list["ColumnMoments"]) -> "ColumnMoments":
        """Return the moments of all these columns, side by side."""
        return cls(*np.hstack([[p.count, p.mean, p.squares, p.largest] for p in parts]))

    def __add__(self, other: "ColumnMoments") -> "ColumnMoments":
        """Merge by Chan's rule, under which a constant column keeps exactly no deviation."""
        count = self.count + other.count
        fraction = other.count / np.maximum(count, 1)
        shift = other.mean - self.mean
        squares = self.squares + other.squares + shift**2 * self.count * fraction
        largest = np.maximum(self.largest, other.largest)
        return ColumnMoments(count, self.mean + shift * fraction, squares, largest)

    def to_json(self, scale: str) -> list[list[float]]:
        """Return what other nodes need for this scaling. The largest value is a cell's own."""
        largest = self.largest if scale == "maxabs" else np.zeros_like(self.largest)
        return [part.tolist() for part in (self.count, self.mean, self.squares, largest)]

    @classmethod
    def from_json(cls, parts: list[list[float]]) -> "ColumnMoments":
        """Undo `to_json`."""
        return cls(*np.array(parts, np.float64))


def _moments(column: Numbers) -> tuple[float, float, float, float]:
    if column.dtype.kind == "f":
        column = column[~np.isnan(column)]
    if not len(column):
        return 0, 0, 0, 0
    low, high = float(column.min()), float(column.max())
    if low == high:
        return len(column), low, 0, abs(low)
    values = column.astype(np.float64)
    mean = values.sum() / len(values)
    values -= mean
    # Not a dot product, whose rounding depends on the number of BLAS threads.
    return len(values), mean, np.square(values, out=values).sum(), max(high, -low)


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map x → (x − centre) / spread on each feature, or each row to unit length."""

    name: str
    centre: Floats | None = None
    spread: Floats | None = None

    @classmethod
    def fit(
        cls, name: str, moments: ColumnMoments, rows: int, features: slice | list[int], width: int
    ) -> "Scaling":
        """Return the scaling of the `features` that `moments` describe. Others stay as they are.

        A missing value is filled with the mean, so it counts as a row with no deviation.
        """
        if name not in ("standard", "maxabs"):
            return cls(name)
        centre, spread = np.zeros(width), np.ones(width)
        spreads = np.sqrt(moments.squares / rows) if name == "standard" else moments.largest
        centre[features], spread[features] = moments.mean, np.where(spreads == 0, 1, spreads)
        return cls(name, centre if name == "standard" else None, spread)

    @property
    def changed(self) -> NDArray[np.intp]:
        """The features that are centred or divided."""
        if self.spread is None:
            return np.zeros(0, np.intp)
        return np.flatnonzero((self.spread != 1) | (self.centre is not None and self.centre != 0))

    def to_json(self) -> dict[str, list[float]] | None:
        """Return the centre and the spread of just the features that are `changed`."""
        if self.spread is None:
            return None
        centre = np.zeros_like(self.spread) if self.centre is None else self.centre
        features = self.changed
        parts = {"features": features, "centre": centre[features], "spread": self.spread[features]}
        return {name: part.tolist() for name, part in parts.items()}

    @classmethod
    def from_json(cls, name: str, stored: dict[str, list[Any]] | None, width: int) -> "Scaling":
        """Undo `to_json`."""
        if stored is None:
            return cls(name)
        centre, spread = np.zeros(width), np.ones(width)
        centre[stored["features"]], spread[stored["features"]] = stored["centre"], stored["spread"]
        return cls(name, centre if name == "standard" else None, spread)

    def fold(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return the weight and bias on raw features, from coefficients with the bias last."""
        weight, bias = coefficients[..., :-1], coefficients[..., -1]
        if self.spread is not None:
            weight = weight / self.spread
        if self.centre is not None:
            bias = bias - (weight * self.centre).sum(axis=-1)
        return np.array(weight, order="C"), np.array(bias, order="C")

    def unfold(self, weight: Floats, bias: Floats) -> Floats:
        """Undo `fold`."""
        if self.centre is not None:
            bias = bias + (weight * self.centre).sum(axis=-1)
        if self.spread is not None:
            weight = weight * self.spread
        return np.concatenate([weight, bias[..., None]], axis=-1)
