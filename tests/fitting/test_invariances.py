"""Tests that results do not depend on the storage of arrays, the memory budget or the scaling.

The file also covers single precision, and the warnings about badly scaled or centred data.
"""

import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jopinf
from jopinf import Compute, FitWarning, Intervals, Status, Term, Trajectory, Transform
from tests.systems import (
    MODES,
    STARTS,
    TS,
    A,
    H,
    embedded,
    gap,
    quadratic_rom,
    quadratic_runs,
    spiral,
)

DTYPES = st.sampled_from([">f8", ">f4", "<f4", np.longdouble, ">i4", "<i8", "<u2"])
LAYOUTS = st.sampled_from(
    [np.asfortranarray, lambda a: a[::-1].copy()[::-1], lambda a: np.repeat(a, 2, -1)[..., ::2]]
)


@pytest.mark.slow
@given(dtype=DTYPES, layout=LAYOUTS)
def test_any_storage_gives_the_result_of_native_float64(dtype, layout):
    def fit_and_predict(store):
        ts, states = np.arange(81), np.round(3e4 + 2e4 * spiral(TS))
        run = Trajectory(
            store(ts), store(states), params=store(np.array([2])), inputs=store(ts // 2 + ts)
        )
        rom = jopinf.fit(run, "cAp", basis=False, method="standard", derivative="compact")
        prediction = rom.predict(
            run.states[0], store(ts), params=run.params, inputs=store(ts // 2 + ts)
        )
        return prediction.states, rom.basis.decode(store(states)), rom.basis.encode(store(states))

    expected_arrays = fit_and_predict(lambda a: a.astype(float))
    for actual, expected in zip(
        fit_and_predict(lambda a: layout(a.astype(dtype))), expected_arrays, strict=True
    ):
        np.testing.assert_allclose(actual, expected, rtol=1e-10)


@given(dtype=DTYPES)
def test_the_kernels_take_any_storage(dtype):
    operator, x0, ts = (np.array(a, dtype) for a in ([[0, 1], [0, 0]], [1, 2], [0, 1, 3]))
    model = jopinf.Model.of("A", [operator], scale=1.0)
    np.testing.assert_allclose(
        jopinf.kernels.rollout(model, x0, ts).states[:, 0], [1, 3, 7], rtol=1e-5
    )
    np.testing.assert_allclose(model(0, x0), [2, 0])


@pytest.mark.slow
@given(memory=st.sampled_from([2e3, 3e4, 1e6]), cores=st.integers(1, 2))
def test_the_memory_budget_changes_no_prediction(memory, cores):
    rom = jopinf.fit(
        embedded(quadratic_runs(0.002)), "AH", rank=3, compute=Compute(memory, cores=cores)
    )
    actual, expected = (
        r.predict(MODES @ STARTS[0], TS).states for r in (rom, quadratic_rom(0.002))
    )
    assert gap(actual, expected) < 1e-8


@given(edge=st.sampled_from([4.0, 8.0, 6.0, 4 + 1e-12, 8 - 1e-12]))
@pytest.mark.slow
def test_an_interval_edge_at_or_beyond_the_end_of_the_data_does_not_change_the_fit(edge):
    # The run is the closed-form solution of x′ = −x + f, where f jumps from 1 to −3 at t = 2.
    run = Trajectory(TS, np.where(TS <= 2, 1 - np.exp(-TS), -3 + (4 - np.exp(-2)) * np.exp(2 - TS)))
    rom = jopinf.fit(
        run, ["A", Term(0, Intervals([0, 2, edge, 12]))], basis=False, method="standard"
    )
    np.testing.assert_allclose(rom.model.matrix, [[-1, 1, -3, 0]], atol=1e-4)


def test_times_rounded_to_float32_are_even_and_a_discrete_model_reaches_any_horizon():
    ts = np.arange(2000) * 0.01
    rom = jopinf.fit(Trajectory(ts.astype("f4"), spiral(ts, 0)), "A", basis=False, discrete=True)
    end = 10**6 * float(rom.model.step)
    np.testing.assert_allclose(
        rom.predict([1, 0], [0, end]).states[-1], spiral(np.array([1e4]), 0)[0], atol=1e-4
    )


def test_a_stable_model_reaches_any_time_and_running_out_of_steps_is_no_divergence():
    rom, x0 = quadratic_rom(), MODES @ STARTS[0]
    assert np.abs(rom.predict(x0, [0, 1e12]).states[-1]).max() < 1e-8
    prediction = rom.predict(x0, TS, integrator=jopinf.Integrator(max_steps=3))
    assert not prediction.ok and prediction.status == Status.OUT_OF_STEPS


def test_a_constant_variable_is_not_scaled_up():
    states = np.c_[spiral(TS), np.full(TS.size, 1.225)]
    transform = Transform(center=True, scale=True, variables=3)
    rom = jopinf.fit(Trajectory(TS, states), "cA", energy=0.9999, transform=transform)
    assert rom.rank == 2 and gap(rom.predict(states[0].astype("f4"), TS).states, states) < 1e-4


def test_centring_without_the_terms_of_lower_degree_is_warned_of():
    with pytest.warns(FitWarning, match=r"centring.*degrees 0,"):
        jopinf.fit(Trajectory(TS, spiral(TS)), "A", rank=2, transform=Transform(center=True))


@pytest.mark.parametrize("points", [1, 40])
def test_small_quantities_that_were_not_declared_as_variables_are_warned_of(points):
    large = 1e3 * spiral(TS) + 10 * np.random.default_rng(0).normal(size=(TS.size, 2))
    states = np.repeat(np.c_[large, 1e-2 * spiral(TS, 0.3, 5)], points, axis=1)
    with pytest.warns(FitWarning, match="smaller than the largest"):
        jopinf.fit(Trajectory(TS, states), "A", rank=2)


def test_a_float64_rom_is_refused_where_jax_would_truncate_it():
    rom, x0 = quadratic_rom(), MODES @ STARTS[0]
    pickled = pickle.dumps(rom)
    with jax.enable_x64(False):
        unpickled = pickle.loads(pickled)
        for use in (
            lambda r: r.predict(x0, TS),
            lambda r: r.basis.encode(x0),
            lambda r: r.model(0, STARTS[0]),
        ):
            for each_rom in (rom, unpickled):
                with pytest.raises(ValueError, match="jax_enable_x64"):
                    use(each_rom)
        with pytest.warns(UserWarning, match="truncates"):
            jopinf.Model.of("AH", [A, H])
    for each_rom in (unpickled, pickle.loads(pickled)):
        np.testing.assert_array_equal(each_rom.predict(x0, TS).states, rom.predict(x0, TS).states)


@pytest.mark.filterwarnings("ignore:refinement lowered")
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
def test_float32_works_through_the_public_functions(x64, tmp_path):
    runs = [Trajectory(TS, run.states.astype("f4")) for run in embedded(quadratic_runs(0.002))]
    with jax.enable_x64(x64):
        rom = jopinf.fit(
            runs, "AH", rank=3, dtype="float32", refine=True, tune=x64 and jopinf.Tune(steps=3)
        )
        rom.save(tmp_path / "rom.h5")
        rom = jopinf.fit(runs, "AH", start=jopinf.load(tmp_path / "rom.h5"), dtype="float32")
        x0 = runs[0].states[0]
        assert rom.predict(x0, TS).states.dtype == np.float32
        assert jopinf.evaluate(rom, runs[0]).total.relative < 0.02
        assert gap(jopinf.ensemble(rom, x0, TS, draws=50).band()[1], runs[0].states) < 0.05
        np.testing.assert_allclose(jopinf.project(rom.basis, 1, np.eye(12)), np.eye(3), atol=1e-5)
        assert gap(jopinf.to_opinf(rom).predict(x0, TS).T, runs[0].states) < 0.02
