"""The callback that takes a `LinearModel`, or any module's head, to its proven optimum."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from .._support.choices import DEFAULT_MAX_ITER, DEFAULT_TOL
from ..distributed.rendezvous import Rendezvous
from ..errors import InputError, require_count, require_nonnegative, require_positive
from ..linear.inputs import require_switch
from ..objective.losses import loss_name
from ..projections import L2Ball
from ..solvers.options import FitOptions
from . import patches
from .averaging import AveragingMixin
from .features import Features, features_of, read_features, warn_of_augmentation
from .head import Head, find_other_backbone, warn_of_editing_hook
from .linear_model import LinearMixin
from .node import tvw_within
from .patches import Callback, LightningModule, Patches, Target, Trainer
from .rescoring import rescore
from .strategy import GossipMixin, meet_ranks

_MAX_COMPARISONS = 100  # Of the declared loss. A vocabulary has new classes in every batch.


class PolishingMixin(Callback):
    """All of `Polishing` but its base class."""

    # For older pickles.
    _penalize_bias: bool | None = None
    _head: Head | None = None
    _lam: float | list[float] | str | None = None
    _l1 = 0.0

    def __init__(
        self,
        tol: float = DEFAULT_TOL,
        *,
        max_iter: int = DEFAULT_MAX_ITER,
        head: str | None = None,
        loss: str | None = None,
        lam: float | Sequence[float] | Literal["auto"] | None = None,
        l1: float = 0.0,
        penalize_bias: bool | None = None,
        class_weight: str | Sequence[float] | Mapping[int, float] | Tensor | None = None,
        targets: Callable[[Any], Any] | None = None,
        sample_weight: Callable[[Any], Any] | None = None,
    ) -> None:
        self._penalize_bias = require_switch("penalize_bias", penalize_bias)
        self._limits = {
            "tol": require_positive("tol", tol),
            "max_iter": require_count("max_iter", max_iter),
        }
        self._lam, self._l1 = _checked_lam(lam), require_nonnegative("l1", l1)
        functions = {"targets": targets, "sample_weight": sample_weight}
        if head is None:
            for name, value in ({"loss": loss, "class_weight": class_weight} | functions).items():
                if value is not None:
                    raise InputError(
                        f"Polishing takes {name} only with head=. A LinearModel has its own."
                    )
        else:
            if not isinstance(head, str) or loss is None or lam is None:
                raise InputError(
                    "Polishing's head is the name of a torch.nn.Linear, and needs loss and lam, as "
                    'in Polishing(head="classifier", loss="logistic", lam=1e-3).'
                )
            for name, function in functions.items():
                if not (function is None or callable(function)):
                    raise InputError(f"Polishing's {name} must be a function of a batch.")
            self._head = Head(head, loss_name(loss), class_weight, targets, sample_weight)
            self._penalize_bias = bool(self._penalize_bias)
        self._has_seen_batch = self._is_done = False
        self._saved_at: dict[str, int] = {}  # The step at which each checkpoint was written.

    @property
    def _chooses_lam(self) -> bool:
        return isinstance(self._lam, list | str)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        patches.warn_of_other_package(self, trainer)
        if len(patches.callbacks_of(trainer, PolishingMixin)) > 1:
            raise InputError(
                "The Trainer has Polishing twice. Keep one, and polish another head in a second "
                "fit, with max_epochs=0."
            )
        self._problem(trainer)
        if self._head is not None:
            _require_one_backbone(trainer, self._head)
        if self._chooses_lam and not trainer.enable_validation:
            raise InputError(
                "Polishing chooses lam by the loss on the validation rows, but this fit has no "
                "validation. Give it a validation loader and a validation_step, or give one lam."
            )
        self._has_seen_batch = self._is_done = False
        self._comparisons_left, self._compared = _MAX_COMPARISONS, set[tuple[float, bool]]()
        Patches.of(trainer).replace(Target.SAVE, partial(self._note_saving, trainer))
        Patches.of(trainer).after(Target.FIT, partial(self.on_train_end, trainer, pl_module))

    def on_train_batch_start(self, trainer: Trainer, _: object, batch: Any, *__: Any) -> None:
        self._check_first_batch(trainer, batch)  # So that a mistake shows before training.

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        is_removed = self not in patches.callbacks_of(trainer, PolishingMixin)  # As by Tuner.
        if self._is_done or is_removed or vars(trainer)["fast_dev_run"]:
            return
        self._is_done = True
        for averaging in patches.callbacks_of(trainer, AveragingMixin):
            averaging._deliver(trainer)  # Whatever the callbacks' order, this comes first.
        for name, value in self._polish(trainer).items():
            trainer.callback_metrics[name] = torch.tensor(value, dtype=torch.float64)
        rescore(trainer, {k for k, step in self._saved_at.items() if step == trainer.global_step})

    def _note_saving(
        self, trainer: Trainer, save: Callable[..., None], filepath: Any, *args: Any, **options: Any
    ) -> None:
        self._saved_at[str(filepath)] = trainer.global_step
        save(filepath, *args, **options)

    def _problem(self, trainer: Trainer) -> tuple[nn.Linear, dict[str, Any]]:
        """Return the layer to polish, and `polish`'s options."""
        module: Any = trainer.lightning_module
        lam = self._lam
        if self._head is None:
            group = _parameter_group(trainer)
            layer, weighting = module.linear, module._row_weights.weighting
            lam = group["lam"] if lam is None else lam
        else:
            layer, weighting = self._head.checked_layer(module), self._head.weighting(module)
        options = {"loss": weighting.loss.name, "lam": lam, "l1": self._l1, **self._limits}
        options |= {"penalize_bias": self._penalize_bias, "class_weight": weighting.class_weight}
        return layer, options

    def _check_first_batch(self, trainer: Trainer, batch: Any) -> None:
        if self._has_seen_batch:
            return
        self._has_seen_batch = True
        if self._head is None:
            features_of(trainer, batch, "Polishing")
        else:
            warn_of_editing_hook(trainer, batch)
            self._compare_losses(trainer, self._head, batch)

    def _compare_losses(self, trainer: Trainer, head: Head, batch: Any) -> None:
        """Check the declared loss on a batch that has a new class, which may have a new weight.

        In a batch of one class the weights may cancel, so a class among others counts as new again.
        """
        classes = head.classes_in(trainer, batch) if self._comparisons_left else set()
        if new := {(each, len(classes) > 1) for each in classes} - self._compared:
            lam = self._lam if isinstance(self._lam, float) else math.nan
            has_warned = head.warn_of_other_loss(trainer, batch, lam, self._l1)
            self._comparisons_left = 0 if has_warned else self._comparisons_left - 1
            self._compared |= new

    def _features_of(self, trainer: Trainer, batch: Any) -> Features:
        self._check_first_batch(trainer, batch)  # There may have been no training.
        if self._head is None:
            return features_of(trainer, batch, "Polishing")
        if not trainer.validating:
            self._compare_losses(trainer, self._head, batch)
        return self._head.features_of(trainer, batch)

    def _polish(self, trainer: Trainer) -> dict[str, float]:
        """Put the optimum into the module, log its measures, and return them."""
        # Only now is the compiler imported.
        from ..linear.polishing import polish_path, polish_rows
        from .curves import Curves

        (layer, options), rendezvous = self._problem(trainer), meet_ranks(trainer)
        self._compare_backbones(trainer, layer, rendezvous)
        of_batch = partial(self._features_of, trainer)

        def read() -> Features:
            rows = read_features(trainer, of_batch)
            warn_of_augmentation(trainer, of_batch)
            return rows

        linear, curves, lam = copy.deepcopy(layer), Curves(trainer), options["lam"]
        shows = trainer.progress_bar_callback is not None
        if self._chooses_lam:
            held_out = partial(read_features, trainer, of_batch, validation=True)
            lam, gap = polish_path(
                linear, read, held_out, options, rendezvous, [curves], progress=shows
            )
        else:
            gap = polish_rows(linear, read, options, rendezvous, [curves], progress=shows)
        if self._lam is None:  # A ball belongs to the λ of training.
            self._require_within_ball(trainer, linear)
        layer.load_state_dict(linear.state_dict())
        result = {"network/gap": gap, "network/objective": curves.objective}
        result |= {"network/lam": lam} if self._chooses_lam else {}
        curves.log(result)
        return result

    def _compare_backbones(self, trainer: Trainer, layer: nn.Linear, ranks: Rendezvous) -> None:
        if (difference := find_other_backbone(trainer, layer, ranks)) is None:
            return
        message = (
            f"The ranks' backbones differ: {difference}. So Polishing would prove nothing about "
            "the model that is saved. Give all ranks the same, or add TimeWeightedAveraging."
        )
        if self._head is not None:
            trainer.strategy.barrier()  # Rank 0 takes the store with it, so it stays until now.
            raise InputError(message)
        if trainer.is_global_zero:  # A LinearModel's ranks may keep buffers of their own.
            warnings.warn(message, stacklevel=2)

    def _require_within_ball(self, trainer: Trainer, linear: nn.Linear) -> None:
        module: Any = trainer.lightning_module
        group, loss = _parameter_group(trainer), module._row_weights.weighting.loss
        # A ball's radius comes from the penalty, which says nothing of a free bias.
        is_free = FitOptions(penalize_bias=self._penalize_bias).frees_bias(loss, group["lam"])
        norm = torch.nn.utils.get_total_norm(
            [linear.weight] if is_free else linear.parameters()
        ).item()
        if (ball := group["projection"]) is not None and norm > ball.radius:
            raise InputError(
                f"The optimum has the norm {norm:.3g}, outside the {ball}, and Polishing can't "
                "keep to a ball. Widen it, as suggest_settings does, or leave Polishing out."
            )


def _checked_lam(lam: Any) -> float | list[float] | str | None:
    if lam is None:
        return None
    if not isinstance(lam, str) and np.ndim(lam) == 0:
        return float(require_nonnegative("lam", lam))
    from ..linear.polishing import checked_lams  # It is slow to import.

    return checked_lams(lam)


def _require_one_backbone(trainer: Trainer, head: Head) -> None:
    """Refuse, before training, a run that can't end with one backbone to hold fixed."""
    strategy = trainer.strategy
    sharding = {"FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy"}
    if sharding & {kind.__name__ for kind in type(strategy).__mro__}:
        raise InputError(
            f"Polishing needs the whole module on each rank, and {type(strategy).__name__} splits "
            "it. Use one device, DDP or gossip."
        )
    for each in patches.callbacks_named(trainer, "WeightAveraging", "StochasticWeightAveraging"):
        raise InputError(
            f"{type(each).__name__} would overwrite the head that Polishing proves. Polish its "
            "model in a second fit, with max_epochs=0."
        )
    groups = [group for each in trainer.optimizers for group in each.param_groups]
    trained = {each for group in groups for each in group["params"] if each.requires_grad}
    if (
        isinstance(strategy, GossipMixin)
        and trainer.world_size > 1
        and 0 not in (trainer.max_epochs, trainer.max_steps)
        and trained - {*head.layer(trainer.lightning_module).parameters()}
        and not patches.callbacks_of(trainer, AveragingMixin)
    ):
        raise InputError(
            "Under gossip the ranks' backbones differ once they train, and Polishing needs one. "
            "Add TimeWeightedAveraging, or freeze all but the head."
        )


def _parameter_group(trainer: Trainer) -> dict[str, Any]:
    """Return TVW's options, if what it minimizes is what the polish would."""
    module = trainer.lightning_module
    if not isinstance(module, LinearMixin):
        raise InputError(
            f"Polishing needs a LinearModel, not a {type(module).__name__}, or else the name of "
            "the module's last torch.nn.Linear, as in Polishing(head=..., loss=..., lam=...)."
        )
    optimizers = [tvw_within(each) for each in trainer.optimizers]
    every_group = [group for each in optimizers if each for group in each.param_groups]
    groups = [g for g in every_group if any(each.requires_grad for each in g["params"])]
    trained = {each for group in groups for each in group["params"] if each.requires_grad}
    causes = {
        "training_step is overridden, so the loss may be another": not module._has_own_step(),
        "the optimizer is not TVW": not (optimizers and all(optimizers)),
        "other weights train than those of `linear`, all of them": trained
        != {*module.linear.parameters()},
        "the parameter groups differ in lam or in their projection": any(
            (g["lam"], g["projection"]) != (groups[0]["lam"], groups[0]["projection"])
            for g in groups
        ),
        "penalize is False": not all(group["penalize"] for group in groups),
        "the projection is no L2Ball": any(
            not isinstance(group["projection"], L2Ball | None) for group in groups
        ),
    }
    for cause, found in causes.items():
        if found:
            raise InputError(
                f"Polishing minimizes LinearModel's own loss and penalty, but {cause}. "
                "Change that, or declare the problem with head=, loss= and lam=."
            )
    return groups[0]
