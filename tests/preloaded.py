"""What the server that forks the tests' ranks holds, so that no rank spends seconds on imports."""

import gc
from importlib import import_module

gc.disable()  # Collecting would find nothing, and take a fifth of the time.
for name in (
    "torch._dynamo",  # Optimizers import it on first use.
    "torch.utils.tensorboard",
    "pytorch_lightning",
    "lightning.pytorch",
    "torch_tvw.lightning.pytorch",
    "torch_tvw.cli.train",
    "torch_tvw.training.run",
    "torch_tvw.training.lightning_engine",
    "torch_tvw.solvers.sgd.halo",
    "torch_tvw.linear.polishing",
    "pytest",
    "tests.cli.runs",
):
    import_module(name)
import_module("numba.core.registry").cpu_target.target_context.refresh()  # As a first kernel does.
gc.freeze()  # Or each collection in a rank would walk, and so copy, all of this.
gc.enable()
