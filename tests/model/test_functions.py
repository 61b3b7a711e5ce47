"""Tests of the Python functions that users put into a model or pass as inputs.

A compiled program must see the current values that such a function captures, and an equivalent
function must not compile again.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jopinf
from jopinf import Known, Model, Term, Trajectory
from tests.systems import TS

RUN = Trajectory(TS, np.exp(-TS))
BASIS = jopinf.pod(RUN, rank=1)[0]


def test_a_known_function_is_read_anew_in_each_fit_and_prediction():
    settings = {"drag": 0.25}
    form = ["A", Known(lambda t, x, params, inputs: -settings["drag"] * x)]
    for settings["drag"] in (0.25, 0.75):
        rom = jopinf.fit(RUN, form, basis=False, method="standard", derivative="compact")
        np.testing.assert_allclose(rom.operators[0], settings["drag"] - 1, atol=1e-5)
    settings["drag"] = 1.75
    np.testing.assert_allclose(rom.predict(1.0, TS).states, np.exp(-2 * TS), atol=1e-5)


def test_coefficients_and_lifts_follow_an_array_that_changes_in_place():
    gain = np.ones(1)
    model = Model.of([Term(1, lambda t, params, inputs: gain)], [[[-1.0]]])
    lift = jopinf.Lift(lambda x: gain * x, lambda z: z / gain)
    basis, _ = jopinf.pod(
        Trajectory(TS, RUN.states[:, None]), rank=1, transform=jopinf.Transform(lift=lift)
    )
    for gain[0] in (1.0, 2.0):
        prediction = jopinf.ROM(model, basis).predict([1.0], TS)
        np.testing.assert_allclose(prediction.states[:, 0], np.exp(-gain * TS), atol=1e-6)
        np.testing.assert_allclose(abs(prediction.reduced[0]), gain)


def test_functions_that_differ_only_within_a_nested_jit_are_told_apart():
    rom = jopinf.ROM(Model.of("B", [[[1.0]]]), BASIS)
    for table in (np.array([1.0, 2]), np.array([3.0, 4])):
        inputs = jax.jit(lambda t, table=table: (table + 0 * t).sum())
        np.testing.assert_allclose(
            abs(rom.predict(0.0, TS, inputs=inputs).states[-1]), 4 * table.sum()
        )


def test_lambdas_written_in_a_loop_compile_once_whatever_numbers_they_capture(compilations):
    for i, speed in enumerate([1.0, 1.0, 2.5]):
        drag = Known(lambda t, x, params, inputs: 0 * jax.nn.relu(x))
        rom = jopinf.ROM(Model.of(["B", drag], [[[1.0]]]), BASIS)
        prediction = rom.predict(0.0, TS, inputs=lambda t: jnp.cos(speed * t))  # noqa: B023
        np.testing.assert_allclose(prediction.reduced[:, 0], np.sin(speed * TS) / speed, atol=1e-6)
        assert bool(compilations) == (i == 0)
        compilations.clear()
