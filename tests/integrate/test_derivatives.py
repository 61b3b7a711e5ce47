"""Tests of the derivatives of roll-outs, against matrix exponentials and closed forms.

The hard cases are states at rest, steady or decayed: steps that suit such a state can be far too
long for its derivative.
"""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from jopinf import Integrator, Intervals, Known, Model, Term
from jopinf.kernels import Drive, Samples, rollout
from tests.systems import gap

TS = np.linspace(0, 4, 11)
STEP = TS[1]


def draw_stable_matrix(rng, fastest):
    """Draw a 3 × 3 matrix with a damped oscillation and a mode that decays at rate `fastest`."""
    rotation = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    speed, decay = rng.uniform(0, 5), rng.uniform(0.05, 1)
    return (
        rotation
        @ scipy.linalg.block_diag([[-decay, speed], [-speed, -decay]], -fastest)
        @ rotation.T
    )


def roll_out(case, integrator=Integrator()):
    """Return jopinf's roll-out of x′ = A x + B u, with each input held until the next time."""
    drive = Drive(np.zeros(0), Samples(TS, case["inputs"][:, None], True))
    model = Model.of("AB", [case["A"], case["B"]], scale=1.0)
    return rollout(model, case["x0"], TS, drive, integrator).states


def solve_exactly(case):
    """Return the states that `roll_out` should give, by a differentiable matrix exponential."""
    augmented = jnp.block([[case["A"], case["B"][:, None]], [jnp.zeros((1, 4))]])
    step = jax.scipy.linalg.expm(STEP * augmented, max_squarings=32)[:3]

    def advance(x, u):
        return step @ jnp.append(x, u), x

    return jax.lax.scan(advance, case["x0"], case["inputs"])[1]


def draw_linear_case(seed, start, fastest):
    """Return a dict of "A", "B", "inputs" and "x0" for a kind of start, and the generator."""
    rng = np.random.default_rng(seed)
    case = {
        "A": draw_stable_matrix(rng, fastest),
        "B": rng.normal(size=3) * 10.0 ** rng.integers(-6, 2),
    }
    case |= {"inputs": np.zeros(TS.size), "x0": np.zeros(3)}
    if start == "steady":
        case |= {"inputs": np.ones(TS.size), "x0": -np.linalg.solve(case["A"], case["B"])}
    elif start == "decayed":
        case |= {"x0": 1e-13 * rng.normal(size=3)}
    elif start == "moving":
        case |= {"inputs": rng.normal(size=TS.size), "x0": rng.normal(size=3)}
    return case, rng


@functools.cache
def compile_gradient(function):
    """Return the gradient of a weighted sum of the states, as a function of case and weights."""
    return jax.jit(jax.grad(lambda case, weights: (weights * function(case)).sum()))


CASES = {
    "seed": st.integers(0, 1000),
    "start": st.sampled_from(["rest", "steady", "decayed", "moving"]),
    "fastest": st.sampled_from([2.0, 100.0, 1e5]),
}


@pytest.mark.slow
@settings(max_examples=40)
@given(**CASES)
def test_reverse_mode_derivatives_are_accurate_in_every_argument(seed, start, fastest):
    case, rng = draw_linear_case(seed, start, fastest)
    weights = rng.normal(size=(TS.size, 3))
    actual, expected = (compile_gradient(f)(case, weights) for f in (roll_out, solve_exactly))
    for name in case:
        assert np.abs(actual[name] - expected[name]).max() <= 1e-5 * np.abs(expected[name]).max(), (
            name
        )


@functools.cache
def compile_second_derivative(function):
    """Return a function that gives a first and a mixed second derivative, in forward mode.

    The first is along `tangents` of the initial state and the inputs. The second is the derivative
    of the first along `matrix_tangent`.
    """

    def differentiate_twice(case, matrix_tangent, tangents):
        def differentiate(matrix):
            perturb = lambda h: function(  # noqa: E731
                case | {"A": matrix} | {k: case[k] + h * tangents[k] for k in tangents}
            )
            return jax.jacfwd(perturb)(0.0)

        return jax.jvp(differentiate, (case["A"],), (matrix_tangent,))

    return jax.jit(differentiate_twice)


@settings(max_examples=30)
@given(moved=st.sampled_from(["x0", "inputs"]), **CASES)
@pytest.mark.slow
def test_forward_mode_and_second_derivatives_are_accurate(moved, seed, start, fastest):
    case, rng = draw_linear_case(seed, start, fastest)
    tangents = {k: rng.normal(size=case[k].shape) * (k == moved) for k in ("x0", "inputs")}
    matrix_tangent = rng.normal(size=(3, 3))
    for actual, expected in zip(
        compile_second_derivative(roll_out)(case, matrix_tangent, tangents),
        compile_second_derivative(solve_exactly)(case, matrix_tangent, tangents),
        strict=True,
    ):
        assert gap(actual, expected) < 1e-4


@pytest.mark.parametrize(
    "integrator",
    [Integrator("Kvaerno3"), Integrator("Tsit5", adjoint=diffrax.RecursiveCheckpointAdjoint())],
    ids=["implicit", "an adjoint of diffrax"],
)
@pytest.mark.slow
def test_other_solvers_and_adjoints_give_accurate_gradients_at_rest(integrator):
    case, _ = draw_linear_case(0, "rest", 100.0)
    actual, expected = (
        jax.grad(lambda u, f=f: f(case | {"inputs": u})[-1, 0])(case["inputs"])
        for f in (functools.partial(roll_out, integrator=integrator), solve_exactly)
    )
    assert gap(actual, expected) < 1e-4


def test_a_gradient_keeps_its_relative_accuracy_while_a_nonlinear_run_decays():
    model, ts = Model.of("AH", [[[-1.0]], [[-1.0]]]), np.array([0, 1.0, 60])
    gradient = jax.grad(lambda x0: rollout(model, x0, ts, None, Integrator("Tsit5")).states[-1, 0])
    # For x′ = −x − x², the derivative of x(t) in x₀ tends to exp(−t) / (1 + x₀)².
    np.testing.assert_allclose(gradient(np.ones(1)), np.exp(-60) / 4, rtol=1e-5)


def test_derivatives_in_the_gains_of_forcings_are_accurate_where_the_gains_are_zero():
    """The state stays zero, so only the error of its derivative can control the step size."""

    def compute_final_state(gains):
        def fast_and_late(t, x, params, inputs):
            return gains[0] * jnp.sin(40 * t) + gains[1] * (t > 2.93) + 0 * x

        form = ["A", Term(0, Intervals([0, 1.3, 4])), Known(fast_and_late)]
        model = Model.of(form, [[[-1.0]], gains[None, 2:]])
        return rollout(model, np.zeros(1), TS, None, Integrator("Tsit5")).states[-1, 0]

    # Each exact derivative is the response of x′ = −x + f(t) to one forcing f, at t = 4.
    wave = (np.exp(160j) - np.exp(-4)) / (1 + 40j)
    expected = [wave.imag, 1 - np.exp(-1.07), np.exp(-2.7) - np.exp(-4), 1 - np.exp(-2.7)]
    np.testing.assert_allclose(jax.grad(compute_final_state)(np.zeros(4)), expected, rtol=1e-4)


@pytest.mark.slow
def test_a_gradient_that_runs_out_of_steps_is_nan_and_more_steps_make_it_accurate():
    model, ts = Model.of("A", [[[0, 1.0], [-1, 0]]]), np.array([0, 2e4])

    def compute_final_state(x0, **options):
        return rollout(model, x0, ts, None, Integrator("Tsit5", **options)).states[-1, 0]

    value, gradient = jax.value_and_grad(compute_final_state)(np.array([1.0, 0]))
    assert abs(value - np.cos(2e4)) < 1e-3 and np.isnan(gradient).all()
    gradient = jax.grad(compute_final_state)(np.array([1.0, 0]), max_steps=10**6)
    np.testing.assert_allclose(gradient, [np.cos(2e4), np.sin(2e4)], atol=1e-3)


@pytest.mark.slow
def test_a_diverged_run_has_no_derivative_unless_it_is_masked():
    # The solution of x′ = x² is x₀ / (1 − x₀ t), which blows up before t = 4 for x₀ = 1.
    model = Model.of("H", [[[1.0]]])

    def roll_out_from(x0):
        return rollout(model, x0[None], TS, None, Integrator("Tsit5"))

    def sum_finite_runs(scale):
        batch = jax.vmap(roll_out_from)(scale * np.array([0.1, 1]))
        return jnp.where(batch.ok, batch.states[:, -1, 0] ** 2, 0).sum()

    for differentiate in (jax.grad, jax.jacfwd):
        assert np.isnan(differentiate(lambda x0: roll_out_from(x0).states[-1, 0])(1.0))
        np.testing.assert_allclose(
            differentiate(sum_finite_runs)(1.0), 2 * 0.01 / 0.6**3, rtol=1e-5
        )
