"""Tests of `assimilate`, which estimates parameters and initial states from sensors.

The readings come from simulated runs, so the truth is known. The rod's true parameter is 1.1.
"""

import dataclasses

import jax
import numpy as np
import pytest

import jopinf
from jopinf import FitWarning, Trajectory
from tests.rod import SENSORS, ask, rod_rom, unseen_run
from tests.systems import TS, gap, solve


def add_noise(values, size=0.05, seed=0):
    return values + size * np.random.default_rng(seed).normal(size=values.shape)


def assimilate(readings=None, **options):
    """Assimilate readings of the unseen run's second half, by default from three noisy sensors."""
    run = unseen_run()[40:]
    readings = add_noise(run.states[:, SENSORS]) if readings is None else readings
    options = {"at": SENSORS, "inputs": run.inputs} | options
    return jopinf.assimilate(rod_rom(), run.ts, readings, **options)


def test_three_sensors_give_the_parameter_the_start_and_the_field():
    run, found = unseen_run()[40:], assimilate()
    assert abs(found.params[0] - 1.1) < 3 * found.params_std[0] < 0.1 and found.identified.all()
    np.testing.assert_allclose(found.noise, 0.05, rtol=0.4)
    mean, misses = run.states.mean(0), found.prediction.states - run.states
    assert gap(found.prediction.states - mean, run.states - mean) < 0.03
    assert np.mean(np.abs(misses) < 1.96 * found.prediction.std) > 0.9
    again = rod_rom().predict(**ask(run, x0=found.x0, params=found.params), std=True)
    np.testing.assert_array_equal(again.states, found.prediction.states)
    # The estimate's error bars also count the uncertainty of the parameter and the start.
    assert (found.prediction.std > again.std).all()
    assert (found.prediction.outputs_std > again.outputs_std).all()


def test_the_error_bar_counts_the_roms_error_and_the_noise():
    clean = unseen_run()[40:].states[:, SENSORS]
    exact = assimilate(clean, noise=0)
    assert abs(exact.params[0] - 1.1) < 3 * exact.params_std[0]
    noisy = [assimilate(add_noise(clean, 0.5, seed), noise=0.5) for seed in range(12)]
    scores = [(one.params[0] - 1.1) / one.params_std[0] for one in noisy]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5
    assert noisy[0].params_std > 2 * exact.params_std


def test_missing_readings_are_passed_over_and_points_name_the_sensors():
    readings = add_noise(unseen_run()[40:].states[:, SENSORS])
    readings[::3, 0] = readings[:, 1] = np.nan
    found = assimilate(readings, at=[[0.13], [0.52], [0.83]], noise=[0.05, 1, 0.05])
    assert abs(found.params[0] - 1.1) < 3 * found.params_std[0] < 0.15


@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
def test_sensors_that_cannot_tell_a_parameter_or_do_not_fit_are_said_to():
    run = unseen_run()[40:]
    with pytest.warns(FitWarning, match="cannot tell h"):
        found = assimilate(np.full((len(run), 3), 300.0), inputs=0 * run.inputs, noise=0.05)
    assert not found.identified.any()
    with pytest.warns(FitWarning, match="differ from the ROM by far more"):
        wrong = assimilate(add_noise(run.states[:, SENSORS[::-1]]), noise=0.05)
    assert wrong.params_std > 2 * assimilate(noise=0.05).params_std


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"at": [1, 2]}, "3 columns, but at picks 2"),
        ({"at": None}, "3 columns, but the ROM has 4 outputs"),
        ({"readings": np.full((41, 3), np.nan)}, "only NaN"),
        ({"readings": np.ones((3, 41))}, "with time first"),
        ({"readings": np.where(np.eye(41, 3), 300, np.nan)}, "too few readings"),
        ({"noise": -1}, "noise must be"),
        ({"x0": np.full(24, 300.0), "params": 1}, "nothing is left"),
        ({"inputs": None}, "pass inputs="),
        ({"velocity": np.zeros(24)}, "velocity= goes with x0="),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        assimilate(**changes)


def test_a_traced_call_is_refused():
    with pytest.raises(ValueError, match="does not run under jit"):
        jax.jit(assimilate)(np.ones((41, 3)))


@pytest.mark.slow
def test_either_unknown_alone_and_the_outputs_as_sensors():
    run = unseen_run()[40:]
    found = assimilate(add_noise(run.outputs), at=None, x0=run.states[0])
    assert abs(found.params[0] - 1.1) < 3 * found.params_std[0] < 0.1
    np.testing.assert_array_equal(found.x0, run.states[0])
    found = assimilate(params=1.1)
    assert found.params == 1.1 and found.params_std == 0
    assert np.abs(found.x0 - run.states[0]).max() < 0.1 * np.ptp(run.states)


def swing(stiffness, start):
    """Return a run of a damped oscillator's position, and its initial velocity."""
    run = solve(lambda t, x: [x[1], -stiffness * x[0] - 0.1 * x[1]], start, 3 * TS)
    return Trajectory(run.ts, run.states[:, :1], params=stiffness), run.states[0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"order": 2}, {"discrete": True, "delays": 1}], ids=str)
def test_a_frequency_is_found_among_many_minima_with_its_velocity_or_history(options):
    runs = [swing(stiffness, [1.0, 0])[0] for stiffness in (2, 4, 6, 9, 12)]
    rom = jopinf.fit(runs, "AAp", basis=False, method="standard", **options)
    test, velocity = swing(10.5, [-0.4, 1.5])
    found = jopinf.assimilate(rom, test.ts, add_noise(test.states, 0.02), at=0, noise=0.02)
    assert abs(found.params[0] - 10.5) < 4 * found.params_std[0] < 1
    assert gap(found.prediction.states, test.states) < 0.05
    if rom.model.delays:
        assert found.x0.shape == (2, 1) and found.velocity is None
    else:
        np.testing.assert_allclose(found.velocity, velocity, rtol=0.05)


@pytest.mark.slow
def test_of_two_parameters_only_the_product_is_told_and_an_old_rom_says_what_it_lacks():
    def decay(params):
        return Trajectory(TS, np.exp(-np.prod(params) * TS)[:, None], params=params)

    table = np.random.default_rng(0).uniform(0.3, 1.5, (8, 2))
    rom = jopinf.fit([*map(decay, table)], "A[p0*p1]", basis=False)
    readings = add_noise(decay([0.7, 0.9]).states, 0.01)
    with pytest.warns(FitWarning, match="cannot tell parameter 0, parameter 1"):
        found = jopinf.assimilate(rom, TS, readings, at=0, x0=[1.0])
    np.testing.assert_allclose(np.prod(found.params), 0.63, rtol=0.02)
    with pytest.warns(UserWarning) as said:
        jopinf.assimilate(dataclasses.replace(rom, refits=None), TS, readings, at=0, x0=[1.0])
    assert "std is NaN" in str(said[0].message)


@pytest.mark.slow
def test_a_parameter_with_one_value_is_kept_and_nodes_bound_the_guesses():
    def decay(first, second):
        states = np.exp(-np.outer(TS, [first, second]))
        return Trajectory(TS, states, params=[first, 7.0, second])

    nodes = [(0.2, 0.2), (1, 0.2), (0.2, 1), (0.4, 0.4), (0.3, 0.6), (0.6, 0.3)]
    form = [jopinf.Term(1, jopinf.Interpolated(index=[0, 2]))]
    rom = jopinf.fit([decay(*node) for node in nodes], form, basis=False, method="standard")
    readings = add_noise(decay(0.5, 0.35).states, 0.005)
    found = jopinf.assimilate(rom, TS, readings, at=[0, 1], x0=[1.0, 1.0])
    np.testing.assert_allclose(found.params, [0.5, 7, 0.35], atol=0.02)
    assert found.params_std[1] == 0 and found.identified.all()
