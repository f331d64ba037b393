"""What a model's scores say, and how well they match their targets.

Blocks of rows are counted as they come, in constant memory. With a communicator, the ranks that
hold the other rows take part, and all must call together.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.allocator import Allocator, Spool, chunks
from .._support.matrices import Floats
from ..distributed.communicator import Communicator, Purpose
from ..objective.losses import Loss

Sides = tuple[Floats, Floats]
"""The sorted scores of the negative rows, and of the positive ones."""

_CONSTANT = 2.0**-90  # A spread under this share of the targets' squares is only rounding.
_POWERS = np.ldexp(1.0, np.arange(-16, 65, 2))
_FIRST_EDGES = np.concatenate([-_POWERS[::-1], [0.0], _POWERS])
_REFINEMENTS = 3
_ROWS_A_BIN, _MIN_BINS, _MAX_BINS = 8, 8, 256


@dataclass(frozen=True)
class Scored:
    """Some rows' scores (rows × outputs), their targets if asked for, and any copied columns.

    Rows with targets may have `weights`. Those without may have `exposures`.
    """

    scores: Floats
    targets: NDArray[Any] | None
    classes: tuple[str, ...] | None
    loss: Loss
    kept: list[list[str]] = field(default_factory=list)
    weights: Floats | None = None
    exposures: Floats | None = None

    @property
    def winners(self) -> NDArray[np.intp]:
        """The index of each row's predicted class."""
        if self.scores.shape[1] > 1:
            return self.scores.argmax(axis=1)
        return (self.scores[:, 0] > 0).astype(np.intp)

    @property
    def predictions(self) -> Floats:
        """Each row's amount, or each class's probability if the loss gives them."""
        predictions = self.loss.inverse_link(self.scores)
        return predictions if self.exposures is None else predictions * self.exposures[:, None]

    def weighted_rows(self) -> "Scored":
        """Return the rows whose weight is above 0. Nothing keeps the others' means finite."""
        if self.weights is None or self.targets is None or self.weights.all():
            return self
        rows = self.weights > 0
        return replace(
            self, scores=self.scores[rows], targets=self.targets[rows], weights=self.weights[rows]
        )

    def loss_sum(self) -> float:
        """Return the rows' losses, weighted and added up."""
        assert self.targets is not None
        losses = self.loss.values(self.scores, self.loss.encode(self.targets).T).sum(axis=1)
        return float(losses.sum() if self.weights is None else losses @ self.weights)

    def score_columns(self) -> dict[str, Floats]:
        """Return the scores by name, and the probabilities if the loss gives them."""
        if self.classes is None:
            return {}
        names = ["score"] if len(self.classes) == 2 else [f"score_{name}" for name in self.classes]
        columns = dict(zip(names, self.scores.T, strict=True))
        if self.loss.probabilistic:
            names = [f"probability_{name}" for name in self.classes]
            columns |= zip(names, self.predictions.T, strict=True)
        return columns

    @property
    def rankings(self) -> Floats:
        """What an AUC ranks the rows by, for each output."""
        if self.loss.coupled:
            # A softmax score means nothing without the row's other scores.
            return np.log(np.maximum(self.predictions, np.finfo(float).tiny))
        return self.scores


def regression_metrics(
    blocks: Iterable[Scored], loss: Loss, communicator: Communicator
) -> dict[str, Any]:
    """Return the RMSE, R², the R² of predicting zero, and under a log link the mean deviance.

    All are weighted. Constant targets have no R², and rows without any weight have no measure.
    """
    parts: list[list[Any]] = [[0.0] * 6]
    for block in blocks:
        count, scored = len(block.scores), block.weighted_rows()
        assert scored.targets is not None
        targets = scored.targets.astype(np.float64)
        weights = np.ones(len(targets)) if scored.weights is None else scored.weights
        weight, errors = weights.sum(), targets - scored.predictions[:, 0]
        mean = np.sum(weights * targets) / (weight or 1)
        squares = [np.sum(weights * (targets - mean) ** 2), (weights * errors) @ errors]
        parts.append([count, weight, mean, *squares, loss.log_link and scored.loss_sum()])
    counts, weights, means, spreads, errors, losses = np.transpose(parts)
    own = np.array([counts.sum(), weights.sum(), weights @ means, errors.sum(), losses.sum()])
    rows, weight, total, error, loss_sum = communicator.sum(own, Purpose.SCORES).tolist()
    mean = total / (weight or 1)
    own = np.array([spreads.sum() + weights @ (means - mean) ** 2])
    spread = communicator.sum(own, Purpose.SCORES).item()
    squares = spread + weight * mean**2
    varies = spread > _CONSTANT * squares
    deviance = {"deviance": 2 * loss_sum / weight if weight else None} if loss.log_link else {}
    return {
        "rows": int(rows),
        **deviance,
        "rmse": (error / weight) ** 0.5 if weight else None,
        "r2": 1 - error / spread if varies else None,
        "r2_of_zero": 1 - squares / spread if varies else None,
    }


class Confusion:
    """This process's confusion `table`, and if they are to be `ranked`, its rows' scores.

    The table and the AUC count rows. The other measures weigh them.
    """

    def __init__(
        self, blocks: Iterable[Scored], loss: Loss, allocator: Allocator, ranked: bool
    ) -> None:
        classes, self._loss = max(loss.outputs, 2), loss
        # Each class's weight, that of its rows which are predicted right, and the loss.
        self._weights, self._right, self._loss_sum = np.zeros(classes), np.zeros(classes), 0.0
        self.table = np.zeros((classes, classes), np.int64)
        self._allocator, spool = allocator.sparing(), Spool(allocator)  # The scores may go to disk.
        self._ranked: list[tuple[Floats, NDArray[Any]]] = []
        for scored in blocks:
            assert scored.targets is not None
            truth = scored.targets.astype(np.int16)
            winners, weights = scored.winners, scored.weights
            np.add.at(self.table.ravel(), truth.astype(np.intp) * classes + winners, 1)
            self._weights += np.bincount(truth, weights, classes)
            right = (truth == winners) * (1.0 if weights is None else weights)
            self._right += np.bincount(truth, right, classes)
            if loss.probabilistic:
                self._loss_sum += scored.loss_sum()
            if ranked:
                self._ranked.append((spool.keep(scored.rankings.T), spool.keep(truth)))
        self._has_scores = ranked

    def metrics(self, communicator: Communicator, max_sent: float) -> dict[str, Any]:
        """Return the plain and the balanced accuracy, the AUC, any log loss and each class's share.

        The AUC is exact if the ranks have `max_sent` scores at most. Otherwise none is sent.
        """
        own = np.r_[self.table.sum(axis=1), self._weights, self._right, self._loss_sum]
        sums = communicator.sum(own, Purpose.SCORES)
        sizes, weights, right = sums[:-1].reshape(3, -1)
        rows, present, auc = int(sizes.sum()), np.flatnonzero(sizes), None
        if not (weight := weights.sum()):  # Only lost ranks held any, or none has a weight.
            return {"rows": rows}
        if self._has_scores and len(present) > 1:
            outputs = len(sizes) if len(sizes) > 2 else 1
            if rows * outputs <= max_sent:
                auc = area_under_roc(_gathered(self._sides(present), communicator))
            else:
                auc = binned_auc(list(self._sides(present)), communicator)
        return {
            "rows": rows,
            "accuracy": float(right.sum() / weight),
            "balanced_accuracy": float(np.mean(right[weights > 0] / weights[weights > 0])),
            "auc": auc,
            **({"log_loss": float(sums[-1] / weight)} if self._loss.probabilistic else {}),
            "shares": weights / weight,
        }

    def _sides(self, present: NDArray[np.intp]) -> Iterator[Sides]:
        """Yield the sorted scores of the rest and of a class: the second of two, or each."""
        sizes, two = self.table.sum(axis=1), len(self.table) == 2
        for label in [1] if two else present:
            both = self._allocator.zeros(int(sizes.sum()))
            sides, ends = (both[sizes[label] :], both[: sizes[label]]), [0, 0]
            for rankings, truth in self._ranked:
                for side, rows in enumerate((truth != label, truth == label)):
                    scores = rankings[0 if two else label][rows]
                    sides[side][ends[side] :][: len(scores)] = scores
                    ends[side] += len(scores)
            for scores in sides:
                scores.sort()
            yield sides


def area_under_roc(classes: Iterable[Sides]) -> float:
    """Return the mean share of positive-negative pairs in the right order, with ties as half."""

    def area(negatives: Floats, positives: Floats) -> float:
        pairs = sum(
            int(np.searchsorted(negatives, positives[chunk], side).sum())
            for chunk in chunks(len(positives))
            for side in ("left", "right")
        )
        return pairs / (2 * len(negatives) * len(positives))

    return float(np.mean([area(*sides) for sides in classes]))


def _gathered(own: Iterable[Sides], communicator: Communicator) -> Iterable[Sides]:
    """Return all ranks' scores, from one message."""
    if communicator.size == 1:
        return own
    arrays = [side for sides in own for side in sides]
    count, lengths = len(arrays), np.array([*map(len, arrays)], float)
    members = communicator.members
    parts = [
        np.split(each[count:], each[: count - 1].cumsum().astype(int))
        for each in communicator.all_gather(np.concatenate([lengths, *arrays]), Purpose.SCORES)
    ]
    communicator.require_members(members)
    pooled = [np.sort(np.concatenate(sides)) for sides in zip(*parts, strict=True)]
    return zip(pooled[::2], pooled[1::2], strict=True)


def binned_auc(sides: list[Sides], communicator: Communicator) -> float | None:
    """Return the AUC of several processes' rows from counts in bins, so that no score is sent.

    The bins' edges are moved a few times, until each holds about as many rows. Ties in a bin count
    half.
    """

    def count(edges: list[Floats]) -> Floats:
        """Return the rows in each bin, shaped (columns, negative and positive, bins)."""
        below = [
            [np.r_[0, np.searchsorted(side, cuts[1:-1]), len(side)] for side in pair]
            for pair, cuts in zip(sides, edges, strict=True)
        ]
        return communicator.sum(np.diff(below).astype(np.float64), Purpose.SCORES)

    counts = count(edges := [_FIRST_EDGES] * len(sides))
    bins = int(np.clip(counts[0].sum() // _ROWS_A_BIN, _MIN_BINS, _MAX_BINS))
    for _ in range(_REFINEMENTS):
        edges = [_even_out(*each, bins) for each in zip(edges, counts.sum(axis=1), strict=True)]
        counts = count(edges)
    areas = [
        np.sum(positives * (negatives.cumsum() - negatives / 2)) / pairs
        for negatives, positives in counts
        if (pairs := negatives.sum() * positives.sum())
    ]
    return float(np.mean(areas)) if areas else None


def _even_out(edges: Floats, counts: Floats, bins: int) -> Floats:
    """Return edges with equal counts, if the rows lie evenly in each of the old bins."""
    below, used = np.append(0, counts.cumsum()), np.flatnonzero(counts)
    inner = np.interp(np.linspace(0, below[-1], bins + 1)[1:-1], below, edges)
    return np.r_[edges[used[0]], inner, edges[used[-1] + 1]] if len(used) else np.zeros(bins + 1)
