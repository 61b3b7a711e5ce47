"""Tests of the caches of compiled programs, in memory and on disk.

A program must be compiled only once, the caches must stay within their limits, and a file that is
damaged or that another user could have written must not be run.
"""

import concurrent.futures
import gc
import os
import pathlib
import subprocess
import sys
import threading

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jopinf
from jopinf import Trajectory, cache, kernels, programs
from jopinf.integrate.fusion import compile_kernel
from jopinf.rom.error_bars import take_root
from tests.systems import TS

SCORES, SIGMAS = np.array([1.0, 1.001, 2.0]), np.array([1.0, 3.0, 9.0])
BASIS, _ = jopinf.pod(Trajectory(TS, 1 + TS), rank=1)
needs_owners = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="files have no owners")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Return the folder of an empty disk cache, with no program in memory and JAX's cache off."""
    monkeypatch.setenv("JOPINF_CACHE", str(tmp_path))
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield tmp_path / "programs"
    jax.config.update("jax_enable_compilation_cache", True)
    compilation_cache.reset_cache()


@pytest.fixture
def is_compiled(compilations):
    """Return a function that tells whether a kernel must compile when only the disk is cached.

    The function also checks the kernel's result.
    """

    def call(threshold=0.01):
        programs._programs.clear()
        compilations.clear()
        assert kernels.select(SCORES, SIGMAS, threshold) == 1
        return "jit(select)" in compilations

    return call


def test_a_program_is_compiled_once_and_stored_with_private_permissions(folder, is_compiled):
    settings = dict(jax.config.values)
    assert is_compiled() and not is_compiled(0.02)
    (path,) = folder.iterdir()
    assert (folder.stat().st_mode | path.stat().st_mode) & 0o077 == 0
    assert jax.config.values == settings


@pytest.mark.parametrize("harm", ["cut", "flip", "empty", "swap"])
def test_a_damaged_entry_is_replaced(folder, is_compiled, harm):
    kernels.select(-SCORES[:2], SIGMAS[:2])
    (other_entry,) = folder.iterdir()
    is_compiled()
    (path,) = {*folder.iterdir()} - {other_entry}
    data = path.read_bytes()
    flipped = data[:-900] + bytes([data[-900] ^ 1]) + data[-899:]
    damaged_bytes = {
        "cut": data[:999],
        "flip": flipped,
        "empty": b"",
        "swap": other_entry.read_bytes(),
    }
    path.write_bytes(damaged_bytes[harm])
    assert is_compiled() and not is_compiled()


@needs_owners
@pytest.mark.parametrize("exposed", ["file", "folder", "owner"])
def test_an_entry_that_another_user_could_have_written_is_not_run(
    folder, is_compiled, monkeypatch, exposed
):
    is_compiled()
    if exposed == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    else:
        (folder if exposed == "folder" else next(folder.iterdir())).chmod(0o777)
    assert is_compiled()


def test_a_cache_that_is_off_or_cannot_be_written_only_costs_time(folder, is_compiled, monkeypatch):
    folder.write_text("This file is in the way.")
    assert is_compiled() and is_compiled() and folder.read_text() == "This file is in the way."
    folder.unlink()
    monkeypatch.chdir(folder.parent)
    monkeypatch.setenv("JOPINF_CACHE", "off")
    assert is_compiled() and is_compiled() and not [*folder.parent.rglob("*.program")]


def test_the_key_covers_the_source_the_machine_and_the_precision(folder, is_compiled, monkeypatch):
    is_compiled()
    with jax.enable_x64(False):
        assert is_compiled()
    source, versions, *machine = cache._describe_machine()
    assert jax.__version__ in versions
    for changed in [(b"", versions, *machine), (source, [], *machine), (source, versions)]:
        monkeypatch.setattr(cache, "_describe_machine", lambda changed=changed: changed)
        assert is_compiled()


def test_the_size_limit_removes_the_least_recently_used_programs_and_no_other_file(
    folder, monkeypatch
):
    def list_files_added_by(count):
        programs._programs.clear()
        before = {*folder.glob("*.program")}
        kernels.select(np.ones(count), np.ones(count))
        return {*folder.glob("*.program")} - before

    (first,), (second,) = list_files_added_by(5), list_files_added_by(6)
    (notes := folder / "notes.txt").write_text("x" * 10**6)
    for path in (first, second, notes):
        os.utime(path, (1, 1))
    monkeypatch.setenv("JOPINF_CACHE_MB", f"{2.5 * first.stat().st_size / 1e6:f}")
    assert not list_files_added_by(5)
    assert list_files_added_by(7) | {first, notes} == {*folder.iterdir()}
    monkeypatch.setenv("JOPINF_CACHE_MB", "1 GB")
    with pytest.raises(ValueError, match="JOPINF_CACHE_MB must be a number"):
        list_files_added_by(8)


def test_a_users_functions_are_identified_by_what_they_compute(folder, compilations):
    def predict(function):
        programs._programs.clear()
        compilations.clear()
        rom = jopinf.ROM(jopinf.Model.of(jopinf.Term(0, by=function), [[[1.0]]]), BASIS)
        return float(rom.predict(0.0, TS).states[-1]), "jit(forecast)" in compilations

    assert predict(lambda t, p, u: jnp.cos(t)) == (pytest.approx(np.sin(4), abs=1e-6), True)
    assert predict(lambda t, p, u: jnp.cos(t)) == (pytest.approx(np.sin(4), abs=1e-6), False)
    assert predict(lambda t, p, u: jnp.sin(t)) == (pytest.approx(1 - np.cos(4), abs=1e-6), True)


class OwnSolver(diffrax.Euler):
    """A user's solver, whose source is not part of the cache's key."""


def test_code_that_may_change_under_the_same_name_is_not_cached(folder):
    assert cache.Entry.of(jopinf.Integrator(diffrax.Euler(), dt=0.1))
    assert not cache.Entry.of(jopinf.Integrator(OwnSolver(), dt=0.1))
    assert not cache.Entry.of(jopinf.Lift(np.linalg.inv, lambda x: x))


def test_a_fallback_is_loaded_ahead_but_never_compiled_or_run(folder, compilations):
    def list_loaded_flags():
        programs._programs.clear()
        compilations.clear()
        threads, results = set(threading.enumerate()), []
        chosen = programs.run_and_preload(
            lambda: kernels.select(SCORES, SIGMAS),
            lambda: results.append(compile_kernel(take_root)(SCORES)),
        )
        for thread in set(threading.enumerate()) - threads:
            thread.join()
        assert chosen == 0 and results == [None] and "jit(take_root)" not in compilations
        return [not program.is_new for program in programs._programs.values()]

    assert list_loaded_flags() == [True, False]
    compile_kernel(take_root)(SCORES)
    assert list_loaded_flags() == [True, True]


def test_threads_that_need_one_program_build_it_once(folder, compilations):
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert [*pool.map(lambda _: int(kernels.select(SCORES, SIGMAS)), range(8))] == [0] * 8
    assert compilations.count("jit(select)") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists its memory maps")
def test_old_programs_give_their_memory_maps_back(folder, monkeypatch):
    def count_maps_after(sizes):
        for size in sizes:
            kernels.select(np.ones(size), np.ones(size))
        gc.collect()
        return pathlib.Path("/proc/self/maps").read_bytes().count(b"\n")

    monkeypatch.setattr(programs, "MOST_PROGRAMS", 8)
    start, full, later = map(count_maps_after, ([2], range(3, 11), range(11, 35)))
    # If all programs were kept, the 24 later ones would add three times the maps of the first 8.
    assert later - full < full - start


FIT_SCRIPT = """
import jax, numpy as np, jopinf
jax.config.update("jax_enable_x64", True)
built = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="": "backend_compile" in event and built.append(fun_name)
)
ts = np.linspace(0, 4, {count})
runs = [jopinf.Trajectory(ts, np.exp(-np.outer(ts, [1, 3])) * (i + 1)) for i in range({runs})]
rom = jopinf.fit(runs, "A", rank=2)
print(np.asarray(rom.predict(np.ones(2), ts).states)[-1, 0], len(built))
"""


@pytest.mark.slow
def test_the_next_process_compiles_nothing_even_where_jax_has_a_cache_of_its_own(tmp_path):
    def count_compilations(folder, count, runs):
        environment = os.environ | {"JOPINF_CACHE": str(tmp_path / folder)}
        environment |= {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
        command = [sys.executable, "-c", FIT_SCRIPT.format(count=count, runs=runs)]
        value, compiled = subprocess.check_output(command, env=environment, text=True).split()
        assert float(value) == pytest.approx(np.exp(-4), rel=1e-4)
        return int(compiled)

    assert count_compilations("a", 101, 2) > 5 and count_compilations("a", 71, 3) == 0
    # Folder "b" gets programs that JAX took from its own cache, and cannot serialise again.
    assert count_compilations("b", 101, 2) > count_compilations("b", 101, 2) > 0
