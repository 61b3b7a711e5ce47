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
from tests.export.kinds import CC, KINDS, PARAMS, STRICT, TS, Compiled, case, plain, predicted
from tests.systems import gap

MODES = ("ModelExchange", "CoSimulation")
HEADERS = next(pathlib.Path(fmpy.__file__).parent.rglob("fmi2Functions.h")).parent


def exported(rom, path, **options):
    """Export a ROM, check the FMU with FMPy's validator, and return its path."""
    rom.export(path, **options)
    assert validate_fmu(str(path)) == []
    return str(path)


def variables(path, causality):
    """Return the FMU's variables of one causality, such as "input", by name."""
    found = fmpy.read_model_description(path).modelVariables
    return {one.name: one for one in found if one.causality == causality}


def simulated(path, mode, ts, held=None, params=(), **options):
    """Simulate an FMU, and return its outputs at each time, with the inputs of that time set."""
    names, signals = list(variables(path, "input")), None
    start_values = dict(zip(variables(path, "parameter"), params, strict=False))
    start_values |= options.pop("start_values", {})
    if names:
        # FMPy interpolates its table of inputs, so each held value is listed at both ends of its
        # step.
        rows = np.c_[np.repeat(np.r_[ts, 2 * ts[-1] - ts[-2]], 2)[1:-1], np.repeat(held, 2, axis=0)]
        signals = np.rec.fromarrays(rows.T, names=["time", *names])

    def record_anew(time, recorder):
        """FMPy reads a co-simulation's outputs before it sets the new inputs."""
        now = held[np.abs(ts - time).argmin()]
        recorder.fmu.setReal([one.valueReference for one in variables(path, "input").values()], now)
        recorder.rows.pop()
        recorder.sample(time, force=True)
        return True

    found = fmpy.simulate_fmu(
        path, fmi_type=mode, start_time=ts[0], stop_time=ts[-1], output_interval=ts[1] - ts[0],
        input=signals, record_events=False, start_values=start_values,
        step_finished=record_anew if names and mode == "CoSimulation" else None, **options,
    )  # fmt: skip
    np.testing.assert_allclose(found["time"], ts)
    return np.column_stack([found[name] for name in found.dtype.names[1:]])


@pytest.mark.parametrize("kind", KINDS)
def test_both_modes_of_every_kind_agree_with_predict(kind, tmp_path):
    rom, start, inputs = case(kind)
    found, path = predicted(rom, start, inputs), exported(rom, tmp_path / "rom.fmu", **start)
    # An FMU has no output for the masked entry.
    wanted = np.delete(found.states, 4, axis=1)
    wanted = wanted if found.outputs is None else np.hstack([found.outputs, wanted])
    for mode in MODES:
        np.testing.assert_allclose(
            simulated(path, mode, TS, inputs, PARAMS), wanted, atol=2e-6, rtol=0
        )
    zipfile.ZipFile(path).extractall(tmp_path)
    # MSVC knows neither keyword by default, nor arrays of variable length.
    command = [*CC, *STRICT, "-Wvla", "-O2", "-c", "rom_fmu.c"]
    for file in (tmp_path / "sources").iterdir():
        assert not re.search(r"\b(restrict|inline|strcpy)\b", file.read_text())
    subprocess.run(command, cwd=tmp_path / "sources", check=True)


@pytest.mark.slow
def test_names_and_units_come_from_the_file_and_time_is_in_seconds(tmp_path):
    ts, u = np.arange(0, 4000.0, 20), np.sin(np.arange(200) / 9) + np.arange(200) / 200
    x = np.asarray(plain("AB", [[[-2e-3]], [[3e-3]]]).predict([1], ts, inputs=u).states)
    head = "time,T,heater,flux,length\nms,K,W,W/m^2,m"
    np.savetxt(
        tmp_path / "rig.csv",
        np.c_[ts, x, u, 2 * x, 3 + 0 * u],
        delimiter=",",
        header=head,
        comments="",
    )
    run = jopinf.read(tmp_path / "rig.csv", inputs="heater", outputs="flux", params="length")
    jopinf.fit(run, "ApB", basis=False, readout="A").save(tmp_path / "rig.h5")
    path = exported(rom := jopinf.load(tmp_path / "rig.h5"), tmp_path / "rig.fmu")
    roles = ("parameter", "input", "output")
    units = {name: one.unit for role in roles for name, one in variables(path, role).items()}
    assert units == {"length": "m", "heater": "W", "flux": "W/m^2", "T": "K"}
    description = fmpy.read_model_description(path)
    assert not any(d.causality == "input" for one in description.outputs for d in one.dependencies)

    usual = description.defaultExperiment
    assert [float(t) for t in (usual.startTime, usual.stepSize, usual.stopTime)] == [0, 0.02, 3.98]
    wanted = rom.predict([1], ts, params=3, inputs=u, held=True).states
    for mode in MODES:
        assert gap(simulated(path, mode, ts / 1000, u[:, None])[:, 1:], wanted) < 1e-6

    fmu = fmpy.instantiate_fmu(fmpy.extract(path, tmp_path / "rig"), description, MODES[1])
    heater, temperature = variables(path, "input")["heater"], variables(path, "output")["T"]
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    fmu.setRealInputDerivatives([heater.valueReference] * 2, [1, 2], [0.5, -0.2])
    fmu.doStep(0, 3)
    wanted = rom.predict([1], [0, 3000], params=3, inputs=lambda t: t / 2e3 - (t / 1e3) ** 2 / 10)
    assert gap(fmu.getReal([temperature.valueReference]), wanted.states[1]) < 1e-6
    fmu.freeInstance()


def test_a_field_gives_its_unit_to_its_entries_and_a_large_one_asks_for_at(tmp_path):
    ts = np.linspace(0, 1, 30)
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["t"], file["p"] = ts, np.outer(np.exp(-ts), np.arange(300))
        file["p"].attrs["units"] = "Pa"
    rom = jopinf.fit(jopinf.read(tmp_path / "run.h5"), "A", rank=1)
    path = exported(rom, tmp_path / "some.fmu", at=[7, -1])
    assert {n: v.unit for n, v in variables(path, "output").items()} == {"p_7": "Pa", "p_299": "Pa"}
    assert gap(simulated(path, MODES[1], ts), np.outer(np.exp(-ts), [7, 299])) < 1e-5
    with pytest.warns(UserWarning, match="pick entries with at="):
        assert list(variables(exported(rom, tmp_path / "all.fmu"), "output")) == ["reduced_0"]


def test_declared_variables_name_the_entries_of_a_single_precision_map(tmp_path):
    rom = plain("A", [np.diag([0.9, 0.8, 0.99])], step=1 / 60)
    transform = jopinf.Transform(variables={"position": 2, "speed": 1})
    rom = dataclasses.replace(rom, basis=dataclasses.replace(rom.basis, transform=transform))
    rom = jax.tree.map(lambda a: a.astype(np.float32), rom)
    path = exported(rom, tmp_path / "rom.fmu", at=["speed", 1], x0=np.ones(3))
    assert list(variables(path, "output")) == ["speed", "position_1"]
    steps = np.arange(121)
    for mode in MODES:
        assert (
            gap(simulated(path, mode, steps / 60), np.array([0.99, 0.8]) ** steps[:, None]) < 1e-5
        )


@pytest.mark.filterwarnings("ignore:the FMU spells")
def test_names_stay_text(tmp_path):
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
    rom, start, inputs = case("driven")
    rom = dataclasses.replace(rom, layout=layout, basis=dataclasses.replace(rom.basis, gaps=None))
    start["x0"] = np.nan_to_num(start["x0"])
    library = Compiled(rom, tmp_path, **start).library
    table = (ctypes.c_char * (1 + max(map(len, columns))) * 7).in_dll(library, "rom_entry_names")
    assert tuple(row.value.decode() for row in table) == columns

    path = exported(rom, tmp_path / "<a & b>.fmu", **start)
    outputs = variables(path, "output")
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
    assert list(variables(path, "input")) == ["a_b_2", "a"]
    assert variables(path, "parameter")["f(x)"].unit is None
    assert np.isfinite(simulated(path, MODES[1], TS, inputs, PARAMS)).all()


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_divergence_is_an_error_and_extrapolation_a_warning(mode, tmp_path, capfd):
    path = exported(plain("Ap", [[[1]]]), tmp_path / "rom.fmu", x0=[1], params=30)
    with pytest.raises(FMICallException):
        simulated(path, mode, TS)
    assert "diverged" in capfd.readouterr().out
    rom, start, inputs = case("interpolated")
    path = exported(rom, tmp_path / "nodes.fmu", **start)
    simulated(path, mode, TS, inputs, [1.95, 0.5])
    assert capfd.readouterr().out.count("outside the trained range") == 1
    with pytest.raises(FMICallException):
        simulated(path, mode, TS, inputs, [3, 0.5])
    assert "not defined" in capfd.readouterr().out


def test_a_co_simulation_can_be_rolled_back_reset_and_not_misused(tmp_path):
    path = exported(plain("Ap", [[[-1]]]), tmp_path / "rom.fmu", x0=[1], params=2)
    description = fmpy.read_model_description(path)
    places = {one.name: [one.valueReference] for one in description.modelVariables}
    fmu = fmpy.instantiate_fmu(fmpy.extract(path, tmp_path / "rom"), description, MODES[1])
    for x0 in (3, None):
        fmu.setupExperiment(startTime=5)
        fmu.enterInitializationMode()
        if x0:
            fmu.setReal(places["reduced_0"], [x0])
        assert fmu.getReal(places["states_0"]) == [x0 or 1]
        fmu.exitInitializationMode()
        saved = fmu.serializeFMUstate(fmu.getFMUstate())
        for h in (1, 0.25):
            fmu.doStep(5, h)
            assert gap(fmu.getReal(places["states_0"]), (x0 or 1) * np.exp(-2 * h)) < 1e-7
            fmu.setFMUstate(fmu.deSerializeFMUstate(saved))
        for misuse in (
            lambda: fmu.setReal(places["reduced_0"], [1]),
            lambda: fmu.getReal([99]),
            lambda: fmu.doStep(7, 1),
        ):
            with pytest.raises(FMICallException):
                misuse()
        fmu.reset()
    fmu.freeInstance()


@pytest.mark.skipif(not compilers.find_system_compiler(), reason="needs a C compiler")
def test_without_the_extra_the_users_compiler_serves_this_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(compilers, "has_zig", lambda: False)
    path = exported(plain("A", [[[-1]]]), tmp_path / "rom.fmu", x0=[1])
    assert sum(name.startswith("binaries") for name in zipfile.ZipFile(path).namelist()) == 1
    assert gap(simulated(path, MODES[0], TS)[:, 0], np.exp(1 - TS)) < 1e-6


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("wine"), reason="needs Wine")
@pytest.mark.parametrize("kind", ["driven", "delays", "large"])
def test_the_windows_binary_under_wine(kind, tmp_path, tmp_path_factory):
    """The large model has stack frames so big that Windows requires a stack probe for them."""
    if kind == "large":
        rom, start = plain("A", [np.eye(150, k=1) - 2 * np.eye(150)]), {"x0": np.ones(150)}
    else:
        rom, start, _ = case(kind)
    path = exported(rom, tmp_path / "rom.fmu", **start)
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
    first, *_ = variables(path, "output").values()
    command = [
        "rom/binaries/win64/rom.dll",
        fmpy.read_model_description(path).guid,
        str(first.valueReference),
    ]
    home = {"WINEPREFIX": str(tmp_path_factory.getbasetemp() / "wine"), "WINEDEBUG": "-all"}
    done = subprocess.run(
        ["wine", "importer.exe", *command],
        cwd=tmp_path,
        env=os.environ | home,
        stdout=subprocess.PIPE,
        check=True,
    )
    wanted = fmpy.simulate_fmu(path, start_time=0, stop_time=1, output_interval=0.1)[first.name][1:]
    assert np.ptp(wanted) and gap(np.array(done.stdout.split(), float), wanted) < 1e-12


def test_the_extra_compiles_for_three_systems_with_no_compiler_of_the_users(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    rom = plain("A", [[[-1]]])
    path = exported(rom, tmp_path / "Decay.fmu", x0=[1])
    assert gap(simulated(path, MODES[1], TS)[:, 0], np.exp(1 - TS)) < 1e-7
    archive = zipfile.ZipFile(path)
    assert not [name for name in archive.namelist() if "fmi2" in name]
    windows, mac = (
        archive.read(f"binaries/{n}") for n in ("win64/decay.dll", "darwin64/decay.dylib")
    )
    assert windows[:2] == b"MZ" and b"\0fmi2DoStep\0" in windows
    # The macOS library is a universal binary with two Mach-O parts, for x86-64 and for arm64.
    assert struct.unpack_from(">2I", mac) == (0xCAFEBABE, 2)
    for place, wanted in ((8, 0x01000007), (28, 0x0100000C)):
        processor, _, offset, size = struct.unpack_from(">4I", mac, place)
        assert processor == wanted and b"_fmi2DoStep\0" in mac[offset : offset + size]
        assert struct.unpack_from("<2I", mac, offset) == (0xFEEDFACF, wanted)

    monkeypatch.setattr(compilers, "has_zig", lambda: False)
    with pytest.raises(ValueError, match=r"needs a C compiler.*\[fmu\]"):
        rom.export(tmp_path / "other.fmu", x0=[1])
    monkeypatch.setenv("CC", "/usr/bin/false")
    with pytest.raises(OSError, match="failed to compile for this machine, so nothing was written"):
        rom.export(tmp_path / "other.fmu", x0=[1])
    assert [file.name for file in tmp_path.iterdir()] == ["Decay.fmu"]
