"""A linear model with one of the losses, ready for a Trainer."""

import copy
import inspect
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError, require_count
from ..objective.losses import loss_name, make_loss
from ..optimizer import TVW
from ..preconditioner import checksum
from ..projections import describe, from_description
from .features import unpack
from .patches import LightningModule


class LinearMixin(LightningModule):
    """All of `LinearModel` but its base class."""

    def __init__(
        self,
        features: int,
        outputs: int = 1,
        *,
        loss: str = "hinge",
        lam: float,
        **tvw_options: Any,
    ) -> None:
        super().__init__()
        shape = require_count("features", features), require_count("outputs", outputs)
        self.linear = nn.Linear(*shape)
        for parameter in self.parameters():
            nn.init.zeros_(parameter)
        self._loss = loss_name(loss)
        if isinstance(described := tvw_options.get("projection"), dict):
            tvw_options["projection"] = from_description(described)
        self._options = TVW(self.parameters(), lam=lam, **tvw_options).defaults
        # Plain data only, so that a checkpoint loads with weights_only=True.
        self.hparams.update(self._options, projection=describe(self._options["projection"]))
        self.hparams.update(features=shape[0], outputs=shape[1], loss=self._loss)
        self._log_hyperparams, self._hparams_initial = True, copy.deepcopy(self.hparams)
        self._not_arguments = _set_by_subclass(self, self.hparams)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_not_arguments": []} | state)  # Older pickles lack it.

    @property
    def hparams_initial(self) -> Any:
        """The hyperparameters that are logged."""
        logged = super().hparams_initial
        if isinstance(logged.get("preconditioner"), dict):  # It has thousands of numbers.
            logged["preconditioner"] = checksum(logged["preconditioner"])
        # Lightning refuses a name to which the data module gives another value.
        data = getattr(self._trainer, "datamodule", None)
        for name in data.hparams_initial if data and data._log_hyperparams else ():
            logged.pop(name, None)
        return logged

    def forward(self, inputs: Tensor) -> Tensor:
        """Return the scores, of shape (rows, outputs)."""
        if not torch.jit.is_scripting():
            _check_inputs(inputs, self.linear.in_features)
        return self.linear(inputs.to(self.linear.weight.dtype))

    def configure_optimizers(self) -> TVW:
        return TVW(self.parameters(), **self._options)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        scores, targets = self._score(batch)
        return make_loss(self._loss, scores.shape[1]).row_losses(scores, targets).mean()

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        # In training_step, logging would break a compiled graph. Another step logs for itself.
        if self._has_own_step() and not self.trainer.barebones:
            self.log("train_loss", outputs["loss"] * self.trainer.accumulate_grad_batches)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("val", batch)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("test", batch)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self(batch[0] if isinstance(batch, tuple | list) else batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for name in self._not_arguments:
            checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {}).pop(name, None)

    def _has_own_step(self) -> bool:
        """Return whether `training_step`, compiled or not, is the one here."""
        step = inspect.unwrap(self.training_step)
        return getattr(step, "__func__", None) is LinearMixin.training_step

    def _has_fixed_backbone(self, trained: Iterable[Tensor]) -> bool:
        """Return whether a subclass has its own `forward`, but trains as this class does."""
        has_backbone = type(self).forward is not LinearMixin.forward
        return has_backbone and self._has_own_step() and {*trained} <= {*self.linear.parameters()}

    def _score(self, batch: Any) -> tuple[Tensor, Tensor]:
        inputs, targets = unpack(batch)
        if (scores := self(inputs)).ndim < 2:
            raise InputError(
                f"A batch's scores have shape {tuple(scores.shape)}, and not (rows, outputs). If "
                "the batch is a single row, give the DataLoader a batch_size."
            )
        return scores, targets

    def _evaluate(self, stage: str, batch: Any) -> None:
        scores, targets = self._score(batch)
        loss = make_loss(self._loss, scores.shape[1])
        metrics = {f"{stage}_loss": loss.row_losses(scores, targets).mean()}
        if not loss.regression:
            desired = loss.desired(scores, targets) > 0
            if scores.shape[1] == 1:
                right = (scores > 0) == desired
            else:
                right = desired.gather(1, scores.argmax(dim=1, keepdim=True))
            metrics[f"{stage}_accuracy"] = right.float().mean()
        self.log_dict(metrics, batch_size=len(scores), sync_dist=True)


def _check_inputs(inputs: Tensor, features: int) -> None:
    if not isinstance(inputs, Tensor):
        raise InputError(
            f"The inputs are a {type(inputs).__name__}, not a tensor. Give the model rows of shape "
            f"(batch, {features}), or make them in a subclass's forward."
        )
    if not torch.jit.is_tracing() and inputs.shape[-1:] != (features,):
        raise InputError(
            f"The model has {features:,} features, but the inputs have shape "
            f"{tuple(inputs.shape)}. Give it rows of shape (batch, {features})."
        )


def _set_by_subclass(module: LinearMixin, names: Iterable[str]) -> list[str]:
    """Return the names that a subclass's constructor, which is running, was not given.

    If it takes **options, `load_from_checkpoint` passes it every saved name. So it would pass on
    twice those that it sets itself.
    """
    constructor, frame = inspect.unwrap(type(module).__init__).__code__, inspect.currentframe()
    while frame and frame.f_code is not constructor:
        frame = frame.f_back
    if frame is None or constructor is LinearMixin.__init__.__code__:
        return []
    named, positional, options, values = inspect.getargvalues(frame)
    if options is None:
        return []
    unnamed = ("features", "outputs")[: len(values[positional])] if positional else ()
    given = [*named, *unnamed, *values[options]]
    return [name for name in names if name not in given]
