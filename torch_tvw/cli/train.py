"""`tvw train`: how its processes are started, and what each prints."""

import json
import os
import sys
import time
from argparse import Namespace
from datetime import timedelta
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from .._support.signals import Outcome
from ..errors import InputError
from ..topology.edge_list import DEFAULT_NODES, topology_from
from ..topology.graph import Topology, node_count
from ..training.options import LISTS, TrainOptions, flag
from .status import ChildrenExited, outcome_of
from .summary import describe
from .terminal import progress

if TYPE_CHECKING:
    from ..distributed.rendezvous import Rendezvous


def train(args: Namespace) -> None:
    """Train here, as one rank of a launcher's job, or on local processes."""
    given = {name: value for name, value in vars(args).items() if value is not None}
    given.pop("config", None)
    quiet, as_json, start_time = given.pop("quiet", False), given.pop("json", False), time.time()
    if "data" not in given:
        hint = ", as in `tvw train sample:breast_cancer`"
        if lists := [flag(name) for name in LISTS if name in given]:
            hint = f", before {' and '.join(lists)}, whose list takes all words after it"
        elif given.get("resume"):
            hint = f", or the run's options with --config {given.get('out', 'DIR')}/config.yaml"
        raise InputError(f"Name the data to train on{hint}.")
    options = TrainOptions(**given, loss_given="loss" in given)
    rank, world_size = _launcher_rank()
    if world_size and options.processes not in (None, world_size):
        raise InputError(
            f"This process is one of a job of {world_size} (WORLD_SIZE). Leave out --processes."
        )
    processes = world_size or options.processes
    one_node_each = options.engine == "lightning"
    default_nodes = processes if one_node_each and processes else max(DEFAULT_NODES, processes or 1)
    if options.resume:
        from ..training.resume import saved_nodes

        default_nodes = saved_nodes(options) or default_nodes
    topology = topology_from(options.topology, options.nodes, default_nodes)
    processes = processes or (node_count(topology) if one_node_each else 1)
    _require_nodes_for(processes, node_count(topology), one_node_each, options.resume)

    command = _Command(options, topology, quiet, as_json, start_time)
    if processes == 1:
        command.run(None)
        return
    from ..distributed.launch import run_locally
    from ..distributed.rendezvous import Rendezvous

    timeout = timedelta(seconds=options.timeout)
    if world_size:
        command.run(Rendezvous.of_launcher(rank, world_size, timeout))
    else:
        # Imported once here, and not in every child.
        for module in ("run", "lightning_engine") if one_node_each else ("run",):
            import_module(f"torch_tvw.training.{module}")
        survive = options.on_peer_loss == "continue"
        raise ChildrenExited(run_locally(command.run_in_child, processes, timeout, survive))


class _Command(NamedTuple):
    """Progress goes to standard error, from one process a host. The summary is the output."""

    options: TrainOptions
    topology: Topology
    quiet: bool
    as_json: bool
    start_time: float

    def run(self, rendezvous: "Rendezvous | None") -> list[int]:
        """Train and print the progress and the summary. Return the ranks that failed."""
        from ..training import run

        hidden, out = self.quiet or os.environ.get("LOCAL_RANK", "0") != "0", self.options.out
        if self.options.resume and out and not hidden and not os.path.exists(out):
            print(f"There is no run in {out} to resume, so one begins.", file=sys.stderr)
        with progress(hidden, "step") as show:
            summary = run.train(self.options, self.topology, rendezvous, show, self.start_time)
        if summary is None:
            return []
        for warning in summary["warnings"]:
            print(f"tvw: warning: {warning}", file=sys.stderr)
        if self.as_json:
            print(json.dumps(summary, indent=2))
        elif not self.quiet:
            print(describe(summary))
        return [each["rank"] for each in summary["lost"] if each["failed"]]

    def run_in_child(self, rendezvous: "Rendezvous") -> Outcome:
        lost: list[int] = []
        outcome = outcome_of(lambda: lost.extend(self.run(rendezvous)))
        return outcome._replace(lost=tuple(lost))


def _launcher_rank() -> tuple[int, int | None]:
    """Return RANK and WORLD_SIZE, if a launcher has set both."""
    rank, size = os.environ.get("RANK"), os.environ.get("WORLD_SIZE")
    if rank is None or size is None:
        return 0, None
    if not (rank.isdecimal() and size.isdecimal() and int(rank) < int(size)):
        raise InputError(f"RANK is {rank!r} and WORLD_SIZE {size!r}, but ranks count from 0 to it.")
    return int(rank), int(size)


def _require_nodes_for(processes: int, nodes: int, one_node_each: bool, resumed: bool) -> None:
    keeps = "A resumed run keeps its nodes, so start"
    if one_node_each and processes != nodes:
        cure = f"{keeps} {nodes}." if resumed else "Make --nodes and the processes equal."
        raise InputError(
            f"--engine lightning runs one node in each process, but the graph has {nodes} nodes "
            f"and there are {processes} processes. {cure}"
        )
    if processes > nodes:
        cure = f"{keeps} {nodes} at most." if resumed else "Raise --nodes."
        raise InputError(
            f"There are {processes} processes, but the graph has only {nodes} nodes, and each "
            f"process needs one. {cure}"
        )
