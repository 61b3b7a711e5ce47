"""Tests that inputs and outputs from another file are matched to the snapshots by time."""

import pathlib

import numpy as np
import pytest

import jopinf

TS = np.linspace(0, 2, 5)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work in a temporary folder with a run, whose file also holds a signal named "own"."""
    monkeypatch.chdir(tmp_path)
    np.savez("run.npz", t=TS, T=np.outer(TS, [1, 2, 3]), own=7 * TS)


def write_table(header, *columns, name="loads.csv"):
    """Write the columns to a CSV file, with six significant digits."""
    np.savetxt(name, np.transpose(columns), "%.6g", ",", header=header, comments="")


def read(**options):
    """Read the run in run.npz with the table in loads.csv."""
    return jopinf.read("run.npz", **{"states": "T", "table": "loads.csv"} | options)


def test_a_finer_table_in_another_order_gives_its_values_at_the_snapshots():
    fine_ts = np.linspace(0, 3, 91)
    write_table("drag,time,power", fine_ts**2, fine_ts, 2 * fine_ts)
    run = read(inputs=["power", "own"], outputs="drag")
    np.testing.assert_allclose(run.inputs, np.c_[2 * TS, 7 * TS], atol=1e-5)
    np.testing.assert_allclose(run.outputs[:, 0], TS**2, atol=1e-5)
    assert (run.layout.inputs, run.layout.outputs) == (("power", "own"), ("drag",))
    reread = read(like=run.layout)
    np.testing.assert_array_equal(reread.inputs, run.inputs)
    np.testing.assert_array_equal(reread.outputs, run.outputs)
    np.testing.assert_array_equal(read(inputs=2).inputs, run.inputs[:, :1])


@pytest.mark.parametrize(
    ("held", "expected"),
    [(True, [1, 1, 5, 5, 3]), ("before", [1, 5, 5, 3, 3]), (False, [1, 3, 5, 4, 3])],
)
def test_a_coarser_table_is_held_or_interpolated_as_held_specifies(held, expected):
    write_table("t,power", [0, 1, 2], [1, 5, 3])
    np.testing.assert_array_equal(read(inputs="power", held=held).inputs.ravel(), expected)


def test_a_table_that_does_not_match_the_run_gives_a_warning_or_an_error():
    write_table("t,power", [0, 1, 2], [1, 5, 3])
    with pytest.warns(UserWarning, match="joined by straight lines"):
        read(inputs="power")
    with pytest.raises(ValueError, match=r"'power'.*name what to take"):
        read()
    with pytest.raises(ValueError, match=r"loads.csv.*'heat' matches 0 columns"):
        read(inputs="heat")
    write_table("t,power", [0, 0.2, 0.3, 1.5], [0, 9, 0, 0])
    with pytest.raises(ValueError, match=r"goes from t = 0 to 1.5, but the run from 0 to 2"):
        read(inputs="power")
    with pytest.warns(UserWarning, match="changes between the snapshots"):
        read(inputs="power", held=True)


def test_times_in_another_unit_are_converted():
    write_table("t [s],x,y", TS, -TS, TS**2, name="run.csv")
    write_table("t [ms],power [W]", 1000 * TS, 3 * TS)
    with pytest.warns(UserWarning, match="converted to 's'"):
        run = jopinf.read("run.csv", table="loads.csv", inputs="power [W]")
    np.testing.assert_allclose(run.inputs.ravel(), 3 * TS)


def write_function_object(path, header, rows):
    """Write the output file of an OpenFOAM function object, such as a probe."""
    path.parent.mkdir(parents=True)
    path.write_text(header + "".join(f"{row}\n" for row in rows))


def test_the_post_processing_of_an_openfoam_case_is_joined_across_a_restart():
    meshes = pytest.importorskip("tests.io.test_meshes")
    meshes.write_case(case := pathlib.Path("case"))
    ts, results = jopinf.read(case, states="p").ts, case / "postProcessing"
    fine_ts = np.linspace(ts[0], ts[-1], 10 * ts.size - 9)[1:]
    header, restart = "# Force coefficients\n# magUInf : 1\n#\n# Time \tCd \tCl\n", ts[2]
    # The first file goes on past the restart, with values of 99 that must be dropped.
    rows_before = (f"{t:g}\t{2 * t if t <= restart else 99:g}\t0" for t in fine_ts[:-3])
    write_function_object(results / "wing/0/coefficient.dat", header, rows_before)
    rows_after = (f"{t:g}\t{2 * t:g}\t0" for t in fine_ts[fine_ts > restart])
    write_function_object(results / f"wing/{restart:g}/coefficient.dat", header, rows_after)
    write_function_object(
        results / "flap/0/other.dat", "# Time \tCl\n", (f"{t:g}\t{t:g}" for t in fine_ts)
    )
    probes = "# Probe 0 (0.05 0.05 0)\n#       Probe             0\n#        Time\n"
    write_function_object(
        results / "probes/0/U", probes, (f"  {t:g}  ({t:g} {-t:g} 0)" for t in fine_ts)
    )
    run = jopinf.read(case, states="p", outputs=["Cd", "flap/Cl", "U_1"])
    np.testing.assert_allclose(run.outputs[1:], np.outer(ts[1:], [2, 1, -1]), rtol=1e-5)
    np.testing.assert_allclose(run.outputs[0, 0], 2 * fine_ts[0], rtol=1e-5)
    np.testing.assert_array_equal(jopinf.read(case, like=run.layout).outputs, run.outputs)
    with pytest.raises(ValueError, match="put its folder first, as in flap/Cl"):
        jopinf.read(case, states="p", outputs="Cl")


def test_names_that_stand_for_several_columns_keep_the_requested_order():
    np.savez("run.npz", t=TS, T=np.outer(TS, [1, 2, 3]), own=np.outer(TS, [7, 8]))
    write_table("t,P[1],P[2],Q,R", TS, TS, 2 * TS, 3 * TS, 4 * TS)
    run = read(inputs=["P", "Q", "own", "R"])
    np.testing.assert_allclose(run.inputs, np.outer(TS, [1, 2, 3, 7, 8, 4]))
