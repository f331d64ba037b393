"""How well scores match their targets, counted block by block in constant memory."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.spool import Spool
from .._support.store import Store
from ..data.scaling import ColumnMoments
from ..objective.problem import Floats
from .auc import Sides, area_under_roc
from .scores import Scored


class ClassTally:
    """The confusion table, and if it is to be `ranked`, the scores, which may go to disk."""

    def __init__(self, blocks: Iterable[Scored], classes: int, store: Store, ranked: bool) -> None:
        self.confusion = np.zeros((classes, classes), np.int64)
        self._store, spool = store.sparing(), Spool(store)
        self._ranked: list[tuple[Floats, NDArray[Any]]] = []
        for scored in blocks:
            assert scored.targets is not None
            truth = scored.targets.astype(np.int16)
            np.add.at(self.confusion.ravel(), truth.astype(np.intp) * classes + scored.winners, 1)
            if ranked:
                self._ranked.append((spool.keep(scored.rankings.T), spool.keep(truth)))

    def sides(self, present: NDArray[np.intp]) -> Iterator[Sides]:
        """Yield the sorted scores of the rest and of a class: the second of two, or each."""
        sizes, two = self.confusion.sum(axis=1), len(self.confusion) == 2
        for label in [1] if two else present:
            room = self._store.zeros(int(sizes.sum()))
            sides, ends = (room[sizes[label] :], room[: sizes[label]]), [0, 0]
            for rankings, truth in self._ranked:
                for side, rows in enumerate((truth != label, truth == label)):
                    scores = rankings[0 if two else label][rows]
                    sides[side][ends[side] :][: len(scores)] = scores
                    ends[side] += len(scores)
            for scores in sides:
                scores.sort()
            yield sides

    def measures(self) -> dict[str, Any]:
        """Return the accuracy and its kin. A measure that is undefined is None."""
        confusion, sizes = self.confusion, self.confusion.sum(axis=1)
        present = np.flatnonzero(sizes)
        return {
            "rows": int(sizes.sum()),
            "accuracy": float(confusion.trace() / sizes.sum()),
            "balanced_accuracy": float(np.mean(confusion.diagonal()[present] / sizes[present])),
            "auc": area_under_roc(self.sides(present)) if len(present) > 1 else None,
        }


def regression_measures(blocks: Iterable[Scored]) -> dict[str, Any]:
    """Return the RMSE and R², which is None if all targets are alike."""
    moments, errors = ColumnMoments(*np.zeros((4, 1))), 0.0
    for scored in blocks:
        assert scored.targets is not None
        moments += ColumnMoments.of_columns([scored.targets])
        errors += float(np.sum((scored.scores[:, 0] - scored.targets) ** 2))
    rows, spread = int(moments.count[0]), float(moments.squares[0])
    return {
        "rows": rows,
        "rmse": (errors / rows) ** 0.5,
        "r2": 1 - errors / spread if spread else None,
    }
