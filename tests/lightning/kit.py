"""Both Lightning packages behind one set of names, and quiet Trainers from them."""

import logging
import warnings
from importlib import import_module

import torch.distributed as dist

from tests.streams import FEATURES, matrix

PLUGINS = {
    "pytorch_lightning": "torch_tvw.lightning",
    "lightning.pytorch": "torch_tvw.lightning.pytorch",
}


class Kit:
    """`pl` is the Lightning package, and `tvw` the plugin's module for it."""

    def __init__(self, package):
        self.pl, self.tvw = import_module(package), import_module(PLUGINS[package])
        for name in (package, "lightning_fabric", "lightning.fabric"):
            logging.getLogger(f"{name}.utilities.rank_zero").setLevel(logging.ERROR)

    def trainer(self, *callbacks, averaging=True, **options):
        """Return a Trainer on all ranks of the default group, or else on one device."""
        defaults = {"accelerator": "cpu", "precision": "64-true", "max_epochs": 1, "logger": False}
        defaults |= {"enable_progress_bar": False, "enable_model_summary": False}
        defaults |= {"use_distributed_sampler": False}
        saves = any(isinstance(each, self.pl.callbacks.Checkpoint) for each in callbacks)
        if dist.is_initialized():
            defaults |= {"devices": dist.get_world_size(), "strategy": "gossip"}
        callbacks = [self.tvw.TimeWeightedAveraging()] * averaging + list(callbacks)
        return self.pl.Trainer(
            callbacks=callbacks, enable_checkpointing=saves, **defaults | options
        )

    def model(self, streams, **methods):
        """Return a `LinearModel` for `streams`, with `methods` overridden."""
        kind = type("Model", (self.tvw.LinearModel,), methods) if methods else self.tvw.LinearModel
        return kind(FEATURES, streams.outputs, loss=streams.loss, **streams.options)

    def callback(self, **hooks):
        """Return a callback whose hooks are called with the trainer and the module alone."""
        methods = {name: lambda _, t, m, *a, f=f, **k: f(t, m) for name, f in hooks.items()}
        return type("Probe", (self.pl.Callback,), methods)()

    def iterates(self):
        """Return a callback, and the list to which it adds the iterate after each batch."""
        seen = []
        return self.callback(on_train_batch_end=lambda _, m: seen.append(matrix(m))), seen


def own_average(trainer):
    averaging = next(c for c in trainer.callbacks if c.state_key == "TimeWeightedAveraging")
    return matrix(averaging.state_dict()["averages"].values())


def run_scenarios(rank, package, folder, scenarios):
    """Run `scenario(kit, rank, folder)` for each, in one launch, and return the results by name."""
    warnings.simplefilter("ignore")
    kit = Kit(package)
    return {each.__name__: each(kit, rank, folder / each.__name__) for each in scenarios}


def launch(ranks, size, package, folder, scenarios, **options):
    """Return, for each scenario's name, the list of the ranks' results."""
    results = ranks.run(size, run_scenarios, package, folder, scenarios, **options)
    return {name: [each[name] for each in results] for name in results[0]}
