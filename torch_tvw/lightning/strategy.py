"""The strategy: DDP's launchers and process group, with gossip in place of the wrapper."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from lightning_fabric.utilities.cloud_io import get_filesystem
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from .._support.choices import ALL_TOPOLOGIES
from .._support.optimizers import layers_of
from .._support.tensors import flatten, shaped_like, widest_type
from ..distributed.process_groups import copy_from_rank_zero
from ..distributed.rendezvous import DEFAULT_TIMEOUT, Rendezvous
from ..errors import InputError, PeerLostError, require_choice
from ..gossip.hook import GossipHook
from ..gossip.rounds import GossipOptions
from ..topology.graph import Topology, fingerprint, named_topology
from . import checkpoints, patches
from .lockstep import Lockstep
from .node import NodeState, tvw_within
from .patches import DDPStrategy, Patches, Target, Trainer

_START_METHODS = {
    "gossip": "popen",
    "gossip_spawn": "spawn",
    "gossip_fork": "fork",
    "gossip_notebook": "fork",
}


class GossipMixin(DDPStrategy):
    """All of `GossipStrategy` but its base class."""

    def __init__(
        self,
        topology: str | Topology = "ring",
        *,
        mode: str = "diffusion",
        gossip_every: int = 1,
        correct_drift: bool = False,
        compression: str | None = None,
        **ddp_options: Any,
    ) -> None:
        super().__init__(**ddp_options)
        if not isinstance(topology, Topology):
            require_choice("topology, if it is not a Topology,", topology, ALL_TOPOLOGIES)
        _refuse_wrapper_options(self._ddp_kwargs, ddp_options)
        self._topology = topology
        self._options = GossipOptions(mode, gossip_every, correct_drift, compression=compression)
        self._gossip_timeout = ddp_options.get("timeout") or DEFAULT_TIMEOUT
        self._node = NodeState()
        self._hooks: list[GossipHook] = []
        self._hook_states: list[dict[str, Any]] = []
        self.bytes_sent = 0
        """The bytes that this rank sent to its neighbours, in the fits that have ended."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        older = {"_options": state.get("_rule"), "bytes_sent": 0}  # Version 1 has a `_rule`.
        super().__setstate__(older | state)

    def __repr__(self) -> str:
        # The other package's Trainer rejects a strategy with no more than this.
        package = patches.package_of(self)
        return f"<{type(self).__name__} for the Trainer of {package}. {patches.PACKAGES}>"

    @classmethod
    def register_strategies(cls, strategy_registry: Any) -> None:
        for name, method in _START_METHODS.items():
            description = f"Gossip on a ring, with processes started by {method}"
            strategy_registry.register(name, cls, description, override=True, start_method=method)

    @property
    def _trainer(self) -> Trainer:
        assert self.lightning_module is not None
        return self.lightning_module.trainer

    @property
    def _is_fitting(self) -> bool:
        return self._trainer.state.fn == "fit"

    @property
    def _is_alone(self) -> bool:
        """After an exception the other ranks may be anywhere, so a collective could hang."""
        module = self.lightning_module
        return module is not None and module._trainer is not None and self._trainer.interrupted

    def setup_environment(self) -> None:
        super().setup_environment()
        if self._is_fitting:
            self._node.prepare(self._trainer)
            if not self._node.goes_on:
                self._hook_states = []
        # "best" and "last" are looked up on each rank, whose disks may differ.
        Patches.of(self._trainer).replace(
            Target.RESUME, lambda start, path=None, **kw: start(self.broadcast(path), **kw)
        )

    def configure_ddp(self) -> None:
        """Wrap nothing."""

    def setup(self, trainer: Trainer) -> None:
        timeout = self._gossip_timeout
        with self._node.changing_the_module():
            if not self._is_fitting:
                with patches.without_ddp_broadcast(trainer.lightning_module):
                    super().setup(trainer)
                self._adopt_state_of_rank_zero()
                return
            if self.world_size > 1:
                Lockstep(trainer, timeout)  # First, as configure_optimizers may set up the loaders.
            super().setup(trainer)
        self._node.start(trainer, timeout, lambda: [hook._steps_taken for hook in self._hooks])
        self._node.on_new_optimizers.append(self._reconnect)
        Patches.of(trainer).after(Target.END_TRIAL, self._rewind)
        self._connect()
        if not self._node.goes_on:
            self._adopt_state_of_rank_zero()
        patches.remove_hidden_collectives(trainer)
        patches.add_hyperparameters(trainer, self._hyperparameters())

    def optimizer_step(self, optimizer: Optimizer, *args: Any, **kwargs: Any) -> Any:
        if getattr(self.precision_plugin, "scaler", None) is None:
            return super().optimizer_step(optimizer, *args, **kwargs)
        hook = getattr(layers_of(optimizer)[-1], "_gossip_hook", None)
        steps_before = hook and hook._steps_taken
        output = super().optimizer_step(optimizer, *args, **kwargs)
        if hook and hook._steps_taken == steps_before:
            # GradScaler skipped the step on this rank, but the neighbours expect its message.
            optimizer.zero_grad(set_to_none=True)
            optimizer.step()
        return output

    def on_train_end(self) -> None:
        self.barrier()  # Rank 0 holds the store, so it must not end before the others.

    def on_exception(self, exception: BaseException) -> None:
        reason = f"{type(exception).__name__}: {exception}".removesuffix(": ")
        self._disconnect(f"Rank {self.global_rank} stopped with {reason}")

    def teardown(self) -> None:
        self._disconnect(cause="")
        super().teardown()
        self._node.hand_over()  # An evaluation would replace the iterate with that of rank 0.

    def save_checkpoint(
        self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None
    ) -> None:
        if self._is_alone and self.world_size > 1:
            # One node's state can't be resumed, so it must not replace a checkpoint that can.
            if get_filesystem(filepath).exists(str(filepath)):
                return
        elif "optimizer_states" in checkpoint and self.optimizers and dist.is_initialized():
            hooks = [hook.state_dict() for hook in self._hooks] or self._hook_states
            record = self._node.record(self._trainer, checkpoint) | {"hooks": hooks}
            with self._naming_the_lost_rank():
                checkpoints.gather_nodes(checkpoint, record)
        super().save_checkpoint(checkpoint, filepath, storage_options)

    def remove_checkpoint(self, filepath: Any) -> None:
        if not self._is_alone:
            super().remove_checkpoint(filepath)

    def load_checkpoint(self, checkpoint_path: Any, weights_only: bool | None = None) -> Any:
        read = partial(super().load_checkpoint, checkpoint_path, weights_only)
        if not self._is_fitting:
            return checkpoints.share_model(read)
        nodes, graph = self.world_size, fingerprint(self._graph())
        checkpoint, record = checkpoints.scatter(
            lambda: checkpoints.shares_of(read(), nodes, graph, warn=True)
        )
        self._node.load(record, checkpoint["state_dict"])
        self._hook_states = record.get("hooks") or _step_counts(checkpoint)
        return checkpoint

    def barrier(self, *args: Any, **kwargs: Any) -> None:
        if not self._is_alone:
            with self._naming_the_lost_rank():
                super().barrier(*args, **kwargs)

    def broadcast(self, obj: Any, src: int = 0) -> Any:
        with self._naming_the_lost_rank():
            return obj if self._is_alone else super().broadcast(obj, src)

    def reduce(self, tensor: Any, *args: Any, **kwargs: Any) -> Any:
        with self._naming_the_lost_rank():
            return super().reduce(tensor, *args, **kwargs)

    def reduce_boolean_decision(self, decision: bool, all: bool = True) -> bool:
        return decision if self._is_alone else super().reduce_boolean_decision(decision, all)

    @contextmanager
    def _naming_the_lost_rank(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            if not self._hooks or (cause := self._hooks[0]._diagnose_failure()) is None:
                raise
            self._disconnect(cause)
            raise PeerLostError(
                f"Rank {self.global_rank} stops in a collective. {cause}"
            ) from error

    def _alike_on_all_ranks(self, tensors: Mapping[str, Tensor]) -> list[Tensor]:
        """Return those that are dense, with one shape and type on every rank. A collective."""
        own = {k: (v.shape, v.dtype) for k, v in tensors.items() if checkpoints.is_dense(v)}
        if not (first := self.broadcast(own)):
            return []
        same = [own.get(name) == kind for name, kind in first.items()]
        votes = self.reduce(torch.tensor(same).to(self.root_device, torch.int), reduce_op="sum")
        counts = zip(first, votes.tolist(), strict=True)
        return [tensors[name] for name, count in counts if count == self.world_size]

    def _mean_over_ranks(self, tensors: list[Tensor]) -> list[Tensor]:
        if not tensors:
            return []
        total = self.reduce(flatten(tensors).to(widest_type(self.root_device)), reduce_op="sum")
        return shaped_like(total / self.world_size, tensors)

    def _adopt_state_of_rank_zero(self) -> None:
        """Copy the parameters and buffers of rank 0, but for those that are each rank's own."""
        module = self._trainer.lightning_module
        ignored = getattr(module, "_ddp_params_and_buffers_to_ignore", ())
        named = [*module.named_parameters(), *module.named_buffers()]
        shared = {name: each for name, each in named if name not in ignored}
        copy_from_rank_zero(self._alike_on_all_ranks(shared), None)

    def _graph(self) -> Topology:
        given = self._topology
        return given if isinstance(given, Topology) else named_topology(given, self.world_size)

    def _hyperparameters(self) -> dict[str, Any]:
        graph = self._topology
        name = f"{graph!r} {fingerprint(graph)}" if isinstance(graph, Topology) else graph
        values = {"topology": name, "ranks": self.world_size, **asdict(self._options)}
        del values["on_peer_loss"]  # The strategy has no such option.
        return {f"gossip/{key}": value for key, value in values.items()}

    def _connect(self) -> None:
        topology = self._graph()
        for index, optimizer in enumerate(self.optimizers):
            hook = GossipHook(topology, timeout=self._gossip_timeout, **asdict(self._options))
            if index < len(self._hook_states):
                # A state from another network holds only the step count.
                hook.load_state_dict(hook.state_dict() | self._hook_states[index])
            hook._attach(optimizer)
            self._hooks.append(hook)

    def _reconnect(self) -> None:
        """Move the hooks, with their drift terms, to the optimizers that replace theirs."""
        self._disconnect(cause="")
        for state, optimizer in zip(self._hook_states, self.optimizers, strict=False):
            if tvw := tvw_within(optimizer):
                state["step"] = tvw._steps_taken
        self._connect()

    def _rewind(self) -> None:
        for hook, state in zip(self._hooks, self._hook_states, strict=True):
            hook.load_state_dict(state)

    def _disconnect(self, cause: str) -> None:
        for hook in self._hooks:
            hook._leave(cause)
            self.bytes_sent += hook.bytes_sent
        self._hook_states = [hook.state_dict() for hook in self._hooks] or self._hook_states
        self._hooks = []


def meet_ranks(trainer: Trainer) -> Rendezvous:
    """Return a rendezvous of the Trainer's ranks, under any strategy."""
    timeout = getattr(trainer.strategy, "_gossip_timeout", DEFAULT_TIMEOUT)
    is_alone = trainer.world_size == 1  # The script may have a process group all the same.
    return Rendezvous.alone(timeout) if is_alone else Rendezvous.of_group(None, timeout)


def _step_counts(checkpoint: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the hooks' states for a checkpoint that was saved without gossip."""
    states = checkpoint["optimizer_states"]
    groups = [each.get("param_groups", [{}])[0] for each in states]
    return [{"step": int(g.get("step", checkpoint["global_step"] // len(states)))} for g in groups]


def _refuse_wrapper_options(for_wrapper: dict[str, Any], given: dict[str, Any]) -> None:
    """`DDPStrategy` keeps any option that it does not know for the wrapper, typing errors too."""
    # LightningCLI passes every option of the wrapper, at its default.
    known = inspect.signature(DistributedDataParallel).parameters
    unused = [k for k, v in for_wrapper.items() if k not in known or v != known[k].default]
    unused += [name for name, value in given.items() if name.startswith("ddp_comm") and value]
    if unused:
        raise InputError(
            f"GossipStrategy has no option {unused[0]}. It wraps nothing in "
            "DistributedDataParallel, so that class's options do not apply. Leave it out."
        )
