"""The layout of a checkpoint: Lightning's own, plus one record for each node.

`state_dict` is the trained model. `checkpoint["torch_tvw"]["nodes"][i]` holds node i's iterate,
random state and hooks, and under "entries" its own version of Lightning's other entries. From
format 2 on, the iterate and the entries hold only what differs from the top level, and
"digests" holds the hashes of what the iterate differs from, to tell if the file has been edited.
"""

import hashlib
import pickle
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_flatten, tree_map_only

from .._support.state_dicts import require_format
from ..errors import InputError

FORMAT = 2
KEY = "torch_tvw"
_SAME_ON_EVERY_RANK = ("state_dict", "hyper_parameters", "hparams_name", "hparams_type")


def add_node(checkpoint: dict[str, Any], record: dict[str, Any]) -> None:
    """Put the record of a run's only node into `checkpoint`."""
    record = _without_repeats(record, digests(checkpoint.get("state_dict", {})))
    checkpoint[KEY] = {"format": FORMAT, "nodes": [record]}


def nodes_of(checkpoint: Mapping[str, Any], nodes: int) -> list[dict[str, Any]]:
    """Return the records of a checkpoint from which `nodes` nodes can resume."""
    cure = "load its weights with load_from_checkpoint and start a new run, with max_lr set."
    if KEY not in checkpoint:
        raise InputError(
            "This checkpoint holds a model, but not every node's iterate and step count: it is "
            "weights-only, was saved after an exception, or comes from a run without gossip. "
            f"Resume from another, or {cure}"
        )
    require_format(checkpoint[KEY], "a checkpoint", FORMAT)
    records = checkpoint[KEY]["nodes"]
    if len(records) != nodes:
        raise InputError(
            f"The checkpoint was saved with a world size of {len(records)}, and now it is {nodes}. "
            f"Resume with {len(records)}, or {cure}"
        )
    return records


def dropped_names(state: Mapping[str, Any], saved: Mapping[str, Any]) -> set[str]:
    """Return the names in `state` that the user's `on_save_checkpoint` has left out of `saved`.

    One may only have been renamed if a new name has its shape. The nodes then keep their values.
    """
    shapes = {each.shape for name, each in saved.items() if name not in state and is_dense(each)}
    return {
        name
        for name, each in state.items()
        if name not in saved and not (is_dense(each) and each.shape in shapes)
    }


def _without_repeats(record: dict[str, Any], saved: Mapping[str, str]) -> dict[str, Any]:
    """Return `record` with only those entries of its iterate whose digests are not as `saved`."""
    iterate = record["iterate"]
    renamed = {each for name, each in saved.items() if name not in iterate}
    own = {
        name: iterate[name]
        for name, each in digests(iterate).items()
        if (each != saved[name] if name in saved else each not in renamed)
    }
    return record | {"iterate": own, "digests": {k: saved[k] for k in own if k in saved}}


def gather_nodes(checkpoint: dict[str, Any], record: dict[str, Any]) -> None:
    """Add to the `checkpoint` of rank 0 what it lacks of every rank's `record` and entries."""
    is_first = dist.get_rank() == 0
    entries = {k: v for k, v in checkpoint.items() if k not in _SAME_ON_EVERY_RANK}
    own = digests(entries)
    first: list[Any] = [digests(checkpoint.get("state_dict", {})) if is_first else None, own]
    dist.broadcast_object_list(first)
    entries = {k: v for k, v in entries.items() if own[k] != first[1].get(k)}
    record = _without_repeats(record, first[0]) | {"entries": entries}
    if is_first:
        records: list[Any] = [None] * dist.get_world_size()
        dist.gather_object(None, records)
        checkpoint[KEY] = {"format": FORMAT, "nodes": [record, *records[1:]]}
    else:
        dist.gather_object(tree_map_only(Tensor, Tensor.cpu, record))


def scatter_nodes(read: Callable[[], dict[str, Any]]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return this rank's view of the checkpoint that rank 0 reads, and its record."""

    def shares() -> list[Any]:
        checkpoint = read()
        records = nodes_of(checkpoint, dist.get_world_size())
        del checkpoint[KEY]
        return [(_sized(checkpoint | each.pop("entries", {}), each), each) for each in records]

    return _scatter(shares)


def share_model(read: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Return the checkpoint that rank 0 reads, without the nodes' records."""

    def shares() -> list[Any]:
        checkpoint, size = read(), dist.get_world_size()
        records = checkpoint.pop(KEY, {}).get("nodes", [])
        if len(records) != size:
            return [checkpoint] * size
        return [_sized(checkpoint, each) for each in records]

    return _scatter(shares)


def _sized(checkpoint: dict[str, Any], record: Mapping[str, Any]) -> dict[str, Any]:
    """Return `checkpoint` with the node's own buffers where those of rank 0 would not fit."""
    state = copy(checkpoint["state_dict"])
    for name, own in record["iterate"].items():
        if isinstance(first := state.get(name), Tensor) and isinstance(own, Tensor):
            state[name] = first if is_dense(own) and own.shape == first.shape else own
    return checkpoint | {"state_dict": state}


def _scatter(make_shares: Callable[[], list[Any]]) -> Any:
    """Hand out what rank 0 makes, so that the hosts need no common disk."""
    shares = None
    if dist.get_rank() == 0:
        try:
            shares = make_shares()
        except Exception as error:  # Or the other ranks would wait for their shares.
            shares = [error] * dist.get_world_size()
    received: list[Any] = [None]
    dist.scatter_object_list(received, shares)
    if isinstance(received[0], Exception):
        raise received[0]
    return received[0]


def is_dense(value: Any) -> bool:
    """Return whether `value` is a tensor that holds each of its numbers."""
    if not isinstance(value, Tensor) or is_lazy(value):
        return False
    return value.layout == torch.strided and not value.is_quantized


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


def _dense_parts(tensor: Tensor) -> list[Tensor]:
    if tensor.is_quantized:
        return [tensor.dequantize()]
    if is_dense(tensor):
        return [tensor]
    entries = tensor.to_sparse_coo().coalesce()
    return [entries.indices(), entries.values()]
