"""Tests of exported FMUs, which FMPy validates and simulates.

The oracles are `predict` and closed forms. Other tests of FMUs import the helpers of this file.
"""

import ctypes
import dataclasses
import os
import pathlib
import re
import shutil
import struct
import subprocess
import zipfile

import fmpy
import h5py
import jax
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import jopinf
from jopinf.data.layout import Layout
from jopinf.export import compilers
from tests.export.kinds import (
    CC,
    KINDS,
    PARAMS,
    STRICT,
    TS,
    CompiledROM,
    make_case,
    plain,
    predict_case,
)
from tests.systems import gap

MODES = ("ModelExchange", "CoSimulation")
HEADERS = next(pathlib.Path(fmpy.__file__).parent.rglob("fmi2Functions.h")).parent


def export_fmu(rom, path, **options):
    """Export a ROM, check the FMU with FMPy's validator, and return its path."""
    rom.export(path, **options)
    assert validate_fmu(str(path)) == []
    return str(path)


def read_variables(path, causality):
    """Return the FMU's variables of one causality, such as "input", by name."""
    all_variables = fmpy.read_model_description(path).modelVariables
    return {
        variable.name: variable for variable in all_variables if variable.causality == causality
    }


def simulate_fmu(path, mode, ts, held_inputs=None, params=(), **options):
    """Simulate an FMU, and return its outputs at each time, with the inputs of that time set."""
    input_names, signals = list(read_variables(path, "input")), None
    start_values = dict(zip(read_variables(path, "parameter"), params, strict=False))
    start_values |= options.pop("start_values", {})
    if input_names:
        # FMPy interpolates its table of inputs, so each held value is listed at both ends of its
        # step.
        rows = np.c_[
            np.repeat(np.r_[ts, 2 * ts[-1] - ts[-2]], 2)[1:-1], np.repeat(held_inputs, 2, axis=0)
        ]
        signals = np.rec.fromarrays(rows.T, names=["time", *input_names])

    def record_again(time, recorder):
        """Record the outputs again, since FMPy reads them before it sets the new inputs."""
        current_inputs = held_inputs[np.abs(ts - time).argmin()]
        recorder.fmu.setReal(
            [variable.valueReference for variable in read_variables(path, "input").values()],
            current_inputs,
        )
        recorder.rows.pop()
        recorder.sample(time, force=True)
        return True

    result = fmpy.simulate_fmu(
        path, fmi_type=mode, start_time=ts[0], stop_time=ts[-1], output_interval=ts[1] - ts[0],
        input=signals, record_events=False, start_values=start_values,
        step_finished=record_again if input_names and mode == "CoSimulation" else None, **options,
    )  # fmt: skip
    np.testing.assert_allclose(result["time"], ts)
    return np.column_stack([result[name] for name in result.dtype.names[1:]])


@pytest.mark.parametrize("kind", KINDS)
def test_both_modes_of_every_kind_agree_with_predict(kind, tmp_path):
    rom, start, inputs = make_case(kind)
    prediction, path = (
        predict_case(rom, start, inputs),
        export_fmu(rom, tmp_path / "rom.fmu", **start),
    )
    # An FMU has no output for the masked entry.
    expected = np.delete(prediction.states, 4, axis=1)
    expected = expected if prediction.outputs is None else np.hstack([prediction.outputs, expected])
    for mode in MODES:
        np.testing.assert_allclose(
            simulate_fmu(path, mode, TS, inputs, PARAMS), expected, atol=2e-6, rtol=0
        )
    zipfile.ZipFile(path).extractall(tmp_path)
    # By default, MSVC rejects `restrict`, `inline` and arrays of variable length.
    command = [*CC, *STRICT, "-Wvla", "-O2", "-c", "rom_fmu.c"]
    for file in (tmp_path / "sources").iterdir():
        assert not re.search(r"\b(restrict|inline|strcpy)\b", file.read_text())
    subprocess.run(command, cwd=tmp_path / "sources", check=True)


@pytest.mark.slow
def test_names_and_units_come_from_the_file_and_time_is_in_seconds(tmp_path):
    ts, u = np.arange(0, 4000.0, 20), np.sin(np.arange(200) / 9) + np.arange(200) / 200
    x = np.asarray(plain("AB", [[[-2e-3]], [[3e-3]]]).predict([1], ts, inputs=u).states)
    header = "time,T,heater,flux,length\nms,K,W,W/m^2,m"
    np.savetxt(
        tmp_path / "rig.csv",
        np.c_[ts, x, u, 2 * x, 3 + 0 * u],
        delimiter=",",
        header=header,
        comments="",
    )
    run = jopinf.read(tmp_path / "rig.csv", inputs="heater", outputs="flux", params="length")
    jopinf.fit(run, "ApB", basis=False, readout="A").save(tmp_path / "rig.h5")
    path = export_fmu(rom := jopinf.load(tmp_path / "rig.h5"), tmp_path / "rig.fmu")
    roles = ("parameter", "input", "output")
    units = {
        name: variable.unit
        for role in roles
        for name, variable in read_variables(path, role).items()
    }
    assert units == {"length": "m", "heater": "W", "flux": "W/m^2", "T": "K"}
    description = fmpy.read_model_description(path)
    assert not any(
        dependency.causality == "input"
        for variable in description.outputs
        for dependency in variable.dependencies
    )

    experiment = description.defaultExperiment
    assert [float(t) for t in (experiment.startTime, experiment.stepSize, experiment.stopTime)] == [
        0,
        0.02,
        3.98,
    ]
    expected = rom.predict([1], ts, params=3, inputs=u, held=True).states
    for mode in MODES:
        assert gap(simulate_fmu(path, mode, ts / 1000, u[:, None])[:, 1:], expected) < 1e-6

    fmu = fmpy.instantiate_fmu(fmpy.extract(path, tmp_path / "rig"), description, MODES[1])
    heater, temperature = (
        read_variables(path, "input")["heater"],
        read_variables(path, "output")["T"],
    )
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    fmu.setRealInputDerivatives([heater.valueReference] * 2, [1, 2], [0.5, -0.2])
    fmu.doStep(0, 3)
    expected = rom.predict([1], [0, 3000], params=3, inputs=lambda t: t / 2e3 - (t / 1e3) ** 2 / 10)
    assert gap(fmu.getReal([temperature.valueReference]), expected.states[1]) < 1e-6
    fmu.freeInstance()


def test_entries_take_the_unit_of_their_field_and_a_large_field_warns_without_at(tmp_path):
    ts = np.linspace(0, 1, 30)
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["t"], file["p"] = ts, np.outer(np.exp(-ts), np.arange(300))
        file["p"].attrs["units"] = "Pa"
    rom = jopinf.fit(jopinf.read(tmp_path / "run.h5"), "A", rank=1)
    path = export_fmu(rom, tmp_path / "some.fmu", at=[7, -1])
    assert {n: v.unit for n, v in read_variables(path, "output").items()} == {
        "p_7": "Pa",
        "p_299": "Pa",
    }
    assert gap(simulate_fmu(path, MODES[1], ts), np.outer(np.exp(-ts), [7, 299])) < 1e-5
    with pytest.warns(UserWarning, match="pick entries with at="):
        assert list(read_variables(export_fmu(rom, tmp_path / "all.fmu"), "output")) == [
            "reduced_0"
        ]


def test_declared_variables_name_the_entries_of_a_single_precision_map(tmp_path):
    rom = plain("A", [np.diag([0.9, 0.8, 0.99])], step=1 / 60)
    transform = jopinf.Transform(variables={"position": 2, "speed": 1})
    rom = dataclasses.replace(rom, basis=dataclasses.replace(rom.basis, transform=transform))
    rom = jax.tree.map(lambda a: a.astype(np.float32), rom)
    path = export_fmu(rom, tmp_path / "rom.fmu", at=["speed", 1], x0=np.ones(3))
    assert list(read_variables(path, "output")) == ["speed", "position_1"]
    steps = np.arange(121)
    for mode in MODES:
        assert (
            gap(simulate_fmu(path, mode, steps / 60), np.array([0.99, 0.8]) ** steps[:, None])
            < 1e-5
        )


@pytest.mark.filterwarnings("ignore:the FMU spells")
def test_special_characters_in_names_are_escaped_in_c_and_in_the_fmu(tmp_path):
    columns = (
        '*/ #error "x" /*',
        "a??/",
        "]]><b>&amp;%s%n\\",
        "{{ 7 * 7 }} rom_x",
        "",
        "time",
        "Θ [°C]",
    )
    names = {
        "inputs": ("a\nb\x00\ud800", "a??/"),
        "outputs": ("a b", "a-b"),
        "params": ("9", "f(x)"),
    }
    layout = Layout(columns, units={"a b": '"/><x y="*/'}, time_unit="*/ years", **names)
    rom, start, inputs = make_case("driven")
    rom = dataclasses.replace(rom, layout=layout, basis=dataclasses.replace(rom.basis, gaps=None))
    start["x0"] = np.nan_to_num(start["x0"])
    library = CompiledROM(rom, tmp_path, **start).library
    table = (ctypes.c_char * (1 + max(map(len, columns))) * 7).in_dll(library, "rom_entry_names")
    assert tuple(row.value.decode() for row in table) == columns

    path = export_fmu(rom, tmp_path / "<a & b>.fmu", **start)
    outputs = read_variables(path, "output")
    respelled = [
        "a b",
        "a_b_3",
        "error_x",
        "a_2",
        "b_amp_s_n",
        "entry_7_7_rom_x",
        "entry",
        "time_2",
    ]
    assert list(outputs) == [*respelled, "Theta"]
    assert [outputs[name].description for name in respelled[2:6]] == list(columns[:4])
    assert (outputs["a b"].unit, outputs["Theta"].unit) == (layout.units["a b"], "°C")
    assert list(read_variables(path, "input")) == ["a_b_2", "a"]
    assert read_variables(path, "parameter")["f(x)"].unit is None
    assert np.isfinite(simulate_fmu(path, MODES[1], TS, inputs, PARAMS)).all()


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_divergence_is_an_error_and_extrapolation_a_warning(mode, tmp_path, capfd):
    path = export_fmu(plain("Ap", [[[1]]]), tmp_path / "rom.fmu", x0=[1], params=30)
    with pytest.raises(FMICallException):
        simulate_fmu(path, mode, TS)
    assert "diverged" in capfd.readouterr().out
    rom, start, inputs = make_case("interpolated")
    path = export_fmu(rom, tmp_path / "nodes.fmu", **start)
    simulate_fmu(path, mode, TS, inputs, [1.95, 0.5])
    assert capfd.readouterr().out.count("outside the trained range") == 1
    with pytest.raises(FMICallException):
        simulate_fmu(path, mode, TS, inputs, [3, 0.5])
    assert "not defined" in capfd.readouterr().out


def test_a_co_simulation_can_be_rolled_back_and_reset_and_refuses_invalid_calls(tmp_path):
    path = export_fmu(plain("Ap", [[[-1]]]), tmp_path / "rom.fmu", x0=[1], params=2)
    description = fmpy.read_model_description(path)
    references = {
        variable.name: [variable.valueReference] for variable in description.modelVariables
    }
    fmu = fmpy.instantiate_fmu(fmpy.extract(path, tmp_path / "rom"), description, MODES[1])
    for x0 in (3, None):
        fmu.setupExperiment(startTime=5)
        fmu.enterInitializationMode()
        if x0:
            fmu.setReal(references["reduced_0"], [x0])
        assert fmu.getReal(references["states_0"]) == [x0 or 1]
        fmu.exitInitializationMode()
        saved_state = fmu.serializeFMUstate(fmu.getFMUstate())
        for h in (1, 0.25):
            fmu.doStep(5, h)
            assert gap(fmu.getReal(references["states_0"]), (x0 or 1) * np.exp(-2 * h)) < 1e-7
            fmu.setFMUstate(fmu.deSerializeFMUstate(saved_state))
        for invalid_call in (
            lambda: fmu.setReal(references["reduced_0"], [1]),
            lambda: fmu.getReal([99]),
            lambda: fmu.doStep(7, 1),
        ):
            with pytest.raises(FMICallException):
                invalid_call()
        fmu.reset()
    fmu.freeInstance()


@pytest.mark.skipif(not compilers.find_system_compiler(), reason="needs a C compiler")
def test_without_zig_the_system_compiler_builds_one_binary_for_this_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(compilers, "has_zig", lambda: False)
    path = export_fmu(plain("A", [[[-1]]]), tmp_path / "rom.fmu", x0=[1])
    assert sum(name.startswith("binaries") for name in zipfile.ZipFile(path).namelist()) == 1
    assert gap(simulate_fmu(path, MODES[0], TS)[:, 0], np.exp(1 - TS)) < 1e-6


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("wine"), reason="needs Wine")
@pytest.mark.parametrize("kind", ["driven", "delays", "large"])
def test_the_windows_binary_under_wine_agrees_with_the_native_one(kind, tmp_path, tmp_path_factory):
    """The large model has stack frames so big that Windows requires a stack probe for them."""
    if kind == "large":
        rom, start = plain("A", [np.eye(150, k=1) - 2 * np.eye(150)]), {"x0": np.ones(150)}
    else:
        rom, start, _ = make_case(kind)
    path = export_fmu(rom, tmp_path / "rom.fmu", **start)
    fmpy.extract(path, tmp_path / "rom")
    build = [
        *compilers.ZIG,
        "cc",
        "-target",
        "x86_64-windows-gnu",
        "-O2",
        "-g0",
        "-o",
        "importer.exe",
    ]
    source = pathlib.Path(__file__).with_name("importer.c")
    subprocess.run([*build, f"-I{HEADERS}", source], cwd=tmp_path, check=True)
    first_output, *_ = read_variables(path, "output").values()
    arguments = [
        "rom/binaries/win64/rom.dll",
        fmpy.read_model_description(path).guid,
        str(first_output.valueReference),
    ]
    wine_environment = {
        "WINEPREFIX": str(tmp_path_factory.getbasetemp() / "wine"),
        "WINEDEBUG": "-all",
    }
    process = subprocess.run(
        ["wine", "importer.exe", *arguments],
        cwd=tmp_path,
        env=os.environ | wine_environment,
        stdout=subprocess.PIPE,
        check=True,
    )
    expected = fmpy.simulate_fmu(path, start_time=0, stop_time=1, output_interval=0.1)[
        first_output.name
    ][1:]
    assert np.ptp(expected) and gap(np.array(process.stdout.split(), float), expected) < 1e-12


def test_zig_compiles_for_three_systems_without_a_system_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    rom = plain("A", [[[-1]]])
    path = export_fmu(rom, tmp_path / "Decay.fmu", x0=[1])
    assert gap(simulate_fmu(path, MODES[1], TS)[:, 0], np.exp(1 - TS)) < 1e-7
    archive = zipfile.ZipFile(path)
    assert not [name for name in archive.namelist() if "fmi2" in name]
    windows, mac = (
        archive.read(f"binaries/{n}") for n in ("win64/decay.dll", "darwin64/decay.dylib")
    )
    assert windows[:2] == b"MZ" and b"\0fmi2DoStep\0" in windows
    # The macOS library is a universal binary with two Mach-O parts, for x86-64 and for arm64.
    assert struct.unpack_from(">2I", mac) == (0xCAFEBABE, 2)
    for entry_offset, cpu_type in ((8, 0x01000007), (28, 0x0100000C)):
        processor, _, offset, size = struct.unpack_from(">4I", mac, entry_offset)
        assert processor == cpu_type and b"_fmi2DoStep\0" in mac[offset : offset + size]
        assert struct.unpack_from("<2I", mac, offset) == (0xFEEDFACF, cpu_type)

    monkeypatch.setattr(compilers, "has_zig", lambda: False)
    with pytest.raises(ValueError, match=r"needs a C compiler.*\[fmu\]"):
        rom.export(tmp_path / "other.fmu", x0=[1])
    monkeypatch.setenv("CC", "/usr/bin/false")
    with pytest.raises(OSError, match="failed to compile for this machine, so nothing was written"):
        rom.export(tmp_path / "other.fmu", x0=[1])
    assert [file.name for file in tmp_path.iterdir()] == ["Decay.fmu"]
