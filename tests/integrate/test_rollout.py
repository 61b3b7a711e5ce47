import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jopinf import Integrator, Intervals, Model, Term
from jopinf.kernels import Drive, Samples, rollout
from tests.systems import STARTS, TS, A, H, gap, quadratic_runs


def test_a_diverging_member_neither_stops_nor_changes_the_others_or_their_gradient():
    model = Model.of("AH", [A, H])
    matrices = jnp.stack([model.matrix, 50 * jnp.abs(model.matrix), jnp.nan * model.matrix])

    def run(x0):
        return jax.vmap(lambda m: rollout(model.with_matrix(m), x0, TS))(matrices)

    states, ok = run(STARTS[0])
    assert ok.tolist() == [True, False, False] and np.isnan(states[1:]).all()
    np.testing.assert_allclose(states[0], rollout(model, STARTS[0], TS).states, atol=1e-12)
    assert gap(states[0], quadratic_runs()[0].states) < 1e-6
    slope, step = jax.grad(lambda x0: jnp.nansum(run(x0).states))(STARTS[0]), np.array([1e-5, 0, 0])
    wanted = np.nansum(run(STARTS[0] + step).states - run(STARTS[0] - step).states) / 2e-5
    np.testing.assert_allclose(slope[0], wanted, rtol=1e-4)


def test_a_stiff_solver_finishes_where_the_cap_stops_an_explicit_one():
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
    wanted = np.interp(ts, edges, np.r_[0, np.cumsum(rates * np.diff(edges))])
    np.testing.assert_allclose(
        rollout(model, np.zeros(1), ts, integrator=integrator).states[:, 0], wanted, atol=1e-12
    )


def test_a_short_pulse_is_not_missed_from_rest():
    ts = np.linspace(0, 100, 1001)
    drive = Drive(jnp.zeros(0), Samples(ts, np.exp(-(((ts[:, None] - 70) / 0.4) ** 2))))
    states, _ = rollout(Model.of("B", [[[1.0]]]), np.zeros(1), ts, drive)
    np.testing.assert_allclose(states[-1], 0.4 * np.sqrt(np.pi), rtol=1e-4)


def test_sampled_inputs_converge_at_fourth_order():
    def error(count):
        ts, between = np.linspace(0, 2, count) ** 1.3, np.linspace(0, 2, 333)
        return np.abs(
            jax.vmap(Samples(jnp.array(ts), jnp.sin(ts)[:, None]))(between)[:, 0] - np.sin(between)
        ).max()

    assert 12 < error(41) / error(81) < 20


def test_implicit_euler_factored_once_equals_diffraxs_own():
    integrator, ts = Integrator("ImplicitEuler", dt=0.05, rtol=1e-12, atol=1e-12), TS[:21]
    once = rollout(Model.of("cA", [np.ones(3), A]), STARTS[0], ts, integrator=integrator).states
    general = rollout(
        Model.of("cAH", [np.ones(3), A, 0 * H]), STARTS[0], ts, integrator=integrator
    ).states
    np.testing.assert_allclose(once, general, atol=1e-11)
    np.testing.assert_allclose(once[1], scipy.linalg.solve(np.eye(3) - 0.05 * A, STARTS[0] + 0.05))


def test_the_memory_of_a_gradient_does_not_grow_with_the_steps():
    def memory(steps):
        integrator = Integrator(
            dt=4 / steps, max_steps=steps, adjoint=diffrax.RecursiveCheckpointAdjoint(8)
        )

        def loss(x0):
            return rollout(Model.of("A", [A]), x0, TS[::80], integrator=integrator).states.sum()

        return (
            jax.jit(jax.grad(loss)).lower(STARTS[0]).compile().memory_analysis().temp_size_in_bytes
        )

    assert memory(100_000) < 100_000  # the states alone would take 24 bytes a step
