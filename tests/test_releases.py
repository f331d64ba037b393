"""What users stored with release 0.2 opens, and goes on to the numbers that the release gave."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.cli.runs import coefficients, curves, summary, tvw
from tests.exact import Exact
from tests.releases import programs
from tests.releases.programs import TASKS, load, made_up_rows

STORED = programs.FOLDER / "0.2"
NUMBERS = json.loads((STORED / "numbers.json").read_text())
LAM, L1, TOL = 0.05, {"hinge": 0.0, "logistic": 0.05}, 1e-6


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("loss", TASKS)
def test_an_estimator_predicts_and_learns_on(loss, method):
    found = programs.continue_estimator(load(STORED / f"{loss}-{method}.pickle"), loss)
    assert_allclose(found, NUMBERS[f"{loss}-{method}"], atol=1e-10, rtol=0)


@pytest.mark.parametrize("loss", TASKS)
def test_an_estimator_fits_anew(loss):
    X, y = made_up_rows(TASKS[loss], seed=2)
    estimator = load(STORED / f"{loss}-fit.pickle").set_params(tol=TOL).fit(X, y)
    model = np.column_stack([np.atleast_2d(estimator.coef_), np.ravel(estimator.intercept_)])
    center = 0 if TASKS[loss] else y.mean()  # A regressor shrinks its intercept towards this.
    model[:, -1] -= center
    assert Exact(X, y - center, loss, LAM).gap(model) <= TOL


def test_a_loaded_model_predicts():
    model, table = load(STORED / "model.pickle"), STORED / "table.csv"
    assert_allclose(model.predict_proba(table)[:8], NUMBERS["model"], atol=1e-12, rtol=0)
    assert list(model.predict(table)[:3]) == ["z", "z", "y"]
    assert len(model.feature_names) == 4


def test_a_module_with_its_optimizer_average_and_hook_trains_on(ranks):
    found = ranks.run(2, programs.continue_module, STORED)
    assert_allclose(found, NUMBERS["module"], atol=1e-10, rtol=0)


@pytest.mark.parametrize(("name", "size"), [("lightning-new", 2), ("lightning-fitted", 1)])
def test_a_lightning_module_with_its_callbacks_trains_and_is_polished(ranks, name, size):
    results = ranks.run(size, programs.continue_lightning, STORED / f"{name}.pickle", init=False)
    expected = {key: value for key, value in NUMBERS[name].items() if key != "network/gap"}
    logged, _ = results[0]
    assert {key: logged[key] for key in expected} == pytest.approx(expected)
    assert logged["network/gap"] <= TOL
    for _, weights in results:
        assert Exact(*made_up_rows(2), "logistic", LAM).gap(weights) <= TOL


@pytest.fixture
def resume(tmp_path, monkeypatch):
    """Resumes a stored run in `tmp_path`, and checks that it ends at the optimum."""

    def run(loss, stage):
        shutil.copytree(STORED / f"{loss}-in-{stage}", tmp_path, dirs_exist_ok=True)
        shutil.copy(STORED / f"{loss}.csv", tmp_path)
        monkeypatch.chdir(tmp_path)
        result = tvw("train", "--config", "config.yaml", "--resume", "--out", ".")
        assert result.status == 0, result.err
        exact = Exact(*made_up_rows(TASKS[loss]), loss, LAM, L1[loss])
        assert summary(tmp_path)["converged"]
        assert exact.gap(coefficients(tmp_path)) <= TOL
        return curves(tmp_path)

    return run


@pytest.mark.parametrize("loss", L1)
def test_a_run_stopped_in_gossip_goes_on_as_an_unbroken_one(resume, tmp_path, loss):
    errors = resume(loss, "gossip")["nce"]
    assert min(errors) > 40  # The checkpoint's step.
    assert tvw("train", "--config", "config.yaml", "--out", "unbroken").status == 0
    assert errors[80] == pytest.approx(curves(tmp_path / "unbroken")["nce"][80])


@pytest.mark.parametrize("loss", L1)
def test_a_run_stopped_in_the_polish_goes_on_from_there(resume, loss):
    assert min(resume(loss, "polish")["gap"]) > 83  # 80 steps, the start, and two iterations.
