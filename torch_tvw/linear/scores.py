"""What a model's scores say: classes, probabilities, and how well they match the labels."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..data.scaling import Floats


@dataclass(frozen=True)
class Scored:
    """A model's scores (rows × outputs), the rows' targets if asked for, and notes for the user.

    `kept` has the name and the cells of each column that was to be copied.
    """

    scores: Floats
    targets: Floats | None
    classes: tuple[str, ...] | None
    loss: str
    notes: list[str]
    kept: list[tuple[str, list[str]]] = field(default_factory=list)

    @property
    def winners(self) -> NDArray[np.intp]:
        """The index of each row's predicted class."""
        return self.class_scores.argmax(axis=1)

    @property
    def class_scores(self) -> Floats:
        """A score for every class. Of two classes, the negative one scores 0."""
        if self.scores.shape[1] > 1:
            return self.scores
        return np.hstack([np.zeros_like(self.scores), self.scores])

    @property
    def probabilities(self) -> Floats:
        """The softmax of the class scores, which for two classes is the logistic function."""
        scores = self.class_scores
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def score_columns(self) -> dict[str, Floats]:
        """Return the scores by name, and for the logistic loss the probabilities too."""
        if self.classes is None:
            return {}
        names = ["score"] if len(self.classes) == 2 else [f"score_{name}" for name in self.classes]
        columns = dict(zip(names, self.scores.T, strict=True))
        if self.loss == "logistic":
            names = [f"probability_{name}" for name in self.classes]
            columns |= zip(names, self.probabilities.T, strict=True)
        return columns

    def measure(self) -> dict[str, Any]:
        """Return how well the scores match the targets. A measure that is undefined is None."""
        assert self.targets is not None
        if self.classes is None:
            error = np.mean((self.scores[:, 0] - self.targets) ** 2)
            r2 = float(1 - error / self.targets.var()) if np.ptp(self.targets) else None
            return {"rows": len(self.targets), "rmse": float(np.sqrt(error)), "r2": r2}
        truth = self.targets.astype(np.intp)
        count = len(self.classes)
        confusion = np.bincount(truth * count + self.winners, minlength=count**2).reshape(count, -1)
        sizes = confusion.sum(axis=1)
        present = np.flatnonzero(sizes)
        return {
            "rows": len(truth),
            "accuracy": float(confusion.trace() / len(truth)),
            "balanced_accuracy": float(np.mean(confusion.diagonal()[present] / sizes[present])),
            "auc": self.auc(truth, present) if len(present) > 1 else None,
            "classes": list(self.classes),
            "confusion": confusion.tolist(),
        }

    def auc(self, truth: NDArray[np.intp], present: NDArray[np.intp]) -> float:
        """Return the AUC of two classes, or else the mean AUC of each class against the rest."""
        scores, positive = self.against_the_rest(truth, present)
        return float(np.mean([*map(_area_under_roc, scores.T, positive.T)]))

    def against_the_rest(
        self, truth: NDArray[np.intp], present: NDArray[np.intp]
    ) -> tuple[Floats, NDArray[np.bool_]]:
        """Return a column for each class that an AUC ranks: the rows' scores, and who is in it."""
        if self.scores.shape[1] == 1:
            return self.scores, truth[:, None] == 1
        scores = self.scores
        if self.loss == "logistic":  # A softmax score means nothing without the row's other scores.
            scores = np.log(np.maximum(self.probabilities, np.finfo(float).tiny))
        return scores[:, present], truth[:, None] == present


def _area_under_roc(scores: Floats, positive: NDArray[np.bool_]) -> float:
    """Return the share of positive-negative pairs in the right order, with ties as half."""
    negatives = np.sort(scores[~positive])
    below, up_to = (
        np.searchsorted(negatives, scores[positive], side) for side in ("left", "right")
    )
    return float(np.mean(below + up_to) / (2 * len(negatives)))
