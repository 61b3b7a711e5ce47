"""Tests of the default settings on many kinds of data, and of their warnings and estimates."""

import warnings

import numpy as np
import pytest
import scipy.linalg

import jopinf
from bench import problems, unseen
from bench.public_data import SETS, jopinf_errors, training_part
from jopinf import FitWarning, Trajectory
from tests.systems import TS, gap, quadratic_runs, solve

SPIRAL = np.array([[-0.5, 2], [-2, -0.5]])
# Each problem of `bench.problems` that is listed here must stay below this error on unseen runs.
ERROR_LIMITS = {
    "burgers": 6e-5, "heat": 3e-4, "fitzhugh": 1e-3, "euler": 2.6e-3, "wave": 0.145,
    "wave_coarse": 0.15, "chain": 9e-3, "ring": 0.03, "few_burgers": 0.045, "burgers_noisy": 0.02,
}  # fmt: skip


def solve_spiral(ts):
    """Return the exact states of x′ = SPIRAL x from (1, 0)."""
    return np.stack([scipy.linalg.expm(t * SPIRAL)[:, 0] for t in ts - ts[0]])


@pytest.mark.parametrize("name", ERROR_LIMITS)
@pytest.mark.slow
def test_good_fits_reach_their_errors_on_unseen_runs_without_a_warning(name):
    problem = problems.load(name)
    rom = unseen.jopinf_fit(problem)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jopinf.ExtrapolationWarning)
        error = unseen.jopinf_error(problem, rom)
    assert error < ERROR_LIMITS[name] and 0.1 < rom.record.unseen_error / error < 10
    assert "unseen error" in str(rom)


@pytest.mark.parametrize("name", ["reactor", "kdv"])
@pytest.mark.slow
def test_bad_fits_are_warned_of(name):
    with pytest.warns(FitWarning):
        unseen.jopinf_fit(problems.load(name))


def test_an_error_far_above_the_projection_error_is_warned_of_with_its_cause():
    with pytest.warns(FitWarning, match="far above.*form leaves"):
        jopinf.fit(quadratic_runs(), "A", basis=False)
    with pytest.warns(FitWarning, match="far above.*derivative="):
        jopinf.fit(quadratic_runs(), "AH", basis=False, derivative="forward")


def test_modes_that_were_never_learned_are_reported():
    run = Trajectory(TS, np.c_[np.exp(-TS), 0.1 * np.sin(9 * TS)])
    with pytest.warns(FitWarning) as caught:
        rom = jopinf.fit(run, [jopinf.Term(1, mask=[[1, 0], [0, 0]])], basis=False, method="nested")
    assert any("last 1 of 2 modes were never learned" in str(warning.message) for warning in caught)
    assert "modes were not learned" in str(rom)


# With the lighter weight, one refit diverges.
@pytest.mark.filterwarnings("ignore::jopinf.FitWarning")
@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
@pytest.mark.parametrize("weight", [0.5, 0.05])
def test_the_unseen_error_is_that_of_a_fit_without_the_run(weight):
    runs, options = quadratic_runs(0.01), {"basis": False, "derivative": 2, "weights": [weight]}
    options["selection"] = jopinf.Selection(margin=None, horizon=0)
    rom = jopinf.fit(runs, "AH", method="standard", **options)
    errors = [
        jopinf.evaluate(jopinf.fit(other, "AH", method="standard", **options), run).total.relative
        for run, other in (runs[:2], runs[1::-1])
    ]
    assert rom.record.unseen_runs == (0, 1)
    np.testing.assert_allclose(
        rom.record.unseen_error, np.nan_to_num(errors, nan=np.inf).max(), rtol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "of_opinf"), [("wake", [0.66, 0.22]), ("plasma", [0.47, 0.61])])
def test_a_lasting_oscillation_is_not_pulled_towards_decay(name, of_opinf, public_data):
    data = SETS[name]
    train = training_part(run := data.load(public_data))
    with pytest.warns(FitWarning):
        rom = jopinf.fit(train, data.form, rank=data.rank)
    assert rom.record.method == "undamped"
    # `of_opinf` holds the errors of the `opinf` package on the same data.
    np.testing.assert_array_less(jopinf_errors(rom, run, train), of_opinf)


@pytest.mark.parametrize(("seed", "noise"), [(2, 1e-3), (3, 1e-3), (4, 1e-2)])
def test_close_pairs_of_noisy_samples_do_not_dominate(seed, noise):
    rng = np.random.default_rng(seed)
    ts = np.sort(rng.uniform(0, 6, 121))
    rom = jopinf.fit(
        Trajectory(ts, solve_spiral(ts) + noise * rng.normal(size=(121, 2))), "A", basis=False
    )
    assert gap(rom.predict([1, 0], ts).states, solve_spiral(ts)) < 5 * noise


def test_no_stencil_reaches_across_a_gap():
    ts = np.r_[TS[:30], TS[60:]]
    rom = jopinf.fit(Trajectory(ts, solve_spiral(ts)), "A", basis=False, derivative="compact")
    np.testing.assert_allclose(rom.operators[0], SPIRAL, atol=0.01)
    rows = jopinf.kernels.pack(Trajectory(ts, solve_spiral(ts)), "A", derivative=4).stencil.rows
    assert ((rows.of < 30).all(1) | (rows.of >= 30).all(1)).all()


def simulate_held_inputs(inputs, **options):
    """Return the exact run of the spiral from rest, with each input held until the next time."""
    step, states = (
        scipy.linalg.expm(TS[1] * np.block([[SPIRAL, np.eye(2)[:, 1:]], [np.zeros(3)]])),
        [np.zeros(2)],
    )
    for value in inputs[:-1]:
        states.append(step[:2] @ np.r_[states[-1], value])
    return Trajectory(TS, states, inputs=inputs, **options)


def test_held_inputs_are_held_in_training_and_in_prediction():
    rng, true_matrix = np.random.default_rng(0), np.c_[SPIRAL, [0, 1]]
    rom = jopinf.fit(
        simulate_held_inputs(np.repeat(rng.normal(size=9), 9), held=True), "AB", basis=False
    )
    np.testing.assert_allclose(rom.model.matrix, true_matrix, atol=0.02)
    unseen_run = simulate_held_inputs(0.5 * rng.normal(size=81))
    held, interpolated = (
        rom.predict([0, 0], TS, inputs=unseen_run.inputs, held=h).states for h in (None, False)
    )
    assert gap(held, unseen_run.states) < 0.02 and gap(interpolated, unseen_run.states) > 0.05
    with pytest.warns(FitWarning, match="held=True"):
        rom = jopinf.fit(simulate_held_inputs(np.arange(81) // 20 % 2.0), "AB", basis=False)
    np.testing.assert_allclose(rom.model.matrix, true_matrix, atol=0.02)


def test_a_system_that_would_drift_under_a_held_input_is_not_rejected():
    ts = np.linspace(0, 40, 801)
    run = solve(lambda t, x: -0.01 * x + np.cos(np.pi * t), [0.0], ts, inputs=np.cos(np.pi * ts))
    np.testing.assert_allclose(jopinf.fit(run, "AB", basis=False).operators[1], 1, rtol=1e-3)
