"""How well the error bars of `predict(std=True)` hold on unseen runs.

python -m bench.error_bars [NAME…] [--given] [--data FOLDER]

The command fails if ±1.96 std holds under 90% on average, or if std is within three times of the
true error on fewer than two runs in three. A run without error bars counts as missed in both.
"""

import argparse
import pathlib
import sys
import warnings

import jax
import numpy as np

import jopinf
from bench import problems, solver_runs
from jopinf.rom.coverage import measure_coverage

LEAST_COVERAGE, FACTOR, LEAST_SHARE = 0.9, 3.0, 2 / 3


def list_tests(problem):
    """List each unseen run with its inputs, sampled finely, and the snapshots that are new."""
    tests = []
    for run in problem.test:
        fine = np.linspace(run.ts[0], run.ts[-1], 2001)
        inputs = run.input and jopinf.kernels.Samples(fine, run.input(fine).reshape(fine.size, -1))
        tests.append((run.trajectory(), inputs, np.arange(run.ts.size) >= run.unseen_from))
    return tests


def prepare(name, given, data):
    """Return a ROM and its tests."""
    if name in solver_runs.JOBS:
        rom, runs = solver_runs.JOBS[name](data)
        return rom, [(run, run.inputs, np.ones(len(run), bool)) for run in runs]
    problem = problems.load(name)
    settings = {"form": problem.form, "rank": problem.rank} if given else {}
    return jopinf.fit([run.trajectory() for run in problem.train], **settings), list_tests(problem)


def measure(rom, run, inputs, is_new):
    drive = {"params": run.params, "inputs": inputs, "held": run.held}
    prediction = rom.predict(run.states[0], run.ts, **drive, std=True)
    return *measure_coverage(rom, prediction, run, is_new), bool(prediction.extrapolated)


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.error_bars", description=__doc__)
    parser.add_argument("names", nargs="*", help="problems or jobs; by default all but chaos")
    parser.add_argument("--given", action="store_true", help="give the form and the rank")
    parser.add_argument("--data", type=pathlib.Path, help="the folder of the solvers' runs")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    names = [name for name, make in problems.PROBLEMS.items() if not make().chaotic]
    names += solver_runs.JOBS if arguments.data and not arguments.given else []
    results = []
    for name in arguments.names or names:
        rom, tests = prepare(name, arguments.given, arguments.data)
        own = [measure(rom, *test) for test in tests]
        cells = (f"{a:4.0%} at {b:7.2g}× {'flagged' if c else '':7}" for a, b, c in own)
        print(f"{name:18}", *cells, flush=True)
        results += own
    shares, ratios, _ = np.transpose(results)
    coverage, is_near = np.nan_to_num(shares).mean(), (ratios > 1 / FACTOR) & (ratios < FACTOR)
    print(
        f"{len(results)} runs, {np.isnan(shares).sum()} without error bars. ±1.96 std holds "
        f"{coverage:.1%}, at worst {np.nanmin(shares):.0%}. std is within {FACTOR:g} times of the "
        f"error on {is_near.mean():.0%}, and from {np.nanmin(ratios):.2g} to "
        f"{np.nanmax(ratios):.2g} times it."
    )
    sys.exit(int(coverage < LEAST_COVERAGE or is_near.mean() < LEAST_SHARE))


if __name__ == "__main__":
    main()
