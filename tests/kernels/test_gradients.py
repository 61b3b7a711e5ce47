"""Every derivative against central differences, in one random direction for each argument."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopinf
from jopinf import Integrator, Selection, Updates, kernels
from tests.systems import STARTS, TS, driven_rom, pulse, quadratic_runs

TIGHT = Integrator("Tsit5", rtol=1e-11, atol=1e-12)
FIXED = Integrator(
    dt=0.02
)  # at the kinks of sampled inputs, adaptive steps add noise to a difference


def check(loss, arguments, rtol=2e-5):
    loss, rng = jax.jit(loss), np.random.default_rng(0)
    slopes = jax.jit(jax.grad(loss))(arguments)
    for name, value in arguments.items():
        step = 1e-5 * rng.normal(size=np.shape(value))
        wanted = (
            loss(arguments | {name: value + step}) - loss(arguments | {name: value - step})
        ) / 2
        assert wanted != 0
        np.testing.assert_allclose(np.sum(slopes[name] * step), wanted, rtol=rtol, err_msg=name)


def driven_loss(a):
    rom = driven_rom()
    rom = dataclasses.replace(rom, model=rom.model.with_matrix(a["operators"]))
    found = rom.predict(a["x0"], TS, params=a["params"], inputs=a["inputs"], integrator=FIXED)
    return jnp.sum(found.states**2) + found.outputs.sum()


def driven_arguments():
    return {
        "operators": driven_rom().model.matrix,
        "x0": STARTS[0],
        "params": np.array([0.5, 1.0]),
        "inputs": pulse(TS),
    }


@pytest.mark.slow
def test_predictions_in_reverse_mode():
    check(driven_loss, driven_arguments())


def test_fit_refuses_jit_even_on_constant_data():
    run = jopinf.Trajectory(TS, np.exp(-TS)[:, None])
    with pytest.raises(ValueError, match="fit cannot run under jit"):
        jax.jit(lambda: jopinf.fit(run, "A", basis=False).operators)()


def test_predictions_in_forward_mode_through_a_function_of_time():
    rom = driven_rom()

    def end(gain):
        drive = {"params": [0.5, 1], "inputs": lambda t: gain * pulse(t, jnp)}
        return rom.predict(STARTS[0], TS, **drive, integrator=TIGHT).states[-1]

    end = jax.jit(end)
    np.testing.assert_allclose(
        jax.jacfwd(end)(1.0), (end(1 + 1e-5) - end(1 - 1e-5)) / 2e-5, rtol=1e-6
    )


@pytest.mark.parametrize("updates", [0, 2])
@pytest.mark.slow
def test_through_the_nested_loop_on_rank_deficient_data_beside_a_diverged_candidate(updates):
    # Two constant terms make dependent columns.
    form = ["cAH", jopinf.Term(0, by=lambda t, params, inputs: 2.0)]
    runs = quadratic_runs(0.01)
    search = kernels.Search(Selection(margin=None, horizon=0), TIGHT, Updates(updates))

    def learn(a):
        packed = kernels.pack([jopinf.Trajectory(TS, x) for x in a["snapshots"]], form)
        problem = kernels.prepare(packed, search.selection)
        weights = jnp.vstack([jnp.exp(a["weights"]), jnp.zeros(4)])  # which blow the operators up
        return problem, kernels.nested(problem, weights, search)

    def loss(a):
        problem, levels = learn(a)
        return kernels.rollout_score(problem, levels.model.matrix, search)

    arguments = {
        "weights": np.log([[0.3, 0.1, 0.2, 0.5], [3, 3, 3, 3]]),
        "snapshots": np.stack([r.states for r in runs]),
    }
    check(loss, arguments, rtol=2e-4)
