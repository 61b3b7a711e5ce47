"""Measure how well the error bars of `predict(std=True)` fit the true errors on unseen runs.

    python -m bench.error_bars [NAME…] [--given] [--data FOLDER]

A name is a problem from bench/problems, or a job from bench/solver_runs.py. Each test run gets two
figures: the share of its true values within ±1.96 std of the prediction, and the ratio of std to
the true error. The run is marked as flagged if jopinf reports the prediction as an extrapolation.

The command fails if the mean share is under 90%, or if the ratio lies between 1/3 and 3 on fewer
than two runs in three. A run without error bars counts as a miss in both checks.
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

MIN_COVERAGE = 0.9
# At least the share `MIN_SHARE_NEAR` of the runs must have a std within `FACTOR` of their error.
FACTOR, MIN_SHARE_NEAR = 3.0, 2 / 3


def prepare(name, is_form_given, folder):
    """Fit the named problem or job, and return the ROM and a list of tests for `measure`.

    A test holds a run, the inputs to predict it with, and a mask of its unseen snapshots.
    """
    if name in solver_runs.JOBS:
        rom, runs = solver_runs.JOBS[name](folder)
        return rom, [(run, run.inputs, np.ones(len(run), bool)) for run in runs]
    problem = problems.load(name)
    settings = {"form": problem.form, "rank": problem.rank} if is_form_given else {}
    rom = jopinf.fit([run.trajectory() for run in problem.train], **settings)
    tests = [
        (run.trajectory(), run.sample_input(), np.arange(run.ts.size) >= run.unseen_from)
        for run in problem.test
    ]
    return rom, tests


def measure(rom, run, inputs, is_unseen):
    """Predict a run with error bars, and compare them with its unseen snapshots.

    Returns:
        The share of the true values within ±1.96 std, the ratio of std to the true error, and
        whether the prediction is flagged as an extrapolation.
    """
    prediction = rom.predict(
        run.states[0], run.ts, params=run.params, inputs=inputs, held=run.held, std=True
    )
    share, ratio = measure_coverage(rom, prediction, run, is_unseen)
    return share, ratio, bool(prediction.extrapolated)


def main():
    parser = argparse.ArgumentParser(
        prog="python -m bench.error_bars",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "names", nargs="*", help="problems or jobs; by default all that are not chaotic"
    )
    parser.add_argument(
        "--given", action="store_true", help="give jopinf each problem's form and rank"
    )
    parser.add_argument(
        "--data", type=pathlib.Path, help="the folder of the public data, which the jobs need"
    )
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    default_names = [name for name, define in problems.PROBLEMS.items() if not define().chaotic]
    if args.data and not args.given:
        default_names += solver_runs.JOBS
    all_results = []
    for name in args.names or default_names:
        rom, tests = prepare(name, args.given, args.data)
        results = [measure(rom, *test) for test in tests]
        cells = [
            f"{share:4.0%} at {ratio:7.2g}× {'flagged' if is_flagged else '':7}"
            for share, ratio, is_flagged in results
        ]
        print(f"{name:18}", *cells, flush=True)
        all_results += results
    shares, ratios, _ = np.transpose(all_results)
    coverage = np.nan_to_num(shares).mean()
    is_near = (ratios > 1 / FACTOR) & (ratios < FACTOR)
    print(
        f"{len(all_results)} runs, {np.isnan(shares).sum()} without error bars. ±1.96 std holds "
        f"{coverage:.1%} of the true values, at worst {np.nanmin(shares):.0%}. std is within a "
        f"factor of {FACTOR:g} of the error on {is_near.mean():.0%} of the runs, and ranges from "
        f"{np.nanmin(ratios):.2g} to {np.nanmax(ratios):.2g} times the error."
    )
    sys.exit(int(coverage < MIN_COVERAGE or is_near.mean() < MIN_SHARE_NEAR))


if __name__ == "__main__":
    main()
