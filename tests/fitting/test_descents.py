"""Tests of the optimisations that follow the grid search.

`Tune` optimises the regularisation weights, and `Refine` optimises the operators on the error of
their roll-outs.
"""

import jax
import numpy as np
import optax
import pytest

import jopinf
from jopinf import Refine, Selection, Tune, kernels
from jopinf.fitting import descents
from jopinf.kernels.gauss_newton import build_normal_equations, compute_directions
from jopinf.kernels.posterior import compute_posterior, group_weights
from jopinf.kernels.refinement import Point, Stage, cut_windows, shoot
from tests.systems import TS, A, H, gap, quadratic, quadratic_runs, solve

RUNS = quadratic_runs(0.02)
COARSE = {"basis": False, "derivative": 2, "weights": np.array([[1e-4, 1e-4], [3.0, 3.0]])}


@pytest.mark.slow
def test_tuning_two_weights_beats_a_fine_grid_and_records_it():
    fine_grid = np.array(
        [(a, b) for a in np.logspace(-4, 0.5, 20) for b in np.logspace(-4, 0.5, 20)]
    )
    start = COARSE | {"weights": np.array([[0.1, 0.1], [3.0, 3.0]])}
    grid_rom = jopinf.fit(
        RUNS, "AH", method="standard", selection=Selection(0.0), **COARSE | {"weights": fine_grid}
    )
    rom = jopinf.fit(RUNS, "AH", method="standard", tune=True, **start)
    (descent,) = rom.record.descents
    assert (
        rom.record.error <= grid_rom.record.error
        and descent.kept
        and descent.history.shape == (2, 100)
    )
    again = jopinf.fit(
        RUNS, "AH", method="standard", **COARSE | {"weights": [rom.record.levels[0].weights] * 2}
    )
    np.testing.assert_allclose(again.model.matrix, rom.model.matrix, atol=1e-9)


@pytest.mark.slow
def test_a_users_optimiser_tunes_each_column_at_every_level():
    tune = Tune(per="column", levels="all", steps=20, optimizer=optax.adam(0.2))
    rom = jopinf.fit(
        RUNS,
        "AH",
        method="nested",
        tune=tune,
        **COARSE | {"weights": np.array([[1.0, 1.0], [3.0, 3.0]])},
    )
    assert [len(level.descents) for level in rom.record.levels] == [1, 1, 1]
    last = rom.record.levels[-1]
    assert last.score < last.descents[0].before and np.unique(last.penalty[0]).size == 9


def test_refinement_improves_the_forecast_from_noisy_data():
    unseen = solve(quadratic, [0.5, 0.6, 0.0], TS)
    plain, refined = (jopinf.fit(RUNS, "AH", refine=refine, **COARSE) for refine in (False, True))
    before, after = (
        gap(rom.predict(unseen.states[0], TS).states, unseen.states) for rom in (plain, refined)
    )
    assert after < 0.7 * before and refined.record.descents[-1].kept


@pytest.mark.filterwarnings("ignore::jopinf.FitWarning")
@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
def test_a_descent_that_is_worse_on_held_out_data_is_not_kept():
    # The held-out run obeys the weak model that heavy weights give, and refinement moves away from
    # that model.
    options = {
        "basis": False,
        "derivative": 2,
        "method": "standard",
        "weights": np.full((2, 2), 1.0),
    }
    weak = jopinf.fit([RUNS[0], jopinf.Trajectory(TS, RUNS[1].states, weights=0)], "AH", **options)
    other = jopinf.Trajectory(
        TS, np.asarray(weak.predict(RUNS[1].states[0], TS).states) + 0.01 * np.sin(9 * TS)[:, None]
    )
    rom = jopinf.fit(
        [RUNS[0], other], "AH", refine=Refine(), selection=Selection(holdout=[1]), **options
    )
    assert not rom.record.descents[0].kept and "not kept" in str(rom)
    np.testing.assert_allclose(rom.model.matrix, weak.model.matrix, atol=1e-12)


@pytest.mark.filterwarnings("ignore::jopinf.FitWarning")
def test_a_held_out_tail_is_scored_on_and_not_learned_from():
    options = {"method": "standard", "selection": Selection(holdout=0.25), **COARSE}
    altered = [jopinf.Trajectory(TS, np.r_[r.states[:61], 1.01 * r.states[61:]]) for r in RUNS]
    rom, other = (jopinf.fit(runs, "AH", **options) for runs in (RUNS, altered))
    np.testing.assert_allclose(rom.model.matrix, other.model.matrix, atol=1e-12)
    errors = [np.asarray(rom.predict(r.states[0], TS).states - r.states)[61:] for r in RUNS]
    np.testing.assert_allclose(rom.record.levels[0].score, np.linalg.norm(errors), rtol=1e-5)


def test_the_gauss_newton_slope_is_the_gradient_of_the_error():
    problem = kernels.prepare(kernels.pack(RUNS, "AH"))
    model, runs = jopinf.Model.of("AH", [A, H], scale=1.0), problem.data.runs
    prior = compute_posterior(model, problem.regression, group_weights(np.full((3, 9), 0.1)), 162.0)
    integrator, rng = jopinf.Integrator("Tsit5"), np.random.default_rng(0)
    stage = Stage(
        prior, runs.pad(), cut_windows(runs, 8), 2, True, 1.0, integrator.typed(np.dtype(float))
    )
    point = Point(np.zeros((3, 9)), 0.01 * rng.normal(size=(8, 2, 3)))
    normal = build_normal_equations(stage, point, shoot(stage, point), compute_directions(prior))
    step = Point(1e-4 * rng.normal(size=(3, 9)), 1e-6 * rng.normal(size=(8, 2, 3)))
    up, down = (
        shoot(stage, jax.tree.map(move, point, step)).squared_error
        for move in (np.add, np.subtract)
    )
    offsets = normal.offset_slopes * np.repeat(step.offsets[::2], 2, axis=0)
    # The slopes are those of half the squared error, so the central difference is divided by 4.
    np.testing.assert_allclose(
        normal.slope @ step.operators.ravel() + offsets.sum(), (up - down) / 4, rtol=2e-3
    )


@pytest.mark.slow
def test_refinement_of_a_large_model_takes_quasi_newton_steps(monkeypatch):
    monkeypatch.setattr(descents, "MOST_ENTRIES", 0)
    (descent,) = jopinf.fit(RUNS, "AH", refine=Refine(windows=2), **COARSE).record.descents
    assert descent.kept and descent.history.shape == (3, 100)


def test_refinement_warns_when_it_trades_the_forecast_for_the_training_error():
    ts = np.linspace(0, 10, 101)
    # The phase runs ahead of a steady rotation, and falls back by t = 8.
    phase = 2 * ts + 0.3 * np.sin(np.pi * ts / 8) ** 2 * (ts < 8)
    run = jopinf.Trajectory(ts, np.c_[np.cos(phase), np.sin(phase)])
    with pytest.warns(jopinf.FitWarning) as caught:
        jopinf.fit(run, "A", basis=False, refine=Refine(pull=0.0))
    assert any(
        "refinement lowered the training error" in str(warning.message) for warning in caught
    )
