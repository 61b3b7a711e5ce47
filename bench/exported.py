"""The measurement `python -m bench export`, which times single steps of a ROM exported as C.

The ROM is compiled together with `steps.c`, which times each step in C, so that Python adds
nothing to the times.
"""

import ctypes
import dataclasses
import pathlib
import subprocess
import tempfile
import time
from typing import NamedTuple

import jax
import numpy as np

import jopinf
from examples.cubic_heat import HEAT
from tests.export.kinds import CC, plain, pointer
from tests.systems import gap

# A controller with a hard deadline would limit the substeps of a step to about this number.
MAX_SUBSTEPS = 8
# Each step gets its best time of this many rounds, because other programs share the machine.
ROUNDS = 9
# This is the value of the status flag of the same name in rom.h.
ROM_INACCURATE = 2


class Steps(NamedTuple):
    """The time of each step, its number of substeps, and the reduced state after it."""

    seconds: np.ndarray
    substeps: np.ndarray
    reduced: np.ndarray


def compile_rom(rom, folder, **export_options):
    """Export and compile a ROM, and return a function that takes steps with it.

    That function takes the step size, a row of inputs for each step, and optionally a limit on the
    substeps. It returns `Steps`.
    """
    rom.export(f"{folder}/rom.c", **export_options)
    sources = [f"{folder}/rom.c", pathlib.Path(__file__).with_name("steps.c")]
    command = [*CC, "-std=c99", "-O2", "-shared", "-fPIC", f"-I{folder}", *sources, "-lm"]
    subprocess.run([*command, "-o", f"{folder}/rom.so"], check=True)
    library = ctypes.CDLL(f"{folder}/rom.so")

    def take_steps(h, inputs, max_substeps=0):
        count = len(inputs)
        seconds = np.zeros((ROUNDS, count))
        substeps, reduced = np.zeros(count), np.zeros((count, rom.rank))
        for round_seconds in seconds:
            arrays = map(pointer, (inputs, round_seconds, substeps, reduced))
            status = library.steps(count, ctypes.c_double(h), max_substeps, *arrays)
            # Only steps with limited substeps may miss the tolerance.
            assert status <= (ROM_INACCURATE if max_substeps else 0)
        return Steps(seconds.min(0), substeps, reduced)

    return take_steps


def measure_heat(folder, count):
    """Time `count` steps of the heat ROM in C, and the same steps of `predict` under `jit`."""
    h, kappa = 1e-3, 0.02
    rom = jopinf.fit(HEAT.training_runs(), HEAT.form, rank=5, inner_product=HEAT.mass)
    take_steps = compile_rom(rom, folder, params=kappa)
    c_steps = take_steps(h, np.zeros((count, 0)))

    # With the identity as its basis, `predict` need not encode 1,001 entries at each step.
    reduced_rom = dataclasses.replace(plain(HEAT.form, rom.operators), model=rom.model)
    step = jax.jit(lambda x: reduced_rom.predict(x, np.array([0, h]), params=kappa).reduced[-1])
    seconds = np.zeros((ROUNDS, count))
    for round_seconds in seconds:
        states = [rom.basis.encode(HEAT.initial_state)]
        for k in range(count):
            start = time.perf_counter()
            states.append(step(states[-1]).block_until_ready())
            round_seconds[k] = time.perf_counter() - start
    jax_seconds = seconds.min(0).mean()
    return {
        "heat: µs for a step in C": 1e6 * c_steps.seconds.mean(),
        "heat: µs for a step of predict under jit": 1e6 * jax_seconds,
        "heat: speed-up": jax_seconds / c_steps.seconds.mean(),
        "heat: difference": gap(c_steps.reduced, np.array(states[1:])),
    }


def measure_stiff(folder, count):
    """Time `count` steps of a hard case in C, without and with a limit on the substeps.

    The model is quadratic, with decay rates from 1 to 10⁶. Its initial state excites the fast
    modes, and its input jumps at every step.
    """
    rng, h = np.random.default_rng(0), 0.01
    rotation, _ = np.linalg.qr(rng.normal(size=(20, 20)))
    A = -rotation * np.logspace(0, 6, 20) @ rotation.T
    H, B = 0.05 * rng.normal(size=(20, 210)), rng.normal(size=(20, 1))
    rom = plain("AHB", [A, H, B], scale=1)
    x0, inputs = rng.normal(size=20), rng.normal(size=(count + 1, 1))
    expected = rom.predict(x0, h * np.arange(count + 1), inputs=inputs, held=True).reduced[1:]
    take_steps, figures = compile_rom(rom, folder, x0=x0), {}
    limits = {"stiff": 0, f"stiff, at most {MAX_SUBSTEPS} substeps": MAX_SUBSTEPS}
    for name, max_substeps in limits.items():
        steps = take_steps(h, inputs[:-1], max_substeps)
        figures[f"{name}: µs for the longest step"] = 1e6 * steps.seconds.max()
        figures[f"{name}: its substeps"] = steps.substeps[steps.seconds.argmax()]
        figures[f"{name}: µs for the median step"] = 1e6 * np.median(steps.seconds)
        figures[f"{name}: difference"] = gap(steps.reduced, expected)
    return figures


def measure_exported_steps(options):
    """Time one step of exported C, for the heat ROM and for a stiff model of rank 20."""
    count = 50 if options.quick else 1000
    # Each library needs a path of its own, since a process loads a path only once.
    with (
        tempfile.TemporaryDirectory() as heat_folder,
        tempfile.TemporaryDirectory() as stiff_folder,
    ):
        return measure_heat(heat_folder, count) | measure_stiff(stiff_folder, count)
