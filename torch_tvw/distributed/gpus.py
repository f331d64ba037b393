"""Dealing GPUs to a job's ranks."""

from collections import Counter
from typing import NamedTuple

import torch


class Placement(NamedTuple):
    """Each rank's CUDA device index, or none for the CPU, and whether NCCL can join them."""

    indices: list[int]
    nccl: bool


def visible_gpus() -> list[str]:
    """Return the UUIDs of this process's GPUs. An index may mean another GPU to each process."""
    count = torch.cuda.device_count()
    return [str(torch.cuda.get_device_properties(index).uuid) for index in range(count)]


def deal_gpus(visible: list[list[str]]) -> Placement:
    """Give each rank in turn the least used of the GPUs that it sees, if every rank sees one.

    >>> deal_gpus([["a", "b"], ["a", "b"], ["c"]])
    Placement(indices=[0, 1, 0], nccl=True)
    """
    if not all(visible):
        return Placement([], nccl=False)
    users, indices = Counter[str](), []
    for gpus in visible:
        chosen = min(gpus, key=users.__getitem__)
        users[chosen] += 1
        indices.append(gpus.index(chosen))
    return Placement(indices, nccl=len(users) == len(visible))  # It refuses two ranks on one GPU.
