"""Tests of what a digital twin needs from a ROM.

They cover trained ranges, parameters that vary in time, extreme outputs, points, the summary and
its bound on the state, and steady states.
"""

import dataclasses
import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopinf
from jopinf import ExtrapolationWarning, Params, Term, Trajectory, kernels
from jopinf.data.layout import Layout, Mesh, Variable
from jopinf.domain import Domain
from jopinf.plots.report import write_report
from jopinf.rom.entries import find_entries
from jopinf.rom.output_forms import find_statistics
from tests.export.kinds import plain
from tests.rod import (
    AMBIENT,
    draw_loads,
    fit_rod_rom,
    make_arguments,
    simulate,
    simulate_training_runs,
    simulate_unseen_run,
)
from tests.systems import TS, gap, solve

FAN = np.repeat([0.5, 1.7, 0.9], 27)


def test_states_and_inputs_far_outside_their_ranges_are_flagged_by_name():
    rom, run = fit_rod_rom(), simulate_unseen_run()
    hottest = max(training_run.states.max() for training_run in simulate_training_runs())
    (trained_range,) = rom.domain.ranges.list_quantities().values()
    np.testing.assert_allclose(trained_range, [AMBIENT, hottest], atol=0.1)
    assert not rom.predict(**make_arguments(run, inputs=1.4 * draw_loads(9))).extrapolated
    with pytest.warns(ExtrapolationWarning, match="inputs lie far outside.*right reaches -0.7"):
        rom.predict(
            **make_arguments(run, inputs=draw_loads(9) - [0, 0.7 + draw_loads(9)[:, 1].min()])
        )
    with pytest.warns(ExtrapolationWarning, match="states lie far outside.*T reaches 3"):
        rom.predict(**make_arguments(run, inputs=np.full((81, 2), 1.3), params=0.4, ts=3 * TS))


def test_only_the_input_samples_that_act_on_a_run_are_checked_against_the_range():
    loads = np.where(TS[:, None] > 3, 5, draw_loads(9))
    arguments = make_arguments(simulate_unseen_run(), inputs=kernels.Samples(TS, loads))
    assert not fit_rod_rom().predict(**arguments | {"ts": TS[:40]}).extrapolated
    with pytest.warns(ExtrapolationWarning, match="reaches 5"):
        fit_rod_rom().predict(**arguments | {"ts": TS[::40]})


def test_ranges_widen_to_those_of_a_warm_start_and_a_constant_entry_is_not_flagged():
    ranges = fit_rod_rom().domain.ranges
    narrow = dataclasses.replace(ranges, entries=ranges.entries / 2 + 150, inputs=ranges.inputs / 2)
    union = narrow.widen(ranges)
    np.testing.assert_allclose(union.allowed_entries, ranges.allowed_entries, rtol=1e-3)
    np.testing.assert_array_equal(union.inputs[1], ranges.inputs[1])
    run = Trajectory(TS, np.c_[np.exp(-TS), 5 + 0 * TS])
    assert not jopinf.fit(run, "A", rank=2).predict(run.states[0], 2 * TS).extrapolated


def test_a_parameter_that_changes_in_steps_agrees_with_the_rod_and_with_restarts():
    run, rom = simulate(draw_loads(9), FAN), fit_rod_rom()
    prediction = rom.predict(**make_arguments(run, params=FAN[:, None]), std=True)
    assert (
        gap(prediction.states - AMBIENT, run.states - AMBIENT) < 0.01
        and not prediction.extrapolated
    )
    assert (
        1 / 3 < np.linalg.norm(prediction.std) / np.linalg.norm(prediction.states - run.states) < 3
    )
    state = run.states[0]
    for first in (0, 27, 54):
        stretch = run[first : first + 28]
        state = rom.predict(**make_arguments(stretch, x0=state, params=FAN[first])).states[-1]
    np.testing.assert_allclose(prediction.states[-1], state, atol=1e-4)
    np.testing.assert_array_equal(
        rom.predict(**make_arguments(run, params=FAN)).states, prediction.states
    )
    with pytest.warns(ExtrapolationWarning, match=r"params from \[0.5\] to \[1.9\] lie outside"):
        rom.predict(**make_arguments(run, params=np.where(FAN > 1, 1.9, FAN)))
    with pytest.raises(ValueError, match="params has 2 values"):
        rom.predict(**make_arguments(run, params=np.c_[FAN, FAN]))


RAMP = 1 + TS**2 / 8
STEPS = np.repeat([1.0, 2, 3], 27)


@pytest.mark.parametrize(
    ("params", "options", "integral"),
    [
        (lambda t: 1 + t**2 / 8, {}, TS + TS**3 / 24),
        (RAMP, {}, TS + TS**3 / 24),
        (kernels.Samples(TS[::10], RAMP[::10, None]), {}, TS + TS**3 / 24),
        (STEPS, {}, TS[1] * np.r_[0, np.cumsum(STEPS[:-1])]),
        (RAMP, {"held": "before"}, TS[1] * np.r_[0, np.cumsum(RAMP[1:])]),
        (
            STEPS,
            {"integrator": jopinf.Integrator("exponential")},
            TS[1] * np.r_[0, np.cumsum(STEPS[:-1])],
        ),
    ],
    ids=["function", "smooth", "other times", "steps", "before", "stiff solver"],
)
def test_parameters_that_vary_in_time_agree_with_a_closed_form(params, options, integral):
    """The solution of x′ = −p(t) x is exp(−∫ p dt)."""
    rom = dataclasses.replace(plain("Ap", [[[-1]]]), domain=Domain(np.array([[0.0], [3]])))
    prediction = rom.predict([1.0], TS, params=params, **options)
    np.testing.assert_allclose(prediction.states[:, 0], np.exp(-integral), atol=1e-6)


def test_varying_parameters_work_in_a_map_and_are_refused_outside_the_nodes():
    rom = plain("Ap", [[[0.5]]], step=TS[1])
    states = rom.predict([1.0], TS, params=RAMP[:, None]).states[1:, 0]
    np.testing.assert_allclose(states, np.cumprod(RAMP[:-1] / 2))
    rom = plain([Term(1, jopinf.Interpolated([1, 2]))], [[[-1, -2]]])
    with pytest.raises(ValueError, match="between the nodes"):
        rom.predict([1.0], TS, params=lambda t: 1.5 + jnp.sin(t * np.pi / 4))


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [None, diffrax.RecursiveCheckpointAdjoint()])
def test_the_gradient_in_each_sample_of_a_parameter_agrees_with_a_closed_form(adjoint):
    rom, integrator = plain("Ap", [[[-1]]]), jopinf.Integrator(adjoint=adjoint)

    def predict_final_state(samples):
        return rom.predict([1.0], TS, params=samples, held=True, integrator=integrator).states[
            -1, 0
        ]

    # The final state is exp(−Δt Σ p), where the sum leaves out the last sample.
    expected = -TS[1] * predict_final_state(RAMP[:, None]) * (TS[-1] > TS)
    np.testing.assert_allclose(
        jax.jit(jax.grad(predict_final_state))(RAMP[:, None]).ravel(), expected, rtol=1e-4
    )


def test_a_maximum_a_minimum_and_a_mean_come_from_the_field():
    rom, run = fit_rod_rom(), simulate_unseen_run()
    prediction = rom.predict(**make_arguments(run))
    expected = np.transpose(
        [reduce(prediction.states, axis=1) for reduce in (np.max, np.min, np.mean)]
    )
    np.testing.assert_allclose(prediction.outputs[:, :3], expected, rtol=1e-12)
    assert "hottest = max(T), coldest = min(T), average = mean(T), gauge = c + A x" in str(rom)
    state = run.states[50]
    slopes = rom.linearize(at=state, params=1.1, inputs=run.inputs[50]).C
    np.testing.assert_allclose(slopes[0], rom.basis.vectors[state.argmax()])


def test_a_sensor_at_the_hottest_point_is_taken_for_a_maximum_only_by_its_name():
    states = np.exp(-TS)[:, None] * np.array([[1, 3, 2], [9, 8, 7]]).T.ravel()
    basis = jopinf.pod(Trajectory(TS, states), rank=1)[0]

    def find(values, name):
        layout = Layout(variables=(Variable("U", (3, 2)),), outputs=(name,))
        run = Trajectory(TS, states, outputs=values.astype(np.float32), layout=layout)
        return [(statistic.kind, statistic.variable) for statistic in find_statistics([run], basis)]

    assert find(states[:, 2], "probe") == [] and find(states[:, 2], "peak") == [("max", "U[0]")]
    assert find(states.mean(1), "y") == [("mean", "U")] and find(1.01 * states.mean(1), "y") == []


def test_points_pick_the_nearest_entries_of_each_variable():
    points = np.array([[x, y, 0.005] for y in (0.0, 1) for x in (0.0, 1, 2)])
    variables = Variable("U", (6, 2), "point"), Variable("p", (6,), "point")
    layout = Layout(variables=variables, mesh=Mesh({"point": points}))
    basis = plain("A", [np.eye(18)]).basis

    def find(at, layout=layout):
        return find_entries(at, basis, layout).tolist()

    assert find((0.9, 1.1)) == find([[1, 1, 0.0]]) == find("(1, 1)") == [8, 9, 16]
    assert find(["p(2,0)", 3, np.array([0.1, 0])]) == [14, 3, 0, 1, 12]
    assert find([[1, 1]]) == [1, 1]
    grid = Variable("T", (3, 6), axes=("y", "x"))
    axes = {"x": np.arange(6.0), "y": np.array([0, 10.0, 20])}
    assert find((4.2, 9), Layout(variables=(grid,), coordinates=axes)) == [10]
    for at, message in [
        ((900.0, 1000), "outside the mesh"),
        ([0.5], "has 2 dim"),
        ("T(1,1)", "no column"),
    ]:
        with pytest.raises(ValueError, match=message):
            find(at)
    with pytest.raises(ValueError, match="had no mesh"):
        find((1.0, 1), Layout())


def test_the_summary_gives_the_equation_the_largest_error_and_the_time_constants():
    rom = fit_rod_rom()
    text = str(rom)
    assert (
        "dx/dt = A x + h·A x + u(t)·B, where x holds the modes of T and u = (left, right)" in text
    )
    largest = max(
        np.abs(rom.predict(**make_arguments(run)).states - run.states).max()
        for run in simulate_training_runs()
    )
    np.testing.assert_allclose(rom.record.accuracy[0].largest, largest, rtol=1e-6)
    assert f"{largest:.3g} in T" in text and rom.record.largest_miss <= 1.5 * largest
    slowest = float(re.search(r"time constants +([\d.]+), .* s at h = 1\b", text)[1])
    np.testing.assert_allclose(slowest, 1, rtol=0.05)  # The rod's mean decays at the rate h.
    oscillator_text = str(plain("A", [[[-0.5, 2, 0], [-2, -0.5, 0], [0, 0, 0]]]))
    assert "time constants  2; 1 of 3 modes do not decay; periods of 3.14" in oscillator_text
    assert "time constants  0.144" in str(plain("A", [[[0.5]]], step=0.1))


def test_the_report_gives_the_ranges_and_the_coverage():
    text = write_report(
        fit_rod_rom(), "rod", [("new", simulate_unseen_run()), ("old", simulate_training_runs()[0])]
    )
    assert re.search(r"h from 0.4 to 1.8; T from 300 to 3\d\d\.?\d*; left from 0\.0", text)
    prediction = fit_rod_rom().predict(**make_arguments(simulate_unseen_run()), std=True)
    coverage = np.mean(
        np.abs(prediction.states - simulate_unseen_run().states) <= 1.96 * prediction.std
    )
    assert f"On new, ±1.96 std holds {coverage:.0%}" in text and "On old, ±" not in text
    assert "Errors and error bars" in text and "as a check, the state was off" in text


DAMPED = Term(1, structure="dissipative")


@pytest.mark.parametrize(
    ("form", "operators", "params", "bound"),
    [
        ([DAMPED, "c[1/p]"], [-1, 1], [0.01, 0.05], 100),
        ([DAMPED, "c[log p]"], [-1, 1], [0.01, 2], np.log(100)),
        ([Term(1, Params(through="inverse"), structure="dissipative"), "c"], [-1, 1], [2, 50], 50),
        (
            [Term(1, Params(through="log"), structure="dissipative"), "c"],
            [-1, 1],
            [2, 9],
            1 / np.log(2),
        ),
        ([Term(1, Params(through="log"), structure="dissipative"), "c"], [-1, 1], [0.5, 9], None),
        ([DAMPED, "c[1/p]"], [-1, 1], [-1, 1], None),
        ([DAMPED, "c"], [1, 1], [1, 2], None),
        ([DAMPED, Term(2, energy_preserving=True)], [-1, 1], [1, 2], None),
    ],
)
def test_the_stated_bound_is_the_largest_steady_state_or_is_absent(form, operators, params, bound):
    rom = plain(form, [[[entry]] for entry in operators])
    rom = dataclasses.replace(rom, domain=Domain(np.array(params, float)[:, None]))
    stated = re.search(r"max\(\|x\(0\)\|, ([\d.]+)\)", str(rom))
    assert bound <= float(stated[1]) < 1.01 * bound if bound else "|x(t)|" not in str(rom)
    assert "|x(t)|" not in str(dataclasses.replace(rom, integrator=jopinf.Integrator(dt=3.0)))


def simulate_heated_wall(rate, seed, noise=0.0):
    """Return a run with a heated fast state, and a slow state that follows it at `rate`."""

    def heat(t):
        return np.sin((1 + seed) * t) + 0.5

    rng = np.random.default_rng(seed)
    run = solve(lambda t, x: [heat(t) - x[0], rate * (x[0] - x[1])], rng.uniform(-1, 1, 2), TS)
    return Trajectory(TS, run.states + noise * rng.normal(size=(81, 2)), inputs=heat)


@pytest.mark.parametrize("rate", [1e-3, 3e-5])
def test_a_steady_state_is_found_however_slow_the_modes(rate):
    rom = jopinf.fit([simulate_heated_wall(rate, seed) for seed in range(3)], "AB", basis=False)
    np.testing.assert_allclose(rom.steady_state(inputs=0.5), 0.5, atol=0.01)
    exact = plain("Ac", [[[-1, 0], [rate**2, -(rate**2)]], [[0.5], [0]]])
    np.testing.assert_allclose(exact.steady_state(), 0.5, atol=1e-6)


def test_a_mode_too_slow_for_the_training_error_is_held_constant_with_a_warning():
    rom = jopinf.fit([simulate_heated_wall(1e-3, seed) for seed in range(3)], "AB", basis=False)
    inaccurate_rom = dataclasses.replace(
        rom, refits=dataclasses.replace(rom.refits, error=jnp.array(1e-3))
    )
    with pytest.warns(ExtrapolationWarning, match="cannot tell it from a constant"):
        assert abs(inaccurate_rom.steady_state(inputs=0.5)[1]) < 0.01


def test_the_summary_names_known_functions_and_stacked_states_in_every_line():
    ts = np.linspace(0, 3, 61)
    decay = jopinf.Trajectory(ts, 1 + np.exp(-2 * ts)[:, None])
    source = jopinf.Known(lambda t, x, params, inputs: 2 + 0 * x)
    text = str(jopinf.fit(decay, ["A", source], basis=False))
    assert "dx1/dt = − 2 x1 + f1(t,x,μ,u)" in text and "at least 0 " not in text
    text = str(
        jopinf.fit(jopinf.Trajectory(ts, np.cos(2 * ts)[:, None]), "A", basis=False, order=2)
    )
    assert "= A z, with" in text and "A z: " in text
