"""Derivatives of roll-outs where the state says nothing about them, against matrix exponentials."""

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


def stable_matrix(rng, fastest):
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    speed, decay = rng.uniform(0, 5), rng.uniform(0.05, 1)
    return turn @ scipy.linalg.block_diag([[-decay, speed], [-speed, -decay]], -fastest) @ turn.T


def predicted(a, integrator=Integrator()):
    drive = Drive(np.zeros(0), Samples(TS, a["inputs"][:, None], True))
    model = Model.of("AB", [a["A"], a["B"]], scale=1.0)
    return rollout(model, a["x0"], TS, drive, integrator).states


def exact(a):
    larger = jnp.block([[a["A"], a["B"][:, None]], [jnp.zeros((1, 4))]])
    step = jax.scipy.linalg.expm(STEP * larger, max_squarings=32)[:3]

    def advance(x, u):
        return step @ jnp.append(x, u), x

    return jax.lax.scan(advance, a["x0"], a["inputs"])[1]


def linear_case(seed, start, fastest):
    rng = np.random.default_rng(seed)
    a = {"A": stable_matrix(rng, fastest), "B": rng.normal(size=3) * 10.0 ** rng.integers(-6, 2)}
    a |= {"inputs": np.zeros(TS.size), "x0": np.zeros(3)}
    if start == "steady":
        a |= {"inputs": np.ones(TS.size), "x0": -np.linalg.solve(a["A"], a["B"])}
    elif start == "decayed":
        a |= {"x0": 1e-13 * rng.normal(size=3)}
    elif start == "moving":
        a |= {"inputs": rng.normal(size=TS.size), "x0": rng.normal(size=3)}
    return a, rng


@functools.cache
def pulled_back(function):
    return jax.jit(jax.grad(lambda a, weights: (weights * function(a)).sum()))


CASES = {
    "seed": st.integers(0, 1000),
    "start": st.sampled_from(["rest", "steady", "decayed", "moving"]),
    "fastest": st.sampled_from([2.0, 100.0, 1e5]),
}


@pytest.mark.slow
@settings(max_examples=40)
@given(**CASES)
def test_reverse_mode_in_every_argument(seed, start, fastest):
    a, rng = linear_case(seed, start, fastest)
    weights = rng.normal(size=(TS.size, 3))
    found, wanted = (pulled_back(f)(a, weights) for f in (predicted, exact))
    for name in a:
        assert np.abs(found[name] - wanted[name]).max() <= 1e-5 * np.abs(wanted[name]).max(), name


@functools.cache
def twice(function):
    """A mixed second derivative: forward in the matrix, of one forward in the start and inputs."""

    def second(a, turn, push):
        def first(matrix):
            moved = lambda h: function(a | {"A": matrix} | {k: a[k] + h * push[k] for k in push})  # noqa: E731
            return jax.jacfwd(moved)(0.0)

        return jax.jvp(first, (a["A"],), (turn,))

    return jax.jit(second)


@settings(max_examples=30)
@given(moved=st.sampled_from(["x0", "inputs"]), **CASES)
@pytest.mark.slow
def test_forward_mode_and_second_derivatives(moved, seed, start, fastest):
    a, rng = linear_case(seed, start, fastest)
    push = {k: rng.normal(size=a[k].shape) * (k == moved) for k in ("x0", "inputs")}
    turn = rng.normal(size=(3, 3))
    for found, wanted in zip(
        twice(predicted)(a, turn, push), twice(exact)(a, turn, push), strict=True
    ):
        assert gap(found, wanted) < 1e-4


@pytest.mark.parametrize(
    "integrator",
    [Integrator("Kvaerno3"), Integrator("Tsit5", adjoint=diffrax.RecursiveCheckpointAdjoint())],
    ids=["implicit", "an adjoint of diffrax"],
)
@pytest.mark.slow
def test_other_solvers_and_adjoints_at_rest(integrator):
    a, _ = linear_case(0, "rest", 100.0)
    found, wanted = (
        jax.grad(lambda u, f=f: f(a | {"inputs": u})[-1, 0])(a["inputs"])
        for f in (functools.partial(predicted, integrator=integrator), exact)
    )
    assert gap(found, wanted) < 1e-4


def test_the_relative_accuracy_lasts_while_a_nonlinear_run_decays():
    model, ts = Model.of("AH", [[[-1.0]], [[-1.0]]]), np.array([0, 1.0, 60])
    slope = jax.grad(lambda x0: rollout(model, x0, ts, None, Integrator("Tsit5")).states[-1, 0])
    np.testing.assert_allclose(slope(np.ones(1)), np.exp(-60) / 4, rtol=1e-5)


def test_a_forcing_of_zero_strength_steers_the_steps_of_its_own_derivative():
    def end(gains):
        def fast_and_late(t, x, params, inputs):
            return gains[0] * jnp.sin(40 * t) + gains[1] * (t > 2.93) + 0 * x

        form = ["A", Term(0, Intervals([0, 1.3, 4])), Known(fast_and_late)]
        model = Model.of(form, [[[-1.0]], gains[None, 2:]])
        return rollout(model, np.zeros(1), TS, None, Integrator("Tsit5")).states[-1, 0]

    wave = (np.exp(160j) - np.exp(-4)) / (1 + 40j)
    wanted = [wave.imag, 1 - np.exp(-1.07), np.exp(-2.7) - np.exp(-4), 1 - np.exp(-2.7)]
    np.testing.assert_allclose(jax.grad(end)(np.zeros(4)), wanted, rtol=1e-4)


@pytest.mark.slow
def test_a_run_too_long_to_follow_has_nan_for_a_derivative_and_more_steps_cure_that():
    model, ts = Model.of("A", [[[0, 1.0], [-1, 0]]]), np.array([0, 2e4])

    def end(x0, **options):
        return rollout(model, x0, ts, None, Integrator("Tsit5", **options)).states[-1, 0]

    value, slope = jax.value_and_grad(end)(np.array([1.0, 0]))
    assert abs(value - np.cos(2e4)) < 1e-3 and np.isnan(slope).all()
    slope = jax.grad(end)(np.array([1.0, 0]), max_steps=10**6)
    np.testing.assert_allclose(slope, [np.cos(2e4), np.sin(2e4)], atol=1e-3)


@pytest.mark.slow
def test_a_diverged_run_has_no_derivative_unless_it_is_masked():
    model = Model.of("H", [[[1.0]]])

    def run(x0):
        return rollout(model, x0[None], TS, None, Integrator("Tsit5"))

    def masked(scale):
        found = jax.vmap(run)(scale * np.array([0.1, 1]))
        return jnp.where(found.ok, found.states[:, -1, 0] ** 2, 0).sum()

    for mode in (jax.grad, jax.jacfwd):
        assert np.isnan(mode(lambda x0: run(x0).states[-1, 0])(1.0))
        np.testing.assert_allclose(mode(masked)(1.0), 2 * 0.01 / 0.6**3, rtol=1e-5)
