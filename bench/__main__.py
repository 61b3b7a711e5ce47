"""Time jopinf beside its peers. Every side runs in a fresh process, with no program on disk.

Our side then runs in one more process, which finds the programs that the first one has kept.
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

REPEAT_SECONDS = 4.0  # seconds, on every side; the best time counts
TIMINGS = ("first", "next", "later")
ON_CPU = "jopinf on the CPU"
ERROR_FACTOR = 1.1  # our error may exceed the peer's by this factor


def time_call(work):
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def measure(name, side, options):
    """Runs in the child process."""
    if name in MEASUREMENTS:
        found = MEASUREMENTS[name](options)
    else:
        work, quality = CASES[name].sides[side](options)
        programs.clear_programs()  # The set-up may have compiled some of the work.
        os.environ["JOPINF_CACHE"] = options.cache
        first, result = time_call(work)
        times, compiles = [first], side.startswith(("jopinf", "heyoka", "numba"))
        # A peer gets its better time of all BLAS threads and one, since jopinf chooses so too.
        with threadpoolctl.threadpool_limits(None if compiles else 1):
            while sum(times[1:]) < (0.5 if options.quick else REPEAT_SECONDS):
                times.append(time_call(work)[0])
        found = {
            "first": first if compiles else min(times),
            "later": min(times),
            "error": quality(result),
        }
    unit = 1 if sys.platform == "darwin" else 1024
    return {key: float(value) for key, value in found.items()} | {
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    }


def measure_in_fresh_process(name, side, options, cache):
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "JOPINF_CACHE": "off"}
    if side == ON_CPU:
        side, environment = "jopinf", environment | {"JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "bench", name, "--side", side, "--cache", cache]
    command += ["--quick"] if options.quick else []
    command += ["--data", options.data] if options.data else []
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def measure_round(name, side, options):
    with tempfile.TemporaryDirectory() as cache:
        found = measure_in_fresh_process(name, side, options, cache)
        again = (
            measure_in_fresh_process(name, side, options, cache)
            if side in ("jopinf", ON_CPU)
            else found
        )
    return found | {"next": again["first"]}


def combine_rounds(rounds):
    """The least times, and the greatest error and memory."""
    return {
        key: (min if key in TIMINGS else max)(found[key] for found in rounds) for key in rounds[0]
    }


def compare(name, options):
    rounds = {
        side: [] for side in (("jopinf", ON_CPU) if options.beside_cpu else CASES[name].sides)
    }
    for side in list(rounds) * options.rounds:
        rounds[side].append(measure_round(name, side, options))
    sides = {side: combine_rounds(found) for side, found in rounds.items()}
    ours, peer, *_ = sides.values()
    print(f"\n{name}: {CASES[name].title}" + (" (at a smaller size)" if options.quick else ""))
    heads = "".join(f"{key + ' [s]':>11}" for key in TIMINGS)
    print(f"  {'':20}{heads}{'peak GB':>9}{'error':>11}   our lowest speed-ups")
    for side, found in sides.items():
        turns = list(zip(rounds[side], rounds["jopinf"], strict=True))
        ratios = [min(theirs[key] / own[key] for theirs, own in turns) for key in TIMINGS]
        words = "" if found is ours else ", ".join(f"{ratio:.3g}×" for ratio in ratios)
        times = "".join(f"{found[key]:11.4g}" for key in TIMINGS)
        print(f"  {side:20}{times}{found['peak GB']:9.2f}{found['error']:11.3e}   {words}")
    return sides | {"same quality": ours["error"] <= ERROR_FACTOR * peer["error"]}


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join([*CASES, *MEASUREMENTS])}; by default all"
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument(
        "--rounds", type=int, default=1, help="turns for each side; the best counts"
    )
    parser.add_argument("--data", help="the folder of the public data")
    parser.add_argument("--json", type=pathlib.Path, help="write the results to this file")
    parser.add_argument(
        "--beside-cpu",
        action="store_true",
        help="time JAX's default device beside the CPU, and no peers",
    )
    parser.add_argument("--cache", help=argparse.SUPPRESS)
    parser.add_argument("--side", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - {*CASES, *MEASUREMENTS}:
        parser.error(f"unknown: {', '.join(unknown)}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    jax.config.update("jax_enable_x64", True)
    if options.side:
        warnings.filterwarnings("ignore", "the training error")  # of the paper's settings
        return print(json.dumps(measure(options.names[0], options.side, options)))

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
            print(
                f"\n{name}: {MEASUREMENTS[name].__doc__}",
                *(f"  {k}: {v:.4g}" for k, v in results[name].items()),
                sep="\n",
            )
        elif CASES[name].needs_data and not options.data:
            print(f"\n{name}: skipped, because it needs --data")
        else:
            results[name] = compare(name, options)
        sys.stdout.flush()
    machine["device"] = jax.devices()[0].device_kind  # asked last: it would claim a GPU's memory
    print("\n" + ", ".join(f"{key} {value}" for key, value in machine.items()))
    if options.json:
        options.json.write_text(json.dumps(results, indent=2))
    if worse := [name for name in CASES if name in results and not results[name]["same quality"]]:
        sys.exit(f"jopinf's error exceeds its peer's in: {', '.join(worse)}")


if __name__ == "__main__":
    main()
