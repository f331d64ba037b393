"""The end of gossip alone: one pass of all nodes' models through the ranks.

They come a few at a time. Each rank adds them up and scores them on its rows, and one rank a disk
writes them to a draft of nodes.safetensors. The draft's name follows from the run and its live
ranks, so whichever of them comes to write the results can put it in place.
"""

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._support.files import draft_of, drafting
from ..distributed.partition import RanksLost
from ..linear.model_file import NodesWriter
from ..objective.problem import Floats
from ..solvers.node_sums import stream_nodes
from .job import AT_THE_END, Job
from .objectives import NodeScorer, Objectives


@dataclass(frozen=True)
class NodeModels:
    """What is left once the live nodes' models have passed."""

    mean: Floats  # For the centred targets.
    biases: Floats  # The mean's, for the targets as they were given.
    objectives: Objectives
    draft: Path


def pool_nodes(job: Job, averages: Floats, run_id: str) -> NodeModels:
    """Pool this process's nodes' `averages` with the others'. If ranks are lost, start again."""
    partition = job.plan.partition
    while True:
        tag = hashlib.sha256(f"{run_id} {partition.members}".encode()).hexdigest()
        draft = draft_of(job.folder / "nodes.safetensors", tag)
        try:
            return _pass_through(job, averages, draft)
        except RanksLost:
            # Its writer may be among the lost. A part that was cut off has another draft.
            draft.unlink(missing_ok=True)


def _pass_through(job: Job, averages: Floats, draft: Path) -> NodeModels:
    plan, nodes = job.plan, job.plan.partition.live_nodes()
    scorer, total = NodeScorer(plan), np.zeros(averages.shape[1:])
    biases = np.zeros(len(total))
    with _writer_if_first(job, nodes, draft) as writer:
        for models in stream_nodes(plan.partition, averages, AT_THE_END):
            scorer.add(models)
            for model in models:
                total += model
            models[:, :, -1] += plan.history.target_mean
            biases = sum(models[:, :, -1], biases)
            if writer:
                writer.add(models)
    mean = total / len(nodes)
    # A rank that takes part in this sum has finished its draft.
    return NodeModels(mean, biases / len(nodes), scorer.pool(mean, AT_THE_END), draft)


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
