"""`tvw train`: how its processes are started, and what each prints."""

import json
import os
import sys
import time
from datetime import timedelta
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from .._support.signals import Outcome
from ..errors import InputError
from ..training.options import LISTS, TrainOptions, flag
from . import command_parser
from .config import with_config
from .progress import progress
from .status import Finished, attempt
from .summary import describe
from .train_flags import add_arguments

if TYPE_CHECKING:
    from ..distributed.rendezvous import Rendezvous
    from ..topology.graph import Topology

__all__ = ["add_arguments", "run"]


class _Output(NamedTuple):
    """Progress goes to standard error, from one process a host. The summary is the output."""

    quiet: bool
    as_json: bool
    began: float


def run(args: Any) -> None:
    """Train here, as one rank of a launcher's job, or on local processes."""
    from ..topology.edge_list import DEFAULT_NODES, topology_from
    from ..topology.graph import node_count

    given = with_config(command_parser("train"), args)
    output = _Output(given.pop("quiet", False), given.pop("json", False), time.time())
    if "data" not in given:
        hint = ", as in `tvw train sample:breast_cancer`"
        if lists := [flag(name) for name in LISTS if name in given]:
            hint = f", before {' and '.join(lists)}, whose list takes all words after it"
        elif given.get("resume"):
            hint = f", or the run's options with --config {given.get('out', 'DIR')}/config.yaml"
        raise InputError(f"Name the data to train on{hint}.")
    options = TrainOptions(**given, loss_given="loss" in given)
    rank, launched = _launcher_rank()
    if launched and options.processes not in (None, launched):
        raise InputError(
            f"This process is one of a job of {launched} (WORLD_SIZE). Leave out --processes."
        )
    processes = launched or options.processes
    one_each = options.engine == "lightning"
    least = processes if one_each and processes else max(DEFAULT_NODES, processes or 1)
    if options.resume:
        from ..training.resume import saved_nodes

        least = saved_nodes(options) or least
    topology = topology_from(options.topology, options.nodes, least)
    processes = processes or (node_count(topology) if one_each else 1)
    _require_nodes_for(processes, node_count(topology), one_each, options.resume)

    if processes == 1:
        _train(output, options, topology, None)
        return
    from ..distributed.launch import run_locally
    from ..distributed.rendezvous import Rendezvous

    timeout = timedelta(seconds=options.timeout)
    if launched:
        _train(output, options, topology, Rendezvous.of_launcher(rank, launched, timeout))
    else:
        # Imported once here, and not in every child.
        for module in ("run", "lightning_engine") if one_each else ("run",):
            import_module(f"torch_tvw.training.{module}")
        work = partial(_as_child, output, options, topology)
        raise Finished(run_locally(work, processes, timeout, options.on_peer_loss == "continue"))


def _train(
    output: _Output, options: TrainOptions, topology: "Topology", rendezvous: "Rendezvous | None"
) -> list[int]:
    """Train in view, and return the ranks that were seen to fail."""
    from ..training.run import train

    hidden = output.quiet or os.environ.get("LOCAL_RANK", "0") != "0"
    if options.resume and options.out and not hidden and not os.path.exists(options.out):
        print(f"There is no run in {options.out} to resume, so one begins.", file=sys.stderr)
    with progress(hidden, "step") as show:
        summary = train(options, topology, rendezvous, show, output.began)
    if summary is None:
        return []
    for warning in summary["warnings"]:
        print(f"tvw: warning: {warning}", file=sys.stderr)
    if output.as_json:
        print(json.dumps(summary, indent=2))
    elif not output.quiet:
        print(describe(summary))
    return [each["rank"] for each in summary["lost"] if each["failed"]]


def _as_child(
    output: _Output, options: TrainOptions, topology: "Topology", rendezvous: "Rendezvous"
) -> Outcome:
    lost: list[int] = []
    outcome = attempt(lambda: lost.extend(_train(output, options, topology, rendezvous)))
    return outcome._replace(lost=tuple(lost))


def _launcher_rank() -> tuple[int, int | None]:
    """Return RANK and WORLD_SIZE, if a launcher has set both."""
    rank, size = os.environ.get("RANK"), os.environ.get("WORLD_SIZE")
    if rank is None or size is None:
        return 0, None
    if not (rank.isdecimal() and size.isdecimal() and int(rank) < int(size)):
        raise InputError(f"RANK is {rank!r} and WORLD_SIZE {size!r}, but ranks count from 0 to it.")
    return int(rank), int(size)


def _require_nodes_for(processes: int, nodes: int, one_each: bool, resumed: bool) -> None:
    keeps = "A resumed run keeps its nodes, so start"
    if one_each and processes != nodes:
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
