"""Tests of features in combination, on systems that the model can represent exactly.

Any error beyond that of the numerics therefore shows that two features do not work together.
"""

import functools
import tempfile
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jopinf
from jopinf import Trajectory
from jopinf.data.augmentation import Memory, find_velocities
from tests.systems import gap

STEP, COUNT = 0.1, 81
TS, SHAPES = STEP * np.arange(COUNT), np.linalg.qr(np.random.default_rng(7).normal(size=(20, 3)))[0]


class Features(NamedTuple):
    """The features that one test case combines.

    Attributes:
        kind: The kind of model: "ode", "order 2", "map", "delays" or "feedthrough".
        params: True if the runs have a parameter.
        inputs: True if the runs have an input.
        outputs: True if the runs have an output.
        centred: True if the states have an offset, which the fit subtracts.
        curved: True if the states lie on a quadratic manifold, which needs a decoder.
        saved: True if the ROM is saved and loaded before it is used.
    """

    kind: str
    params: bool
    inputs: bool
    outputs: bool
    centred: bool
    curved: bool
    saved: bool


def simulate(features, p, seed):
    """Return an exact run of a linear system with two modes, as a field of 20 entries.

    The two modes are the whole state, or the positions of a second-order system, or the present
    values of a system with delays.
    """
    rng, kind = np.random.default_rng(seed), features.kind
    u = np.repeat(rng.normal(size=9), 9) * features.inputs
    if kind in ("map", "delays", "feedthrough"):
        u = rng.normal(size=COUNT + 1) * features.inputs
        transition, x = np.array([[0.8, 0.5], [-0.5, 0.7 + 0.1 * p]]), [*rng.normal(size=(2, 2))]
        for k in range(1, COUNT - 1):
            memory = (kind == "delays") * (0.2 * x[k - 1][::-1] * [-1, 1] + 0.3 * u[k - 1])
            x.append(transition @ x[k] + memory + [u[k], (kind == "feedthrough") * u[k + 1]])
        x, u = np.array(x), u[:COUNT]
        x[0] = (
            x[0]
            if kind == "delays"
            else np.linalg.solve(transition, x[1] - [u[0], (kind == "feedthrough") * u[1]])
        )
        rates = None
    else:
        a = np.array([[-0.2, 1], [-1, -0.3 * p]])
        a = (
            np.block([[0 * a, np.eye(2)], [-np.diag([1, 2 + p]), a / 5]])
            if kind == "order 2"
            else a
        )
        n = len(a)
        step, z = (
            scipy.linalg.expm(STEP * np.block([[a, np.eye(n)[:, -1:]], [np.zeros(n + 1)]])),
            [rng.normal(size=n)],
        )
        for value in u[:-1]:
            z.append(step[:n] @ np.r_[z[-1], value])
        x, rates = np.array(z)[:, :2], np.array(z)[:, 2:] if kind == "order 2" else None
    curvature = 0.1 * features.curved
    if rates is not None:
        rates = np.c_[rates, curvature * (x * rates[:, ::-1]).sum(1)] @ SHAPES.T
    return Trajectory(
        TS,
        np.c_[x, curvature * x.prod(1)] @ SHAPES.T + 5 * features.centred,
        params=p if features.params else None,
        inputs=u if features.inputs else None,
        outputs=x[:, 0] ** 2 + 2 * u if features.outputs else None,
        derivatives=rates,
        held=True,
    )


@functools.cache
def fitted(features):
    """Return a ROM with these features, and four runs, of which it has not seen the last."""
    kind, values = features.kind, (1, 1.5, 2, 1.2) if features.params else (1,) * 4
    runs = [simulate(features, p, seed) for seed, p in enumerate(values)]
    rom = jopinf.fit(
        runs[:-1],
        form="A" + "Ap" * features.params + "B" * features.inputs,
        basis=SHAPES[:, :2],
        transform=jopinf.Transform(center=5.0 * features.centred),
        discrete=kind not in ("ode", "order 2"),
        order=1 + (kind == "order 2"),
        delays=int(kind == "delays"),
        feedthrough=kind == "feedthrough",
        decoder=1 + features.curved,
        method="standard",
        selection=jopinf.Selection(threshold=0),
    )
    if features.saved:
        with tempfile.TemporaryDirectory() as folder:
            rom.save(f"{folder}/rom.h5")
            rom = jopinf.load(f"{folder}/rom.h5")
    return rom, runs


KINDS = st.sampled_from(["ode", "order 2", "map", "delays", "feedthrough"])


@settings(max_examples=6)
@given(st.builds(Features, KINDS, *[st.booleans()] * 6))
@example(Features("feedthrough", *[True] * 6))
@example(Features("delays", *[True] * 6))
@example(Features("ode", *[True] * 6))
@example(Features("order 2", True, False, True, True, True, True))
@example(Features("feedthrough", *[False] * 6))
@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
@pytest.mark.slow
def test_each_combination_of_features_predicts_exactly_or_is_refused(features):
    if features.kind == "feedthrough" and not features.inputs:
        with pytest.raises(ValueError, match="pass discrete=True and inputs"):
            fitted(features)
        return
    rom, (*_, test) = fitted(features)
    first = int(features.kind == "delays")
    start = {"x0": test.states[:2] if first else test.states[0]}
    start |= {"velocity": test.derivatives[0]} if features.kind == "order 2" else {}
    prediction = rom.predict(ts=TS[first:], params=test.params, inputs=test.inputs, **start)
    offset = 5 * features.centred
    assert gap(prediction.states - offset, test.states[first:] - offset) < 1e-4
    assert not features.outputs or gap(prediction.outputs, test.outputs[first:]) < 1e-4
    assert max(accuracy.error for accuracy in jopinf.evaluate(rom, test).accuracy) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("feedthrough", [False, True])
def test_the_matrices_of_a_map_with_memory_reproduce_its_outputs(feedthrough):
    u, v = np.random.default_rng(0).normal(size=(2, COUNT, 2))

    def simulate_plant(u):
        gains = [0.4 * feedthrough, 1, 0.5, 0.2], [0, -1, 0, 0.7]
        x = sum(
            scipy.signal.lfilter(b, [1, 0.5, -0.3, -0.2], signal)
            for b, signal in zip(gains, u.T, strict=True)
        )
        return x, x + u @ [2, -3] + np.r_[0, u[:-1, 0]]

    x, y = simulate_plant(u)
    form = ["A", *(jopinf.Term(0, jopinf.Inputs(j)) for j in (1, 0))]
    run = Trajectory(TS, x, inputs=u, outputs=y)
    rom = jopinf.fit(run, form, basis=False, discrete=True, delays=2, feedthrough=feedthrough)
    assert (
        gap(scipy.signal.dlsim((*rom.linearize(), STEP), v)[1][:, 0], simulate_plant(v)[1]) < 1e-7
    )
    poles = np.abs(np.roots([1, 0.5, -0.3, -0.2]))
    np.testing.assert_allclose(np.abs(rom.eigenvalues()), np.sort(poles)[::-1], rtol=1e-7)


def test_a_snapshot_of_weight_zero_is_not_used_as_a_delay_and_noisy_velocities_are_smoothed():
    weights = 1.0 * (np.arange(COUNT) != 10)
    _, (run,) = Memory(delays=2).augment_runs([Trajectory(TS, TS[:, None], weights=weights)])
    np.testing.assert_allclose(run.ts[run.weights == 0], TS[10:13])
    noisy = np.sin(TS) + 0.01 * np.random.default_rng(0).normal(size=COUNT)
    assert gap(find_velocities(Trajectory(TS, noisy[:, None]))[4:-4, 0], np.cos(TS[4:-4])) < 0.03
