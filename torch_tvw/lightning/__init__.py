"""The plugin for `pytorch_lightning`; `torch_tvw.lightning.pytorch` has it for `lightning`."""

from pytorch_lightning import Callback, LightningModule
from pytorch_lightning.strategies import DDPStrategy, StrategyRegistry

from .averaging import AveragingMixin
from .linear_model import LinearMixin
from .monitor import MonitorMixin
from .polishing import PolishingMixin
from .strategy import GossipMixin

__all__ = ["GossipStrategy", "LinearModel", "NetworkMonitor", "Polishing", "TimeWeightedAveraging"]


class GossipStrategy(GossipMixin, DDPStrategy):
    """Makes each process a node that gossips with its neighbours. Nothing is wrapped in DDP.

    Importing it registers the names "gossip", "gossip_spawn", "gossip_fork" and "gossip_notebook".

    Args:
        topology: "ring", "star", "complete", "grid", "exponential", "random", "one-peer", or a
            `Topology`.
        mode: "diffusion" or "consensus", as for `GossipHook`.
        gossip_every: The number of steps from one round to the next.
        correct_drift: Cancel the pull of a node's own data between rounds.
        compression: "int8" sends one byte a weight.
        **ddp_options: Those of `DDPStrategy`, such as `start_method` and `timeout`.

    >>> from pytorch_lightning import Trainer
    >>> trainer = Trainer(accelerator="cpu", devices=4, strategy=GossipStrategy("ring"))
    """


class TimeWeightedAveraging(AveragingMixin, Callback):
    """Keeps each node's time-weighted average, with one update for each optimizer step.

    The trained model is the mean of the nodes' averages: the module holds it when `fit` returns,
    and it is a checkpoint's `state_dict`. It works on one device too.

    Args:
        every: With k, only each k-th iterate is taken, with the weight of all k.
        horizon: The step from which the average forgets, for a stream that drifts. Give `TVW` the
            same.
        validate: During `fit`, "own" validates each node's average, and "mean" the trained model.
            "auto" is "mean" if a `ModelCheckpoint` monitors a score, and otherwise "own".
    """


class NetworkMonitor(MonitorMixin, Callback):
    """Logs `network/nce`, `network/msd`, `network/disagreement` and `network/lr`.

    It also logs `nodes/nce/I` and `nodes/msd/I` for each node I, or with more than 16 nodes for
    the best, the median and the worst. It needs `TimeWeightedAveraging`. It costs a forward pass
    for each measured batch, less a `LinearModel`'s frozen backbone, and a collective when it logs.

    Args:
        reference: The weights that MSD is measured to: a module, or a flat tensor in the order of
            `parameters()`. Without it there is no MSD.
        log_every_n_steps: The number of optimizer steps from one point to the next.
        error: `error(module, batch)` returns the errors whose running mean is NCE. By default a
            batch is `(inputs, targets)`, and they are `(module(inputs) − targets)²`.
        measure_every: With k, NCE is that of every k-th batch.

    >>> from pytorch_lightning import Trainer
    >>> trainer = Trainer(callbacks=[TimeWeightedAveraging(), NetworkMonitor(log_every_n_steps=10)])
    """


class Polishing(PolishingMixin, Callback):
    """Takes a trained `LinearModel` to the optimum of all ranks' rows, and proves it.

    When training ends, it reads each rank's batches once and runs `torch_tvw.polish`. The module
    and the last checkpoint then hold the polished model, and `network/gap` is the proven gap.

    Args:
        tol: The gap f/f* − 1 to prove.
        max_iter: The most iterations. If they run out, it warns.
        penalize_bias: False leaves the bias out of the penalty. None does as in `torch_tvw.polish`.

    >>> from pytorch_lightning import Trainer
    >>> trainer = Trainer(callbacks=[TimeWeightedAveraging(), Polishing(tol=1e-4)])
    """


class LinearModel(LinearMixin, LightningModule):
    """A linear model that starts from zero and trains with `TVW`, on batches `(inputs, targets)`.

    With one output, targets are 0/1 or ±1; with more, they are class indices from 0, or for
    "binary-cross-entropy" a 0/1 for each label. A batch may have its rows' weights third.
    It logs `train_loss`, `val_loss` and `val_accuracy`, or `test_loss` and `test_accuracy`, and
    keeps its weights in `linear`, a `torch.nn.Linear`.

    Args:
        features: The number of inputs.
        outputs: 1 for two classes or one target, and otherwise their number.
        loss: "hinge", "squared-hinge", "logistic", "binary-cross-entropy", "squared", "poisson" or
            "gamma". With the last two, the scores are the logarithms of the means.
        lam: λ, the strength of the penalty on the weights and the bias.
        max_lr: The ceiling on the step size. "auto" chooses it, with a preconditioner and the
            other settings, from a sample of every rank's batches when `fit` starts.
        class_weight: A number for each class, or "balanced" to give each the same total weight.
        **tvw_options: Those of `TVW`, as `suggest_settings` returns them.
    """


GossipStrategy.register_strategies(StrategyRegistry)
