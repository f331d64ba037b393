"""The Lightning engine: the plugin itself, with one node in each process."""

import json
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from ipaddress import ip_address
from typing import Any

import numpy as np
import torch
import torch._dynamo  # The first optimizer imports it; here, forked ranks share the seconds.
from numpy.typing import NDArray
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch import Tensor

from .._support.matrices import Floats
from .._support.payloads import Arrays
from .._support.signals import Interrupts, handling
from .._support.tensors import to_tensor
from ..distributed.communicator import Purpose
from ..distributed.process_groups import (
    Placement,
    assign_gpus,
    end_group,
    start_default_group,
    visible_gpus,
)
from ..distributed.rendezvous import Rendezvous
from ..errors import InputError, PeerLostError
from ..lightning import GossipStrategy, LinearModel, TimeWeightedAveraging
from ..projections import L2Ball
from ..solvers.plan import Plan
from ..solvers.solve import Gossip
from .job import Job

_MIN_WINDOW = 2**16  # Rows whose order is drawn at once.


class LightningEngine(Callback):
    """Fits a `LinearModel`, and pauses for `gossip` after the steps that it names."""

    def __init__(
        self, job: Job, gossip: Gossip, interrupts: Interrupts, done: int, saved: Arrays
    ) -> None:
        self.done = done
        self._job, self._gossip, self._interrupts, self._saved = job, gossip, interrupts, saved
        self._averaging = TimeWeightedAveraging()
        self._errors = torch.zeros((), dtype=torch.float64)
        self._cleanup = ExitStack()
        self._parts: dict[str, Any] = {}
        self._last_state: Arrays = {}

    def fit(self) -> None:
        """Take the steps that are left."""
        plan, steps = self._job.plan, self._gossip.steps
        with _gossip_trainer(self._job, [self._averaging, self]) as trainer, self._cleanup:
            trainer.fit(WeighingModel(plan), Batches(plan, self.done, steps))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(trainer.strategy, GossipStrategy)
        self._parts = {
            "iterate": pl_module,
            "optimizer": trainer.optimizers[0],
            "hook": trainer.strategy._hooks[0],
            "average": self._averaging._average,
        }
        if self.done:
            states = _states(self._saved)
            self._errors = states["errors"]
            for name, part in self._parts.items():
                part.load_state_dict(states[name])
            self._saved.clear()
        self._errors = self._errors.to(pl_module.device)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._cleanup.enter_context(handling(self._interrupts))  # Not Lightning's own.

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, index: int
    ) -> None:
        scores = torch.nn.functional.linear(batch[0], *self._parts["average"]._averages)
        desired = self._job.plan.problem.loss.desired(scores, batch[1])
        self._errors += (desired - scores).square().mean()

    def on_train_batch_end(self, *_: Any) -> None:
        self.done += 1
        if self.done == self._gossip.next_stop:
            self._gossip.pause(self)
        if self.done == self._gossip.steps:  # The end of training puts the average into the module.
            self._last_state = {name: array.copy() for name, array in self.state_dict().items()}

    @property
    def bytes_sent(self) -> int:
        """The bytes that the hook has sent."""
        return self._parts["hook"].bytes_sent

    def averages(self) -> Floats:
        """Return the node's average, shaped (1, outputs, features + 1)."""
        return torch.column_stack(self._parts["average"]._averages).cpu().numpy()[None]

    def errors(self) -> Floats:
        """Return the sum over steps of the prediction's mean squared error."""
        return np.array([self._errors.item()])

    def state_dict(self) -> Arrays:
        """Return the plugin's state dicts, as arrays and a JSON layout."""
        if self._last_state:
            return self._last_state
        arrays: Arrays = {}
        states = {name: part.state_dict() for name, part in self._parts.items()}
        layout = json.dumps(_lay_out(states | {"errors": self._errors}, arrays))
        return arrays | {"layout": np.frombuffer(layout.encode(), np.uint8)}


def saved_averages(saved: Arrays) -> Floats:
    """Return the `averages` of the engine that has `saved` this."""
    return torch.column_stack([*_states(saved)["average"]["averages"].values()]).numpy()[None]


def _states(saved: Arrays) -> Any:
    return _restore(json.loads(saved["layout"].tobytes()), saved)


def _lay_out(state: Any, arrays: Arrays) -> Any:
    """Return `state` as JSON, with each tensor moved to `arrays`."""
    if isinstance(state, Tensor):
        arrays[name := str(len(arrays))] = state.detach().cpu().numpy().reshape(-1)
        return {"tensor": name, "shape": list(state.shape)}
    if isinstance(state, dict):
        return {key: _lay_out(value, arrays) for key, value in state.items()}
    return state


def _restore(layout: Any, arrays: Arrays) -> Any:
    if not isinstance(layout, dict):
        return layout
    if "tensor" in layout:
        return torch.tensor(arrays[layout["tensor"]]).reshape(layout["shape"])
    return {key: _restore(value, arrays) for key, value in layout.items()}


class WeighingModel(LinearModel):
    """Weighs each row as the kernels do: by its class and its shard, and within the row limit."""

    def __init__(self, plan: Plan) -> None:
        problem, settings = plan.problem, plan.settings
        super().__init__(
            problem.rows.width,
            problem.loss.outputs,
            loss=problem.loss.name,
            lam=problem.penalty.lam,
            projection=L2Ball(settings.radius),
            max_lr=settings.max_lr,
            max_lr_hold=settings.max_lr_hold,
        )
        self._row_limit, self._row_losses = settings.row_limit, problem.loss.row_losses

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, targets, weights, squares = batch
        if self._row_limit:
            rate = self.trainer.optimizers[0].param_groups[0]["lr"] / len(targets)
            weights = weights.minimum(1 / (self._row_limit * squares * rate))
        return (weights * self._row_losses(self(inputs), targets)).mean()


class Batches:
    """The node's rows, in the compiled engine's order: inputs, targets, weights, and ‖x‖²."""

    def __init__(self, plan: Plan, done: int, steps: int) -> None:
        self._plan, self._steps = plan, range(done, steps)

    def __len__(self) -> int:
        return len(self._steps)

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        shards, size = self._plan.shards, self._plan.options.rows_a_step
        window = -(-max(len(shards.rows[0]), _MIN_WINDOW) // size)
        for first in self._steps[::window]:
            order = np.empty(min(window, self._steps.stop - first) * size, np.int32)
            shards.draw(0, first * size, order)
            yield from map(self._batch, order.reshape(-1, size))

    def _batch(self, chosen: NDArray[np.int32]) -> tuple[Tensor, ...]:
        batch = self._plan.problem.rows.subset(chosen)
        features = batch.features.astype(np.float64)
        squares = (features * features).sum(axis=1) + 1
        weights = batch.each_weight() * self._plan.shards.weights()
        return tuple(map(to_tensor, (features, batch.targets, weights, squares)))


def require_accelerator(name: str) -> None:
    """Refuse a GPU that isn't there."""
    if name not in ("cpu", "auto") and not torch.cuda.device_count():
        raise InputError("torch finds no CUDA GPU on this machine. Leave out --accelerator.")


def place_on_gpus(job: Job) -> Placement:
    """Return each rank's GPU, if the job uses any. All ranks must call this together."""
    gpus = [] if job.options.accelerator == "cpu" else visible_gpus()
    return assign_gpus(job.communicator.all_gather(gpus, Purpose.SETUP))


@contextmanager
def _gossip_trainer(job: Job, callbacks: list[Callback]) -> Iterator[Trainer]:
    """Yield a Trainer for this process's node, inside a process group of all of them."""
    settings = job.plan.settings
    strategy = GossipStrategy(
        job.plan.partition.topology,
        mode=settings.mode,
        gossip_every=settings.gossip_every,
        correct_drift=settings.correct_drift,
        timeout=timedelta(seconds=job.options.timeout),
        cluster_environment=_Launched(job.plan.partition.rank),
    )
    torch.set_num_threads(job.plan.resources.threads)
    # Unlike torch's own start-up, which follows, this names a rank that has died.
    placement = place_on_gpus(job)
    with _quiet_lightning(), _process_group(job, placement.nccl):
        yield Trainer(
            accelerator="cuda" if placement.indices else "cpu",
            devices=[placement.indices[job.plan.partition.rank]] if placement.indices else 1,
            num_nodes=job.plan.partition.size,
            strategy=strategy,
            callbacks=callbacks,
            precision="64-true",
            max_epochs=1,
            barebones=True,
        )


class _Launched(LightningEnvironment):
    """The processes are running already, and each counts as a host with one device."""

    def __init__(self, rank: int) -> None:
        super().__init__()
        self._rank = rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def node_rank(self) -> int:
        return self._rank

    def local_rank(self) -> int:
        return 0

    def teardown(self) -> None:
        """Keep WORLD_SIZE, or the next run in this process would launch ranks of its own."""


@contextmanager
def _process_group(job: Job, nccl: bool) -> Iterator[None]:
    partition = job.plan.partition
    rendezvous = partition.rendezvous or Rendezvous.alone(timedelta(seconds=job.options.timeout))
    # NCCL prefers any interface to loopback. Those who launch a job may name their own.
    if nccl and rendezvous.local:
        os.environ["NCCL_SOCKET_IFNAME"] = "=lo"
    elif nccl and ip_address(rendezvous.address).is_loopback:
        os.environ.setdefault("NCCL_SOCKET_IFNAME", "=lo")
    try:
        start_default_group(rendezvous, nccl=nccl)
    except PeerLostError:
        job.communicator.barrier(Purpose.SETUP)  # A rank that has died would explain it better.
        raise
    try:
        yield
    except BaseException:
        end_group(None, after_fault=True)
        raise
    end_group(None, after_fault=False)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and tips, which are for a script's author."""
    logging.disable(logging.INFO)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)
