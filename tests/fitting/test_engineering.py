"""Tests of fits to runs as engineers make them: step responses, loads logged late, and sweeps.

Most fits have no settings, apart from limits that keep the tests short.
"""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
import scipy.linalg

import jopinf
from jopinf import Choose, FitWarning, Trajectory, kernels
from tests.fitting.test_choice import fit_printed_choice
from tests.systems import TS, A, gap, solve

LINEAR, QUADRATIC = Choose(degree=1), Choose(degree=2)
HEATERS = np.array([[1.0, 0], [0.3, 0.5], [0, 1]])


def simulate_heating(loads):
    """Return the exact states, in kelvin, where `loads[k]` acts from sample k to the next."""
    step = scipy.linalg.expm(TS[1] * np.block([[A, HEATERS], [np.zeros((2, 5))]]))[:3]
    states = [np.zeros(3)]
    for load in loads[:-1]:
        states.append(step @ np.r_[states[-1], load])
    return 300 + np.array(states)


def draw_duty_cycle(seed):
    """Draw two loads that each jump to a random level every nine samples."""
    return np.repeat(np.random.default_rng(seed).uniform(0, 4, (9, 2)), 9, axis=0)


def logged_late(seed, **fields):
    """Return a run as an implicit solver logs it, with each load at the end of its step.

    The output also depends on the load in its own row.
    """
    late = np.vstack([[0, 0], draw_duty_cycle(seed)[:-1]])
    states = simulate_heating(draw_duty_cycle(seed))
    return Trajectory(TS, states, inputs=late, outputs=states[:, 0] + late[:, 1], **fields)


def measure_error(rom, run, **options):
    """Return the error of the ROM's prediction of a run, relative to the run's variation."""
    prediction = rom.predict(run.states[0], run.ts, params=run.params, inputs=run.inputs, **options)
    return gap(prediction.states - run.states.mean(0), run.states - run.states.mean(0))


def test_inputs_held_before_their_time_are_read_so_in_fitting_loading_and_prediction(tmp_path):
    runs, test = [logged_late(seed, held="before") for seed in (1, 2)], logged_late(9)
    jopinf.fit(runs, "cAB", basis=False).save(tmp_path / "rom.h5")
    rom = jopinf.load(tmp_path / "rom.h5")
    assert measure_error(rom, test) < 1e-3 and measure_error(rom, test, held=True) > 0.01
    assert (
        measure_error(rom, dataclasses.replace(test, inputs=draw_duty_cycle(9)), held=True) < 1e-3
    )
    outputs = jax.jit(lambda u: rom.predict(test.states[0], TS, inputs=u).outputs)(test.inputs)
    np.testing.assert_allclose(outputs, test.outputs, atol=2e-3)
    subsampled = rom.predict(test.states[0], TS[::8], inputs=kernels.Samples(TS, test.inputs))
    np.testing.assert_allclose(subsampled.outputs, test.outputs[::8], atol=2e-3)
    np.testing.assert_array_equal(rom.domain.start.inputs, draw_duty_cycle(1)[:1])
    assert "acts over the step that ends at its time" in str(rom)
    rom.export(tmp_path / "late.c")
    assert "set its row k + 1 before the step" in (tmp_path / "late.h").read_text()
    with pytest.raises(ValueError, match='True, False, "before"'):
        logged_late(1, held="late")


def test_a_fit_with_a_given_form_detects_late_inputs_and_a_warm_start_keeps_their_timing():
    with pytest.warns(FitWarning, match="held='before'"):
        rom = jopinf.fit([logged_late(seed) for seed in (1, 2)], "cAB", basis=False)
    again = jopinf.fit([logged_late(seed) for seed in (1, 3)], start=rom)
    assert measure_error(rom, logged_late(9)) < 1e-3 and measure_error(again, logged_late(9)) < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
def test_step_responses_in_kelvin_that_were_logged_late_predict_a_duty_cycle():
    steps = [np.tile(load, (81, 1)) for load in 4 * np.eye(2)]
    runs = [Trajectory(TS, simulate_heating(u), inputs=np.vstack([[0, 0], u[1:]])) for u in steps]
    with pytest.warns(FitWarning) as caught:
        rom = jopinf.fit(runs, choose=QUADRATIC)
    assert {warning.message.advice.code for warning in caught} == {
        "input-timing",
        "constant-inputs",
    }
    assert measure_error(rom, logged_late(9)) < 1e-3
    with warnings.catch_warnings(action="ignore"):
        assert gap(fit_printed_choice(runs, rom).model.matrix, rom.model.matrix) < 1e-6
    with pytest.warns(FitWarning, match="cannot be told from a constant.*wrongly"):
        jopinf.fit(runs, "cAB", basis=False, held="before")


def simulate_spring(stiffness, damping, params):
    run = solve(lambda t, x: [x[1], -stiffness * x[0] - damping * x[1]], [1.0, 0], 2 * TS)
    return dataclasses.replace(run, params=params)


TABLE = np.random.default_rng(0).uniform(1, 3, (9, 2))
SPRINGS = {
    "a square": lambda p: simulate_spring(p[0] ** 2, 0.2, p[0]),
    "a ratio": lambda p: simulate_spring(4 * p[0] / p[1], 0.2, p),
    "a product": lambda p: simulate_spring(p[0] * p[1], 0.2, p),
    "a square beside the parameter": lambda p: simulate_spring(p[0] ** 2, 0.3 * p[0], p[0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SPRINGS)
def test_parameters_are_found_as_squares_products_and_ratios(kind):
    rom = jopinf.fit([*map(SPRINGS[kind], TABLE)], choose=LINEAR)
    assert rom.record.chosen.order == 1 and measure_error(rom, SPRINGS[kind](TABLE.mean(0))) < 1e-4


def test_squares_ratios_and_products_of_parameters_are_parsed():
    model = jopinf.Model.of("c[p0^2]c[1/p1^2]c[p0/p1]c[p0*p1]", np.eye(4)[:, :, None])
    np.testing.assert_allclose(model(0, np.zeros(4), [3.0, 2]), [9, 0.25, 1.5, 6])


def simulate_source_at(place):
    """Return a run of diffusion from rest, whose parameter is the position of the source."""
    z, matrix = np.linspace(0, 1, 20), np.eye(20, k=1) + np.eye(20, k=-1) - 2.5 * np.eye(20)
    source = np.exp(-(((z - place) / 0.2) ** 2))
    return solve(lambda t, x: matrix @ x + source, np.zeros(20), TS, params=place)


@pytest.mark.slow
def test_a_source_that_a_parameter_moves_is_interpolated_and_may_be_extrapolated():
    rom = jopinf.fit([*map(simulate_source_at, np.linspace(0.2, 0.8, 7))], choose=LINEAR)
    assert "[~p0]" in rom.record.chosen.form and measure_error(rom, simulate_source_at(0.45)) < 0.01
    with pytest.warns(jopinf.ExtrapolationWarning, match="outside the trained range"):
        assert measure_error(rom, simulate_source_at(0.81)) < 0.05


def simulate_shedding(rate):
    """Return a limit cycle with its second harmonic, whose size and speed grow with `rate`."""
    z = np.sqrt(rate) * np.exp(1j * (1 + rate) * 4 * TS)
    states = np.c_[z.real, z.imag, 0.3 * abs(z) ** 2, 0.2 * (z * z).real, 0.2 * (z * z).imag]
    return Trajectory(4 * TS, states, params=rate)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
def test_a_limit_cycle_keeps_its_amplitude_at_a_new_parameter():
    rom, test = (
        jopinf.fit([*map(simulate_shedding, (0.6, 0.8, 1.0, 1.2, 1.4))]),
        simulate_shedding(0.9),
    )
    late = rom.predict(test.states[0], np.linspace(0, 128, 641), params=0.9).states[-40:]
    np.testing.assert_allclose(np.hypot(late[:, 0], late[:, 1]), 0.9**0.5, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("level", [1.0, 0.0])
def test_a_quantity_that_only_drifts_does_not_spoil_the_rest(level):
    def simulate(seed):
        rng = np.random.default_rng(seed)
        states = solve(lambda t, x: A @ x, rng.normal(size=3), TS).states
        return Trajectory(TS, np.c_[states, level + 1e-7 * np.sin(rng.uniform(1, 9) * TS)])

    with pytest.warns(FitWarning, match="constant but for the solver's drift"):
        rom = jopinf.fit([*map(simulate, range(5))], choose=LINEAR)
    with pytest.warns(jopinf.ExtrapolationWarning, match="states lie far outside"):
        assert measure_error(rom, simulate(9)) < 1e-4


def simulate_cooling(start):
    return solve(lambda t, x: A @ x - 0.3 * x * x, start, TS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
def test_a_warm_start_with_more_runs_chooses_the_form_again():
    starts = np.random.default_rng(0).uniform(0, 1, (9, 3))
    mild, hot = [*map(simulate_cooling, 1e-7 * starts[:4])], [*map(simulate_cooling, starts[4:8])]
    first = jopinf.fit(mild, choose=QUADRATIC)
    second = jopinf.fit(mild + hot, start=first, choose=QUADRATIC)
    assert (
        "H" not in first.record.chosen.form
        and measure_error(second, simulate_cooling(starts[8])) < 1e-4
    )
    with pytest.warns(FitWarning, match="knows nothing of 4 of start's training runs"):
        jopinf.fit(hot, start=first, choose=QUADRATIC)


@pytest.mark.slow
def test_a_warm_start_keeps_its_quadratic_decoder_or_warns_that_it_is_worse():
    def simulate_curved(start):
        z = start * np.exp((-0.1 + 1.5j) * 3 * TS)
        return Trajectory(3 * TS, np.c_[z.real, z.imag, 0.1 * (z * z).real])

    runs = [*map(simulate_curved, (1, -0.8, 0.6j, -0.9j, 0.7 + 0.3j))]
    first = jopinf.fit(runs[:4], "A", basis=np.eye(3)[:, :2], decoder=2)
    assert measure_error(jopinf.fit(runs, start=first), simulate_curved(0.5 - 0.6j)) < 1e-3
    with pytest.warns(FitWarning) as caught:
        jopinf.fit(runs, start=first, decoder=1)
    assert "worse-than-start" in {warning.message.advice.code for warning in caught}


def test_the_chosen_rank_includes_weak_modes_that_an_output_depends_on():
    field = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 4)))[0]

    # The first spring is nonlinear, so any linear form has an error larger than the second spring's
    # whole motion.
    def rate(t, x):
        return [x[1], -4 * x[0] - 0.3 * x[1] - 0.1 * x[0] ** 3, 3.3 * x[3], -3.3 * x[2]]

    def simulate(seed):
        start = np.random.default_rng(seed).normal(size=4) * [1, 1, 0.02, 0.02]
        states = solve(rate, start, TS).states
        return Trajectory(TS, states @ field.T, outputs=states[:, 2])

    runs = [*map(simulate, range(5))]
    with warnings.catch_warnings(action="ignore"):
        plain = jopinf.fit([Trajectory(TS, run.states) for run in runs], "A")
        rom = jopinf.fit(runs, "A")
        assert plain.rank == 2 and rom.rank == 4
        assert jopinf.evaluate(rom, simulate(9)).accuracy[-1].error < 0.2


@pytest.mark.parametrize("count", [3, 4])
def test_many_runs_of_very_few_snapshots_are_enough(count):
    starts = np.random.default_rng(0).normal(size=(6, 3))
    runs = [solve(lambda t, x: A @ x, start, TS[:count]) for start in starts]
    rom = jopinf.fit(runs, "A", basis=False)
    np.testing.assert_allclose(rom.operators[0], A, atol=2e-3)
