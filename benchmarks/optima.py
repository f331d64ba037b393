"""How near `tvw train` gets to known optima, with default settings.

python -m benchmarks.optima DATA_FOLDER
"""

import json
import sys
import tempfile
from pathlib import Path

from benchmarks.covertype import OPTIMA
from torch_tvw.cli import main

LOSSES = ("hinge", "squared-hinge", "logistic")
COVERTYPE = tuple(OPTIMA[loss] for loss in LOSSES)
# The optima are at λ = 1e-4, from liblinear and Newton's method.
RUNS = [
    ("covtype.data.gz --positive 2 --scale standard", COVERTYPE),
    ("covtype.data.gz --positive 2 --scale standard --nodes 20", COVERTYPE),
    ("covtype.data.gz --positive 2 --scale standard --nodes 20 --split by-label", COVERTYPE),
    ("a9a --scale none", (0.351751, 0.422233, 0.324483)),
    ("ijcnn1.trn.bz2 --scale none", (0.175249, 0.221907, 0.201463)),
]


def worst_gap(folder: Path, command: str, loss: str, optimum: float) -> float:
    """Return f/f* − 1 at the worst node."""
    name, *options = command.split()
    with tempfile.TemporaryDirectory() as out:
        if main(["train", str(folder / name), *options, "--loss", loss, "--out", out, "--quiet"]):
            raise SystemExit(1)
        summary = json.loads(Path(out, "summary.json").read_text())
    return summary["worst_node"]["objective"] / optimum - 1


if __name__ == "__main__":
    print(f"| `tvw train` | {' | '.join(LOSSES)} |\n| --- | --- | --- | --- |")
    for command, optima in RUNS:
        cells = zip(LOSSES, optima, strict=True)
        gaps = (f"{worst_gap(Path(sys.argv[1]), command, *cell):.1e}" for cell in cells)
        print(f"| `{command}` | {' | '.join(gaps)} |", flush=True)
