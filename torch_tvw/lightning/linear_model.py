"""A linear model with one of the losses, ready for a Trainer."""

import copy
import inspect
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal

import fsspec
import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._support.state_dicts import require_format
from .._support.tensors import at_least_float32, is_trainable
from ..errors import InputError, require_count
from ..linear.weighting import Weighting
from ..objective.losses import Loss, loss_name, make_loss
from ..optimizer import TVW
from ..preconditioner import checksum
from ..projections import L2Ball, describe, from_description
from .features import require_rows, sample_features, unpack
from .patches import LightningModule, Trainer
from .row_weights import RowWeights
from .strategy import GossipMixin, meet_ranks

FORMAT = 1  # Of what max_lr="auto" chose, which a checkpoint holds under this key:
SETTINGS_KEY = "torch_tvw_settings"
WEIGHTS_KEY = "torch_tvw_weights"  # The totals of the rows' weights.
SUBCLASS_KEY = "torch_tvw_set_by_subclass"  # The hyperparameters that are not its own arguments.


class LinearMixin(LightningModule):
    """All of `LinearModel` but its base class."""

    def __init__(
        self,
        features: int,
        outputs: int = 1,
        *,
        loss: str = "hinge",
        lam: float,
        max_lr: float | Literal["auto"] | None = None,
        class_weight: str | Sequence[float] | Mapping[int, float] | Tensor | None = None,
        **tvw_options: Any,
    ) -> None:
        super().__init__()
        shape = require_count("features", features), require_count("outputs", outputs)
        self.linear = nn.Linear(*shape)
        for parameter in self.parameters():
            nn.init.zeros_(parameter)
        self._loss = loss_name(loss)
        weighting = Weighting.of(make_loss(loss, shape[1]), class_weight)
        self._row_weights = RowWeights(weighting)
        if isinstance(described := tvw_options.get("projection"), dict):
            tvw_options["projection"] = from_description(described)
        if is_auto := max_lr == "auto":
            _refuse_beside_auto(weighting.loss, tvw_options)
        ceiling = None if max_lr == "auto" else max_lr
        self._options = TVW(self.parameters(), lam=lam, max_lr=ceiling, **tvw_options).defaults
        if is_auto:
            self._options["max_lr"] = "auto"
        self._chosen: dict[str, Any] = {}  # By max_lr="auto", as plain data.
        # Plain data only, so that a checkpoint loads with weights_only=True.
        self.hparams.update(self._options, projection=describe(self._options["projection"]))
        self.hparams.update(features=shape[0], outputs=shape[1], loss=self._loss)
        if class_weight is not None:
            self.hparams.update(class_weight=weighting.class_weight)
        self._log_hyperparams, self._hparams_initial = True, copy.deepcopy(self.hparams)
        self._not_arguments = _set_by_subclass(self, self.hparams)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_not_arguments": [], "_chosen": {}} | state)  # For older pickles.
        if "_row_weights" not in state:
            self._row_weights = RowWeights(
                Weighting(make_loss(self._loss, self.linear.out_features))
            )

    @property
    def hparams_initial(self) -> Any:
        """The hyperparameters that are logged."""
        logged = super().hparams_initial
        if isinstance(logged.get("preconditioner"), dict):  # It has thousands of numbers.
            logged["preconditioner"] = checksum(logged["preconditioner"])
        logged.update({f"auto/{k}": v for k, v in self._chosen.items() if k != "preconditioner"})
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
        if self._options["max_lr"] != "auto":
            return TVW(self.parameters(), **self._options)
        trainer = self._trainer
        if trainer and trainer.ckpt_path is None and not (trainer.global_step and self._chosen):
            self._chosen = self._choose_settings(trainer)
        if not self._chosen:
            raise InputError(
                'max_lr="auto" chooses its settings when Trainer.fit starts a new run, and a '
                "resumed one finds them in its checkpoint. Here there are none. Resume with the "
                "max_lr that the run had, call super() in on_save_checkpoint and "
                "on_load_checkpoint, or without a Trainer use suggest_settings."
            )
        options = self._options | self._chosen
        options["projection"] = from_description(options["projection"])
        return TVW(self.parameters(), **options)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self._has_own_step():  # In training_step, this would break a compiled graph.
            self._observe(batch, batch_idx)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if not (torch.compiler.is_compiling() or self._has_own_step()):  # A subclass calls this.
            self._observe(batch, batch_idx)
        inputs, targets, weights = unpack(batch)
        scores = require_rows(self(inputs))
        loss = make_loss(self._loss, scores.shape[1])
        losses = loss.values(scores, desired := loss.desired(scores, targets)).sum(dim=1)
        if not self._row_weights.applies(weights):
            return losses.mean()
        weights = self._row_weights.for_training(desired, weights, self._trainer is not None)
        return (weights.to(at_least_float32(losses.dtype)) * losses).mean()

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        # In training_step, logging would break a compiled graph. Another step logs for itself.
        if outputs and self._trainer and not self._trainer.barebones and self._has_own_step():
            self.log("train_loss", outputs["loss"] * self._trainer.accumulate_grad_batches)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("val", batch)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("test", batch)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self(batch[0] if isinstance(batch, tuple | list) else batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {})
        if own := {name: saved.pop(name) for name in self._not_arguments if name in saved}:
            checkpoint[SUBCLASS_KEY] = own
        if self._chosen:
            checkpoint[SETTINGS_KEY] = {"format": FORMAT, "settings": self._chosen}
        if totals := self._row_weights.state_dict():
            checkpoint[WEIGHTS_KEY] = totals

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **options: Any) -> Any:
        """Do as Lightning does. The plain model also gets the arguments that a subclass had set."""
        if cls.__init__ is LinearMixin.__init__ and isinstance(checkpoint_path, str | os.PathLike):
            # Lightning, which reads the file next, says best what is wrong with it.
            with suppress(Exception), fsspec.open(checkpoint_path) as file:
                saved = torch.load(file, "meta", weights_only=options.get("weights_only"))
                options = saved.get(SUBCLASS_KEY, {}) | options
        return super().load_from_checkpoint(checkpoint_path, *args, **options)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint.get(SETTINGS_KEY, {"format": FORMAT, "settings": {}})
        require_format(saved, "LinearModel", FORMAT)
        self._chosen = saved["settings"] if self._options["max_lr"] == "auto" else {}
        self._row_weights.load_state_dict(checkpoint.get(WEIGHTS_KEY))

    def _observe(self, batch: Any, batch_idx: int) -> None:
        """Do what a training step needs that makes a GPU wait."""
        targets, loss = unpack(batch)[1], self._row_weights.weighting.loss
        if batch_idx == 0 and loss.coupled and targets.shape[1:] == (loss.outputs,):
            loss.desired(torch.zeros(targets.shape), targets.cpu())  # It refuses several labels.
        if self._trainer:
            self._row_weights.observe(self._trainer, batch)

    def _choose_settings(self, trainer: Trainer) -> dict[str, Any]:
        """Return what `suggest_settings` makes of a sample of every rank's features."""
        from ..linear.suggest import suggest_settings  # It is slow to import.

        if {*filter(is_trainable, self.parameters())} - {*self.linear.parameters()}:
            raise InputError(
                'max_lr="auto" is for a model in which only `linear` trains. Freeze the rest with '
                "requires_grad_(False), or set max_lr to a number."
            )
        strategy, rendezvous, size = trainer.strategy, meet_ranks(trainer), 0
        if isinstance(strategy, GossipMixin) and not strategy._node.goes_on:
            strategy._adopt_state_of_rank_zero()  # Its backbone is the one that all will use.
        loss = make_loss(self._loss, self.linear.out_features)
        try:
            batches = sample_features(trainer, 'max_lr="auto"')
            sample = [(x, _stand_in(loss, y)) for x, y, _ in batches]
            size = max((len(targets) for _, targets in sample), default=0)
        finally:
            sizes = rendezvous.share(size)  # After an error too, or the others would wait.
        if 0 in sizes:
            raise InputError(
                f'max_lr="auto" got no training batches from rank {sizes.index(0)}. It has none, '
                "or its output says why it could not read them."
            )
        pooled = 1 if isinstance(strategy, GossipMixin) else trainer.world_size  # As DDP does.
        batch_size = size * trainer.accumulate_grad_batches * pooled
        if self._row_weights.applies(batches[0][2]):  # Unequal weights make a batch noisier.
            share = self._row_weights.effective_share(batches, rendezvous)
            batch_size = max(round(share * batch_size), 1)
        options = {"loss": self._loss, "lam": self._options["lam"], "batch_size": batch_size}
        # One device keeps to itself, also in a script that has a process group.
        group = dist.ProcessGroup(dist.HashStore(), 0, 1) if trainer.world_size == 1 else None
        settings = suggest_settings(sample, **options, precondition=True, group=group)
        settings |= {k: self._options[k] for k in ("max_lr_hold", "projection") if self._options[k]}
        return settings | {"projection": describe(settings["projection"])}

    def _has_own_step(self) -> bool:
        """Return whether `training_step`, compiled or not, is the one here."""
        step = inspect.unwrap(self.training_step)
        return getattr(step, "__func__", None) is LinearMixin.training_step

    def _has_fixed_backbone(self, trained: Iterable[Tensor]) -> bool:
        """Return whether a subclass has its own `forward`, but trains as this class does."""
        has_backbone = type(self).forward is not LinearMixin.forward
        return has_backbone and self._has_own_step() and {*trained} <= {*self.linear.parameters()}

    def _scores_and_targets(self, batch: Any) -> tuple[Tensor, Tensor]:
        inputs, targets, _ = unpack(batch)
        return require_rows(self(inputs)), targets

    def _evaluate(self, stage: str, batch: Any) -> None:
        inputs, targets, weights = unpack(batch)
        scores, trainer = require_rows(self(inputs)), self._trainer
        loss = make_loss(self._loss, scores.shape[1])
        desired = loss.desired(scores, targets)
        of_rows = {f"{stage}_loss": loss.values(scores, desired).sum(dim=1)}
        if not loss.regression:
            # Several labels a row, each with a probability of its own, are scored one by one.
            has_labels = loss.probabilistic and not loss.coupled and targets.shape == scores.shape
            if scores.shape[1] == 1 or has_labels:
                right = (scores > 0) == (desired > 0)
            else:
                right = (desired > 0).gather(1, scores.argmax(dim=1, keepdim=True))
            of_rows[f"{stage}_accuracy"] = right.float().mean(dim=1)
        # Lightning rounds the ranks' mean count of rows down. That of a multiple of ranks is whole.
        size: Any = len(scores) * (trainer.world_size if trainer else 1)
        if self._row_weights.applies(weights):
            is_trial = bool(trainer and trainer.sanity_checking)
            weights = self._row_weights.for_scores(desired, weights, is_trial)
            size = weights.sum()  # Lightning weighs each batch's mean by its size.
            shares = weights / size.where(size > 0, 1)
            metrics = {name: (shares * each).sum() for name, each in of_rows.items()}
        else:
            metrics = {name: each.mean() for name, each in of_rows.items()}
        self.log_dict(metrics, batch_size=size, sync_dist=True)


def _refuse_beside_auto(loss: Loss, options: dict[str, Any]) -> None:
    if not loss.bounded:
        raise InputError(
            f'max_lr="auto" finds no safe step for the {loss.name} loss, whose curvature has no '
            "bound. Set max_lr to a small number, and add Polishing."
        )
    unfit = {
        "a preconditioner of your own": options.get("preconditioner") is not None,
        "lazy_steps": options.get("lazy_steps", 1) != 1,
        "a projection but an L2Ball": not isinstance(options.get("projection"), L2Ball | None),
    }
    for option in filter(unfit.get, unfit):
        raise InputError(
            f'max_lr="auto" chooses a preconditioner, so it can\'t work with {option}. Leave that '
            "out, or set max_lr to a number."
        )


def _stand_in(loss: Loss, targets: Tensor) -> Tensor:
    """Return one number a row, which tells the size of its targets or the number of classes.

    The sample may lack some classes, and a row may have several labels or amounts.
    """
    desired = loss.desired(torch.zeros(len(targets), loss.outputs), targets.cpu()).double()
    return desired.norm(dim=1) if loss.regression else torch.full([len(desired)], loss.outputs - 1)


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
