"""Tests that OpenModelica imports our FMUs, and that jopinf reads its results.

They need `omc`, and `make modelica` runs them.
"""

import csv
import dataclasses
import pathlib
import shutil
import subprocess
import warnings

import fmpy
import jax.numpy as jnp
import numpy as np
import pytest

import jopinf
from jopinf.data.layout import Layout
from jopinf.export import compilers
from tests.export.kinds import KINDS, PARAMS, TS, make_case, plain

pytestmark = [
    pytest.mark.modelica,
    pytest.mark.skipif(not shutil.which("omc"), reason="needs OpenModelica's omc"),
]
TOLERANCE = 1e-4
# OpenModelica's import needs these two connectors, and nothing else of the standard library.
CONNECTORS = """
package Modelica package Blocks package Interfaces
  connector RealInput = input Real;
  connector RealOutput = output Real;
end Interfaces; end Blocks; end Modelica;
"""
WALL = (pathlib.Path(__file__).parents[1] / "fixtures" / "Wall.mo").read_text()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if compilers.find_system_compiler():  # One binary is enough here.
        monkeypatch.setattr(compilers, "has_zig", lambda: False)


def run_script(model, *lines):
    """Write the model to model.mo, run these lines with `omc`, and check that they succeeded."""
    pathlib.Path("model.mo").write_text(model)
    lines = ['setCommandLineOptions("--allowNonStandardModelica=reinitInAlgorithms")', *lines]
    pathlib.Path("run.mos").write_text("".join(f"{line}; getErrorString();\n" for line in lines))
    log = subprocess.run(["omc", "run.mos"], capture_output=True, text=True, timeout=600).stdout
    assert "finished successfully" in log and "Error" not in log, log


def simulate(ts, modifiers=(), equations=(), steps=2):
    """Import rom.fmu into a model, and return its times and variables."""
    pathlib.Path("connectors.mo").write_text(CONNECTORS)
    body = "".join(f"rom.{equation};" for equation in equations)
    run_script(
        f"model Test rom_me_FMU rom({', '.join(modifiers)}); equation {body} end Test;",
        'loadFile("connectors.mo")', 'importFMU("rom.fmu")', 'loadFile("rom_me_FMU.mo")',
        'loadFile("model.mo")',
        f"simulate(Test, startTime={ts[0]}, stopTime={ts[-1]}, tolerance=1e-9, "
        f'numberOfIntervals={steps * (len(ts) - 1)}, outputFormat="csv")',
    )  # fmt: skip
    with open("Test_res.csv") as file:
        names, *rows = csv.reader(file)
    values = np.array(rows, float)
    return dict(zip((name.removeprefix("rom.") for name in names), values.T, strict=True))


def sample(result, names, ts):
    """Interpolate the named variables of a simulation at the times `ts`."""
    return np.column_stack([np.interp(ts, result["time"], result[name]) for name in names])


def list_names(causality):
    variables = fmpy.read_model_description("rom.fmu").modelVariables
    return [variable.name for variable in variables if variable.causality == causality]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_agrees_with_predict(kind):
    """The parameters and the start are set in Modelica. One input is smooth, and one jumps."""
    rom, start, _ = make_case(kind)
    param_count, is_map = rom.domain.params.shape[1], rom.model.step is not None
    rom.export("rom.fmu", **{name: 0.9 * array for name, array in start.items()}, start_params=True)
    states = np.vstack([start["x0"], *([start["velocity"]] if "velocity" in start else [])])
    start_values = np.delete(states[::-1] if is_map else states, 4, axis=1).ravel()
    parameter_names = list_names("parameter")
    parameter_values = [
        *(PARAMS[int(name[-1])] for name in parameter_names[: -start_values.size]),
        *start_values,
    ]
    modifiers = [
        f"{name} = {value}" for name, value in zip(parameter_names, parameter_values, strict=True)
    ]
    equations = ["inputs_0 = sin(3 * time)", "inputs_1 = if time < 2.5 then 0.5 else -1"]
    result = simulate(TS, modifiers, equations[: rom.domain.inputs])

    def inputs(t):
        t = jnp.maximum(t, TS[0])
        return jnp.array([jnp.sin(3 * t), jnp.where(t < 2.5 - 1e-9, 0.5, -1.0)])

    drive = {"params": PARAMS, "inputs": inputs} if param_count else {}
    prediction = rom.predict(ts=TS, **start, **drive)
    expected = np.delete(prediction.states, 4, axis=1)
    expected = expected if prediction.outputs is None else np.hstack([prediction.outputs, expected])
    # A map is read in the middle of its steps, and an ODE just after any jump of its outputs.
    rows = sample(result, list_names("output"), TS[:-1] + (0.05 if is_map else 1e-7))
    print(f"{kind}: {np.abs(rows - expected[:-1]).max():.1e}")
    np.testing.assert_allclose(rows, expected[:-1], atol=TOLERANCE, rtol=0)


@pytest.mark.parametrize("step", [None, 0.1])
def test_a_controller_closes_a_loop_around_a_rom(step):
    operators = [[[0.9]], [[0.1]]] if step else [[[-1]], [[1]]]
    plain("AB", operators, step=step).export("rom.fmu", x0=[0])
    result = simulate([0, 0.55], equations=["inputs_0 = 3 * (1 - rom.states_0)"])
    # The closed loop is x′ = 3 − 4 x, or five steps of x ← 0.6 x + 0.3.
    expected = 0.75 * (1 - (0.6**5 if step else np.exp(-4 * 0.55)))
    assert result["states_0"][-1] == pytest.approx(expected, abs=TOLERANCE)


@pytest.mark.filterwarnings("ignore:the FMU spells")
def test_any_name_unit_and_description_imports():
    names = (
        "wall [°C]", "flux [W/m^2]", "force [N]", "a.b", "a_b", "a-b", "1st", "ΔT", "温度", "in",
        "time", "size", "pre", "Real", "Modelica", "fmi_x", "logLevel", "i", "sin", 'say "\\"', "",
        "Placement", "terminal", "x'", "_", "start", "each", "change",
    )  # fmt: skip
    rom = plain(["Ap", "B"], [-np.eye(len(names)), np.ones((len(names), 1))])
    layout = Layout(names, inputs=("flow",), params=('k "\\',), units={"flow": 'in"'})
    dataclasses.replace(rom, layout=layout).export("rom.fmu", x0=np.zeros(len(names)), params=1)
    (flow,), (k,) = list_names("input"), list_names("parameter")
    result = simulate([0, 1], [f"{k} = 2"], [f"{flow} = 4"])
    final_values = [values[-1] for name, values in result.items() if not name.startswith("reduced")]
    assert np.isclose(final_values, 2 * (1 - np.exp(-2)), atol=TOLERANCE).sum() == len(names)


@pytest.mark.parametrize("suffix", ["mat", "csv"])
def test_a_rom_fitted_to_openmodelica_results_reproduces_an_unseen_run_there(suffix):
    conductances, names = (2.0, 3.0, 5.0, 4.0), ("T[1]", "T[2]", "T[3]")
    run_script(WALL, 'loadFile("model.mo")', *(
        f'simulate(Wall, stopTime=20, numberOfIntervals=200, tolerance=1e-9, '
        f'fileNamePrefix="w{j}", outputFormat="{suffix}", '
        f'simflags="-override G={value},period={3.33 + j}")'
        for j, value in enumerate(conductances)
    ))  # fmt: skip
    with warnings.catch_warnings(action="ignore"):
        *runs, unseen = (
            jopinf.read(f"w{j}_res.{suffix}", inputs="Q", params="G" if suffix == "mat" else value)
            for j, value in enumerate(conductances)
        )
    assert unseen.layout.names == names
    jopinf.fit(runs, "cAcpApB", basis=False).export("rom.fmu")
    (heater,), (conductance,) = list_names("input"), list_names("parameter")
    result = simulate(
        [0, 20], [f"{conductance} = 4"],
        [f"{heater} = if mod(time, 6.33) < 6.33 / 2 then 100 else 0"], steps=2000,
    )  # fmt: skip
    states = sample(result, [f"T_{j}_" for j in (1, 2, 3)], unseen.ts)
    assert np.abs(states - unseen.states).max() < TOLERANCE * np.ptp(unseen.states)
