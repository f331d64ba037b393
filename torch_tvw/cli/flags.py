"""The options of each command, in a function of its name. The defaults are in `TrainOptions`."""

from .._support.choices import ALL_TOPOLOGIES, TOPOLOGIES
from ..data.options import FORMATS, SCALES
from .parser import Parser

_ABOUT_MODEL = "a model.safetensors, or its run's folder"


def train(parser: Parser) -> None:
    parser.usage = "tvw train DATA [options]"
    parser.epilog = "Example: tvw train sample:digits --loss logistic --nodes 8 --out runs/digits"
    option, switch = parser.option, parser.switch
    # fmt: off
    parser.section("Data")
    option("data", "DATA", "a table, a LIBSVM file, a folder or pattern of parts, or sample:NAME "
           "for a data set that scikit-learn ships; with {node} in the path, node 0, 1, … each "
           "reads its own file", nargs="?")
    option("--test", "DATA", "held-out rows to score the model on")
    option("--holdout", "FRACTION", "keep this share of the rows back, and score the model on them",
           float)
    option("--target", "COLUMN", "the label column, by name or by position from 1 (the last)")
    option("--positive", "LABEL", "train this class against the rest")
    option("--weight", "COLUMN", "the column of each row's weight in the mean loss")
    option("--exposure", "COLUMN", "the time or size that each row's count is of, for --loss "
           "poisson")
    option("--ignore", "COLUMN", "columns to leave out", list)
    option("--categorical", "COLUMN", "columns whose values are categories", list)
    option("--numeric", "COLUMN", "columns whose values are numbers", list)
    option("--text", "COLUMN", "columns of free text, whose words are hashed", list)
    option("--scale", "NAME", f"one of {', '.join(SCALES)} (auto)")
    _add_read_options(parser)

    parser.section("Model")
    option("--loss", "NAME", "for classes hinge, squared-hinge, logistic or binary-cross-entropy; "
           "for amounts squared or gamma; for counts poisson (hinge)")
    option("--lam", "NUMBER", "the strength of the L2 penalty, auto to choose it by the loss on "
           "held-out folds, or 0 for a plain fit with standard errors (1e-4)")
    option("--penalize-bias", "yes|no", "whether the L2 penalty covers the bias; no takes a polish "
           "(yes, but no with --lam auto or 0, poisson, gamma or binary-cross-entropy)", bool)
    option("--l1", "NUMBER", "the strength of an L1 penalty, which gives zeros (0)", float)
    option("--class-weight", "balanced", "make every class weigh the same")

    parser.section("Network")
    option("--nodes", "N", "nodes of the graph (4, or the processes if there are more; with "
           "--resume, the run's)", int)
    option("--processes", "N", "processes on this machine (1; one a node with --engine lightning); "
           "under torchrun, leave it out", int)
    option("--topology", "GRAPH", f"{', '.join(TOPOLOGIES)}, or a file of edges (ring)")
    option("--mode", "NAME", "diffusion or consensus (diffusion)")
    option("--split", "NAME", "how one file is dealt: shuffle, contiguous or by-label (shuffle)")

    parser.section("Training")
    option("--tol", "GAP", "polish until f/f* − 1 ≤ GAP is proven, or none for gossip alone "
           "(1e-3, but none with --epochs, --paper or --radius)")
    option("--max-iter", "N", "the most iterations of the polish (1000)", int)
    option("--epochs", "N", "passes of gossip over the data (1 before a polish, and otherwise 5; "
           "more for a small file)", int)
    option("--gossip-every", "STEPS", "steps between rounds (chosen from the data)", int)
    option("--radius", "NUMBER", "of the ball that holds the weights (from the data)", float)
    switch("--paper", "the paper's Algorithm 1 to the letter: no ceiling on the step, "
           "no row limit, no drift correction, gossip at every step")
    option("--engine", "NAME", "compiled: CPU, one row a step; or lightning: batches, GPUs "
           "(compiled)")
    option("--batch-size", "ROWS", "rows a step for --engine lightning (256)", int)
    option("--accelerator", "NAME", "cpu, gpu or auto, for --engine lightning (cpu)")
    option("--seed", "N", "fixes the split and the order of the rows (0)", int)

    parser.section("Large data")
    option("--memory", "SIZE", "the most that a process may hold of the rows, such as 300M or 8G; "
           "the rest stays on disk (what fits)")
    option("--cache", "DIR", "keep the parsed rows here, for later runs too (a temporary folder)")

    parser.section("Long runs")
    option("--checkpoint-every", "EPOCHS", "(about every 30 seconds, and at the end)", int)
    switch("--resume", "go on from the newest whole checkpoint in --out, on any number "
           "of processes")
    option("--timeout", "SECONDS", "how long a silent rank is waited for (300)", float)
    option("--on-peer-loss", "NAME", "raise: all stop; continue: the survivors finish (raise)")

    parser.section("Output")
    option("--out", "DIR", "the folder for the model, summary and curves (a new one under runs/)")
    switch("--overwrite", "replace an earlier run in --out")
    option("--reference", "MODEL", "log the MSD to this model")
    option("--config", "FILE", "a YAML file of options, which the command line overrides")
    switch("--json", "print the summary as JSON")
    switch("--quiet", "print no progress, and no summary but that of --json")
    # fmt: on


def predict(parser: Parser) -> None:
    parser.option("model", "MODEL", _ABOUT_MODEL)
    parser.option("data", "DATA", "a data file or sample:NAME, with or without its labels")
    parser.switch("--scores", "add the classes' scores, and a logistic model's probabilities")
    parser.option("--keep", "COLUMN", "columns to copy in front of the predictions", list)
    _add_read_options(parser)


def evaluate(parser: Parser) -> None:
    parser.option("model", "MODEL", _ABOUT_MODEL)
    parser.option("data", "DATA", "a data file or sample:NAME, with its labels")
    parser.switch("--json", "print the measures as JSON")
    _add_read_options(parser)


def inspect(parser: Parser) -> None:
    parser.option("model", "MODEL", _ABOUT_MODEL)
    parser.switch("--json", "print all of it as JSON, with every weight")


def experiment(parser: Parser) -> None:
    parser.epilog = "Example: tvw experiment configs/regression.yaml --trials 20 --out runs/first"
    parser.option("config", "CONFIG", "a YAML file, such as those in configs/")
    parser.option("--data", "FILE", "a classification experiment's data, or sample:NAME")
    parser.option("--trials", "N", "trials of each case, in place of the config's", int)
    parser.option("--out", "DIR", "the folder for the results (a new one under runs/)")
    parser.switch("--overwrite", "replace an earlier run in --out")
    parser.switch("--quiet", "print no progress and no tables")


def topology(parser: Parser) -> None:
    parser.epilog = "Example: tvw topology ring --nodes 20 --plot ring.png"
    about = f"{', '.join(ALL_TOPOLOGIES)}, or a file of edges"
    parser.option("graph", "NAME_OR_FILE", about)
    parser.option("--nodes", "N", "nodes of the graph (4, or those of the file)", int)
    parser.option("--plot", "FILE", "draw the graph in a .png, .pdf or .svg file")


def _add_read_options(parser: Parser) -> None:
    parser.section("Reading files (detected; these settle an ambiguous file)")
    parser.option("--format", "NAME", f"one of {', '.join(FORMATS)}")
    parser.option("--sheet", "NAME", "of a workbook (the first)")
    parser.option("--encoding", "NAME", "of the text, such as utf-8 or cp1252")
    parser.option("--delimiter", "CHAR", "between cells, such as ';', tab or space")
    parser.option("--decimal", "CHAR", "the decimal mark, '.' or ','")
    parser.option("--header", "yes|no", "whether the first row names the columns", bool)
    parser.option("--missing", "CODE", "more spellings of a missing value", list)
