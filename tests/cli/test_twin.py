"""Tests of the digital-twin commands: fits and predictions with tables, and `assimilate`.

The oracles are the library's predictions and the simulated runs of the rod in `tests/rod.py`.
"""

import dataclasses
import json
import pathlib
import re

import h5py
import numpy as np
import pytest

import jopinf
from jopinf.cli import main
from tests.io.test_signals import write_table
from tests.rod import SENSORS, ask, duty, rod_rom, training_runs, unseen_run
from tests.systems import STARTS, TS, A, B, pulse, solve


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work in a temporary folder that holds the rod's ROM and its state at ambient temperature."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jopinf.cli.session.Session.start_jax", lambda self: None)
    rod_rom().save("rom.h5")
    np.save("cold.npy", unseen_run().states[0])


@pytest.fixture
def run(capsys):
    """Return a function that runs a command, checks its exit code and returns what it printed."""

    def call(line, code=0):
        assert main(line.split()) == code, capsys.readouterr().err
        return capsys.readouterr()

    return call


def test_fields_from_one_file_go_with_signals_from_a_table(run):
    for i, one in enumerate(training_runs()):
        np.savez(f"run{i}.npz", t=TS, T=one.states, h=one.params)
        write_table(
            "time,right,left,hottest", TS, *one.inputs.T[::-1], one.outputs[:, 0], name=f"{i}.csv"
        )
    files, tables = (
        " ".join(form.format(i) for i in range(5)) for form in ("run{}.npz", "--table {}.csv")
    )
    options = (
        "--form AApB --rank 6 --center-on-start --method standard --held --states T --params h"
    )
    done = run(f"fit {files} {tables} {options} --inputs left,right --outputs hottest -o new.h5")
    assert "hottest = max(T)" in done.out
    np.testing.assert_allclose(
        jopinf.load("new.h5").operators[2], rod_rom().operators[2], atol=0.05
    )
    assert "hottest" in run("evaluate new.h5 run1.npz --table 1.csv").out
    assert "given 2 times for 5" in run(f"fit {files} --table 0.csv --table 1.csv -o x.h5", 2).err
    assert "also an input" in run("predict new.h5 run1.npz --table 1.csv -o 1.csv --force", 2).err


def test_a_prediction_from_a_table_of_loads_with_its_error_bars(run):
    wanted = rod_rom().predict(**ask(unseen_run()), std=True)
    write_table("time,right,note,left", TS, duty(9)[:, 1], TS, duty(9)[:, 0])
    assert not run("predict rom.h5 loads.csv --params 1.1 --initial cold.npy --std -o out.npz").err
    for name in ("states", "std", "outputs", "outputs_std"):
        np.testing.assert_allclose(np.load("out.npz")[name], getattr(wanted, name), rtol=1e-3)
    done = run("predict rom.h5 loads.csv --params 1.1 --std -o out.csv")
    assert "starts as the first training run did; or give --initial" in done.err
    back = jopinf.read("out.csv")
    np.testing.assert_allclose(back.states, wanted.states, rtol=1e-6)
    np.testing.assert_allclose(back.outputs, wanted.outputs, rtol=1e-6)
    assert "pass --params" in run("predict rom.h5 loads.csv -o none.npz", 2).err
    write_table("time,a,b", TS, *duty(9).T)
    assert "nor the inputs 'left', 'right'" in run("predict rom.h5 loads.csv -o x.npz", 2).err
    run("predict rom.h5 loads.csv --inputs a,b --params 1.1 -o x.npz")


def test_a_sparse_table_with_a_fan_that_changes_and_arrays_of_loads(run):
    fan = np.repeat([0.5, 1.7, 0.9], 27)
    wanted = rod_rom().predict(**ask(unseen_run(), params=fan)).states
    rows = np.r_[0:81:9, 80]
    write_table("t [s],left,right,h", TS[rows], *duty(9)[rows].T, fan[rows])
    np.savez("loads.npz", t=TS, left=duty(9)[:, 0], right=duty(9)[:, 1], h=fan)
    for name in ("loads.csv", "loads.npz"):
        run(f"predict rom.h5 {name} --times 0:4:81 -o out.npz --force")
        np.testing.assert_allclose(np.load("out.npz")["states"], wanted, rtol=1e-6)


def test_loads_without_names_serve_a_small_state(run):
    driven = solve(lambda t, x: A @ x + B @ pulse(t), STARTS[0], TS, inputs=pulse)
    rom = jopinf.fit(driven, "AB", basis=False)
    rom.save("small.h5")
    write_table("t,a,b", TS, *pulse(TS).T)
    run("predict small.h5 loads.csv -o out.npz")
    wanted = rom.predict(STARTS[0], TS, inputs=pulse(TS)).states
    np.testing.assert_allclose(np.load("out.npz")["states"], wanted, atol=1e-4)


def test_sensors_give_the_parameter_and_the_field(run):
    test = unseen_run()[40:]
    write_table("t,left,right,a,b,c", test.ts, *test.inputs.T, *test.states[:, SENSORS].T)
    table = pathlib.Path("loads.csv")
    # The last sensor's reading at t = 2.5 is removed.
    table.write_text(re.sub(r"(?m)^(2\.5,.*,)[\d.]+$", r"\1", table.read_text()))
    line = "assimilate rom.h5 loads.csv --at (0.13),12,T(0.83) --noise 0.05 -o out.npz --json"
    found = json.loads(run(line).out)
    assert found["names"] == ["h"] and found["identified"] == [True]
    assert abs(found["params"][0] - 1.1) < 3 * found["params_std"][0] < 0.1
    field = np.load("out.npz")
    assert np.mean(np.abs(field["states"] - test.states) < 1.96 * field["std"]) > 0.9
    assert "3 columns, but the ROM has 4 outputs" in run("assimilate rom.h5 loads.csv", 2).err
    assert "takes no --table" in run(f"{line} --table loads.csv", 2).err


@pytest.mark.slow
def test_columns_that_are_named_like_outputs_are_their_sensors(run):
    test = unseen_run()
    write_table(
        "t,gauge [K],left,right,hottest", TS, test.outputs[:, 3], *test.inputs.T, test.outputs[:, 0]
    )
    words = run(
        "assimilate rom.h5 loads.csv --initial cold.npy --sensors gauge,hottest --noise 0.1,0.2"
    ).out.split()
    assert words[0] == "h" and abs(float(words[1]) - 1.1) < 3 * float(words[3]) < 0.1


def test_names_match_with_or_without_units_and_other_units_are_converted(run):
    layout = dataclasses.replace(rod_rom().layout, inputs=("left [W]", "right"), time_unit="")
    dataclasses.replace(rod_rom(), layout=layout).save("rom.h5")
    wanted = rod_rom().predict(**ask(unseen_run())).states
    write_table("t,T,right [W],left,h [1/s]", TS, TS, *duty(9).T[::-1], 1.1 + 0 * TS)
    run("predict rom.h5 loads.csv -o out.npz")
    np.testing.assert_allclose(np.load("out.npz")["states"], wanted, rtol=1e-6)
    write_table("t [min],left [kW],right", TS, *(duty(9) / [1000, 1]).T)
    said = run("predict rom.h5 loads.csv --params 1.1 -o kW.npz").err
    assert "is in kW, where W is needed, so it was converted" in said and "are in 'min'" in said
    np.testing.assert_allclose(np.load("kW.npz")["states"], wanted, rtol=1e-6)
    write_table("t,left [V],right", TS, *duty(9).T)
    assert "is in V, where W" in run("predict rom.h5 loads.csv --params 1.1 -o x.npz", 2).err


def test_the_last_row_of_switch_times_goes_on_if_it_holds(run):
    loads = np.where(TS[:, None] < 2, [0.8, 0], [0, 0.5])
    write_table("t,left,right", [0, 2], [0.8, 0], [0, 0.5])
    line = "predict rom.h5 loads.csv --params 1.1 --times 0:4:81 -o out.npz --force"
    run(line)
    wanted = rod_rom().predict(**ask(unseen_run(), inputs=loads)).states
    np.testing.assert_allclose(np.load("out.npz")["states"], wanted, rtol=1e-6)
    assert "the table ends at t = 2, before 4" in run(f"{line} --not-held", 2).err
    late = dataclasses.replace(rod_rom().domain, held="before")
    dataclasses.replace(rod_rom(), domain=late).save("rom.h5")
    assert "pass --held if it acts from its time on" in run(line).err


def test_a_run_with_a_dataset_for_each_time_is_no_table_of_loads(run):
    test = unseen_run()[40:]
    with h5py.File("steps.h5", "w") as file:
        file.update({"t": test.ts, "left": test.inputs[:, 0], "right": test.inputs[:, 1]})
        file.update({f"step_{k}/T": state for k, state in enumerate(test.states)})
    run("predict rom.h5 steps.h5 --params 1.1 -o out.npz")
    np.testing.assert_allclose(np.load("out.npz")["states"], test.states, atol=0.1)
