"""Tests of FMUs through single FMI calls, in the orders that real importers use.

They cover events, names, start values and directional derivatives.
"""

import dataclasses
import pathlib
import re
import subprocess
import warnings
import zipfile

import fmpy
import jax
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException

import jopinf
from jopinf.data.layout import Layout
from jopinf.export import compilers
from tests.export.kinds import CC, PARAMS, STRICT, TS, make_case, plain, predict_case
from tests.export.test_fmu import HEADERS, MODES, export_fmu, read_variables, simulate_fmu
from tests.systems import gap


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if compilers.find_system_compiler():  # One binary is enough here.
        monkeypatch.setattr(compilers, "has_zig", lambda: False)


class Importer:
    """An FMU that has been initialised, with its variables by name."""

    def __init__(self, path, mode, t=0.0, **start_values):
        description = fmpy.read_model_description(path)
        self.references = {
            variable.name: variable.valueReference for variable in description.modelVariables
        }
        folder = fmpy.extract(path, pathlib.Path(path + mode).absolute())
        self.fmu = fmpy.instantiate_fmu(folder, description, mode)
        self.fmu.setupExperiment(startTime=t)
        self.set(**start_values)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def find(self, pattern):
        """Return the value references of the variables whose names match a regular expression."""
        return [
            reference for name, reference in self.references.items() if re.fullmatch(pattern, name)
        ]

    def set(self, **values):
        self.fmu.setReal([self.references[name] for name in values], list(values.values()))

    def get(self, pattern):
        return np.array(self.fmu.getReal(self.find(pattern)))

    def handle_event(self):
        """Handle an event in model exchange, and return the time of the next event."""
        self.fmu.enterEventMode()
        *_, next_event_time = self.fmu.newDiscreteStates()
        self.fmu.enterContinuousTimeMode()
        return next_event_time


def test_our_fmi_declarations_compile_to_the_same_code_as_the_standard_headers():
    zipfile.ZipFile(export_fmu(plain("AB", [[[-1]], [[1]]]), "rom.fmu", x0=[1])).extractall()

    def assemble(*options):
        command = [*CC, *STRICT, "-O1", "-g0", "-fvisibility=hidden", "-S", "-o", "-", *options]
        code = subprocess.check_output([*command, "sources/rom_fmu.c"], text=True)
        return re.sub(r"\.L\w+", "LABEL", code)

    # FMPy's copy of the headers never puts the model's name before a function's.
    assert assemble("-DFMI2_OVERRIDE_FUNCTION_PREFIX") == assemble(f"-I{HEADERS}")
    function_names = re.findall(
        r"FMI2_Export \w+ +(\w+);", (HEADERS / "fmi2Functions.h").read_text()
    )
    assembly = assemble()
    assert len(function_names) == 44 and all(f"rom_{name}:" in assembly for name in function_names)


def test_extrapolation_is_logged_and_the_status_stays_ok(capfd):
    rom, start, _ = make_case("driven")
    plant = Importer(export_fmu(rom, "rom.fmu", **start), MODES[1], 1.0)
    plant.set(params_0=2.5)
    assert plant.fmu.fmi2DoStep(plant.fmu.component, 1.0, 0.1, True) == 0
    assert "outside the trained range" in capfd.readouterr().out


def test_a_map_accepts_parameters_and_events_that_come_late():
    path = export_fmu(plain("ApB", [[[0.8]], [[1]]], step=0.1), "rom.fmu", x0=[1], params=1)
    plant, inputs = Importer(path, MODES[0]), np.random.default_rng(0).normal(size=9)
    plant.handle_event()
    plant.set(params_0=0.5, inputs_0=inputs[0])  # OpenModelica sets these this late.
    states, expected = [], [1.0]
    for k in range(1, 9):
        for t in (0.1 * k - 0.01, 0.1 * k + 0.02):
            plant.fmu.setTime(t)
            plant.set(inputs_0=inputs[int(t / 0.1)])
            is_due, _ = plant.fmu.completedIntegratorStep()
            assert is_due == (t > 0.1 * k)
        assert plant.handle_event() == pytest.approx(0.1 * (k + 1))
        plant.fmu.setTime(0.1 * k + 0.03)  # Another event within the step samples nothing.
        plant.set(inputs_0=99)
        plant.handle_event()
        states += [*plant.get("states_0")]
        expected.append(0.4 * expected[-1] + inputs[k - 1])
    np.testing.assert_allclose(states, expected[1:])


def test_an_ode_changes_interval_before_a_late_event_and_fails_only_after_the_last():
    rom = plain([jopinf.Term(0, jopinf.Intervals([0, 1, 2]))], [[[3, 5]]])
    plant = Importer(export_fmu(rom, "rom.fmu", x0=[0]), MODES[0])
    assert plant.handle_event() == 1
    for t, rate in ((1, 3), (1.1, 5)):
        plant.fmu.setTime(t)
        assert plant.get(r"der\(.*") == rate
    assert plant.handle_event() == 2
    plant.fmu.setTime(2.1)
    assert plant.fmu.completedIntegratorStep() == (True, False)
    plant.handle_event()
    with pytest.raises(FMICallException):
        plant.fmu.completedIntegratorStep()


def test_names_change_only_where_an_importer_rejects_them_and_units_have_si_definitions():
    names = {
        "wall [°C]": "wall", "force [N]": "force [N]", "flux [W/m^2]": "flux", "a.b": "a.b_2",
        "a_b": "a_b", "T[2]": "T[2]", "1st": "entry_1st", "ΔT": "DeltaT", "flow": "entry_flow",
        "time": "time_2", "n [furlongs per whim]": "n [furlongs per whim]",
    }  # fmt: skip
    rom = dataclasses.replace(plain("A", [-np.eye(len(names))]), layout=Layout(tuple(names)))
    with pytest.warns(UserWarning, match=r"spells 'wall \[°C\]' as wall, 'flux"):
        outputs = read_variables(export_fmu(rom, "rom.fmu", x0=np.ones(len(names))), "output")
    assert list(outputs) == list(names.values())
    assert (outputs["wall"].description, outputs["wall"].unit) == ("wall [°C]", "°C")
    units = {
        unit.name: unit.baseUnit for unit in fmpy.read_model_description("rom.fmu").unitDefinitions
    }
    assert (units["°C"].K, units["°C"].offset, units["furlongs per whim"]) == (1, 273.15, None)
    assert (units["W/m^2"].kg, units["W/m^2"].m, units["W/m^2"].s) == (1, 0, -3)


def test_a_parameter_that_no_term_uses_is_not_offered():
    rom, start, inputs = make_case("driven")
    first, *others = rom.model.operators  # Only the first term reads the first parameter.
    rom = dataclasses.replace(rom, readout=None)
    assert len(read_variables(export_fmu(rom, "all.fmu", **start), "parameter")) == 2
    operators = [first.at[:, :3].set(0), *others]
    operators[2] = operators[2].at[:, :2].set(0)
    rom = dataclasses.replace(rom, model=dataclasses.replace(rom.model, operators=(*operators,)))
    with pytest.warns(UserWarning, match="uses the parameters 'params_0', so"):
        path = export_fmu(rom, "rom.fmu", **start)
    assert list(read_variables(path, "parameter")) == ["params_1"]
    expected = np.delete(predict_case(rom, start, inputs).states, 4, axis=1)
    assert gap(simulate_fmu(path, MODES[1], TS, inputs, PARAMS[1:]), expected) < 1e-6


@pytest.mark.parametrize("has_derivatives", [False, True])
def test_a_second_order_fmu_starts_as_its_run_did_and_states_its_error_only_then(has_derivatives):
    ts = np.linspace(0, 10, 201)
    x = np.exp((2j - 0.1) * ts)[:, None] * (0.2 - 1j)
    rates = (x * (2j - 0.1)).real if has_derivatives else None
    jopinf.fit(jopinf.Trajectory(ts, x.real, derivatives=rates), "A", rank=1, order=2).save("a.h5")
    path = export_fmu(rom := jopinf.load("a.h5"), "rom.fmu")
    assert gap(simulate_fmu(path, MODES[1], ts), x.real) < 1e-3
    assert "training error" in fmpy.read_model_description(path).description

    start = dataclasses.replace(rom.domain.start, velocity=None)  # Format 3 has no velocity.
    rom = dataclasses.replace(rom, domain=dataclasses.replace(rom.domain, start=start))
    with pytest.warns(UserWarning, match="starts at rest; give one with velocity="):
        path = export_fmu(rom, "old.fmu")
    assert "training error" not in fmpy.read_model_description(path).description


@pytest.mark.parametrize("kind", ["second order", "delays"])
@pytest.mark.parametrize("mode", MODES)
def test_the_start_can_be_set_by_entries_of_the_full_state(kind, mode):
    rom, start, inputs = make_case(kind)
    rom = dataclasses.replace(rom, readout=None, layout=Layout(tuple("abcdefg"), time_unit="ms"))
    path = export_fmu(
        rom,
        "rom.fmu",
        at=[6, 5, 3, 2, 1, 0],
        **{name: 0.5 * array for name, array in start.items()},
    )
    if kind == "delays":
        rows = dict(zip(("start_lag2_", "start_lag1_", "start_"), start["x0"], strict=True))
    else:
        rows = {"start_": start["x0"], "start_velocity_": 1000 * start["velocity"]}
    values = {prefix + n: row[j] for prefix, row in rows.items() for j, n in enumerate("abcdefg")}
    values = {name: value for name, value in values.items() if not name.endswith("_e")}
    values |= {name: values.pop(f"start_{name}") for name in "abcdfg"}
    outputs = simulate_fmu(path, mode, TS / 1000, inputs, PARAMS, start_values=values)
    assert gap(outputs, predict_case(rom, start, inputs).states[:, [6, 5, 3, 2, 1, 0]]) < 1e-6


def test_a_state_without_a_basis_offers_the_start_of_every_entry():
    path = export_fmu(plain("A", [[[0, 1], [0, 0]]]), "rom.fmu", at=0, x0=[1, 0])
    plant = Importer(path, MODES[1], states_0=2, start_states_1=3)
    plant.fmu.doStep(0, 1)
    assert plant.get("states_0") == pytest.approx(5)


def test_start_values_of_a_few_outputs_move_a_large_field_as_in_training():
    ts, grid = np.linspace(0, 1, 30), np.linspace(0, 1, 300)
    states = np.outer(np.exp(-ts), 1 + grid) + np.outer(np.exp(-5 * ts), grid**2)
    rom = jopinf.fit(jopinf.Trajectory(ts, states), "A", rank=2)
    path = export_fmu(rom, "rom.fmu", at=[250, 7], start_params=True)
    assert list(read_variables(path, "parameter")) == ["start_states_7", "start_states_250"]
    plant = Importer(path, MODES[1])
    plant.set(start_states_7=states[9, 7], start_states_250=states[9, 250])
    plant.fmu.doStep(0, ts[5])
    assert gap(plant.get(r"states_\d+"), states[14, [250, 7]]) < 1e-3
    with pytest.raises(FMICallException):
        plant.set(start_states_7=0)
    with pytest.raises(ValueError, match="start_params is for FMUs"):
        rom.export("rom.c", start_params=True)


@pytest.mark.parametrize("order", [1, 2])
def test_a_start_value_of_a_curved_field_is_met_and_moves_the_neighbouring_entry(order):
    ts, grid = np.linspace(0, 6, 90), np.linspace(0, 1, 300)
    x, y = np.exp(-ts / 5) * [np.cos(ts), np.sin(ts)]
    states = np.c_[x, y, 0.3 * x**2] @ [1 + grid, np.sin(5 * grid), np.cos(9 * grid)]
    with warnings.catch_warnings(action="ignore"):
        rom = jopinf.fit(jopinf.Trajectory(ts, states), "cA", rank=2, decoder=2, order=order)
    path = export_fmu(rom, "rom.fmu", at=[40, 41])
    default_start = Importer(path, MODES[0]).get(r"states_\d+")
    speeds = {"start_velocity_states_41": 0.2} if order == 2 else {}
    plant = Importer(path, MODES[1], states_40=default_start[0] - 0.1, **speeds)
    set_change, neighbour_change = plant.get(r"states_\d+") - default_start
    assert set_change == pytest.approx(-0.1, abs=1e-8) and neighbour_change == pytest.approx(
        -0.1, abs=0.01
    )
    if speeds:
        velocity = rom.model.rate * plant.get(r"reduced_\d")[1::2]
        assert (rom.basis.vectors @ velocity)[41] == pytest.approx(0.2)


def test_a_restart_from_all_variables_applies_the_change_once_and_keeps_the_history():
    rom, start, _ = make_case("polynomial")
    plant = Importer(path := export_fmu(rom, "rom.fmu", **start), MODES[1])
    plant.fmu.doStep(0, 1)
    final_values = {
        name: plant.get(re.escape(name))[0] for name in plant.references if "(" not in name
    }
    np.testing.assert_allclose(Importer(path, MODES[0], **final_values).get(".*"), plant.get(".*"))

    inputs, x = np.random.default_rng(0).normal(size=40), [0.3, -0.6]
    for k in range(1, 39):
        x.append(1.2 * x[k] - 0.5 * x[k - 1] + 0.1 * inputs[k] + inputs[k - 1])
    run = jopinf.Trajectory(np.arange(40), np.c_[x], inputs=inputs)
    rom = jopinf.fit(run, "AB", basis=False, delays=1, discrete=True)
    plant = Importer(export_fmu(rom, "lag.fmu"), MODES[1], 1, states_0=x[1] + 0.1)
    plant.fmu.doStep(1, 1)
    # The start is 0.1 higher, and the recurrence multiplies that by 1.2.
    assert gap(plant.get("states_0"), x[2] + 0.12) < 1e-4


def test_an_undefined_parameter_that_is_restored_before_the_next_step_does_no_harm():
    rom, start, _ = make_case("interpolated")
    plant = Importer(export_fmu(rom, "rom.fmu", **start), MODES[1], 1.0)
    plant.fmu.doStep(1, 0.1)
    plant.set(params_0=9)
    assert np.isnan(plant.get("outputs_0"))
    plant.set(params_0=1.3)
    plant.fmu.doStep(1.1, 0.1)
    assert np.isfinite(plant.get("outputs_0"))


@pytest.mark.parametrize(("kind", "mode"), [("driven", MODES[0]), ("interpolated", MODES[1])])
def test_directional_derivatives_are_those_of_the_rom(kind, mode):
    """The oracle is `jax.jvp`. The ROM's time is in minutes and the FMU's in seconds."""
    rom, start, (u, *_) = make_case(kind)
    rom = dataclasses.replace(rom, layout=Layout(time_unit="min"))
    params = np.array([1.0, 0.6])  # The first parameter lies on the lowest node.
    plant = Importer(export_fmu(rom, "rom.fmu", params=params, **start), mode, 60.0)
    plant.set(inputs_0=u[0], inputs_1=u[1])
    knowns = [plant.find(name) for name in (r"reduced_\d", r"inputs_\d", r"params_\d")]
    unknowns = [plant.find(name) for name in (r"der\(.*", r"outputs_\d", r"states_\d")]

    def compute(x, u, params):
        moment = jopinf.kernels.Drive(params).at(np.array(1.0))._replace(inputs=u)
        entries = rom.basis.decode(x, np.array([0, 1, 2, 3, 5, 6]))
        return rom.model(1.0, x, params, u) / 60, rom.readout(x, moment), entries

    point, before = (plant.get(r"reduced_\d"), u, params), plant.get(".*")
    for j, seed in enumerate(([0.3, -1, 2], [1, -0.5], [-1e-3, 0])):
        tangents = [np.array(seed, float) if i == j else 0 * value for i, value in enumerate(point)]
        inside = (*point[:2], np.add(params, [1e-12, 0]))
        _, changes = jax.jvp(compute, inside, tuple(tangents))
        for references, expected in zip(unknowns, changes, strict=True):
            derivative = plant.fmu.getDirectionalDerivative(references, knowns[j], seed)
            np.testing.assert_allclose(derivative, expected, rtol=1e-7, atol=1e-10)
    np.testing.assert_array_equal(plant.get(".*"), before)
