"""The scripts in examples/, run as a user runs them."""

import contextlib
import gzip
import io
import os
import re
import runpy
import struct
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from PIL import Image
from sklearn.datasets import load_digits
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.lightning.kit import PLUGINS

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(folder, *command, quiet=False):
    done = subprocess.run(
        [sys.executable, *command], cwd=folder, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    assert not (quiet and done.stderr), done.stderr
    return done.stdout


def run_as_rank(_, folder, script, *arguments):
    """Run a script as one rank under torchrun, without the seconds that imports take."""
    os.chdir(folder)
    warnings.simplefilter("ignore")
    sys.argv = [str(each) for each in (script, *arguments)]
    with contextlib.redirect_stdout(io.StringIO()) as output:
        runpy.run_path(str(script), run_name="__main__")
    return output.getvalue()


def launch(ranks, *command):
    return ranks.run(2, run_as_rank, *command, init=False)[0]


def figure(output, label):
    return float(re.search(rf"{label}\s+([\d.e+-]+)", output)[1])


def curve(folder, name):
    return [point.value for point in EventAccumulator(str(folder)).Reload().Scalars(name)]


def test_the_readmes_first_script_ends_proven(tmp_path):
    assert figure(run(tmp_path, EXAMPLES / "proven.py"), "Proven gap:") <= 1e-3
    mistakes = curve(tmp_path / "lightning_logs/version_0", "network/nce")
    assert len(mistakes) > 10
    assert mistakes[-1] < min(mistakes[0], 0.25)


def test_the_quickstart_matches_the_exact_solver_and_its_curves_fall(tmp_path):
    output = run(tmp_path, EXAMPLES / "quickstart.py", quiet=True)
    assert len(output.splitlines()) == 3
    assert abs(figure(output, "Held-out accuracy:") - figure(output, "Exact solver:")) < 1
    nce, msd = (
        curve(tmp_path / "runs/quickstart/version_0", f"network/{n}") for n in ("nce", "msd")
    )
    assert nce[-1] < nce[len(nce) // 2] < nce[0]
    assert msd[-1] < msd[0] / 20


def test_the_plain_loop_finds_the_true_weights_under_torchrun(tmp_path):
    torchrun = "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"
    output = run(tmp_path, *torchrun, "--nproc-per-node=2", EXAMPLES / "plain_pytorch.py")
    distances = re.findall(r"true weights (\d\.\d+)", output)
    assert len(distances) == 2
    assert all(float(each) < 0.05 for each in distances)


def test_the_sensors_curves_fall(ranks, tmp_path):
    output = launch(ranks, tmp_path, EXAMPLES / "sensor_network.py", "--nodes=2", "--steps=800")
    assert figure(output, "from w₀:") < 0.1
    for name in ("nce", "msd"):
        values = curve(tmp_path / "runs/sensors/version_0", f"network/{name}")
        assert values[-1] < values[0] / 2


def test_the_image_classifier_learns_from_idx_files(ranks, tmp_path):
    digits = load_digits()
    arrays = {"images-idx3": 15 * digits.images[:600], "labels-idx1": digits.target[:600]}
    for name, array in arrays.items():
        header = struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape)
        content = gzip.compress(header + array.astype("uint8").tobytes())
        (tmp_path / f"digits-{name}-ubyte.gz").write_bytes(content)
    script = EXAMPLES / "image_classifier.py"
    output = launch(ranks, tmp_path, script, "--data=.", "--nodes=2", "--epochs=6")
    assert figure(output, "Held-out accuracy:") > 85
    for name in ("network/nce", "nodes/nce/1", "val_loss"):
        values = curve(tmp_path / "runs/images/version_0", name)
        assert values[-1] < values[0]


def test_the_image_classifier_learns_from_a_backbone_and_a_folder_per_class(ranks, tmp_path):
    from torchvision.models import resnet18

    for index in range(40):
        folder = tmp_path / "images" / ("red", "blue")[index % 2]
        folder.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (9, 7), folder.name).save(folder / f"{index}.png")
    torch.manual_seed(0)
    torch.save(resnet18().state_dict(), tmp_path / "weights.pt")
    options = "--data=images", "--backbone=resnet18", "--weights=weights.pt", "--nodes=2"
    output = launch(ranks, tmp_path, EXAMPLES / "image_classifier.py", *options, "--epochs=30")
    assert figure(output, "Held-out accuracy:") == 100


def test_the_linear_probes_best_checkpoint_has_scikit_learns_objective(ranks, tmp_path):
    from torchvision.models import resnet18

    digits = load_digits(n_class=3)
    for index in range(75):
        folder = tmp_path / "images" / str(digits.target[index])
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray((15 * digits.images[index]).astype("uint8")).save(folder / f"{index}.png")
    torch.manual_seed(0)
    torch.save(resnet18().state_dict(), tmp_path / "weights.pt")
    options = "--data=images", "--weights=weights.pt"
    output = launch(ranks, tmp_path, EXAMPLES / "linear_probe.py", *options)
    exact = figure(output, "scikit-learn's objective:")
    assert figure(output, "checkpoint's objective:") == pytest.approx(exact, rel=1e-3)
    assert figure(output, "Held-out accuracy:") > 85


@pytest.mark.parametrize("package", ["pytorch_lightning", "lightning.pytorch"])
def test_lightning_cli_trains_from_the_yaml_file(ranks, tmp_path, package):
    for file in (EXAMPLES / "lightning_cli.py", EXAMPLES.parent / "configs/lightning.yaml"):
        text = file.read_text().replace("pytorch_lightning", package)
        text = text.replace("torch_tvw.lightning", PLUGINS[package])
        (tmp_path / file.name).write_text(text)
    options = "--config=lightning.yaml", "--trainer.devices=2", "--trainer.max_epochs=2"
    output = launch(ranks, tmp_path, "lightning_cli.py", "fit", *options)
    assert figure(output, "Held-out accuracy:") > 85
    (checkpoint,) = tmp_path.glob("runs/digits/*/*/checkpoints/*")
    assert (
        torch.load(checkpoint, weights_only=True)["hyper_parameters"]["projection"]["radius"] == 70
    )
