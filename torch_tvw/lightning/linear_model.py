"""A linear model with one of the four losses, ready for a Trainer."""

from typing import Any

from torch import Tensor, nn

from .._support.choices import loss_name
from ..errors import InputError, require_count
from ..losses import row_losses, target_scores
from ..optimizer import TVW
from ..projections import describe, from_description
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

    def forward(self, inputs: Tensor) -> Tensor:
        """Return the scores, of shape (rows, outputs)."""
        linear = self.linear
        if inputs.shape[-1:] != (linear.in_features,):
            raise InputError(
                f"The model has {linear.in_features:,} features, but the inputs have shape "
                f"{tuple(inputs.shape)}. Give it rows of shape (batch, {linear.in_features})."
            )
        return linear(inputs.to(linear.weight.dtype))

    def configure_optimizers(self) -> TVW:
        return TVW(self.parameters(), **self._options)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, targets = batch
        return row_losses(self._loss, self(inputs), targets).mean()

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("val", *batch)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("test", *batch)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self(batch[0] if isinstance(batch, tuple | list) else batch)

    def _evaluate(self, stage: str, inputs: Tensor, targets: Tensor) -> None:
        scores = self(inputs)
        metrics = {f"{stage}_loss": row_losses(self._loss, scores, targets).mean()}
        if self._loss != "squared":
            desired = target_scores(self._loss, scores, targets) > 0
            if scores.shape[1] == 1:
                right = (scores > 0) == desired
            else:
                right = desired.gather(1, scores.argmax(dim=1, keepdim=True))
            metrics[f"{stage}_accuracy"] = right.float().mean()
        self.log_dict(metrics, batch_size=len(inputs), sync_dist=True)
