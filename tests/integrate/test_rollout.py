"""Tests of `kernels.rollout` and its solvers, against closed forms, SciPy and diffrax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

from jopinf import Integrator, Intervals, Known, Model, Term
from jopinf.kernels import Drive, Samples, rollout
from tests.reference import monomials
from tests.systems import STARTS, TS, A, H, gap, quadratic_runs


@pytest.mark.slow
def test_a_diverging_model_in_a_batch_changes_neither_the_others_nor_their_gradient():
    model = Model.of("AH", [A, H])
    matrices = jnp.stack([model.matrix, 50 * jnp.abs(model.matrix), jnp.nan * model.matrix])

    def roll_out_batch(x0):
        return jax.vmap(lambda m: rollout(model.with_matrix(m), x0, TS))(matrices)

    states, ok = roll_out_batch(STARTS[0])
    assert ok.tolist() == [True, False, False] and np.isnan(states[1:]).all()
    np.testing.assert_allclose(states[0], rollout(model, STARTS[0], TS).states, atol=1e-12)
    assert gap(states[0], quadratic_runs()[0].states) < 1e-6
    gradient, step = (
        jax.grad(lambda x0: jnp.nansum(roll_out_batch(x0).states))(STARTS[0]),
        np.array([1e-5, 0, 0]),
    )
    central_difference = (
        np.nansum(roll_out_batch(STARTS[0] + step).states - roll_out_batch(STARTS[0] - step).states)
        / 2e-5
    )
    np.testing.assert_allclose(gradient[0], central_difference, rtol=1e-4)


def test_a_stiff_solver_finishes_where_an_explicit_one_runs_out_of_steps():
    model, ts = Model.of("A", [np.diag([-1e6, -1.0])]), np.linspace(0, 1, 5)
    assert not rollout(model, np.ones(2), ts, integrator=Integrator("Tsit5", max_steps=1000)).ok
    states, _ = rollout(
        model, np.ones(2), ts, integrator=Integrator(diffrax.Kvaerno5(), max_steps=1000)
    )
    np.testing.assert_allclose(states[:, 1], np.exp(-ts), rtol=1e-5)


@pytest.mark.parametrize("integrator", [Integrator(), Integrator(dt=0.03)])
def test_jumps_are_stepped_onto_and_not_over(integrator):
    edges, rates = np.array([0, 0.4, 0.401, 1, 2]), np.array([1.0, 500, -2, 7])
    model, ts = Model.of([Term(0, Intervals(edges))], [rates[None]]), np.array([0, 0.4, 0.7, 1])
    # The rate is constant on each interval, so the exact state is piecewise linear.
    expected = np.interp(ts, edges, np.r_[0, np.cumsum(rates * np.diff(edges))])
    np.testing.assert_allclose(
        rollout(model, np.zeros(1), ts, integrator=integrator).states[:, 0], expected, atol=1e-12
    )


def test_a_short_pulse_is_not_missed_from_rest():
    ts = np.linspace(0, 100, 1001)
    drive = Drive(jnp.zeros(0), Samples(ts, np.exp(-(((ts[:, None] - 70) / 0.4) ** 2))))
    states, _ = rollout(Model.of("B", [[[1.0]]]), np.zeros(1), ts, drive)
    np.testing.assert_allclose(states[-1], 0.4 * np.sqrt(np.pi), rtol=1e-4)


def test_sampled_inputs_converge_at_fourth_order():
    def measure_error(count):
        ts, between = np.linspace(0, 2, count) ** 1.3, np.linspace(0, 2, 333)
        return np.abs(
            jax.vmap(Samples(jnp.array(ts), jnp.sin(ts)[:, None]))(between)[:, 0] - np.sin(between)
        ).max()

    assert 12 < measure_error(41) / measure_error(81) < 20


def test_implicit_euler_factored_once_equals_diffraxs_own():
    integrator, ts = Integrator("ImplicitEuler", dt=0.05, rtol=1e-12, atol=1e-12), TS[:21]
    factored_once = rollout(
        Model.of("cA", [np.ones(3), A]), STARTS[0], ts, integrator=integrator
    ).states
    # A quadratic term, even a zero one, makes the roll-out use diffrax's general solver.
    general = rollout(
        Model.of("cAH", [np.ones(3), A, 0 * H]), STARTS[0], ts, integrator=integrator
    ).states
    np.testing.assert_allclose(factored_once, general, atol=1e-11)
    np.testing.assert_allclose(
        factored_once[1], scipy.linalg.solve(np.eye(3) - 0.05 * A, STARTS[0] + 0.05)
    )


def test_the_memory_of_a_gradient_does_not_grow_with_the_steps():
    def measure_memory(steps):
        integrator = Integrator(
            dt=4 / steps, max_steps=steps, adjoint=diffrax.RecursiveCheckpointAdjoint(8)
        )

        def loss(x0):
            return rollout(Model.of("A", [A]), x0, TS[::80], integrator=integrator).states.sum()

        return (
            jax.jit(jax.grad(loss)).lower(STARTS[0]).compile().memory_analysis().temp_size_in_bytes
        )

    # Storing the states alone would take 24 bytes for each step.
    assert measure_memory(100_000) < 100_000


# Robertson's chemical kinetics is a standard stiff problem.
ROBERTSON = Model.of(
    "AH",
    [
        [[-0.04, 0, 0], [0.04, 0, 0], [0, 0, 0]],
        [[0, 0, 0, 0, 1e4, 0], [0, 0, -3e7, 0, -1e4, 0], [0, 0, 3e7, 0, 0, 0]],
    ],
)


def test_the_default_solver_handles_stiff_nonlinear_terms_at_uneven_times():
    ts, matrix = np.r_[0, np.logspace(-3, 5, 80)], np.asarray(ROBERTSON.matrix)
    expected = scipy.integrate.solve_ivp(
        lambda t, x: matrix @ np.r_[x, monomials(x, 2)], ts[[0, -1]], [1, 0, 0], "Radau", ts,
        rtol=1e-10, atol=1e-14,
    )  # fmt: skip
    np.testing.assert_allclose(rollout(ROBERTSON, np.eye(3)[0], ts).states, expected.y.T, atol=1e-6)


@pytest.mark.slow
def test_stiff_and_non_stiff_models_in_one_batch_have_accurate_states_and_gradients():
    ts = np.array([0.0, 1, 3])

    def roll_out(rates):
        model = Model.of("A", [jnp.array([[-rates[0], 0], [rates[0], -rates[1]]])])
        return rollout(model, np.array([1.0, 0]), ts).states[-1, 1]

    def solve_exactly(rates):
        return rates[0] / (rates[0] - rates[1]) * (jnp.exp(-3 * rates[1]) - jnp.exp(-3 * rates[0]))

    batch = jnp.array([[2.0, 0.5], [1e8, 0.7]])
    for transform in (jax.vmap, lambda f: jax.vmap(jax.grad(f))):
        np.testing.assert_allclose(
            transform(roll_out)(batch), transform(solve_exactly)(batch), atol=1e-6
        )


def test_jopinfs_tsit5_takes_the_same_steps_as_diffraxs():
    model = Model.of("AH", [A, H])
    expected = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, x, _: model(t, x)), diffrax.Tsit5(), 0, 4, 0.5, STARTS[0],
        saveat=diffrax.SaveAt(ts=TS),
    )  # fmt: skip
    states = rollout(model, STARTS[0], TS, integrator=Integrator(dt=0.5)).states
    np.testing.assert_allclose(states, expected.ys, atol=1e-12)
    # The steps are long enough to leave a visible error, so no other method would match.
    assert gap(states, quadratic_runs()[0].states) > 1e-7


@pytest.mark.parametrize(
    "integrator",
    [
        Integrator("Dopri8"),
        Integrator("Kvaerno3"),
        Integrator("Exponential", dt=0.03),
        Integrator("LeapfrogMidpoint", dt=1e-3),
        Integrator(diffrax.HalfSolver(diffrax.Heun())),
        Integrator(adjoint=diffrax.RecursiveCheckpointAdjoint()),
    ],
    ids=lambda integrator: type(integrator.solver).__name__,
)
def test_other_solvers_and_adjoints_match_scipy(integrator):
    states = rollout(Model.of("AH", [A, H]), STARTS[0], TS, integrator=integrator).states
    assert gap(states, quadratic_runs()[0].states) < 1e-4


def test_a_known_function_that_cannot_be_fused_into_one_kernel_is_still_integrated():
    def drag(t, x, params, inputs):
        return jnp.linalg.solve(jnp.eye(3) * (1 + 0 * t), -jnp.sort(x))

    states = rollout(Model.of(["A", Known(drag)], [np.zeros((3, 3))]), np.arange(3.0), TS).states
    np.testing.assert_allclose(states, np.outer(np.exp(-TS), np.arange(3)), atol=1e-6)


def test_long_constants_under_jit_do_not_abort_xla():
    model, ts = Model.of("A", [-np.eye(2)]), np.linspace(0, 1, 3000)
    states = jax.jit(lambda x0: rollout(model, x0, ts).states)(np.ones(2))
    np.testing.assert_allclose(states[:, 0], np.exp(-ts), rtol=1e-6)


@pytest.mark.parametrize("count", [2, 6, 26])
def test_a_stiff_run_does_not_step_over_whole_periods_of_its_forcing(count):
    """x′ = −x + cos 2πt settles to 1 / (1 + 4π²) at whole times. The second state is stiff."""
    forcing = Term(0, by=lambda t, params, inputs: jnp.cos(2 * np.pi * t))
    model = Model.of(["A", forcing], [np.diag([-1, -1e6]), np.ones((2, 1))])
    states, _ = rollout(model, np.zeros(2), np.linspace(0, 100, count))
    np.testing.assert_allclose(states[-1, 0], 1 / (1 + 4 * np.pi**2), rtol=1e-5)


def test_the_short_first_step_of_a_stiff_run_stays_above_the_round_off_of_large_times():
    model = Model.of([Term(1, by=lambda t, params, inputs: 1.0)], [[[-1.0]]])
    ts = 2.0**42 + np.arange(9) / 8
    states, _ = rollout(model, np.ones(1), ts, integrator=Integrator("Exponential"))
    np.testing.assert_allclose(states[:, 0], np.exp(ts[0] - ts), rtol=1e-6)
