"""An estimator's `y` and weights, as class indices and one weight a row."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array

from .._support.matrices import Floats
from ..errors import InputError
from .inputs import require_weights

_SMALL_RANGE = 1024  # Of whole labels that are counted, and not sorted.

Labels = NDArray[Any]


def find_classes(labels: Labels) -> Labels:
    """Return the distinct labels in order, if they are classes and at least two."""
    if span := _small_span(labels):  # Counting is several times faster than sorting.
        classes = np.array(span, labels.dtype)
        if len(span) > 2:
            classes = classes[np.bincount(labels.astype(np.intp, copy=False) - span.start) > 0]
    else:
        check_classification_targets(labels)
        classes = np.unique(labels)
    if len(classes) < 2:
        raise InputError(
            f"y holds one class only, {classes[0]}, so there is nothing to tell apart. "
            "Give rows of at least two classes."
        )
    return classes


def class_indices(labels: Labels, classes: Labels) -> NDArray[np.int32]:
    """Return each label's place among `classes`."""
    if len(classes) == 2:
        indices = labels == classes[1]
        known = indices | (labels == classes[0])
    else:
        indices = np.searchsorted(classes, labels).clip(max=len(classes) - 1)
        known = classes[indices] == labels
    if not known.all():
        raise InputError(f"y holds {labels[~known][0]}, which is not among the classes {classes}.")
    return indices.astype(np.int32)


def sample_weights(values: Any, rows: int) -> Floats | None:
    """Return `sample_weight` as one number a row, or None if it is."""
    if values is None:
        return None
    values = np.full(rows, values) if np.isscalar(values) else values
    weights = check_array(values, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    return require_weights(weights, rows)


def weigh_classes(
    class_weight: Any, classes: Labels, indices: NDArray[np.int32], weights: Floats | None
) -> Floats | None:
    """Return the rows' `weights` times those of their classes. The plan sees to "balanced"."""
    if class_weight is None or class_weight == "balanced":
        return weights
    if not isinstance(class_weight, dict):
        raise InputError(f'class_weight must be "balanced" or a dict, not {class_weight!r}.')
    labels = classes.tolist()
    # A fold may lack a class. But a key for no class, beside a class with no key, is a slip.
    if set(class_weight) - set(labels) and set(labels) - set(class_weight):
        raise InputError(f"class_weight has the keys {[*class_weight]}, but y holds {labels}.")
    factors = np.array([class_weight.get(label, 1) for label in labels], np.float64)
    if not (np.isfinite(factors) & (factors >= 0)).all():
        raise InputError(f"class_weight must hold finite numbers from 0 up: {class_weight}.")
    return factors[indices] if weights is None else factors[indices] * weights


def require_two_classes(
    place: str, classes: Labels, indices: NDArray[np.int32], weights: Floats | None
) -> None:
    """Refuse a column of y, named by its `place`, in which one class has all the weight."""
    if weights is None and indices.min() < indices.max():
        return
    if len(left := np.flatnonzero(np.bincount(indices, weights))) == 1:
        weighted = "" if weights is None else " with a weight above 0"
        raise InputError(
            f"{place} holds one class only{weighted}, {classes[left[0]]}, so there is nothing to "
            f"tell apart. Give rows of at least two classes{weighted}."
        )


def label_columns(y: Labels) -> list[NDArray[np.int32]]:
    """Return the columns of a `y` that has several labels a row."""
    if len(odd := np.argwhere((y != 0) & (y != 1))):
        row, column = odd[0]
        raise InputError(
            f"Row {row:,} of y holds {y[row, column]}, but a y with several columns marks each "
            "row's labels with 0 and 1. For one class a row, give a y with one column."
        )
    return [(column == 1).astype(np.int32) for column in y.T]


def _small_span(labels: Labels) -> range | None:
    if labels.dtype.kind not in "iub" or labels.ndim != 1 or not len(labels):
        return None
    least, most = int(labels.min()), int(labels.max())
    return range(least, most + 1) if least > -_SMALL_RANGE and most < _SMALL_RANGE else None
