"""Tests of `from_opinf` and `to_opinf`. The oracle is the prediction of the `opinf` package."""

import numpy as np
import opinf
import pytest

import jopinf
from jopinf.rom.domain import Domain
from tests.systems import (
    MODES,
    STARTS,
    TS,
    A,
    B,
    N,
    driven_rom,
    embedded,
    gap,
    pulse,
    quadratic_runs,
)

TIGHT = {"rtol": 1e-10, "atol": 1e-12}
OPERATORS = opinf.operators


def test_a_rom_with_a_transformer_and_weights_converts_both_ways():
    runs = embedded(quadratic_runs())
    opinf_rom = opinf.ROM(
        transformer=opinf.pre.ShiftScaleTransformer(centering=True, scaling="maxabs"),
        basis=opinf.basis.PODBasis(num_vectors=3, weights=np.linspace(1, 2, 12)),
        ddt_estimator=opinf.ddt.UniformFiniteDifferencer(TS, "ord2"),
        model=opinf.models.ContinuousModel("cAH", solver=opinf.lstsq.L2Solver(1e-2)),
    ).fit([run.states.T.copy() for run in runs])
    x0, rom = MODES @ STARTS[0], jopinf.from_opinf(opinf_rom)
    expected = opinf_rom.predict(x0, TS, **TIGHT).T
    assert gap(rom.predict(x0, TS).states, expected) < 1e-6
    assert gap(jopinf.to_opinf(rom).predict(x0, TS, **TIGHT).T, expected) < 1e-9
    warm = jopinf.fit(runs, "cAH", start=rom)
    assert gap(warm.predict(x0, TS).states, runs[0].states) < 0.1 * gap(expected, runs[0].states)


def test_a_parametric_model_with_inputs_converts_both_ways():
    opinf_rom = jopinf.to_opinf(driven_rom())
    expected = opinf_rom.predict(np.array([0.5, 1]), STARTS[0], TS, pulse, **TIGHT).T
    assert (
        gap(driven_rom().predict(STARTS[0], TS, params=[0.5, 1], inputs=pulse(TS)).states, expected)
        < 1e-5
    )
    operators = [
        OPERATORS.LinearOperator(A),
        OPERATORS.AffineLinearOperator(lambda mu: [mu[0] * mu[1]], nterms=1, entries=[-np.eye(3)]),
        OPERATORS.AffineInputOperator(2, entries=[B, B / 2]),
        OPERATORS.StateInputOperator(N),
    ]
    rom = jopinf.from_opinf(opinf.models.ParametricContinuousModel(operators))
    assert (
        gap(rom.predict(STARTS[0], TS, params=[0.5, 1], inputs=pulse(TS)).states, expected) < 1e-4
    )


def test_interpolated_operators_convert_from_opinf():
    nodes = np.array([0, 0.5, 1, 2])
    operator = OPERATORS.InterpLinearOperator(nodes, [A - mu**2 * np.eye(3) for mu in nodes])
    opinf_model = opinf.models.InterpContinuousModel([operator])
    expected = opinf_model.predict(0.8, STARTS[0], TS, **TIGHT).T
    assert (
        gap(jopinf.from_opinf(opinf_model).predict(STARTS[0], TS, params=0.8).states, expected)
        < 1e-6
    )


def test_what_has_no_counterpart_is_refused():
    with pytest.raises(ValueError, match="has been fitted"):
        jopinf.from_opinf(opinf.models.ContinuousModel("A"))
    model = jopinf.Model.of([jopinf.Term(1, lambda t, params, inputs: t)], [A])
    with pytest.raises(ValueError, match="parameters alone"):
        jopinf.to_opinf(jopinf.ROM(model, driven_rom().basis))


def test_a_rom_that_uses_one_of_several_parameters_survives_a_round_trip():
    basis, _ = jopinf.pod(quadratic_runs(), rank=3)
    model = jopinf.Model.of([jopinf.Term(1, jopinf.Params(1))], [-np.eye(3)])
    rom = jopinf.ROM(model, basis, domain=Domain(np.array([[0.0, 0], [1, 1]])))
    prediction = jopinf.from_opinf(jopinf.to_opinf(rom)).predict(
        np.ones(3), [0, 2], params=[0.9, 0.5]
    )
    np.testing.assert_allclose(prediction.states[-1], np.exp(-1), rtol=1e-6)
