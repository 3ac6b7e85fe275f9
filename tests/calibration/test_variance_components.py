import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from trackfit.calibration.variance_components import (
    Score,
    fit_components,
    gaussian_prior,
    log_normal_prior,
    residual_score,
)

DRAWS = 400
STEPS = np.tril(np.ones((5, 5)))
PARTS = np.array([np.eye(5), 1e6 * STEPS @ STEPS.T])  # white noise, and a random walk


def score_of(samples):
    def score(amounts):
        weight = np.linalg.inv(np.tensordot(amounts, PARTS, 1))
        shaped = weight @ PARTS
        excess = weight @ samples.T @ samples / DRAWS - np.eye(5)
        gradient = np.einsum("iab,ba->i", shaped, excess)
        return Score(DRAWS / 2 * gradient, DRAWS / 2 * np.einsum("iab,jba->ij", shaped, shaped))

    return score


@given(st.sampled_from([0.0, 0.02, 3.0]), st.integers(0, 1000))
def test_the_amounts_are_those_of_greatest_likelihood(walk, seed):
    covariance = np.tensordot([2, 1e-6 * walk], PARTS, 1)
    samples = np.random.default_rng(seed).multivariate_normal(np.zeros(5), covariance, DRAWS)

    def cost(amounts):
        trial = np.tensordot(amounts * [1, 1e-6], PARTS, 1)
        return -stats.multivariate_normal(cov=trial).logpdf(samples).sum()

    best = optimize.minimize(cost, [1, 1], bounds=[(0.1, None), (0, None)]).x * [1, 1e-6]
    found = fit_components(score_of(samples), [50, 0], positive=[True, False], tolerance=1e-4)
    assert found.amounts.min() >= 0
    assert np.all(abs(found.amounts - best) < 0.03 * found.errors)


def test_groups_of_residuals_get_their_own_variances_with_honest_errors():
    rng, group = np.random.default_rng(0), np.arange(100_000) % 500
    true, known = rng.uniform(1, 4, 501), rng.uniform(0, 2, len(group))
    square = rng.normal(0, np.sqrt(true[group] + known)) ** 2
    found = fit_components(
        lambda amounts: residual_score(square, amounts[group] + known, 1.0, group, 501),
        np.full(501, 9.0),
    )
    assert ((found.amounts - true) / found.errors)[:500].std() == pytest.approx(1, abs=0.1)
    assert (found.amounts[500], found.errors[500]) == (9, np.inf)  # it has no residuals


def test_a_prior_decides_where_the_data_say_nothing():
    nothing, centre = Score(np.zeros(2), np.zeros((2, 2))), np.array([0.5, 30])
    for prior, errors in ((gaussian_prior, [0.1, 0.1]), (log_normal_prior, 0.1 * centre)):
        found = fit_components(
            lambda amounts, prior=prior: nothing + prior(amounts, centre, np.full(2, 0.1)),
            np.ones(2),
            tolerance=1e-6,
        )
        assert found.amounts == pytest.approx(centre, rel=1e-3)
        assert found.errors == pytest.approx(errors, rel=1e-2)
