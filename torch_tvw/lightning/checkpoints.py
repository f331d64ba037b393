"""The layout of a checkpoint: Lightning's own, plus one record for each node.

`state_dict` is the trained model. `checkpoint["torch_tvw"]["nodes"][i]` holds node i's iterate,
random state and hooks, and under "entries" its own version of Lightning's other entries. From
format 2 on, the iterate and the entries hold only what differs from the top level, and
"digests" holds the hashes of what the iterate differs from, to tell if the file has been edited.
"""

import hashlib
import pickle
import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_flatten, tree_map_only

from .._support.state_dicts import require_format
from ..errors import InputError
from .patches import restart_epoch

FORMAT = 2
KEY = "torch_tvw"
_SAME_ON_EVERY_RANK = ("state_dict", "hyper_parameters", "hparams_name", "hparams_type")
Share = tuple[dict[str, Any], dict[str, Any]]  # One node's view of a checkpoint, and its record.


def add_node(checkpoint: dict[str, Any], record: dict[str, Any]) -> None:
    """Put the record of a run's only node into `checkpoint`."""
    record = _without_repeats(record, digests(checkpoint.get("state_dict", {})))
    checkpoint[KEY] = {"format": FORMAT, "nodes": [record]}


def shares_of(checkpoint: dict[str, Any], nodes: int, graph: str | None, warn: bool) -> list[Share]:
    """Return what each of `nodes` nodes resumes from, on the graph with this fingerprint."""
    if KEY not in checkpoint:
        raise InputError(
            "This checkpoint holds a model, but not every node's iterate and step count: it is "
            "weights-only, was saved after an exception, or comes from a run without gossip. "
            "Resume from another, or load its weights with load_from_checkpoint and start a new "
            "run, with max_lr set."
        )
    require_format(checkpoint[KEY], "a checkpoint", FORMAT)
    records = checkpoint.pop(KEY)["nodes"]
    shares = [(checkpoint | each.pop("entries", {}), each) for each in records]
    shares[1:] = [(_sized(view, record), record) for view, record in shares[1:]]
    same_graph = graph is None or all(h["graph"] == graph for h in records[0].get("hooks", []))
    if len(records) == nodes and same_graph:
        return shares
    if warn:
        change = f"with a node count of {len(records)}, and now it is {nodes}"
        warnings.warn(
            f"The run was saved {'on another graph' if len(records) == nodes else change}. Every "
            "node goes on from the saved nodes' mean, with its step count, average and epoch, so "
            "this is not bit for bit the run that was saved.",
            stacklevel=2,
        )
    entries, record = _mean_node(shares)
    if len(records) != nodes:
        # No rank has a random state or a place in the rows of its own.
        view = checkpoint | {"loops": restart_epoch(checkpoint["loops"])}
        shares = [(view, {"random": {}})] * nodes
    return [
        (view | entries | {"callbacks": view["callbacks"] | entries["callbacks"]}, own | record)
        for view, own in shares
    ]


def _mean_node(shares: list[Share]) -> Share:
    """Return the nodes' mean of all that they learn, as entries and as a record.

    Drift terms and int8 copies belong to the old shards and links. So only the hooks' counts are
    kept, and the rest starts again from zero, which keeps the terms' sum at zero.
    """
    views, records = zip(*shares, strict=True)
    first, names = views[0], {name for each in records for name in each["iterate"]}
    iterates = [first["state_dict"] | each["iterate"] for each in records]
    optimizers = zip(*(each["optimizer_states"] for each in views), strict=True)
    ours = [  # The averages, and the monitor's sums.
        key
        for key, state in first["callbacks"].items()
        if isinstance(state, dict) and state.keys() & {"averages", "error_sum"}
    ]
    entries = {
        "optimizer_states": [_mean(states) for states in optimizers],
        "callbacks": {key: _mean([each["callbacks"][key] for each in views]) for key in ours},
    }
    return entries, {
        "iterate": {k: _mean([each[k] for each in iterates if k in each]) for k in names},
        "digests": {k: v for each in records for k, v in each.get("digests", {}).items()},
        "hooks": [{"step": each["step"]} for each in records[0].get("hooks", [])],
    }


def _mean(values: Sequence[Any]) -> Any:
    """Return the mean of like numbers, tensors or dictionaries, and of anything else the first."""
    first = values[0]
    if isinstance(first, dict):
        return {key: _mean([each[key] for each in values if key in each]) for key in first}
    if {type(each) for each in values} in ({int}, {float}) and len(set(values)) > 1:
        return type(first)(sum(values) / len(values))
    alike = all(is_dense(each) and each.shape == first.shape for each in values)
    if alike and first.is_floating_point():
        return torch.stack([*values]).mean(dim=0, dtype=torch.float64).to(first.dtype)
    return first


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


def share_model(read: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Return the checkpoint that rank 0 reads, without the nodes' records."""

    def shares() -> list[Any]:
        checkpoint, size = read(), dist.get_world_size()
        records = checkpoint.pop(KEY, {}).get("nodes", [])
        if len(records) != size:
            return [checkpoint] * size
        return [_sized(checkpoint, each) for each in records]

    return scatter(shares)


def _sized(checkpoint: dict[str, Any], record: Mapping[str, Any]) -> dict[str, Any]:
    """Return `checkpoint` with the node's own buffers where those of rank 0 would not fit."""
    state = copy(checkpoint["state_dict"])
    for name, own in record["iterate"].items():
        if isinstance(first := state.get(name), Tensor) and isinstance(own, Tensor):
            state[name] = first if is_dense(own) and own.shape == first.shape else own
    return checkpoint | {"state_dict": state}


def scatter(make_shares: Callable[[], list[Any]]) -> Any:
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
