"""Tests of the exported C code, which they compile and run.

The oracles are `predict`, SciPy and closed forms.
"""

import dataclasses
import errno
import os
import pathlib
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import jopinf
from jopinf import Intervals, Term
from jopinf.rom.run_prediction import predict_after_history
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
from tests.systems import STARTS, driven_rom, gap, quadratic_rom
from tests.test_combinations import Features, fitted

# These are the flags of the status in the exported header.
EXTRAPOLATED, INACCURATE, DIVERGED, UNDEFINED = 1, 2, 4, 8
FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_agrees_with_predict(kind, tmp_path):
    rom, start, inputs = make_case(kind)
    expected, compiled = predict_case(rom, start, inputs), CompiledROM(rom, tmp_path, **start)
    for x in (None, compiled.encode(*start.values())):
        result = compiled(TS, inputs, x, PARAMS)
        assert not result.status.any() and np.isnan(result.states[:, 4]).all()
        np.testing.assert_allclose(result.states, expected.states, atol=1e-7, rtol=0)
    assert rom.readout is None or gap(result.outputs, expected.outputs) < 1e-7
    if rom.model.stack == 1:
        rates = jax.vmap(rom.model, (0, 0, None, 0))(TS + 1e-9, expected.reduced, PARAMS, inputs)
        assert gap(result.rates[:12], rates[:12]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ode", "order 2", "delays", "feedthrough"])
@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
def test_a_fitted_rom_starts_by_default_as_its_first_training_run(kind, tmp_path):
    rom, (first_run, *_) = fitted(Features(kind, *[True] * 6))
    delays = rom.model.delays
    ts = first_run.ts[delays:]
    expected = predict_after_history(rom, first_run)
    result = CompiledROM(rom, tmp_path)(ts, first_run.inputs[delays:])
    assert gap(result.states - 5, expected.states - 5) < 1e-6
    assert gap(result.outputs, expected.outputs) < 1e-6
    assert f"ROM_START_TIME {ts[0]}\n" in (tmp_path / "rom.h").read_text()


def test_smooth_inputs_an_input_history_and_uneven_steps_agree_with_predict(tmp_path):
    def cubic_inputs(t, xp=np):
        return xp.stack([t**3 / 20 - t, 1 - t**2 / 5], axis=-1)

    for kind in ("driven", "feedthrough"):
        (folder := tmp_path / kind).mkdir()
        (rom, start, _), ts = make_case(kind), TS[[0, 1, 7, 30]]
        expected = rom.predict(ts=ts, params=PARAMS, inputs=lambda t: cubic_inputs(t, jnp), **start)
        # Each time has the inputs and their first three derivatives.
        table = [
            [cubic_inputs(t), [0.15 * t**2 - 1, -0.4 * t], [0.3 * t, -0.4], [0.3, 0]] for t in ts
        ]
        result = CompiledROM(rom, folder, **start)(
            ts, table, params=PARAMS, history=cubic_inputs(0.9)
        )
        np.testing.assert_allclose(result.states, expected.states, atol=1e-7, rtol=0)


@pytest.mark.parametrize("calls", [4, 1000])
def test_a_map_is_constant_between_its_steps_and_does_not_drift_in_time(calls, tmp_path):
    """The map sums its inputs, and is called `calls` times in each of its steps."""
    compiled = CompiledROM(plain("AB", [[[1]], [[1]]], step=0.1), tmp_path, x0=[0])
    ts = 0.1 / calls * np.arange(40_001)
    sums = np.r_[0, np.cumsum(np.cos(ts[::calls]))]
    np.testing.assert_allclose(
        compiled(ts, np.cos(ts)).states[:, 0], np.repeat(sums, calls)[: ts.size], atol=1e-9
    )


def test_a_map_loses_no_step_far_from_time_zero_and_refuses_a_huge_step(tmp_path):
    plain("cA", [[[1]], [[1]]], step=0.05).export(tmp_path / "x.c", x0=[0])
    (tmp_path / "main.c").write_text("""
        #include <unistd.h>
        #include "x.h"
        int main(void) {
            rom_x_model m;
            rom_x_start(&m, 1.7e9, NULL, NULL);
            for (int k = 0; k < 50000; k++)
                rom_x_step(&m, ROM_X_STEP / 50);
            return m.x[0] != 1000 || m.t != 1.7e9 + 50 || rom_x_step(&m, 1e300) != ROM_X_UNDEFINED;
        }
    """)
    subprocess.run([*CC, "main.c", "x.c", "-lm", "-o", "main"], cwd=tmp_path, check=True)
    subprocess.run(tmp_path / "main", check=True, timeout=10)


def test_the_solver_is_of_order_five_with_time_varying_inputs(tmp_path):
    rom = plain("AHN", [[[0, 1], [-1, 0]], [[0.5, 0, -0.3], [0, 0.4, 0]], [[0, 1], [0.5, -1]]])
    compiled = CompiledROM(rom, tmp_path, x0=[1, 0])
    expected = scipy.integrate.solve_ivp(
        lambda t, x: np.asarray(rom.model(t, x, inputs=t * t)),
        (0, 1),
        [1, 0],
        "DOP853",
        rtol=1e-13,
        atol=1e-14,
    ).y[:, -1]
    errors = []
    for count in (9, 17):
        ts = np.linspace(0, 1, count)
        errors.append(
            gap(compiled(ts, np.c_[ts**2, 2 * ts, 2 + 0 * ts], most=1).states[-1], expected)
        )
    assert 4.7 < np.log2(errors[0] / errors[1]) < 5.5


def test_a_stiff_model_needs_no_setting_and_a_step_obeys_its_limit_on_substeps(tmp_path):
    rng = np.random.default_rng(0)
    rotation, _ = np.linalg.qr(rng.normal(size=(20, 20)))
    matrix = rotation @ (np.diag(-np.logspace(0, 8, 20)) + np.eye(20, k=1)) @ rotation.T
    x0, ts = rng.normal(size=20), np.linspace(0, 2, 21)
    expected = np.array([scipy.linalg.expm(matrix * t) @ x0 for t in ts])
    compiled = CompiledROM(plain("A", [matrix]), tmp_path, x0=x0)
    unlimited, limited = compiled(ts), compiled(ts, most=4)
    assert not unlimited.status.any() and np.abs(unlimited.states - expected).max() < 1e-7
    assert unlimited.substeps[0] > 50 and unlimited.substeps[-1] < 5
    assert limited.substeps.max() == 4 and limited.status[-1] == INACCURATE
    assert np.abs(limited.states - expected)[5:].max() < 1e-4


def test_a_row_is_swapped_where_a_pivot_vanishes(tmp_path):
    # The solver factorises I / (γ h) − A, where γ is `GAMMA` in ode.c. With A[0, 0] = 1 / γ and one
    # substep of h = 1, the first pivot is zero.
    matrix = np.array([[1 / 0.21193756319429014, 6, 0], [-9, -5, 1], [1, 2, -3]])
    result = CompiledROM(plain("A", [matrix]), tmp_path, x0=[1, 0, 0])([0, 1], most=1)
    assert gap(result.states[1], scipy.linalg.expm(matrix)[:, 0]) < 1


@pytest.mark.parametrize("step", [None, 0.1])
def test_divergence_sets_its_flag_and_makes_the_states_nan(step, tmp_path):
    result = CompiledROM(plain("G", [[[1]]], step=step), tmp_path, x0=[1.1])(0.1 * np.arange(9))
    assert list(result.status & DIVERGED) == [0] * 5 + [DIVERGED] * 4
    assert np.isfinite(result.states[:5]).all() and np.isnan(result.states[5:]).all()


@pytest.mark.slow
def test_the_status_flags_extrapolation_and_undefined_models(tmp_path):
    def get_last_status(kind, params=PARAMS, ts=TS, inputs=0.0):
        if not (folder := tmp_path / kind).exists():
            rom, start, _ = make_case(kind)
            domain = dataclasses.replace(
                rom.domain, gaps=jnp.array([[3.0, 5]])[: kind == "intervals"]
            )
            folder.mkdir()
            compiled_by_kind[kind] = CompiledROM(
                dataclasses.replace(rom, domain=domain), folder, **start
            )
        result = compiled_by_kind[kind](ts, np.full((len(ts), 2), inputs), params=params)
        assert np.isnan(result.outputs[-1]).all() == (result.status[-1] >= DIVERGED)
        return result.status[-1]

    compiled_by_kind = {}
    assert [get_last_status("interpolated", p) for p in ([1.9, 0.2], [1.91, 0.5], [1, 0.19])] == [
        0,
        1,
        1,
    ]
    assert get_last_status("interpolated", [2.01, 0.5]) == EXTRAPOLATED | UNDEFINED
    assert get_last_status("driven", [1.5, -1]) == EXTRAPOLATED | UNDEFINED
    assert (
        get_last_status("driven", inputs=np.nan)
        == get_last_status("driven", ts=[1, 0.9])
        == UNDEFINED
    )
    assert [get_last_status("intervals", ts=[1, end]) for end in (3, 4, 4.1)] == [
        0,
        1,
        1 | UNDEFINED,
    ]
    assert get_last_status("intervals", ts=[0.9, 2]) == UNDEFINED


@pytest.mark.slow
def test_picking_entries_of_a_large_state_keeps_the_source_small(heat, heat_rom, tmp_path):
    ts, at = np.linspace(0, 1, 11), [500, 3, -200]
    expected = heat_rom.predict(heat.initial_state, ts, params=0.02).states[:, np.array(at)]
    compiled = CompiledROM(heat_rom, tmp_path, at=at, params=0.02)
    assert gap(compiled(ts, x=compiled.encode(heat.initial_state)).states, expected) < 1e-6

    tiled_modes = (
        jnp.tile(heat_rom.basis.vectors, (3000, 1)),
        jnp.tile(heat_rom.basis.dual, (3000, 1)) / 3000,
    )
    shape = (len(tiled_modes[0]),)
    huge_rom = dataclasses.replace(
        heat_rom,
        basis=type(heat_rom.basis)(*tiled_modes, jnp.zeros(()), jnp.ones(()), shape, shape),
    )
    with pytest.raises(ValueError, match="pick fewer with at="):
        huge_rom.export(tmp_path / "huge.c")
    huge_rom.export(tmp_path / "huge.c", at=slice(0, 30, 10))
    assert (tmp_path / "huge.c").stat().st_size < 30_000


@pytest.mark.skipif(not shutil.which("nm"), reason="needs nm")
def test_two_exports_have_distinct_symbols_and_no_global_state_or_allocation(tmp_path):
    for kind, name in (("interpolated", "2 tanks"), ("delays", "Kühler")):
        rom, start, _ = make_case(kind)
        rom.export(tmp_path / f"{name}.c", **start)
        subprocess.run([*CC, *STRICT, "-O1", "-fPIC", "-c", f"{name}.c"], cwd=tmp_path, check=True)
    listing = subprocess.run(
        ["nm", "-P", *tmp_path.glob("*.o")], capture_output=True, text=True
    ).stdout
    symbols = {
        name: kind
        for name, kind, *_ in (
            line.split() for line in listing.splitlines() if line[-1:] not in ":"
        )
    }
    # `nm` marks writable data with b, d or c, and public code and constants with T and R.
    assert not set(symbols.values()) & set("bBdDcC")
    assert not {"malloc", "calloc", "free", "printf", "abort"} & symbols.keys()
    public = [name for name, kind in symbols.items() if kind in "TR"]
    assert "kuhler_step" in public and all(
        n.startswith(("rom_2_tanks_", "kuhler_")) for n in public
    )
    fast_math_build = subprocess.run(
        [*CC, "-ffast-math", "-c", "Kühler.c"], cwd=tmp_path, capture_output=True
    )
    assert b"without -ffast-math" in fast_math_build.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
@pytest.mark.filterwarnings("ignore:this ROM does not know the velocity")
def test_truncated_single_precision_and_old_format_roms_export(heat, heat_runs, tmp_path):
    nested = jopinf.fit(heat_runs, heat.form, rank=5, inner_product=heat.mass, method="nested")
    single = jax.tree.map(lambda a: a.astype(np.float32), nested)
    old, stored = jopinf.load(FIXTURES / "format_2.h5"), np.load(FIXTURES / "format_2.npz")
    first_run, sample = heat_runs[0], old.record.sample
    for number, (rom, x0, ts, params) in enumerate([
        (nested.truncate(3), first_run.states[0], first_run.ts, first_run.params),
        (single, first_run.states[0], first_run.ts, first_run.params),
        (old, old.basis.decode(sample.states[0]), stored["ts"], sample.params[0]),
    ]):  # fmt: skip
        (folder := tmp_path / str(number)).mkdir()
        expected = np.asarray(rom.predict(x0, ts, params=params).states).reshape(len(ts), -1)
        np.testing.assert_allclose(
            CompiledROM(rom, folder)(ts).states, expected, atol=1e-5 * np.nanmax(expected)
        )


@pytest.mark.slow
def test_what_cannot_be_exported_is_refused_with_the_cause(tmp_path):
    def drag(t, x, params, inputs):
        return -x

    rom, path = quadratic_rom(), tmp_path / "rom.c"
    lifted = jopinf.Transform(lift=jopinf.Lift(jnp.sinh, jnp.arcsinh))
    refused_roms = {
        "the coefficient '<lambda>'": driven_rom(),
        "the Known term 'drag'": plain(["A", jopinf.Known(drag)], [[[1]]]),
        "the Lift 'sinh'": dataclasses.replace(
            rom, basis=dataclasses.replace(rom.basis, transform=lifted)
        ),
        "give the start as x0=": plain("A", [[[1]]]),
        "batch of ROMs": jax.tree.map(lambda a: jnp.stack([a, a]), rom),
    }
    for message, refused_rom in refused_roms.items():
        with pytest.raises(ValueError, match=message):
            refused_rom.export(path)
    masked_rom, start, _ = make_case("map")
    for message, call in {
        "must end in .c": lambda: rom.export(tmp_path / "rom.h"),
        "leave out quotes": lambda: rom.export(tmp_path / 'a"b.c'),
        "indices into the 12 entries": lambda: rom.export(path, at=[12]),
        "no column or variable": lambda: rom.export(path, at="T"),
        "at is empty": lambda: rom.export(path, at=[]),
        "entries 4, which are masked": lambda: masked_rom.export(path, at=[3, 4], **start),
        "x0 has shape": lambda: rom.export(path, x0=STARTS[0]),
        "outside jit": lambda: jax.jit(lambda traced: traced.export(path))(rom),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    assert not list(tmp_path.iterdir())


def test_export_warns_of_fixed_steps_and_of_a_start_outside_the_basis(tmp_path):
    fixed = dataclasses.replace(quadratic_rom(), integrator=jopinf.Integrator("Euler", dt=0.1))
    with pytest.warns(UserWarning, match="fixed steps of 0.1"):
        fixed.export(tmp_path / "fixed.c")
    with pytest.warns(jopinf.ExtrapolationWarning, match="cannot hold x0"):
        quadratic_rom().export(tmp_path / "strange.c", x0=np.eye(12)[0])


def test_export_overwrites_only_on_request_and_leaves_no_partial_files(tmp_path, monkeypatch):
    def fail_as_full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    rom, path = plain([Term(1, Intervals([0, 1]))], [[[-1]]]), tmp_path / "rom.c"
    (header := tmp_path / "rom.h").write_text("mine")
    with pytest.raises(ValueError, match=r"rom\.h exists"):
        rom.export(path, x0=[1])
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail_as_full_disk)
        with pytest.raises(OSError, match="No space"):
            rom.export(path, x0=[1], overwrite=True)
    assert list(tmp_path.iterdir()) == [header] and header.read_text() == "mine"
    rom.export(path, x0=[1], overwrite=True)
    assert "rom_step" in header.read_text()
