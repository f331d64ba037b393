"""`tvw experiment`: the paper's comparisons, or a user's own, from a config file."""

import os
import time
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentParser

from .config import add_option, add_switch
from .progress import progress


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.epilog = "Example: tvw experiment configs/regression.yaml --trials 20 --out runs/first"
    parser.add_argument("config", metavar="CONFIG", help="a YAML file, such as those in configs/")
    add_option(parser, "--data", "FILE", "a classification experiment's data, or sample:NAME")
    add_option(parser, "--trials", "N", "trials of each case, in place of the config's", type=int)
    add_option(parser, "--out", "DIR", "the folder for the results (a new one under runs/)")
    add_switch(parser, "--overwrite", "replace an earlier run in --out")
    add_switch(parser, "--quiet", "print no progress and no tables")


def run(args: Any) -> None:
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
