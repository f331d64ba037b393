"""The weights of a `LinearModel`'s rows, on one scale for all ranks.

A step's loss is the batch's mean of weight · loss, over the mean weight of all ranks' rows. To
divide by the batch's own weight would cancel the weights of a rank that has one class.
"""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.matrices import Floats
from .._support.state_dicts import require_format
from .._support.tensors import widest_type
from ..distributed.rendezvous import Rendezvous
from ..errors import InputError
from ..linear.weighting import Weighting
from .features import Features, map_batches, unpack
from .loaders import SAMPLE_ROWS
from .patches import Trainer

FORMAT = 1
_NAME = "A batch's third item"


class RowWeights:
    """Adds up all ranks' weights: of a whole epoch, or of a stream's first rows as they come."""

    def __init__(self, weighting: Weighting) -> None:
        self.weighting = weighting
        self._totals: Floats | None = None
        self._factors: Tensor | None = None
        self._is_final = False

    def applies(self, weights: Tensor | None) -> bool:
        """Return whether the rows of a batch with these weights are weighted."""
        return weights is not None or self.weighting.class_weight is not None

    def observe(self, trainer: Trainer, batch: Any) -> None:
        """Take in a training batch before its step. All ranks must call this."""
        if trainer.fit_loop.total_batch_idx == 0:
            self._set(None, is_final=False)
        _, targets, weights = unpack(batch)
        if not self.applies(weights):
            return
        if self._is_final:
            if targets.is_cpu:  # For the checks. A GPU would have to wait.
                self._totals_of(batch)
            return
        epoch = map_batches(trainer, self._totals_of)
        own = torch.from_numpy(np.sum(epoch or [self._totals_of(batch)], axis=0))
        device = trainer.strategy.root_device
        pooled = trainer.strategy.reduce(own.to(widest_type(device)).to(device), reduce_op="sum")
        totals = pooled.cpu().double().numpy() + (0 if self._totals is None else self._totals)
        is_whole = bool(epoch)
        is_final = is_whole or totals[0] >= SAMPLE_ROWS * trainer.world_size
        if is_whole or (is_final and self.weighting.class_weight == "balanced"):
            self.weighting.require_spread(totals)
        self._set(totals, bool(is_final))

    def for_training(self, desired: Tensor, weights: Tensor | None, in_fit: bool) -> Tensor:
        """Return the rows' weights. Outside of `fit`, the batch stands for all rows."""
        if self._factors is not None:
            return self._apply(desired, weights, self._factors)
        if in_fit:
            raise InputError(
                "LinearModel adds up the rows' weights in on_train_batch_start. Call super() there."
            )
        factors = self.weighting.factors(self.weighting.totals(desired, weights, _NAME))
        return self._apply(desired, weights, torch.from_numpy(factors))

    def for_scores(self, desired: Tensor, weights: Tensor | None, is_trial: bool) -> Tensor:
        """Return the weights of validation or test rows, on any one scale."""
        class_weight, factors = self.weighting.class_weight, self._factors
        if desired.is_cpu:
            self.weighting.totals(desired, weights, _NAME)
        if factors is None:
            if class_weight == "balanced" and not is_trial:
                warnings.warn(
                    'class_weight="balanced" comes from the training rows, and this model has seen '
                    "none, so its scores weigh all classes' rows alike. Load it from a checkpoint.",
                    stacklevel=2,
                )
            factors = torch.from_numpy(
                np.array(class_weight if isinstance(class_weight, list) else [1.0])
            )
        return self._apply(desired, weights, factors)

    def effective_share(self, sample: list[Features], rendezvous: Rendezvous) -> float:
        """Return mean(w)² / mean(w²) of all ranks' samples: what a row is worth in a batch."""
        parts = [(self._desired(y), w if w is None else w.cpu()) for _, y, w in sample]
        own = np.sum([self.weighting.totals(*each, _NAME) for each in parts], axis=0)
        totals = np.sum(rendezvous.share(own.tolist()), axis=0)
        factors = torch.from_numpy(self.weighting.factors(totals))
        squares = sum(
            self.weighting.row_weights(*each, factors).square().sum().item() for each in parts
        )
        return float(totals[0] / max(sum(rendezvous.share(squares)), totals[0]))

    def state_dict(self) -> dict[str, Any] | None:
        """Return plain data, which is the same on all ranks, or None if no row was weighted."""
        if self._totals is None:
            return None
        return {"format": FORMAT, "totals": self._totals.tolist(), "is_final": self._is_final}

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        """Go on from what `state_dict` returned."""
        if state is None:
            self._set(None, is_final=False)
        else:
            require_format(state, "LinearModel", FORMAT)
            self._set(np.array(state["totals"]), state["is_final"])

    def _set(self, totals: Floats | None, is_final: bool) -> None:
        self._totals, self._is_final = totals, is_final
        self._factors = None if totals is None else torch.from_numpy(self.weighting.factors(totals))

    def _apply(self, desired: Tensor, weights: Tensor | None, factors: Tensor) -> Tensor:
        moved = factors.to(widest_type(desired.device)).to(desired.device)
        if factors is self._factors and moved is not factors:
            self._factors = moved  # So that a GPU waits for the copy only once.
        return self.weighting.row_weights(desired, weights, moved)

    def _totals_of(self, batch: Any) -> Floats:
        _, targets, weights = unpack(batch)
        return self.weighting.totals(self._desired(targets), weights, _NAME)

    def _desired(self, targets: Tensor) -> Tensor:
        loss = self.weighting.loss
        return loss.desired(torch.zeros(len(targets), loss.outputs), targets.cpu())
