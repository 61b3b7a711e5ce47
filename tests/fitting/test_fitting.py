"""End-to-end tests of `fit`, against the paper's results, `opinf` and systems that are known."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import opinf
import pytest
import scipy.linalg

import jopinf
from examples.cubic_heat import paper_settings, table_row
from jopinf import Interpolated, Intervals, Term, Trajectory, Transform
from tests.systems import (
    STARTS,
    TS,
    A,
    B,
    driven_rom,
    embedded,
    gap,
    make_uneven_times,
    quadratic_rom,
    quadratic_runs,
    simulate_driven,
    solve,
)


@pytest.mark.parametrize(
    ("method", "measure", "published"),
    [
        ("nested", "relative", [0.004, 0.008, 0.088, 0.397]),
        ("standard", "relative", [0.119, 0.178, 0.395, 1.616]),
        ("standard", "projection", [0.002, 0.008, 0.013, 0.050]),
    ],
)
@pytest.mark.filterwarnings("ignore:the training error")
def test_the_training_errors_match_table_1_of_the_paper(
    heat, heat_runs, method, measure, published
):
    rom = jopinf.fit(heat_runs, heat.form, rank=5, **paper_settings(method))
    errors = [
        100 * getattr(jopinf.evaluate(rom, heat.solve(k)), measure) for k in heat.training_kappas
    ]
    np.testing.assert_allclose(table_row(errors, errors)[:4], published, atol=0.001)


def test_defaults_halve_the_papers_error_on_heat(heat, heat_rom):
    errors = np.array(
        [jopinf.evaluate(heat_rom, heat.solve(k)).relative for k in np.logspace(-3, -1, 9)]
    )
    assert errors.max() < 0.002 and errors.mean() < 0.00035
    assert set(heat_rom.record.searches) == {"nested", "standard"}


@pytest.mark.parametrize(("size", "unit"), [(1e-9, 1), (1e9, 1), (1, 1e-9), (1, 1e9), (3e-7, 7e5)])
def test_units_do_not_change_a_default_prediction(heat, heat_runs, heat_rom, size, unit):
    runs = [
        dataclasses.replace(run, ts=unit * run.ts, states=size * run.states) for run in heat_runs
    ]
    rom, ts = jopinf.fit(runs, heat.form, rank=5, inner_product=heat.mass), np.linspace(0, 1, 1001)
    predicted = rom.predict(size * heat.initial_state, unit * ts, params=0.02).states / size
    assert gap(predicted, heat_rom.predict(heat.initial_state, ts, params=0.02).states) < 1e-7


@pytest.mark.slow
def test_single_precision_works_from_end_to_end(heat, heat_runs):
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r'jax.config.update\("jax_enable_x64", True\)'):
            jopinf.fit(heat_runs, heat.form, rank=5)
        rom = jopinf.fit(heat_runs, heat.form, rank=5, inner_product=heat.mass, dtype=jnp.float32)
        assert {leaf.dtype for leaf in jax.tree.leaves(rom)} == {np.dtype("float32")}
        assert (
            max(jopinf.evaluate(rom, heat.solve(k)).relative.max() for k in (0.001, 0.03, 0.1))
            < 0.01
        )


def test_lotka_volterra_is_recovered():
    run = solve(
        lambda t, x: [x[0] - 0.5 * x[0] * x[1], -0.8 * x[1] + 0.3 * x[0] * x[1]],
        [4.0, 1],
        np.linspace(0, 15, 1501),
    )
    rom = jopinf.fit(run, "AH", basis=False)
    np.testing.assert_allclose(
        rom.model.matrix, [[1, 0, 0, -0.5, 0], [0, -0.8, 0, 0.3, 0]], atol=1e-5
    )
    assert "dx1/dt = 1 x1 − 0.5 x1 x2" in str(rom)


@pytest.mark.parametrize("end", [4, 60])
@pytest.mark.slow
def test_lorenz_is_recovered_even_from_a_run_that_chaos_makes_unrepeatable(end, recwarn):
    def lorenz(t, x):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    rom = jopinf.fit(solve(lorenz, [-8.0, 7, 27], np.arange(0, end, 0.002)), "AH", basis=False)
    true_matrix = [
        [-10, 10, 0, 0, 0, 0, 0, 0, 0],
        [28, -1, 0, 0, 0, 0, -1, 0, 0],
        [0, 0, -8 / 3, 0, 1, 0, 0, 0, 0],
    ]
    np.testing.assert_allclose(rom.model.matrix, true_matrix, atol=1e-3)
    assert ["chaos" in str(warning.message) for warning in recwarn] == [True] * (end == 60)


def test_a_growing_system_is_learned():
    growing = A + 2.5 * np.eye(3)
    rom = jopinf.fit(
        [solve(lambda t, x: growing @ x, x0, TS) for x0 in STARTS], "A", basis=False, derivative=6
    )
    np.testing.assert_allclose(rom.operators[0], growing, atol=1e-4)
    with pytest.warns(jopinf.ExtrapolationWarning, match="states lie far outside"):
        last = rom.predict(STARTS[0], 1.5 * TS).states[-1]
    assert gap(last, scipy.linalg.expm(6 * growing) @ STARTS[0]) < 1e-4


def test_parameters_inputs_and_uneven_grids_are_recovered():
    inputs = lambda t, xp=np: xp.stack([xp.cos(3 * t), 0.3 * t], axis=-1)  # noqa: E731
    run = simulate_driven((0.7, 1.1), [0.3, -1, 0.5], make_uneven_times(120, 3, 9), inputs)
    for samples_or_function in (run.inputs, lambda t: inputs(t, jnp)):
        prediction = driven_rom().predict(
            run.states[0], run.ts, params=run.params, inputs=samples_or_function
        )
        assert gap(prediction.states, run.states) < 1e-4
        assert gap(prediction.outputs[:, 0], run.states @ [1, 2, 3] + run.inputs @ [0.5, 0]) < 1e-4


@pytest.mark.slow
def test_intervals_and_interpolated_operators_combine_and_refuse_to_extrapolate():
    edges, forcings = np.array([0, 1, 2.53, 4]), np.c_[B, -B[:, 0]]

    def simulate(mu, x0):
        matrix, states = A - mu * np.eye(3), []
        # Each state follows from the closed form, applied interval by interval.
        for t in TS:
            x = x0
            for forcing, span in zip(forcings.T, np.diff(np.minimum(edges, t)), strict=True):
                equilibrium = -np.linalg.solve(matrix, forcing)
                x = equilibrium + scipy.linalg.expm(span * matrix) @ (x - equilibrium)
            states.append(x)
        return Trajectory(TS, states, params=mu)

    runs = [simulate(mu, x0) for mu in (0.0, 1.0) for x0 in STARTS]
    rom = jopinf.fit(runs, [Term(1, Interpolated()), Term(0, Intervals(edges))], basis=False)
    np.testing.assert_allclose(rom.operators[1], forcings, atol=1e-4)
    assert jopinf.evaluate(rom, simulate(0.37, np.ones(3))).total.relative < 1e-4
    for ts, mu in ((TS, 1.1), (TS + 0.1, 0.5)):
        with pytest.raises(ValueError, match="defined only for"):
            rom.predict(np.ones(3), ts, params=mu)
    assert jax.vmap(lambda mu: rom.predict(np.ones(3), TS, params=mu).ok)(
        jnp.array([0.5, 1.1])
    ).tolist() == [True, False]


def test_a_discrete_model_equals_opinfs_and_its_padded_modes_keep_their_values():
    runs, options = quadratic_runs(), {"basis": False, "discrete": True, "weights": [0.01]}
    rom = jopinf.fit(runs, "AH", method="standard", **options)
    opinf_model = opinf.models.DiscreteModel("AH", solver=opinf.lstsq.L2Solver(0.01))
    opinf_model.fit(
        np.hstack([r.states[:-1].T for r in runs]), np.hstack([r.states[1:].T for r in runs])
    )
    np.testing.assert_allclose(
        rom.predict(STARTS[0], TS).states, opinf_model.predict(STARTS[0], 81).T, atol=1e-10
    )
    np.testing.assert_allclose(
        jopinf.from_opinf(opinf_model, dt=TS[1]).predict(STARTS[0], TS).states,
        jopinf.to_opinf(rom).predict(STARTS[0], 81).T,
        atol=1e-10,
    )
    with pytest.raises(ValueError, match="whole steps"):
        rom.predict(STARTS[0], 0.7 * TS)

    exhaustive = jopinf.Selection(exhaustive=True)
    first_level = jopinf.fit(
        runs, "AH", method="nested", selection=exhaustive, **options
    ).record.levels[0]
    squared_error_if_held = sum(((r.states - [r.states[0, 0], 0, 0]) ** 2).sum() for r in runs)
    np.testing.assert_allclose(first_level.guess_score**2, squared_error_if_held)


def test_lifting_makes_a_system_polynomial():
    # The equation x′ = −exp(x) is quadratic in the lifted state (x, exp x).
    ts = np.linspace(0, 2, 6)
    exact = [-np.log(ts + np.exp(-x0))[:, None] for x0 in (0.0, 1.0, -1.0, 0.5)]
    runs = [Trajectory(ts, x, derivatives=-np.exp(x)) for x in exact]
    lift = jopinf.Lift(lambda x: jnp.concatenate([x, jnp.exp(x)]), lambda z: z[:1])
    rom = jopinf.fit(runs[:3], "AH", basis=False, transform=Transform(lift=lift))
    np.testing.assert_allclose(rom.model.matrix, [[0, -1, 0, 0, 0], [0, 0, 0, 0, -1]], atol=1e-5)
    np.testing.assert_allclose(rom.predict(exact[3][0], ts).states, exact[3], atol=1e-5)


def test_fields_keep_their_shape_errors_come_per_variable_and_arrays_stay_untouched():
    fields = [
        run.states.reshape(81, 2, 3, 2) * np.array([1e4, 1e-3])[:, None, None]
        for run in embedded(quadratic_runs())
    ]
    copies = [field.copy() for field in fields]
    runs = [Trajectory(TS, field) for field in fields]
    rom = jopinf.fit(runs, "AH", rank=3, transform=Transform(scale=True, variables=["p", "u"]))
    states, errors = rom.predict(fields[0][0], TS).states, jopinf.evaluate(rom, runs[0]).total
    assert states.shape == (81, 2, 3, 2) and errors.variables["u"].relative < 1e-4
    np.testing.assert_allclose(
        errors.variables["u"].relative, gap(states[:, 1], fields[0][:, 1]), rtol=1e-6
    )
    np.testing.assert_array_equal(fields, copies)


def test_a_given_basis_and_a_memory_mapped_array_give_the_same_rom(tmp_path):
    runs = embedded(quadratic_runs())
    for i, run in enumerate(runs):
        np.save(tmp_path / f"{i}.npy", run.states)
    mapped = [Trajectory(TS, np.load(tmp_path / f"{i}.npy", mmap_mode="r")) for i in range(2)]
    for rom in (
        jopinf.fit(mapped, "AH", rank=3),
        jopinf.fit(runs, "AH", basis=quadratic_rom().basis.vectors),
    ):
        np.testing.assert_allclose(rom.model.matrix, quadratic_rom().model.matrix, atol=1e-8)


def test_a_bad_fit_warns_and_a_fit_without_an_admissible_candidate_raises():
    noise = [Trajectory(TS, np.random.default_rng(i).normal(size=(81, 3))) for i in range(2)]
    with pytest.warns(jopinf.FitWarning, match="fits its own training data badly"):
        assert "badly" in str(jopinf.fit(noise, "AH", basis=False, derivative=4))
    unstable_form = [Term(1, entries=9 * np.eye(3)), Term(2, entries=np.ones((3, 6)))]
    with pytest.raises(jopinf.FitError, match=r"no candidate is admissible.*diverged"):
        jopinf.fit(quadratic_runs(), unstable_form, basis=False, weights=[1.0])


def test_given_derivatives_may_jump_and_an_interval_without_data_counts_as_extrapolation():
    forcing = np.where(TS < 2, 1.0, -3.0)
    # The states are the closed-form solution of x′ = −x + forcing, from zero.
    states = np.where(TS <= 2, 1 - np.exp(-TS), -3 + (4 - np.exp(-2)) * np.exp(2 - TS))
    run = Trajectory(TS, states, derivatives=forcing - states)
    rom = jopinf.fit(run, ["A", Term(0, Intervals([0, 2, 4, 6]))], basis=False)
    np.testing.assert_allclose(rom.model.matrix, [[-1, 1, -3, 0]], atol=1e-5)
    assert not rom.predict(0.0, TS).extrapolated
    with pytest.warns(jopinf.ExtrapolationWarning, match="no training data"):
        rom.predict(0.0, TS + 1)


@pytest.mark.slow
def test_a_held_out_run_gives_no_interpolation_node_and_a_node_without_data_is_reported():
    runs = [Trajectory(TS, np.exp(-k * TS), params=k) for k in (1.0, 1.5, 2.0)]
    options = {"basis": False, "selection": jopinf.Selection(holdout=[1])}
    np.testing.assert_allclose(
        jopinf.fit(runs, [Term(1, Interpolated())], **options).operators[0], [[-1, -2]], rtol=1e-3
    )
    with pytest.warns(jopinf.FitWarning, match=r"coefficients \[2\] of term 0"):
        jopinf.fit(runs, [Term(1, Interpolated([1, 2, 3]))], **options)
