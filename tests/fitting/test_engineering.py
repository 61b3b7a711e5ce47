"""Runs as engineers make them, fitted with no settings but caps that keep the tests short."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
import scipy.linalg

import jopinf
from jopinf import Choose, FitWarning, Trajectory, kernels
from tests.fitting.test_choice import typed_again
from tests.systems import TS, A, gap, solve

LINEAR, QUADRATIC = Choose(degree=1), Choose(degree=2)
HEATERS = np.array([[1.0, 0], [0.3, 0.5], [0, 1]])


def heated(loads):
    """Return the exact states, in kelvin, where `loads[k]` acts from sample k to the next."""
    step = scipy.linalg.expm(TS[1] * np.block([[A, HEATERS], [np.zeros((2, 5))]]))[:3]
    states = [np.zeros(3)]
    for load in loads[:-1]:
        states.append(step @ np.r_[states[-1], load])
    return 300 + np.array(states)


def duty(seed):
    return np.repeat(np.random.default_rng(seed).uniform(0, 4, (9, 2)), 9, axis=0)


def logged_late(seed, **fields):
    """A run of an implicit solver, whose output also feels the load of its own row."""
    late = np.vstack([[0, 0], duty(seed)[:-1]])
    states = heated(duty(seed))
    return Trajectory(TS, states, inputs=late, outputs=states[:, 0] + late[:, 1], **fields)


def error(rom, run, **options):
    found = rom.predict(run.states[0], run.ts, params=run.params, inputs=run.inputs, **options)
    return gap(found.states - run.states.mean(0), run.states - run.states.mean(0))


def test_loads_that_act_before_their_time_are_read_so_everywhere(tmp_path):
    runs, test = [logged_late(seed, held="before") for seed in (1, 2)], logged_late(9)
    jopinf.fit(runs, "cAB", basis=False).save(tmp_path / "rom.h5")
    rom = jopinf.load(tmp_path / "rom.h5")
    assert error(rom, test) < 1e-3 and error(rom, test, held=True) > 0.01
    assert error(rom, dataclasses.replace(test, inputs=duty(9)), held=True) < 1e-3
    outputs = jax.jit(lambda u: rom.predict(test.states[0], TS, inputs=u).outputs)(test.inputs)
    np.testing.assert_allclose(outputs, test.outputs, atol=2e-3)
    fine = rom.predict(test.states[0], TS[::8], inputs=kernels.Samples(TS, test.inputs))
    np.testing.assert_allclose(fine.outputs, test.outputs[::8], atol=2e-3)
    np.testing.assert_array_equal(rom.domain.start.inputs, duty(1)[:1])
    assert "acts over the step that ends at its time" in str(rom)
    with pytest.raises(ValueError, match='True, False, "before"'):
        logged_late(1, held="late")


def test_a_given_form_finds_that_timing_and_a_warm_start_keeps_it():
    with pytest.warns(FitWarning, match="held='before'"):
        rom = jopinf.fit([logged_late(seed) for seed in (1, 2)], "cAB", basis=False)
    again = jopinf.fit([logged_late(seed) for seed in (1, 3)], start=rom)
    assert error(rom, logged_late(9)) < 1e-3 and error(again, logged_late(9)) < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
def test_step_responses_in_kelvin_that_were_logged_late_predict_a_duty_cycle():
    steps = [np.tile(load, (81, 1)) for load in 4 * np.eye(2)]
    runs = [Trajectory(TS, heated(u), inputs=np.vstack([[0, 0], u[1:]])) for u in steps]
    with pytest.warns(FitWarning) as said:
        rom = jopinf.fit(runs, choose=QUADRATIC)
    assert {one.message.advice.code for one in said} == {"input-timing", "constant-inputs"}
    assert error(rom, logged_late(9)) < 1e-3
    with warnings.catch_warnings(action="ignore"):
        assert gap(typed_again(runs, rom).model.matrix, rom.model.matrix) < 1e-6
    with pytest.warns(FitWarning, match="cannot be told from a constant.*wrongly"):
        jopinf.fit(runs, "cAB", basis=False, held="before")


def spring(stiffness, damping, params):
    run = solve(lambda t, x: [x[1], -stiffness * x[0] - damping * x[1]], [1.0, 0], 2 * TS)
    return dataclasses.replace(run, params=params)


TABLE = np.random.default_rng(0).uniform(1, 3, (9, 2))
SPRINGS = {
    "a square": lambda p: spring(p[0] ** 2, 0.2, p[0]),
    "a ratio": lambda p: spring(4 * p[0] / p[1], 0.2, p),
    "a product": lambda p: spring(p[0] * p[1], 0.2, p),
    "a square beside the parameter": lambda p: spring(p[0] ** 2, 0.3 * p[0], p[0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SPRINGS)
def test_parameters_are_found_as_squares_products_and_ratios(kind):
    rom = jopinf.fit([*map(SPRINGS[kind], TABLE)], choose=LINEAR)
    assert rom.record.chosen.order == 1 and error(rom, SPRINGS[kind](TABLE.mean(0))) < 1e-4


def test_factors_are_parsed_as_they_read():
    model = jopinf.Model.of("c[p0^2]c[1/p1^2]c[p0/p1]c[p0*p1]", np.eye(4)[:, :, None])
    np.testing.assert_allclose(model(0, np.zeros(4), [3.0, 2]), [9, 0.25, 1.5, 6])


def moved_source(place):
    z, matrix = np.linspace(0, 1, 20), np.eye(20, k=1) + np.eye(20, k=-1) - 2.5 * np.eye(20)
    source = np.exp(-(((z - place) / 0.2) ** 2))
    return solve(lambda t, x: matrix @ x + source, np.zeros(20), TS, params=place)


@pytest.mark.slow
def test_a_source_that_a_parameter_moves_is_interpolated_and_may_be_extrapolated():
    rom = jopinf.fit([*map(moved_source, np.linspace(0.2, 0.8, 7))], choose=LINEAR)
    assert "[~p0]" in rom.record.chosen.form and error(rom, moved_source(0.45)) < 0.01
    with pytest.warns(jopinf.ExtrapolationWarning, match="outside the trained range"):
        assert error(rom, moved_source(0.81)) < 0.05


def shedding(rate):
    """A developed limit cycle with its second harmonic, whose size and speed go with the rate."""
    z = np.sqrt(rate) * np.exp(1j * (1 + rate) * 4 * TS)
    parts = np.c_[z.real, z.imag, 0.3 * abs(z) ** 2, 0.2 * (z * z).real, 0.2 * (z * z).imag]
    return Trajectory(4 * TS, parts, params=rate)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
def test_a_limit_cycle_keeps_its_amplitude_at_a_new_parameter():
    rom, test = jopinf.fit([*map(shedding, (0.6, 0.8, 1.0, 1.2, 1.4))]), shedding(0.9)
    late = rom.predict(test.states[0], np.linspace(0, 128, 641), params=0.9).states[-40:]
    np.testing.assert_allclose(np.hypot(late[:, 0], late[:, 1]), 0.9**0.5, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("level", [1.0, 0.0])
def test_a_quantity_that_only_drifts_does_not_spoil_the_rest(level):
    def run(seed):
        rng = np.random.default_rng(seed)
        states = solve(lambda t, x: A @ x, rng.normal(size=3), TS).states
        return Trajectory(TS, np.c_[states, level + 1e-7 * np.sin(rng.uniform(1, 9) * TS)])

    with pytest.warns(FitWarning, match="constant but for the solver's drift"):
        rom = jopinf.fit([*map(run, range(5))], choose=LINEAR)
    with pytest.warns(jopinf.ExtrapolationWarning, match="states lie far outside"):
        assert error(rom, run(9)) < 1e-4


def cooling(start):
    return solve(lambda t, x: A @ x - 0.3 * x * x, start, TS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
def test_more_runs_reopen_a_form_that_was_chosen():
    starts = np.random.default_rng(0).uniform(0, 1, (9, 3))
    mild, hot = [*map(cooling, 1e-7 * starts[:4])], [*map(cooling, starts[4:8])]
    first = jopinf.fit(mild, choose=QUADRATIC)
    second = jopinf.fit(mild + hot, start=first, choose=QUADRATIC)
    assert "H" not in first.record.chosen.form and error(second, cooling(starts[8])) < 1e-4
    with pytest.warns(FitWarning, match="knows nothing of 4 of start's training runs"):
        jopinf.fit(hot, start=first, choose=QUADRATIC)


@pytest.mark.slow
def test_a_warm_start_keeps_its_curved_decoder_or_says_that_it_is_worse():
    def bent(start):
        z = start * np.exp((-0.1 + 1.5j) * 3 * TS)
        return Trajectory(3 * TS, np.c_[z.real, z.imag, 0.1 * (z * z).real])

    runs = [*map(bent, (1, -0.8, 0.6j, -0.9j, 0.7 + 0.3j))]
    first = jopinf.fit(runs[:4], "A", basis=np.eye(3)[:, :2], decoder=2)
    assert error(jopinf.fit(runs, start=first), bent(0.5 - 0.6j)) < 1e-3
    with pytest.warns(FitWarning) as said:
        jopinf.fit(runs, start=first, decoder=1)
    assert "worse-than-start" in {one.message.advice.code for one in said}


def test_an_output_keeps_the_weak_modes_that_it_reads():
    field = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 4)))[0]

    def rate(t, x):  # No linear form follows the first spring to within the second one's size.
        return [x[1], -4 * x[0] - 0.3 * x[1] - 0.1 * x[0] ** 3, 3.3 * x[3], -3.3 * x[2]]

    def run(seed):
        start = np.random.default_rng(seed).normal(size=4) * [1, 1, 0.02, 0.02]
        states = solve(rate, start, TS).states
        return Trajectory(TS, states @ field.T, outputs=states[:, 2])

    runs = [*map(run, range(5))]
    with warnings.catch_warnings(action="ignore"):
        plain = jopinf.fit([Trajectory(TS, one.states) for one in runs], "A")
        rom = jopinf.fit(runs, "A")
        assert plain.rank == 2 and rom.rank == 4
        assert jopinf.evaluate(rom, run(9)).accuracy[-1].error < 0.2


@pytest.mark.parametrize("count", [3, 4])
def test_many_runs_of_very_few_snapshots_are_enough(count):
    starts = np.random.default_rng(0).normal(size=(6, 3))
    runs = [solve(lambda t, x: A @ x, start, TS[:count]) for start in starts]
    rom = jopinf.fit(runs, "A", basis=False)
    np.testing.assert_allclose(rom.operators[0], A, atol=2e-3)
