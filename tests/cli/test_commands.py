"""Tests of the main commands: their results, their files and their exit codes.

The oracle is mostly the library, called with the same data.
"""

import html
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse

import jopinf
from jopinf.cli import main
from tests.fitting.test_engineering import logged_late
from tests.systems import TS, embedded, gap, quadratic_rom, quadratic_runs

RUNS = embedded(quadratic_runs())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work in a temporary folder that holds two runs and a ROM."""
    monkeypatch.chdir(tmp_path)
    # `start_jax` would change JAX's global settings.
    monkeypatch.setattr("jopinf.cli.session.Session.start_jax", lambda self: None)
    for name, trajectory in zip(("a.npz", "b.npz"), RUNS, strict=True):
        np.savez(name, t=TS, u=trajectory.states.T)
    quadratic_rom().save("rom.h5")
    return tmp_path


@pytest.fixture
def run_command(capsys):
    """Return a function that runs a command, checks its exit code and returns what it printed."""

    def call(line, *arguments, code=0):
        assert main([*line.split(), *arguments]) == code, capsys.readouterr().err
        return capsys.readouterr()

    return call


def test_fit_evaluate_and_inspect_agree_with_the_library(run_command):
    printed = run_command("fit a.npz b.npz --form AH --rank 3 -o new.h5 --json")
    assert json.loads(printed.out)["equation"] == "dx/dt = A x + H x²" and not printed.err
    np.testing.assert_allclose(
        jopinf.load("new.h5").model.matrix, quadratic_rom().model.matrix, atol=1e-8
    )
    (errors,) = json.loads(run_command("evaluate new.h5 a.npz --json").out)["runs"]
    np.testing.assert_allclose(
        errors["error"],
        gap(quadratic_rom().predict(RUNS[0].states[0], TS).states, RUNS[0].states),
        rtol=1e-2,
    )
    assert (
        "training error" in run_command("inspect new.h5").out
        and "'u' (12, 81)" in run_command("inspect a.npz").out
    )


@pytest.mark.slow
def test_fit_advises_held_before_for_inputs_logged_late_and_obeys_that_option(run_command):
    late_run = logged_late(1)
    np.savez("late.npz", t=TS, x=late_run.states, load=late_run.inputs)
    line = "fit late.npz --states x --inputs load --form AB --reduced --center-on-start --json -o"
    printed = run_command(f"{line} guessed.h5")
    (advice,) = json.loads(printed.out)["advice"]
    assert (advice["code"], advice["settings"]) == ("input-timing", {"held": "before"})
    assert "--held-before" in printed.err
    summary = json.loads(run_command(f"{line} told.h5 --held-before").out)
    assert not summary["advice"] and summary["error_of_variation"] < 1e-3
    printed = run_command("evaluate told.h5 late.npz --states x --inputs load --json")
    (errors,) = json.loads(printed.out)["runs"]
    assert errors["error_of_variation"] == pytest.approx(summary["error_of_variation"], rel=0.01)


def test_export_writes_the_same_files_as_the_library_and_overwrites_only_with_force(
    run_command, folder
):
    np.save("x0.npy", RUNS[1].states[0])
    summary = json.loads(
        run_command("export rom.h5 --at 1,-1,4:8:2 --initial x0.npy -o a.c --json").out
    )
    assert summary["entries"] == [f"states_{j}" for j in (1, 11, 4, 6)]
    (folder / "own").mkdir()
    quadratic_rom().export("own/a.c", at=[1, 11, 4, 6], x0=RUNS[1].states[0])
    assert all(
        (folder / name).read_text() == (folder / "own" / name).read_text()
        for name in summary["files"]
    )
    (folder / "a.c").unlink()
    assert (
        "a.h exists; choose another name, or pass --force"
        in run_command("export rom.h5 -o a.c", code=2).err
    )
    assert "--at names 'T'" in run_command("export rom.h5 --at T -o b.c", code=2).err
    assert "states_11" in run_command("export rom.h5 -o a.fmu").out and (folder / "a.fmu").exists()
    run_command("export rom.h5 -o a.c --force")


def test_a_parametric_fit_with_a_mass_matrix_predicts_as_the_library_does(
    run_command, heat, heat_runs, heat_rom
):
    for i, trajectory in enumerate(heat_runs):
        np.savez(f"{i}.npz", t=trajectory.ts, u=trajectory.states, kappa=trajectory.params)
    scipy.sparse.save_npz("mass.npz", heat.mass)
    run_command(
        "fit 0.npz 1.npz 2.npz --form ApG --params kappa --rank 5 --inner-product mass.npz -o "
        "heat.h5"
    )
    np.save("x0.npy", heat.initial_state)
    run_command("predict heat.h5 --initial x0.npy --times 0:1:1001 --params 0.02 -o out.npz")
    expected = heat_rom.predict(heat.initial_state, np.linspace(0, 1, 1001), params=0.02).states
    assert gap(np.load("out.npz")["states"], expected) < 1e-7


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5", "csv"])
def test_a_prediction_can_be_read_back_in_each_format(run_command, suffix):
    run_command(f"predict rom.h5 a.npz --until 4 -o out.{suffix}")
    prediction = jopinf.read(f"out.{suffix}")
    assert gap(prediction.states, RUNS[0].states) < 1e-4 and gap(prediction.ts, TS) < 1e-14


@pytest.mark.slow
def test_the_report_is_self_contained_and_escapes_file_names(run_command, folder):
    name = "<img src=x onerror=alert(1)>$\\.npz"
    os.rename("a.npz", name)
    run_command("report rom.h5", name)
    page = (folder / "report.html").read_text()
    assert name not in page and html.escape(name) in page
    assert (
        page.count("<img") == page.count('src="data:image/png') == 7
        and "http" not in page.split("<img")[0]
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit a.npz --form AH --rank 3 -o rom.h5", "--force"),
        ("fit a.npz --form AH --rank 3 -o a.npz --force", "also an input"),
        ("fit a.npz --structure skew -o x.h5", "give --form too"),
        ("fit a.npz --form AH --rank three -o x.h5", "--rank"),
        ("fit no.npz --form AH --rank 3 -o x.h5", "does not exist"),
        ("fit a.npz --form AH --rank 3 -o no/x.h5", "folder"),
        ("predict a.npz a.npz -o x.csv", "not a whole jopinf ROM"),
        ("predict rom.h5 a.npz -o x.xlsx", "must end in"),
        ("predict rom.h5 --initial a.npz:u --times 0:1:5 -o a.npz --force", "also an input"),
        ("predict rom.h5 a.npz --times 1:2:5 -o x.csv", "must begin where"),
        ("fit rom.h5 --form A --rank 2 -o x.h5", "is a ROM"),
        ("fit a.npz --form A --rank 2 --variables a=inf -o x.h5", "whole sizes"),
        ("frobnicate", "Unknown command"),
    ],
)
def test_mistakes_exit_with_2_and_change_nothing(run_command, folder, line, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert message in run_command(line, code=2).err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_diverged_prediction_exits_with_3_and_writes_nothing(run_command, folder):
    np.savez("wild.npz", t=TS, u=1e3 * RUNS[0].states)
    assert (
        "diverged"
        in json.loads(run_command("predict rom.h5 wild.npz -o x.csv --json", code=3).out)["error"]
    )
    assert "diverged" in run_command("evaluate rom.h5 wild.npz", code=3).out
    assert not (folder / "x.csv").exists()


def test_help_does_not_load_jax():
    code = (
        "import sys; from jopinf.cli import main; main(['fit', '--help']); "
        "main(['--version']); assert 'jax' not in sys.modules"
    )
    process = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "jopinf fit run.mat" in process.stdout and jopinf.__version__ in process.stdout


@pytest.mark.slow
def test_a_second_call_finds_its_compiled_program_in_the_users_cache(folder):
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment |= {
        "HOME": str(folder),
        "XDG_CACHE_HOME": str(folder / "cache"),
        "JAX_LOG_COMPILES": "1",
    }
    command = [sys.executable, "-m", "jopinf", "evaluate", "rom.h5", "a.npz"]
    logs = [
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr
        for _ in range(2)
    ]
    assert ["Compiling jit(forecast)" in log for log in logs] == [True, False]
