"""The scripts in examples/, run as a user runs them."""

import re
import subprocess
import sys
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(folder, *command):
    done = subprocess.run(
        [sys.executable, *command], cwd=folder, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def figure(output, label):
    return float(re.search(rf"{label}\s+([\d.e+-]+)", output)[1])


def curve(folder, name):
    return [point.value for point in EventAccumulator(str(folder)).Reload().Scalars(name)]


def test_the_quickstart_matches_the_exact_solver_and_its_curves_fall(tmp_path):
    output = run(tmp_path, EXAMPLES / "quickstart.py")
    assert abs(figure(output, "Held-out accuracy:") - figure(output, "Exact solver:")) < 1
    nce, msd = (
        curve(tmp_path / "runs/quickstart/version_0", f"network/{n}") for n in ("nce", "msd")
    )
    assert nce[-1] < nce[len(nce) // 2] < nce[0]
    assert msd[-1] < msd[0] / 20
