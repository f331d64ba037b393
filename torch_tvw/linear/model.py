"""A trained linear model, which applies to raw data."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.matrices import Floats
from ..data.cells import name_key, quoted, unwidened
from ..data.columns import TextColumn, unpadded
from ..data.encoding import Encoding, TableSchema
from ..data.features import FeatureMaker
from ..data.loading import read_for_model
from ..data.options import ReadOptions
from ..data.scaling import Scaling
from ..data.table import Cells, Header, Table, Words, as_words
from ..errors import InputError
from ..objective.losses import Loss, loss_name, make_loss
from .metrics import Scored

# The file's description must stay far below safetensors' limit of 100 MB.
_MAX_STATISTICS = 1 << 18


class Uncertainty(NamedTuple):
    """Of a fit at λ = 0: the covariance, with the bias last and NaN for a collinear column."""

    covariance: Floats
    degrees_of_freedom: int | None  # Of Student's t, or None for the normal distribution.


class Model:
    """A linear model that applies to raw data, as `load_model` returns it.

    `weight` (outputs × features) and `bias` (outputs) have the scaling of columns folded in.
    `classes` holds the labels as the training file spelled them, or None for regression.
    """

    _uncertainty: Uncertainty | None = None  # Older pickles lack it.

    def __init__(
        self,
        encoding: Encoding,
        loss: str,
        weight: Floats,
        bias: Floats,
        uncertainty: Uncertainty | None = None,
    ) -> None:
        self._uncertainty = uncertainty
        self.weight = weight
        self.bias = bias
        self.classes = encoding.classes
        if len(encoding.scaling.changed) > _MAX_STATISTICS:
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

    @property
    def covariance(self) -> Floats | None:
        """After `--lam 0`, the covariance of `weight` and `bias`, which is last. Otherwise None."""
        return self._uncertainty.covariance if self._uncertainty else None

    def predict(self, data: Any) -> NDArray[Any]:
        """Return a label or a number for each row of a DataFrame, array, sparse matrix or file.

        Named columns may come in any order. Labels that are all numbers come back as numbers. A
        model with an exposure predicts a rate, times the exposure if the data has that column.
        """
        scored, labels = self._score(data), self._encoding.labels
        return scored.predictions[:, 0] if labels is None else labels.values[scored.winners]

    def decision_function(self, data: Any) -> Floats:
        """Return each row's score, or beyond two classes a score for each of `classes`."""
        scores = self._score(data).scores
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, data: Any) -> Floats:
        """Return each row's probability of each of `classes`. It needs the logistic loss."""
        if not _loss_of(self).probabilistic:
            raise InputError(
                f"A model with the {self._loss} loss gives no probabilities. "
                "Use decision_function, or train with --loss logistic."
            )
        return self._score(data).predictions

    def _score(self, data: Any) -> Scored:
        scoring = Scoring(self, data, ReadOptions())
        parts = list(scoring)
        scores = np.concatenate([np.empty((0, len(self.bias))), *(part.scores for part in parts)])
        found = [part.exposures for part in parts if part.exposures is not None]
        exposures = np.concatenate(found) if found else None
        for note in scoring.notes():
            warnings.warn(note, stacklevel=3)
        return Scored(scores, None, self.classes, _loss_of(self), exposures=exposures)


class Scoring:
    """Applies a model to a file or an object, in float64, a block at a time and only once.

    It copies the columns to `keep`, whose `kept_names` are the file's own.
    """

    def __init__(
        self,
        model: Model,
        data: Any,
        options: ReadOptions,
        *,
        labelled: bool = False,
        keep: Sequence[str] = (),
    ) -> None:
        rows, encoding = read_for_model(
            data, options, model._encoding, labelled=labelled, keep=keep
        )
        if keep and not isinstance(rows, Table):
            raise InputError(
                f"--keep is for tables, but {rows.source} holds sparse rows. Leave it out."
            )
        self._header = rows.header if isinstance(rows, Table) else Header(())
        self._kept = [self._header.find(name, "--keep", rows.source) for name in keep]
        self.kept_names = [self._header.names[at] for at in self._kept]
        self._model, self._labelled, self.loss = model, labelled, _loss_of(model)
        self._maker = FeatureMaker(rows, encoding, self.loss)
        self._rows = self._maker.labelled() if labelled else rows
        self._weight = np.ascontiguousarray(model.weight.T)

    def __iter__(self) -> Iterator[Scored]:
        return map(self._score, self._rows.blocks)

    def notes(self) -> list[str]:
        """Say, after the last block, what the rows held that the model cannot use."""
        return self._maker.notes()

    def _score(self, block: Any) -> Scored:
        model, maker = self._model, self._maker
        kept = [_spelled(block.plain(at, self._header.title(at))) for at in self._kept]
        targets = maker.targets(block) if self._labelled else None
        weights = maker.weights(block) if self._labelled else None
        exposures = None if self._labelled else maker.exposures(block, required=False)
        scores = maker.features(block) @ self._weight + model.bias
        return Scored(scores, targets, model.classes, self.loss, kept, weights, exposures)


def _loss_of(model: Model) -> Loss:
    return make_loss(model._loss, len(model.bias))


def _spelled(cells: Cells) -> list[str]:
    words = as_words(cells)
    texts = [*map(str if isinstance(cells, Words) else unwidened, words.spellings)]
    return [texts[code] for code in words.codes.tolist()]


def describe(model: Model) -> dict[str, Any]:
    """Return what a model is, with its weights on the scaled features if it knows their scales."""
    encoding, schema = model._encoding, model._encoding.schema
    coefficients = encoding.scaling.unfold(model.weight, model.bias)
    label, texts, references = None, [], []
    if isinstance(schema, TableSchema):
        names = schema.header.names
        label = names[schema.target]
        texts = [names[each.position] for each in schema.columns if isinstance(each, TextColumn)]
        references = [f"{names[at]}={key}" for at, key in encoding.references.items()]
    return {
        "loss": model._loss,
        "label": label,
        "text_columns": texts,
        "classes": model.classes,
        "features": encoding.width,
        "scale": encoding.scale,
        "scaled": encoding.scale in ("rows", "none") or encoding.scaling.spread is not None,
        "feature_names": model.feature_names,
        "weight": coefficients[:, :-1],
        "bias": coefficients[:, -1],
        "raw": {"weight": model.weight, "bias": model.bias, "fill": schema.fills()},
        "coefficients": _estimates(model, model._uncertainty) if model._uncertainty else None,
        "references": references,
    }


def _estimates(model: Model, uncertainty: Uncertainty) -> list[dict[str, Any]]:
    """Return each raw weight's estimate, standard error, 95% interval and two-sided p-value."""
    from scipy.stats import norm, t

    covariance, freedom = uncertainty
    distribution = norm() if freedom is None else t(freedom)
    estimates, errors = np.append(model.weight, model.bias), np.sqrt(covariance.diagonal())
    estimates[np.isnan(errors) & (estimates == 0)] = math.nan  # A collinear column has none.
    margins = distribution.ppf(0.975) * errors
    with np.errstate(divide="ignore", invalid="ignore"):  # A perfect fit has no errors.
        p_values = 2 * distribution.sf(np.abs(estimates / errors))
    table = np.column_stack([estimates, errors, estimates - margins, estimates + margins, p_values])
    keys = "estimate", "std_error", "low", "high", "p_value"
    return [
        {"name": name} | {k: None if math.isnan(v) else v for k, v in zip(keys, row, strict=True)}
        for name, row in zip([*model.feature_names, "(bias)"], table.tolist(), strict=True)
    ]


def model_from_scaled(
    encoding: Encoding, loss: str, coefficients: Floats, uncertainty: Uncertainty | None = None
) -> Model:
    """Return the model whose coefficients on the scaled features are these, with the bias last."""
    fold = encoding.scaling.fold
    if uncertainty:
        unknown = np.isnan(uncertainty.covariance)
        covariance = np.where(unknown, 0.0, uncertainty.covariance)
        for _ in range(2):  # Folding is linear, so it applies to the rows and then to the columns.
            covariance = np.column_stack(fold(covariance)).T
        covariance = np.where(unknown, math.nan, (covariance + covariance.T) / 2)
        uncertainty = uncertainty._replace(covariance=np.ascontiguousarray(covariance))
    return Model(encoding, loss, *fold(np.asarray(coefficients, np.float64)), uncertainty)


def scaled_coefficients(model: Model, encoding: Encoding) -> Floats:
    """Return the coefficients, bias last, that give `model`'s scores on another run's features."""
    theirs = model._encoding
    columns = _columns(theirs), _columns(encoding)
    odd = min((name for name, _ in {*columns[0]} ^ {*columns[1]} if name), default="")
    differences = {
        f"columns, such as {quoted(odd)}" if odd else "columns": columns[0] != columns[1],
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


def _columns(encoding: Encoding) -> list[tuple[str, object]]:
    """Return each column's name, with all that decides its features."""
    schema = encoding.schema
    if not isinstance(schema, TableSchema):
        return [("", schema)]
    return [(name_key(schema.header.names[each.position]), _kind(each)) for each in schema.columns]


def _kind(column: Any) -> object:
    categories = tuple(map(unpadded, getattr(column, "categories", ())))
    return type(column), column.width, categories, getattr(column, "unit_length", False)


def _class_keys(encoding: Encoding) -> dict[str, int] | None:
    return None if encoding.labels is None else encoding.labels.of_key


def without_statistics(encoding: Encoding) -> Encoding:
    """Drop what the weights have absorbed, and notes, which name the files of one run."""
    return replace(encoding, scaling=Scaling(encoding.scale), notes=())
