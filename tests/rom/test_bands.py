"""Tests of the operators' posterior, the bands of `ensemble`, and greedy training."""

import jax
import numpy as np
import opinf
import pytest

import jopinf
from jopinf import Trajectory
from jopinf.kernels.posterior import compute_posterior, draw_models, group_weights
from jopinf.kernels.regression import Regression
from tests.systems import STARTS, TS, A, quadratic, quadratic_runs, solve

# These tests fix the regularisation weights, so a fit may warn of its training error.
pytestmark = pytest.mark.filterwarnings("ignore:the training error")


def make_runs_with_noisy_rates(seed):
    """Return runs with exact states and noisy derivatives, as the posterior assumes."""
    rng = np.random.default_rng(seed)
    return [
        Trajectory(
            TS,
            run.states,
            derivatives=[quadratic(0, x) + 0.01 * rng.normal(size=3) for x in run.states],
        )
        for run in quadratic_runs()
    ]


def fit(runs, weight):
    return jopinf.fit(runs, "AH", basis=False, method="standard", weights=[weight])


def test_the_draws_have_the_mean_and_covariance_of_opinfs_posterior():
    runs = make_runs_with_noisy_rates(0)
    rom, opinf_model = (
        fit(runs, 0.01),
        opinf.models.ContinuousModel("AH", solver=opinf.lstsq.L2Solver(0.01)),
    )
    opinf_model.fit(
        np.hstack([run.states.T for run in runs]), np.hstack([run.derivatives.T for run in runs])
    )
    means, precisions = opinf_model.solver.posterior()
    record = rom.record
    posterior = compute_posterior(
        rom.model,
        Regression(*record.regression),
        group_weights(record.levels[0].penalty),
        record.rows,
    )
    matrices = np.asarray(draw_models(posterior, jax.random.key(0), np.arange(20_000)).matrix)
    for i in range(3):
        whitened = (matrices[:, i] - means[i]) @ np.linalg.cholesky(precisions[i])
        np.testing.assert_allclose(whitened.T @ whitened / 20_000, np.eye(9), atol=0.035)


@pytest.mark.slow
def test_bands_cover_the_truth_as_often_as_they_claim():
    truth, coverages = quadratic_runs()[0].states, []
    for seed in range(40):
        ensemble = jopinf.ensemble(
            fit(make_runs_with_noisy_rates(seed), 1e-6), STARTS[0], TS, draws=200, seed=seed
        )
        low, _, high = ensemble.band(0.8)
        coverages.append(((low <= truth) & (truth <= high))[1:].mean())
    assert 0.72 < np.mean(coverages) < 0.88 and ensemble.diverged == 0


@pytest.mark.slow
def test_diverged_draws_are_counted_and_left_out():
    # x′ = −x + x² runs away from any start above 1, and the draws disagree on where that is.
    states = 1 / (1 + np.exp(TS) / 9)
    rates = states**2 - states + 0.01 * np.random.default_rng(0).normal(size=TS.size)
    rom = fit(Trajectory(TS, states, derivatives=rates), 1e-6)
    ((linear, square),) = rom.model.matrix
    ensemble = jopinf.ensemble(rom, -0.999 * linear / square, 5 * TS, draws=200)
    assert 0.2 < ensemble.diverged == np.isnan(ensemble.reduced).all((1, 2)).mean() < 0.8
    expected = np.nanquantile(ensemble.reduced[..., 0], [0.025, 0.5, 0.975], axis=0)
    np.testing.assert_allclose(ensemble.band(), expected)


@pytest.mark.filterwarnings("ignore::jopinf.FitWarning")
@pytest.mark.slow
def test_greedy_training_simulates_the_most_uncertain_candidate():
    def simulate(mu):
        return solve(lambda t, x: (A - np.diag([mu[0], mu[1], 0])) @ x, STARTS[0], TS, params=mu)

    # The first runs never vary the second parameter.
    candidates, runs = (
        np.array([[0.5, 0], [0.5, 0.7], [0.2, 0]]),
        [simulate([0.0, 0]), simulate([1.0, 0])],
    )
    result = jopinf.greedy(simulate, candidates, runs, "AAp", steps=1, basis=False)
    assert result.runs[-1].params.tolist() == [0.5, 0.7] and result.spreads.shape == (1, 3)
    assert jopinf.evaluate(result.rom, simulate([0.3, 0.4])).total.relative < 1e-4
