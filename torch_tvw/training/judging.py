"""How well the model predicts, beside a baseline, on the training rows and the held-out ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.store import runs
from ..distributed.partition import Partition
from ..linear.auc import area_under_roc, pooled_auc
from ..linear.scores import Scored
from ..linear.tally import ClassTally
from ..objective.problem import Floats, Problem
from .job import AT_THE_END, Job

_SKEW = 1.5  # The commonest class's rows over the rarest's.
_MOST_GATHERED = 2**19


@dataclass(frozen=True)
class _Rows:
    """This process's rows. With a `partition`, the other ranks hold the rest."""

    problem: Problem
    partition: Partition | None

    def add_up(self, sums: Floats) -> Floats:
        """Return `sums` over all of the rows."""
        if self.partition is None:
            return sums
        payloads = self.partition.gather(None, {"sums": sums}, AT_THE_END).values()
        return np.sum([arrays["sums"] for _, arrays in payloads], axis=0)

    def class_sizes(self, classes: int) -> Floats:
        """Return each class's rows."""
        targets, sizes = self.problem.targets, np.zeros(classes)
        for run in runs(len(targets)):
            sizes += np.bincount(targets[run].astype(np.intp), minlength=classes)
        return self.add_up(sizes)

    def scored(self, model: Floats) -> Iterator[Scored]:
        """Yield the model's scores, block by block."""
        for block, scores in self.problem.scores(model[None]):
            yield Scored(scores[0].T, self.problem.targets[block], None, self.problem.loss)


def judge(job: Job, model: Floats) -> dict[str, Any]:
    """Return the summary's scores. All ranks must call this together."""
    plan, classes, guess = job.plan, job.encoding.classes, None
    partition = plan.partition if plan.partition.size > 1 or job.options.private else None
    sets = {"train": _Rows(plan.problem, partition)}
    if job.test:
        spread = plan.files is not None and job.options.holdout is not None
        sets["test"] = _Rows(job.test, partition if spread else None)

    if classes is None:
        measures = {name: _regression_measures(rows, model) for name, rows in sets.items()}
    else:
        sizes = sets["train"].class_sizes(len(classes))
        commonest, skewed = int(sizes.argmax()), sizes.max() >= _SKEW * sizes.min()
        guess, measures = classes[commonest], {}
        for name, rows in sets.items():
            tally = ClassTally(rows.scored(model), len(classes), plan.request.store, skewed)
            measures[name] = _class_measures(rows, tally, commonest, skewed, job.options.private)
    return {
        "score": "r2" if classes is None else "accuracy",
        "holdout": job.options.holdout,
        "test_rows": measures.get("test", {}).get("rows"),
        "baseline": plan.history.target_mean if classes is None else guess,
    } | {
        f"{name}_{measure}": measures.get(name, {}).get(measure)
        for measure in ("score", "baseline", "balanced_accuracy", "auc")
        for name in ("train", "test")
    }


def _regression_measures(rows: _Rows, model: Floats) -> dict[str, Any]:
    """The targets are centred, so the baseline predicts 0. A constant target has no R²."""
    sums = np.zeros(4)
    for scored in rows.scored(model):
        targets = scored.targets
        assert targets is not None
        errors = targets - scored.scores[:, 0]
        sums += [len(targets), targets.sum(), np.sum(targets**2), np.sum(errors**2)]
    count, total, squares, error = rows.add_up(sums).tolist()
    spread = squares - total**2 / max(count, 1)
    if spread <= 1e-12 * squares:
        return {"rows": int(count)}
    return {"rows": int(count), "score": 1 - error / spread, "baseline": 1 - squares / spread}


def _class_measures(
    rows: _Rows, tally: ClassTally, commonest: int, skewed: bool, private: bool
) -> dict[str, Any]:
    sizes, right = rows.add_up(
        np.array([tally.confusion.sum(1), tally.confusion.diagonal()], float)
    )
    if not (count := int(sizes.sum())):  # Only lost ranks held any.
        return {"rows": 0}
    measures = {"rows": count, "score": right.sum() / count, "baseline": sizes[commonest] / count}
    if skewed:
        present = np.flatnonzero(sizes)
        measures["balanced_accuracy"] = np.mean(right[present] / sizes[present])
        sends = not private and count * rows.problem.outputs <= _MOST_GATHERED
        measures["auc"] = _auc(rows, tally, present, sends) if len(present) > 1 else None
    return measures


def _auc(rows: _Rows, tally: ClassTally, present: NDArray[np.intp], sends: bool) -> float | None:
    """Return the AUC, which is exact if the scores are all here, or the ranks may send them."""
    if rows.partition is None:
        return area_under_roc(tally.sides(present))
    sides = list(tally.sides(present))
    if not sends:
        return pooled_auc(sides, rows.add_up)
    own = {str(place): scores for place, scores in enumerate(s for pair in sides for s in pair)}
    parts = [arrays for _, arrays in rows.partition.gather(None, own, AT_THE_END).values()]
    pooled = [np.sort(np.concatenate([part[name] for part in parts])) for name in own]
    pairs = [pair for pair in zip(pooled[::2], pooled[1::2], strict=True) if all(map(len, pair))]
    return area_under_roc(pairs) if pairs else None
