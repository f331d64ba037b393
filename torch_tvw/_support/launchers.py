"""Telling whether a layer has come back from ranks that Lightning forked or spawned.

Such ranks end with `fit`, and none of our code need run in their parent meanwhile. So this looks
for what Lightning's own launcher has left behind.
"""

import gc
import os
import sys

from torch import nn

_PACKAGES = "pytorch_lightning", "lightning.pytorch"


def ranks_that_fitted(layer: nn.Module) -> int:
    """Return on how many ranks, now ended, a Trainer has fitted `layer`. That is 0 for none."""
    if "MASTER_PORT" not in os.environ:  # The launcher sets it. This spares most calls the search.
        return 0
    for package in _PACKAGES:
        module = sys.modules.get(f"{package}.strategies.launchers.multiprocessing")
        if (kind := getattr(module, "_MultiProcessingLauncher", None)) is None:
            continue
        for launcher in gc.get_referrers(kind):
            if type(launcher) is kind and getattr(launcher, "_already_fit", False):
                strategy = launcher._strategy
                if any(each is layer for each in strategy.lightning_module.modules()):
                    return int(strategy.num_processes * strategy.num_nodes)
    return 0
