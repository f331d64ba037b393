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
    NCE counts every row alike, whatever weights the rows or their classes have in training.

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
    """Takes a `LinearModel`, or any module's head, to the optimum of all ranks' rows, with proof.

    When training ends, or at once with `max_epochs=0`, it reads each rank's batches and runs
    `torch_tvw.polish`. The polished model is validated and saved, and `network/gap` is its gap.

    Args:
        tol: The gap f/f* − 1 to prove.
        max_iter: The most iterations. If they run out, it warns.
        head: The name of the module's last `torch.nn.Linear`. It needs `loss` and `lam`. All in
            front of it is held fixed, in evaluation mode. A `LinearModel` needs no name.
        loss: The head's loss, as for `torch_tvw.polish`. It warns if `training_step` has another.
        lam: λ, or a list or "auto" to choose it by the validation rows' loss, as `network/lam`.
            By default it is a `LinearModel`'s own.
        l1: The strength of an L1 penalty on the weights.
        penalize_bias: False leaves the bias out of the penalty. None does so with `head`, and
            otherwise does as in `torch_tvw.polish`.
        class_weight: With `head`, a number for each class, or "balanced".
        targets: With `head`, `targets(batch)` returns a batch's targets. By default they are a
            tuple's second item, or a dictionary's "labels", "label", "target" or "y".
        sample_weight: With `head`, `sample_weight(batch)` returns the weights of a batch's rows.

    >>> from pytorch_lightning import Trainer
    >>> trainer = Trainer(callbacks=[TimeWeightedAveraging(), Polishing(tol=1e-4)])
    >>> probe = Trainer(max_epochs=0, callbacks=[Polishing(head="fc", loss="logistic", lam="auto")])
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
