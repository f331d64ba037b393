"""torch's process groups: their GPUs, what they can carry, a broadcast, and their end."""

from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..errors import PeerLostError
from .gloo import gloo_backend, gloo_device
from .rendezvous import DEFAULT_TIMEOUT, Rendezvous

_GLOO = "tvw_gloo"


def has_nccl(group: Any) -> bool:
    """Return whether `group` carries CUDA tensors over NCCL."""
    return "cuda:nccl" in _backends(group)


def group_for_cpu(group: Any) -> Any:
    """Return `group`, or if it has NCCL alone, a gloo backend of its ranks, who all call this.

    A detour over the GPU would not do. Ranks that train on the CPU have not chosen one, so all
    would take the first, which NCCL refuses.
    """
    if not has_nccl(group) or "cpu:" in _backends(group):
        return group or dist.group.WORLD
    ranks = Rendezvous.of_group(group, DEFAULT_TIMEOUT)
    return gloo_backend(ranks.store, ranks.rank, ranks.size, ranks.timeout, gloo_device(ranks))


def copy_from_rank_zero(tensors: list[Tensor], group: Any) -> bool:
    """Give every rank the `tensors` of the group's first rank. Return whether any changed here."""
    group = group or dist.group.WORLD
    nccl = has_nccl(group)
    cpu_group = group if all(each.is_cuda for each in tensors) else group_for_cpu(group)
    changed = False
    for tensor in tensors:
        if tensor.numel() == 0:
            continue
        carrier, own = (group, tensor) if nccl and tensor.is_cuda else (cpu_group, tensor.cpu())
        own = own.detach().contiguous().view(-1).view(torch.uint8)
        first = own.clone()
        carrier.broadcast([first], dist.BroadcastOptions()).wait()
        if not torch.equal(first, own):
            tensor.data.copy_(first.view(tensor.dtype).view(tensor.shape))
            changed = True
    return changed


def start_default_group(rendezvous: Rendezvous, *, nccl: bool) -> None:
    """Make torch's default group of the ranks that have met."""
    if not nccl:
        # torch's own "gloo" takes no address, and listens on that of the host's name.
        make = partial(gloo_backend, device=gloo_device(rendezvous))
        dist.Backend.register_backend(_GLOO, make, devices=["cpu", "cuda"])
    try:
        dist.init_process_group(
            "nccl" if nccl else _GLOO,
            store=dist.PrefixStore("default_group", rendezvous.store),
            rank=rendezvous.rank,
            world_size=rendezvous.size,
            timeout=rendezvous.timeout,
        )
    except RuntimeError as error:
        raise PeerLostError(
            f"Rank {rendezvous.rank} could not join the process group. Set "
            f"{'NCCL' if nccl else 'GLOO'}_SOCKET_IFNAME to the interface between the hosts. "
            f"torch said: {str(error).splitlines()[0]}"
        ) from None


def end_group(group: Any, *, after_fault: bool) -> None:
    """End `group`; None is the default group, and all others with it.

    Destroying an NCCL group waits for its transfers and for the host's other ranks, which after a
    fault may never come.
    """
    if after_fault and has_nccl(group):
        dist.distributed_c10d._abort_process_group(group)
    else:
        dist.destroy_process_group(group)


def abort_default_group() -> None:
    """Abort the default group, if there is one and it has NCCL."""
    if has_nccl(None):
        end_group(None, after_fault=True)


def _backends(group: Any) -> str:
    """Return the like of "cpu:gloo,cuda:nccl". `get_backend` may only say "undefined"."""
    known = isinstance(group, dist.ProcessGroup) or (group is None and dist.is_initialized())
    return dist.get_backend_config(group) if known else ""


class Placement(NamedTuple):
    """Each rank's CUDA device index, or none for the CPU, and whether NCCL can join them."""

    indices: list[int]
    nccl: bool


def visible_gpus() -> list[str]:
    """Return the UUIDs of this process's GPUs. An index may mean another GPU to each process."""
    count = torch.cuda.device_count()
    return [str(torch.cuda.get_device_properties(index).uuid) for index in range(count)]


def assign_gpus(visible: list[list[str]]) -> Placement:
    """Give each rank in turn the least used of the GPUs that it sees, if every rank sees one.

    >>> assign_gpus([["a", "b"], ["a", "b"], ["c"]])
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
