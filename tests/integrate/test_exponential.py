"""Tests of the `Exponential` solver on its own, called through `diffrax.diffeqsolve`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jopinf import Exponential
from jopinf.integrate.exponential import compute_phi_functions
from tests.systems import A, gap


def solve(rate, y0, t1, dt, ts=None, t0=0.0, **options):
    saveat = diffrax.SaveAt(t1=True) if ts is None else diffrax.SaveAt(ts=ts)
    return diffrax.diffeqsolve(
        diffrax.ODETerm(rate), Exponential(), t0, t1, dt, y0, saveat=saveat, **options
    )


@pytest.mark.parametrize("size", [0.0, 1e-9, 1.0, 300.0])
def test_the_phi_functions_are_blocks_of_a_larger_exponential(size):
    for share, phis in zip((0.25, 0.5, 1), jax.jit(compute_phi_functions)(size * A), strict=True):
        augmented = np.eye(12, k=3)
        augmented[:3, :3] = share * size * A
        np.testing.assert_allclose(phis, scipy.linalg.expm(augmented)[:3, 3:], atol=1e-14)


def test_one_step_solves_a_stiff_system_with_quadratic_forcing_at_every_time_within_it():
    rates, ts = np.array([1e12, 3.0]), np.array([0.3, 1.1, 2])[:, None]
    solution = solve(lambda t, y, _: -rates * (y - t**2), jnp.ones(2), 2.0, 2.0, ts[:, 0])
    # The closed form is a particular solution plus a decaying transient.
    particular = ts**2 - 2 * ts / rates + 2 / rates**2
    expected = particular + (1 - 2 / rates**2) * np.exp(-rates * ts)
    np.testing.assert_allclose(solution.ys, expected, rtol=1e-12)
    assert solution.stats["num_steps"] == 1


def test_the_solver_converges_at_fourth_order_on_a_pytree_and_backwards_in_time():
    def measure_error(dt):
        rate = lambda t, y, _: {"a": -(y["a"] ** 2) * jnp.cos(t), "b": y["a"] * y["b"] * jnp.cos(t)}  # noqa: E731
        final = solve(rate, {"a": 0.5, "b": jnp.array([2.0])}, -1.0, jnp.array(-dt)).ys
        # The exact solution is a = 1 / (2 + sin t) and b = 2 + sin t.
        return gap([final["a"][0], final["b"][0, 0]], (2 - np.sin(1)) ** np.array([-1.0, 1]))

    assert 13 < measure_error(1 / 16) / measure_error(1 / 32) < 19


@pytest.mark.slow
def test_gradients_in_the_operator_the_start_and_both_times_match_central_differences():
    def loss(a):
        rate = lambda t, y, _: a[0] * (A - np.diag([0, 0, 1e4])) @ y - y**3 + jnp.sin(t)  # noqa: E731
        return solve(
            rate, a[1] * jnp.array([1.0, 1, 0]), a[3], 0.01, t0=a[2], max_steps=256
        ).ys.sum()

    point, loss = np.array([1.0, 0.5, 0.1, 1.095]), jax.jit(loss)
    expected = [(loss(point + step) - loss(point - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(loss)(point), expected, rtol=1e-3)


def test_a_forcing_that_vanishes_at_the_methods_own_nodes_is_not_stepped_over():
    control = diffrax.PIDController(1e-6, 1e-8)
    rate = lambda t, y, _: jnp.sin(2 * jnp.pi * t)[None] ** 2  # noqa: E731
    solution = solve(rate, jnp.zeros(1), 1.0, 1.0, stepsize_controller=control)
    np.testing.assert_allclose(solution.ys, 0.5, rtol=1e-4)
