"""The plugin for `lightning.pytorch`, with the same names as `torch_tvw.lightning`."""

# The mixins are typed against pytorch_lightning, whose classes mirror these (see patches.py).
# mypy: disable-error-code="misc"

try:
    from lightning.pytorch import Callback, LightningModule
    from lightning.pytorch.strategies import DDPStrategy, StrategyRegistry
except ModuleNotFoundError as error:
    error.add_note("Install `lightning`, or for pytorch_lightning import torch_tvw.lightning.")
    raise

from .averaging import AveragingMixin
from .linear_model import LinearMixin
from .monitor import MonitorMixin
from .polishing import PolishingMixin
from .strategy import GossipMixin

__all__ = ["GossipStrategy", "LinearModel", "NetworkMonitor", "Polishing", "TimeWeightedAveraging"]


class GossipStrategy(GossipMixin, DDPStrategy):
    """`torch_tvw.lightning.GossipStrategy`, for `lightning.pytorch`."""


class TimeWeightedAveraging(AveragingMixin, Callback):
    """`torch_tvw.lightning.TimeWeightedAveraging`, for `lightning.pytorch`."""


class NetworkMonitor(MonitorMixin, Callback):
    """`torch_tvw.lightning.NetworkMonitor`, for `lightning.pytorch`."""


class Polishing(PolishingMixin, Callback):
    """`torch_tvw.lightning.Polishing`, for `lightning.pytorch`."""


class LinearModel(LinearMixin, LightningModule):
    """`torch_tvw.lightning.LinearModel`, for `lightning.pytorch`."""


GossipStrategy.register_strategies(StrategyRegistry)
