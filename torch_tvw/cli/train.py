"""`tvw train`: its options, and how its processes are started."""

import os
import time
from datetime import timedelta
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser

from .._support.choices import TOPOLOGIES
from .._support.signals import Outcome
from ..data.options import SCALES
from ..errors import InputError
from ..training.options import LISTS, TrainOptions, flag
from . import command_parser
from .config import add_option, add_switch, with_config
from .reading import add_read_options
from .status import Finished, attempt

if TYPE_CHECKING:
    from ..distributed.rendezvous import Rendezvous
    from ..topology.graph import Topology
    from .progress import Console


def add_arguments(parser: ArgumentParser) -> None:
    """Add the options. Their defaults are `TrainOptions`'s."""
    parser.usage = "tvw train DATA [options]"
    parser.epilog = "Example: tvw train sample:digits --loss logistic --nodes 8 --out runs/digits"
    # fmt: off
    option = partial(add_option, parser.add_argument_group("Data"))
    option("data", "DATA", "a table, a LIBSVM file, a folder or pattern of parts, or sample:NAME "
           "for a data set that scikit-learn ships; with {node} in the path, node 0, 1, … each "
           "reads its own file",
           nargs="?")
    option("--test", "DATA", "held-out rows to score the model on")
    option("--holdout", "FRACTION", "keep this share of the rows back, and score the model on them",
           type=float)
    option("--target", "COLUMN", "the label column, by name or by position from 1 (the last)")
    option("--positive", "LABEL", "train this class against the rest")
    option("--ignore", "COLUMN", "columns to leave out", nargs="+")
    option("--categorical", "COLUMN", "columns whose values are categories", nargs="+")
    option("--numeric", "COLUMN", "columns whose values are numbers", nargs="+")
    option("--text", "COLUMN", "columns of free text, whose words are hashed", nargs="+")
    option("--scale", "NAME", f"one of {', '.join(SCALES)} (auto)")
    add_read_options(parser)

    option = partial(add_option, parser.add_argument_group("Model"))
    option("--loss", "NAME", "hinge, squared-hinge, logistic, or squared for regression (hinge)")
    option("--lam", "NUMBER", "the strength of the L2 penalty, or auto to choose it by the loss on "
           "held-out folds (1e-4)")
    option("--l1", "NUMBER", "the strength of an L1 penalty, which gives zeros (0)", type=float)
    option("--class-weight", "balanced", "make every class weigh the same")

    option = partial(add_option, parser.add_argument_group("Network"))
    option("--nodes", "N", "nodes of the graph (4, or the processes if there are more; with "
           "--resume, the run's)", type=int)
    option("--processes", "N", "processes on this machine (1; one a node with --engine lightning); "
           "under torchrun, leave it out", type=int)
    option("--topology", "GRAPH", f"{', '.join(TOPOLOGIES)}, or a file of edges (ring)")
    option("--mode", "NAME", "diffusion or consensus (diffusion)")
    option("--split", "NAME", "how one file is dealt: shuffle, contiguous or by-label (shuffle)")

    option = partial(add_option, group := parser.add_argument_group("Training"))
    option("--tol", "GAP", "polish until f/f* − 1 ≤ GAP is proven, or none for gossip alone "
           "(1e-3, but none with --epochs, --paper or --radius)")
    option("--max-iter", "N", "the most iterations of the polish (1000)", type=int)
    option("--epochs", "N", "passes of gossip over the data (1 before a polish, and otherwise 5; "
           "more for a small file)", type=int)
    option("--gossip-every", "STEPS", "steps between rounds (chosen from the data)", type=int)
    option("--radius", "NUMBER", "of the ball that holds the weights (from the data)", type=float)
    add_switch(group, "--paper", "the paper's Algorithm 1 to the letter: no ceiling on the step, "
               "no row limit, no drift correction, gossip at every step")
    option("--engine", "NAME", "compiled: CPU, one row a step; or lightning: batches, GPUs "
           "(compiled)")
    option("--batch-size", "ROWS", "rows a step for --engine lightning (256)", type=int)
    option("--accelerator", "NAME", "cpu, gpu or auto, for --engine lightning (cpu)")
    option("--seed", "N", "fixes the split and the order of the rows (0)", type=int)

    option = partial(add_option, parser.add_argument_group("Large data"))
    option("--memory", "SIZE", "the most that a process may hold of the rows, such as 300M or 8G; "
           "the rest stays on disk (what fits)")
    option("--cache", "DIR", "keep the parsed rows here, for later runs too (a temporary folder)")

    option = partial(add_option, group := parser.add_argument_group("Long runs"))
    option("--checkpoint-every", "EPOCHS", "(about every 30 seconds, and at the end)", type=int)
    add_switch(group, "--resume", "go on from the newest whole checkpoint in --out, on any number "
               "of processes")
    option("--timeout", "SECONDS", "how long a silent rank is waited for (300)", type=float)
    option("--on-peer-loss", "NAME", "raise: all stop; continue: the survivors finish (raise)")

    option = partial(add_option, group := parser.add_argument_group("Output"))
    option("--out", "DIR", "the folder for the model, summary and curves (a new one under runs/)")
    add_switch(group, "--overwrite", "replace an earlier run in --out")
    option("--reference", "MODEL", "log the MSD to this model")
    option("--config", "FILE", "a YAML file of options, which the command line overrides")
    add_switch(group, "--json", "print the summary as JSON")
    add_switch(group, "--quiet", "print no progress, and no summary but that of --json")
    # fmt: on


def run(args: Any) -> None:
    """Train here, as one rank of a launcher's job, or on local processes."""
    from ..topology.edge_list import DEFAULT_NODES, topology_from
    from ..topology.graph import node_count
    from .progress import Console

    given = with_config(command_parser("train"), args)
    console = Console(given.pop("quiet", False), given.pop("json", False), time.time())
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
        console.train(options, topology, None)
        return
    from ..distributed.launch import run_locally
    from ..distributed.rendezvous import Rendezvous

    timeout = timedelta(seconds=options.timeout)
    if launched:
        console.train(options, topology, Rendezvous.of_launcher(rank, launched, timeout))
    else:
        # Imported once here, and not in every child.
        for module in ("run", "lightning_engine") if one_each else ("run",):
            import_module(f"torch_tvw.training.{module}")
        work = partial(_as_child, console, options, topology)
        raise Finished(run_locally(work, processes, timeout, options.on_peer_loss == "continue"))


def _as_child(
    console: "Console", options: TrainOptions, topology: "Topology", rendezvous: "Rendezvous"
) -> Outcome:
    lost: list[int] = []
    outcome = attempt(lambda: lost.extend(console.train(options, topology, rendezvous)))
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
