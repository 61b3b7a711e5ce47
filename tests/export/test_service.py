"""Tests of range flags, varying parameters and extreme outputs in exported C and FMUs.

The oracle is `predict`.
"""

import dataclasses
import warnings

import fmpy
import numpy as np
import pytest

from jopinf.export import source
from jopinf.rom.readout import Statistic
from tests.export.kinds import PARAMS, TS, CompiledROM, make_case, predict_case
from tests.export.test_fmu import MODES, export_fmu, read_variables, simulate_fmu
from tests.rod import draw_loads, fit_rod_rom, make_arguments, simulate_unseen_run

EXTRAPOLATED = 1


def test_c_flags_the_same_runs_and_computes_the_same_extremes_as_predict(tmp_path):
    rom, run = fit_rod_rom(), simulate_unseen_run()
    compiled = CompiledROM(rom, tmp_path, at=[[0.5]])
    # Each case has the loads, the parameter h and a factor on the times.
    cases = [
        (draw_loads(9), 1.1, 1), (1.4 * draw_loads(9), 1.1, 1), (draw_loads(9) - [0, 0.8], 1.1, 1),
        (np.full((81, 2), 1.3), 0.4, 3), (np.full((81, 2), 0.7), 0.4, 3),
    ]  # fmt: skip
    flags = []
    for loads, h, stretch in cases:
        with warnings.catch_warnings(action="ignore"):
            expected = rom.predict(
                **make_arguments(run, inputs=loads, params=h, ts=stretch * run.ts)
            )
        result = compiled(stretch * run.ts, loads, params=[h])
        flags.append((result.status[-1] == EXTRAPOLATED, bool(expected.extrapolated)))
        np.testing.assert_allclose(result.outputs, expected.outputs, atol=1e-4)
    assert flags == [(flag, flag) for flag in (False, False, True, True, False)]


def test_the_maximum_of_a_large_field_is_sought_among_the_likeliest_entries(tmp_path, monkeypatch):
    # The table then holds 16 of the 24 entries, each with a constant and six modes.
    monkeypatch.setattr(source, "SEARCHED_NUMBERS", 16 * 7)
    run, compiled = simulate_unseen_run(), CompiledROM(fit_rod_rom(), tmp_path, at=0)
    assert "statistic_0[112]" in (tmp_path / "rom.c").read_text()
    maxima = compiled(run.ts, run.inputs, params=run.params).outputs[:, 0]
    np.testing.assert_allclose(
        maxima, fit_rod_rom().predict(**make_arguments(run)).outputs[:, 0], atol=1e-4
    )


@pytest.mark.parametrize("mode", MODES)
def test_an_fmu_logs_states_far_outside_their_range(mode, tmp_path, capfd):
    path, ts = export_fmu(fit_rod_rom(), tmp_path / "rom.fmu", at=0), 3 * simulate_unseen_run().ts
    assert read_variables(path, "input")["left"].description.startswith("trained from 0.0")
    for level, count in ((0.7, 0), (1.3, 1)):
        simulate_fmu(path, mode, ts, np.full((81, 2), level), [0.4])
        assert capfd.readouterr().out.count("outside the trained range") == count


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["driven", "interpolated", "delays", "feedthrough"])
def test_fmu_parameters_can_change_during_a_run(kind, tmp_path):
    rom, start, inputs = make_case(kind)
    # The minimum must skip the masked entry, which lies in its range.
    statistics = (Statistic(1, "min", "state", (1, 7, 1)),)
    rom = dataclasses.replace(rom, readout=dataclasses.replace(rom.readout, statistics=statistics))
    params = PARAMS + np.outer(np.arange(TS.size) // 4 % 3, [0.2, -0.1])
    expected = rom.predict(
        ts=TS,
        **start,
        params=params,
        held=True,
        inputs=np.vstack([inputs[[0] * rom.model.delays], inputs]),
    ).outputs
    assert np.abs(expected - predict_case(rom, start, inputs).outputs).max() > 1e-3

    path = export_fmu(rom, tmp_path / "rom.fmu", **start)
    assert {variable.variability for variable in read_variables(path, "parameter").values()} == {
        "tunable"
    }
    roles = ("parameter", "input", "output")
    references = {
        role: [v.valueReference for v in read_variables(path, role).values()] for role in roles
    }
    folder = fmpy.extract(path, tmp_path / "rom")
    fmu, outputs = fmpy.instantiate_fmu(folder, fmpy.read_model_description(path), MODES[1]), []
    fmu.enterInitializationMode()
    fmu.setupExperiment(startTime=TS[0])
    fmu.exitInitializationMode()
    for t, current_params, loads in zip(TS, params, inputs, strict=True):
        fmu.setReal(references["parameter"] + references["input"], [*current_params, *loads])
        outputs.append(fmu.getReal(references["output"][:2]))
        half_step = 0.05 * (t < TS[-1])
        fmu.doStep(t, half_step)
        if rom.model.step is not None:  # A map keeps the parameters of its last step.
            fmu.setReal(references["parameter"], 1.05 * current_params)
        fmu.doStep(t + half_step, half_step)
    fmu.freeInstance()
    np.testing.assert_allclose(outputs, expected, atol=1e-6)
