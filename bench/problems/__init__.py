"""Small full models from the Operator Inference literature, with training runs and unseen runs.

`load(name)` returns one of `PROBLEMS` with its snapshots. The benchmarks of accuracy and several
tests use these problems. Where a state has several variables, they are scaled to a similar size.
The models are in diffusion.py, flows.py and vibrations.py, and their common parts in machinery.py.

jopinf's default weights were tuned without `brusselator`, `plume` and `springs`.
"""

import pathlib
import tempfile

import numpy as np

from bench.problems.diffusion import (
    brusselator,
    fisher,
    fitzhugh,
    heat,
    ladder,
    radiator,
    reactor,
    separation,
)
from bench.problems.flows import (
    advection,
    burgers,
    burgers_noisy,
    euler,
    few_burgers,
    kdv,
    kuramoto,
    plume,
    ring,
)
from bench.problems.machinery import PI, Problem, Run, simulate
from bench.problems.vibrations import chain, panel, springs, wave, wave_coarse, wave_displacement
from jopinf.io.atomic import open_atomically

__all__ = ["CACHE", "PI", "PROBLEMS", "Problem", "Run", "load", "simulate"]

CACHE = pathlib.Path(tempfile.gettempdir()) / "jopinf-bench"

PROBLEMS = {
    define.__name__: define
    for define in (
        burgers, heat, fitzhugh, reactor, euler, wave, wave_displacement, wave_coarse, chain,
        advection, ring, kdv, kuramoto, few_burgers, burgers_noisy, brusselator, plume, springs,
        fisher, separation, radiator, ladder, panel,
    )
}  # fmt: skip


def load(name):
    """Return the problem of this name, with the snapshots of all its runs.

    The first call simulates the runs and saves them in `CACHE`. That file is found by name alone,
    so delete it after you change a problem's equation or runs.
    """
    problem, path = PROBLEMS[name](), CACHE / f"{name}.npz"
    runs = problem.train + problem.test
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        snapshots = [
            simulate(problem.rhs, run, run.x0, problem.stiff, rtol=1e-8, atol=1e-10) for run in runs
        ]
        # Another process may be reading the same problem.
        with open_atomically(path, overwrite=True) as file:
            np.savez(file, *snapshots)
    for run, states in zip(runs, np.load(path).values(), strict=True):
        run.states = states[:, problem.observed or slice(None)]
    training_states = np.vstack([run.states for run in problem.train])
    noise_std = problem.noise * np.sqrt(np.mean(training_states**2))
    rng = np.random.default_rng(0)
    for run in problem.train:
        run.states = run.states + noise_std * rng.normal(size=run.states.shape)
    return problem
