"""A module's state as users really have it: frozen, lazy, sparse, or of another size per rank."""

import copy
import hashlib
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_flatten

from ..distributed.process_groups import copy_from_rank_zero


def is_dense(value: Any) -> bool:
    """Return whether `value` is a tensor that holds each of its numbers."""
    if not isinstance(value, Tensor) or is_lazy(value):
        return False
    return value.layout == torch.strided and not value.is_quantized


def copy_of_state(module: nn.Module) -> dict[str, Any]:
    """Return a copy of the module's state, without what is still lazy."""
    return {
        name: value.clone() if isinstance(value, Tensor) else copy.deepcopy(value)
        for name, value in module.state_dict().items()
        if not is_lazy(value)
    }


def load_state(module: nn.Module, state: Mapping[str, Any]) -> None:
    """Load the entries that `state` has, also into buffers whose size has changed."""
    for name, buffer in list(module.named_buffers(remove_duplicate=False)):
        value = state.get(name)
        if value is None or is_lazy(value) or is_lazy(buffer):
            continue
        if not is_dense(buffer) or buffer.shape != value.shape:
            owner, _, own_name = name.rpartition(".")
            setattr(module.get_submodule(owner), own_name, value.to(buffer, copy=True))
    whole = module.state_dict()  # It carries the submodules' versions.
    whole.update(state)
    module.load_state_dict(whole, strict=False)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Keep an extra forward pass from drawing dropout masks or moving BatchNorm's statistics."""
    training = [each for each in module.modules() if each.training]
    for each in training:
        each.training = False
    try:
        yield
    finally:
        for each in training:
            each.training = True


def digest(value: Any) -> str:
    """Return a hash of tensors and plain data, which doesn't depend on their device."""
    leaves, structure = tree_flatten(value)
    hashed = hashlib.sha256(repr(structure).encode())
    for leaf in leaves:
        if not isinstance(leaf, Tensor):
            hashed.update(pickle.dumps(leaf))
        elif not is_lazy(leaf):
            hashed.update(f"{leaf.dtype}{leaf.shape}".encode())
            for part in _dense_parts(leaf.detach().cpu()):
                hashed.update(part.contiguous().view(-1).view(torch.uint8).numpy().data)
    return hashed.hexdigest()


def digests(state: Mapping[str, Any]) -> dict[str, str]:
    """Return the digest of each entry."""
    return {name: digest(value) for name, value in state.items()}


def alike_on_all_ranks(tensors: Mapping[str, Tensor], strategy: Any) -> list[Tensor]:
    """Return those that are dense, with one shape and type on every rank. This is a collective."""
    own = {name: (each.shape, each.dtype) for name, each in tensors.items() if is_dense(each)}
    if not (first := strategy.broadcast(own)):
        return []
    same = [own.get(name) == kind for name, kind in first.items()]
    votes = strategy.reduce(torch.tensor(same).to(strategy.root_device, torch.int), reduce_op="sum")
    counts = zip(first, votes.tolist(), strict=True)
    return [tensors[name] for name, count in counts if count == strategy.world_size]


def adopt_state_of_rank_zero(module: nn.Module, strategy: Any) -> None:
    """Copy the parameters and buffers of rank 0, but for those that are each rank's own."""
    ignored = getattr(module, "_ddp_params_and_buffers_to_ignore", ())
    named = [*module.named_parameters(), *module.named_buffers()]
    shared = {name: each for name, each in named if name not in ignored}
    copy_from_rank_zero(alike_on_all_ranks(shared, strategy), None)


def _dense_parts(tensor: Tensor) -> list[Tensor]:
    if tensor.is_quantized:
        return [tensor.dequantize()]
    if is_dense(tensor):
        return [tensor]
    entries = tensor.to_sparse_coo().coalesce()
    return [entries.indices(), entries.values()]
