"""What a linear layer is given: for all of a rank's rows, a sample, or one step."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import islice
from types import MethodType
from typing import Any, TypeVar

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from ..errors import InputError
from .checkpoints import digest
from .loaders import bounded, each_row_once, epoch_batches, in_random_order, is_indexed
from .node import random_state, set_random_state
from .offload import FeatureBlocks
from .patches import Trainer, peek, reading, replaced, training_loaders

# The batches that are read twice to find augmentation, and the relative change that counts as such.
_REPEATED_BATCHES, _NOISE = 2, 1e-4

T = TypeVar("T")
Features = tuple[Tensor, Tensor, Tensor | None]
"""Some rows' features, their targets, and their weights if they have any."""


def unpack(batch: Any) -> tuple[Any, Tensor, Tensor | None]:
    """Return a batch's inputs, targets and weights, or say what it holds in their place."""
    found = f"a {type(batch).__name__}"
    if isinstance(batch, Mapping):
        found += f" with the keys {list(batch)}"
    elif isinstance(batch, Iterable) and not isinstance(batch, Tensor):
        parts = tuple(batch)
        if len(parts) in (2, 3) and all(isinstance(each, Tensor) for each in parts[1:]):
            return parts[0], parts[1], _one_a_row(*parts[1:]) if len(parts) == 3 else None
        found += f" of ({', '.join(type(each).__name__ for each in parts[:5])})"
    raise InputError(
        "LinearModel takes batches (inputs, targets) or (inputs, targets, weights), with tensors "
        f"of targets and weights, but got {found}. Return such batches from the data set, or make "
        "them in on_before_batch_transfer."
    )


def _one_a_row(targets: Tensor, weights: Tensor) -> Tensor:
    if weights.shape not in (targets.shape[:1], (*targets.shape[:1], 1)):
        raise InputError(
            f"A batch's third item has the shape {tuple(weights.shape)}, and its targets "
            f"{tuple(targets.shape)}. It must hold one weight for each row."
        )
    return weights.reshape(-1)


def require_rows(scores: Tensor) -> Tensor:
    """Return a batch's scores, if they have a row for each of its rows."""
    if scores.ndim < 2:
        raise InputError(
            f"A batch's scores have shape {tuple(scores.shape)}, and not (rows, outputs). If the "
            "batch is a single row, give the DataLoader a batch_size."
        )
    return scores


def read_features(
    trainer: Trainer, of_batch: Callable[[Any], Features], *, validation: bool = False
) -> Features:
    """Return the features, the targets and any weights of all of this rank's rows."""
    blocks, parts = FeatureBlocks(), []
    with reading(trainer, validation) as loader:
        if loader is None:
            raise InputError("Polishing needs training rows, but limit_train_batches is 0.")
        for batch in each_row_once(trainer, loader, validation=validation):
            features, targets, own = of_batch(_on_device(trainer, batch))
            blocks.append(features)
            parts.append((targets, own))
    if not parts:
        raise InputError(
            f"The {'validation' if validation else 'training'} loader is used up, or has no rows "
            f"for rank {trainer.global_rank}. Polishing needs to read it once more."
        )
    weights = None
    if any(own is not None for _, own in parts):
        weights = torch.cat([y.new_ones(len(y)) if own is None else own for y, own in parts])
    return blocks.join(), torch.cat([y for y, _ in parts]), weights


def warn_of_augmentation(trainer: Trainer, of_batch: Callable[[Any], Features]) -> None:
    """Read a few rows twice, and warn if they differ. A stream's rows can't be asked for again."""
    own: Any = trainer.train_dataloader
    if not is_indexed(own):
        return
    loader = in_random_order(own)

    def draw() -> list[Tensor]:
        batches = (each for each in islice(loader, _REPEATED_BATCHES) if each is not None)
        rows = (of_batch(_on_device(trainer, copy_of(each))) for each in batches)
        return [each for features, targets, _ in rows for each in (features, targets)]

    if not all(map(_is_alike, draw(), draw())):
        warnings.warn(
            "The training loader augments its rows, or the module draws random numbers in "
            "evaluation mode: the same rows gave other features the second time. So Polishing's "
            "proof covers one draw. For the plain rows, polish in a second fit, with max_epochs=0 "
            "and a loader without augmentation.",
            stacklevel=2,
        )


def _is_alike(first: Tensor, second: Tensor) -> bool:
    if first.shape != second.shape:
        return False
    rounding = torch.finfo(first.dtype).eps if first.is_floating_point() else 0.0
    first, second = first.cpu().double(), second.cpu().double()
    # A GPU may add in another order each time. NaN is left for the polish to report.
    return not (first - second).norm() > max(rounding, _NOISE) * first.norm()


def copy_of(batch: Any) -> Any:
    """Return a batch that a hook or a step may edit in place."""
    return apply_to_collection(batch, Tensor, Tensor.clone, allow_frozen=True)


def map_batches(trainer: Trainer, function: Callable[[Any], T]) -> list[T] | None:
    """Apply `function` to an epoch's batches without disturbing training, or None for a stream."""
    loaders, before = training_loaders(trainer), random_state(trainer)
    if len(loaders) != 1 or not is_indexed(loaders[0]):
        return None
    batches = (each for each in epoch_batches(loaders[0]) if each is not None)
    results = [function(_on_device(trainer, each)) for each in batches]
    set_random_state(trainer, before)
    return results


def sample_features(trainer: Trainer, user: str) -> list[Features]:
    """Return the features of some batches. Training still sees every batch."""
    trainer.fit_loop.setup_data()
    loaders, before = training_loaders(trainer), random_state(trainer)
    batches: Iterable[Any] = []
    if len(loaders) == 1 and is_indexed(loaders[0]):
        batches = in_random_order(loaders[0])
    elif loaders:
        steps = math.inf if trainer.max_steps < 0 else trainer.max_steps
        # What the first epoch leaves of the sample would be lost to a stream.
        limit = min(trainer.num_training_batches, steps * trainer.accumulate_grad_batches)
        batches, rewound = peek(trainer, lambda batches: bounded(batches, limit))
        if not rewound:  # Training will replay these, so their draws are not to be made again.
            before = random_state(trainer)
    copies = (copy_of(each) for each in batches if each is not None)
    sample = [*bounded(features_of(trainer, _on_device(trainer, each), user) for each in copies)]
    set_random_state(trainer, before)
    return sample


def features_of(trainer: Trainer, batch: Any, user: str) -> Features:
    """Return a batch's features, from any frozen backbone in evaluation mode, and its targets."""
    module, (inputs, targets, weights), calls = trainer.lightning_module, unpack(batch), []

    def capture(_: nn.Module, given: tuple[Tensor], scores: Tensor) -> Tensor:
        # A model at zero would hide what `forward` does to the scores, so others stand in.
        calls.append((given[0], torch.full_like(scores, -1.5)))
        return calls[-1][1].clone()

    hook = module.get_submodule("linear").register_forward_hook(capture)
    with hook, evaluating(trainer), torch.compiler.set_stance("force_eager"):  # Or no hook may run.
        scores = require_rows(module(inputs))
    if len(calls) != 1 or scores.shape != calls[0][1].shape or not torch.equal(scores, calls[0][1]):
        raise InputError(
            f"{user} needs a forward that returns what one call of `linear` does. "
            f"Move what follows that call in front of it, or leave {user} out."
        )
    features = calls[0][0]
    dense = features.layout == torch.strided
    return features if dense else features.to_sparse_coo(), targets, weights


class StepFeatures:
    """Lends the features of a training step to a second forward pass, in evaluation mode.

    That is exact if the step draws no random number and finds the same features. Both are checked
    in each epoch's first step, and again when a layer changes its mode.
    """

    def __init__(self) -> None:
        self._checked: object = None  # The epoch and the layers' modes of the last check.
        self._is_exact = False

    @contextmanager
    def around_step(self, trainer: Trainer, batch: Any, run: Callable[[], None]) -> Iterator[None]:
        """Call `run` once, before the step or after it. It may call the module on the batch."""
        module: Any = trainer.lightning_module
        situation = trainer.current_epoch, [each.training for each in module.modules()]
        expected = None
        if situation != self._checked:
            self._checked, self._is_exact = situation, False
            with suppress(InputError, NotImplementedError):  # `run` and the step report these.
                features, *_ = features_of(trainer, batch, "NetworkMonitor")
                _run_with_features(run, module, batch, features)
                expected = digest([features, random_state(trainer)])
        if expected is None and not self._is_exact:
            run()
            yield
            return
        # A forward hook would be new in each step, and torch.compile would miss it or recompile.
        seen: list[Tensor] = []
        recording = MethodType(_recording_forward, module.linear)
        with replaced(module.linear, "forward", recording), replaced(module.linear, "_seen", seen):
            yield
        if expected is not None:
            self._is_exact = digest([*seen, random_state(trainer)]) == expected
        elif len(seen) == 1:
            _run_with_features(run, module, batch, *seen)
        else:
            run()


def _recording_forward(linear: Any, features: Tensor) -> Tensor:
    linear._seen.append(features.detach())
    return type(linear).forward(linear, features)


def _run_with_features(run: Callable[[], None], module: Any, batch: Any, features: Tensor) -> None:
    (inputs, *_), forward = unpack(batch), module.forward

    def skip_backbone(*args: Any, **options: Any) -> Any:
        is_batch = len(args) == 1 and args[0] is inputs and not options
        return module.linear(features) if is_batch else forward(*args, **options)

    with replaced(module, "forward", skip_backbone):
        run()


@contextmanager
def evaluating(trainer: Trainer) -> Iterator[None]:
    """Keep an extra forward pass from drawing dropout masks or moving BatchNorm's statistics."""
    training = [each for each in trainer.lightning_module.modules() if each.training]
    for each in training:
        each.training = False
    try:
        with torch.no_grad(), trainer.precision_plugin.val_step_context():
            yield
    finally:
        for each in training:
            each.training = True


def _on_device(trainer: Trainer, batch: Any) -> Any:
    """Return a loader's batch as a training step would get it."""
    batch = trainer.precision_plugin.convert_input(batch)
    batch = trainer.lightning_module._on_before_batch_transfer(batch)
    return trainer.strategy.batch_to_device(batch)
