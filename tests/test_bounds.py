import math

import pytest

from torch_tvw import InputError, bounds
from torch_tvw.schedule import step_size

SETTING = {"nodes": 9, "sigma": 0.75, "lam": 0.5, "gradient_bound": 2.0}


def mixing_sum(t, sigma, lam):
    return sum(step_size(t - z, lam) * sigma**z for z in range(1, t))


def test_the_theorems_give_the_numbers_that_their_formulas_do():
    # σ√N / (1 − σ) is 9.
    assert bounds.excess_bound(99, **SETTING) == pytest.approx(4 * 9 * 4 / 50 * 75)
    assert bounds.msd_bound(99, **SETTING) == pytest.approx(24 * 4 / 25 * 19)


@pytest.mark.parametrize("sigma", [0.0, 0.3, 0.99])
@pytest.mark.parametrize("t", [1, 2, 40, 3000])
def test_the_lemma_is_its_sum_term_by_term(t, sigma):
    bound = bounds.deviation_bound(t, **SETTING | {"sigma": sigma})
    assert bound == pytest.approx(2 * 2 * 3 * mixing_sum(t, sigma, 0.5), rel=1e-12)


@pytest.mark.parametrize("sigma", [0.1, 0.5, 0.95])
@pytest.mark.parametrize("steps", [1, 2, 10, 150])
def test_the_proof_factor_is_the_true_double_sum_over_the_claimed_one(steps, sigma):
    true = sum(t * mixing_sum(t, sigma, 0.01) for t in range(1, steps + 1))
    claimed = sigma / (1 - sigma) * sum(t * step_size(t, 0.01) for t in range(1, steps + 1))
    assert bounds.proof_factor(steps, sigma=sigma) == pytest.approx(true / claimed)


def test_the_proofs_step_fails_most_in_short_runs_and_never_quite_holds_later():
    factors = [bounds.proof_factor(steps, sigma=0.95) for steps in (100, 2000, 100_000)]
    assert factors[0] > 1.5 > 1.1 > factors[1] > 1.01 > factors[2] > 1
    assert bounds.proof_factor(100, sigma=0) == 1


@pytest.mark.parametrize("bound", [bounds.excess_bound, bounds.msd_bound, bounds.deviation_bound])
@pytest.mark.parametrize(
    "wrong",
    [{"t": 0}, {"t": 1.5}, {"nodes": 0}, {"sigma": 1}, {"sigma": math.nan}, {"sigma": "0.5"},
     {"lam": 0}, {"gradient_bound": math.inf}],
)  # fmt: skip
def test_a_bad_argument_is_named(bound, wrong):
    with pytest.raises(InputError, match=f"^{next(iter(wrong))} must be"):
        bound(**{"t": 5} | SETTING | wrong)
