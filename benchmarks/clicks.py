"""Ten million rows like click data, with four million features, against Vowpal Wabbit."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import expit

from benchmarks import covertype
from benchmarks.processes import measure, tvw
from torch_tvw import load_model

ROWS, FEATURES, FIELDS, LAM = 10_000_000, 4_000_000, 20, 1e-6
_BLOCK, _BITS, _VW_BIAS = 250_000, 22, 11650396
_VW = "import sys, vowpalwabbit; vowpalwabbit.Workspace(arg_list=sys.argv[1:]).finish()"


def make_rows() -> tuple[Any, Any]:
    """Return each row's features, one of each field, and its label of ±1.

    The fields have from 4 to over a million values, whose frequencies follow Zipf's law.
    """
    random, sizes = np.random.default_rng(0), np.geomspace(4, FEATURES, FIELDS)
    sizes = np.maximum(sizes * FEATURES / sizes.sum(), 4).astype(int)
    sizes[-1] += FEATURES - sizes.sum()
    truth, rows = random.normal(0, 0.4, FEATURES + 1), np.empty((ROWS, FIELDS), np.int32)
    for field, (size, first) in enumerate(zip(sizes, sizes.cumsum() - sizes + 1, strict=True)):
        ranks = ((size + 1.0) ** random.random(ROWS)).astype(np.int32) - 1
        rows[:, field] = (first + random.permutation(size))[ranks]
    rows[0, -1] = FEATURES
    scores = scores_of(rows, truth)
    return rows, np.where(random.random(ROWS) < expit(scores - scores.mean() - 2), 1, -1)


def scores_of(rows: Any, w: Any) -> Any:
    """Return w·x. Features count from 1, and w[0] is the bias."""
    return np.concatenate([w[block].sum(axis=1) for block in np.split(rows, ROWS // _BLOCK)]) + w[0]


def write(path: Path, rows: Any, labels: Any, after_label: str, after_feature: str) -> None:
    """Write a line a row."""
    with path.open("wb") as file:
        for start in range(0, ROWS, _BLOCK):
            label, *fields = (
                pa.array(column).cast(pa.string())
                for column in (labels[start : start + _BLOCK], *rows[start : start + _BLOCK].T)
            )
            joined = pc.binary_join_element_wise(*fields, after_feature + " ")
            lines = pc.binary_join_element_wise(label, after_label, joined, after_feature, "\n", "")
            file.write(lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()])


def objective(rows: Any, labels: Any, w: Any) -> float:
    """Return f(w)."""
    return covertype.terms("logistic", labels * scores_of(rows, w))[0].mean() + LAM / 2 * w @ w


def least_objective(rows: Any, labels: Any, w: Any) -> float:
    """Return f(w) − ‖∇f(w)‖²/2λ, which f* can't be under."""
    slopes = -labels * covertype.terms("logistic", labels * scores_of(rows, w))[1] / ROWS
    gradient = LAM * w + sum(np.bincount(field, slopes, len(w)) for field in rows.T)
    gradient[0] += slopes.sum()
    return objective(rows, labels, w) - gradient @ gradient / (2 * LAM)


def ours(out: Path, *words: object) -> tuple[str, Any]:
    """Return what a run took and proved, and its weights."""
    options = ["--loss", "logistic", "--lam", LAM, "--scale", "none", "--overwrite", "--quiet"]
    usage = tvw("train", out / "clicks.svm", *options, *words, "--out", out / "run")
    gap = json.loads((out / "run" / "summary.json").read_text())["gap"]
    model = load_model(out / "run" / "model.safetensors")
    w = np.append(model.bias, model.weight)
    return f"{usage}" + (f", proven {gap:.1e}" if gap else ""), w


def theirs(out: Path, *words: object) -> tuple[str, Any]:
    """Return what Vowpal Wabbit took from the text, and its weights."""
    options = ["-b", _BITS, "--loss_function", "logistic", "--holdout_off", "--quiet"]
    options += ["--predict_only_model", "--readable_model", text := out / "vw.txt"]
    usage = measure("-c", _VW, "-d", out / "clicks.vw", *options, *words)
    header = text.read_text()[:2000].partition("\n:0\n")[0].count("\n") + 2
    places, values = pd.read_csv(text, sep=":", skiprows=header, header=None).to_numpy().T
    weights = np.bincount(places.astype(int), values, 2**_BITS)
    weights[0], weights[_VW_BIAS % 2**_BITS] = weights[_VW_BIAS % 2**_BITS], 0
    return str(usage), weights[: FEATURES + 1]


def main(out: Path) -> None:
    """Print each run's time, memory and gap. NumPy finds the gaps, against a bound on f*."""
    rows, labels = make_rows()
    # Vowpal Wabbit keeps its bias in this feature's place.
    rows[rows == _VW_BIAS % 2**_BITS] -= 1
    write(out / "clicks.svm", rows, labels, " ", ":1")
    write(out / "clicks.vw", rows, labels, " | ", "")
    passes = ["--cache_file", out / "vw.cache", "--kill_cache", "--passes"]
    bfgs = ["--bfgs", "--l2", LAM * ROWS, "--termination", 0, *passes]
    runs = {
        "tvw train --memory 1G": ours(out, "--memory", "1G"),
        "tvw train, in memory": ours(out),
        "Vowpal Wabbit, one online pass": theirs(out),
        "Vowpal Wabbit, --bfgs, 10 passes": theirs(out, *bfgs, 10),
    }
    least = least_objective(rows, labels, runs["tvw train --memory 1G"][1])
    for name, (usage, w) in runs.items():
        print(f"  {name:<36}{usage}; gap at most {objective(rows, labels, w) / least - 1:.1e}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
