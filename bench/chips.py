"""Compile the kernels for an H100 or a TPU with XLA's own compilers, which need no chip.

`make chips` installs those compilers and runs this. It also counts what makes a GPU slow: the
passes of open loops, each of which is a round trip to the host, and the launches in a pass.
"""

import argparse
import os
import re
import sys
import time
import warnings

# Without the first of these, libtpu would look for a cloud's metadata server.
os.environ.update(TPU_SKIP_MDS_QUERY="1", ALLOW_MULTIPLE_LIBTPU_LOAD="1", JAX_PLATFORMS="cpu")
if "gpu" in sys.argv:
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0"  # Tuning would run on the device.

import jax
import numpy as np
from jax.experimental import topologies

import jopinf
from bench import problems
from examples.cubic_heat import paper_grid
from jopinf import kernels

H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3352 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
QUICK = ("judge", "predict", "steady_state", "eigenvalues")


def find_device(chip):
    if chip == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    sizes = " ".join(f"{name}: {value}" for name, value in H100.items())
    config = (
        'platform_name: "CUDA" device_description_str: "H100" dnn_version_info { major: 9 } '
        "runtime_version { major: 13 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {sizes} }}"
    )
    return topologies.get_topology_desc(
        "H100", "cuda", target_config=config, topology="1x1x1"
    ).devices[0]


def list_cases(dtype):
    """Return all that the manual promises under `jit`, each as a function and its argument."""
    ts, one = np.linspace(0, 2, 101, dtype=dtype), np.ones((), dtype)
    states, inputs = np.cos(np.outer(ts, np.arange(1, 6, dtype=dtype))), np.sin(3 * ts)
    runs = [jopinf.Trajectory(ts, p * states, params=p * one, inputs=inputs) for p in (1, 2, 3)]
    problem = kernels.prepare(kernels.pack(runs, "ApHB"))
    rom = jopinf.ROM(problem.data.model, jopinf.pod(runs, rank=5)[0])
    with warnings.catch_warnings(action="ignore"):  # Only the shapes of this fit matter.
        fitted = jopinf.fit(runs, "ApB", rank=5, method="standard", dtype=dtype)
    weights = np.logspace(-6, 3, 3 * 500, dtype=dtype).reshape(-1, 3)
    matrices = np.zeros((len(weights), *rom.model.matrix.shape), dtype)
    updates = kernels.Search(updates=jopinf.Updates(2))
    mild = kernels.Search(integrator=jopinf.Integrator("Tsit5"))

    def predict(x0):
        return rom.predict(x0, ts, params=one, inputs=inputs).states

    def find_std(params):
        return fitted.predict(states[0], ts, params=params, inputs=inputs, std=True).std

    def fit_whole(snapshots):
        reduced = jopinf.Trajectory(ts, snapshots @ kernels.pod(snapshots, 3))
        return kernels.nested(kernels.prepare(kernels.pack(reduced, "AH"))).model.matrix.sum()

    def fit_structured(snapshots):
        form = [jopinf.Term(1, structure="dissipative"), jopinf.Term(2, energy_preserving=True)]
        data = kernels.pack(jopinf.Trajectory(ts, snapshots), form)
        return kernels.solve(kernels.prepare(data), weights[:8, :2]).matrix

    at_rest = {"params": one, "inputs": one}
    return {
        "solve": (lambda w: kernels.solve(problem, w).matrix, weights),
        "structure": (fit_structured, states),
        "judge": (lambda m: kernels.judge(problem, m), matrices),
        "judge, Tsit5": (lambda m: kernels.judge(problem, m, mild), matrices),
        "standard": (lambda w: kernels.standard(problem, w).model.matrix, weights),
        "updates": (lambda w: kernels.nested(problem, w, updates).model.matrix, weights[:24]),
        "whole fit, grad": (jax.grad(fit_whole), states),
        "rollout_score, grad": (jax.grad(lambda m: kernels.rollout_score(problem, m)), matrices[0]),
        "predict": (predict, states[0]),
        "predict, vmap": (jax.vmap(predict), states),
        "predict, grad": (jax.grad(lambda x0: predict(x0).sum()), states[0]),
        "predict, std, varying params": (find_std, 1 + ts[:, None]),
        "steady_state": (lambda x0: rom.steady_state(x0, **at_rest), states[0]),
        "eigenvalues": (lambda x0: rom.eigenvalues(at=x0, **at_rest), states[0]),
    }


def count_launches(text):
    """Count the kernels and the branches in a pass of each open loop, on its longest path.

    The host decides a branch, so each is a round trip like the pass itself.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def count(name):
        total = np.array([len(re.findall(r" (?:fusion|custom-call|copy|sort)\(", bodies[name])), 0])
        for line in bodies[name].splitlines():
            if " conditional(" in line:
                named = re.findall(r"_computations?=(\{.*?\}|\S+)", line)
                branches = re.findall(r"%([\w.-]+)", " ".join(named))
                total += np.max([count(branch) for branch in branches], axis=0) + np.array([0, 1])
            elif called := re.search(r" call\(.*to_apply=%([\w.-]+)", line):
                total += count(called[1])
            elif fixed := re.search(r'body=%([\w.-]+).*known_trip_count":\{"n":"(\d+)', line):
                total += int(fixed[2]) * count(fixed[1])
        return total

    loops = [line for line in text.splitlines() if " while(" in line and "known_trip" not in line]
    return [tuple(count(re.search(r"body=%([\w.-]+)", line)[1]).tolist()) for line in loops]


def compile_cases(chip, names):
    """Return the names of the cases that do not compile."""
    sharding, failed = jax.sharding.SingleDeviceSharding(find_device(chip)), []
    cases = list_cases(np.float64 if jax.enable_x64.value else np.float32)
    for name in names or cases:
        (function, argument), start = cases[name], time.process_time()
        if (chip, name) == ("gpu", "eigenvalues"):
            print(f"{name}: skipped, because lowering it asks a real device for its version")
            continue
        shape = jax.ShapeDtypeStruct(argument.shape, argument.dtype, sharding=sharding)
        try:
            program = jax.jit(function).lower(shape).compile()
        except Exception as error:  # Each compiler has errors of its own.
            print(f"{name}: {error!s:.300}", flush=True)
            failed.append(name)
            continue
        words = [f"{time.process_time() - start:.0f} s"]
        words.append(f"{program.memory_analysis().temp_size_in_bytes / 1e6:.0f} MB")
        if chip == "gpu":
            words.append(f"launches and branches in a pass: {count_launches(program.as_text())}")
        print(f"{name}: {', '.join(words)}", flush=True)
    return failed


def count_passes():
    """Print how many passes of open loops the accelerators' program makes in a row."""
    passes, while_loop = [], jax.lax.while_loop

    def counting_loop(going, body, first):
        def counted(state):
            jax.debug.callback(lambda: passes.append(1))
            return body(state)

        return while_loop(going, counted, first)

    jax.lax.while_loop = counting_loop
    heat, stiff = jopinf.problems.CubicHeat(nodes=101).training_runs(), problems.load("burgers")
    stiff_runs = [run.trajectory() for run in stiff.train]
    searches = {
        "Heat, 1,581 weights": (heat, "ApG", 5, kernels.standard, paper_grid(51, 31)),
        "Heat, nested": (heat, "ApG", 5, kernels.nested, None),
        "Stiff Burgers": (stiff_runs, stiff.form, stiff.rank, kernels.standard, None),
    }
    for title, (runs, form, rank, search, weights) in searches.items():
        basis, _ = jopinf.pod(runs, rank=rank)
        reduced = [
            jopinf.Trajectory(
                run.ts, basis.encode(run.states), params=run.params, inputs=run.inputs
            )
            for run in runs
        ]
        problem, lanes = kernels.prepare(kernels.pack(reduced, form)), kernels.Search(lanes=8192)
        passes.clear()
        levels = jax.jit(lambda p, s=search, w=weights, n=lanes: s(p, w, n))(problem)
        score = float(levels.outcomes.score[-1])
        jax.effects_barrier()
        print(f"{title}: {len(passes)} passes, for a score of {score:.4g}", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.chips", description=__doc__)
    parser.add_argument("what", choices=["gpu", "tpu", "passes"])
    parser.add_argument("names", nargs="*", help="the cases to compile; by default all")
    parser.add_argument("--quick", action="store_true", help=f"only {', '.join(QUICK)}")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.what != "tpu")  # A TPU only emulates float64.
    warnings.simplefilter("ignore", jopinf.ExtrapolationWarning)
    if options.what == "passes":
        count_passes()
    elif failed := compile_cases(options.what, QUICK if options.quick else options.names):
        sys.exit(f"These do not compile: {', '.join(failed)}")


if __name__ == "__main__":
    main()
