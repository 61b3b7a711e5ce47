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
from tests.rod import (
    SENSORS,
    draw_loads,
    fit_rod_rom,
    make_arguments,
    simulate_training_runs,
    simulate_unseen_run,
)
from tests.systems import STARTS, TS, A, B, pulse, solve


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work in a temporary folder that holds the rod's ROM and its state at ambient temperature."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jopinf.cli.session.Session.start_jax", lambda self: None)
    fit_rod_rom().save("rom.h5")
    np.save("cold.npy", simulate_unseen_run().states[0])


@pytest.fixture
def run_command(capsys):
    """Return a function that runs a command, checks its exit code and returns what it printed."""

    def call(line, code=0):
        assert main(line.split()) == code, capsys.readouterr().err
        return capsys.readouterr()

    return call


def test_fit_takes_states_from_one_file_and_signals_from_a_table(run_command):
    for i, trajectory in enumerate(simulate_training_runs()):
        np.savez(f"run{i}.npz", t=TS, T=trajectory.states, h=trajectory.params)
        write_table(
            "time,right,left,hottest",
            TS,
            *trajectory.inputs.T[::-1],
            trajectory.outputs[:, 0],
            name=f"{i}.csv",
        )
    files, tables = (
        " ".join(pattern.format(i) for i in range(5)) for pattern in ("run{}.npz", "--table {}.csv")
    )
    options = (
        "--form AApB --rank 6 --center-on-start --method standard --held --states T --params h"
    )
    printed = run_command(
        f"fit {files} {tables} {options} --inputs left,right --outputs hottest -o new.h5"
    )
    assert "hottest = max(T)" in printed.out
    np.testing.assert_allclose(
        jopinf.load("new.h5").operators[2], fit_rod_rom().operators[2], atol=0.05
    )
    assert "hottest" in run_command("evaluate new.h5 run1.npz --table 1.csv").out
    assert (
        "given 2 times for 5"
        in run_command(f"fit {files} --table 0.csv --table 1.csv -o x.h5", 2).err
    )
    assert (
        "also an input"
        in run_command("predict new.h5 run1.npz --table 1.csv -o 1.csv --force", 2).err
    )


def test_predict_takes_a_table_of_loads_and_writes_error_bars(run_command):
    expected = fit_rod_rom().predict(**make_arguments(simulate_unseen_run()), std=True)
    write_table("time,right,note,left", TS, draw_loads(9)[:, 1], TS, draw_loads(9)[:, 0])
    assert not run_command(
        "predict rom.h5 loads.csv --params 1.1 --initial cold.npy --std -o out.npz"
    ).err
    for name in ("states", "std", "outputs", "outputs_std"):
        np.testing.assert_allclose(np.load("out.npz")[name], getattr(expected, name), rtol=1e-3)
    printed = run_command("predict rom.h5 loads.csv --params 1.1 --std -o out.csv")
    assert "starts as the first training run did; or give --initial" in printed.err
    written = jopinf.read("out.csv")
    np.testing.assert_allclose(written.states, expected.states, rtol=1e-6)
    np.testing.assert_allclose(written.outputs, expected.outputs, rtol=1e-6)
    assert "pass --params" in run_command("predict rom.h5 loads.csv -o none.npz", 2).err
    write_table("time,a,b", TS, *draw_loads(9).T)
    assert (
        "nor the inputs 'left', 'right'" in run_command("predict rom.h5 loads.csv -o x.npz", 2).err
    )
    run_command("predict rom.h5 loads.csv --inputs a,b --params 1.1 -o x.npz")


def test_predict_takes_loads_and_a_varying_parameter_from_a_coarse_table_or_arrays(run_command):
    fan = np.repeat([0.5, 1.7, 0.9], 27)
    expected = fit_rod_rom().predict(**make_arguments(simulate_unseen_run(), params=fan)).states
    rows = np.r_[0:81:9, 80]
    write_table("t [s],left,right,h", TS[rows], *draw_loads(9)[rows].T, fan[rows])
    np.savez("loads.npz", t=TS, left=draw_loads(9)[:, 0], right=draw_loads(9)[:, 1], h=fan)
    for name in ("loads.csv", "loads.npz"):
        run_command(f"predict rom.h5 {name} --times 0:4:81 -o out.npz --force")
        np.testing.assert_allclose(np.load("out.npz")["states"], expected, rtol=1e-6)


def test_a_rom_without_names_takes_the_columns_of_a_table_as_its_inputs(run_command):
    driven_run = solve(lambda t, x: A @ x + B @ pulse(t), STARTS[0], TS, inputs=pulse)
    rom = jopinf.fit(driven_run, "AB", basis=False)
    rom.save("small.h5")
    write_table("t,a,b", TS, *pulse(TS).T)
    run_command("predict small.h5 loads.csv -o out.npz")
    expected = rom.predict(STARTS[0], TS, inputs=pulse(TS)).states
    np.testing.assert_allclose(np.load("out.npz")["states"], expected, atol=1e-4)


def test_assimilate_estimates_the_parameter_and_the_field_from_sensors(run_command):
    unseen = simulate_unseen_run()[40:]
    write_table("t,left,right,a,b,c", unseen.ts, *unseen.inputs.T, *unseen.states[:, SENSORS].T)
    table = pathlib.Path("loads.csv")
    # The last sensor's reading at t = 2.5 is removed.
    table.write_text(re.sub(r"(?m)^(2\.5,.*,)[\d.]+$", r"\1", table.read_text()))
    line = "assimilate rom.h5 loads.csv --at (0.13),12,T(0.83) --noise 0.05 -o out.npz --json"
    estimate = json.loads(run_command(line).out)
    assert estimate["names"] == ["h"] and estimate["identified"] == [True]
    assert abs(estimate["params"][0] - 1.1) < 3 * estimate["params_std"][0] < 0.1
    field = np.load("out.npz")
    assert np.mean(np.abs(field["states"] - unseen.states) < 1.96 * field["std"]) > 0.9
    assert (
        "3 columns, but the ROM has 4 outputs" in run_command("assimilate rom.h5 loads.csv", 2).err
    )
    assert "takes no --table" in run_command(f"{line} --table loads.csv", 2).err


@pytest.mark.slow
def test_assimilate_takes_columns_named_like_outputs_as_readings_of_them(run_command):
    unseen = simulate_unseen_run()
    write_table(
        "t,gauge [K],left,right,hottest",
        TS,
        unseen.outputs[:, 3],
        *unseen.inputs.T,
        unseen.outputs[:, 0],
    )
    words = run_command(
        "assimilate rom.h5 loads.csv --initial cold.npy --sensors gauge,hottest --noise 0.1,0.2"
    ).out.split()
    assert words[0] == "h" and abs(float(words[1]) - 1.1) < 3 * float(words[3]) < 0.1


def test_names_match_with_or_without_units_and_other_units_are_converted(run_command):
    layout = dataclasses.replace(fit_rod_rom().layout, inputs=("left [W]", "right"), time_unit="")
    dataclasses.replace(fit_rod_rom(), layout=layout).save("rom.h5")
    expected = fit_rod_rom().predict(**make_arguments(simulate_unseen_run())).states
    write_table("t,T,right [W],left,h [1/s]", TS, TS, *draw_loads(9).T[::-1], 1.1 + 0 * TS)
    run_command("predict rom.h5 loads.csv -o out.npz")
    np.testing.assert_allclose(np.load("out.npz")["states"], expected, rtol=1e-6)
    write_table("t [min],left [kW],right", TS, *(draw_loads(9) / [1000, 1]).T)
    messages = run_command("predict rom.h5 loads.csv --params 1.1 -o kW.npz").err
    assert (
        "is in kW, where W is needed, so it was converted" in messages
        and "are in 'min'" in messages
    )
    np.testing.assert_allclose(np.load("kW.npz")["states"], expected, rtol=1e-6)
    write_table("t,left [V],right", TS, *draw_loads(9).T)
    assert (
        "is in V, where W" in run_command("predict rom.h5 loads.csv --params 1.1 -o x.npz", 2).err
    )


def test_the_last_row_of_a_table_stays_in_force_only_if_inputs_are_held(run_command):
    loads = np.where(TS[:, None] < 2, [0.8, 0], [0, 0.5])
    write_table("t,left,right", [0, 2], [0.8, 0], [0, 0.5])
    line = "predict rom.h5 loads.csv --params 1.1 --times 0:4:81 -o out.npz --force"
    run_command(line)
    expected = fit_rod_rom().predict(**make_arguments(simulate_unseen_run(), inputs=loads)).states
    np.testing.assert_allclose(np.load("out.npz")["states"], expected, rtol=1e-6)
    assert "the table ends at t = 2, before 4" in run_command(f"{line} --not-held", 2).err
    held_before_domain = dataclasses.replace(fit_rod_rom().domain, held="before")
    dataclasses.replace(fit_rod_rom(), domain=held_before_domain).save("rom.h5")
    assert "pass --held if it acts from its time on" in run_command(line).err


def test_a_run_with_a_dataset_for_each_time_is_not_taken_for_a_table_of_loads(run_command):
    unseen = simulate_unseen_run()[40:]
    with h5py.File("steps.h5", "w") as file:
        file.update({"t": unseen.ts, "left": unseen.inputs[:, 0], "right": unseen.inputs[:, 1]})
        file.update({f"step_{k}/T": state for k, state in enumerate(unseen.states)})
    run_command("predict rom.h5 steps.h5 --params 1.1 -o out.npz")
    np.testing.assert_allclose(np.load("out.npz")["states"], unseen.states, atol=0.1)
