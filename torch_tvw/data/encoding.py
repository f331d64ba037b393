"""Everything that a model must remember to turn a file's rows into its features and labels."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar

from ..errors import InputError
from .cells import listed
from .columns import CategoryColumn, Column, MissingCodes, NumberColumn, TextColumn, VectorColumn
from .labels import Classes
from .scaling import Scaling
from .table import Header, match_names


@dataclass(frozen=True)
class TableSchema:
    """The training table's header, and its columns of labels, features, weights and exposures."""

    header: Header
    target: int
    columns: tuple[Column, ...]
    missing: MissingCodes
    decimal: str | None
    weight: int | None = None
    exposure: int | None = None

    @cached_property
    def width(self) -> int:
        """The number of features."""
        return sum(column.width for column in self.columns)

    @cached_property
    def values_per_row(self) -> int:
        """The number of values that every row sets, beside its words and sparse vectors."""
        plain = sum(isinstance(c, NumberColumn | CategoryColumn) for c in self.columns)
        return plain + sum(len(c.fills) for c in self.columns if isinstance(c, VectorColumn))

    def feature_names(self) -> list[str]:
        """Return each feature's name. A column without a name goes by its position."""
        names = [name or str(position + 1) for position, name in enumerate(self.header.names)]
        return [name for c in self.columns for name in c.feature_names(names[c.position])]

    def fills(self) -> list[float | None]:
        """Return what stands in for each feature's missing value, if that is a number."""
        fills: list[float | None] = []
        for column in self.columns:
            own = (column.fill,) if isinstance(column, NumberColumn) else ()
            fills += own or getattr(column, "fills", ()) or [None] * column.width
        return fills

    def locate(self, header: Header) -> dict[int, int]:
        """Return where training's columns stand under `header`, for those that are there.

        Columns are matched by name. Without names, a table has all of training's columns, all but
        the label, or just those that became features.
        """
        if header.named and self.header.named:
            return match_names(self.header, header)
        every = list(range(len(self.header.names)))
        used = [column.position for column in self.columns]
        unlabelled = [position for position in every if position != self.target]
        for positions in (every, unlabelled, used):
            if len(positions) == len(header.names):
                return {position: found for found, position in enumerate(positions)}
        return {}

    def require_features(self, header: Header, source: str) -> dict[int, int]:
        """Return `locate(header)`, if no column that the model uses is absent."""
        found = self.locate(header)
        absent = [self.header.names[c.position] for c in self.columns if c.position not in found]
        if absent and header.named and self.header.named:
            raise InputError(
                f"{source} lacks the column{'s' * (len(absent) > 1)} {listed(absent)}, which the "
                f"model uses. Its own columns are {listed(header.names)}. Add or rename them."
            )
        if absent:
            raise InputError(
                f"{source} has {len(header.names):,} columns, but the training data had "
                f"{len(self.header.names):,} with the label. Without names in both, columns are "
                "matched by position: give the same columns, with or without the label."
            )
        return found


@dataclass(frozen=True)
class SparseSchema:
    """Features that go by number: `width` of them, of which the first has the index `base`."""

    base: int
    width: int
    missing: ClassVar[MissingCodes] = MissingCodes()

    def as_table(self) -> TableSchema:
        """Return how a model of numbered features reads a table: in order, with any label last."""
        columns = tuple(map(NumberColumn, range(self.width)))
        return TableSchema(Header.numbered(self.width + 1), self.width, columns, self.missing, None)

    def feature_names(self) -> list[str]:
        """Return each feature's index, as the training file counts."""
        return list(map(str, range(self.base, self.base + self.width)))

    def fills(self) -> list[float | None]:
        """Return what stands in for each feature's missing value."""
        return [0.0] * self.width


@dataclass(frozen=True, eq=False)
class Encoding:
    """The features, labels and scaling that all nodes agreed on.

    `labels` is None for regression. `sparse` says how the feature matrix is stored. `notes` tell
    the user what was done with each column. A run reads its test rows under the `column_rules` of
    its `Recipe`, which a model does not keep.
    """

    schema: TableSchema | SparseSchema
    labels: Classes | None
    scaling: Scaling
    sparse: bool
    notes: tuple[str, ...] = ()
    column_rules: int = 2

    @property
    def width(self) -> int:
        """The number of features, without the bias."""
        return self.schema.width

    @property
    def classes(self) -> tuple[str, ...] | None:
        """The labels as the training file spelled them. Of two, the second is the positive."""
        return None if self.labels is None else self.labels.names

    @property
    def outputs(self) -> int:
        """The number of scores for each row."""
        return len(self.classes) if self.classes and len(self.classes) > 2 else 1

    @property
    def scale(self) -> str:
        """The name of the scaling, which is never `auto`."""
        return self.scaling.name

    @property
    def weighted(self) -> bool:
        """Whether the rows have weights or exposures."""
        schema = self.schema
        return isinstance(schema, TableSchema) and (schema.weight, schema.exposure) != (None, None)

    @property
    def references(self) -> dict[int, str]:
        """The category that has no feature, by the position of each column that has one."""
        columns = self.schema.columns if isinstance(self.schema, TableSchema) else ()
        found = {column.position: getattr(column, "reference", None) for column in columns}
        return {position: key for position, key in found.items() if key is not None}

    def to_json(self) -> dict[str, Any]:
        """Return plain values that `json.dumps` takes."""
        return {
            "schema": asdict(self.schema, dict_factory=_without_unused),
            "labels": None if self.labels is None else asdict(self.labels),
            "scale": self.scale,
            "scaled": self.scaling.to_json(),
            "sparse": self.sparse,
            "notes": list(self.notes),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Encoding":
        """Undo `to_json`."""
        labels = stored["labels"]
        if labels is not None:
            labels = Classes(tuple(labels["names"]), dict(labels["of_key"]))
        schema = _schema_from_json(stored["schema"])
        scaling = Scaling.from_json(stored["scale"], stored.get("scaled"), schema.width)
        return cls(schema, labels, scaling, bool(stored["sparse"]), tuple(stored["notes"]))


def _without_unused(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    """Leave out the newer fields where they are not set, so that older releases read the rest."""
    newer = "weight", "exposure", "reference"
    return {name: value for name, value in fields if value is not None or name not in newer}


def _schema_from_json(stored: dict[str, Any]) -> TableSchema | SparseSchema:
    if "base" in stored:
        return SparseSchema(int(stored["base"]), int(stored["width"]))
    columns = tuple(map(_column_from_json, stored["columns"]))
    header = Header(tuple(stored["header"]["names"]), stored["header"]["named"])
    missing = MissingCodes(tuple(stored["missing"]["codes"]))
    weights = stored.get("weight"), stored.get("exposure")
    return TableSchema(header, int(stored["target"]), columns, missing, stored["decimal"], *weights)


def _column_from_json(stored: dict[str, Any]) -> Column:
    """Return the kind of column that has these fields."""
    telling = {"categories": CategoryColumn, "fill": NumberColumn, "fills": VectorColumn}
    kind = next((kind for name, kind in telling.items() if name in stored), TextColumn)
    return kind(**{name: tuple(v) if isinstance(v, list) else v for name, v in stored.items()})
