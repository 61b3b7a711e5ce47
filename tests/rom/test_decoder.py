"""Tests of curved decoders and nonlinear outputs, on runs within a known quadratic manifold."""

import dataclasses
import functools

import h5py
import jax
import numpy as np
import pytest

import jopinf
from tests.reference import monomials
from tests.systems import TS, gap, spiral

MODES = np.linalg.qr(np.random.default_rng(4).normal(size=(30, 5)))[0]
PLANE, BEND = MODES[:, :2], 0.05 * MODES[:, 2:4] @ np.array([[1, 0, -1], [0, 1.5, 0]])
LONG_TS = 3 * TS


def decode_exactly(x):
    """Return the full state on the manifold that has the reduced state `x`."""
    return PLANE @ x + BEND @ monomials(x, 2)


def make_run(size, mass=1.0):
    """Return a spiral on the manifold, with a quadratic, an affine and a parametric output."""
    x = size * spiral(LONG_TS)
    outputs = np.c_[(x**2).sum(1), x @ [1, 2] + 3, x[:, 0] / mass]
    return jopinf.Trajectory(
        LONG_TS,
        np.array([decode_exactly(reduced_state) for reduced_state in x]),
        outputs=outputs,
        params=mass,
    )


RUNS, UNSEEN = (
    [make_run(s, m) for s, m in ((1, 1), (-0.8, 2), (0.6, 3), (-0.4, 5))],
    make_run(0.7, 4),
)


@functools.cache
def fit_curved_rom():
    return jopinf.fit(RUNS, "AAp", basis=PLANE, decoder=2, selection=jopinf.Selection(threshold=0))


def test_a_quadratic_manifold_is_recovered():
    rom = fit_curved_rom()
    prediction = rom.predict(UNSEEN.states[0], LONG_TS, params=4)
    assert gap(prediction.states, UNSEEN.states) < 1e-6 and rom.basis.degree == 2
    errors = jopinf.evaluate(rom, UNSEEN).total
    assert errors.relative == pytest.approx(gap(prediction.states, UNSEEN.states), rel=1e-3)
    assert rom.record.error < 1e-6 < 0.01 < errors.projection
    np.testing.assert_allclose(
        rom.basis.decode(prediction.reduced, at=[3, 7]), prediction.states[:, [3, 7]]
    )


@pytest.mark.slow
def test_gradients_and_mode_shapes_follow_the_curve():
    rom, x = fit_curved_rom(), np.array([0.5, -0.2])
    slopes = (
        np.array([decode_exactly(x + 1e-6 * e) - decode_exactly(x - 1e-6 * e) for e in np.eye(2)]).T
        / 2e-6
    )
    assert gap(jax.jit(jax.jacrev(rom.basis.decode))(x), slopes) < 1e-5
    shape = rom.spectrum(at=decode_exactly(x), params=2).shapes[0]
    assert np.linalg.lstsq(slopes, shape)[1] < 1e-9 < np.linalg.lstsq(PLANE, shape)[1]
    batch_states = jax.vmap(lambda s: rom.predict(s * UNSEEN.states[0], LONG_TS, params=4))(
        np.ones(2)
    ).states
    assert gap(batch_states[1], UNSEEN.states) < 1e-6
    _, median, _ = jopinf.ensemble(rom, UNSEEN.states[0], LONG_TS, params=4, draws=10).band(at=[3])
    assert gap(median, UNSEEN.states[:, [3]]) < 1e-4


def test_a_curved_decoder_is_saved_but_refused_by_to_opinf_and_dropped_by_truncate(tmp_path):
    rom = fit_curved_rom()
    rom.save(tmp_path / "rom.h5")
    loaded = jopinf.load(tmp_path / "rom.h5")
    prediction, expected = (
        source.predict(UNSEEN.states[0], LONG_TS, params=4) for source in (loaded, rom)
    )
    assert (prediction.states == expected.states).all() and (
        prediction.outputs == expected.outputs
    ).all()
    assert str(loaded) == str(rom) and "of degree 2" in str(rom)
    with pytest.raises(ValueError, match="decoder=1"):
        jopinf.to_opinf(rom)
    assert rom.truncate(1).basis.degree == 1
    assert rom.truncate(1).predict(UNSEEN.states[0], LONG_TS, params=4).outputs.shape == (81, 3)


def test_a_decoder_is_fitted_out_of_core_with_a_mask_and_an_inner_product(tmp_path):
    gaps, mass = np.arange(30) == 4, np.linspace(1, 2, 30)
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        stored = [
            file.create_dataset(str(i), data=np.where(gaps, np.nan, run.states))
            for i, run in enumerate(RUNS)
        ]
        runs = [jopinf.Trajectory(LONG_TS, states) for states in stored]
        options = {"inner_product": mass, "compute": jopinf.Compute(memory=2**14)}
        roms = [jopinf.fit(runs, "AH", rank=2, decoder=d, **options) for d in (None, 2)]
    linear_states, curved_states = (
        np.asarray(rom.predict(UNSEEN.states[0], LONG_TS).states) for rom in roms
    )
    assert np.isnan(curved_states[:, 4]).all() and roms[0].record.decoding is None
    expected = UNSEEN.states[:, ~gaps]
    assert gap(curved_states[:, ~gaps], expected) < 0.1 * gap(linear_states[:, ~gaps], expected)


def test_by_default_a_curved_decoder_is_kept_only_where_it_helps():
    capped, noise = jopinf.Choose(rank=2), np.random.default_rng(0).normal(size=(4, 81, 30))
    runs = [jopinf.Trajectory(LONG_TS, run.states) for run in RUNS]
    assert jopinf.fit(runs, "AH", choose=capped).basis.degree > 1
    flat_states = [
        run.states @ PLANE @ PLANE.T + 1e-3 * n for run, n in zip(RUNS, noise, strict=True)
    ]
    rom = jopinf.fit(
        [jopinf.Trajectory(LONG_TS, states) for states in flat_states], "AH", choose=capped
    )
    assert rom.basis.degree == 1 and not rom.record.decoding.kept


def test_each_output_gets_the_form_that_it_needs():
    rom = fit_curved_rom()
    energy, sensor, acceleration = rom.record.outputs
    assert [max(term.degree for term in output.form) for output in rom.record.outputs] == [2, 1, 1]
    assert jopinf.Term(1, jopinf.Params(through="inverse")) in acceleration.form
    assert len(sensor.form) == 2 and energy.error < 1e-5
    assert gap(rom.predict(UNSEEN.states[0], LONG_TS, params=4).outputs, UNSEEN.outputs) < 1e-6
    assert jopinf.evaluate(rom, UNSEEN).total.outputs["output 0"].relative < 1e-5
    slopes = rom.linearize(at=decode_exactly(np.array([0.5, -0.2])), params=4).C
    np.testing.assert_allclose(slopes, [[1, -0.4], [1, 2], [0.25, 0]], atol=1e-6)


def test_a_given_readout_is_kept_and_its_error_is_reported():
    with pytest.warns(jopinf.FitWarning, match="outputs are off.*output 0"):
        rom = jopinf.fit(RUNS, "AAp", basis=PLANE, readout="cA")
    outputs = np.vstack([rom.predict(r.states[0], LONG_TS, params=r.params).outputs for r in RUNS])
    expected = np.vstack([run.outputs for run in RUNS])
    errors = (
        np.sqrt(((outputs - expected) ** 2).mean(0))
        / np.mean([run.outputs.var(0) for run in RUNS], 0) ** 0.5
    )
    np.testing.assert_allclose([output.error for output in rom.record.outputs], errors, atol=1e-7)
    with pytest.raises(ValueError, match="readout takes"):
        jopinf.fit(RUNS, "A", rank=2, readout=jopinf.Term(1, by=lambda t, p, u: t))


def test_a_form_without_parameters_never_needs_them_for_its_outputs():
    runs = [dataclasses.replace(run, outputs=run.outputs[:, 2]) for run in RUNS]
    with pytest.warns(jopinf.FitWarning, match="outputs are off"):
        rom = jopinf.fit(runs, "A", basis=PLANE)
    assert rom.predict(UNSEEN.states[0], LONG_TS).ok
