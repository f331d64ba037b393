"""Whole processes: `tvw train` against a pandas and scikit-learn script, and `tvw --help`."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import covertype, datasets
from benchmarks.timing import duration, race, report

SCRIPT = """
import sys, numpy as np, pandas as pd
from sklearn.linear_model import SGDClassifier
table = pd.read_csv(sys.argv[1], header=None, engine=sys.argv[3])
X, y = table.iloc[:, :-1].to_numpy(np.float32), table.iloc[:, -1].to_numpy() == 2
X = X - X.mean(axis=0)
X /= X.std(axis=0)
model = SGDClassifier(alpha=1e-4, learning_rate="constant", eta0=1e-3, average=True, max_iter=1,
                      tol=None, random_state=0).fit(X, y)
np.save(sys.argv[2], np.append(model.coef_, model.intercept_))
"""


def peak_bytes(words: list[object]) -> int:
    """Run Python with these arguments, and return its peak resident memory."""
    process = subprocess.Popen([sys.executable, *map(str, words)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode == 0, words
    return usage.ru_maxrss * 1024


def main(folder: Path, out: Path) -> None:
    """Print times, gaps and peak memory."""
    data, tvw = folder / covertype.FILE, ["-m", "torch_tvw"]
    train = [*tvw, "train", "--positive", 2, "--scale", "standard", "--overwrite", "--quiet"]
    commands = {
        "tvw train --epochs 1": [*train, data, "--epochs", 1, "--out", out / "one"],
        "tvw train, with its default polish": [*train, data, "--out", out / "proven"],
        "script, pandas' own parser": ["-c", SCRIPT, data, out / "w.npy", "c"],
        "script, pyarrow's parser": ["-c", SCRIPT, data, out / "w.npy", "pyarrow"],
    }
    times = race({name: partial(peak_bytes, words) for name, words in commands.items()}, laps=7)
    report(times, "tvw train --epochs 1")
    helps = {"tvw --help": [*tvw, "--help"], "tvw train --help": [*tvw, "train", "--help"]}
    for name, laps in race({n: partial(peak_bytes, w) for n, w in helps.items()}, laps=7).items():
        print(f"  {name}: {duration(laps)}")

    # A child's peak counts this process's memory too, so it is measured before the data is loaded.
    small = out / "small.csv"
    np.savetxt(small, np.random.default_rng(0).integers(4, size=(500, 55)), "%d", ",")
    fixed = peak_bytes([*train, small, "--out", out / "small"])
    ours, theirs = (peak_bytes(commands[name]) for name in list(commands)[1:3])
    X, _ = covertype.load(folder)
    share = (ours - fixed) / X.nbytes
    print(f"  peak memory: {ours / 1e6:.0f} MB, which is {fixed / 1e6:.0f} MB for any file and")
    print(f"  {share:.2f}× the float32 matrix; the script's: {theirs / 1e6:.0f} MB")
    reached = json.loads((out / "one" / "summary.json").read_text())["objective"]
    print(f"  gaps: ours {reached / covertype.OPTIMA['hinge'] - 1:.1e} after one epoch,", end=" ")
    scripts = datasets.gap(folder, "Covertype", covertype.LAM, "hinge", np.load(out / "w.npy"))
    print(f"the script's {scripts:.1e}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(scratch))
