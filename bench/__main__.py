"""Measure the time and the memory of jopinf, beside those of other implementations (its peers).

    python -m bench [NAME…] [--quick] [--data FOLDER] [--json FILE]

A name is a comparison from bench/cases.py, or a measurement of jopinf alone from bench/scale.py.
Each implementation in a comparison, called a side, runs in a fresh process and gets three times:

    first    The first call, with nothing compiled.
    next     The first call in another process, which finds jopinf's compiled programs on disk.
             For the other sides, this column repeats the first.
    later    The best of repeated calls in one process.

The command fails if jopinf's error exceeds that of a comparison's second side by over 10%.
"""

import argparse
import importlib.metadata
import json
import os
import pathlib
import platform
import resource
import subprocess
import sys
import tempfile
import time
import warnings

import jax
import threadpoolctl

from bench.cases import CASES
from bench.scale import MEASUREMENTS
from jopinf import programs

# Every side repeats its work for this long, and its best time counts.
REPEAT_SECONDS = 4.0
TIMINGS = ("first", "next", "later")
ON_CPU = "jopinf on the CPU"
# jopinf's error may exceed the peer's by this factor.
ERROR_FACTOR = 1.1


def time_call(work):
    """Call `work`, wait until JAX has finished it, and return the seconds and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def time_side(name, side, options):
    """Return the times of one side's first and later calls, and the error of its result."""
    work, measure_error = CASES[name].sides[side](options)
    # The set-up may have compiled some of the work. The cache on disk is off until here.
    programs.clear_programs()
    os.environ["JOPINF_CACHE"] = options.cache
    first, result = time_call(work)
    times, is_compiled = [first], side.startswith(("jopinf", "heyoka", "numba"))
    # jopinf chooses between one BLAS thread and all of them. To be fair, a peer that compiles
    # nothing runs first with all threads and then with one, and gets the better time.
    with threadpoolctl.threadpool_limits(None if is_compiled else 1):
        while sum(times[1:]) < (0.5 if options.quick else REPEAT_SECONDS):
            times.append(time_call(work)[0])
    return {
        "first": first if is_compiled else min(times),
        "later": min(times),
        "error": measure_error(result),
    }


def measure(name, side, options):
    """Run a measurement or one side of a comparison in this process, and add the peak memory."""
    if name in MEASUREMENTS:
        figures = MEASUREMENTS[name](options)
    else:
        figures = time_side(name, side, options)
    figures = {key: float(value) for key, value in figures.items()}
    # macOS reports the peak in bytes, and Linux in KiB.
    unit = 1 if sys.platform == "darwin" else 1024
    return figures | {"peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}


def measure_in_fresh_process(name, side, options, cache):
    """Run `measure` in a child process. A timed side keeps its compiled programs in `cache`."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "JOPINF_CACHE": "off"}
    if side == ON_CPU:
        side, environment = "jopinf", environment | {"JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "bench", name, "--side", side, "--cache", cache]
    if options.quick:
        command += ["--quick"]
    if options.data:
        command += ["--data", options.data]
    child = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(child.stdout.splitlines()[-1])


def measure_round(name, side, options):
    """Return all three times of one side, with its error and its peak memory."""
    with tempfile.TemporaryDirectory() as cache:
        figures = next_figures = measure_in_fresh_process(name, side, options, cache)
        if side in ("jopinf", ON_CPU):
            next_figures = measure_in_fresh_process(name, side, options, cache)
    return figures | {"next": next_figures["first"]}


def combine_rounds(rounds):
    """Return the least times of one side's rounds, and their greatest error and memory."""
    combined = {}
    for key in rounds[0]:
        values = [figures[key] for figures in rounds]
        combined[key] = min(values) if key in TIMINGS else max(values)
    return combined


def compare(name, options):
    """Run all sides of a comparison in turn, print their table, and return their figures."""
    sides = ("jopinf", ON_CPU) if options.beside_cpu else CASES[name].sides
    rounds = {side: [] for side in sides}
    for _ in range(options.rounds):
        for side in sides:
            rounds[side].append(measure_round(name, side, options))
    combined = {side: combine_rounds(rounds[side]) for side in sides}

    print(f"\n{name}: {CASES[name].title}" + (" (at a smaller size)" if options.quick else ""))
    headings = "".join(f"{key + ' [s]':>11}" for key in TIMINGS)
    print(f"  {'':20}{headings}{'peak GB':>9}{'error':>11}   our lowest speed-ups")
    for side, figures in combined.items():
        # A speed-up compares times of the same round, when the machine had a similar load.
        pairs = list(zip(rounds[side], rounds["jopinf"], strict=True))
        ratios = [min(theirs[key] / ours[key] for theirs, ours in pairs) for key in TIMINGS]
        speedups = "" if side == "jopinf" else ", ".join(f"{ratio:.3g}×" for ratio in ratios)
        times = "".join(f"{figures[key]:11.4g}" for key in TIMINGS)
        print(f"  {side:20}{times}{figures['peak GB']:9.2f}{figures['error']:11.3e}   {speedups}")
    ours, peer, *_ = combined.values()
    return combined | {"same quality": ours["error"] <= ERROR_FACTOR * peer["error"]}


def parse_options():
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    names = [*CASES, *MEASUREMENTS]
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(names)}; by default all")
    parser.add_argument("--quick", action="store_true", help="use small sizes, as a smoke test")
    parser.add_argument(
        "--rounds", type=int, default=1, help="how often each side runs; its best time counts"
    )
    parser.add_argument("--data", help="the folder of the public data")
    parser.add_argument("--json", type=pathlib.Path, help="write the results to this file")
    parser.add_argument(
        "--beside-cpu",
        action="store_true",
        help="compare jopinf on JAX's default device with jopinf on the CPU, and not with peers",
    )
    # Only child processes get these two options.
    parser.add_argument("--cache", help=argparse.SUPPRESS)
    parser.add_argument("--side", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(names):
        parser.error(f"unknown: {', '.join(unknown)}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    return options


def main():
    options = parse_options()
    jax.config.update("jax_enable_x64", True)
    if options.side:
        # The paper's settings cause this warning.
        warnings.filterwarnings("ignore", "the training error")
        print(json.dumps(measure(options.names[0], options.side, options)))
        return

    packages = ("jopinf", "jax", "diffrax", "opinf", "numpy", "scipy")
    machine = {
        "python": platform.python_version(),
        "cores": os.cpu_count(),
        "machine": platform.machine(),
    }
    machine |= {name: importlib.metadata.version(name) for name in packages}
    results = {"quick": options.quick, "rounds": options.rounds, "machine": machine}
    for name in options.names or [*CASES, *MEASUREMENTS]:
        if name in MEASUREMENTS:
            results[name] = measure_in_fresh_process(name, "jopinf", options, "off")
            print(f"\n{name}: {MEASUREMENTS[name].__doc__.splitlines()[0]}")
            for label, value in results[name].items():
                print(f"  {label}: {value:.4g}")
        elif CASES[name].needs_data and not options.data:
            print(f"\n{name}: skipped, because it needs --data")
        else:
            results[name] = compare(name, options)
        sys.stdout.flush()
    # Asking for the device claims a GPU's memory, so it must wait until the children have ended.
    machine["device"] = jax.devices()[0].device_kind
    print("\n" + ", ".join(f"{key} {value}" for key, value in machine.items()))
    if options.json:
        options.json.write_text(json.dumps(results, indent=2))
    if worse := [name for name in CASES if name in results and not results[name]["same quality"]]:
        sys.exit(f"jopinf's error exceeds its peer's in: {', '.join(worse)}")


if __name__ == "__main__":
    main()
