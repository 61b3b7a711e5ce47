"""Tests of reading tables as data loggers, spreadsheets and simulators write them."""

import pathlib

import numpy as np
import openpyxl
import pytest
import scipy.io

import jopinf
from jopinf.cli import main

VALUES = np.array([[0.5, -2.25], [0.75, 1.5], [0.125, 3.5], [-1.5, 0.25]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jopinf.cli.session.Session.start_jax", lambda self: None)


def write_and_read(header, first_column, delimiter=",", **options):
    """Write a table of a header, a first column and `VALUES`, and read it as a run."""
    rows = [
        delimiter.join(map(str, [first, *row]))
        for first, row in zip(first_column, VALUES, strict=True)
    ]
    pathlib.Path("a.txt").write_text(header + "\n".join(rows) + "\n")
    return jopinf.read("a.txt", **options)


@pytest.mark.parametrize(
    ("stamps", "ts"),
    [
        (["23:59:58", "23:59:59.5", "00:00:01", "00:01:00"], [0, 1.5, 3, 62]),
        (["11:59:00 AM", "12:00:00 PM", "12:01:00 PM", "1:00:00 PM"], [0, 60, 120, 3660]),
        ([f"2024-{day} 00:00" for day in ("02-28", "02-29", "03-01", "03-02")], [0, 1, 2, 3]),
        ([f"{day}/2023 00:00" for day in ("27/02", "28/02", "01/03", "02/03")], [0, 1, 2, 3]),
        ([f"2024-10-27T02:{t}:00" for t in ("00+02", "30+02", "00+01", "30+01")], [0, 1, 2, 3]),
    ],
)
def test_dates_and_clock_times_become_seconds(stamps, ts):
    unit = 1800 if "T" in stamps[0] else 86400 if "202" in stamps[0] else 1
    run = write_and_read("when,a,b\n", stamps)
    np.testing.assert_allclose(run.ts, unit * np.array(ts))
    np.testing.assert_array_equal(run.states, VALUES)


def test_ambiguous_dates_need_day_first():
    stamps = [f"0{i}/01/2023" for i in (1, 2, 3, 4)]
    with pytest.raises(ValueError, match="day_first"):
        write_and_read("date,a,b\n", stamps)
    for day_first, days in ((True, [0, 1, 2, 3]), (False, [0, 31, 59, 90])):
        np.testing.assert_allclose(
            write_and_read("date,a,b\n", stamps, day_first=day_first).ts / 86400, days
        )


def test_column_names_are_found_between_settings_and_units():
    header = "Logger\t3000\nChannels\t2\nSamples\t4\t4\n***End***\nTime\tlift\tdrag\ns\tN\tN\n"
    run = write_and_read(header, [0, 0.5, 1, 1.5], "\t")
    assert list(run.layout.names) == ["lift", "drag"]
    np.testing.assert_array_equal(run.states, VALUES)


@pytest.mark.parametrize(
    "setting",
    ["Sample rate: 4 kHz", "Delta_X,0.00025", "dt = 0.25 ms", "fs=0.004 MHz", "fs=4E6 mHz"],
)
def test_a_step_in_the_header_gives_the_times(setting):
    with pytest.warns(UserWarning, match="counters"), pytest.warns(UserWarning, match="header"):
        run = write_and_read(f"{setting}\nn,a,b\n", range(4))
    np.testing.assert_allclose(run.ts, 0.00025 * np.arange(4))
    np.testing.assert_array_equal(run.states, VALUES)


def test_a_last_time_that_repeats_is_left_out():
    with pytest.warns(UserWarning, match="last"):
        np.testing.assert_array_equal(write_and_read("t,a,b\n", [0, 1, 2, 2]).ts, [0, 1, 2])


def test_counters_and_copies_of_the_times_stay_states_with_a_warning():
    pathlib.Path("a.csv").write_text("t,a,b,deltaT\n0,5,0,3\n0.5,6,0.5,1\n1,7,1,4\n")
    with pytest.warns(match="'a'.*a counter"), pytest.warns(match="'b'.*copy of the times"):
        assert list(jopinf.read("a.csv").layout.names) == ["a", "b", "deltaT"]


def test_a_column_of_missing_value_markers_is_left_out():
    table = np.c_[0.1 * np.arange(4), VALUES, np.full(4, -1e300)]
    np.savetxt("probes", table, header="Time 0 1 2")
    with pytest.warns(UserWarning, match="marker"):
        np.testing.assert_array_equal(jopinf.read("probes").states, VALUES)


def test_numbers_that_a_spreadsheet_stored_as_text_are_read():
    book = openpyxl.Workbook()
    for row in [["t", "a", "b"], *np.c_[0.1 * np.arange(4), VALUES].astype(str).tolist()]:
        book.active.append(row)
    book.save("a.xlsx")
    np.testing.assert_array_equal(jopinf.read("a.xlsx").states, VALUES)


def test_a_table_of_points_with_a_column_for_each_time_and_field_is_read():
    xs, ts = np.array([0.0, 0.1, 0.4]), [0, 0.5, 1]
    labels = "   ".join(f"{name} @ t={t}" for t in ts for name in ("T (K)", "V (V)"))
    columns = [sign * (1 + t * xs) for t in ts for sign in (1, -1)]
    np.savetxt("a.txt", np.c_[xs, np.transpose(columns)], header=f"% x   {labels}", comments="")
    run = jopinf.read("a.txt", states="V")
    np.testing.assert_allclose(run.states, -1 - np.outer(ts, xs))
    np.testing.assert_allclose(run.layout.mesh.positions["point"][:, 0], xs)


def test_runs_are_read_from_a_matlab_cell_array():
    cells = np.empty((3, 2), object)
    for i in range(3):
        cells[i] = 0.1 * np.arange(4)[None], i * VALUES.T
    scipy.io.savemat("a.mat", {"runs": cells})
    states = [run.states for run in jopinf.read_runs("a.mat")]
    np.testing.assert_array_equal(states, [i * VALUES for i in range(3)])


def test_an_unsupported_format_is_named_in_the_error():
    pathlib.Path("a.tdms").write_bytes(b"TDSm" + bytes(64))
    with pytest.raises(ValueError, match="TDMS"):
        jopinf.read("a.tdms")


def test_inspect_shows_ranges_and_units(capsys):
    write_and_read("time,lift,drag\ns,kN,N\n", [0, 0.5, 1, 1.5])
    assert main(["inspect", "a.txt"]) == 0
    assert "lift -1.5 to 0.75 kN" in " ".join(capsys.readouterr().out.split())


def test_an_interval_in_millihertz_is_no_time_step():
    with pytest.raises(ValueError, match="no times"):
        write_and_read("Interval: 500 mHz\nc,a,b\n", [3, 1, 4, 1])
