"""Tests of the derivatives of predictions and fits, against central differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopinf
from jopinf import Integrator, Selection, Updates, kernels
from tests.systems import STARTS, TS, driven_rom, pulse, quadratic_runs

TIGHT = Integrator("Tsit5", rtol=1e-11, atol=1e-12)
# The step is fixed because, at the kinks of sampled inputs, adaptive steps add noise to a
# difference.
FIXED = Integrator(dt=0.02)


def check_gradient(loss, arguments, rtol=2e-5):
    """Compare the gradient with a central difference, in one random direction per argument."""
    loss, rng = jax.jit(loss), np.random.default_rng(0)
    gradients = jax.jit(jax.grad(loss))(arguments)
    for name, value in arguments.items():
        step = 1e-5 * rng.normal(size=np.shape(value))
        difference = (
            loss(arguments | {name: value + step}) - loss(arguments | {name: value - step})
        ) / 2
        assert difference != 0
        np.testing.assert_allclose(
            np.sum(gradients[name] * step), difference, rtol=rtol, err_msg=name
        )


def compute_driven_loss(arguments):
    rom = driven_rom()
    rom = dataclasses.replace(rom, model=rom.model.with_matrix(arguments["operators"]))
    prediction = rom.predict(
        arguments["x0"],
        TS,
        params=arguments["params"],
        inputs=arguments["inputs"],
        integrator=FIXED,
    )
    return jnp.sum(prediction.states**2) + prediction.outputs.sum()


def make_driven_arguments():
    return {
        "operators": driven_rom().model.matrix,
        "x0": STARTS[0],
        "params": np.array([0.5, 1.0]),
        "inputs": pulse(TS),
    }


@pytest.mark.slow
def test_predictions_are_differentiable_in_reverse_mode():
    check_gradient(compute_driven_loss, make_driven_arguments())


def test_fit_refuses_jit_even_on_constant_data():
    run = jopinf.Trajectory(TS, np.exp(-TS)[:, None])
    with pytest.raises(ValueError, match="fit cannot run under jit"):
        jax.jit(lambda: jopinf.fit(run, "A", basis=False).operators)()


def test_predictions_are_differentiable_in_forward_mode_through_an_input_function():
    rom = driven_rom()

    def predict_final_state(gain):
        drive = {"params": [0.5, 1], "inputs": lambda t: gain * pulse(t, jnp)}
        return rom.predict(STARTS[0], TS, **drive, integrator=TIGHT).states[-1]

    predict_final_state = jax.jit(predict_final_state)
    np.testing.assert_allclose(
        jax.jacfwd(predict_final_state)(1.0),
        (predict_final_state(1 + 1e-5) - predict_final_state(1 - 1e-5)) / 2e-5,
        rtol=1e-6,
    )


@pytest.mark.parametrize("updates", [0, 2])
@pytest.mark.slow
def test_the_nested_search_is_differentiable_despite_dependent_columns_and_a_diverged_model(
    updates,
):
    # Two constant terms make dependent columns.
    form = ["cAH", jopinf.Term(0, by=lambda t, params, inputs: 2.0)]
    runs = quadratic_runs(0.01)
    search = kernels.Search(Selection(margin=None, horizon=0), TIGHT, Updates(updates))

    def learn(point):
        packed = kernels.pack([jopinf.Trajectory(TS, x) for x in point["snapshots"]], form)
        problem = kernels.prepare(packed, search.selection)
        # The added candidate has zero weights, which blow its operators up.
        weights = jnp.vstack([jnp.exp(point["weights"]), jnp.zeros(4)])
        return problem, kernels.nested(problem, weights, search)

    def loss(point):
        problem, levels = learn(point)
        return kernels.rollout_score(problem, levels.model.matrix, search)

    arguments = {
        "weights": np.log([[0.3, 0.1, 0.2, 0.5], [3, 3, 3, 3]]),
        "snapshots": np.stack([r.states for r in runs]),
    }
    check_gradient(loss, arguments, rtol=2e-4)
