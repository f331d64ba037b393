"""An estimator's labels and weights, as the engine takes them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array

from ..errors import InputError
from ..objective.problem import Floats

_SMALL_RANGE = 1024


def find_classes(labels: NDArray[Any]) -> NDArray[Any]:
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


def class_indices(labels: NDArray[Any], classes: NDArray[Any]) -> NDArray[np.int32]:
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
    if weights.shape != (rows,) or (weights < 0).any():
        raise InputError(f"sample_weight must hold {rows:,} numbers from 0 up, one for each row.")
    return weights


def weigh_classes(
    class_weight: Any, classes: NDArray[Any], indices: NDArray[np.int32], weights: Floats | None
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


def _small_span(labels: NDArray[Any]) -> range | None:
    if labels.dtype.kind not in "iub" or labels.ndim != 1 or not len(labels):
        return None
    least, most = int(labels.min()), int(labels.max())
    return range(least, most + 1) if least > -_SMALL_RANGE and most < _SMALL_RANGE else None
