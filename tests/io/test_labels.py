"""Tests that the readers use the names, units and labels that a file holds.

Labels tell runs from signals, units are parsed and converted, and formats are known by content.
"""

import gzip
import pathlib
import shutil
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import jopinf
from jopinf.data.units import find_base_unit, in_seconds

RNG = np.random.default_rng(0)
TS, XS, NUS = 0.25 * np.arange(12), np.linspace(0, 1, 7), np.array([0.4, 0.1, 0.2, 0.8])
RUNS = RNG.normal(size=(4, 12, 7))
pytestmark = pytest.mark.filterwarnings("ignore:took ")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stack_runs(lengths=(12, 12, 12, 12), **columns):
    """Return a frame with the runs below each other. Each of `columns` has a value for each run."""
    frames = [
        pd.DataFrame({name: values[i] for name, values in columns.items()} | {"t": TS[:length]})
        .assign(x=RUNS[i, :length, 0], v=RUNS[i, :length, 1])
        for i, length in enumerate(lengths)
    ]  # fmt: skip
    return pd.concat(frames)


def interleave(frame):
    return frame.sort_values("t", kind="stable")


@pytest.mark.parametrize(
    ("frame", "params"),
    [
        (stack_runs(run=[1, 2, 3, 4]), None),
        (stack_runs(), None),
        (stack_runs((12, 9, 12, 5), case=["hot", "cold", "mild", "odd"], nu=NUS), NUS),
        (stack_runs(id=range(4), x0=NUS), NUS),
        (interleave(stack_runs(nu=NUS)), NUS),
        (interleave(stack_runs((12, 9, 12, 12), setup=list("dcba"))), None),
        (interleave(stack_runs(**{"Run ID": [7, 3, 9, 4]})), None),
    ],
)
def test_a_table_is_split_into_its_runs(frame, params):
    frame.to_csv("a.csv", index=False)
    runs = jopinf.read_runs("a.csv")
    assert len(runs) == 4
    for i, run in enumerate(runs):
        assert run.layout.names == ("x", "v") and (run.ts == TS[: len(run)]).all()
        np.testing.assert_allclose(run.states, RUNS[i, : len(run), :2])
        assert run.params is None if params is None else run.params.tolist() == [params[i]]
    with pytest.raises(ValueError, match="holds 4 runs"):
        jopinf.read("a.csv")


def test_runs_are_found_without_a_header_with_continuous_times_or_with_points():
    stack_runs(run=range(4)).to_csv("a.csv", index=False, header=False)
    np.testing.assert_allclose(jopinf.read("a.csv", run=2).states, RUNS[2, :, :2])
    stack_runs(run=range(4)).assign(t=np.arange(48)).to_csv("a.csv", index=False)
    assert jopinf.read("a.csv", run=1).ts[0] == 12
    with pytest.warns(UserWarning, match="read one run, though 'run' may count several"):
        assert len(jopinf.read("a.csv")) == 48
    # These columns look like a switch and a temperature, so they must not split the table.
    for labels in ([0, 1, 0, 1], [40, 41, 42, 43]):
        stack_runs(case=labels).assign(t=np.arange(48)).to_csv("a.csv", index=False)
        assert len(jopinf.read_runs("a.csv")) == 1
    stack_runs(sensor=[5, 6, 7, 9]).drop(columns="v").to_csv("a.csv", index=False)
    assert jopinf.read("a.csv").layout.names == ("sensor_5", "sensor_6", "sensor_7", "sensor_9")
    field = xr.DataArray(RUNS, {"run": range(4), "t": TS, "x": XS}, name="u")
    field.to_dataframe().to_csv("a.csv")
    np.testing.assert_allclose(jopinf.read("a.csv", run=3).states, RUNS[3])
    field[1].T.rename(x="depth").drop_vars("run").to_dataframe().to_csv("a.csv")
    np.testing.assert_allclose(jopinf.read("a.csv").states, RUNS[1])
    field[2].rename(x="Points:0").drop_vars("run").to_dataframe().to_csv("a.csv")
    np.testing.assert_allclose(jopinf.read("a.csv").states, RUNS[2])


def write_long_table():
    frame = pd.DataFrame({"time": TS, "wall": RUNS[0, :, 0], "core": RUNS[0, :, 1]})
    frame.melt("time").assign(unit="K").to_csv("a", index=False)


def write_groups():
    with h5py.File("a", "w") as file:
        for j, name in enumerate(("wall", "core")):
            file.update({f"{name}/time": TS, f"{name}/data": RUNS[0, :, j]})
            file[f"{name}/data"].attrs["Unit"] = "K"


def write_simulink():
    signals = np.zeros(2, [("values", object), ("label", object)])
    signals[:] = [(RUNS[0, :, :1], "wall"), (RUNS[0, :, 1:2], "core")]
    scipy.io.savemat("a", {"out": {"time": TS[:, None], "signals": signals}}, appendmat=False)


def write_vectors():
    with open("a", "wb") as file:
        np.savez(file, t=TS, wall=RUNS[0, :, 0], core=RUNS[0, :, 1], wall_unit="K")


def write_files():
    for j, name in enumerate(("wall", "core")):
        np.savetxt(f"a{j}", np.c_[TS, RUNS[0, :, j]], header=f"t {name}\ns K")


def write_named_axis():
    coordinates = {"time": TS, "sensor": ["wall", "core"]}
    xr.DataArray(RUNS[0, :, :2], coordinates, name="T", attrs={"units": "K"}).to_netcdf("a")


@pytest.mark.parametrize(
    "write",
    [write_long_table, write_groups, write_simulink, write_vectors, write_files, write_named_axis],
)
def test_signals_with_the_same_times_are_one_run(write):
    write()
    (run,) = jopinf.read_runs("a*")
    assert run.layout.units.get("wall") == (None if write is write_simulink else "K")
    for j, name in enumerate(("wall", "core")):
        np.testing.assert_allclose(run.layout.split(run.states)[name], RUNS[0, :, j])
    if write is not write_named_axis:
        assert jopinf.read("a*", inputs="core").layout.names == ("wall",)


def test_groups_with_the_same_times_stay_runs_if_numbered_or_on_request():
    with h5py.File("a.h5", "w") as file:
        for i in range(3):
            file.update({f"Re{i}00/t": TS, f"Re{i}00/lift": RUNS[i, :, 0]})
    assert len(jopinf.read_runs("a.h5")) == 3
    write_groups()
    assert len(jopinf.read_runs("a", run_axis=0)) == 2


@pytest.mark.parametrize("name", ["nu", "thickness"])
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
def test_a_dimension_of_a_parameter_is_the_axis_of_runs(name, order):
    field = xr.DataArray(RUNS, {name: NUS, "time": TS, "x": XS}, name="u")
    field.transpose(*np.take(field.dims, order)).to_netcdf("a.nc")
    scipy.io.savemat("a.mat", {name: NUS, "t": TS, "x": XS, "u": RUNS.transpose(order)})
    cases = [("a.nc", name), ("a.mat", name)]
    cases += [("a.nc", None)] if name == "nu" or order[0] == 0 else []
    for path, params in cases:
        runs = jopinf.read_runs(path, params=params)
        np.testing.assert_allclose([run.states for run in runs], RUNS)
        np.testing.assert_allclose([run.params for run in runs], NUS[:, None])


def test_two_dimensions_of_parameters_give_runs_but_one_of_components_does_not():
    coordinates = {"nu": [0.1, 0.2], "mu": [3, 5], "time": TS, "x": XS}
    field = xr.DataArray(RUNS.reshape(2, 2, 12, 7), coordinates, name="u")
    field.to_netcdf("a.nc")
    runs = jopinf.read_runs("a.nc")
    np.testing.assert_allclose([run.states for run in runs], RUNS)
    assert (runs[1].layout.params, runs[1].params.tolist()) == (("nu", "mu"), [0.1, 5])
    field.rename(mu="species").to_netcdf("b.nc")
    assert [run.states.shape for run in jopinf.read_runs("b.nc")] == [(12, 2, 7)] * 2


def test_a_series_takes_each_files_own_time():
    for name, i in zip("cab", range(3), strict=True):
        np.savetxt(f"{name}.txt", np.c_[XS, RUNS[0, i]], header=f"time = {5 * i} ms\nx u")
    run = jopinf.read("?.txt")
    assert (run.ts.tolist(), run.layout.time_unit) == ([0, 5, 10], "ms")
    np.testing.assert_allclose(run.states, RUNS[0, :3])


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("time [us]", 1e-6), ("Time (µs)", 1e-6), ("t/ns", 1e-9), ("time_ms", 1e-3),
        ("Time in hours", 3600), ("t [ps]", 1e-12), ("time [Ms]", 1e6), ("TIME [MS]", 1e-3),
        ("time (microsecs)", 1e-6), ("t [1e-3 s]", 1e-3), ("time [kyr]", 1e3 * 31557600),
        ("Zeit [Sek.]", 1), ("time,a\nμs", 1e-6), ("time [weeks]", 604800),
        ("Time (x1000 s)", 1e3), ("timeMs", 1e-3), ("t [10^-6 s]", 1e-6),
    ],
)  # fmt: skip
def test_units_of_time_are_parsed_from_the_header(header, seconds):
    full_header = f"{header},V" if "\n" in header else f"{header},a"
    np.savetxt("a.csv", np.c_[TS, RUNS[0, :, 0]], "%s", ",", header=full_header, encoding="utf-8")
    assert in_seconds(jopinf.read("a.csv").layout.time_unit) == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("unit", "powers", "factor"),
    [
        ("W/(m2.K)", {"kg": 1, "s": -3, "K": -1}, 1),
        ("W/mK", {"kg": 1, "m": 1, "s": -3, "K": -1}, 1),
        ("kNm", {"kg": 1, "m": 2, "s": -2}, 1e3), ("mm s-1", {"m": 1, "s": -1}, 1e-3),
        ("rpm", {"rad": 1, "s": -1}, np.pi / 30), ("mS", {"kg": -1, "m": -2, "s": 3, "A": 2}, 1e-3),
        ("deg F", {"K": 1}, 5 / 9), ("%", {}, 0.01), ("dB", None, 0), ("C", None, 0),
        ("9**9**9**9", None, 0), ("mPas", {"kg": 1, "m": -1, "s": -1}, 1e-3), ("Nm3/h", None, 0),
        ("As", {"A": 1, "s": 1}, 1), ("bar(g)", None, 0), ("days", {"s": 1}, 86400),
    ],
)  # fmt: skip
def test_units_are_reduced_to_si_base_units_or_left_unknown(unit, powers, factor):
    base = find_base_unit(unit)
    assert base is None if powers is None else base[:2] == (powers, pytest.approx(factor))


def test_runs_in_other_units_are_converted_or_refused():
    def write_and_read(header, *columns, **options):
        np.savetxt(
            "a.csv", np.transpose([TS, *columns]), "%s", ",", header=header, encoding="utf-8"
        )
        return jopinf.read("a.csv", inputs="power", **options)

    like = write_and_read("t,T [K],der(T),power [W]", 300 + TS**2, 2 * TS, 1 - TS).layout
    with pytest.warns(UserWarning, match="so it was converted"):
        run = write_and_read("t,power,T,der(T)\ns,kW,°C,K/s", 1 - TS, TS**2, 2 * TS, like=like)
    np.testing.assert_allclose(np.c_[run.states, run.derivatives], np.c_[273.15 + TS**2, 2 * TS])
    np.testing.assert_allclose(run.inputs[:, 0], 1000 * (1 - TS))
    with pytest.raises(ValueError, match="is in bar, where K is needed"):
        write_and_read("t,T [bar],power", TS**2, 1 - TS, like=like)
    run = write_and_read("t [ms],x [mm],der(x) [m/min],power", TS**2, 120 * TS, 1 - TS)
    np.testing.assert_allclose(run.derivatives[:, 0], 2 * TS)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        *((f"a.{ending}", b"", "is empty") for ending in ("csv", "npz", "mat", "h5", "vtu", "xmf")),
        ("a.csv.gz", gzip.compress(b"", mtime=0), "is empty"),
        ("a.csv", b"\n \n", "is empty"),
        ("a.csv", b"time,x\n", "empty but for a header"),
        ("a.nc", b"<!DOCTYPE html>\n<p>404</p>", "web page"),
        ("a.h5", b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "Git LFS"),
        ("a.vtu", b"\1\2\0 noise", "does not begin as a .vtu file"),
        ("a.plt", b"#Ptolemy Plot file\n0, 0\n1, 1\n", "Modelica"),
    ],
)
def test_a_refusal_names_the_cause(name, content, cause):
    pathlib.Path(name).write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        jopinf.read(name)


def test_a_format_is_known_by_its_content():
    scipy.io.savemat("a.txt", {"t": TS, "u": RUNS[0]}, appendmat=False, format="4")
    np.savetxt("b.vtk", np.c_[TS, RUNS[0]], header="t a b c d e f g")
    for name in ("a.txt", "b.vtk"):
        np.testing.assert_allclose(jopinf.read(name).states, RUNS[0])
    with zipfile.ZipFile("c.zip", "w") as archive:
        archive.writestr("modelDescription.xml", "")
    shutil.copy(pathlib.Path(__file__).parents[1] / "fixtures" / "format_1.h5", "d.h5")
    np.savez("e.npz")
    for name, cause in (("c.zip", "is an FMU"), ("d.h5", "is a ROM"), ("e.npz", "is empty")):
        with pytest.raises(ValueError, match=cause):
            jopinf.read(name)
