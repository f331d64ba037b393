"""The commands that study the method: `tvw experiment` and `tvw topology`."""

import os
import time
from argparse import Namespace
from pathlib import Path

from .terminal import progress


def experiment(args: Namespace) -> None:
    """Run the trials, write the folder, and print the closing figures."""
    from ..experiments.config import read_experiment
    from ..experiments.output import prepare, write_results
    from ..experiments.studies import run_experiment
    from ..experiments.tables import tables
    from ..kernels.compiler.threads import available_threads

    config = Path(args.config)
    experiment = read_experiment(config, args.data, args.trials)
    stamp = f"{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}"
    folder = Path(args.out or f"runs/{config.stem}-{stamp}")
    prepare(folder, config, overwrite=bool(args.overwrite))
    with progress(bool(args.quiet), "trial") as show:
        results = run_experiment(experiment, available_threads(), show)
    write_results(results, folder, config)
    if not args.quiet:
        print(*tables(results), f"The report is {folder / 'report.html'}", sep="\n\n")


def topology(args: Namespace) -> None:
    """Print the graph's figures, and draw it if asked."""
    from ..experiments.graphs import describe
    from ..topology.edge_list import topology_from

    graph = topology_from(args.graph, args.nodes, fixed=False)
    if args.plot is not None:
        from ..experiments.drawing import save_graph

        save_graph(graph, Path(args.plot))
    for name, value in describe(graph).items():
        print(f"{name:<15}{value}")
