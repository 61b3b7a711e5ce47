"""Tests that the error bars of `predict(std=True)` cover the truth, or are NaN with a reason.

The truth comes from simulated runs that the ROM has not seen.
"""

import dataclasses
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopinf
from bench import error_bars as benchmark
from jopinf import ExtrapolationWarning, Trajectory
from jopinf.rom.error_bars import _smooth_over_time
from tests.rod import (
    draw_loads,
    fit_rod_rom,
    make_arguments,
    simulate,
    simulate_training_runs,
    simulate_unseen_run,
)
from tests.systems import MODES, STARTS, TS, gap, quadratic_rom, quadratic_runs, solve, spiral

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"


def compute_rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def test_error_bars_cover_the_truth_and_have_the_size_of_the_error():
    coverages = []
    for seed, h in enumerate(np.linspace(0.5, 1.7, 7), 20):
        run = simulate(draw_loads(seed), h)
        prediction = fit_rod_rom().predict(**make_arguments(run), std=True)
        errors = prediction.states - run.states, prediction.outputs - run.outputs
        for error, std in zip(errors, (prediction.std, prediction.outputs_std), strict=True):
            assert std.shape == error.shape and not prediction.std_reason
            assert 1 / 3 < np.linalg.norm(std) / np.linalg.norm(error) < 3
            coverages.append(np.mean(np.abs(error) < 1.96 * std))
    assert np.mean(coverages[::2]) > 0.8 and np.mean(coverages[1::2]) > 0.8


def test_a_prediction_without_std_has_the_same_states_and_compiles_nothing_more(compilations):
    with_std = fit_rod_rom().predict(**make_arguments(simulate_unseen_run()), std=True)
    compilations.clear()
    without_std = fit_rod_rom().predict(**make_arguments(simulate_unseen_run()))
    assert without_std.std is None and without_std.outputs_std is None and not compilations
    np.testing.assert_array_equal(without_std.states, with_std.states)


def test_error_bars_widen_away_from_the_training_runs():
    def measure_std(**changes):
        return np.linalg.norm(
            fit_rod_rom().predict(**make_arguments(simulate_unseen_run(), **changes), std=True).std
        )

    usual_std = measure_std()
    assert measure_std(inputs=0.1 * draw_loads(9)) < 0.9 * usual_std
    with pytest.warns(ExtrapolationWarning):
        assert measure_std(inputs=3 * draw_loads(9)) > 2.5 * usual_std
    with pytest.warns(ExtrapolationWarning):
        assert measure_std(params=0.05) > 1.5 * usual_std


def test_the_variance_is_the_training_error_and_the_median_distance_of_the_refits():
    """Each refit here is the ROM with another decay, so its distance has a closed form."""
    rom = jopinf.fit([Trajectory(TS, spiral(TS) * size) for size in (1, 2, 3)], "A", basis=False)
    extra_decays = np.array([0.3, -0.01, 0.1])
    matrices = rom.model.matrix - extra_decays[:, None, None] * np.eye(2)
    modes = np.tile(np.eye(4, 2), (3, 1, 1))
    refits = dataclasses.replace(rom.refits, matrices=matrices, modes=modes, error=jnp.zeros(()))
    prediction = dataclasses.replace(rom, refits=refits).predict([1.0, 0], TS, std=True)
    # The median distance is that of the refit whose decay rate is higher by 0.1.
    squares = (np.exp(-0.1 * TS) * (1 - np.exp(-0.1 * TS))) ** 2
    moving_mean = [np.mean(squares[max(k - 4, 0) : k + 5]) for k in range(TS.size)]
    expected = (moving_mean + np.mean(squares)) / 2
    np.testing.assert_allclose((prediction.std**2).sum(1), expected, rtol=0.02)

    # If the refits equal the ROM, only the training error remains.
    identical_refits = dataclasses.replace(
        refits, matrices=0 * matrices + rom.model.matrix, error=jnp.array(0.5)
    )
    prediction = dataclasses.replace(rom, refits=identical_refits).predict([0.0, 0], TS, std=True)
    np.testing.assert_allclose((prediction.std**2).sum(1), rom.refits.lasting * 0.5**2)


def test_smoothing_averages_over_time_and_not_over_samples():
    ts = np.r_[np.linspace(0, 1, 50), 1.5, 3, 4, 4, 4]
    smoothed = _smooth_over_time(ts, np.array(0.5), (2 * ts)[:, None]).ravel()
    np.testing.assert_allclose(smoothed[np.array([49, -1])], (np.array([2, 7]) + 4) / 2, rtol=1e-2)
    np.testing.assert_array_equal(_smooth_over_time(ts[:1], np.array(0.5), np.ones((1, 1))), 1)


@pytest.mark.slow
def test_each_quantity_has_its_own_training_error_which_excludes_noise():
    rng, sizes = np.random.default_rng(0), np.array([1, 1e3])
    clean = [spiral(TS, speed=2 + 0.02 * k) * sizes for k in range(3)]
    scaled = jopinf.Transform(scale=sizes, variables=2)
    rom = jopinf.fit(
        [Trajectory(TS, states) for states in clean], "A", basis=False, transform=scaled
    )
    spread = rom.refits.error * rom.basis.error_shape * sizes
    np.testing.assert_allclose(
        spread, [accuracy.rms for accuracy in rom.record.accuracy], rtol=1e-6
    )

    shapes = np.linalg.qr(rng.normal(size=(60, 2)))[0].T
    states = spiral(TS) @ shapes
    runs = [Trajectory(TS, k * states + 0.01 * rng.normal(size=states.shape)) for k in (1, 2, 3)]
    prediction = jopinf.fit(runs, "A", rank=2).predict(states[0], TS, std=True)
    assert (
        compute_rms(prediction.states - states).mean() < compute_rms(prediction.std).mean() < 0.006
    )


def test_error_bars_survive_saving_and_load_from_a_file_of_format_4(tmp_path):
    fit_rod_rom().save(tmp_path / "rom.h5")
    expected = fit_rod_rom().predict(**make_arguments(simulate_unseen_run()), std=True)
    for path, rtol in ((tmp_path / "rom.h5", 0), (FIXTURES / "format_4_twin.h5", 0.5)):
        prediction = jopinf.load(path).predict(**make_arguments(simulate_unseen_run()), std=True)
        np.testing.assert_allclose(prediction.std, expected.std, rtol=rtol)
        np.testing.assert_allclose(prediction.outputs_std, expected.outputs_std, rtol=rtol)
        np.testing.assert_allclose(prediction.outputs[:, 0], prediction.states.max(1))


def test_without_an_estimate_error_bars_are_nan_with_a_reason():
    x0, rom = MODES @ STARTS[0], quadratic_rom()
    old, stored = jopinf.load(FIXTURES / "format_3.h5"), np.load(FIXTURES / "format_3.npz")
    held_out = jopinf.fit(
        quadratic_runs(), "AH", basis=False, selection=jopinf.Selection(holdout=0.2)
    )
    unstable_refits = dataclasses.replace(
        rom.refits, matrices=rom.refits.matrices + 5 * np.eye(3, 9)
    )
    cases = [
        (
            "older file",
            old,
            (stored["x0"], stored["ts"]),
            {"params": 1.2, "inputs": stored["inputs"]},
        ),
        ("truncated", rom.truncate(2), (x0, TS), {}),
        ("could not leave out", held_out, (STARTS[0], TS), {}),
        ("diverge here", dataclasses.replace(rom, refits=unstable_refits), (x0, TS), {}),
    ]
    for reason, case_rom, arguments, drive in cases:
        with pytest.warns(UserWarning, match=f"std is NaN, because.*{reason}"):
            prediction = case_rom.predict(*arguments, **drive, std=True)
        assert prediction.ok and np.isnan(prediction.std).all() and reason in prediction.std_reason
        assert prediction.std.shape == prediction.states.shape
        assert prediction.outputs is None or np.isnan(prediction.outputs_std).all()


def test_error_bars_tolerate_one_diverging_refit_of_three():
    rom = fit_rod_rom()
    matrices = rom.refits.matrices.at[1].multiply(-1)
    altered = dataclasses.replace(rom, refits=dataclasses.replace(rom.refits, matrices=matrices))
    wider, usual = (
        source.predict(**make_arguments(simulate_unseen_run()), std=True).std
        for source in (altered, rom)
    )
    assert 1 <= np.linalg.norm(wider) / np.linalg.norm(usual) < 3


@pytest.mark.slow
def test_error_bars_work_under_jit_vmap_and_grad():
    def find_std(rom, h):
        prediction = rom.predict(**make_arguments(simulate_unseen_run(), params=h), std=True)
        return prediction.std, prediction.outputs_std

    def sum_std(h):
        return sum(std.sum() for std in find_std(fit_rod_rom(), h))

    hs = jnp.array([0.7, 1.1])
    batch = jax.jit(jax.vmap(find_std, (None, 0)))(fit_rod_rom(), hs)
    unjitted_batch = jax.vmap(
        lambda h: fit_rod_rom().predict(**make_arguments(simulate_unseen_run(), params=h), std=True)
    )(hs)
    for batched, expected in zip(batch, find_std(fit_rod_rom(), 1.1), strict=True):
        np.testing.assert_allclose(batched[1], expected, rtol=1e-4)
    np.testing.assert_allclose(unjitted_batch.std, batch[0], rtol=1e-4)
    difference = (sum_std(1.1 + 1e-3) - sum_std(1.1 - 1e-3)) / 2e-3
    np.testing.assert_allclose(jax.jit(jax.grad(sum_std))(1.1), difference, rtol=0.02)


def simulate_pendulum_runs():
    def rate(t, x):
        return [x[1], -np.sin(x[0]) - 0.3 * x[1]]

    return [solve(rate, [angle, 0.0], 2 * TS) for angle in (0.4, 0.6, 0.8, 1.0, 0.7)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the training error")  # The linear form is meant to be off.
@pytest.mark.parametrize(
    "options",
    [
        {"order": 2},
        {"discrete": True, "delays": 1},
        {"transform": jopinf.Transform(lift=jopinf.Lift(lambda x: 100 * x, lambda z: z / 100))},
        {"dtype": jnp.float32},
        {"decoder": 2},
    ],
    ids=lambda options: next(iter(options)),
)
def test_error_bars_work_with_memory_a_lift_a_mask_single_precision_and_a_decoder(options):
    has_memory = "order" in options or "delays" in options
    shapes = np.eye(2, 3) * [1, not has_memory, 1] + [0, 0, 0 if "transform" in options else np.nan]
    *runs, unseen = (Trajectory(run.ts, run.states @ shapes) for run in simulate_pendulum_runs())
    rom = jopinf.fit(runs, "A", rank=1 if has_memory else 2, method="standard", **options)
    delays = rom.model.delays
    prediction = rom.predict(
        unseen.states[:2] if delays else unseen.states[0], unseen.ts[delays:], std=True
    )
    np.testing.assert_array_equal(np.isnan(prediction.std), np.isnan(prediction.states))
    assert (
        1 / 3
        < compute_rms(prediction.std)[0]
        / compute_rms(prediction.states - unseen.states[delays:])[0]
        < 5
    )


@pytest.mark.slow
def test_error_bars_cover_the_heat_sink_and_its_hot_run_is_flagged(public_data):
    with pytest.warns(jopinf.FitWarning, match="before"):
        rom, (test_case,) = benchmark.prepare("duty", False, public_data)
    coverage, ratio, is_flagged = benchmark.measure(rom, *test_case)
    assert coverage > 0.8 and 1 / 3 < ratio < 3 and not is_flagged
    hot = benchmark.solver_runs.read_sink(public_data, "full_0_14")
    with pytest.warns(ExtrapolationWarning, match="T reaches 4"):
        rom.predict(hot.states[0], hot.ts, params=15, inputs=hot.inputs)

    run, spots = test_case[0][225:], benchmark.solver_runs.HOT_SPOTS
    readings = run.states[:, spots] + 0.2 * np.random.default_rng(0).normal(size=(len(run), 3))
    estimate = jopinf.assimilate(rom, run.ts, readings, at=spots, inputs=run.inputs, noise=0.2)
    assert abs(estimate.params[0] - 42) < min(2, 4 * estimate.params_std[0])
    mean = run.states.mean(0)
    assert gap(estimate.prediction.states - mean, run.states - mean) < 0.02


@pytest.mark.slow
def test_a_warm_start_has_error_bars_too():
    rom = jopinf.fit(simulate_training_runs(), "AApB", rank=7, start=fit_rod_rom())
    assert np.isfinite(rom.predict(**make_arguments(simulate_unseen_run()), std=True).std).all()
