"""The four losses' derivatives in the score."""

import math

from .._support.choices import LOSSES
from .compiler.jit import inline
from .state import Floats

HINGE, SQUARED_HINGE, LOGISTIC, SQUARED = range(len(LOSSES))


@inline
def slope(loss: int, score: float, target: float) -> float:
    """Return dℓ/dscore, where `target` is ±1, or for the squared loss any number."""
    margin = target * score
    if loss == HINGE:
        return -target if margin < 1 else 0.0
    if loss == SQUARED_HINGE:
        return -2 * target * max(0.0, 1 - margin)
    if loss == LOGISTIC:
        return -target / (1 + math.exp(margin))
    return 2 * (score - target)


@inline
def class_slopes(loss: int, scores: Floats, label: int) -> None:
    """Replace each class's score by its slope: softmax, or else one class against the rest."""
    if loss != LOGISTIC:
        for k in range(len(scores)):
            scores[k] = slope(loss, scores[k], 1.0 if k == label else -1.0)
        return
    largest, mass = scores[0], 0.0
    for k in range(len(scores)):
        largest = max(largest, scores[k])
    for k in range(len(scores)):
        scores[k] = math.exp(scores[k] - largest)
        mass += scores[k]
    for k in range(len(scores)):
        scores[k] = scores[k] / mass - (k == label)
