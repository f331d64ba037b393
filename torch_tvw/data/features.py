"""Blocks of rows as targets and float64 features, before the columns are scaled."""

import threading
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import accumulate

import numpy as np

from .._support.allocator import Spool
from .._support.matrices import Floats, Matrix
from ..errors import InputError
from ..objective.losses import Loss
from .cells import listed, quoted
from .columns import (
    CategoryColumn,
    NumberColumn,
    TextColumn,
    VectorColumn,
    read_targets,
    read_weights,
    require_values,
)
from .encoding import Encoding, SparseSchema, TableSchema
from .labels import labelled, missing_classes, missing_targets
from .readers import limits
from .table import AnyBlock, Block, Numbers, Rows, Sparse, SparseBlock, SparseRows, Table, as_words

_MAX_UNKNOWN_NAMES = 10_000  # Of the categories that a column has and the model lacks.
# Words that pandas reads as missing, and that are categories in a file.
_MISSING_TO_PANDAS = {"none", "#na", "#n/a n/a", "-nan", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"}


def sparse_matrix(block: SparseBlock, base: int, width: int) -> Sparse:
    """Return a block as a CSR array, without any features outside the `width` from `base`."""
    from scipy.sparse import csr_array

    indices, values, starts = block.indices - base, block.values.astype(np.float64), block.starts
    known = (indices >= 0) & (indices < width)
    if not known.all():
        starts = np.concatenate([[0], np.cumsum(known)])[starts]
        indices, values = indices[known], values[known]
    return csr_array((values, indices, starts.astype(np.int32)), shape=(len(block.places), width))


class FeatureMaker:
    """Turns the blocks of one file into a model's features, and counts what the model lacks.

    It refuses the targets that the `loss` doesn't take.
    """

    def __init__(self, rows: Rows, encoding: Encoding, loss: Loss | None = None) -> None:
        self._rows, self._encoding, self._loss = rows, encoding, loss
        # What training never saw, as counted on any thread. The first two go by column.
        self._unknown_names: dict[int, set[str]] = defaultdict(set)
        self._unknown_rows: Counter[int] = Counter()
        self._unknown_indices = self._missing_exposures = 0
        self._lock = threading.Lock()
        self._notes: list[str] = []
        self._found: dict[int, int] = {}  # Where training's columns stand in this file.
        self._counted: dict[int, list[Sparse]] = {}  # Each block's sparse parts, by its id.
        schema = encoding.schema
        self._label_title, self._missing = "1", schema.missing
        if isinstance(schema, TableSchema):
            self._label_title = schema.header.title(schema.target)
        if isinstance(rows, SparseRows):
            self._base = _index_base(rows, schema)
            self._label_at = None
        else:
            self._schema = schema if isinstance(schema, TableSchema) else schema.as_table()
            found = self._found = self._schema.require_features(rows.header, rows.source)
            self._label_at = found.get(self._schema.target)
            # Each column, its first feature, where it stands in this file, and its title.
            columns, title = self._schema.columns, self._schema.header.title
            starts = accumulate((column.width for column in columns), initial=0)
            self._columns = [
                (column, start, found[column.position], title(column.position))
                for column, start in zip(columns, starts, strict=False)
            ]
            if rows.from_pandas:
                self._notes.extend(self._lost_categories(rows))

    def count_values(self, block: AnyBlock, spool: Spool) -> int:
        """Return the most values that a block's sparse features can hold."""
        if isinstance(block, SparseBlock):
            return len(block.indices)
        parts = self._counted[id(block)] = self._sparse_parts(block)
        for part in parts:
            part.data, part.coords = spool.keep(part.data), tuple(map(spool.keep, part.coords))
        return len(block.places) * self._schema.values_per_row + sum(part.nnz for part in parts)

    def labelled(self) -> Rows:
        """Return the rows that have a label."""
        rows, labels = self._rows, self._encoding.labels
        if isinstance(rows, Table) and self._label_at is None:
            named = isinstance(self._encoding.schema, TableSchema)
            column = f" {self._label_title}" if named else ""
            raise InputError(
                f"{rows.source} lacks the label column{column}. Add it, to score the model."
            )
        if isinstance(schema := self._encoding.schema, TableSchema):
            self._notes += [
                f"{rows.source} lacks the column {schema.header.title(at)}, so it is taken as 1"
                for at in (schema.weight, schema.exposure)
                if at is not None and at not in self._found
            ]
        if labels:
            return labelled(rows, self._label_at, partial(missing_classes, meant=labels.of_key))
        return labelled(rows, self._label_at, partial(missing_targets, missing=self._missing))

    def targets(self, block: AnyBlock) -> Floats:
        """Return the classes of a `labelled` block's rows, or their amounts over any exposure."""
        cells = self._rows.labels_of(block, self._label_at)
        if labels := self._encoding.labels:
            return labels.encode(cells, block.places)
        targets = read_targets(cells, block.places, self._label_title, self._missing)
        exposures = self.exposures(block)
        with np.errstate(over="ignore"):
            rates = targets if exposures is None else targets / exposures
        if loss := self._loss:
            rule = f"the {loss.name} loss takes only {loss.valid_targets}"
            require_values(targets, loss.is_valid(targets), block.places, self._label_title, rule)
        if exposures is not None:
            rule = "that is too large for the row's exposure"
            require_values(targets, ~limits.too_large(rates), block.places, self._label_title, rule)
        return rates

    def weights(self, block: AnyBlock) -> Floats | None:
        """Return each row's weight times its exposure, if the model has either."""
        if not self._encoding.weighted:
            return None
        weights = np.ones(len(block.places))
        if column := self._read_column(block, "weight"):
            weights, title = column
            require_values(weights, weights >= 0, block.places, title, "a weight must be 0 or more")
        exposures = self.exposures(block)
        return weights if exposures is None else weights * exposures

    def exposures(self, block: AnyBlock, *, required: bool = True) -> Floats | None:
        """Return each row's exposure, if the model has that column and the file does too.

        Unless they are `required`, missing ones are NaN, and a note counts them.
        """
        if not (column := self._read_column(block, "exposure")):
            return None
        exposures, title = column
        gaps = np.isnan(exposures) & (not required)
        valid = gaps | (exposures > 0)
        require_values(exposures, valid, block.places, title, "an exposure must be above 0")
        with self._lock:
            self._missing_exposures += int(gaps.sum())
        return exposures

    def _read_column(self, block: AnyBlock, role: str) -> tuple[Floats, str] | None:
        """Return the numbers and the title of the schema's column for this role, if it is here."""
        if isinstance(block, SparseBlock):
            return None
        if (position := getattr(self._schema, role)) not in self._found:
            return None
        title = self._schema.header.title(position)
        return read_weights(block, self._found[position], title, self._missing), title

    def features(self, block: AnyBlock) -> Matrix:
        """Return the features of a block, with rows of unit length if the model wants them."""
        if isinstance(block, SparseBlock):
            matrix = sparse_matrix(block, self._base, self._encoding.width)
            with self._lock:
                self._unknown_indices += len(block.indices) - matrix.nnz
        elif parts := self._counted.pop(id(block), None) or self._sparse_parts(block):
            matrix = _overlaid([self._sparse_features(block).tocoo(), *parts])
        elif self._encoding.sparse or self._is_mostly_zeros(block):
            matrix = self._sparse_features(block)
        else:
            matrix = self._dense_features(block)
        if self._encoding.scale == "rows":
            _to_unit_rows(matrix)
        return matrix

    def _is_mostly_zeros(self, block: Block) -> bool:
        """Tell whether one-hot columns would make a dense block needlessly large."""
        zeros = len(block.places) * (self._encoding.width - self._schema.values_per_row)
        return zeros > 1 << 22

    def _entries(self, block: Block) -> Iterator[tuple[int | Numbers, Numbers]]:
        """Yield for each of `values_per_row` the feature that it sets in each row, and to what."""
        for column, start, at, title in self._columns:
            if isinstance(column, CategoryColumn):
                offsets, unknown = column.offsets(block.plain(at, title), self._missing)
                with self._lock:
                    self._unknown_rows[column.position] += unknown.total()
                    if unknown and len(self._unknown_names[column.position]) < _MAX_UNKNOWN_NAMES:
                        self._unknown_names[column.position].update(unknown)
                if column.width:
                    yield start + np.maximum(offsets, 0), offsets >= 0
            elif isinstance(column, NumberColumn):
                yield start, _filled(column.numbers(block, at, title, self._missing), column.fill)
            elif isinstance(column, VectorColumn) and column.fills:
                entries = column.vectors(block, at, title).entries(column.width)
                yield from enumerate(map(_filled, entries, column.fills), start)

    def _sparse_parts(self, block: Block) -> list[Sparse]:
        """Return the features of each column of text or sparse vectors, as a COO array of all."""
        parts = []
        for column, start, at, title in self._columns:
            if isinstance(column, TextColumn):
                part = column.matrix(block.plain(at, title), self._missing)
            elif isinstance(column, VectorColumn) and not column.fills:
                part = column.vectors(block, at, title).matrix(column.width)
                if column.unit_length:
                    _to_unit_rows(part)
            else:
                continue
            part.resize(len(block.places), self._encoding.width)
            part.indices += start
            parts.append(part.tocoo())
        return parts

    def _dense_features(self, block: Block) -> Floats:
        rows = len(block.places)
        transposed = np.zeros((self._encoding.width, rows))
        for feature, values in self._entries(block):
            transposed[feature, slice(None) if np.isscalar(feature) else np.arange(rows)] = values
        return transposed.T

    def _sparse_features(self, block: Block) -> Sparse:
        from scipy.sparse import csr_array

        rows, width = len(block.places), self._encoding.width
        entries = list(self._entries(block))
        indices = np.empty((rows, len(entries)), np.int32)
        values = np.empty((rows, len(entries)))
        for column, entry in enumerate(entries):
            indices[:, column], values[:, column] = entry
        starts = np.arange(rows + 1, dtype=np.int32) * len(entries)
        return csr_array((values.ravel(), indices.ravel(), starts), shape=(rows, width))

    def _lost_categories(self, table: Table) -> Iterator[str]:
        """Warn of a data frame's missing cells that may have been one of the model's categories."""
        for column, _, at, title in self._columns:
            lost = _MISSING_TO_PANDAS.intersection(getattr(column, "categories", ()))
            if lost and any("" in as_words(block.columns[at]).texts for block in table.blocks):
                yield (
                    f"{table.source}: column {title} has missing cells, and pandas reads its "
                    f"category {quoted(min(lost))} as missing. "
                    "Read the file with keep_default_na=False, or pass its path."
                )

    def notes(self) -> list[str]:
        """Say what the reader assumed, and what the rows held that training never saw."""
        source = self._rows.source
        notes = [note.text for note in self._rows.notes] + self._notes
        if self._missing_exposures:
            notes.append(
                f"{source}: the exposure is missing in {self._missing_exposures:,} of the rows, "
                "so their prediction is nan"
            )
        if self._unknown_indices:
            notes.append(
                f"{source}: left out {self._unknown_indices:,} of the values, whose index is "
                f"outside the model's {self._base} to {self._base + self._encoding.width - 1}"
            )
        for position, names in sorted(self._unknown_names.items()):
            more = ", at least" if len(names) >= _MAX_UNKNOWN_NAMES else ""
            notes.append(
                f"{source}: column {self._schema.header.title(position)} has categories that the "
                f"model lacks, and counts for nothing in {self._unknown_rows[position]:,} of the "
                f"rows: {listed(sorted(names), 4)}{more}"
            )
        return notes


def _index_base(rows: SparseRows, schema: TableSchema | SparseSchema) -> int:
    if isinstance(schema, TableSchema) and (
        rows.width is None
        or schema.missing.numbers
        or not all(isinstance(c, NumberColumn) for c in schema.columns)
    ):
        raise InputError(
            f"{rows.source} holds numbered, sparse features, but the model was trained on a table. "
            "Give a table with the same columns."
        )
    if rows.width is None and isinstance(schema, SparseSchema):
        return schema.base
    if rows.width != schema.width:
        raise InputError(
            f"{rows.source} has {rows.width:,} columns, but the model has {schema.width:,} "
            "features. Give it that many."
        )
    return 0


def _filled(values: Numbers, fill: float) -> Numbers:
    if values.dtype.kind == "f" and (gaps := np.isnan(values)).any():
        return np.where(gaps, np.float64(fill), values)
    return values


def _overlaid(parts: list[Sparse]) -> Sparse:
    """Return the sum of COO arrays as CSR. `+` would drop stored zeros, which centring needs."""
    from scipy.sparse import csr_array

    values = np.concatenate([part.data for part in parts])
    rows, features = np.hstack([part.coords for part in parts])
    return csr_array((values, (rows, features)), shape=parts[0].shape)


def _to_unit_rows(matrix: Matrix) -> None:
    lengths = np.sqrt((matrix * matrix).sum(axis=1))
    lengths[lengths == 0] = 1
    if isinstance(matrix, np.ndarray):
        matrix /= lengths[:, None]
    else:
        matrix.data /= np.repeat(lengths, np.diff(matrix.indptr))
