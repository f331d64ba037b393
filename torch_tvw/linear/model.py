"""A trained linear model, which applies to raw data."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.choices import loss_name
from ..data.cells import name_key, unwidened
from ..data.columns import unpadded
from ..data.encoding import Encoding, TableSchema
from ..data.features import FeatureMaker
from ..data.loading import encode_labels, read_for_model
from ..data.options import ReadOptions
from ..data.scaling import Floats, Scaling
from ..data.table import Rows, Table, Words, as_words
from ..errors import InputError
from .scores import Scored

# The file's description must stay far below safetensors' limit of 100 MB.
_MOST_STATISTICS = 1 << 18


class Model:
    """A linear model that applies to raw data, as `load_model` returns it.

    `weight` (outputs × features) and `bias` (outputs) have the scaling of columns folded in.
    `classes` holds the labels as the training file spelled them, or None for regression.
    """

    def __init__(self, encoding: Encoding, loss: str, weight: Floats, bias: Floats) -> None:
        self.weight = weight
        self.bias = bias
        self.classes = encoding.classes
        if len(encoding.scaling.changed) > _MOST_STATISTICS:
            encoding = without_statistics(encoding)
        self._encoding = replace(encoding, notes=(), column_rules=Encoding.column_rules)
        self._loss = loss_name(loss)

    def __repr__(self) -> str:
        task = "regression" if self.classes is None else f"{len(self.classes)} classes"
        return f"<Model: {self._loss} loss, {self._encoding.width} features, {task}>"

    @property
    def feature_names(self) -> list[str]:
        """The columns of `weight`, such as `size`, `colour=red`, `vector[0]` or `text#BUCKET`."""
        return self._encoding.schema.feature_names()

    def predict(self, data: Any) -> NDArray[Any]:
        """Return a label or a number for each row of a DataFrame, array, sparse matrix or file.

        Named columns may come in any order. Labels that are all numbers come back as numbers.
        """
        scored, labels = self._score(data), self._encoding.labels
        return scored.scores[:, 0] if labels is None else labels.values[scored.winners]

    def decision_function(self, data: Any) -> Floats:
        """Return each row's score, or beyond two classes a score for each of `classes`."""
        scores = self._score(data).scores
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, data: Any) -> Floats:
        """Return each row's probability of each of `classes`. It needs the logistic loss."""
        if self._loss != "logistic":
            raise InputError(
                f"A model with the {self._loss} loss gives no probabilities. "
                "Use decision_function, or train with --loss logistic."
            )
        return self._score(data).probabilities

    def _score(self, data: Any) -> Scored:
        scored = score_rows(self, data, ReadOptions())
        for note in scored.notes:
            warnings.warn(note, stacklevel=3)
        return scored


def score_rows(
    model: Model,
    data: Any,
    options: ReadOptions,
    *,
    labelled: bool = False,
    keep: Sequence[str] = (),
) -> Scored:
    """Apply `model` to a file or an object, in float64, and copy the columns to `keep`."""
    rows, encoding = read_for_model(data, options, model._encoding, labelled=labelled, keep=keep)
    kept = [_copy_column(rows, name) for name in keep]
    maker = FeatureMaker(rows, encoding)
    targets = encode_labels(rows, maker.label_position, encoding) if labelled else None
    weight = np.ascontiguousarray(model.weight.T)
    parts = [maker.features(block) @ weight + model.bias for block in maker.drain()]
    scores = np.concatenate(parts) if parts else np.empty((0, encoding.outputs))
    return Scored(scores, targets, model.classes, model._loss, maker.notes(), kept)


def _copy_column(rows: Rows, name: str) -> tuple[str, list[str]]:
    if not isinstance(rows, Table):
        raise InputError(
            f"--keep is for tables, but {rows.source} holds sparse rows. Leave it out."
        )
    at = rows.header.find(name, "--keep", rows.source)
    copied: list[str] = []
    for block in rows.blocks:
        words = as_words(cells := block.plain(at, rows.header.title(at)))
        texts = words.spellings if isinstance(cells, Words) else [*map(unwidened, words.spellings)]
        copied += [texts[code] for code in words.codes.tolist()]
    return rows.header.names[at], copied


def describe(model: Model) -> dict[str, Any]:
    """Return what a model is, with its weights on the scaled features if it knows their scales."""
    encoding, schema = model._encoding, model._encoding.schema
    coefficients = encoding.scaling.unfold(model.weight, model.bias)
    return {
        "loss": model._loss,
        "label": schema.header.names[schema.target] if isinstance(schema, TableSchema) else None,
        "classes": model.classes,
        "features": encoding.width,
        "scale": encoding.scale,
        "scaled": encoding.scale in ("rows", "none") or encoding.scaling.spread is not None,
        "feature_names": model.feature_names,
        "weight": coefficients[:, :-1],
        "bias": coefficients[:, -1],
    }


def model_from_scaled(encoding: Encoding, loss: str, coefficients: Floats) -> Model:
    """Return the model whose coefficients on the scaled features are these, with the bias last."""
    return Model(encoding, loss, *encoding.scaling.fold(np.asarray(coefficients, np.float64)))


def scaled_coefficients(model: Model, encoding: Encoding) -> Floats:
    """Return the coefficients, bias last, that give `model`'s scores on another run's features."""
    theirs = model._encoding
    differences = {
        "columns": _feature_names(theirs) != _feature_names(encoding),
        "classes": _class_keys(theirs) != _class_keys(encoding),
        "scaling of rows": (theirs.scale == "rows") != (encoding.scale == "rows"),
    }
    for what, differs in differences.items():
        if differs:
            raise InputError(
                f"The reference model and this run differ in their {what}. "
                "Give --reference a model that was trained on the same kind of data and options."
            )
    return encoding.scaling.unfold(model.weight, model.bias)


def _feature_names(encoding: Encoding) -> object:
    schema = encoding.schema
    if not isinstance(schema, TableSchema):
        return schema
    return [
        (
            name_key(schema.header.names[column.position]),
            type(column),
            column.width,
            [unpadded(category) for category in getattr(column, "categories", ())],
            getattr(column, "unit_length", False),
        )
        for column in schema.columns
    ]


def _class_keys(encoding: Encoding) -> dict[str, int] | None:
    return None if encoding.labels is None else encoding.labels.of_key


def without_statistics(encoding: Encoding) -> Encoding:
    """Drop what the weights have absorbed, and notes, which name the files of one run."""
    return replace(encoding, scaling=Scaling(encoding.scale), notes=())
