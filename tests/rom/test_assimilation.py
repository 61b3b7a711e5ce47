"""Tests of `assimilate`, which estimates parameters and initial states from sensors.

The readings come from simulated runs, so the truth is known. The rod's true parameter is 1.1.
"""

import dataclasses

import jax
import numpy as np
import pytest

import jopinf
from jopinf import FitWarning, Trajectory
from tests.rod import SENSORS, fit_rod_rom, make_arguments, simulate_unseen_run
from tests.systems import TS, gap, solve


def add_noise(values, size=0.05, seed=0):
    return values + size * np.random.default_rng(seed).normal(size=values.shape)


def assimilate(readings=None, **options):
    """Assimilate readings of the unseen run's second half, by default from three noisy sensors."""
    run = simulate_unseen_run()[40:]
    readings = add_noise(run.states[:, SENSORS]) if readings is None else readings
    options = {"at": SENSORS, "inputs": run.inputs} | options
    return jopinf.assimilate(fit_rod_rom(), run.ts, readings, **options)


def test_three_sensors_give_the_parameter_the_start_and_the_field():
    run, estimate = simulate_unseen_run()[40:], assimilate()
    assert (
        abs(estimate.params[0] - 1.1) < 3 * estimate.params_std[0] < 0.1
        and estimate.identified.all()
    )
    np.testing.assert_allclose(estimate.noise, 0.05, rtol=0.4)
    mean, errors = run.states.mean(0), estimate.prediction.states - run.states
    assert gap(estimate.prediction.states - mean, run.states - mean) < 0.03
    assert np.mean(np.abs(errors) < 1.96 * estimate.prediction.std) > 0.9
    plain_prediction = fit_rod_rom().predict(
        **make_arguments(run, x0=estimate.x0, params=estimate.params), std=True
    )
    np.testing.assert_array_equal(plain_prediction.states, estimate.prediction.states)
    # The estimate's error bars also count the uncertainty of the parameter and the start.
    assert (estimate.prediction.std > plain_prediction.std).all()
    assert (estimate.prediction.outputs_std > plain_prediction.outputs_std).all()


def test_the_error_bar_counts_the_roms_error_and_the_noise():
    clean = simulate_unseen_run()[40:].states[:, SENSORS]
    exact_estimate = assimilate(clean, noise=0)
    assert abs(exact_estimate.params[0] - 1.1) < 3 * exact_estimate.params_std[0]
    noisy_estimates = [assimilate(add_noise(clean, 0.5, seed), noise=0.5) for seed in range(12)]
    z_scores = [(estimate.params[0] - 1.1) / estimate.params_std[0] for estimate in noisy_estimates]
    assert 0.5 < np.sqrt(np.mean(np.square(z_scores))) < 1.5
    assert noisy_estimates[0].params_std > 2 * exact_estimate.params_std


def test_missing_readings_are_skipped_and_sensors_can_be_given_as_points():
    readings = add_noise(simulate_unseen_run()[40:].states[:, SENSORS])
    readings[::3, 0] = readings[:, 1] = np.nan
    estimate = assimilate(readings, at=[[0.13], [0.52], [0.83]], noise=[0.05, 1, 0.05])
    assert abs(estimate.params[0] - 1.1) < 3 * estimate.params_std[0] < 0.15


@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
def test_an_unidentifiable_parameter_and_inconsistent_readings_give_warnings():
    run = simulate_unseen_run()[40:]
    with pytest.warns(FitWarning, match="cannot tell h"):
        estimate = assimilate(np.full((len(run), 3), 300.0), inputs=0 * run.inputs, noise=0.05)
    assert not estimate.identified.any()
    with pytest.warns(FitWarning, match="differ from the ROM by far more"):
        swapped_estimate = assimilate(add_noise(run.states[:, SENSORS[::-1]]), noise=0.05)
    assert swapped_estimate.params_std > 2 * assimilate(noise=0.05).params_std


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
def test_bad_input_is_refused_with_the_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        assimilate(**changes)


def test_a_traced_call_is_refused():
    with pytest.raises(ValueError, match="does not run under jit"):
        jax.jit(assimilate)(np.ones((41, 3)))


@pytest.mark.slow
def test_the_parameter_or_the_start_is_estimated_alone_and_outputs_can_be_sensors():
    run = simulate_unseen_run()[40:]
    estimate = assimilate(add_noise(run.outputs), at=None, x0=run.states[0])
    assert abs(estimate.params[0] - 1.1) < 3 * estimate.params_std[0] < 0.1
    np.testing.assert_array_equal(estimate.x0, run.states[0])
    estimate = assimilate(params=1.1)
    assert estimate.params == 1.1 and estimate.params_std == 0
    assert np.abs(estimate.x0 - run.states[0]).max() < 0.1 * np.ptp(run.states)


def simulate_oscillator(stiffness, start):
    """Return a run of a damped oscillator's position, and its initial velocity."""
    run = solve(lambda t, x: [x[1], -stiffness * x[0] - 0.1 * x[1]], start, 3 * TS)
    return Trajectory(run.ts, run.states[:, :1], params=stiffness), run.states[0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"order": 2}, {"discrete": True, "delays": 1}], ids=str)
def test_a_frequency_is_found_among_many_minima_with_its_velocity_or_history(options):
    runs = [simulate_oscillator(stiffness, [1.0, 0])[0] for stiffness in (2, 4, 6, 9, 12)]
    rom = jopinf.fit(runs, "AAp", basis=False, method="standard", **options)
    unseen, velocity = simulate_oscillator(10.5, [-0.4, 1.5])
    estimate = jopinf.assimilate(rom, unseen.ts, add_noise(unseen.states, 0.02), at=0, noise=0.02)
    assert abs(estimate.params[0] - 10.5) < 4 * estimate.params_std[0] < 1
    assert gap(estimate.prediction.states, unseen.states) < 0.05
    if rom.model.delays:
        assert estimate.x0.shape == (2, 1) and estimate.velocity is None
    else:
        np.testing.assert_allclose(estimate.velocity, velocity, rtol=0.05)


@pytest.mark.slow
def test_parameters_that_act_as_a_product_are_unidentified_and_missing_refits_warn():
    def simulate_decay(params):
        return Trajectory(TS, np.exp(-np.prod(params) * TS)[:, None], params=params)

    training_params = np.random.default_rng(0).uniform(0.3, 1.5, (8, 2))
    rom = jopinf.fit([*map(simulate_decay, training_params)], "A[p0*p1]", basis=False)
    readings = add_noise(simulate_decay([0.7, 0.9]).states, 0.01)
    with pytest.warns(FitWarning, match="cannot tell parameter 0, parameter 1"):
        estimate = jopinf.assimilate(rom, TS, readings, at=0, x0=[1.0])
    np.testing.assert_allclose(np.prod(estimate.params), 0.63, rtol=0.02)
    with pytest.warns(UserWarning) as caught:
        jopinf.assimilate(dataclasses.replace(rom, refits=None), TS, readings, at=0, x0=[1.0])
    assert "std is NaN" in str(caught[0].message)


@pytest.mark.slow
def test_a_parameter_with_one_value_is_kept_and_nodes_bound_the_guesses():
    def simulate_decay(first, second):
        states = np.exp(-np.outer(TS, [first, second]))
        return Trajectory(TS, states, params=[first, 7.0, second])

    nodes = [(0.2, 0.2), (1, 0.2), (0.2, 1), (0.4, 0.4), (0.3, 0.6), (0.6, 0.3)]
    form = [jopinf.Term(1, jopinf.Interpolated(index=[0, 2]))]
    rom = jopinf.fit(
        [simulate_decay(*node) for node in nodes], form, basis=False, method="standard"
    )
    readings = add_noise(simulate_decay(0.5, 0.35).states, 0.005)
    estimate = jopinf.assimilate(rom, TS, readings, at=[0, 1], x0=[1.0, 1.0])
    np.testing.assert_allclose(estimate.params, [0.5, 7, 0.35], atol=0.02)
    assert estimate.params_std[1] == 0 and estimate.identified.all()
