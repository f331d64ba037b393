import errno
import os
import shutil
import signal
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.cli.runs import (
    checkpoint_steps,
    coefficients,
    curves,
    finish,
    forked,
    make_rows,
    model_bytes,
    started,
    summary,
    tvw,
    wait_until,
    write_csv,
)
from tests.ranks import Died
from tests.training.scenes import STORED, fail_to_write, train_and_die_writing
from torch_tvw.training import checkpoints, options


@pytest.fixture
def data(tmp_path):
    return write_csv(tmp_path / "rows.csv", *make_rows())


@pytest.mark.parametrize(
    ("options", "step"),
    [
        ("--nodes 5 --gossip-every 7 --on-peer-loss raise", 720),
        ("--nodes 2 --engine lightning --batch-size 20 --gossip-every 4 --mode consensus", 90),
    ],
)
def test_after_a_kill_in_mid_write_the_resumed_model_is_the_unbroken_one(
    ranks, data, tmp_path, options, step
):
    def words(out):
        return [
            data,
            *options.split(),
            "--epochs",
            9,
            "--checkpoint-every",
            3,
            "--out",
            tmp_path / out,
        ]

    def run(words, name=""):
        return ranks.outcomes(2, train_and_die_writing, words, name, init=False)

    assert [result.status for result in run(words("whole"))] == [0, 0]
    survivor, victim = run(words("broken"), f"step-{step}-rank-1.safetensors")
    assert (survivor.status, type(victim)) == (1, Died)
    assert "rank 1" in survivor.err
    assert sorted(checkpoint_steps(tmp_path / "broken")) == [step // 2, step // 2, step]
    assert [result.status for result in run([*words("broken"), "--resume"])] == [0, 0]
    assert model_bytes(tmp_path / "broken") == model_bytes(tmp_path / "whole")
    assert curves(tmp_path / "broken") == curves(tmp_path / "whole")
    assert not list(tmp_path.rglob("*.part"))


def signalled(words, out, stop):
    with started(*words, "--out", out, start_new_session=True) as process:
        wait_until(lambda: any(out.glob("tensorboard/events*")))
        os.killpg(process.pid, stop)  # As a terminal does.
        return finish(process)


def test_a_signal_stops_the_run_at_a_checkpoint(data, tmp_path):
    # A signal is heard at the next sync, about a second on, so the run must last well beyond.
    train = ["train", data, "--epochs", 200_000]
    assert tvw(*train, "--out", tmp_path / "whole").status == 0
    for stop, processes in ((signal.SIGINT, 2), (signal.SIGTERM, 1)):
        words, out = [*train, "--processes", processes], tmp_path / stop.name
        result = signalled(words, out, stop)
        assert (result.status, result.err.count("--resume")) == (128 + stop, 1)
        (step,) = set(checkpoint_steps(out))
        assert f"Stopped at step {step:,} of 30,000,000" in result.err
        assert forked(*words, "--out", out, "--resume").status == 0
        assert model_bytes(out) == model_bytes(tmp_path / "whole")


def test_a_folder_that_a_run_is_writing_to_is_refused(data, tmp_path):
    with started("train", data, "--epochs", 10**9, "--out", tmp_path / "out"):
        wait_until(lambda: checkpoint_steps(tmp_path / "out"))
        result = tvw("train", data, "--out", tmp_path / "out", "--overwrite")
    assert (result.status, "Another run is writing" in result.err) == (2, True)


def test_a_full_disk_is_reported_and_leaves_the_last_checkpoint_whole(data, tmp_path, monkeypatch):
    def fill():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    words = ["train", data, "--epochs", 4, "--checkpoint-every", 1, "--out"]
    with monkeypatch.context() as patch:
        fail_to_write(patch.setattr, "step-450-rank-0.safetensors", fill)
        result = tvw(*words, tmp_path / "broken")
    assert (result.status, checkpoint_steps(tmp_path / "broken")) == (1, [300])
    assert "step-450-rank-0.safetensors: No space left on device" in result.err
    assert tvw(*words, tmp_path / "broken", "--resume").status == 0
    assert tvw(*words, tmp_path / "whole").status == 0
    assert model_bytes(tmp_path / "broken") == model_bytes(tmp_path / "whole")


def test_more_epochs_keep_the_settings_that_the_run_chose(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert tvw("train", data, "--epochs", 50).status == 0
    (out,) = Path("runs").iterdir()
    first = summary(out)["settings"]
    assert tvw("train", data, "--epochs", 500, "--resume").status == 0
    assert (summary(out)["settings"], summary(out)["steps"]) == (first, 500 * 150)
    whole = ["--epochs", 500, "--gossip-every", first["gossip_every"], "--out", "whole"]
    assert tvw("train", data, *whole).status == 0
    assert model_bytes(out) == model_bytes(tmp_path / "whole")
    assert tvw("train", "--config", out / "config.yaml", "--out", "again").status == 0
    assert model_bytes(out) == model_bytes(tmp_path / "again")


def test_another_run_is_not_resumed_and_nothing_is_lost(data, tmp_path):
    out = tmp_path / "out"
    assert tvw("train", data, "--epochs", 3, "--out", out).status == 0
    before = {path: path.read_bytes() for path in out.rglob("?*.*")}
    X, y = make_rows()
    swapped = write_csv(tmp_path / "swapped.csv", X[::-1], y[::-1])
    refusals = {
        "had --lam 0.0001, not 0.1": [data, "--lam", 0.1],
        "had --seed 0, not 1": [data, "--seed", 1],
        "had --nodes 4, not 5": [data, "--nodes", 5],
        "had --radius unset": [data, "--radius", 3],
        "another graph": [data, "--topology", "star"],
        "other data": [swapped],
        "not with --epochs 2": [data, "--epochs", 2],
    }
    for message, words in refusals.items():
        result = tvw("train", *words, "--resume", "--out", out)
        assert (result.status, message in result.err) == (2, True), result.err
    assert {path: path.read_bytes() for path in out.rglob("?*.*")} == before


@pytest.mark.parametrize("remains", ["another rank's checkpoint", "a model", "a config"])
def test_resume_never_starts_anew_over_what_is_there(data, tmp_path, remains):
    out = tmp_path / "out"
    assert tvw("train", data, "--epochs", 1, "--out", out).status == 0
    (path,) = out.glob("checkpoints/*")
    path.rename(path.with_name("step-150-rank-1.safetensors"))
    if remains != "a model":
        for name in ("model.safetensors", "nodes.safetensors", "summary.json"):
            (out / name).unlink()
    if remains != "another rank's checkpoint":
        shutil.rmtree(out / "checkpoints")
    if remains == "a model":
        (out / "checkpoints").mkdir()
    result = tvw("train", data, "--resume", "--lam", 1, "--out", out)
    assert (result.status, "--overwrite" in result.err) == (2, True)


def test_resume_finds_the_run_on_this_very_file(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other").mkdir()
    for path in (data, write_csv(tmp_path / "other" / data.name, *make_rows(seed=1))):
        assert tvw("train", path, "--epochs", 1).status == 0
    assert tvw("train", data, "--epochs", 2, "--resume").status == 0


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b[:1000] + b"\1" + b[1001:]])
def test_a_damaged_checkpoint_is_refused(data, tmp_path, damage):
    assert tvw("train", data, "--epochs", 1, "--out", tmp_path).status == 0
    (path,) = tmp_path.glob("checkpoints/*")
    path.write_bytes(damage(path.read_bytes()))
    result = tvw("train", data, "--resume", "--out", tmp_path)
    assert (result.status, f"{path.name} is damaged" in result.err) == (2, True)


@pytest.mark.parametrize(("name", "steps"), [("run-v1", 30), ("lightning-v1", 8)])
def test_a_run_stored_in_format_1_resumes(tmp_path, monkeypatch, name, steps):
    shutil.copytree(STORED / name, tmp_path, dirs_exist_ok=True)
    shutil.copy(STORED / "run-v1/rows.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    common = ["train", "--config", "config.yaml", "--epochs", 6]
    assert forked(*common, "--out", ".", "--resume").status == 0
    assert forked(*common, "--out", "whole").status == 0
    assert min(curves(tmp_path)["nce"]) > steps  # It went on, and did not start again.
    assert_allclose(coefficients(tmp_path), coefficients(tmp_path / "whole"), atol=1e-12)


def test_a_run_of_format_1_keeps_the_columns_that_its_release_chose(tmp_path, monkeypatch):
    shutil.copytree(STORED / "codes-v1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for epochs in (2, 3):  # The second finds a checkpoint of today's format.
        assert tvw("train", "rows.csv", "--epochs", epochs, "--resume", "--out", ".").status == 0
        assert summary(tmp_path)["features"] == 2
    assert tvw("train", "rows.csv", "--epochs", 1, "--out", "new").status == 0
    assert summary(tmp_path / "new")["features"] == 4  # Digits with leading zeros are codes.


def test_a_polish_stored_in_format_2_goes_on(tmp_path, monkeypatch):
    shutil.copytree(STORED / "polish-v2", tmp_path, dirs_exist_ok=True)
    shutil.copy(STORED / "run-v1/rows.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    assert tvw("train", "rows.csv", "--resume", "--out", ".").status == 0
    assert summary(tmp_path)["converged"]
    assert min(curves(tmp_path)["gap"]) == summary(tmp_path)["steps"] + 1 + 3  # Two were stored.


@pytest.mark.parametrize(("out", "lam"), [("penalized", 0.01), ("plain", 0)])
def test_a_polish_stored_in_format_3_goes_on(tmp_path, monkeypatch, out, lam):
    shutil.copytree(STORED / "counts-v3", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    words = (
        f"rows.csv --target y --loss poisson --weight w --nodes 1 --tol 1e-8 --lam {lam}".split()
    )
    for more in ([out, "--resume"], ["anew"]):
        assert tvw("train", *words, "--out", *more).status == 0
    resumed, anew = summary(tmp_path / out), summary(tmp_path / "anew")
    assert resumed["converged"]
    assert resumed["objective"] == pytest.approx(anew["objective"], rel=1e-8)
    assert min(curves(tmp_path / out)["gap"]) > min(curves(tmp_path / "anew")["gap"])


def test_a_checkpoint_opens_after_the_format_has_grown(data, tmp_path, monkeypatch):
    words = [data, "--penalize-bias", "no"]  # So that it has the newest format.
    assert tvw("train", *words, "--epochs", 1, "--out", tmp_path).status == 0
    monkeypatch.setattr(checkpoints, "FORMAT", checkpoints.FORMAT + 1)
    assert tvw("train", *words, "--epochs", 2, "--resume", "--out", tmp_path).status == 0
    monkeypatch.undo()
    assert "Upgrade" in tvw("train", *words, "--epochs", 3, "--resume", "--out", tmp_path).err


def test_an_option_that_a_checkpoint_lacks_must_be_at_its_default(data, tmp_path, monkeypatch):
    monkeypatch.setattr(options, "_HARMLESS", (*options._HARMLESS, "mode"))  # As if it were new.
    assert tvw("train", data, "--epochs", 1, "--out", tmp_path).status == 0
    monkeypatch.undo()
    result = tvw("train", data, "--mode", "consensus", "--resume", "--out", tmp_path)
    assert (result.status, "had --mode diffusion, not consensus" in result.err) == (2, True)
    assert tvw("train", data, "--resume", "--out", tmp_path).status == 0
