"""The layout of a checkpoint: Lightning's own, plus one record for each node.

`state_dict` is the trained model. `checkpoint["torch_tvw"]["nodes"][i]` holds node i's iterate,
random state and hooks, and under "entries" its own version of Lightning's other entries.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._support.state_dicts import require_format
from ..errors import InputError

FORMAT = 1
KEY = "torch_tvw"
_SAME_ON_EVERY_RANK = ("state_dict", "hyper_parameters", "hparams_name", "hparams_type")


def add_nodes(checkpoint: dict[str, Any], records: list[dict[str, Any]]) -> None:
    """Put the nodes' records into `checkpoint`."""
    checkpoint[KEY] = {"format": FORMAT, "nodes": records}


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


def gather_nodes(checkpoint: dict[str, Any], record: dict[str, Any]) -> None:
    """Add every rank's `record` and entries to the `checkpoint` of rank 0."""
    if dist.get_rank() == 0:
        records: list[Any] = [None] * dist.get_world_size()
        dist.gather_object(None, records)
        add_nodes(checkpoint, [record | {"entries": {}}, *records[1:]])
    else:
        entries = {k: v for k, v in checkpoint.items() if k not in _SAME_ON_EVERY_RANK}
        dist.gather_object(tree_map_only(Tensor, Tensor.cpu, record | {"entries": entries}))


def scatter_nodes(read: Callable[[], dict[str, Any]]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return this rank's view of the checkpoint that rank 0 reads, and its record."""

    def shares() -> list[Any]:
        checkpoint = read()
        records = nodes_of(checkpoint, dist.get_world_size())
        del checkpoint[KEY]
        return [(checkpoint | record.pop("entries", {}), record) for record in records]

    return _scatter(shares)


def share_model(read: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Return the checkpoint that rank 0 reads, without the nodes' records."""
    return _scatter(lambda: [{k: v for k, v in read().items() if k != KEY}] * dist.get_world_size())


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
