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
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._support.allocator import chunks
from .._support.files import draft_of, drafting
from .._support.matrices import Floats
from ..distributed.communicator import Communicator, Purpose, RanksLost
from ..linear.metrics import Confusion, Scored, regression_metrics
from ..linear.model_file import NodesWriter
from ..objective.rows import Rows
from ..solvers.plan import Plan
from .job import Job

MAX_GATHERED = 2**20  # The numbers of the nodes' models in one gather, unless one node has more.
# Scoring every node on every row may take about this many products, a fraction of a second's.
MAX_PRODUCTS = 2**27
SAMPLE_ROWS = 8192
_SKEW = 1.5  # The commonest class's rows over the rarest's, from which accuracy misleads.
_MAX_SENT_SCORES = 2**19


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
    plan, options, classes = job.plan, job.options, job.encoding.classes
    sets = {"train": (plan.problem.rows, job.communicator)}
    if job.test is not None:  # Unless it comes from the nodes' own files, every rank has it whole.
        spread = plan.own_files and options.holdout is not None
        sets["test"] = job.test, job.communicator if spread else Communicator()

    def scored(rows: Rows) -> Iterator[Scored]:
        for block, scores in rows.scores(model[None]):
            yield Scored(scores[0].T, rows.targets[block], None, plan.problem.loss)

    found: dict[str, dict[str, Any]] = {"test": {}}
    if classes is None:
        for name, (rows, communicator) in sets.items():
            metrics = regression_metrics(scored(rows), communicator)
            # The targets are centred, so the baseline predicts 0.
            found[name] = metrics | {"score": metrics["r2"], "baseline": metrics["r2_of_zero"]}
    else:
        sizes = job.communicator.sum(_class_rows(plan.problem.rows, len(classes)), Purpose.SCORES)
        commonest, skewed = int(sizes.argmax()), sizes.max() >= _SKEW * sizes.min()
        for name, (rows, communicator) in sets.items():
            max_sent = math.inf if communicator.size == 1 else _MAX_SENT_SCORES
            if options.private and communicator is job.communicator:
                max_sent = 0
            confusion = Confusion(scored(rows), len(classes), plan.resources.allocator, skewed)
            found[name] = metrics = confusion.metrics(communicator, max_sent)
            if metrics["rows"]:
                metrics["score"] = metrics["accuracy"]
                metrics["baseline"] = metrics["class_rows"][commonest] / metrics["rows"]
            if not skewed:
                metrics["balanced_accuracy"] = None
    return {
        "score": "r2" if classes is None else "accuracy",
        "holdout": options.holdout,
        "test_rows": found["test"].get("rows"),
        "baseline": plan.history.target_mean if classes is None else classes[commonest],
    } | {
        f"{name}_{metric}": found[name].get(metric)
        for metric in ("score", "baseline", "balanced_accuracy", "auc")
        for name in ("train", "test")
    }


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
        losses = loss / weight + (sums[6:] - sums[-1]) / sample_weight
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
    """Return the rows' number, their weight, and the sum of the targets' squares."""
    parts = (rows.targets[chunk] for chunk in chunks(len(rows)))
    squares = sum(float(np.square(part, dtype=float).sum()) for part in parts)
    return len(rows), len(rows) if rows.weights is None else float(rows.weights.sum()), squares


def _class_rows(rows: Rows, classes: int) -> Floats:
    counts = np.zeros(classes)
    for chunk in chunks(len(rows)):
        counts += np.bincount(rows.targets[chunk], minlength=classes)
    return counts
