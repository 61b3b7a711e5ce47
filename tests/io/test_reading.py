"""Tests of reading one run from one file of arrays or text.

Each test writes known values, and expects them back or a message that says what is wrong.
"""

from contextlib import nullcontext

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jopinf
from jopinf.io import contents
from jopinf.io.reading import read_array

TS = 1500 + 0.25 * np.arange(8)
X = np.round(np.sin(TS[:, None] * [1, 2, 3]) * [1, 2000, 0.001], 6)
FIELD = np.random.default_rng(0).normal(size=(8, 3, 4))


def assert_run_equals(run, ts=TS, states=X):
    np.testing.assert_allclose(run.ts, ts, rtol=1e-14)
    np.testing.assert_allclose(np.asarray(run.states), states, rtol=1e-14)


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update({f"run/{name}": array for name, array in arrays.items()})


def write_mat73(path, arrays):
    """Write a MATLAB 7.3 file, which is HDF5 with transposed arrays and a text header."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=np.atleast_2d(array).T).attrs["MATLAB_class"] = (
                np.bytes_("double")
            )
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "compressed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.mat": scipy.io.savemat,
    "struct.mat": lambda path, arrays: scipy.io.savemat(
        path, {"solution": arrays}, oned_as="column"
    ),
    "v73.mat": write_mat73,
    "a.h5": write_hdf5,
}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("name", WRITERS)
def test_binary_files_are_read_with_time_on_any_axis(name, axis, lazy, tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "LAZY_BYTES", 500 if lazy else 10**9)
    arrays = {
        "x": np.arange(4.0),
        "time": TS,
        "u": np.moveaxis(FIELD, 0, axis),
        "params": [1.0, 2],
        "inputs": X.T[:2],
    }
    WRITERS[name](tmp_path / name, arrays)
    run = jopinf.read(tmp_path / name)
    assert_run_equals(run, states=FIELD)
    np.testing.assert_array_equal(run.states[2:5, 1:], FIELD[2:5, 1:])
    assert run.params.tolist() == [1, 2] and (run.inputs == X[:, :2]).all()
    assert (type(run.states) is not np.ndarray) == (lazy and name in ("a.npz", "v73.mat", "a.h5"))


def test_netcdf_packing_fill_values_and_dimensions_are_obeyed(tmp_path):
    packed = np.arange(64, dtype="i2").reshape(8, 8)
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.update(time=TS, u=packed)
        file["time"].make_scale("time")
        file["u"].dims[1].attach_scale(file["time"])
        file["u"].attrs.update(scale_factor=0.5, add_offset=3.0, _FillValue=np.int16(9))
    assert_run_equals(
        jopinf.read(tmp_path / "a.nc"), states=np.where(packed == 9, np.nan, 3 + packed / 2).T
    )


@pytest.mark.parametrize("states", [X.astype("f4"), X.astype(int), X + 1e-9j, X.astype(">f8")])
def test_single_integer_nearly_real_and_big_endian_numbers_are_read(states, tmp_path):
    np.savez(tmp_path / "a.npz", t=TS[None], u=states)
    assert_run_equals(jopinf.read(tmp_path / "a.npz"), states=states.real)


@pytest.mark.parametrize(
    ("arrays", "message", "options"),
    [
        (
            {"t": TS, "u": X, "v": X},
            "'u', 'v' could each be the states; choose with states=",
            {"states": "u"},
        ),
        ({"t": TS, "time": 2 * TS, "u": X}, "choose with time=", {"time": "t"}),
        ({"t": TS[:3], "u": X[:3]}, "time_axis=0 or time_axis=1", {"time_axis": 0}),
        ({"x": np.arange(3.0), "u": X}, "dt=", {"dt": 0.25, "time_axis": 0}),
    ],
)
def test_an_ambiguous_file_is_refused_with_its_contents_and_the_option_to_give(
    arrays, message, options, tmp_path
):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(ValueError, match=message + r".*holds.*'u' \("):
        jopinf.read(tmp_path / "a.npz")
    np.testing.assert_array_equal(jopinf.read(tmp_path / "a.npz", **options).states, arrays["u"])


def test_without_times_the_time_axis_is_deduced_or_guessed_with_a_warning(tmp_path):
    smooth = 2 + np.sin(np.add.outer(np.linspace(0, 1, 30), np.linspace(0, 1, 50)))
    np.save(tmp_path / "a.npy", np.vstack([smooth, 1e3 * smooth]))
    assert jopinf.read(tmp_path / "a.npy", dt=1).states.shape == (50, 60)
    np.save(tmp_path / "a.npy", smooth)
    with pytest.warns(UserWarning, match="took axis 0.*time_axis=1"):
        assert len(jopinf.read(tmp_path / "a.npy", dt=1)) == 30


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"run": {"dt": 0.25, "u": X}}, "took 'run.dt'"),
        ({"dt": 0.25, "tspan": [0, 1.75], "u": X[:, :2]}, "took 'dt'"),
        ({"t": TS, "u": X[1:], "energy": X[:, 0]}, "took the vector 'energy'"),
    ],
)
def test_guesses_about_arrays_give_a_warning(arrays, message, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", arrays, oned_as="column")
    with pytest.warns(UserWarning, match=message):
        run = jopinf.read(tmp_path / "a.mat", time_axis=0)
    np.testing.assert_allclose(run.ts - run.ts[0], TS - TS[0])


def test_times_can_be_a_column_of_a_matrix(tmp_path):
    np.save(tmp_path / "a.npy", np.c_[TS, X])
    assert_run_equals(jopinf.read(tmp_path / "a.npy", time=0))
    with pytest.warns(UserWarning, match="pass time=0"):
        jopinf.read(tmp_path / "a.npy", dt=0.25, time_axis=0)
    with pytest.raises(ValueError, match="time= is empty"):
        jopinf.read(tmp_path / "a.npy", time=[])


def test_netcdf3_dimensions_bounds_and_unwritten_values_are_recognised(tmp_path):
    states = np.where(np.eye(8), np.nan, np.arange(64.0).reshape(8, 8))
    with scipy.io.netcdf_file(tmp_path / "a.nc", "w") as file:
        for name, size in {"record": 8, "x": 8, "ends": 2}.items():
            file.createDimension(name, size)
        file.createVariable("time", "d", ["record"])[:] = TS
        file.createVariable("time_bnds", "d", ["record", "ends"])[:] = np.c_[TS, TS + 1]
        file.createVariable("u", "d", ["x", "record"])[:] = np.nan_to_num(
            states.T, nan=9.969209968386869e36
        )
    assert_run_equals(jopinf.read(tmp_path / "a.nc"), states=states)


def test_sparse_and_empty_matlab_73_arrays_are_read(tmp_path):
    write_mat73(tmp_path / "a.mat", {"t": TS, "u": X, "params": [0, 0]})
    matrix = scipy.sparse.csc_array(np.triu(X[:3]))
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file["params"].attrs["MATLAB_empty"] = 1
        file.update({"M/data": matrix.data, "M/ir": matrix.indices, "M/jc": matrix.indptr})
        file["M"].attrs["MATLAB_sparse"] = 3
    assert jopinf.read(tmp_path / "a.mat").params is None
    assert (read_array(f"{tmp_path}/a.mat:M").toarray() == matrix.toarray()).all()


class FailsIfUnpickled:
    """An object that fails the test if it is ever unpickled."""

    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


def test_pickles_complex_data_and_damaged_files_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([FailsIfUnpickled()]))
    np.savez(tmp_path / "a.npz", t=TS, u=X + 1j, extra=np.array([FailsIfUnpickled()]))
    (tmp_path / "cut.npz").write_bytes((tmp_path / "a.npz").read_bytes()[:200])
    for name, message in (
        ("a.npy", "never loaded"),
        ("a.npz", "complex.*np.stack"),
        ("cut.npz", "damaged"),
        ("no.npz", "does not exist"),
    ):
        with pytest.raises(ValueError, match=message):
            jopinf.read(tmp_path / name)


def format_table(delimiter=",", header="t,a,b,c\n", number="{:.6f}".format, end="\n"):
    """Return the times and the states as text, with each value formatted by `number`."""
    return header + "".join(delimiter.join(map(number, row)) + end for row in np.c_[TS, X])


def format_german(value):
    """Format a number with a decimal comma, and with points between the thousands."""
    return f"{value:,.6f}".translate({44: 46, 46: 44})


def format_numbered_table(header, delimiter=",", first="{}"):
    """Return the table with a leading column, which is the row's number formatted by `first`."""
    lines = format_table(delimiter, "").splitlines()
    return header + "".join(f"{first.format(i)}{delimiter}{line}\n" for i, line in enumerate(lines))


TEXTS = {
    "step counter": format_numbered_table('"TimeStep","Time","a","b","c"\n').encode(),
    "two indices": format_numbered_table(",Unnamed: 0,t,a,b,c\n", first="{0},{0}{0}").encode(),
    "unnamed row numbers": format_numbered_table('"t" "a" "b" "c"\n', " ", '"{}"').encode(),
    "commas in the header alone": format_numbered_table("# n,t/s,a,b,c\n", " ").encode(),
    "quoted names in brackets": format_numbered_table(
        '("Time Step" "flow-time" "a" "b" "c")\n', " "
    ).encode(),
    "names with spaces": format_numbered_table(
        "% Step   Time (s)   T (K), Point: 1   b   c\n", " "
    ).encode(),
    "solver's step": format_numbered_table("dt,t,a,b,c\n", first="0.1").encode(),
    "prediction with a band": format_numbered_table(
        "lower_0,t,states_0,states_1,states_2\n"
    ).encode(),
    "temperature": format_table(header="time,Ts,T(K),c\n").encode(),
    "prose": format_table(" ", "# solution at each time\n").encode(),
    "code fence": ("```csv\n" + format_table() + "```\n").encode(),
    "touching fields": format_table("", "", "{: .12E}".format).encode(),
    "openfoam vectors": "".join(
        f"{t}\t({a} {b} {c})\n" for t, (a, b, c) in zip(TS, X, strict=True)
    ).encode(),
    "comsol nodes": (
        "% X  "
        + "  ".join(f"u (K) @ t={t}" for t in TS)
        + "\n"
        + "".join(f"{i} {' '.join(map(str, row))}\n" for i, row in enumerate(X.T))
    ).encode(),
    "plain": format_table().encode(),
    "byte-order mark": format_table().encode("utf-8-sig"),
    "utf-16": format_table("\t", "t\ta\tb\tc\r\n", end="\r\n").encode("utf-16"),
    "utf-16 without a mark": format_table().encode("utf-16-be"),
    "code page": format_table(header="Zeit [µs],Höhe,b,c\n").encode("cp1252"),
    "old mac": format_table(header="t,a,b,c\r", end="\r").encode(),
    "comments": (
        format_table("  ", "# made by a solver\n% t a b c\n", end=" # ok\n") + "# end\n"
    ).encode(),
    "title and units": format_table(header="Run 7, 2024,,,\n\ntime,a,b,c\ns,m,m,m\n").encode(),
    "blank rows": format_table(end="\n,,,\n\n").encode(),
    "decimal commas": format_table(
        ";", "sep=;\nt;a;b;c\n", lambda v: f"{v:.6f}".replace(".", ",")
    ).encode(),
    "thousands": format_table(";", "t;a;b;c\n", format_german).encode(),
    "quoted": format_table(",", '"t","a","b","c"\n', lambda v: f'"{format_german(v)}"').encode(),
    "fortran": format_table("   ", "", lambda v: f" {v:.12E}".replace("E", "D")).encode(),
    "trailing delimiter": format_table(header="", end=",\n").encode(),
    "data frame": (
        ",t,a,b,c\n"
        + "".join(f"{i},{line}\n" for i, line in enumerate(format_table(header="").split()))
    ).encode(),
}
# These texts have columns besides the times and the states, which are left out with a warning.
WITH_EXTRA_COLUMNS = {*list(TEXTS)[:7], "data frame"}


@pytest.mark.parametrize("name", TEXTS)
def test_text_tables_are_read_in_many_dialects_and_encodings(name, tmp_path):
    (tmp_path / "a.csv").write_bytes(TEXTS[name])
    with (
        pytest.warns(UserWarning, match="left out") if name in WITH_EXTRA_COLUMNS else nullcontext()
    ):
        assert_run_equals(jopinf.read(tmp_path / "a.csv"))


@pytest.mark.filterwarnings("ignore:took .* for a state")
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,a,b\n0,1,2\n1,,3\n2,3,4\n", r"row 3, column 2 \('a'\) is empty"),
        ("t,a,b\n0,1,\n1,2,3\n2,3,4\n", "row 2, column 3 .* is empty"),
        ("t,a,b\n,1,2\n1,2,3\n2,3,4\n", "row 2, column 1 .* is empty"),
        ("0,oops,2\n1,2,3\n2,3,4\n", "row 1, column 2 holds 'oops'"),
        ("t,a\n0,1\n1,#N/A\n2,3\n", "row 3, column 2 .*'#N/A'"),
        ("0 1 2\n1 2\n2 3 4\n", "row 2 has 2 cells where the table has 3"),
        ("t\ta\n0\t1,234\n1\t2,345\n", "decimal="),
        ("a,b\n3,1\n1,2\n2,0\n", "dt="),
        ("", "no table"),
        ("t,a,b,c\n0,NA,NA,NA\n1,2,3,4\n2,3,4,5\n", "row 2, column 2 .*'NA'"),
        (",a,b\n0,3,1\n1,1,2\n2,2,0\n", "dt="),
        ("t a\n0 1\n1 (2.5)\n2 3\n", "row 3, column 2"),
        ("% x u @ t=0 u @ t=1 u @ t=0\n0 1 2 3\n1 2 3 4\n", "one run to each file"),
        pytest.param('t,a\n0,"' + "x" * 200000 + "\n1,2\n", "row 2, column 2", id="open quote"),
    ],
)
def test_bad_text_is_refused_with_its_row_and_column_or_a_remedy(content, message, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        jopinf.read(tmp_path / "a.csv")


@pytest.mark.filterwarnings("ignore:left out 0 as counters")
@pytest.mark.parametrize(
    ("content", "options", "message", "ts"),
    [
        (",0,1\n0,0.5,3\n1,0.75,1\n", {}, "took column 1", [0.5, 0.75]),
        ("1 0.5 3\n2 0.75 1\n", {}, "took column 0", [1, 2]),
        ("s,T\n0,300\n1,301\n2,305\n", {}, "took column 0", [0, 1, 2]),
        ("0,1,2\n0.5,3,1\n1,1,2\n", {"time": 0}, "took row 1", [0.5, 1]),
        ("9 9 9 9 9\n" * 4, {"dt": 1}, "took axis 0", [0, 1, 2, 3]),
    ],
)
def test_guesses_about_text_give_a_warning(content, options, message, ts, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.warns(UserWarning, match=message):
        assert jopinf.read(tmp_path / "a.csv", **options).ts.tolist() == ts


def test_columns_are_chosen_by_name_number_or_range(tmp_path):
    (tmp_path / "a.csv").write_text("k,time (s),x,y,force\n7,0,1,2,3\n7,1,4,5,6\n")
    for states in (None, ["x", 3], "2:4"):
        run = jopinf.read(tmp_path / "a.csv", states=states, params="k", inputs="force")
        assert (run.states.tolist(), run.inputs.tolist(), run.params.tolist()) == (
            [[1, 2], [4, 5]],
            [[3], [6]],
            [7],
        )


@pytest.mark.parametrize("style", ["%.3f", "%.4g"])
def test_rounded_even_times_are_restored_and_uneven_ones_are_kept(style, tmp_path):
    even_ts = np.arange(200) / 13
    for ts, expected in (
        (even_ts, even_ts),
        (even_ts**1.01, [float(style % t) for t in even_ts**1.01]),
    ):
        np.savetxt(tmp_path / "a.txt", np.c_[ts, -ts], style, header="t x")
        np.testing.assert_allclose(jopinf.read(tmp_path / "a.txt").ts, expected, rtol=3e-5)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("pinns_AC.mat", (201, 512)),
        ("pinns_burgers_shock.mat", (100, 256)),
        ("pysindy_burgers.mat", (101, 256)),
        ("pysindy_vonKarman_a.dat", (3000, 9)),
        ("pysindy_plasma_trajectories.txt", (2490, 21)),
        ("opinf_basis_example.npy", (200, 1200)),
    ],
)
def test_the_public_files_are_read_with_the_right_shape(name, shape, public_data):
    assert (
        jopinf.read(public_data / name, dt=1.0 if name.endswith("npy") else None).states.shape
        == shape
    )
