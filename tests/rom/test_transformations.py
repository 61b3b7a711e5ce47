"""Tests that predictions are the same under `jit`, `vmap` and `grad` as in a plain call.

The oracles of the derivatives are closed forms and finite differences.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import jopinf
from jopinf import Integrator, Known, Model, Term, Trajectory
from tests.systems import TS, gap, solve

pytestmark = pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
RUN = Trajectory(TS, np.exp(-TS))
BASIS = jopinf.pod(RUN, rank=1)[0]
MILD = Integrator("Tsit5")


@functools.cache
def spring_rom(kind):
    """Fit a forced quadratic spring by an ODE of first or second order, or a map with delays."""

    def rate(t, x):
        return [x[1], np.sin(t * t) - 4 * x[0] - 0.4 * x[1] - x[0] ** 2]

    states = solve(rate, [0.5, 0], TS).states
    run = Trajectory(TS, states if kind == "plain" else states[:, :1], inputs=np.sin(TS * TS))
    memory = {"plain": {}, "order": {"order": 2}, "delays": {"delays": 1, "discrete": True}}[kind]
    options = {"basis": False, "method": "standard", "weights": [1e-4], "derivative": 4}
    return jopinf.fit(run, "AHB", integrator=Integrator("Tsit5", 1e-10, 1e-12), **options, **memory)


@functools.cache
def transformed(kind):
    """Return a jitted loss of the spring's prediction, and its gradient in x0 and the inputs."""
    rom = spring_rom(kind)

    def states(x0, inputs):
        return rom.predict(x0, TS[:21], inputs=inputs, held=False).states

    def loss(x0, inputs):
        return jnp.sin(1 + states(x0, inputs)).sum()

    return jax.jit(loss), jax.jit(jax.grad(loss, (0, 1)))


@pytest.mark.filterwarnings("ignore::jopinf.FitWarning")
@pytest.mark.parametrize("kind", ["plain", "order", "delays"])
@settings(max_examples=6)
@given(seed=st.integers(0, 1000), size=st.sampled_from([0, 1e-12, 0.1]))
@pytest.mark.slow
def test_gradients_with_every_memory_against_differences(kind, seed, size):
    rng, (loss, slopes) = np.random.default_rng(seed), transformed(kind)
    shapes = {"plain": (2,), "order": (1,), "delays": (2, 1)}[kind], (21 + (kind == "delays"),)
    point, step = ([scale * rng.normal(size=s) for s in shapes] for scale in (size, 1e-4))
    wanted = (loss(*map(np.add, point, step)) - loss(*map(np.subtract, point, step))) / 2
    found = sum((slope * move).sum() for slope, move in zip(slopes(*point), step, strict=True))
    np.testing.assert_allclose(found, wanted, rtol=1e-4)


@pytest.mark.slow
def test_steps_are_held_under_every_transformation_and_despite_round_off():
    """The model x′ = u integrates its input, which gives a plain sum if the input is held."""
    rom, steps = jopinf.ROM(Model.of("B", [[[1.0]]]), BASIS, MILD), np.arange(81) // 9 % 2.0
    wanted = TS[1] * steps[:-1].sum()

    def end(inputs):
        return rom.predict(0.0, TS, inputs=inputs).reduced[-1, 0]

    nudged = steps + 1e-12 * np.cos(np.arange(81.0) ** 2)
    value, slope = jax.value_and_grad(end)(steps)
    both = jax.vmap(end)(np.stack([steps, TS**2]))
    np.testing.assert_allclose(
        [end(steps), end(nudged), jax.jit(end)(steps), value, both[0]], wanted
    )
    np.testing.assert_allclose(slope, np.r_[[TS[1]] * 80, 0], atol=1e-12)
    np.testing.assert_allclose(both[1], 4**3 / 3)


@pytest.mark.slow
def test_a_delay_model_has_the_same_doubts_under_jit():
    ts, inputs = np.arange(60.0), np.random.default_rng(0).normal(size=60)
    states = scipy.signal.lfilter([0, 0.2, 0.5, 1], [1, -0.9], inputs)[:, None]
    rom = jopinf.fit(
        Trajectory(ts, states, inputs=inputs), "AB", basis=False, discrete=True, delays=2
    )

    def doubted(inputs):
        return rom.predict(states[18:21], ts[20:30], inputs=inputs).extrapolated

    for given_inputs, wanted in ((inputs[18:30], False), (inputs[20:30], True)):
        assert doubted(given_inputs) == jax.jit(doubted)(given_inputs) == wanted
    on_steps = jax.jit(lambda ts: rom.predict(states[18:21], ts, inputs=jnp.sin).ok)
    assert on_steps(ts[20:30]) and not on_steps(0.7 * ts[20:30])


def test_gradients_reach_a_network_in_a_known_term_a_coefficient_and_a_lift(compilations):
    def end(parts):
        network, gain, shift = parts
        form = [Term(1, lambda t, params, inputs: gain), Known(lambda t, x, *_: network(x))]
        lift = jopinf.Transform(lift=jopinf.Lift(lambda x: x + shift, lambda z: z - shift))
        basis = dataclasses.replace(BASIS, transform=lift)
        return jopinf.ROM(Model.of(form, [[[-1.0]]]), basis, MILD).predict(1.0, TS).states[-1]

    def exact(parts):
        network, gain, shift = parts
        return (1 + shift) * jnp.exp(4 * (network.weight[0, 0] - gain)) - shift

    for seed in range(2):
        network = eqx.nn.Linear(1, 1, use_bias=False, key=jax.random.key(seed))
        parts = network, 0.5 + seed, 0.25
        wanted = jax.tree.leaves(jax.grad(exact)(parts))
        compilations.clear()
        for found, one in zip(jax.tree.leaves(jax.grad(end)(parts)), wanted, strict=True):
            np.testing.assert_allclose(found, one, rtol=1e-5)
    assert not compilations


def test_values_within_a_linear_solve_or_a_custom_derivative_are_never_stale():
    def end(x0, mass, factor):
        @jax.custom_jvp
        def doubted(x):
            return x

        doubted.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))

        def drag(t, x, params, inputs):
            return -jax.scipy.sparse.linalg.cg(lambda v: mass * v, doubted(x))[0]

        model = Model.of(["A", Known(drag)], [[[0.0]]])
        return jopinf.kernels.rollout(model, x0[None], TS, None, Integrator(dt=0.05)).states[-1, 0]

    for mass, factor in ((2.0, 1.0), (4.0, 1.0), (4.0, 3.0)):
        found = jax.jvp(lambda x0: end(x0, mass, factor), (jnp.ones(()),), (jnp.ones(()),))  # noqa: B023
        np.testing.assert_allclose(found, np.exp([-4 / mass, -4 * factor / mass]), rtol=1e-6)


def test_functions_with_a_reverse_rule_alone_or_a_root_at_zero_keep_their_gradients():
    @jax.custom_vjp
    def product(a, b):
        return a * b

    product.defvjp(lambda a, b: (a * b, (a, b)), lambda saved, g: (g @ saved[1], saved[0] * g))

    def end(rate):
        form = ["B", Known(lambda t, x, params, inputs: -product(rate, x))]
        rom = jopinf.ROM(Model.of(form, [[[0.0]]]), BASIS, MILD)
        return rom.predict(1.0, TS, inputs=lambda t: jnp.sqrt(t) + jnp.sin(t) ** 2.0).states[-1]

    np.testing.assert_allclose(jax.grad(end)(0.5), -4 * np.exp(-2), rtol=1e-5)


def test_a_steady_state_has_higher_derivatives_and_one_of_many_follows_its_guess():
    """The steady state of x′ = μ − x² is √μ, and every state of x′ = 0 is steady."""
    rom = jopinf.ROM(Model.of("cpH", [[[1.0]], [[-1.0]]]), BASIS)
    third = jax.jacfwd(jax.jacfwd(jax.grad(lambda mu: rom.steady_state(1.0, params=mu))))
    np.testing.assert_allclose(jax.jit(third)(4.0), 3 / 8 * 4**-2.5)
    assert np.isnan(jax.jit(jax.grad(lambda mu: rom.steady_state(1.0, params=mu)))(-1.0))
    still = jopinf.ROM(Model.of("A", [[[0.0]]]), BASIS)
    np.testing.assert_allclose(jax.grad(still.steady_state)(3.0), 1)


@pytest.mark.parametrize("how", ["shard_map", "jit"])
def test_a_sharded_batch(how):
    rom, rates = jopinf.ROM(Model.of("Ap", [[[-1.0]]]), BASIS), np.linspace(0.5, 2, 6)
    mesh, spec = jax.make_mesh((3,), ("runs",)), jax.P("runs")
    batch = jax.vmap(lambda rate: rom.predict(1.0, TS, params=rate).states)
    if how == "shard_map":
        batch = jax.shard_map(batch, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    else:
        mesh = jax.sharding.Mesh(mesh.devices, ("runs",))
    found = jax.jit(batch)(jax.device_put(rates, jax.NamedSharding(mesh, spec)))
    assert gap(found, np.exp(-np.outer(rates, TS))) < 1e-6
    assert how == "jit" or len(found.sharding.device_set) == 3
