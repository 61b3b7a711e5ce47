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
NON_STIFF = Integrator("Tsit5")


@functools.cache
def fit_spring_rom(kind):
    """Fit a forced quadratic spring by an ODE of first or second order, or a map with delays."""

    def rate(t, x):
        return [x[1], np.sin(t * t) - 4 * x[0] - 0.4 * x[1] - x[0] ** 2]

    states = solve(rate, [0.5, 0], TS).states
    run = Trajectory(TS, states if kind == "plain" else states[:, :1], inputs=np.sin(TS * TS))
    memory = {"plain": {}, "order": {"order": 2}, "delays": {"delays": 1, "discrete": True}}[kind]
    options = {"basis": False, "method": "standard", "weights": [1e-4], "derivative": 4}
    return jopinf.fit(run, "AHB", integrator=Integrator("Tsit5", 1e-10, 1e-12), **options, **memory)


@functools.cache
def compile_loss_and_gradient(kind):
    """Return a jitted loss of the spring's prediction, and its gradient in x0 and the inputs."""
    rom = fit_spring_rom(kind)

    def predict_states(x0, inputs):
        return rom.predict(x0, TS[:21], inputs=inputs, held=False).states

    def loss(x0, inputs):
        return jnp.sin(1 + predict_states(x0, inputs)).sum()

    return jax.jit(loss), jax.jit(jax.grad(loss, (0, 1)))


@pytest.mark.filterwarnings("ignore::jopinf.FitWarning")
@pytest.mark.parametrize("kind", ["plain", "order", "delays"])
@settings(max_examples=6)
@given(seed=st.integers(0, 1000), size=st.sampled_from([0, 1e-12, 0.1]))
@pytest.mark.slow
def test_gradients_agree_with_finite_differences_for_each_kind_of_memory(kind, seed, size):
    rng, (loss, gradient) = np.random.default_rng(seed), compile_loss_and_gradient(kind)
    shapes = {"plain": (2,), "order": (1,), "delays": (2, 1)}[kind], (21 + (kind == "delays"),)
    point, step = ([scale * rng.normal(size=s) for s in shapes] for scale in (size, 1e-4))
    expected = (loss(*map(np.add, point, step)) - loss(*map(np.subtract, point, step))) / 2
    change = sum((slope * move).sum() for slope, move in zip(gradient(*point), step, strict=True))
    np.testing.assert_allclose(change, expected, rtol=1e-4)


@pytest.mark.slow
def test_stepwise_inputs_are_held_under_every_transformation_and_despite_round_off():
    """The model x′ = u integrates its input, which gives a plain sum if the input is held."""
    rom, steps = jopinf.ROM(Model.of("B", [[[1.0]]]), BASIS, NON_STIFF), np.arange(81) // 9 % 2.0
    expected = TS[1] * steps[:-1].sum()

    def predict_final_state(inputs):
        return rom.predict(0.0, TS, inputs=inputs).reduced[-1, 0]

    nudged = steps + 1e-12 * np.cos(np.arange(81.0) ** 2)
    value, slope = jax.value_and_grad(predict_final_state)(steps)
    batch = jax.vmap(predict_final_state)(np.stack([steps, TS**2]))
    np.testing.assert_allclose(
        [
            predict_final_state(steps),
            predict_final_state(nudged),
            jax.jit(predict_final_state)(steps),
            value,
            batch[0],
        ],
        expected,
    )
    np.testing.assert_allclose(slope, np.r_[[TS[1]] * 80, 0], atol=1e-12)
    np.testing.assert_allclose(batch[1], 4**3 / 3)


@pytest.mark.slow
def test_a_delay_model_has_the_same_flags_under_jit():
    ts, inputs = np.arange(60.0), np.random.default_rng(0).normal(size=60)
    states = scipy.signal.lfilter([0, 0.2, 0.5, 1], [1, -0.9], inputs)[:, None]
    rom = jopinf.fit(
        Trajectory(ts, states, inputs=inputs), "AB", basis=False, discrete=True, delays=2
    )

    def is_extrapolated(inputs):
        return rom.predict(states[18:21], ts[20:30], inputs=inputs).extrapolated

    for samples, expected in ((inputs[18:30], False), (inputs[20:30], True)):
        assert is_extrapolated(samples) == jax.jit(is_extrapolated)(samples) == expected
    is_ok = jax.jit(lambda ts: rom.predict(states[18:21], ts, inputs=jnp.sin).ok)
    assert is_ok(ts[20:30]) and not is_ok(0.7 * ts[20:30])


def test_gradients_reach_a_network_in_a_known_term_a_coefficient_and_a_lift(compilations):
    def predict_final_state(arguments):
        network, gain, shift = arguments
        form = [Term(1, lambda t, params, inputs: gain), Known(lambda t, x, *_: network(x))]
        lift = jopinf.Transform(lift=jopinf.Lift(lambda x: x + shift, lambda z: z - shift))
        basis = dataclasses.replace(BASIS, transform=lift)
        return jopinf.ROM(Model.of(form, [[[-1.0]]]), basis, NON_STIFF).predict(1.0, TS).states[-1]

    def compute_exact_final_state(arguments):
        network, gain, shift = arguments
        return (1 + shift) * jnp.exp(4 * (network.weight[0, 0] - gain)) - shift

    for seed in range(2):
        network = eqx.nn.Linear(1, 1, use_bias=False, key=jax.random.key(seed))
        arguments = network, 0.5 + seed, 0.25
        expected_leaves = jax.tree.leaves(jax.grad(compute_exact_final_state)(arguments))
        compilations.clear()
        for leaf, expected in zip(
            jax.tree.leaves(jax.grad(predict_final_state)(arguments)), expected_leaves, strict=True
        ):
            np.testing.assert_allclose(leaf, expected, rtol=1e-5)
    assert not compilations


def test_values_within_a_linear_solve_or_a_custom_derivative_are_never_stale():
    def predict_final_state(x0, mass, factor):
        @jax.custom_jvp
        def scale_tangent(x):
            return x

        scale_tangent.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))

        def drag(t, x, params, inputs):
            return -jax.scipy.sparse.linalg.cg(lambda v: mass * v, scale_tangent(x))[0]

        model = Model.of(["A", Known(drag)], [[[0.0]]])
        return jopinf.kernels.rollout(model, x0[None], TS, None, Integrator(dt=0.05)).states[-1, 0]

    for mass, factor in ((2.0, 1.0), (4.0, 1.0), (4.0, 3.0)):
        value_and_slope = jax.jvp(
            lambda x0: predict_final_state(x0, mass, factor),  # noqa: B023
            (jnp.ones(()),),
            (jnp.ones(()),),
        )
        np.testing.assert_allclose(
            value_and_slope, np.exp([-4 / mass, -4 * factor / mass]), rtol=1e-6
        )


def test_functions_with_only_a_vjp_or_a_square_root_at_zero_keep_their_gradients():
    @jax.custom_vjp
    def product(a, b):
        return a * b

    product.defvjp(lambda a, b: (a * b, (a, b)), lambda saved, g: (g @ saved[1], saved[0] * g))

    def predict_final_state(rate):
        form = ["B", Known(lambda t, x, params, inputs: -product(rate, x))]
        rom = jopinf.ROM(Model.of(form, [[[0.0]]]), BASIS, NON_STIFF)
        return rom.predict(1.0, TS, inputs=lambda t: jnp.sqrt(t) + jnp.sin(t) ** 2.0).states[-1]

    np.testing.assert_allclose(jax.grad(predict_final_state)(0.5), -4 * np.exp(-2), rtol=1e-5)


def test_a_steady_state_has_higher_derivatives_and_a_non_unique_one_follows_its_guess():
    """The steady state of x′ = μ − x² is √μ, and every state of x′ = 0 is steady."""
    rom = jopinf.ROM(Model.of("cpH", [[[1.0]], [[-1.0]]]), BASIS)
    third_derivative = jax.jacfwd(jax.jacfwd(jax.grad(lambda mu: rom.steady_state(1.0, params=mu))))
    np.testing.assert_allclose(jax.jit(third_derivative)(4.0), 3 / 8 * 4**-2.5)
    assert np.isnan(jax.jit(jax.grad(lambda mu: rom.steady_state(1.0, params=mu)))(-1.0))
    constant_rom = jopinf.ROM(Model.of("A", [[[0.0]]]), BASIS)
    np.testing.assert_allclose(jax.grad(constant_rom.steady_state)(3.0), 1)


@pytest.mark.parametrize("how", ["shard_map", "jit"])
def test_a_batch_can_be_sharded_over_devices(how):
    rom, rates = jopinf.ROM(Model.of("Ap", [[[-1.0]]]), BASIS), np.linspace(0.5, 2, 6)
    mesh, spec = jax.make_mesh((3,), ("runs",)), jax.P("runs")
    batch = jax.vmap(lambda rate: rom.predict(1.0, TS, params=rate).states)
    if how == "shard_map":
        batch = jax.shard_map(batch, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    else:
        mesh = jax.sharding.Mesh(mesh.devices, ("runs",))
    states = jax.jit(batch)(jax.device_put(rates, jax.NamedSharding(mesh, spec)))
    assert gap(states, np.exp(-np.outer(rates, TS))) < 1e-6
    assert how == "jit" or len(states.sharding.device_set) == 3
