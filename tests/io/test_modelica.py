"""Tests of reading the results of Modelica tools, and of events at which a time repeats."""

import contextlib
import itertools
import pathlib

import numpy as np
import pytest
import scipy.io

import jopinf
from jopinf.cli import main
from tests.systems import gap

# OpenModelica 1.26 wrote this file from Wall.mo beside it, for 10 s in 20 intervals.
WALL = pathlib.Path(__file__).parents[1] / "fixtures" / "Wall_res.mat"
TS = np.linspace(0, 4, 41)
pytestmark = pytest.mark.filterwarnings("ignore:(took|left out) ")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jopinf.cli.session.Session.start_jax", lambda self: None)


def write_result(path, variables, constants, signals, order="binTrans", dtype=float):
    """Write a result in the MATLAB 4 layout of Modelica tools.

    `variables` maps each name to its description, its block (0 for time, 1 for constants, 2 for
    signals) and its column. The column counts from 1, and is negative for a negated alias.
    """

    def to_char_matrix(texts):
        rows = [text.encode().decode("latin-1").ljust(40) for text in texts]
        return ["".join(column) for column in zip(*rows, strict=True)] if is_transposed else rows

    is_transposed = order == "binTrans"
    numbers = {
        "dataInfo": np.array([[*location, 0, -1] for _, *location in variables.values()], "i4"),
        "data_1": np.array([[0, *constants]] * 2, dtype),
        "data_2": np.column_stack(signals).astype(dtype),
    }
    matrices = {"Aclass": ["Atrajectory", "1.1", "", order], "name": to_char_matrix(variables)}
    matrices["description"] = to_char_matrix(text for text, *_ in variables.values())
    matrices |= {name: matrix.T if is_transposed else matrix for name, matrix in numbers.items()}
    scipy.io.savemat(path, matrices, appendmat=False, format="4")


def write_decay(path, k, **options):
    """Write the result of T′ = −k T, with aliases and constants as Dymola writes them."""
    variables = {
        "Time": ("Time in [s]", 0, 1), "port.T": ("[K]", 2, 2), "mass.T": ("Wärme [K|degC]", 2, 2),
        "mass.der(T)": ("[K/s]", 2, 3), "k": ("Rate [1/s]", 1, 2), "minus_k": ("", 1, -2),
        "n": ("Count [:#(type=Integer)]", 1, 3), "clock": ("[s]", 2, 1), "heater": ("[W]", 1, 4),
    }  # fmt: skip
    signals = [TS, np.exp(-k * TS), -k * np.exp(-k * TS)]
    write_result(path, variables, [k, 3, 7], signals, **options)


def test_a_result_of_openmodelica_has_its_names_units_parameters_and_derivatives():
    """The oracle is the equations in tests/fixtures/Wall.mo."""
    run = jopinf.read(WALL, inputs="Q", outputs="gain")
    layout = run.layout
    assert (layout.names, layout.params) == (("T[1]", "T[2]", "T[3]"), ("C", "G", "period"))
    assert [layout.units[name] for name in ("T[2]", "Q", "gain", "G")] == ["K", "W", "W", "W/K"]
    assert (run.params.tolist(), layout.time_unit, run.held) == ([10, 2, 3.33], "s", True)
    first, second, third = run.states.T
    np.testing.assert_allclose(run.outputs[:, 0], -2 * (third - 290))
    np.testing.assert_allclose(10 * run.derivatives[:, 0], run.inputs[:, 0] - 8 * (first - second))
    np.testing.assert_allclose(run.jumps, 1.665 * np.arange(1, 7))
    assert len(run) == 21 + 6 and np.isin(run.jumps, run.ts).all()

    chosen = jopinf.read(WALL, states=["T", "loss"], params="G")
    assert (chosen.states.shape[1], chosen.derivatives, chosen.params.tolist()) == (4, None, [2])
    np.testing.assert_array_equal(chosen.states[:, 3], -run.outputs[:, 0])
    assert jopinf.read(WALL, like=layout).layout == layout
    assert jopinf.read(WALL, params=5).params.tolist() == [5]


@pytest.mark.parametrize(("order", "dtype"), [("binTrans", "f4"), ("binNormal", "f8")])
def test_a_dymola_result_is_read_under_any_file_extension(order, dtype):
    write_decay("dsres.dat", 0.5, order=order, dtype=dtype)
    with pytest.warns(UserWarning, match="left out 'port.T', 'clock' as other names"):
        run = jopinf.read("dsres.dat", inputs="heater")
    assert (run.layout.names, run.layout.params) == (("mass.T",), ("k", "n"))
    assert run.layout.units == {"mass.T": "K", "k": "1/s", "heater": "W"}
    np.testing.assert_allclose(run.ts, TS, atol=1e-7)
    np.testing.assert_allclose(run.derivatives, -0.5 * run.states, rtol=1e-6)
    assert (run.inputs == 7).all()


def test_the_constants_that_differ_between_results_become_the_parameters(capsys):
    for k in (1, 2, 3):
        write_decay(f"res_{k}.mat", k / 2)
    assert [run.params.tolist() for run in jopinf.read_runs("res_*.mat")] == [[0.5], [1], [1.5]]
    assert (
        main(
            [
                "fit",
                "res_1.mat",
                "res_2.mat",
                "res_3.mat",
                "--form",
                "Ap",
                "--reduced",
                "-o",
                "rom.h5",
            ]
        )
        == 0
    )
    rom = jopinf.load("rom.h5")
    assert rom.layout.params == ("k",) and gap(rom.operators[0], -1) < 1e-5
    assert jopinf.evaluate(rom, jopinf.read("res_2.mat")).total.relative < 1e-5
    assert main(["predict", "rom.h5", "res_1.mat", "--params", "k=1.5", "-o", "out.npz"]) == 0
    assert gap(np.load("out.npz")["states"].ravel(), np.exp(-1.5 * TS)) < 1e-5
    assert main(["inspect", "res_1.mat"]) == 0
    assert "k 0.5 to 0.5 1/s" in " ".join(capsys.readouterr().out.split())


def test_a_result_that_is_cut_short_or_has_no_rows_is_refused_as_such():
    pathlib.Path("cut.mat").write_bytes(WALL.read_bytes()[:-100])
    with pytest.raises(ValueError, match="cut short"):
        jopinf.read("cut.mat")
    write_result("none.mat", {"time": ("", 0, 1), "x": ("", 2, 2)}, [], [[], []])
    with pytest.raises(ValueError, match="without any snapshots"):
        jopinf.read("none.mat")


def write_events(kind, events=(0.75, 2.0, 3.13)):
    """Write res.csv, the exact solution of x′ = u − x with two rows at each event.

    The input jumps at each event. With the kind "ramp" it also rises between the events, and with
    "reset" the state jumps too.
    """
    rows, x, edges = [], 1.0, [0, *events, 4]
    for i, (start, end) in enumerate(itertools.pairwise(edges)):
        ts = np.r_[start, TS[(start + 1e-9 < TS) & (end - 1e-9 > TS)], end]
        level, slope, elapsed = i % 2, 2.0 * (kind == "ramp"), ts - start
        inputs = level + slope * elapsed
        states = inputs - slope + (x - level + slope) * np.exp(-elapsed)
        rows.append(np.c_[ts, states, inputs])
        x = states[-1] + (2 if kind == "reset" else 0)
    np.savetxt("res.csv", np.vstack(rows), delimiter=",", header='"time","x","u"', comments="")


@pytest.mark.parametrize("kind", ["step", "ramp", "reset"])
def test_no_derivative_crosses_an_event(kind):
    write_events(kind)
    run = jopinf.read("res.csv", inputs="u")
    assert len(run) == 43 and run.inputs[run.ts == 0.75] == 1
    assert np.isin(run.jumps, run.ts).all() == (kind == "step")
    problem = jopinf.kernels.prepare(jopinf.kernels.pack(run, "AB"))
    operators, *_ = np.linalg.lstsq(*problem.regression)
    assert gap(operators.ravel(), [-1, 1]) < 1e-4
    with pytest.warns(match="4 stretches") if kind != "step" else contextlib.nullcontext():
        rom = jopinf.fit(run, "AB", basis=False)
    assert gap(np.ravel(rom.operators), [-1, 1]) < 1e-4 and rom.record.error < 1e-4


@pytest.mark.filterwarnings("ignore:the values of trajectory", "ignore::jopinf.FitWarning")
def test_a_held_out_run_is_held_out_with_all_its_stretches_between_events():
    """The bad run has wrong inputs, so any stretch of it in the regression would spoil the fit."""
    write_events("reset")
    good = jopinf.read("res.csv", inputs="u")
    bad = jopinf.Trajectory(
        good.ts, good.states, inputs=3 * good.inputs, jumps=good.jumps, held=True
    )
    options = {"weights": [[1e-9, 1e-9]], "method": "standard", "basis": False}
    rom = jopinf.fit([bad, good], "AB", selection=jopinf.Selection(holdout=[-2]), **options)
    assert gap(np.ravel(rom.operators), [-1, 1]) < 1e-4


def test_no_step_of_a_map_crosses_a_jump():
    states = 0.9 ** (np.arange(41) % 20)
    run = jopinf.Trajectory(TS, states[:, None], jumps=[1.95, 3.95])
    problem = jopinf.kernels.prepare(jopinf.kernels.pack(run, "A", discrete=True))
    operator, *_ = np.linalg.lstsq(*problem.regression)
    assert gap(operator, 0.9) < 1e-12


def test_an_event_beside_an_output_time_is_one_snapshot():
    rows = "0,0,0\n1,1,0\n2,2,0\n2.0000000002,2,0\n2.0000000002,2,1\n3,3,1\n4,4,1\n4,4,1\n"
    pathlib.Path("res.csv").write_text(f"time,x,u\n{rows}")
    run = jopinf.read("res.csv", inputs="u")
    assert (run.ts.tolist(), run.inputs.ravel().tolist()) == ([0, 1, 2, 3, 4], [0, 0, 1, 1, 1])


def test_the_rows_at_each_bounce_of_a_ball_merge_into_one_snapshot_and_a_jump():
    rows = []
    for start in range(3):
        ts = np.linspace(0, 1, 11)
        rows += [[start + t, t - t**2, 1 - 2 * t] for t in ts[start > 0 :]]
        rows += [[start + 1, -1e-11, -1], [start + 1 + 6e-11, -1e-11, 1], [start + 1 + 6e-11, 0, 1]]
    np.savetxt("ball.csv", rows, header="time h v")
    run = jopinf.read("ball.csv")
    np.testing.assert_allclose([*run.ts, *run.jumps], [*np.linspace(0, 3, 31), 0.95, 1.95, 2.95])


def test_events_at_every_step_mean_held_inputs_and_a_table_of_loads_may_jump():
    ts, inputs = np.repeat(TS, 2)[1:-1], np.repeat(np.cos(TS[:-1] ** 2), 2)
    table = np.c_[ts, np.sin(ts), np.cos(ts), inputs]
    np.savetxt("res.csv", table, delimiter=",", header="time,x,y,u", comments="")
    run = jopinf.read("res.csv", inputs="u")
    assert run.held is True and (run.inputs[:-1, 0] == inputs[::2]).all()

    pathlib.Path("loads.csv").write_text("t,ramp\n0,0\n2,4\n2,1\n4,1\n")
    run = jopinf.read("res.csv", states="x", table="loads.csv", inputs="ramp", held=False)
    np.testing.assert_allclose(run.inputs[:, 0], np.where(TS < 2, 2 * TS, 1))
    assert np.isclose(run.jumps, 1.95).any()
    samples = jopinf.kernels.Samples(np.array([0.0, 2, 2, 4]), np.array([[0.0], [4], [1], [1]]))
    assert [float(samples(np.array(t))[0]) for t in (1.5, 2.0, 3.0)] == [3, 1, 1]


@pytest.mark.parametrize(
    ("ts", "cause"),
    [
        (np.round(TS * 2) / 2, "rounded too far; give the step between the rows with dt="),
        (TS[::-1], "out of order; sort them"),
        (np.r_[TS[:25], TS[15:31]], "go back from 2.4 to 1.5, as after a restart"),
    ],
)
def test_times_that_no_event_explains_are_refused_with_the_cause(ts, cause):
    np.savetxt("a.csv", np.c_[ts, TS**2, np.exp(-TS)], header="t a b")
    with pytest.raises(ValueError, match=cause):
        jopinf.read_runs("a.csv")
    if "dt=" in cause:
        np.testing.assert_allclose(jopinf.read("a.csv", dt=0.1).ts, TS)
