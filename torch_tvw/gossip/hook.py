"""The hook that makes an optimizer's step end in a round of gossip."""

import copy
from collections.abc import Mapping
from contextlib import ExitStack
from datetime import timedelta
from functools import partial
from typing import Any, Self

from torch.distributed import ProcessGroup
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from .._support.optimizers import layers_of, parameters_of
from .._support.state_dicts import require_format, saved_step
from ..distributed.process_groups import copy_from_rank_zero
from ..distributed.rendezvous import DEFAULT_TIMEOUT
from ..errors import InputError
from ..optimizer import TVW
from ..topology.graph import Topology, fingerprint, is_symmetric, node_count
from .rounds import GossipOptions, Network, Rounds, has_stepped, refuse_split_windows
from .transports import Transport
from .wrappers import StepHooks, refuse_ddp, step_despite_overflow

FORMAT = 2  # It adds int8's copies and the deferred drift. A state without them keeps format 1.


class GossipHook:
    """Mixes a rank's weights with its neighbours' at each optimizer step, in place of DDP.

    With φ the result of the step, and g the gradient at the node's own w::

        diffusion    w ← Σ_j H_ji φ_j
        consensus    w ← Π(Σ_j H_ji w_j − μg)

    Args:
        topology: The graph, with one node for each rank of `group`.
        mode: "diffusion", for any optimizer, or "consensus", for `TVW`.
        gossip_every: The number of steps from one round to the next.
        correct_drift: Cancel the pull of a node's own data between rounds. It needs `TVW` and a
            symmetric H, and pays most when the nodes' data differ.
        group: The ranks that gossip, all of them by default.
        timeout: How long to wait for a rank that is silent.
        on_peer_loss: "raise" a `PeerLostError`, or "continue" without the lost rank (gloo only).
        compression: "int8" sends one byte a weight, and keeps the nodes' mean.

    >>> import torch
    >>> optimizer = TVW(torch.nn.Linear(3, 1).parameters(), lam=0.1)
    >>> world_size = 1  # torch.distributed.get_world_size()
    >>> hook = GossipHook(Topology.ring(world_size)).register(optimizer)
    >>> optimizer.step()  # descend, project, diffuse
    """

    def __init__(
        self,
        topology: Topology,
        *,
        mode: str = "diffusion",
        gossip_every: int = 1,
        correct_drift: bool = False,
        group: ProcessGroup | None = None,
        timeout: timedelta = DEFAULT_TIMEOUT,
        on_peer_loss: str = "raise",
        compression: str | None = None,
    ) -> None:
        if not isinstance(topology, Topology):
            raise InputError(
                f"topology must be a Topology, such as Topology.ring(world_size), not {topology!r}."
            )
        if not isinstance(timeout, timedelta) or timeout <= timedelta(0):
            raise InputError(f"timeout must be a datetime.timedelta above 0, not {timeout!r}.")
        self._options = GossipOptions(mode, gossip_every, correct_drift, on_peer_loss, compression)
        if (correct_drift or self._options.tolerant) and not is_symmetric(topology):
            raise InputError(
                'correct_drift and on_peer_loss="continue" need a symmetric H. Use an undirected '
                "graph, or leave them off."
            )
        self._network = Network(topology, group, timeout)
        self._steps_taken = 0
        self._rounds: Rounds | None = None
        self._undo: ExitStack | None = None
        self._checked_again = False
        self._loaded: Mapping[str, Any] | None = None  # Waits for the next step.
        self._overwritten: list[int] | None = None  # Versions of the weights from rank 0.

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_options": state.get("_rule")} | state)  # Version 1 has a `_rule`.

    def register(self, optimizer: Optimizer) -> Self:
        """Join the other ranks, which must all call this, and return the hook.

        Every rank gets the weights of rank 0, unless the optimizer has already stepped. The
        optimizer may be wrapped, as by Fabric or Accelerate.
        """
        undo, rounds = self._attach(optimizer)
        step_despite_overflow(optimizer, undo)
        parameters = parameters_of(optimizer)
        fresh = rounds.size > 1 and not has_stepped(layers_of(optimizer)[-1], self._steps_taken)
        shaped = [each for each in parameters if not is_lazy(each)]
        if fresh and copy_from_rank_zero(shaped, self._network.group):
            self._overwritten = [each._version for each in parameters]
        return self

    def remove(self) -> None:
        """Stop gossiping and close the connections. The state stays, to save or register again."""
        self._leave(cause="")

    def state_dict(self) -> dict[str, Any]:
        """Return this rank's step count, drift term and copies, and what they belong to."""
        if self._loaded is not None:
            return copy.deepcopy(dict(self._loaded))
        rounds = self._rounds
        learnt = rounds.state_dict() if rounds else {"drift": None}
        return {
            "format": FORMAT if learnt.keys() - {"drift"} else 1,
            "step": self._steps_taken,
            **self._identity(),
            "rank": rounds.rank if rounds else None,
            **learnt,
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Go on from the state that this rank saved, before or after `register`."""
        step = saved_step(state_dict, "GossipHook")
        require_format(state_dict, "GossipHook", FORMAT)
        differences = {
            "nodes": "with a world size of {}, and now it is {}",
            "graph": "on another graph",
            "drift_kind": "with drift correction {}, and now it is {}",
        }
        for key, present in self._identity().items():
            if state_dict[key] != present:
                raise InputError(
                    f"The run was saved {differences[key].format(state_dict[key], present)}. "
                    "Resume it as it was set up, or start a new run from its trained model."
                )
        self._refuse_other_rank(state_dict)
        self._steps_taken, self._loaded = step, copy.deepcopy(state_dict)

    @property
    def _transport(self) -> Transport | None:
        return self._rounds.mixer.transport if self._rounds and self._rounds.mixer else None

    @property
    def bytes_sent(self) -> int:
        """The bytes that this rank has sent to its neighbours since `register`."""
        return self._transport.bytes_sent if self._transport else 0

    def _diagnose_failure(self) -> str | None:
        return self._transport.diagnose_failure() if self._transport else None

    def _identity(self) -> dict[str, Any]:
        options, topology = self._options, self._network.topology
        on = 'on, under on_peer_loss="continue"' if options.tolerant else "on"
        kind = on if options.correct_drift else "off"
        return {"nodes": node_count(topology), "graph": fingerprint(topology), "drift_kind": kind}

    def _refuse_other_rank(self, state: Mapping[str, Any]) -> None:
        if self._rounds and state["rank"] not in (None, self._rounds.rank):
            raise InputError(
                f"Rank {self._rounds.rank} was given the state of rank {state['rank']}. Each rank "
                "has weights of its own, so save and load one state per rank."
            )

    def _attach(self, outermost: Optimizer) -> tuple[ExitStack, Rounds]:
        """Connect and hook into the step, leaving the weights and GradScaler alone."""
        if not isinstance(outermost, Optimizer):
            raise InputError(f"register() takes the optimizer, not a {type(outermost).__name__}.")
        optimizer = layers_of(outermost)[-1]
        self._refuse_optimizer(optimizer)
        if isinstance(optimizer, TVW) and not self._steps_taken:
            self._steps_taken = optimizer._steps_taken
        if self._rounds is not None:
            self._loaded = self.state_dict()
        self._checked_again = False
        before, after = partial(self._before_step, optimizer), partial(self._after_step, optimizer)
        with ExitStack() as undo:
            undo.callback(StepHooks(outermost, before, after).remove)
            rounds = Rounds(optimizer, self._network, self._options, self._steps_taken)
            self._rounds, self._undo = rounds, undo.pop_all()
        marks = {"_gossip_hook": self, "_before_projection": self._before_projection}
        for name, value in marks.items():
            setattr(optimizer, name, value)
            self._undo.callback(delattr, optimizer, name)
        return self._undo, rounds

    def _refuse_optimizer(self, optimizer: Optimizer) -> None:
        if self._undo is not None or hasattr(optimizer, "_gossip_hook"):
            raise InputError(
                "A GossipHook is already registered: an optimizer takes one hook, and a hook one "
                "optimizer. Call remove() first. Under Lightning, GossipStrategy registers it."
            )
        options = self._options
        if (options.mode == "consensus" or options.correct_drift) and not isinstance(
            optimizer, TVW
        ):
            raise InputError(
                'mode="consensus" and correct_drift act between descent and projection, so they '
                f"need TVW. With {type(optimizer).__name__}, use plain diffusion."
            )
        refuse_ddp(optimizer)

    def _leave(self, cause: str) -> None:
        if self._undo is not None and self._rounds is not None:
            self._undo.close()
            self._undo = None
            self._rounds.close(cause)

    def _before_step(self, optimizer: Optimizer) -> None:
        assert self._rounds is not None
        if not self._checked_again:  # The model may have been wrapped since, or a state loaded.
            refuse_ddp(optimizer)
            refuse_split_windows(optimizer, self._options)
            self._checked_again = True
        if isinstance(optimizer, TVW) and optimizer._steps_taken != self._steps_taken:
            self._follow_count(optimizer._steps_taken)
        if self._overwritten is not None:
            self._refuse_overwritten_resume(optimizer)
        rounds = self._rounds
        if rounds.is_stale or (rounds.lazy and self._steps_taken and rounds.materialized()):
            self._reconnect(optimizer)
        if self._loaded is not None:
            self._refuse_other_rank(self._loaded)
            self._rounds.load_state_dict(self._loaded)
            self._loaded = None
        self._rounds.before_step(self._steps_taken + 1)

    def _before_projection(self) -> None:
        assert self._rounds is not None
        self._rounds.before_projection(self._steps_taken + 1)

    def _after_step(self, optimizer: Optimizer) -> None:
        assert self._rounds is not None
        self._steps_taken += 1
        self._rounds.after_step(self._steps_taken)
        if self._rounds.lazy and (materialized := self._rounds.materialized()):
            self._reconnect(optimizer)
            if self._rounds.size > 1:
                copy_from_rank_zero(materialized, self._network.group)

    def _reconnect(self, optimizer: Optimizer) -> None:
        assert self._rounds is not None
        self._rounds.close()
        self._rounds = Rounds(optimizer, self._network, self._options, self._steps_taken)

    def _follow_count(self, count: int) -> None:
        """Take the count of a restored optimizer, unless it shows that state was left out."""
        if self._loaded is not None or self._options.correct_drift:
            raise InputError(
                f"The optimizer's step count is {count:,}, but the hook's is "
                f"{self._steps_taken:,}. Restore both, from the same checkpoint."
            )
        self._steps_taken = count

    def _refuse_overwritten_resume(self, optimizer: Optimizer) -> None:
        versions = [each._version for each in parameters_of(optimizer)]
        if has_stepped(optimizer, self._steps_taken) and versions == self._overwritten:
            raise InputError(
                "The step count was restored, but this rank still holds the weights that "
                "register() copied from rank 0. Load the model's state after register()."
            )
        self._overwritten = None
