"""The options of `tvw train`, with their help."""

from functools import partial

from jsonargparse import ArgumentParser

from .._support.choices import TOPOLOGIES
from ..data.options import SCALES
from .config import add_option, add_switch
from .reading import add_read_options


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
