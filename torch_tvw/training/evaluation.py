"""The end of training: the nodes' models and objectives, and how well the model predicts.

Without a polish, all nodes' models pass through the ranks once, a few at a time. Each rank adds
them up and scores them on its rows, and one rank a disk writes them to a draft of
nodes.safetensors. The draft's name follows from the run and its live ranks, so whichever of them
comes to write the results can put it in place.

All ranks must call these functions together. They raise `RanksLost`.
"""

import hashlib
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._support.allocator import chunks
from .._support.files import draft_of, drafting
from .._support.matrices import Floats
from ..distributed.communicator import Communicator, Purpose, RanksLost
from ..linear.metrics import Confusion, Scored, regression_metrics
from ..linear.model import Uncertainty
from ..linear.model_file import NodesWriter
from ..objective.losses import Loss
from ..objective.rows import Rows
from ..solvers.plan import Plan
from .job import Job

MAX_GATHERED = 2**20  # The numbers of the nodes' models in one gather, unless one node has more.
# Scoring every node on every row may take about this many products, a fraction of a second's.
MAX_PRODUCTS = 2**27
SAMPLE_ROWS = 8192
_SKEW = 1.5  # The commonest class's rows over the rarest's, from which accuracy misleads.
_MAX_SENT_SCORES = 2**19

_Sets = dict[str, tuple[Rows, Communicator]]
_Scores = tuple[dict[str, Any], dict[str, dict[str, Any]]]  # What holds for all sets, and for each.


@dataclass(frozen=True)
class Trained:
    """The model of the live nodes, and the objectives on their `rows`."""

    model: Floats  # For the centred targets.
    biases: Floats  # For the targets as they were given.
    rows: int
    objective: float
    at_zero: float
    node_objectives: Floats  # Estimates, if `node_rows` are fewer than `rows`.
    node_rows: int
    draft: Path | None = None  # Of nodes.safetensors. After a polish, all nodes hold `model`.
    uncertainty: Uncertainty | None = None  # Of the scaled features' weights.


def pool_nodes(job: Job, averages: Floats, run_id: str) -> Trained:
    """Pool this process's nodes' `averages` with the others'."""
    plan, nodes = job.plan, job.plan.partition.live_nodes()
    tag = hashlib.sha256(f"{run_id} {job.communicator.members}".encode()).hexdigest()
    draft = draft_of(job.folder / "nodes.safetensors", tag)
    scorer, total = NodeScorer(plan), np.zeros(averages.shape[1:])
    biases = np.zeros(len(total))
    try:
        with _writer_if_first(job, nodes, draft) as writer:
            for models in _stream_nodes(plan, averages):
                scorer.add(models)
                for model in models:
                    total += model
                models[:, :, -1] += plan.history.target_mean
                biases = sum(models[:, :, -1], biases)
                if writer:
                    writer.add(models)
        # A rank that takes part in this sum has finished its draft.
        return scorer.pool(total / len(nodes), biases / len(nodes), draft)
    except RanksLost:
        # Its writer may be among the lost. A part that was cut off has another draft.
        draft.unlink(missing_ok=True)
        raise


def evaluate(job: Job, model: Floats) -> dict[str, Any]:
    """Return the summary's scores beside a baseline's, on the training and the held-out rows."""
    plan, options = job.plan, job.options
    sets = {"train": (_as_weighed_in_file(job), job.communicator)}
    if job.test is not None:  # Unless it comes from the nodes' own files, every rank has it whole.
        spread = plan.own_files and options.holdout is not None
        sets["test"] = job.test, job.communicator if spread else Communicator()
    scorer = _score_classes if job.encoding.classes else _score_amounts
    facts, found = scorer(job, model, sets)
    measures = "score", "baseline", "balanced_accuracy", "auc", "log_loss", "baseline_log_loss"
    scores = {
        f"{name}_{measure}": found.get(name, {}).get(measure)
        for measure in measures
        for name in ("train", "test")
    }
    held = {"holdout": options.holdout, "test_rows": found.get("test", {}).get("rows")}
    return facts | held | scores


def _as_weighed_in_file(job: Job) -> Rows:
    """Return the training rows without their class weights."""
    rows, factors = job.plan.problem.rows, job.plan.class_weights
    if factors is None or not job.encoding.weighted:
        return rows if factors is None else replace(rows, weights=None)
    weights = rows.allocator.sparing().copy(rows.each_weight())
    for chunk in chunks(len(rows)):
        weights[chunk] /= np.where(factors > 0, factors, 1)[rows.targets[chunk]]
    return replace(rows, weights=weights)


def _scored(rows: Rows, model: Floats, loss: Loss) -> Iterator[Scored]:
    for block, scores in rows.scores(model[None]):
        weights = None if rows.weights is None else rows.weights[block]
        yield Scored(scores[0].T, rows.targets[block], None, loss, weights=weights)


def _score_amounts(job: Job, model: Floats, sets: _Sets) -> _Scores:
    loss, mean, found = job.plan.problem.loss, job.plan.history.target_mean, {}
    constant = np.zeros_like(model)
    if loss.log_link:
        train = sets["train"][0]
        weights = train.each_weight()
        own = np.array([weights @ train.targets, weights.sum()])
        total, weight = job.communicator.sum(own, Purpose.SCORES).tolist()
        mean = total / (weight or 1.0)
        constant[:, -1] = math.log(max(mean, np.finfo(float).tiny))
    for name, (rows, communicator) in sets.items():
        metrics = regression_metrics(_scored(rows, model, loss), loss, communicator)
        if loss.log_link:
            baseline = regression_metrics(_scored(rows, constant, loss), loss, communicator)
            found[name] = metrics | {"score": metrics["deviance"], "baseline": baseline["deviance"]}
        else:  # The targets are centred, so the baseline predicts 0.
            found[name] = metrics | {"score": metrics["r2"], "baseline": metrics["r2_of_zero"]}
    return {"score": "deviance" if loss.log_link else "r2", "baseline": mean}, found


def _score_classes(job: Job, model: Floats, sets: _Sets) -> _Scores:
    loss, classes, found = job.plan.problem.loss, job.encoding.classes or (), {}
    sizes = job.communicator.sum(_class_totals(sets["train"][0], len(classes)), Purpose.SCORES)
    commonest, skewed = int(sizes.argmax()), sizes.max() >= _SKEW * sizes.min()
    for name, (rows, communicator) in sets.items():
        max_sent = math.inf if communicator.size == 1 else _MAX_SENT_SCORES
        if job.options.private and communicator is job.communicator:
            max_sent = 0
        confusion = Confusion(
            _scored(rows, model, loss), loss, job.plan.resources.allocator, skewed
        )
        found[name] = metrics = confusion.metrics(communicator, max_sent)
        if "shares" in metrics:
            metrics["score"] = metrics["accuracy"]
            metrics["baseline"] = metrics["shares"][commonest]
        if "log_loss" in metrics:
            chances = sizes / sizes.sum()
            metrics["baseline_log_loss"] = _constant_log_loss(chances, metrics["shares"], loss)
        if not skewed:
            metrics["balanced_accuracy"] = None
    facts = {"score": "accuracy", "baseline": classes[commonest]}
    return facts | {"class_shares": (sizes / (sizes.sum() or 1)).tolist()}, found


def _constant_log_loss(chances: Floats, shares: Floats, loss: Loss) -> float | None:
    """Return the log loss of these `chances` for every row, on classes with these `shares`."""
    if loss.outputs > 1 and not loss.coupled:  # Each class stands against the rest.
        chances, shares = np.append(chances, 1 - chances), np.append(shares, 1 - shares)
    chances, shares = chances[shares > 0], shares[shares > 0]
    return float(-shares @ np.log(chances)) if chances.all() else None


class NodeScorer:
    """Scores the nodes' models as they pass, on all rows if that is cheap, or else on a sample.

    A node's loss is then the mean model's on all rows, plus the difference of the two on the
    sample. The models are alike, so most of the sample's error cancels.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._sample = plan.problem if _is_cheap(plan) else plan.sample(SAMPLE_ROWS)
        self._losses: list[float] = []
        self._penalties: list[float] = []

    def add(self, models: Floats) -> None:
        """Score the next nodes' models."""
        self._losses.extend(self._sample.loss_sums(models))
        self._penalties.extend(self._sample.penalty.values(models))

    def pool(self, mean: Floats, biases: Floats, draft: Path) -> Trained:
        """Return the `mean` model with the objectives on all ranks' rows."""
        own, sample = self._plan.problem, self._sample
        self.add(mean[None])
        loss = self._losses[-1] if sample is own else own.loss_sums(mean[None])[0]
        mine = np.array([*_totals(own.rows), loss, *_totals(sample.rows)[:2], *self._losses])
        sums = self._plan.partition.communicator.sum(mine, Purpose.SCORES)
        rows, weight, squares, loss, sampled, sample_weight = sums[:6].tolist()
        losses = loss / weight + (sums[6:] - sums[-1]) / (sample_weight or 1.0)
        objectives = np.maximum(losses, 0) + self._penalties
        return Trained(
            mean, biases, int(rows), float(objectives[-1]), own.loss.at_zero(squares / weight),
            objectives[:-1], int(sampled), draft,
        )  # fmt: skip


def _stream_nodes(plan: Plan, vectors: Floats) -> Iterator[Floats]:
    """Yield all live nodes' vectors in their order, in new stacks of a few."""
    communicator, nodes = plan.partition.communicator, plan.partition.live_nodes()
    members, first = communicator.members, plan.partition.nodes.start
    for chunk in chunks(len(nodes), max(MAX_GATHERED // vectors[0].size, 1)):
        span = nodes[chunk]
        mine = vectors[max(span[0] - first, 0) : max(span[-1] + 1 - first, 0)]
        stacks = communicator.all_gather(mine if len(mine) else None, Purpose.MODELS)
        communicator.require_members(members)
        stacks = [stack for stack in stacks if stack is not None]
        yield np.concatenate(stacks, out=np.empty((len(span), *vectors.shape[1:])))


@contextmanager
def _writer_if_first(job: Job, nodes: list[int], draft: Path) -> Iterator[NodesWriter | None]:
    """Yield a writer, unless another rank on this disk has begun the draft."""
    with ExitStack() as stack:
        writer = None
        with suppress(FileExistsError):
            file = stack.enter_context(drafting(draft, job.folder / "nodes.safetensors"))
            writer = NodesWriter(file, job.encoding, nodes)
        yield writer
        if writer:
            writer.finish()


def _is_cheap(plan: Plan) -> bool:
    problem, nodes = plan.problem, plan.partition.node_count
    # BLAS takes dense rows about eight times as fast, and a row's loss costs as much as 16 entries.
    dense = isinstance(problem.rows.features, np.ndarray)
    entries = plan.history.moments.entries / (8 if dense else 1) + 16 * plan.row_count
    return nodes == 1 or nodes * problem.loss.outputs * entries <= MAX_PRODUCTS


def _totals(rows: Rows) -> tuple[int, float, float]:
    """Return the rows' number, their weight, and the weighted sum of the targets' squares."""
    weights, squares = rows.weights, 0.0
    for chunk in chunks(len(rows)):
        part = np.square(rows.targets[chunk], dtype=float)
        squares += float(part.sum() if weights is None else part @ weights[chunk])
    return len(rows), len(rows) if weights is None else float(weights.sum()), squares


def _class_totals(rows: Rows, classes: int) -> Floats:
    totals = np.zeros(classes)
    for chunk in chunks(len(rows)):
        weights = None if rows.weights is None else rows.weights[chunk]
        totals += np.bincount(rows.targets[chunk], weights, classes)
    return totals
