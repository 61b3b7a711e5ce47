"""Tests that mappings and the objects of pandas and xarray are matched by their names.

The oracle is mostly the same call with plain arrays in the ROM's own order.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray as xr

import jopinf
from tests.systems import gap

TS = np.linspace(0, 10, 101)
INPUTS = np.c_[1 + np.sin(TS**2 / 5), np.cos(TS)]
PARAMS = {"k": 1.2, "gain": 0.9, "size": 3.0}


def simulate(k, gain, size):
    """Return a frame of the states, inputs and output of a linear system. `size` has no effect."""
    system = [[-k, 0.5], [0.5, -1]], np.diag([gain, 1]), np.eye(2), np.zeros((2, 2))
    *_, states = scipy.signal.lsim(system, INPUTS, TS, X0=[1, 0])
    columns = ["wall", "core", "heater [W]", "fan", "sum"]
    return pd.DataFrame(np.c_[states, INPUTS, states.sum(1)], columns=columns)


@functools.cache
def fit_named_rom():
    """Fit a ROM to four runs, of which every other one lists its names in reverse order."""
    runs = []
    for i, (k, gain) in enumerate([(1, 1), (1.5, 0.7), (0.8, 0.6), (1.3, 1.2)]):
        params, order = {"k": k, "gain": gain, "size": 3.0}, slice(None, None, (-1) ** i)
        frame = simulate(**params)
        runs.append(
            jopinf.Trajectory(
                pd.Index(TS, name="t [s]"),
                frame[["wall", "core"][order]], inputs=frame[["heater [W]", "fan"][order]],
                outputs=frame["sum"], params=pd.Series(params)[order],
            )
        )  # fmt: skip
    return jopinf.fit(runs, "AA[p0]BB[p1]", basis=False, readout="A")


FRAME = simulate(**PARAMS)
DATASET = xr.Dataset.from_dataframe(FRAME.set_index(pd.Index(TS, name="time")))


def predict_states(**changes):
    """Predict the states of `FRAME` from plain arrays, with any arguments replaced by `changes`."""
    arguments = {"x0": [1, 0], "ts": TS, "params": [*PARAMS.values()], "inputs": INPUTS}
    return fit_named_rom().predict(**arguments | changes).states


def test_runs_in_any_order_of_names_make_one_rom():
    layout = fit_named_rom().layout
    assert (layout.params, layout.outputs) == (("k", "gain", "size"), ("sum",))
    assert gap(predict_states(), FRAME[["wall", "core"]].to_numpy()) < 5e-3


@pytest.mark.parametrize(
    "changes",
    [
        {"x0": FRAME.iloc[0, ::-1], "inputs": FRAME.iloc[:, ::-1]},
        {"x0": {"core": 0, "wall": 1}, "inputs": {"fan": INPUTS[:, 1], "heater": INPUTS[:, 0]}},
        {"x0": DATASET.isel(time=0), "inputs": DATASET, "ts": DATASET.time},
        {"inputs": DATASET[["fan", "heater [W]"]].to_dataarray()},
        {"inputs": jopinf.kernels.Samples(TS, FRAME[["fan", "heater [W]"]])},
        {"inputs": FRAME.to_records(index=False)},
        {"inputs": {"fan": jnp.cos, "heater": lambda t: 1 + jnp.sin(t**2 / 5)}},
        {"params": {"gain": 0.9, "k": 1.2}},
        {"params": pd.Series(PARAMS)[::-1]},
        {"params": {"gain": np.full(TS.size, 0.9), "k": 1.2}},
        {"params": pd.DataFrame(PARAMS, TS).iloc[:, ::-1]},
    ],
)
def test_predict_matches_names(changes):
    assert gap(predict_states(**changes), predict_states()) < 1e-4


def test_a_mapping_works_under_grad_and_in_steady_state():
    def predict_final_wall(params):
        return predict_states(params=params)[-1, 0]

    named_gradient, plain_gradient = (
        jax.grad(predict_final_wall)({"k": 1.2, "gain": 0.9}),
        jax.grad(predict_final_wall)(np.array([1.2, 0.9, 3])),
    )
    np.testing.assert_allclose([named_gradient["k"], named_gradient["gain"]], plain_gradient[:2])
    steady = fit_named_rom().steady_state(
        params={"gain": 0.9, "k": 1.2}, inputs={"fan": 0, "heater": 1}
    )
    assert gap(steady, np.linalg.solve([[1.2, -0.5], [-0.5, 1]], [0.9, 0])) < 5e-3


def test_other_units_are_converted():
    with pytest.warns(UserWarning, match="in kW, where W is needed, so it was converted"):
        states = predict_states(inputs={"heater [kW]": INPUTS[:, 0] / 1000, "fan": INPUTS[:, 1]})
    assert gap(states, predict_states()) < 1e-9
    with pytest.warns(UserWarning, match="are in 'ms', and were converted to 's'"):
        assert gap(predict_states(ts=pd.Series(1000 * TS, name="time_ms")), predict_states()) < 1e-9
    with pytest.warns(UserWarning, match="rows of inputs are labelled from 0 to 20"):
        predict_states(inputs=FRAME.set_index(2 * TS))


def test_derivatives_are_matched_to_their_states_by_name():
    rates = {"der(core)": TS, "dwall/dt": -TS}
    run = jopinf.Trajectory(TS, FRAME[["wall", "core"]], derivatives=rates)
    np.testing.assert_array_equal(run.derivatives, np.c_[-TS, TS])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"params": {"k": 1.2}}, "params lacks 'gain'"),
        ({"params": {"k": 1.2, "gain": 1, "sise": 3}}, "params has 'sise', but the ROM's are 'k'"),
        ({"inputs": FRAME[["fan", "sum"]]}, "where 'heater .W.', 'fan' are needed"),
        ({"x0": {"wall": 1}}, "x0 lacks 'core'"),
    ],
)
def test_names_that_do_not_fit_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        predict_states(**changes)


@pytest.mark.slow
def test_readings_are_matched_to_their_sensors():
    readings = FRAME[["core", "wall"]]
    options = {"at": ["wall", "core"], "x0": [1, 0], "inputs": FRAME, "noise": 1e-3}
    assert (
        gap(jopinf.assimilate(fit_named_rom(), TS, readings, **options).params, [1.2, 0.9, 3])
        < 0.01
    )


def test_a_field_is_matched_by_its_dimensions_and_coordinates():
    xs, ys = np.arange(3.0), np.arange(3.0) + 5
    values = np.exp(-TS / 9)[:, None, None] * (xs[:, None] + ys**2)
    field = xr.DataArray(values, {"time": TS, "x": xs, "y": ys}, name="T", attrs={"units": "K"})
    field.time.attrs["units"] = "ms"
    reordered = field.transpose("y", "time", "x").sortby("x", ascending=False)
    runs = [jopinf.Trajectory(array.time, array) for array in (field, reordered)]
    rom = jopinf.fit(runs, "A", rank=1)
    assert (rom.layout.units, rom.layout.time_unit) == ({"T": "K"}, "ms")
    assert rom.record.projection_error < 1e-9
    assert gap(rom.predict(reordered.isel(time=0), TS).states, values) < 1e-5
