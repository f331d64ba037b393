import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from tests.cli.runs import make_rows, write_csv
from tests.experiments.configs import changed, run
from tests.paper import algorithm_1, ball, slope
from torch_tvw import InputError, Topology
from torch_tvw.experiments import tables
from torch_tvw.experiments.datasets import Population, Signal
from torch_tvw.experiments.methods import Case, Method
from torch_tvw.experiments.studies import Curve, mean_losses, run_trials
from torch_tvw.objective.losses import make_loss
from torch_tvw.objective.problem import Problem
from torch_tvw.objective.rows import Rows
from torch_tvw.solvers.sgd.shards import split_rows

SIGNAL = Signal(5, 0.1, (-15, 10), (0.5, 1.5))


def in_order(rows, shards, steps):
    """The inputs (steps, nodes, features) and targets, as the nodes meet them."""
    order = np.empty((len(shards.nodes), steps), np.int32)
    for i, out in enumerate(order):
        shards.draw(i, 0, out)
    return rows.features[order.T].astype(float), rows.targets[order.T]


def baseline(U, D, H, lam, radius, step, uniform, loss="squared"):
    """Diffusion SGD with any step. Returns what the nodes predict with at the end, and the NCE."""
    iterates, errors = [np.zeros(U.shape[1:])], []
    for t, (u, d) in enumerate(zip(U, D, strict=True), start=1):
        w = iterates[-1]
        model = np.mean(iterates, axis=0) if uniform else w
        errors.append((d - (model * u).sum(axis=1)) ** 2)
        psi = w - step(t) * (slope(loss, (w * u).sum(axis=1), d)[:, None] * u + lam * w)
        iterates.append(H.T @ [ball(radius)(each) for each in psi])
    return np.mean(iterates, axis=0) if uniform else iterates[-1], np.mean(errors)


def baselines(lam, constants):
    steps = {"UW": (lambda t: 1 / (lam * t), True), "VSS": (lambda t: 1 / (lam * t), False)}
    return steps | {f"CSS-{k}": (lambda t, mu=mu: mu, False) for k, mu in enumerate(constants, 1)}


def test_each_regression_method_is_its_numpy_version_on_the_same_samples(tmp_path):
    cases, steps, lam = {"star": {}}, 40, 0.01
    results = run(changed(tmp_path, "regression", trials=2, nodes=4, steps=steps, cases=cases))
    population, H, trials = results.populations[4], Topology.star(4).matrix, []
    for trial in range(2):
        samples = population.draw(trial, steps, lam)
        U, D = in_order(samples.problem.rows, samples.shards, steps)
        assert len(np.unique(D)) == D.size
        found = {
            name: baseline(U, D, H, lam, 2, *rule)
            for name, rule in baselines(lam, (0.05, 0.1, 0.2)).items()
        }
        squares = (U**2).mean(axis=(0, 1))
        ceiling = {
            "max_lr": 1 / (2 * squares.sum()),
            "max_lr_hold": 2 * 4 * np.sum(squares / (squares + lam)),
            "row_limit": 2,
        }
        variants = {"TVW": {}, "TVW-consensus": {"mode": "consensus"}, "TVW-auto": ceiling}
        for name, options in variants.items():
            paper = algorithm_1(U, D, H, lam, project=ball(2), **options)
            found[name] = paper.averages[:, 0], paper.nce[-1]
        trials.append(found)

    assert set(trials[0]) == {method.name for method in results.experiment.methods}
    for name in trials[0]:
        msd = [np.sum((each[name][0] - population.truth) ** 2) / 4 for each in trials]
        for metric, values in (("msd", msd), ("nce", [each[name][1] for each in trials])):
            curve = results.curves["star", name, metric]
            assert curve.mean[-1] == pytest.approx(np.mean(values), rel=1e-6), name
            assert curve.variance[-1] == pytest.approx(np.var(values, ddof=1), rel=1e-4), name


def test_each_length_trains_anew_with_its_own_lam_and_scores_all_rows(tmp_path):
    X, y = make_rows(90)
    config = changed(
        tmp_path, "covertype", trials=1, nodes=3, lengths=[10, 40], data={"scale": "none"},
        cases={"star": {}},
    )  # fmt: skip
    results = run(config, write_csv(tmp_path / "rows.csv", X, y))
    random, H = np.random.default_rng([0, 0]), Topology.star(3).matrix
    shards = split_rows(y, 3, "shuffle", int(random.integers(2**31)), range(3))
    node = random.integers(3)
    for place, T in enumerate((10, 40)):
        U, D = in_order(Rows(X, 2.0 * y - 1), shards, T)
        radius, loss = np.sqrt(2 * T), "squared-hinge"
        models = {
            name: baseline(U, D, H, 1 / T, radius, *rule, loss)[0]
            for name, rule in baselines(1 / T, (0.02, 0.05, 0.1)).items()
        }
        models["TVW"] = algorithm_1(U, D, H, 1 / T, loss=loss, project=ball(radius)).averages[:, 0]
        for name, model in models.items():
            expected = np.mean(np.maximum(0, 1 - (2 * y - 1) * (X @ model[node])) ** 2)
            found = results.curves["star", name, "loss"].mean[place]
            assert found == pytest.approx(expected, rel=1e-5), name


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("loss", "power"), [("squared-hinge", 2), ("hinge", 1)])
def test_many_models_are_scored_as_one_would_be(layout, loss, power):
    X, y = make_rows(700)
    models = np.random.default_rng(0).normal(size=(300, 1, 6))
    problem = Problem.of(
        Rows(layout(X.astype(np.float32)), y.astype(np.int32)), make_loss(loss), 0.1
    )
    margins = (2 * y - 1) * (models[:, 0, :-1] @ X.T + models[:, :, -1])
    expected = np.mean(np.maximum(0, 1 - margins) ** power, axis=1)
    assert_allclose(mean_losses(problem, models), expected, rtol=1e-5)


def test_threads_change_no_bit_and_the_seed_does(tmp_path):
    small = {"trials": 5, "nodes": 4, "steps": 100, "points": 3}
    config = changed(tmp_path, "regression", **small)
    one, three = (run(config, threads=threads).curves for threads in (1, 3))
    other = run(changed(tmp_path, "regression", seed=1, **small)).curves
    for key, curve in one.items():
        assert_array_equal([curve.mean, curve.variance], [three[key].mean, three[key].variance])
        assert (curve.mean != other[key].mean).all()


def test_the_drawn_data_has_the_stated_snrs_optimum_and_gradient_bound():
    population, lam, steps = Population(SIGNAL, 3, seed=0), 0.1, 100_000
    rows = population.draw(0, steps, lam).problem.rows
    U, D = rows.features.reshape(3, steps, 5).astype(float), rows.targets.reshape(3, steps)
    signal = U @ population.truth
    assert np.linalg.norm(population.truth) == pytest.approx(1)
    assert sorted(population.snr_db) == [-15, -2.5, 10]
    assert_allclose(np.var(D - signal, axis=1), 0.1, rtol=0.02)
    assert_allclose(10 * np.log10(signal.var(axis=1) / 0.1), population.snr_db, atol=0.1)

    def f(w):
        return np.mean((D - U @ w) ** 2, axis=1).sum() + 3 * lam / 2 * w @ w

    rows = U.reshape(-1, 5)
    ridge = np.linalg.solve(rows.T @ rows + len(rows) * lam / 2 * np.eye(5), rows.T @ D.ravel())
    far = -2 * population.truth
    assert_allclose(population.optimum(lam), ridge, atol=0.005)
    assert population.excess(far, lam) == pytest.approx(f(far) - f(ridge), rel=0.02)
    gradients = 2 * (U @ far - D)[..., None] * U + lam * far
    worst = np.sqrt((gradients**2).sum(axis=2).mean(axis=1).max())
    assert worst < population.gradient_bound(lam, radius=2) < 2 * worst


@pytest.fixture(scope="module")
def rates(tmp_path_factory):
    folder, cases = tmp_path_factory.mktemp("rates"), {"star": {}, "ring": {}, "complete": {}}
    return run(changed(folder, "rates", trials=40, nodes=5, lam=0.2, steps=8000, cases=cases))


@pytest.mark.parametrize("case", ["star", "ring", "complete"])
def test_runs_stay_under_the_bounds_and_their_error_falls_as_one_over_t(rates, case):
    steps = rates.experiment.steps
    for metric in ("excess", "optimum_msd", "deviation"):
        measured, bound = (rates.curves[case, each, metric].mean for each in ("TVW", "bound"))
        assert (measured <= bound + 1e-14).all()
        fitted = tables.slope(steps, measured)
        if (case, metric) == ("complete", "deviation"):
            assert fitted is None  # The nodes agree exactly.
        elif (case, metric) == ("star", "excess"):
            assert -2 < fitted < -1  # A leaf's own bias, whose square falls as 1/T², still shows.
        else:
            assert fitted == pytest.approx(-1, abs=0.2)
    # The distance to w₀ stops at the penalty's bias.
    population = rates.populations[5]
    floor = np.sum((population.optimum(0.2) - population.truth) ** 2)
    assert rates.curves[case, "TVW", "msd"].mean[-1] == pytest.approx(floor, rel=0.05)


def test_the_rates_measure_what_each_bound_speaks_of(tmp_path):
    results = run(changed(tmp_path, "rates", trials=1, nodes=4, steps=30, cases={"star": {}}))
    population = results.populations[4]
    samples = population.draw(0, 30, 0.01)
    U, D = in_order(samples.problem.rows, samples.shards, 30)
    paper = algorithm_1(U, D, Topology.star(4).matrix, 0.01, project=ball(2))
    iterates, best = paper.iterates[:, 0], population.optimum(0.01)

    def f(w):
        error = w - population.truth
        return sum(error @ R @ error + 0.1 + 0.005 * w @ w for R in population.covariances)

    expected = {
        "excess": max(map(f, paper.averages[:, 0])) - f(best),
        "optimum_msd": np.sum((iterates.mean(axis=0) - best) ** 2),
        "deviation": np.linalg.norm(iterates - iterates.mean(axis=0), axis=1).max(),
    }
    for metric, value in expected.items():
        assert results.curves["star", "TVW", metric].mean[-1] == pytest.approx(value, rel=1e-6)


def test_a_slope_is_fitted_to_the_last_factor_of_ten():
    steps = [1, 10, 100, 300, 1000]
    assert tables.slope(steps, np.array([5, 5, 1e-2, 1e-2 / 9, 1e-4])) == pytest.approx(-2)
    assert tables.slope(steps, np.zeros(5)) is None


def test_one_overflow_makes_the_mean_infinite():
    curve = Curve.of_trials([[1.0, 2.0], [3.0, np.nan]])
    assert (curve.mean.tolist(), curve.variance.tolist()) == ([2, np.inf], [2, np.inf])


def test_a_failure_stops_the_trials_that_still_run():
    case = Case("endless", "ring", Topology.ring(3), 2.0)
    samples = Population(SIGNAL, 3, seed=0).draw(0, 10, 0.1)

    def trial(case, number, advance):
        advance(Method("TVW").start(case, samples), 10**15 if number else 10**4)
        raise MemoryError

    with pytest.raises(MemoryError):
        run_trials(trial, [case], 50, 2, lambda *_: None)


@pytest.mark.parametrize(
    "sizes",
    [{"steps": 10**9}, {"data": {"features": 10**6}}, {"trials": 10**9}],
    ids=["steps", "features", "trials"],
)
def test_sizes_that_cannot_fit_are_refused_before_any_work(tmp_path, sizes):
    with pytest.raises(InputError, match="Use fewer"):
        run(changed(tmp_path, "regression", **sizes))
