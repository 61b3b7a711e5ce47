"""The steps of exported C, beside those of `predict` under `jit`."""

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

MAX_SUBSTEPS = 8  # substeps, as for a hard deadline


class Steps(NamedTuple):
    seconds: np.ndarray
    substeps: np.ndarray
    reduced: np.ndarray


def compile_rom(rom, folder, **start):
    """A function that takes steps. Each has its best time of several runs: hosts are shared."""
    rom.export(f"{folder}/rom.c", **start)
    sources = [f"{folder}/rom.c", pathlib.Path(__file__).with_name("steps.c")]
    command = [*CC, "-std=c99", "-O2", "-shared", "-fPIC", f"-I{folder}", *sources, "-lm"]
    subprocess.run([*command, "-o", f"{folder}/rom.so"], check=True)
    steps = ctypes.CDLL(f"{folder}/rom.so").steps

    def run(h, inputs, most=0):
        count = len(inputs)
        rounds, substeps, reduced = (
            np.zeros((9, count)),
            np.zeros(count),
            np.zeros((count, rom.rank)),
        )
        for seconds in rounds:
            arrays = map(pointer, (inputs, seconds, substeps, reduced))
            assert steps(count, ctypes.c_double(h), most, *arrays) <= 2 * bool(most)
        return Steps(rounds.min(0), substeps, reduced)

    return run


def measure_heat(folder, count):
    """`predict` steps from the reduced state, which spares it the encoding of 1,001 entries."""
    rom, h, kappa = (
        jopinf.fit(HEAT.training_runs(), HEAT.form, rank=5, inner_product=HEAT.mass),
        1e-3,
        0.02,
    )
    ours = compile_rom(rom, folder, params=kappa)(h, np.zeros((count, 0)))
    reduced = dataclasses.replace(plain(HEAT.form, rom.operators), model=rom.model)
    step = jax.jit(lambda x: reduced.predict(x, np.array([0, h]), params=kappa).reduced[-1])
    rounds = np.zeros((9, count))
    for seconds in rounds:
        states = [rom.basis.encode(HEAT.initial_state)]
        for k in range(count):
            start = time.perf_counter()
            states.append(step(states[-1]).block_until_ready())
            seconds[k] = time.perf_counter() - start
    theirs = rounds.min(0).mean()
    return {
        "heat: µs for a step in C": 1e6 * ours.seconds.mean(),
        "heat: µs for a step of predict under jit": 1e6 * theirs,
        "heat: speed-up": theirs / ours.seconds.mean(),
        "heat: difference": gap(ours.reduced, np.array(states[1:])),
    }


def measure_stiff(folder, count):
    """Quadratic, with rates from 1 to 10⁶, a start far off its slow modes, and a jumping input."""
    rng, h = np.random.default_rng(0), 0.01
    turn, _ = np.linalg.qr(rng.normal(size=(20, 20)))
    linear = -turn * np.logspace(0, 6, 20) @ turn.T
    rom = plain(
        "AHB", [linear, 0.05 * rng.normal(size=(20, 210)), rng.normal(size=(20, 1))], scale=1
    )
    x0, inputs = rng.normal(size=20), rng.normal(size=(count + 1, 1))
    wanted = rom.predict(x0, h * np.arange(count + 1), inputs=inputs, held=True).reduced[1:]
    run, found = compile_rom(rom, folder, x0=x0), {}
    for name, most in (("stiff", 0), (f"stiff, at most {MAX_SUBSTEPS} substeps", MAX_SUBSTEPS)):
        steps = run(h, inputs[:-1], most)
        found[f"{name}: µs for the longest step"] = 1e6 * steps.seconds.max()
        found[f"{name}: its substeps"] = steps.substeps[steps.seconds.argmax()]
        found[f"{name}: µs for the median step"] = 1e6 * np.median(steps.seconds)
        found[f"{name}: difference"] = gap(steps.reduced, wanted)
    return found


def measure_exported_steps(options):
    """One step of exported C: on the heat ROM, and on a stiff model of rank 20."""
    count = 50 if options.quick else 1000
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        return measure_heat(one, count) | measure_stiff(other, count)
