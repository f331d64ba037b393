"""Reading a user's loader outside of training: all of its rows once, an epoch, or a sample.

Training may drop a short batch, pad the ranks' shards, or let them overlap. None of that matters
to SGD, but a proof is of the very rows that were read.
"""

import base64
import copy
import hashlib
import math
import random
import warnings
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum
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
from .strategy import meet_ranks

# A rank's sample ends at either bound. The rows are enough for the 16 steepest directions.
SAMPLE_ROWS, SAMPLE_BYTES = 2048, 2**28


class _Doubt(Enum):
    """Why the rows that were read may not be all of the user's, each once."""

    REPEATS = (
        "draws rows with replacement, or repeats some, so Polishing uses the rows of one such "
        "draw. To count each row once, use a sampler without replacement, and weigh the rows."
    )
    OMITS = (
        "leaves out some rows in each epoch, so Polishing uses the rows of one such draw. To "
        "count each row once, use a sampler that yields them all."
    )
    DEALT_TWICE = (
        "has other rows on each rank, and a DistributedSampler takes only a part of those, so "
        "Polishing misses the rest. If the ranks have rows of their own, leave that sampler out, "
        "and give the Trainer use_distributed_sampler=False."
    )
    OVERLAPS = (
        "gives some indices to several ranks. If the ranks hold the same data set, Polishing "
        "counts those rows more than once. Use torch's DistributedSampler, or shards that don't "
        "overlap."
    )
    CUT = (
        "is a stream that goes on beyond the Trainer's limit on batches or steps, so Polishing "
        "uses only the rows up to that limit. If the stream ends, give it a __len__."
    )
    RESUMED = (
        "goes on from where it last stopped, so Polishing may miss its earlier rows. Use a loader "
        "that starts anew each time it is read, or end training with an epoch."
    )


@dataclass
class _Findings:
    """What came to light while a rank's rows were chosen."""

    doubts: list[_Doubt] = field(default_factory=list)
    dealt: str | None = None  # A digest of the indices that the ranks have split among them.


def each_row_once(trainer: Trainer, loader: Any, *, validation: bool = False) -> Iterator[Any]:
    """Yield this rank's batches of a loader, so that every row counts once over all ranks.

    `loader` is as the Trainer has set it up. The batches are the loader's own kind, and not yet on
    the device. Where the rows are in doubt, this warns. All ranks must call it.
    """
    role = "validation" if validation else "training"
    if _is_several(trainer, loader, validation):
        raise InputError(f"Polishing reads one {role} loader, not several. Join them into one.")
    findings, draw = _Findings(), None
    if is_indexed(loader):
        name = _sampler_name(loader)
        draw = _own_draw(getattr(loader, name), findings)
        batches: Iterable[Any] = _copy(loader, **{name: draw})
    else:
        batches = _stream(trainer, loader, validation, findings)
    if trainer.world_size > 1:
        _compare_ranks(trainer, loader, draw, findings)
    is_shown = trainer.is_global_zero and trainer.progress_bar_callback is not None
    with progress_bar(f"Reading the {role} rows", is_shown, sized_len(batches)) as bar:
        for batch in batches:
            if batch is not None:  # A collate function's way to skip a batch.
                yield batch
            bar.update()
    if findings.doubts:
        warnings.warn(f"The {role} loader {findings.doubts[0].value}", stacklevel=2)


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


def _is_several(trainer: Trainer, loader: Any, validation: bool) -> bool:
    if not isinstance(loader, list):  # A list may hold loaders, or batches.
        return isinstance(loader, dict | tuple)
    if validation:
        return any(isinstance(each, DataLoader) for each in loader)
    return len(training_loaders(trainer)) > 1


def _sampler_name(loader: DataLoader[Any]) -> str:
    """Return the attribute that gives the loader an item for each batch."""
    return "sampler" if loader.batch_sampler is None else "batch_sampler"


def _copy(loader: DataLoader[Any], **changes: Any) -> DataLoader[Any]:
    """Return a loader that shares no workers with this one."""
    loader = copy.copy(loader)
    vars(loader).update(changes, persistent_workers=False, _iterator=None)
    return loader


def _own_draw(sampler: Any, findings: _Findings) -> list[Any]:
    """Return what a sampler yields on this rank, with nothing dropped, padded or dealt twice."""
    if type(sampler) is BatchSampler:
        return [*BatchSampler(_own_draw(sampler.sampler, findings), sampler.batch_size, False)]
    if type(sampler) is RandomSampler and not sampler.replacement:
        return [*range(len(sampler.data_source))]  # Whatever part of them an epoch takes.
    if isinstance(sampler, DistributedSampler):
        own = slice(sampler.rank, None, sampler.num_replicas)
        # Lightning wraps a user's sampler, and each rank deals from a shuffle of its own.
        if (wrapped := getattr(sampler.dataset, "_sampler", None)) is not None:
            return _deal(_own_draw(wrapped, findings), own, findings)
        if type(sampler).__iter__ is DistributedSampler.__iter__:
            return _deal([*range(sized_len(sampler.dataset) or 0)], own, findings)
    return _users_draw(sampler, findings)


def _users_draw(sampler: Any, findings: _Findings) -> list[Any]:
    """Return an epoch of any other sampler, or batch sampler, and check it against a second."""
    attributes = getattr(sampler, "__dict__", {})
    shards = {
        name: _Shard(each, _own_draw(each, findings))
        for name, each in attributes.items()
        if isinstance(each, DistributedSampler)
    }
    if shards or attributes.get("drop_last"):
        sampler = copy.copy(sampler)
        vars(sampler).update(shards, drop_last=False)
    draw = [_plain(item) for item in sampler]
    if hasattr(sampler, "set_epoch") and not shards:  # Or it would only repeat its draw.
        sampler = copy.copy(sampler)
        sampler.set_epoch(getattr(sampler, "epoch", 0) + 1)
    again = [_plain(item) for item in sampler]
    counts, recounts = (Counter(map(_key, _indices(each))) for each in (draw, again))
    is_short = any(counts.total() < len(_indices(shard.draw)) for shard in shards.values())
    if getattr(sampler, "replacement", False) or len({*counts.values()}) > 1:
        findings.doubts.append(_Doubt.REPEATS)
    elif counts != recounts or is_short:
        findings.doubts.append(_Doubt.OMITS)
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


def _deal(draw: list[Any], own: slice, findings: _Findings) -> list[Any]:
    """Return a rank's part of a draw, whatever its order. Batches of indices stay batches."""
    indices = sorted(_indices(draw), key=_key)
    findings.dealt = hashlib.sha256(repr(indices).encode()).hexdigest()
    sizes = [len(item) for item in draw if isinstance(item, list)]
    return [*BatchSampler(indices[own], max(sizes), False)] if sizes else indices[own]


def _plain(item: Any) -> Any:
    """Return an index as a plain value, or a batch of them as a new list."""
    if isinstance(item, Tensor | np.ndarray | np.generic):
        return item.tolist()
    return [_plain(each) for each in item] if isinstance(item, list | range) else item


def _key(index: Any) -> int | str:
    """Return what sorts and counts an index, which a data set may take in any form."""
    return index if isinstance(index, int) else repr(index)


def _indices(draw: list[Any]) -> list[Any]:
    return [*chain.from_iterable(_indices(e) if isinstance(e, list) else [e] for e in draw)]


def _compare_ranks(
    trainer: Trainer, loader: Any, draw: list[Any] | None, findings: _Findings
) -> None:
    """Check that the ranks have split the same indices, or else that their own don't overlap."""
    rows, marks = sized_len(loader.dataset) if draw is not None else None, None
    if draw is not None and rows and findings.dealt is None:
        indices = _indices(draw)
        if all(isinstance(each, int) and 0 <= each < rows for each in indices):
            is_own = np.bincount(np.array(indices, np.int64), minlength=rows) > 0
            marks = base64.b64encode(zlib.compress(np.packbits(is_own).tobytes())).decode()
    dealt, sizes, every = zip(
        *meet_ranks(trainer).share([findings.dealt, rows, marks]), strict=True
    )
    if len({*dealt}) > 1:
        findings.doubts.append(_Doubt.DEALT_TWICE)
    elif len({*sizes}) == 1 and all(every):
        bits = (np.frombuffer(zlib.decompress(base64.b64decode(each)), np.uint8) for each in every)
        counts = np.asarray(sum(np.unpackbits(each).astype(np.int32) for each in bits))
        if len(np.unique(counts[counts > 0])) > 1:  # Equal repeats leave a mean as it is.
            findings.doubts.append(_Doubt.OVERLAPS)


def _stream_limit(trainer: Trainer, loader: Any, validation: bool) -> int | None:
    """Return the batches that the Trainer takes from a loader that may be endless."""
    limit = trainer.limit_val_batches if validation else trainer.limit_train_batches
    if sized_len(loader) is not None:
        return None
    if isinstance(limit, int):
        return limit
    is_capped = trainer.max_steps > 0 and not validation
    return trainer.max_steps * trainer.accumulate_grad_batches if is_capped else None


def _stream(trainer: Trainer, loader: Any, validation: bool, findings: _Findings) -> Iterator[Any]:
    """Yield a stream's batches, also each worker's short last one."""
    limit, length = _stream_limit(trainer, loader, validation), sized_len(loader)
    owners = loader, getattr(loader, "dataset", None)
    is_under_way = not validation and trainer.global_step and not trainer.is_last_batch
    resumes = is_under_way and any(hasattr(each, "state_dict") for each in owners)
    if isinstance(loader, DataLoader):
        loader, length = _copy(loader, drop_last=False), None  # Its length is only an estimate.
        if type(batcher := loader.batch_sampler) is BatchSampler:
            vars(loader)["batch_sampler"] = BatchSampler(batcher.sampler, batcher.batch_size, False)
    batches, count = iter(loader), 0
    for batch in islice(batches, limit):
        count += 1
        yield batch
    if count == limit and [*islice(batches, 1)]:
        findings.doubts.append(_Doubt.CUT)
    elif (batches is loader or resumes) if length is None else count < length:
        findings.doubts.append(_Doubt.RESUMED)
