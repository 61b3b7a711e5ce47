"""Tests that predictions which the training runs do not inform are flagged, and others are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopinf
from jopinf import ExtrapolationWarning, Trajectory
from tests.systems import TS, solve, spiral

START = np.array([1.0, 0])


def simulate_oscillator(stiffness=1.0, damping=0.5, force=lambda t, x: 0.0, drift=0.0):
    return solve(
        lambda t, x: [x[1] + drift, force(t, x) - stiffness * x[0] - damping * x[1]], START, TS
    ).states


def fit_driven_oscillator(force, form="AB", **options):
    """Return the ROM of an oscillator whose input is `force(t, x)`, and the training inputs."""
    states = simulate_oscillator(force=force, **options)
    inputs = [force(t, x) for t, x in zip(TS, states, strict=True)]
    return jopinf.fit(Trajectory(TS, states, inputs=inputs), form, basis=False), np.array(inputs)


def test_separating_parameters_that_were_only_varied_together_is_flagged():
    runs = [
        Trajectory(TS, simulate_oscillator(*p), params=p) for p in ((1, 0.1), (2, 0.5), (3, 0.9))
    ]
    rom = jopinf.fit(runs, "AAp", basis=False)
    with pytest.warns(ExtrapolationWarning, match="next to nothing"):
        rom.predict(START, TS, params=(3, 0.1))
    compute_flags = jax.jit(jax.vmap(lambda p: rom.predict(START, TS, params=p).extrapolated))
    assert compute_flags(jnp.array([[3, 0.1], [1.5, 0.3]])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("force", "options", "new_inputs"),
    [
        (lambda t, x: 1.0, {"form": "cAB", "drift": 0.3}, np.full(TS.size, 3.0)),
        (lambda t, x: -x[0] - 0.3 * x[1], {}, np.sin(TS)),
        (lambda t, x: np.sin(2 * t), {}, 20 * np.sin(2 * TS)),
    ],
    ids=["constant", "fed back", "far larger"],
)
@pytest.mark.filterwarnings("ignore:the inputs cannot be told from a constant")
def test_inputs_unlike_the_training_inputs_are_flagged(force, options, new_inputs):
    rom, training_inputs = fit_driven_oscillator(force, **options)
    assert not rom.predict(START, TS, inputs=training_inputs).extrapolated
    with pytest.warns(ExtrapolationWarning, match="next to nothing"):
        assert rom.predict(START, TS, inputs=new_inputs).extrapolated


def test_inputs_that_are_too_sparse_to_interpolate_are_flagged():
    rom, _ = fit_driven_oscillator(lambda t, x: np.sin(2 * t))
    for ts, options in ((TS[::4], {}), (TS[::40], {"held": True})):
        assert not rom.predict(START, ts, inputs=np.sin(2 * ts), **options).extrapolated
    with pytest.warns(ExtrapolationWarning, match="too sparsely"):
        rom.predict(START, TS[::40], inputs=np.sin(2 * TS[::40]))


@pytest.mark.filterwarnings("ignore:the training error")
def test_a_discrete_model_needs_an_input_for_every_step():
    run = Trajectory(
        TS, simulate_oscillator(force=lambda t, x: np.sin(2 * t)), inputs=np.sin(2 * TS)
    )
    rom = jopinf.fit(run, "AB", basis=False, discrete=True)
    assert not rom.predict(START, TS[::2], inputs=np.full(41, 0.5)).extrapolated
    with pytest.warns(ExtrapolationWarning, match="too sparsely"):
        rom.predict(START, TS[::2], inputs=run.inputs[::2])


def test_a_start_outside_the_basis_is_flagged():
    shapes = np.sin(np.pi * np.outer([1, 2, 3], np.linspace(0, 1, 20)))
    rom = jopinf.fit(Trajectory(TS, spiral(TS) @ shapes[:2]), "A", rank=2)
    assert not rom.predict([0.3, -1, 0.01] @ shapes, TS).extrapolated
    with pytest.warns(ExtrapolationWarning, match="cannot hold x0"):
        assert rom.predict([0.1, 0, 1] @ shapes, TS).extrapolated
