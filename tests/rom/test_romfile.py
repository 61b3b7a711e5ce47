"""Tests of saving and loading ROMs, and of files that are old or damaged.

The files in tests/fixtures stand for those that users have, and must never be written again. Each
`format_N.npz` holds a prediction of the ROM in `format_N.h5`.
"""

import dataclasses
import errno
import os
import pathlib

import h5py
import jax
import numpy as np
import pytest

import jopinf
from jopinf.model.tracing import Static
from tests.systems import DRIVEN, STARTS, TS, driven_rom, pulse, quadratic_rom, quadratic_runs

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"


def assert_same(a, b):
    """Assert that two objects are equal, by recursing through dataclasses, tuples and dicts."""
    assert type(a) is type(b) or isinstance(a, np.ndarray | jax.Array | np.generic)
    if dataclasses.is_dataclass(a) and not isinstance(a, Static):
        for field in dataclasses.fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, tuple | dict):
        for x, y in zip(*(v.items() if isinstance(v, dict) else v for v in (a, b)), strict=True):
            assert_same(x, y)
    else:
        np.testing.assert_array_equal(a, b)


def test_a_loaded_rom_equals_the_saved_one_and_can_warm_start(heat, heat_runs, heat_rom, tmp_path):
    heat_rom.save(tmp_path / "rom.h5")
    rom = jopinf.load(tmp_path / "rom.h5")
    assert_same(heat_rom, rom)
    before, after = (
        source.predict(heat.initial_state, np.linspace(0, 1, 1001), params=0.02).states
        for source in (heat_rom, rom)
    )
    np.testing.assert_array_equal(before, after)
    assert jopinf.fit(heat_runs, heat.form, start=rom).record.error <= rom.record.error * (1 + 1e-9)


def test_loading_asks_for_a_users_function_by_name(tmp_path):
    driven_rom().save(tmp_path / "rom.h5")
    with pytest.raises(ValueError, match=r"functions=\{'function': …\}"):
        jopinf.load(tmp_path / "rom.h5")
    rom = jopinf.load(tmp_path / "rom.h5", functions={"function": DRIVEN[1].by.function})
    before, after = (
        source.predict(STARTS[0], TS, params=[0.5, 1], inputs=pulse(TS)).outputs
        for source in (driven_rom(), rom)
    )
    np.testing.assert_array_equal(before, after)


@pytest.mark.slow
def test_a_loaded_rom_with_a_function_can_warm_start(tmp_path):
    form = [jopinf.Term(1, lambda t, params, inputs: 2.0), "H"]
    jopinf.fit(quadratic_runs(), form, basis=False, method="standard").save(tmp_path / "rom.h5")
    rom = jopinf.load(tmp_path / "rom.h5", functions={"function": form[0].by.function})
    assert jopinf.fit(quadratic_runs(), form, start=rom).record.error < 1.001 * rom.record.error


def test_the_file_of_format_1_loads_completely():
    """This ROM needs four functions of the user, and has an inner product and tuned weights."""
    functions = {
        "drag": lambda t, x, params, inputs: -0.1 * jax.numpy.tanh(x),
        "season": lambda t, params, inputs: jax.numpy.cos(t),
        "forward": lambda x: 2 * x,
        "inverse": lambda z: z / 2,
    }
    rom, stored = (
        jopinf.load(FIXTURES / "format_1.h5", functions=functions),
        np.load(FIXTURES / "format_1.npz"),
    )
    prediction = rom.predict(
        stored["x0"], stored["ts"], params=stored["params"], inputs=stored["inputs"]
    )
    np.testing.assert_allclose(prediction.states, stored["states"], atol=1e-6)
    np.testing.assert_allclose(prediction.outputs, stored["outputs"], atol=1e-6)
    assert rom.truncate(1).rank == 1 and rom.basis.transform.names == ("u", "v")
    assert rom.basis.inner_product.matrix.nnz == 10 and rom.record.descents[0].stage == "tune"


def test_the_file_of_format_2_loads_completely():
    """This ROM is of second order, and has a mesh, names and a masked entry."""
    rom, stored = jopinf.load(FIXTURES / "format_2.h5"), np.load(FIXTURES / "format_2.npz")
    prediction = rom.predict(stored["x0"], stored["ts"], velocity=stored["velocity"], params=1.5)
    np.testing.assert_allclose(prediction.variables["lift"], stored["states"], atol=1e-6)
    assert np.isnan(stored["states"][:, 4]).all() and rom.layout.params == ("k",)
    np.testing.assert_allclose(rom.layout.volumes(), [1, 2, 1, 3, 6, 3])
    assert rom.model.terms[0].structure == "dissipative" and rom.record.sample.run.max() == 1


def test_the_file_of_format_3_loads_completely():
    """This ROM has a chosen form, a curved decoder, units and an energy as an output."""
    rom, stored = jopinf.load(FIXTURES / "format_3.h5"), np.load(FIXTURES / "format_3.npz")
    prediction = rom.predict(stored["x0"], stored["ts"], params=1.2, inputs=stored["inputs"])
    np.testing.assert_allclose(prediction.states, stored["states"], atol=1e-6)
    np.testing.assert_allclose(prediction.outputs, stored["outputs"], atol=1e-6)
    assert "A[1/p]" in rom.record.chosen.form and rom.record.decoding.kept
    assert rom.layout.units["energy"] == "J" and rom.record.accuracy[-1].name == "energy"
    np.testing.assert_array_equal(rom.domain.start.states, [[1, 0]])


def test_the_file_of_format_4_loads_completely():
    """This ROM has inputs with `held="before"`, and its record holds advice."""
    rom, stored = jopinf.load(FIXTURES / "format_4.h5"), np.load(FIXTURES / "format_4.npz")
    prediction = rom.predict(stored["x0"], stored["ts"], inputs=stored["inputs"])
    np.testing.assert_allclose(prediction.states, stored["states"], atol=1e-5)
    np.testing.assert_allclose(prediction.outputs, stored["outputs"], atol=1e-5)
    assert rom.record.advice[0].code == "input-timing"
    assert dict(rom.record.chosen.settings)["held"] == "before"


def test_a_full_disk_leaves_the_old_file_intact(tmp_path, monkeypatch):
    def fail_as_full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "rom.h5").write_bytes(b"old")
    with pytest.raises(ValueError, match="exists"):
        quadratic_rom().save(tmp_path / "rom.h5", overwrite=False)
    monkeypatch.setattr(os, "fsync", fail_as_full_disk)
    with pytest.raises(OSError, match=r"No space.*rom.h5'"):
        quadratic_rom().save(tmp_path / "rom.h5")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_truncated_damaged_foreign_and_newer_files_are_refused(tmp_path):
    quadratic_rom().save(path := tmp_path / "rom.h5")
    intact, mode_bytes = path.read_bytes(), np.asarray(quadratic_rom().basis.vectors).tobytes()
    for content in (
        intact[: len(intact) // 2],
        intact.replace(mode_bytes, mode_bytes[::-1]),
        b"t,x\n0,1\n",
        b"",
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a whole jopinf ROM"):
            jopinf.load(path)
    for attributes, message in (
        ({"version": 99}, "version 99.*upgrade"),
        ({"format": "other"}, "not a jopinf ROM"),
    ):
        path.write_bytes(intact)
        with h5py.File(path, "r+") as file:
            file.attrs.update(attributes)
        with pytest.raises(ValueError, match=message):
            jopinf.load(path)


def test_a_flipped_bit_in_a_scalar_is_noticed(tmp_path):
    quadratic_rom().save(path := tmp_path / "rom.h5")
    with h5py.File(path) as file:
        offset = file["model/scale"].id.get_offset()
    content = bytearray(path.read_bytes())
    content[offset + 6] ^= 0x10
    path.write_bytes(content)
    with pytest.raises(ValueError, match="checksum"):
        jopinf.load(path)
