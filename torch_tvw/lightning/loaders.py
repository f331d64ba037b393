"""Reading a user's loader outside of training: all of its rows once, an epoch, or a sample.

Training may drop a short batch, pad the ranks' shards, or let them overlap. None of that matters
to SGD, but a proof is of the very rows that were read.
"""

import copy
import math
import random
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
from lightning_fabric.utilities.data import sized_len
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    Sampler,
)

from .._support.progress import progress_bar
from ..errors import InputError
from .checkpoints import is_dense
from .patches import Trainer, training_loaders

# A rank's sample ends at either bound. The rows are enough for the 16 steepest directions.
SAMPLE_ROWS, SAMPLE_BYTES = 2048, 2**28


def each_row_once(trainer: Trainer, loader: Any, *, validation: bool = False) -> Iterator[Any]:
    """Yield this rank's batches of a loader, so that every row counts once over all ranks.

    `loader` is as the Trainer has set it up. The batches are the loader's own kind, and not yet on
    the device. Where the rows are in doubt, this warns. All ranks must call it.
    """
    role = "validation" if validation else "training"
    if isinstance(loader, dict | tuple) or (
        isinstance(loader, list) and not validation and len(training_loaders(trainer)) > 1
    ):
        raise InputError(f"Polishing reads one {role} loader, not several. Join them into one.")
    doubts: list[str] = []
    if is_indexed(loader):
        name = _sampler_name(loader)
        draw = _own_draw(getattr(loader, name), doubts)
        batches: Iterable[Any] = _copy(loader, **{name: draw})
    else:
        batches = _stream(loader, _stream_limit(trainer, loader, validation), doubts)
    is_shown = trainer.is_global_zero and trainer.progress_bar_callback is not None
    with progress_bar(f"Reading the {role} rows", is_shown, sized_len(batches)) as bar:
        for batch in batches:
            if batch is not None:  # A collate function's way to skip a batch.
                yield batch
            bar.update()
    if doubts:
        warnings.warn(f"The {role} loader {doubts[0]}", stacklevel=2)


def epoch_batches(loader: DataLoader[Any]) -> Iterator[Any]:
    """Yield an epoch of an indexed loader as training draws it, but with any short last batch."""
    name = _sampler_name(loader)
    sampler = copy.copy(getattr(loader, name))
    if isinstance(sampler, BatchSampler):
        sampler.drop_last = False
    yield from _copy(loader, **{name: sampler})


def is_indexed(loader: Any) -> bool:
    """Return whether a loader looks up a known number of rows, and so is no stream."""
    is_map = isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)
    return is_map and sized_len(loader) is not None


def in_random_order(loader: DataLoader[Any]) -> DataLoader[Any]:
    """Return a copy of a loader whose first batches come from all over an epoch of sorted rows."""
    name = _sampler_name(loader)
    batches = [*islice(getattr(loader, name), 0, None, max(len(loader) // SAMPLE_ROWS, 1))]
    random.Random(0).shuffle(batches)
    return _copy(loader, **{name: batches})


def bounded(batches: Iterable[Any], limit: float = math.inf) -> Iterator[Any]:
    """Yield batches until they make a sample, or are `limit` in number."""
    rows = size = 0
    for count, batch in enumerate(batches, start=1):
        yield batch
        tensors = [each for each in tree_leaves(batch) if is_dense(each) and each.ndim]
        rows += len(tensors[-1]) if tensors else 1
        size += sum(each.nbytes for each in tensors)
        if rows >= SAMPLE_ROWS or size >= SAMPLE_BYTES or count >= limit:
            return


def _sampler_name(loader: DataLoader[Any]) -> str:
    """Return the attribute that gives the loader an item for each batch."""
    return "sampler" if loader.batch_sampler is None else "batch_sampler"


def _copy(loader: DataLoader[Any], **changes: Any) -> DataLoader[Any]:
    """Return a loader that shares no workers with this one."""
    loader = copy.copy(loader)
    vars(loader).update(changes, persistent_workers=False, _iterator=None)
    return loader


def _own_draw(sampler: Any, doubts: list[str]) -> list[Any]:
    """Return what a sampler yields on this rank, with nothing dropped, padded or dealt twice."""
    if type(sampler) is BatchSampler:
        return [*BatchSampler(_own_draw(sampler.sampler, doubts), sampler.batch_size, False)]
    if type(sampler) is RandomSampler and not sampler.replacement:
        return [*range(len(sampler.data_source))]  # Whatever part of them an epoch takes.
    if isinstance(sampler, DistributedSampler):
        own = slice(sampler.rank, None, sampler.num_replicas)
        # Lightning wraps a user's sampler, and each rank deals from a shuffle of its own.
        if (wrapped := getattr(sampler.dataset, "_sampler", None)) is not None:
            return _deal(_own_draw(wrapped, doubts), own)
        if type(sampler).__iter__ is DistributedSampler.__iter__:
            return [*range(sized_len(sampler.dataset) or 0)[own]]
    return _users_draw(sampler, doubts)


def _users_draw(sampler: Any, doubts: list[str]) -> list[Any]:
    """Return an epoch of any other sampler, or batch sampler, and check it against a second."""
    attributes = getattr(sampler, "__dict__", {})
    shards = {
        name: _Shard(each, _own_draw(each, doubts))
        for name, each in attributes.items()
        if isinstance(each, DistributedSampler)
    }
    if shards or attributes.get("drop_last"):
        sampler = copy.copy(sampler)
        vars(sampler).update(shards, drop_last=False)
    draw, again = ([_plain(item) for item in sampler] for _ in range(2))
    counts = Counter(_indices(draw))
    if getattr(sampler, "replacement", False) or len({*counts.values()}) > 1:
        doubts.append(
            "draws rows with replacement, or repeats some, so Polishing uses the rows of one such "
            "draw. To count each row once, use a sampler without replacement, and weigh the rows."
        )
    elif counts != Counter(_indices(again)) or any(
        counts.total() < len(_indices(shard.draw)) for shard in shards.values()
    ):
        doubts.append(
            "leaves out some rows in each epoch, so Polishing uses the rows of one such draw. To "
            "count each row once, use a sampler that yields them all."
        )
    return draw


class _Shard(Sampler[Any]):
    """Stands in for the `DistributedSampler` within a user's batch sampler."""

    def __init__(self, sampler: Sampler[Any], draw: list[Any]) -> None:
        vars(self).update(vars(sampler), draw=draw)
        self.draw = draw

    def __iter__(self) -> Iterator[Any]:
        return iter(self.draw)

    def __len__(self) -> int:
        return len(self.draw)


def _deal(draw: list[Any], own: slice) -> list[Any]:
    """Return a rank's part of a draw, whatever its order. Batches of indices stay batches."""
    indices = sorted(_indices(draw))[own]
    sizes = [len(item) for item in draw if isinstance(item, list)]
    return [*BatchSampler(indices, max(sizes), False)] if sizes else indices


def _plain(item: Any) -> Any:
    """Return an index as a value that hashes, or a batch of them as a new list."""
    if isinstance(item, Tensor | np.ndarray):
        return item.tolist()
    return [_plain(each) for each in item] if isinstance(item, list | range) else item


def _indices(draw: list[Any]) -> list[Any]:
    return [*chain.from_iterable(_indices(e) if isinstance(e, list) else [e] for e in draw)]


def _stream_limit(trainer: Trainer, loader: Any, validation: bool) -> int | None:
    """Return the batches that the Trainer takes from a loader that may be endless."""
    limit = trainer.limit_val_batches if validation else trainer.limit_train_batches
    if sized_len(loader) is not None:
        return None
    if isinstance(limit, int):
        return limit
    is_capped = trainer.max_steps > 0 and not validation
    return trainer.max_steps * trainer.accumulate_grad_batches if is_capped else None


def _stream(loader: Any, limit: int | None, doubts: list[str]) -> Iterator[Any]:
    """Yield a stream's batches up to `limit`, also each worker's short last one."""
    if isinstance(loader, DataLoader):
        loader = _copy(loader, drop_last=False)
        if type(batcher := loader.batch_sampler) is BatchSampler:
            vars(loader)["batch_sampler"] = BatchSampler(batcher.sampler, batcher.batch_size, False)
    yield from islice(loader, limit)
