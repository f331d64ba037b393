"""The last `torch.nn.Linear` of any module: its rows, its loss, and the backbone in front of it.

Only the module's own steps know how a batch gets to the head. So they are run, with a hook there.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ..distributed.process_groups import copy_from_rank_zero
from ..distributed.rendezvous import Rendezvous
from ..errors import InputError
from ..linear.inputs import IGNORED_CLASS
from ..linear.weighting import Weighting
from ..objective.losses import Loss, make_loss
from . import patches
from .checkpoints import digest, is_dense
from .features import Features, copy_of, evaluating
from .node import random_state, set_random_state
from .patches import Trainer, replaced
from .strategy import GossipMixin

TARGET_KEYS = ("labels", "label", "target", "y")
# Two losses are alike within this share, or within so many roundings of a narrow type.
_TOLERANCE, _ROUNDINGS = 1e-3, 3
_MEAN_RATIO = 0.75  # A mean over several outputs has at most half the slopes of their sum.


class _Reached(BaseException):
    """Ends a step early, with a tensor. A user's `except Exception` lets it through."""


@dataclass(frozen=True)
class Head:
    """What `Polishing` was told about a module's head."""

    name: str
    loss: str
    class_weight: Any = None
    targets: Callable[[Any], Any] | None = None
    sample_weight: Callable[[Any], Any] | None = None

    def layer(self, module: nn.Module) -> nn.Linear:
        """Return the head, once `checked_layer` has passed it."""
        return cast(nn.Linear, module.get_submodule(self.name))

    def checked_layer(self, module: nn.Module) -> nn.Linear:
        """Return the head, if changing it changes nothing else. This walks the whole module."""
        layer = None
        with suppress(AttributeError):
            layer = module.get_submodule(self.name)
        if not isinstance(layer, nn.Linear):
            names = [name for name, each in module.named_modules() if isinstance(each, nn.Linear)]
            raise InputError(
                f"Polishing's head must name a torch.nn.Linear, and {self.name!r} does not. The "
                f"module's last ones are {names[-3:]}."
            )
        if type(layer).forward is not nn.Linear.forward or not isinstance(
            layer.weight, nn.Parameter
        ):
            raise InputError(
                f"Polishing's head must be a plain torch.nn.Linear, but {self.name!r} is pruned or "
                "parametrized, or has a forward of its own."
            )
        own = {*layer.parameters(recurse=False)}
        for name, other in module.named_modules():
            if other is not layer and own & {*other.parameters(recurse=False)}:
                raise InputError(
                    f"The head {self.name!r} shares its weights with {name!r}, so Polishing can't "
                    "hold the rest of the module fixed. Give the head weights of its own."
                )
        return layer

    def weighting(self, module: nn.Module) -> Weighting:
        """Return the declared loss, with its class weights."""
        loss = make_loss(self.loss, self.layer(module).out_features)
        return Weighting.of(loss, self.class_weight)

    def features_of(self, trainer: Trainer, batch: Any) -> Features:
        """Return a batch's rows. The step ends at the head, before it can update anything."""

        def stop(_: nn.Module, args: tuple[Any, ...], options: dict[str, Any]) -> None:
            raise _Reached(*args, *options.values())

        labels = self._labels(batch)  # First, as a step may pop them from a dictionary.
        layer = self.layer(trainer.lightning_module)
        step = "validation_step" if trainer.validating else "training_step"
        try:
            with layer.register_forward_pre_hook(stop, with_kwargs=True), _dry_run(trainer):
                patches.call_step(trainer, step, batch)
        except _Reached as reached:
            return self._rows(reached.args[0], *labels, make_loss(self.loss, layer.out_features))
        except _Backward:
            pass
        raise InputError(
            f"Polishing reads the head's inputs from {step}, which did not call {self.name!r}. "
            "Name the layer that gives the scores, and call it as a module."
        )

    def classes_in(self, trainer: Trainer, batch: Any) -> set[float]:
        """Return a number for each class in a batch, or for each label's 0 and 1.

        All amounts count as one class, and a batch without rows has none.
        """
        loss = make_loss(self.loss, self.layer(trainer.lightning_module).out_features)
        targets, _ = self._labels(batch)
        if loss.regression:
            return {0.0} if targets.numel() else set()
        if targets.is_floating_point() and targets.shape[-1:] == (loss.outputs,):
            targets = (targets > 0) + 2 * torch.arange(loss.outputs, device=targets.device)
        return {*targets.unique().tolist()} - {IGNORED_CLASS}

    def warn_of_other_loss(self, trainer: Trainer, batch: Any, lam: float, l1: float) -> bool:
        """Warn, and return True, if `training_step` has another loss. `lam` may be NaN."""
        _, targets, _ = self.features_of(trainer, copy_of(batch))
        if not len(targets):
            return False
        try:
            difference = self._difference(trainer, copy_of(batch), lam, l1)
        except Exception as error:  # The step is the user's, and may need a real training run.
            difference = f"it could not compare the two ({type(error).__name__}: {error})"
        if difference:
            warnings.warn(
                f"Polishing minimizes the {self.loss} loss of {self.name!r}, which may not be what "
                f"training_step does: {difference}. Look for class weights, row weights, label "
                "smoothing or other targets. The proof is for the loss that Polishing was given.",
                stacklevel=2,
            )
        return bool(difference)

    def _difference(self, trainer: Trainer, batch: Any, lam: float, l1: float) -> str | None:
        """Say how the two losses differ, in their values or in their slopes in the scores.

        A new head's scores are near zero, where most losses agree. So others stand in for them.
        """
        module, labels, calls = trainer.lightning_module, self._labels(batch), []
        layer, weighting = self.layer(module), self.weighting(module)

        def stand_in(_: nn.Module, __: Any, scores: Tensor) -> Tensor:
            drawn = torch.randn(scores.shape, generator=torch.Generator().manual_seed(0))
            calls.append(drawn.to(scores).requires_grad_())
            torch.set_grad_enabled(True)  # Until the dry run ends. The backbone needs no graph.
            return calls[-1].clone()

        try:
            with layer.register_forward_hook(stand_in), _dry_run(trainer):
                module.training = True  # For a loss that reads it. The layers stay in eval mode.
                output = patches.call_step(trainer, "training_step", batch)
        except _Backward as backward:
            output = backward.args[0]
        theirs = output.get("loss") if isinstance(output, Mapping) else output
        if len(calls) != 1:
            return f"that calls the head {len(calls)} times, and only the first call's rows count"
        if not isinstance(theirs, Tensor):
            return None  # The step has skipped this batch.
        with torch.enable_grad():
            scores, targets, weights = self._rows(calls[0], *labels, weighting.loss)
            declared = _mean_loss(weighting, scores, targets, weights)
            slopes, own = (torch.autograd.grad(each, calls[0])[0] for each in (theirs, declared))
        slopes, own = (self._rows(each, *labels, weighting.loss)[0] for each in (slopes, own))
        slopes, own = slopes.cpu().double(), own.cpu().double()

        # Weights may be scaled by the batch or by all rows, and torch's losses of several outputs
        # take their mean where ours take their sum. Neither makes it another loss.
        scales = own.new_ones(len(own), 1)
        if weighting.class_weight == "balanced":  # One batch can't tell each class's weight.
            classes = weighting.loss.desired(own, targets.cpu()).unique(dim=0, return_inverse=True)
            for rows in (classes[1] == each for each in range(len(classes[0]))):
                scales[rows] = _ratio(slopes[rows], own[rows])
        elif weights is not None or weighting.class_weight is not None:
            scales *= _ratio(slopes, own)
        elif not weighting.loss.coupled and _ratio(slopes, own) < _MEAN_RATIO:
            scales /= layer.out_features
        tolerance = max(_TOLERANCE, _ROUNDINGS * torch.finfo(calls[0].dtype).eps)
        value, expected = theirs.item(), declared.item() * scales.mean().item()
        values = f"on one batch, with trial scores, that gives {value:.4g}, against {expected:.4g}"
        if (error := (slopes - scales * own).norm() / slopes.norm()) > tolerance:
            return f"{values}, and the gradients differ by {error:.1%}"
        # The deviances differ from torch's losses by a constant. A step may add the penalty itself.
        if weighting.loss.log_link or weighting.class_weight == "balanced":
            return None
        sums = (expected + each for each in _penalties(layer, lam, l1))
        return None if any(math.isclose(value, s, rel_tol=tolerance) for s in sums) else values

    def _labels(self, batch: Any) -> tuple[Tensor, Tensor | None]:
        """Return a batch's targets, and its weights if it has any."""
        targets = _default_targets(batch) if self.targets is None else self.targets(batch)
        weights = None if self.sample_weight is None else self.sample_weight(batch)
        try:
            return torch.as_tensor(targets), None if weights is None else torch.as_tensor(weights)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(
                f"Polishing needs tensors of targets and weights, but a batch's targets are a "
                f"{type(targets).__name__}. Give it targets=lambda batch: ..., and the same for "
                "sample_weight."
            ) from None

    def _rows(
        self, inputs: Tensor, targets: Tensor, weights: Tensor | None, loss: Loss
    ) -> Features:
        """Return a row for each item of a batch, or for each token, without the ignored ones."""
        leading, given = inputs.shape[:-1], targets.shape
        count, targets = leading.numel(), targets.to(inputs.device)
        if targets.numel() not in (count, count * loss.outputs) or (
            given[: len(leading)] != leading and len(leading) > 1
        ):
            raise InputError(
                f"The head {self.name!r} scores rows of the shape {tuple(leading)}, but a batch's "
                f"targets have the shape {tuple(given)}. Give Polishing targets=lambda batch: ..., "
                "with a target for each row."
            )
        if weights is not None:
            weights = _weight_of_each_row(weights.to(inputs.device), given, count)
        one_a_row = targets.numel() == count
        targets = targets.reshape((count,) if one_a_row else (count, loss.outputs))
        inputs = inputs.reshape(count, -1) if is_dense(inputs) else inputs.to_sparse_coo()
        if loss.regression or not one_a_row or not targets.dtype.is_signed:
            kept = torch.arange(count, device=inputs.device)
        else:
            kept = (targets != IGNORED_CLASS).nonzero()[:, 0]
        # This copies, so a row that is a view, such as a first token, frees the rest of its tensor.
        return (
            inputs.index_select(0, kept),
            targets[kept],
            None if weights is None else weights[kept],
        )


def warn_of_editing_hook(trainer: Trainer, batch: Any) -> None:
    """Warn if the module's `on_train_batch_start` edits a batch, as the polish doesn't run it."""
    edited = copy_of(batch)
    with suppress(Exception), _dry_run(trainer):  # The hook may need a real training run.
        trainer.lightning_module.on_train_batch_start(edited, 0)
    before, after = ([digest(t) for t in tree_leaves(b) if is_dense(t)] for b in (batch, edited))
    if before != after:
        warnings.warn(
            "The module's on_train_batch_start changes the batch, and Polishing doesn't run it, so "
            "its proof is for other rows. Make that change in on_after_batch_transfer.",
            stacklevel=2,
        )


def find_other_backbone(trainer: Trainer, head: nn.Module, rendezvous: Rendezvous) -> str | None:
    """Say where the ranks differ outside the head. Under DDP, all take rank 0's buffers."""
    if trainer.world_size == 1:
        return None
    module, own = trainer.lightning_module, {*head.parameters()}
    ignored = getattr(module, "_ddp_params_and_buffers_to_ignore", ())
    buffers = {k: v for k, v in module.named_buffers() if k not in ignored and is_dense(v)}
    if not isinstance(trainer.strategy, GossipMixin):
        first, *others = rendezvous.share({k: f"{v.dtype}{v.shape}" for k, v in buffers.items()})
        alike = [k for k in first if all(each.get(k) == first[k] for each in others)]
        copy_from_rank_zero([buffers[name] for name in alike], None)
    named = [*module.named_parameters(), *module.named_buffers()]
    first, *others = rendezvous.share({k: digest(v) for k, v in named if v not in own})
    for rank, theirs in enumerate(others, start=1):
        for name in first | theirs:
            if first.get(name) != theirs.get(name):
                return f"{name!r} of rank {rank} is not that of rank 0"
    return None


class _Backward(BaseException):
    """Ends a step under manual optimization, with its loss, before it can change a weight."""


@contextmanager
def _dry_run(trainer: Trainer) -> Iterator[None]:
    """Let a step run in evaluation mode, and leave logs, lists and random numbers as they are."""

    def backward(loss: Tensor, *_: Any, **__: Any) -> None:
        raise _Backward(loss)

    module, before = trainer.lightning_module, random_state(trainer)
    with ExitStack() as stack:
        stack.callback(set_random_state, trainer, before)
        stack.enter_context(replaced(module, "log", lambda *_, **__: None))
        stack.enter_context(replaced(module, "manual_backward", backward))
        stack.enter_context(patches.keeping_metrics(module))
        owners = *reversed(type(module).__mro__), module
        for name, value in {k: v for each in owners for k, v in vars(each).items()}.items():
            if type(value) is list:  # Steps often collect their outputs in one.
                stack.enter_context(replaced(module, name, [*value]))
        stack.callback(setattr, module, "training", module.training)
        stack.enter_context(evaluating(trainer))
        stack.enter_context(torch.compiler.set_stance("force_eager"))  # Or no hook may run.
        yield


def _default_targets(batch: Any) -> Any:
    found = f"a {type(batch).__name__}"
    if isinstance(batch, Mapping):
        for key in TARGET_KEYS:
            if key in batch:
                return batch[key]
        found += f" with the keys {list(batch)}"
    elif isinstance(batch, tuple | list) and len(batch) > 1:
        return batch[1]
    raise InputError(
        f"Polishing finds no targets in a batch that is {found}. It takes a tuple's second item, "
        f"or one of the keys {list(TARGET_KEYS)}. Give it targets=lambda batch: ..."
    )


def _weight_of_each_row(weights: Tensor, targets: torch.Size, count: int) -> Tensor:
    if weights.numel() == count:
        return weights.reshape(count)
    if weights.numel() == len(weights) and weights.shape[:1] == targets[:1]:  # Of whole sequences.
        return weights.reshape(-1).repeat_interleave(count // len(weights))
    raise InputError(
        f"Polishing's sample_weight returned the shape {tuple(weights.shape)}, for targets of the "
        f"shape {tuple(targets)}. Give one weight for each row, or for each sequence."
    )


def _mean_loss(
    weighting: Weighting, scores: Tensor, targets: Tensor, weights: Tensor | None
) -> Tensor:
    scores, loss = scores.cpu().double(), weighting.loss
    desired = loss.desired(scores, targets.cpu()).double()
    weights = None if weights is None else weights.cpu()
    factors = torch.from_numpy(
        weighting.factors(weighting.totals(desired, weights, "sample_weight"))
    )
    losses = loss.values(scores, desired).sum(dim=1)
    return (weighting.row_weights(desired, weights, factors) * losses).mean()


def _ratio(slopes: Tensor, others: Tensor) -> float:
    return (slopes.norm() / others.norm().clamp(min=1e-300)).item()


def _penalties(layer: nn.Linear, lam: float, l1: float) -> list[float]:
    """Return no penalty, that of the weights, and that of the weights and the bias."""
    weight = layer.weight.detach().float()
    of_weights = lam / 2 * weight.square().sum().item() + l1 * weight.abs().sum().item()
    of_bias = 0.0 if layer.bias is None else lam / 2 * layer.bias.detach().square().sum().item()
    return [0.0, of_weights, of_weights + of_bias]
