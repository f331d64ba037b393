"""Ten copies of Covertype in memory, on disk and on four processes; reading; and wide rows."""

import gzip
import json
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from benchmarks import covertype
from benchmarks.processes import Usage, tvw
from benchmarks.timing import ratio

_LAPS, _COPIES = 3, 10
_FRACTIONS = 4_000_000, 50
_WIDE, _WORDS, _NODES = (20_000, 449_000), 50, 64


def copies(folder: Path, out: Path) -> None:
    """Prove the hinge's optimum in each way, in turn. A file of few rows shows the start-up."""
    text = gzip.decompress((folder / covertype.FILE).read_bytes())
    few, one, ten = (out / f"{name}.csv" for name in ("few", "one", "ten"))
    few.write_bytes(b"".join(text.splitlines(keepends=True)[::300]))
    one.write_bytes(text)
    ten.write_bytes(text * _COPIES)
    runs = {
        "ten copies, in memory": [ten],
        "ten copies, --memory 300M": [ten, "--memory", "300M"],
        "ten copies, --processes 4": [ten, "--processes", 4],
        "one copy": [one],
        "start-up, one process": [few, "--max-iter", 1],
        "start-up, four processes": [few, "--max-iter", 1, "--processes", 4],
    }
    common = ["--positive", 2, "--scale", "standard", "--nodes", 4, "--overwrite", "--quiet"]
    laps: dict[str, list[Usage]] = {name: [] for name in runs}
    for _ in range(_LAPS):
        for name, words in reversed(runs.items()):
            laps[name].append(tvw("train", *words, *common, "--out", out / name))
    times = {name: np.array([lap.seconds for lap in laps[name]]) for name in runs}
    for name in runs:
        summary = json.loads((out / name / "summary.json").read_text())
        true_gap = summary["objective"] / covertype.OPTIMA["hinge"] - 1
        gaps = f"; gap {true_gap:.1e}, proven {summary['gap']:.1e}" if "cop" in name else ""
        print(f"  {name:<28}{Usage(median(times[name]), *np.max(laps[name], axis=0)[1:])}{gaps}")
    memory, disk, four, single, start, starts = times.values()
    print(f"  on disk over in memory: {ratio(disk, memory)}")
    print(f"  four processes over one, start-up aside: {ratio(four - starts, memory - start)}")
    print(f"  ten copies over one: {ratio(memory, single)}", end="; ")
    print(f"start-up aside: {ratio(memory - start, single - start)}")
    model = out / "one copy" / "model.safetensors"
    for name, file in {"one copy": one, "ten copies": ten}.items():
        print(f"  predict, {name}: {tvw('predict', model, file)}")
        print(f"  evaluate, {name}: {tvw('evaluate', model, file)}", flush=True)


def fractions(out: Path) -> None:
    """Print how the peak grows with the matrix, from half of the rows to all."""
    rows, width = _FRACTIONS
    columns = np.random.default_rng(0).normal(size=(width, rows)).round(6)
    table = pa.table({f"x{j}": x for j, x in enumerate(columns)} | {"y": columns[0] > columns[1]})
    matrix = 4 * rows * width
    for suffix, write in {"csv": csv.write_csv, "parquet": parquet.write_table}.items():
        peaks = []
        for count in (rows // 2, rows):
            write(table[:count], file := out / f"fractions.{suffix}")
            words = ["--loss", "logistic", "--overwrite", "--quiet", "--out", out / "run"]
            peaks.append(tvw("train", file, *words).resident)
        slope = (peaks[1] - peaks[0]) / (matrix / 2)
        print(
            f"  {suffix}, a matrix of {matrix / 1e6:.0f} MB: a peak of {peaks[1] / 1e6:.0f} MB, "
            f"which is {slope:.2f}× the matrix and {(peaks[1] - slope * matrix) / 1e6:.0f} MB"
        )


def wide(out: Path) -> None:
    """Print how much of a run of many nodes on many features passes outside training."""
    random, (rows, width) = np.random.default_rng(0), _WIDE
    words = ((width + 1.0) ** random.random((rows, _WORDS))).astype(int)  # By Zipf's law.
    words[0, 0] = width
    scores = random.normal(size=width + 1)[words].sum(axis=1)
    with (file := out / "wide.svm").open("w") as text:
        for label, row in zip(scores > np.median(scores), words, strict=True):
            print(int(label), *(f"{word}:1" for word in np.unique(row)), file=text)
    common = [file, "--nodes", _NODES, "--overwrite", "--quiet", "--out", out / "run"]
    tvw("train", *common)  # Which compiles the kernels.
    for more in ([], ["--epochs", 1]):
        for processes in (1, 4):
            usage = tvw("train", *common, *more, "--processes", processes)
            inside = json.loads((out / "run" / "summary.json").read_text())["training_seconds"]
            name = " ".join(map(str, ["wide, --processes", processes, *more]))
            print(f"  {name:<32}{usage}; {usage.seconds - inside:.1f} s outside training")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        copies(Path(sys.argv[1]), Path(scratch))
        fractions(Path(scratch))
        wide(Path(scratch))
