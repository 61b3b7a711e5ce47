"""Tests of reading a file or dataset for each step, many runs in one file, and NetCDF.

The last tests cover workbooks, columns that are not states, and unsupported formats.
"""

import gzip

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import jopinf
from jopinf.io import contents
from jopinf.io.reading import read_array
from jopinf.io.series import find_step_numbers

RNG = np.random.default_rng(0)
TS, XS = 0.25 * np.arange(12), np.linspace(0, 1, 7)
U, RUNS = RNG.normal(size=(12, 7)), RNG.normal(size=(5, 12, 7))
NUS = 0.1 * np.arange(1, 6)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_run_equals(run, ts=TS, states=U):
    np.testing.assert_allclose(run.ts, ts, rtol=1e-12, atol=1e-15)
    np.testing.assert_allclose(np.asarray(run.states), states, rtol=1e-14)


def write_netcdf(path, variables, **attributes):
    """Write a NetCDF 3 file. `variables` maps each name to its dimensions and its values."""
    with scipy.io.netcdf_file(path, "w") as file:
        for name, (axes, values) in variables.items():
            for axis, size in zip(axes, np.shape(values), strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, size)
            variable = file.createVariable(name, np.asarray(values).dtype, axes)
            variable[:] = values
            for key, value in attributes.get(name, {}).items():
                setattr(variable, key, value)


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        (["u_10", "u_8", "u_9"], [10, 8, 9]),
        (["v0.9.csv", "v0.10.csv", "v0.11.csv"], [9, 10, 11]),
        (["t0.1", "t0.15", "t0.2", "t1"], [0.1, 0.15, 0.2, 1]),
        (["uh/0", "uh/0_02", "uh/0_5"], [0, 0.02, 0.5]),
        (["run3_5", "run3_12", "run3_30"], [5, 12, 30]),
        (["n1_t1e-05", "n2_t2e-05", "n3_t0.001"], [1e-5, 2e-5, 1e-3]),
        (["a1_0", "a1_1", "a2_0", "a2_1_b"], None),
    ],
)
def test_step_numbers_are_found_in_names(names, numbers):
    step_numbers = find_step_numbers(names)
    assert numbers == (step_numbers if step_numbers is None else step_numbers.tolist())


@pytest.mark.parametrize("large", [False, True])
def test_a_file_for_each_step_is_read_as_one_run(large, monkeypatch):
    monkeypatch.setattr(contents, "LAZY_BYTES", 200 if large else 10**9)
    for i, (t, u) in enumerate(zip(TS, U, strict=True)):
        np.save(f"u_{5 * i}.npy", u)
        np.savez(f"s{i}.npz", t=t, u=u, x=XS, nu=0.5)
    assert_run_equals(run := jopinf.read("u_*.npy", dt=0.25))
    assert isinstance(run.states, np.memmap) == large
    with pytest.warns(UserWarning, match="numbers in the names"):
        assert_run_equals(jopinf.read("u_*.npy"), 20 * TS)
    assert_run_equals(run := jopinf.read("s*.npz", params="nu"))
    assert run.params.tolist() == [0.5]
    np.save("u_15.npy", U[0, :3])
    with pytest.raises(ValueError, match=r"\(3,\) in u_15.npy"):
        jopinf.read("u_*.npy", dt=1)


def test_a_missing_step_leaves_a_gap_in_the_times():
    for i in (0, 1, 2, 4):
        np.savetxt(f"u{i}.txt", U[i])
    with pytest.warns(UserWarning, match="have gaps"):
        assert_run_equals(jopinf.read("u*.txt", dt=0.25), TS[[0, 1, 2, 4]], U[[0, 1, 2, 4]])


def test_tables_of_points_are_read_as_fields_on_a_fixed_mesh():
    points, header = RNG.random((7, 3)), '"U:0","U:1","p","Points:0","Points:1","Points:2"'
    steps = [np.c_[u, 2 * u, 3 * u, points] for u in U]
    for i, step in enumerate(steps):
        np.savetxt(f"a.{i}.csv", step, delimiter=",", header=header, comments="")
    assert_run_equals(
        run := jopinf.read("a.*.csv", states="U", dt=0.25), states=np.stack([U, 2 * U], -1)
    )
    np.testing.assert_array_equal(run.layout.mesh.positions["point"], points)
    assert jopinf.read("a.3.csv", states="p").states.shape == (1, 7)
    long_table = np.c_[TS.repeat(7), np.tile(XS, 12), U.ravel()]
    np.savetxt("long.csv", long_table, delimiter=",", header="time,x,u", comments="")
    assert_run_equals(jopinf.read("long.csv"))
    np.savetxt("a.3.csv", steps[3][::-1], delimiter=",", header=header, comments="")
    with pytest.raises(ValueError, match="mesh changes over time"):
        jopinf.read("a.*.csv", states="p", dt=0.25)


def test_files_that_continue_in_time_are_joined_and_others_are_separate_runs():
    for i, rows in enumerate((slice(0, 5), slice(4, 9), slice(9, 12))):
        np.savez(f"restart{i}.npz", t=TS[rows], u=U[rows])
        np.savez(f"run{i}.npz", t=TS, u=RUNS[i])
    assert_run_equals(jopinf.read("restart*.npz"))
    assert_run_equals(jopinf.read_runs("run*.npz")[2], states=RUNS[2])


@pytest.mark.parametrize("kind", ["attribute", "scalar", "vector", "name"])
def test_a_dataset_for_each_step_is_read_as_one_run(kind):
    with h5py.File("a.h5", "w") as file:
        file["mesh/cells"] = np.ones((12, 3), int)
        for i, (t, u) in enumerate(zip(TS, U, strict=True)):
            name = f"u/{t:g}".replace(".", "_") if kind == "name" else f"step_{i}/u"
            file[name] = u
            if kind == "attribute":
                file[name].attrs["time"] = t
            if kind == "scalar":
                file[f"step_{i}/t"] = t
        if kind == "vector":
            file["time"] = TS
    if kind != "name":
        return assert_run_equals(jopinf.read("a.h5"))
    with pytest.warns(UserWarning, match="numbers in the names"):
        assert_run_equals(jopinf.read("a.h5"))


def write_well():
    """Write the runs in the layout of the data set The Well."""
    with h5py.File("a.h5", "w") as file:
        file.attrs.update(n_trajectories=5, simulation_parameters=["nu"])
        file.update(
            {"dimensions/time": TS, "dimensions/x": XS, "t0_fields/u": RUNS, "scalars/nu": NUS}
        )
        file["dimensions"].attrs["spatial_dims"] = ["x"]


def write_groups():
    with h5py.File("a.h5", "w") as file:
        for i, states in enumerate(RUNS):
            file.update({f"{i}/data": states, f"{i}/grid/t": TS, f"{i}/grid/x": XS})
            file[str(i)].attrs["nu"] = NUS[i]


def write_ensemble():
    axes = ("time", "member", "x")
    variables = {"time": (axes[:1], TS), "x": (["x"], XS), "nu": (["member"], NUS)}
    write_netcdf("a.h5", variables | {"u": (axes, RUNS.swapaxes(0, 1))})


def write_plain():
    scipy.io.savemat("a.h5", {"t": TS, "x": XS, "nu": NUS, "u": RUNS}, appendmat=False)


@pytest.mark.parametrize("write", [write_well, write_groups, write_ensemble, write_plain])
@pytest.mark.parametrize("large", [False, True])
def test_many_runs_are_read_from_one_file(write, large, monkeypatch):
    monkeypatch.setattr(contents, "LAZY_BYTES", 600 if large else 10**9)
    write()
    options = {"params": "nu"} | ({"run_axis": 0} if write is write_plain else {})
    runs = jopinf.read_runs("a.h5", **options)
    for run, states, nu in zip(runs, RUNS, NUS, strict=True):
        assert_run_equals(run, states=states)
        assert run.params.tolist() == [nu] and (run.layout.coordinates["x"] == XS).all()
    assert_run_equals(jopinf.read("a.h5", run=3, **options), states=RUNS[3])
    with pytest.raises(ValueError, match=r"holds 5 runs.*read_runs"):
        jopinf.read("a.h5", **options)


def test_a_pdebench_file_is_read_with_its_extra_time_and_its_parameter_attribute():
    with h5py.File("a.hdf5", "w") as file:
        file.update({"tensor": RUNS, "t-coordinate": 0.25 * np.arange(13), "x-coordinate": XS})
        file.attrs["Nu"] = 0.01
    with pytest.warns(UserWarning, match="took 'Nu' for the parameters"):
        (run,) = jopinf.read_runs("a.hdf5", runs=slice(4, None))
    assert_run_equals(run, states=RUNS[4])
    assert run.params.tolist() == [0.01]


def test_an_axis_before_time_gives_a_warning_that_it_may_count_runs():
    np.savez("a.npz", t=TS, u=RUNS)
    with pytest.warns(UserWarning, match="run_axis=0"):
        assert jopinf.read("a.npz").states.shape == (12, 5, 7)
    assert jopinf.read("a.npz", run_axis=False).states.shape == (12, 5, 7)


def test_hdf5_links_are_followed_and_unreadable_datasets_are_named():
    with h5py.File("data.h5", "w") as file:
        file["deep/u"] = U
    with h5py.File("a.h5", "w") as file:
        file.update(t=TS, u=h5py.ExternalLink("data.h5", "deep/u"), alias=h5py.SoftLink("/u"))
        file.update(loop=h5py.SoftLink("/"), gone=h5py.ExternalLink("gone.h5", "u"))
        file.create_dataset("packed", (4,), "f8", compression=32099, allow_unknown_filter=True)
    assert_run_equals(jopinf.read("a.h5"))
    with pytest.raises(ValueError, match=r"broken link to gone\.h5.*hdf5plugin"):
        jopinf.read("a.h5", states="gone")


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.uint16(40000).view("i2"), {"_Unsigned": "true", "scale_factor": np.float64(0.01)}, 400),
        (np.float32(-9999), {"valid_range": np.array([0, 100], "f4")}, np.nan),
        (np.int16(-32767), {"scale_factor": np.float64(0.01)}, np.nan),
        (np.float32(1e20), {"missing_value": np.float64(1e20)}, np.nan),
        (np.float32(9.969209968386869e36), {"missing_value": np.float32(-1)}, np.nan),
    ],
)
def test_netcdf_conventions_for_packed_and_missing_values_are_obeyed(stored, attributes, expected):
    write_netcdf(
        "a.nc",
        {"time": (["time"], TS), "u": (["time", "x"], np.full((12, 2), stored))},
        u=attributes,
    )
    np.testing.assert_allclose(jopinf.read("a.nc").states, expected)


def test_times_in_other_units_are_converted_or_refused():
    def write_and_read(name, unit, ts):
        write_netcdf(name, {"time": (["time"], ts), "u": (["time", "x"], U)}, time={"units": unit})
        return jopinf.read(name)

    like = write_and_read("a.nc", "days since 2000-01-01", TS).layout
    write_and_read("b.nc", "hours since 2000-01-03", 24 * TS)
    with pytest.warns(UserWarning, match="were converted"):
        assert_run_equals(jopinf.read("b.nc", like=like), TS + 2)
    with pytest.raises(ValueError, match="cannot be converted"):
        jopinf.pod(
            [jopinf.read("a.nc"), write_and_read("c.nc", "months since 2000-01-01", TS)], rank=1
        )
    for day in range(1, 4):
        variables = {"time": (["time"], [6.0]), "u": (["time", "x"], U[[day]])}
        write_netcdf(f"day{day}.nc", variables, time={"units": f"hours since 2000-01-0{day}"})
    assert_run_equals(jopinf.read("day*.nc"), [6, 30, 54], U[1:4])


def test_variables_of_different_sizes_are_stacked():
    np.savez("a.npz", t=TS, u=U, p=RUNS[0, :, :3].T)
    run = jopinf.read("a.npz", states=["u", "p"])
    assert_run_equals(run, states=np.c_[U, RUNS[0, :, :3]])
    assert jopinf.pod(run, rank=2)[0].transform.variables == {"u": 7, "p": 3}


def test_a_trajectory_drops_imaginary_noise_and_accepts_pandas_nullable_types():
    with pytest.warns(UserWarning, match="dropped as noise"):
        assert_run_equals(jopinf.Trajectory(TS, U + 1e-3j * RUNS[0]))
    frame = pd.DataFrame({"a": U[:, 0], "on": U[:, 1] > 0}).convert_dtypes()
    run = jopinf.Trajectory(TS, frame)
    assert_run_equals(run, states=np.c_[U[:, 0], U[:, 1] > 0])
    assert run.layout.names == ("a", "on")


def test_workbooks_gzipped_text_and_matrix_market_files_are_read():
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("data")
    for row in (["Rig 4"], [], ["time", *"abcdefg"], *np.c_[TS, U].tolist()):
        sheet.append(row)
    book.save("a.xlsx")
    np.savetxt("a.csv.gz", np.c_[TS, U], delimiter=",", header="t,a,b,c,d,e,f,g")
    for name in ("a.xlsx", "a.xlsx:data", "a.csv.gz"):
        assert_run_equals(run := jopinf.read(name))
        assert run.layout.names == tuple("abcdefg")
    mass = scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(7, 7))
    with gzip.open("M.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, mass, symmetry="symmetric")
    np.testing.assert_array_equal(read_array("M.mtx.gz").toarray(), mass.toarray())


@pytest.mark.parametrize(
    "header",
    [
        "Time Step,flow-time,delta-time,iters-per-timestep,cd",
        "Time_Iter,Cur_Time,Time_Step,rms[Rho],cd",
        "step,time,CFL,wall time (s),cd",
    ],
)
def test_a_solvers_bookkeeping_columns_are_left_out_with_a_warning(header):
    table = np.c_[500 + np.arange(12), TS, np.full(12, 0.25), 7 + np.arange(12) % 3, U[:, 0]]
    np.savetxt("a.csv", table, delimiter=",", header=header, comments="")
    with (
        pytest.warns(UserWarning, match="counters"),
        pytest.warns(UserWarning, match="bookkeeping"),
    ):
        assert_run_equals(jopinf.read("a.csv"), states=U[:, :1])


def test_coordinates_are_neither_times_nor_states():
    ts, xs = 0.05 + 0.05 * np.arange(41), np.linspace(0, 1, 16)
    field = np.outer(np.exp(-ts), np.sin(np.pi * xs))
    np.savetxt("by_node.txt", np.c_[xs, field.T])
    np.savetxt("bordered.txt", np.r_[np.r_[0, xs][None], np.c_[ts, field]])
    np.savetxt("named.txt", np.c_[xs, field[0]], header="x u")
    with pytest.warns(UserWarning, match="time_axis=1"):
        jopinf.read("by_node.txt")
    with pytest.warns(UserWarning, match="first row for coordinates"):
        assert_run_equals(jopinf.read("by_node.txt", time_axis=1, dt=0.05), ts - 0.05, field)
    with pytest.warns(UserWarning, match="first row for coordinates|took column 0"):
        assert_run_equals(jopinf.read("bordered.txt"), ts, field)
    with pytest.raises(ValueError, match="holds coordinates"):
        jopinf.read("named.txt")


@pytest.mark.parametrize(
    ("name", "content", "word"),
    [
        ("U", b"FoamFile\n{\n class volVectorField;\n}\n3\n(\n(1 0 0)\n)", "OpenFOAM"),
        ("a.dat", b'VARIABLES = "X", "U"\n' + 2 * b"ZONE I=2\n0 1\n1 2\n", "Tecplot"),
        ("a.xls", b"\xd0\xcf\x11\xe0\0", "Excel"),
        ("a.parquet", b"PAR1\0", "Parquet"),
        ("job.odb", b"\0\1", "Abaqus"),
        ("a.gz", gzip.compress(b"t a\n0 1\n1 2\n", mtime=0)[:-9], "cut short"),
    ],
)
def test_an_unsupported_format_is_named_in_the_error(name, content, word, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=word):
        jopinf.read(name)
