"""How well the model predicts, beside a baseline, on the training rows and the held-out ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..distributed.partition import Partition
from ..linear.pooled_auc import pooled_auc
from ..linear.problem import Floats, Problem
from ..linear.scores import Scored
from .job import Job

_SKEW = 1.5  # The commonest class's rows over the rarest's.
_BLOCK = 2**17  # Numbers that are widened to float64 at a time.


@dataclass(frozen=True)
class _Rows:
    """This process's scored rows. With a `partition`, the other ranks hold the rest."""

    scored: Scored
    targets: NDArray[Any]
    partition: Partition | None

    def add_up(self, sums: Floats) -> Floats:
        """Return `sums` over all of the rows."""
        if self.partition is None:
            return sums
        payloads = self.partition.gather(None, {"sums": sums}, "after the last step").values()
        return np.sum([arrays["sums"] for _, arrays in payloads], axis=0)


def judge(job: Job, model: Floats) -> dict[str, Any]:
    """Return the summary's scores. All ranks must call this together."""
    plan, partition, private = job.plan, job.plan.partition, job.options.private
    if private or len(partition.members) < partition.size:
        sets = {"train": _score(job, plan.own_rows()[0], model, partition)}
    else:
        sets = {"train": _score(job, plan.problem, model, None)}
    if job.test:
        spread = private and job.options.holdout is not None
        sets["test"] = _score(job, job.test, model, partition if spread else None)

    classes, guess = job.encoding.classes, None
    if classes is None:
        measures = {name: _regression_measures(rows) for name, rows in sets.items()}
    else:
        counts = {name: _class_counts(rows, len(classes)) for name, rows in sets.items()}
        sizes = counts["train"][0]
        commonest, skewed = int(sizes.argmax()), sizes.max() >= _SKEW * sizes.min()
        guess = classes[commonest]
        measures = {
            name: _class_measures(sets[name], counts[name], commonest, skewed) for name in sets
        }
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


def _score(job: Job, problem: Problem, model: Floats, partition: Partition | None) -> _Rows:
    features, weights = problem.features, np.ascontiguousarray(model[:, :-1].T)
    scores = np.empty((len(problem.targets), problem.outputs))
    size = max(_BLOCK * len(scores) // max(features.size, 1), 256)
    for start in range(0, len(scores), size):
        block = features[start : start + size].astype(np.float64)
        scores[start : start + size] = block @ weights + model[:, -1]
    targets = problem.targets if problem.loss == "squared" else problem.targets.astype(np.intp)
    return _Rows(Scored(scores, None, job.encoding.classes, problem.loss, []), targets, partition)


def _regression_measures(rows: _Rows) -> dict[str, Any]:
    """The targets are centred, so the baseline predicts 0. A constant target has no R²."""
    targets, errors = rows.targets, rows.targets - rows.scored.scores[:, 0]
    sums = np.array([len(targets), targets.sum(), np.sum(targets**2), np.sum(errors**2)])
    count, total, squares, error = rows.add_up(sums).tolist()
    spread = squares - total**2 / max(count, 1)
    if spread <= 1e-12 * squares:
        return {"rows": int(count)}
    return {"rows": int(count), "score": 1 - error / spread, "baseline": 1 - squares / spread}


def _class_counts(rows: _Rows, classes: int) -> Floats:
    """Return each class's rows, and those of them that the model gets right."""
    right = rows.scored.winners == rows.targets
    return rows.add_up(np.array([np.bincount(rows.targets, w, classes) for w in (None, right)]))


def _class_measures(rows: _Rows, counts: Floats, commonest: int, skewed: bool) -> dict[str, Any]:
    sizes, right = counts
    if not (count := int(sizes.sum())):  # Only lost ranks held any.
        return {"rows": 0}
    measures = {"rows": count, "score": right.sum() / count, "baseline": sizes[commonest] / count}
    if skewed:
        present = np.flatnonzero(sizes)
        measures["balanced_accuracy"] = np.mean(right[present] / sizes[present])
        measures["auc"] = _auc(rows, present) if len(present) > 1 else None
    return measures


def _auc(rows: _Rows, present: NDArray[np.intp]) -> float | None:
    scored = rows.scored
    if rows.partition is None:
        return scored.auc(rows.targets, present)
    return pooled_auc(*scored.against_the_rest(rows.targets, present), rows.add_up)
