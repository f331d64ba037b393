"""The callback that takes a trained `LinearModel` to its proven optimum."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from .._support.choices import DEFAULT_MAX_ITER, DEFAULT_TOL
from ..errors import InputError, require_count, require_positive
from ..linear.inputs import require_switch
from ..projections import L2Ball
from ..solvers.options import FitOptions
from . import patches
from .averaging import AveragingMixin
from .features import features_of, read_features
from .linear_model import LinearMixin
from .node import tvw_within
from .patches import Callback, LightningModule, Patches, Target, Trainer
from .strategy import meet_ranks


class PolishingMixin(Callback):
    """All of `Polishing` but its base class."""

    _penalize_bias: bool | None = None  # For older pickles.

    def __init__(
        self,
        tol: float = DEFAULT_TOL,
        *,
        max_iter: int = DEFAULT_MAX_ITER,
        penalize_bias: bool | None = None,
    ) -> None:
        self._penalize_bias = require_switch("penalize_bias", penalize_bias)
        self._limits = {
            "tol": require_positive("tol", tol),
            "max_iter": require_count("max_iter", max_iter),
        }
        self._has_seen_batch = self._is_done = False
        self._saved_at: dict[str, int] = {}  # The step at which each checkpoint was written.

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        patches.warn_of_other_package(self, trainer)
        _parameter_group(trainer)
        self._has_seen_batch = self._is_done = False
        Patches.of(trainer).replace(Target.SAVE, partial(self._note_saving, trainer))
        Patches.of(trainer).after(Target.FIT, partial(self.on_train_end, trainer, pl_module))

    def on_train_batch_start(self, trainer: Trainer, _: object, batch: Any, *__: Any) -> None:
        if not self._has_seen_batch:  # So that a model that can't be polished isn't trained first.
            features_of(trainer, batch, "Polishing")
            self._has_seen_batch = True

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        is_removed = self not in patches.callbacks_of(trainer, PolishingMixin)  # As by Tuner.
        if self._is_done or is_removed or vars(trainer)["fast_dev_run"]:
            return
        self._is_done = True
        for averaging in patches.callbacks_of(trainer, AveragingMixin):
            averaging._deliver(trainer)  # Whatever the callbacks' order, this comes first.
        gap = self._polish(trainer, pl_module)
        trainer.callback_metrics["network/gap"] = torch.tensor(gap, dtype=torch.float64)
        for logger in trainer.loggers:
            logger.log_metrics({"network/gap": gap}, step=trainer.global_step)
        final = {path for path, step in self._saved_at.items() if step == trainer.global_step}
        savers = patches.callbacks_named(trainer, "ModelCheckpoint")
        if trainer.enable_validation and any(final & each.best_k_models.keys() for each in savers):
            patches.validate_again(trainer)  # Those files need the polished model's scores.
        for each in savers:
            patches.save_again(each, trainer, final)

    def _note_saving(
        self, trainer: Trainer, save: Callable[..., None], filepath: Any, *args: Any, **options: Any
    ) -> None:
        self._saved_at[str(filepath)] = trainer.global_step
        save(filepath, *args, **options)

    def _polish(self, trainer: Trainer, module: Any) -> float:
        from ..linear.polishing import polish_rows  # Only now is the compiler imported.

        group, linear = _parameter_group(trainer), copy.deepcopy(module.linear)
        options = {"loss": module._loss, "lam": group["lam"], "l1": 0.0, **self._limits}
        weighting = module._row_weights.weighting
        options |= {"penalize_bias": self._penalize_bias, "class_weight": weighting.class_weight}
        gap = polish_rows(linear, partial(read_features, trainer), options, meet_ranks(trainer))
        # A ball's radius comes from the penalty, which says nothing of a free bias.
        is_free = FitOptions(penalize_bias=self._penalize_bias).frees_bias(
            weighting.loss, group["lam"]
        )
        norm = torch.nn.utils.get_total_norm(
            [linear.weight] if is_free else linear.parameters()
        ).item()
        if (ball := group["projection"]) is not None and norm > ball.radius:
            raise InputError(
                f"The optimum has the norm {norm:.3g}, outside the {ball}, and Polishing can't "
                "keep to a ball. Widen it, as suggest_settings does, or leave Polishing out."
            )
        module.linear.load_state_dict(linear.state_dict())
        return gap


def _parameter_group(trainer: Trainer) -> dict[str, Any]:
    """Return TVW's options, if what it minimizes is what the polish would."""
    module = trainer.lightning_module
    if not isinstance(module, LinearMixin):
        raise InputError(
            f"Polishing needs a LinearModel, not a {type(module).__name__}. For a module of your "
            "own, call torch_tvw.polish on its torch.nn.Linear after fit."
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
                "Change that, or leave Polishing out."
            )
    return groups[0]
