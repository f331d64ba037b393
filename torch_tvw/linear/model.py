"""A trained linear model, which applies to raw data."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.choices import loss_name
from ..data.cells import name_key
from ..data.encoding import Encoding, TableSchema
from ..data.features import FeatureMaker
from ..data.loading import encode_labels, read_for_model
from ..data.options import ReadOptions
from ..data.scaling import Floats, Scaling
from ..errors import InputError
from .scores import Scored


class Model:
    """A linear model that applies to raw data, as `load_model` returns it.

    `weight` (outputs × features) and `bias` (outputs) have the scaling of columns folded in.
    `classes` holds the labels as the training file spelled them, or None for regression.
    """

    def __init__(self, encoding: Encoding, loss: str, weight: Floats, bias: Floats) -> None:
        self.weight = weight
        self.bias = bias
        self.classes = encoding.classes
        self._encoding = without_statistics(encoding)
        self._loss = loss_name(loss)

    def __repr__(self) -> str:
        task = "regression" if self.classes is None else f"{len(self.classes)} classes"
        return f"<Model: {self._loss} loss, {self._encoding.width} features, {task}>"

    def predict(self, data: Any) -> NDArray[Any]:
        """Return a label or a number for each row of a DataFrame, array, sparse matrix or file.

        Named columns may come in any order. Labels that are all numbers come back as numbers.
        """
        scored = score_rows(self, data, ReadOptions())
        for note in scored.notes:
            warnings.warn(note, stacklevel=2)
        labels = self._encoding.labels
        return scored.scores[:, 0] if labels is None else labels.values[scored.winners]


def score_rows(model: Model, data: Any, options: ReadOptions, *, labelled: bool = False) -> Scored:
    """Apply `model` to a file or an object, in float64."""
    rows, encoding = read_for_model(data, options, model._encoding)
    maker = FeatureMaker(rows, encoding)
    targets = encode_labels(rows, maker.label_position, encoding) if labelled else None
    weight = np.ascontiguousarray(model.weight.T)
    parts = [maker.features(block) @ weight + model.bias for block in maker.drain()]
    scores = np.concatenate(parts) if parts else np.empty((0, encoding.outputs))
    return Scored(scores, targets, model.classes, model._loss, maker.notes())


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
        (name_key(schema.header.names[column.position]), getattr(column, "categories", None))
        for column in schema.columns
    ]


def _class_keys(encoding: Encoding) -> dict[str, int] | None:
    return None if encoding.labels is None else encoding.labels.of_key


def without_statistics(encoding: Encoding) -> Encoding:
    """Drop what the weights have absorbed, and notes, which name the files of one run."""
    return replace(encoding, scaling=Scaling(encoding.scale), notes=())
