"""The polish's passes for `tvw train --accelerator gpu`."""

import torch

from .._support.tensor_rows import to_tensor
from ..distributed.gpus import deal_gpus, visible_gpus
from ..distributed.partition import Partition
from ..losses import target_scores
from ..objective.problem import Problem
from ..solvers.polish.objective import Objective
from ..solvers.polish.torch_passes import TorchPasses


def gpu_passes(partition: Partition, problem: Problem, objective: Objective) -> TorchPasses | None:
    """Return passes over a copy of the rows on this rank's GPU, or None if the job has no GPUs."""
    indices = deal_gpus(partition.concatenate([visible_gpus()])).indices
    if not indices:
        return None
    scores = torch.empty(len(problem.targets), problem.outputs, dtype=torch.float64)
    desired = target_scores(problem.loss, scores, torch.tensor(problem.targets))
    inputs = to_tensor(problem.features).to(f"cuda:{indices[partition.rank]}")
    return TorchPasses(objective, inputs, desired, torch.tensor(problem.weights), problem.bias)
