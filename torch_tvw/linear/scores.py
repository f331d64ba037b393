"""What a model's scores say: classes and probabilities."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..data.scaling import Floats


@dataclass(frozen=True)
class Scored:
    """Some rows' scores (rows × outputs), their targets if asked for, and any copied columns."""

    scores: Floats
    targets: NDArray[Any] | None
    classes: tuple[str, ...] | None
    loss: str
    kept: list[list[str]] = field(default_factory=list)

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

    @property
    def rankings(self) -> Floats:
        """What an AUC ranks the rows by, for each output."""
        if self.loss == "logistic" and self.scores.shape[1] > 1:
            # A softmax score means nothing without the row's other scores.
            return np.log(np.maximum(self.probabilities, np.finfo(float).tiny))
        return self.scores
