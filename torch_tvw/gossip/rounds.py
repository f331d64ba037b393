"""What gossip does before, inside and after an optimizer's step."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from .. import __version__
from .._support.choices import COMPRESSIONS, MODES, PEER_LOSS_POLICIES
from .._support.optimizers import parameters_of
from .._support.tensors import is_trainable
from ..distributed.process_groups import has_nccl
from ..distributed.rendezvous import Rendezvous
from ..errors import InputError, require_choice, require_count
from ..optimizer import TVW, saved_options
from ..projections import describe, project_in_place
from ..topology.graph import Topology, drift_gain, fingerprint, links_of, node_count
from .drift import Drift
from .mixer import CompressedMixer, Mixer
from .transports import Route

# A round that swaps two nodes' weights has no stable step, but its cycle may have one.
_LEAST_DAMPING = 0.01
_DEFERRED_KEY = "arrears"  # The name of the deferred drift in stored states.


@dataclass(frozen=True)
class GossipOptions:
    """The options that all ranks must share."""

    mode: str = "diffusion"
    gossip_every: int = 1
    correct_drift: bool = False
    on_peer_loss: str = "raise"
    compression: str | None = None

    def __post_init__(self) -> None:
        require_choice("mode", self.mode, MODES)
        require_choice("on_peer_loss", self.on_peer_loss, PEER_LOSS_POLICIES)
        if self.compression is not None:
            require_choice("compression, if it is not None,", self.compression, COMPRESSIONS)
        # Plain Python values, as they go into messages and checkpoints.
        object.__setattr__(self, "gossip_every", require_count("gossip_every", self.gossip_every))
        object.__setattr__(self, "correct_drift", bool(self.correct_drift))

    @property
    def tolerant(self) -> bool:
        return self.on_peer_loss == "continue"


Rule = GossipOptions  # As pickles of version 1 name it.


@dataclass(frozen=True)
class Network:
    """The graph, and the process group whose ranks are its nodes."""

    topology: Topology
    group: ProcessGroup | None
    timeout: timedelta


class Rounds:
    """Gossip over the parameters that an optimizer trains now. Making it is a collective act."""

    def __init__(
        self, optimizer: Optimizer, network: Network, options: GossipOptions, step: int
    ) -> None:
        self._optimizer, self._options = optimizer, options
        parameters = parameters_of(optimizer)
        self.lazy = [each for each in parameters if is_lazy(each)]
        self._groups = groups = [
            [*filter(is_trainable, group["params"])] for group in optimizer.param_groups
        ]
        trainable = [each for group in groups for each in group]
        self._frozen = [each for each in parameters if not each.requires_grad]
        self._first = parameters[0]
        self._built_for = self._layout()

        rendezvous = Rendezvous.of_group(network.group, network.timeout)
        rendezvous.agree(_facts(optimizer, network.topology, options, step))
        wanted = [each for each in parameters if each.requires_grad]
        _refuse_unfit(wanted, network, options, rendezvous.size)
        refuse_split_windows(optimizer, options)
        self.rank, self.size = rendezvous.rank, rendezvous.size
        self.mixer: Mixer | None = None
        if options.mode == "consensus":
            _damp_preconditioned_steps(optimizer, network.topology)
        self.drift: Drift | None = None
        if self.size > 1 and trainable:
            topology = network.topology
            route = Route(
                rendezvous, network.group, topology.neighbors(self.rank), options.tolerant
            )
            kind = CompressedMixer if options.compression else Mixer
            self.mixer = kind(trainable, links_of(topology, self.rank), route)
            if options.correct_drift:
                self.drift = Drift(self.mixer, groups, drift_gain(topology), options.tolerant)

    @property
    def is_stale(self) -> bool:
        """Whether the optimizer has gained something to train, or the model has moved."""
        thawed = bool(self._frozen) and any(each.requires_grad for each in self._frozen)
        return thawed or self._layout() != self._built_for

    def materialized(self) -> list[Tensor]:
        """Return the parameters of lazy modules that have since been given a shape."""
        return [each for each in self.lazy if not is_lazy(each)]

    def state_dict(self) -> dict[str, Any]:
        """Return the drift term, with what lazy steps and compression add to a state."""
        state = {"drift": self.drift.state_dict() if self.drift else None}
        if self.drift and (self.drift.deferred or max(_windows(self._optimizer)) > 1):
            state[_DEFERRED_KEY] = self.drift.ensure_deferred().state_dict()
        if isinstance(self.mixer, CompressedMixer):
            state["copies"] = self.mixer.state_dict()
        return state

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if self.drift and state["drift"]:
            self.drift.load_state_dict(state["drift"], state.get(_DEFERRED_KEY))
        if isinstance(self.mixer, CompressedMixer) and "copies" in state:
            self.mixer.load_state_dict(state["copies"])

    def before_step(self, step: int) -> None:
        # Consensus takes the gradient at the unmixed weights, so they travel during backward().
        if self.mixer and self._is_round(step, "consensus"):
            with torch.no_grad():
                self.mixer.send(step, step // self._options.gossip_every - 1)

    def before_projection(self, step: int) -> None:
        if self.drift:
            self.drift.push(self._optimizer.param_groups)
        if self.mixer and self._is_round(step, "consensus"):
            self.mixer.receive()
            pull = self.mixer.pull()
            self.mixer.add_pull()
            if self.drift:
                self.drift.learn(pull)

    def after_step(self, step: int) -> None:
        if self.mixer and self._is_round(step, "diffusion"):
            with torch.no_grad():
                self.mixer.send(step, step // self._options.gossip_every - 1)
                self.mixer.receive()
                self.mixer.adopt()
                if self.drift:
                    self.drift.learn(self.mixer.pull())
                if self._options.compression and isinstance(self._optimizer, TVW):
                    self._project_again()

    def close(self, cause: str = "") -> None:
        if self._options.mode == "consensus":
            for group in self._optimizer.param_groups:
                group.pop("damping", None)
        if self.mixer:
            self.mixer.transport.close(cause)

    def _project_again(self) -> None:
        """The rounding of a compressed round can leave the weights just outside their set."""
        for group, mixed in zip(self._optimizer.param_groups, self._groups, strict=True):
            trainable = [each for each in mixed if each.requires_grad]
            if group["projection"] is not None and trainable:
                project_in_place(group["projection"], trainable)

    def _layout(self) -> tuple[int, torch.dtype, torch.device]:
        return len(self._optimizer.param_groups), self._first.dtype, self._first.device

    def _is_round(self, step: int, mode: str) -> bool:
        return self._options.mode == mode and step % self._options.gossip_every == 0


def has_stepped(optimizer: Optimizer, step: int) -> bool:
    """Return whether training is under way, by the hook's count `step` or the optimizer's state."""
    # Adagrad has a state from the start, and plain SGD never has one.
    states = [state for state in optimizer.state.values() if state]
    return step > 0 or any(state.get("step", 1) > 0 for state in states)


def refuse_split_windows(optimizer: Optimizer, options: GossipOptions) -> None:
    """Refuse rounds inside a window of lazy steps, where the weights are not yet an iterate."""
    for window in _windows(optimizer):
        if options.gossip_every % window:
            raise InputError(
                f"gossip_every is {options.gossip_every}, but with lazy_steps={window} the weights "
                f"are whole only once in {window} steps. Make gossip_every a multiple of {window}."
            )


def _damp_preconditioned_steps(optimizer: Optimizer, topology: Topology) -> None:
    """Keep the ceiling of each preconditioned group as far from divergence as it is in diffusion.

    With the step m and the curvature L, diffusion multiplies an error by h·(1 − mL), where h is an
    eigenvalue of H, and is stable up to mL = 2. Consensus multiplies it by h − mL, which for a real
    h is stable only up to mL = 1 + h. A preconditioned step is near the limit in many directions.
    """
    if groups := [each for each in optimizer.param_groups if each["preconditioner"]]:
        h = np.linalg.eigvals(np.array(topology.matrices))
        limit = np.min(h.real + np.sqrt(np.maximum(1 - h.imag**2, 0)))
        for group in groups:
            # The solver's last bits depend on its threads, and a model must not.
            group["damping"] = max(round(float(limit) / 2, 12), _LEAST_DAMPING)


def _windows(optimizer: Optimizer) -> list[int]:
    return [g["lazy_steps"] for g in optimizer.param_groups] if isinstance(optimizer, TVW) else [1]


def _facts(
    optimizer: Optimizer, topology: Topology, options: GossipOptions, step: int
) -> dict[str, Any]:
    """Return all that the ranks must agree on, named as an error message should name it."""
    facts = {
        "the version of torch-tvw": __version__,
        "the graph": f"{topology!r} {fingerprint(topology)}",
        **asdict(options),
        "the optimizer": type(optimizer).__name__,
        "the step count": step,
        "whether the optimizer has stepped": has_stepped(optimizer, step),
        "the sizes of the parameter groups": [len(g["params"]) for g in optimizer.param_groups],
    }
    for index, each in enumerate(parameters_of(optimizer)):
        facts[f"the shape of parameter {index}"] = "lazy" if is_lazy(each) else list(each.shape)
        facts[f"the type of parameter {index}"] = f"{each.dtype} on {each.device.type}"
        facts[f"requires_grad of parameter {index}"] = each.requires_grad
    if isinstance(optimizer, TVW):
        for index, group in enumerate(optimizer.param_groups):
            for option, value in saved_options(group).items():
                facts[f"{option} of parameter group {index}"] = value
            facts[f"the projection of parameter group {index}"] = describe(group["projection"])
    return facts


def _refuse_unfit(
    trainable: list[Tensor], network: Network, options: GossipOptions, ranks: int
) -> None:
    nodes = node_count(network.topology)
    if nodes != ranks:
        started = network.group is not None or torch.distributed.is_initialized()
        raise InputError(
            f"The graph has {nodes} node{'s' * (nodes > 1)}, but the world size is {ranks}. "
            "Give the graph one node per rank"
            + ("." if started else ", and call torch.distributed.init_process_group() first.")
        )
    if not trainable:
        raise InputError("Every parameter is frozen, so there is nothing to gossip. Unfreeze one.")
    if len({each.device for each in trainable}) > 1 or any(p.is_complex() for p in trainable):
        raise InputError(
            "Gossip sends one real vector, so a rank's trainable parameters must be real and on "
            "one device. Move the model to one device, and use torch.view_as_real."
        )
    if options.tolerant and trainable[0].is_cuda and has_nccl(network.group):
        raise InputError(
            'on_peer_loss="continue" needs gloo, as NCCL does not outlive a rank. '
            'Pass group=torch.distributed.new_group(backend="gloo").'
        )
