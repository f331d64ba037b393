"""Users' own process groups: what they can carry, and a broadcast over any of them."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def has_nccl(group: Any) -> bool:
    """Return whether `group` carries CUDA tensors over NCCL."""
    known = isinstance(group, dist.ProcessGroup) or (group is None and dist.is_initialized())
    return known and "nccl" in dist.get_backend(group)


def copy_from_rank_zero(tensors: list[Tensor], group: Any) -> bool:
    """Give every rank the `tensors` of the group's first rank. Return whether any changed here."""
    group = group or dist.group.WORLD
    changed = False
    for tensor in tensors:
        if tensor.numel() == 0:
            continue
        own = tensor.detach().to(_carrier(tensor, group))
        own = own.contiguous().view(-1).view(torch.uint8)
        first = own.clone()
        group.broadcast([first], dist.BroadcastOptions()).wait()
        if not torch.equal(first, own):
            tensor.data.copy_(first.view(tensor.dtype).view(tensor.shape))
            changed = True
    return changed


def _carrier(tensor: Tensor, group: Any) -> torch.device:
    """Return a device from which `group` can send `tensor`."""
    if has_nccl(group) and tensor.is_cuda:
        return tensor.device
    only_nccl = has_nccl(group) and "gloo" not in dist.get_backend(group)
    return torch.device("cuda" if only_nccl else "cpu")
