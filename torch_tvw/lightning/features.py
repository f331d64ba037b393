"""What a `LinearModel`'s linear layer is given, for each of a rank's training rows once."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import torch
from lightning_fabric.utilities.data import sized_len
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

from ..errors import InputError
from .patches import Trainer, training_loaders


def read_features(trainer: Trainer) -> tuple[Tensor, Tensor]:
    """Return the features and the targets of all of this rank's rows."""
    module, pairs = trainer.lightning_module, []
    trainer.fit_loop.setup_data()
    loader = trainer.train_dataloader
    if isinstance(loader, dict | tuple) or (
        isinstance(loader, list) and len(training_loaders(trainer)) > 1
    ):
        raise InputError("Polishing reads one training loader, not several. Join them into one.")
    sampler = getattr(loader, "sampler", None)
    # Lightning wraps a user's own sampler, to deal its rows to the ranks.
    sampler = getattr(getattr(sampler, "dataset", None), "_sampler", sampler)
    if getattr(sampler, "replacement", False):
        warnings.warn(
            "The training loader draws rows with replacement, so Polishing proves the optimum of "
            "one such draw. For that of all rows, call torch_tvw.polish after fit.",
            stacklevel=2,
        )
    for batch in _batches(trainer, loader):
        batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
        pairs.append(features_of(trainer, trainer.strategy.batch_to_device(batch)))
    if not pairs:
        raise InputError("The training loader is used up. Polishing needs to read it once more.")
    features, targets = (torch.cat(parts) for parts in zip(*pairs, strict=True))
    if (own := _rows_without_padding(loader)) is not None and own < len(targets):
        return features.narrow_copy(0, 0, own), targets[:own]
    return features, targets


def features_of(trainer: Trainer, batch: Any) -> tuple[Tensor, Tensor]:
    """Return a batch's features, from any frozen backbone in evaluation mode, and its targets."""
    module, (inputs, targets), calls = trainer.lightning_module, batch, []

    def capture(_: Any, given: tuple[Tensor], scores: Tensor) -> Tensor:
        # A model at zero would hide what `forward` does to the scores, so others stand in.
        calls.append((given[0], torch.full_like(scores, -1.5)))
        return calls[-1][1].clone()

    hook = module.get_submodule("linear").register_forward_hook(capture)
    with hook, torch.no_grad(), trainer.precision_plugin.val_step_context(), evaluating(module):
        scores = module(inputs)
    if len(calls) != 1 or scores.shape != calls[0][1].shape or not torch.equal(scores, calls[0][1]):
        raise InputError(
            "Polishing needs a forward that returns what one call of `linear` does. "
            "Move what follows that call in front of it, or leave Polishing out."
        )
    features = calls[0][0]
    return features if features.layout == torch.strided else features.to_sparse_coo(), targets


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


def _batches(trainer: Trainer, loader: Any) -> Iterator[Any]:
    """Yield every batch, also a short last one. A stream ends where an epoch of training would."""
    limit = None
    if sized_len(loader) is None and isinstance(trainer.limit_train_batches, int):
        limit = trainer.limit_train_batches
    elif sized_len(loader) is None and trainer.max_steps > 0:
        limit = trainer.max_steps * trainer.accumulate_grad_batches
    batcher: Any = getattr(loader, "batch_sampler", None)
    if drops := getattr(batcher, "drop_last", False):
        batcher.drop_last = False
    try:
        yield from islice(loader, limit)
    finally:
        if drops:
            batcher.drop_last = True


def _rows_without_padding(loader: Any) -> int | None:
    """A `DistributedSampler` evens out the ranks by repeating rows at the end."""
    batcher = getattr(loader, "batch_sampler", None)
    sampler = getattr(batcher, "sampler", getattr(loader, "sampler", None))
    if batcher is None or not isinstance(sampler, DistributedSampler):
        return None
    return len(range(sampler.rank, sized_len(sampler.dataset) or 0, sampler.num_replicas))
