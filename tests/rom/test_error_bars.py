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
from tests.rod import ask, duty, rod_rom, simulate, training_runs, unseen_run
from tests.systems import MODES, STARTS, TS, gap, quadratic_rom, quadratic_runs, solve, spiral

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def test_the_bars_hold_the_truth_and_have_its_size():
    shares = []
    for seed, h in enumerate(np.linspace(0.5, 1.7, 7), 20):
        run = simulate(duty(seed), h)
        found = rod_rom().predict(**ask(run), std=True)
        misses = found.states - run.states, found.outputs - run.outputs
        for miss, std in zip(misses, (found.std, found.outputs_std), strict=True):
            assert std.shape == miss.shape and not found.std_reason
            assert 1 / 3 < np.linalg.norm(std) / np.linalg.norm(miss) < 3
            shares.append(np.mean(np.abs(miss) < 1.96 * std))
    assert np.mean(shares[::2]) > 0.8 and np.mean(shares[1::2]) > 0.8


def test_they_cost_nothing_and_change_nothing_unless_asked_for(compilations):
    asked = rod_rom().predict(**ask(unseen_run()), std=True)
    compilations.clear()
    plain = rod_rom().predict(**ask(unseen_run()))
    assert plain.std is None and plain.outputs_std is None and not compilations
    np.testing.assert_array_equal(plain.states, asked.states)


def test_they_widen_away_from_the_training_runs():
    def measure(**changes):
        return np.linalg.norm(rod_rom().predict(**ask(unseen_run(), **changes), std=True).std)

    inside = measure()
    assert measure(inputs=0.1 * duty(9)) < 0.9 * inside
    with pytest.warns(ExtrapolationWarning):
        assert measure(inputs=3 * duty(9)) > 2.5 * inside
        assert measure(params=0.05) > 1.5 * inside


def test_the_variance_is_the_training_error_and_the_median_distance_of_the_refits():
    """Each refit here is the ROM with another decay, so its distance has a closed form."""
    rom = jopinf.fit([Trajectory(TS, spiral(TS) * size) for size in (1, 2, 3)], "A", basis=False)
    changes = np.array([0.3, -0.01, 0.1])
    matrices = rom.model.matrix - changes[:, None, None] * np.eye(2)
    modes = np.tile(np.eye(4, 2), (3, 1, 1))
    refits = dataclasses.replace(rom.refits, matrices=matrices, modes=modes, error=jnp.zeros(()))
    found = dataclasses.replace(rom, refits=refits).predict([1.0, 0], TS, std=True)
    # The median distance is that of the refit whose decay rate is higher by 0.1.
    squares = (np.exp(-0.1 * TS) * (1 - np.exp(-0.1 * TS))) ** 2
    near = [np.mean(squares[max(k - 4, 0) : k + 5]) for k in range(TS.size)]
    wanted = (near + np.mean(squares)) / 2
    np.testing.assert_allclose((found.std**2).sum(1), wanted, rtol=0.02)

    # If the refits equal the ROM, only the training error remains.
    same = dataclasses.replace(
        refits, matrices=0 * matrices + rom.model.matrix, error=jnp.array(0.5)
    )
    found = dataclasses.replace(rom, refits=same).predict([0.0, 0], TS, std=True)
    np.testing.assert_allclose((found.std**2).sum(1), rom.refits.lasting * 0.5**2)


def test_smoothing_goes_by_the_times_and_not_by_their_count():
    ts = np.r_[np.linspace(0, 1, 50), 1.5, 3, 4, 4, 4]
    found = _smooth_over_time(ts, np.array(0.5), (2 * ts)[:, None]).ravel()
    np.testing.assert_allclose(found[np.array([49, -1])], (np.array([2, 7]) + 4) / 2, rtol=1e-2)
    np.testing.assert_array_equal(_smooth_over_time(ts[:1], np.array(0.5), np.ones((1, 1))), 1)


@pytest.mark.slow
def test_each_quantity_has_its_own_training_error_and_noise_is_no_part_of_it():
    rng, sizes = np.random.default_rng(0), np.array([1, 1e3])
    clean = [spiral(TS, speed=2 + 0.02 * k) * sizes for k in range(3)]
    scaled = jopinf.Transform(scale=sizes, variables=2)
    rom = jopinf.fit([Trajectory(TS, one) for one in clean], "A", basis=False, transform=scaled)
    spread = rom.refits.error * rom.basis.error_shape * sizes
    np.testing.assert_allclose(spread, [one.rms for one in rom.record.accuracy], rtol=1e-6)

    shapes = np.linalg.qr(rng.normal(size=(60, 2)))[0].T
    states = spiral(TS) @ shapes
    runs = [Trajectory(TS, k * states + 0.01 * rng.normal(size=states.shape)) for k in (1, 2, 3)]
    found = jopinf.fit(runs, "A", rank=2).predict(states[0], TS, std=True)
    assert rms(found.states - states).mean() < rms(found.std).mean() < 0.006


def test_they_are_saved_and_a_file_of_this_format_keeps_them(tmp_path):
    rod_rom().save(tmp_path / "rom.h5")
    wanted = rod_rom().predict(**ask(unseen_run()), std=True)
    for path, rtol in ((tmp_path / "rom.h5", 0), (FIXTURES / "format_4_twin.h5", 0.5)):
        found = jopinf.load(path).predict(**ask(unseen_run()), std=True)
        np.testing.assert_allclose(found.std, wanted.std, rtol=rtol)
        np.testing.assert_allclose(found.outputs_std, wanted.outputs_std, rtol=rtol)
        np.testing.assert_allclose(found.outputs[:, 0], found.states.max(1))


def test_without_an_estimate_they_are_nan_with_a_reason():
    x0, rom = MODES @ STARTS[0], quadratic_rom()
    old, given = jopinf.load(FIXTURES / "format_3.h5"), np.load(FIXTURES / "format_3.npz")
    held_out = jopinf.fit(
        quadratic_runs(), "AH", basis=False, selection=jopinf.Selection(holdout=0.2)
    )
    wild = dataclasses.replace(rom.refits, matrices=rom.refits.matrices + 5 * np.eye(3, 9))
    cases = [
        ("older file", old, (given["x0"], given["ts"]), {"params": 1.2, "inputs": given["inputs"]}),
        ("truncated", rom.truncate(2), (x0, TS), {}),
        ("could not leave out", held_out, (STARTS[0], TS), {}),
        ("diverge here", dataclasses.replace(rom, refits=wild), (x0, TS), {}),
    ]
    for reason, one, arguments, drive in cases:
        with pytest.warns(UserWarning, match=f"std is NaN, because.*{reason}"):
            found = one.predict(*arguments, **drive, std=True)
        assert found.ok and np.isnan(found.std).all() and reason in found.std_reason
        assert found.std.shape == found.states.shape
        assert found.outputs is None or np.isnan(found.outputs_std).all()


def test_one_refit_of_three_may_diverge():
    rom = rod_rom()
    matrices = rom.refits.matrices.at[1].multiply(-1)
    other = dataclasses.replace(rom, refits=dataclasses.replace(rom.refits, matrices=matrices))
    wider, usual = (one.predict(**ask(unseen_run()), std=True).std for one in (other, rom))
    assert 1 <= np.linalg.norm(wider) / np.linalg.norm(usual) < 3


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    def find_std(rom, h):
        found = rom.predict(**ask(unseen_run(), params=h), std=True)
        return found.std, found.outputs_std

    def total(h):
        return sum(part.sum() for part in find_std(rod_rom(), h))

    hs = jnp.array([0.7, 1.1])
    batch = jax.jit(jax.vmap(find_std, (None, 0)))(rod_rom(), hs)
    outside = jax.vmap(lambda h: rod_rom().predict(**ask(unseen_run(), params=h), std=True))(hs)
    for found, wanted in zip(batch, find_std(rod_rom(), 1.1), strict=True):
        np.testing.assert_allclose(found[1], wanted, rtol=1e-4)
    np.testing.assert_allclose(outside.std, batch[0], rtol=1e-4)
    difference = (total(1.1 + 1e-3) - total(1.1 - 1e-3)) / 2e-3
    np.testing.assert_allclose(jax.jit(jax.grad(total))(1.1), difference, rtol=0.02)


def pendulum_runs():
    def swing(t, x):
        return [x[1], -np.sin(x[0]) - 0.3 * x[1]]

    return [solve(swing, [angle, 0.0], 2 * TS) for angle in (0.4, 0.6, 0.8, 1.0, 0.7)]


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
def test_with_memory_a_lift_a_mask_single_precision_and_a_curve(options):
    has_memory = "order" in options or "delays" in options
    shapes = np.eye(2, 3) * [1, not has_memory, 1] + [0, 0, 0 if "transform" in options else np.nan]
    *runs, test = (Trajectory(run.ts, run.states @ shapes) for run in pendulum_runs())
    rom = jopinf.fit(runs, "A", rank=1 if has_memory else 2, method="standard", **options)
    delays = rom.model.delays
    found = rom.predict(test.states[:2] if delays else test.states[0], test.ts[delays:], std=True)
    np.testing.assert_array_equal(np.isnan(found.std), np.isnan(found.states))
    assert 1 / 3 < rms(found.std)[0] / rms(found.states - test.states[delays:])[0] < 5


@pytest.mark.slow
def test_the_heat_sink_is_covered_and_its_hot_run_is_flagged(public_data):
    with pytest.warns(jopinf.FitWarning, match="before"):
        rom, (test,) = benchmark.prepare("duty", False, public_data)
    coverage, ratio, is_flagged = benchmark.measure(rom, *test)
    assert coverage > 0.8 and 1 / 3 < ratio < 3 and not is_flagged
    hot = benchmark.solver_runs.read_sink(public_data, "full_0_14")
    with pytest.warns(ExtrapolationWarning, match="T reaches 4"):
        rom.predict(hot.states[0], hot.ts, params=15, inputs=hot.inputs)

    run, spots = test[0][225:], benchmark.solver_runs.HOT_SPOTS
    readings = run.states[:, spots] + 0.2 * np.random.default_rng(0).normal(size=(len(run), 3))
    found = jopinf.assimilate(rom, run.ts, readings, at=spots, inputs=run.inputs, noise=0.2)
    assert abs(found.params[0] - 42) < min(2, 4 * found.params_std[0])
    mean = run.states.mean(0)
    assert gap(found.prediction.states - mean, run.states - mean) < 0.02


@pytest.mark.slow
def test_a_warm_start_has_error_bars_too():
    rom = jopinf.fit(training_runs(), "AApB", rank=7, start=rod_rom())
    assert np.isfinite(rom.predict(**ask(unseen_run()), std=True).std).all()
