"""Check that jopinf's kernels compile for an H100 or a TPU, on a machine that has neither.

    python -m bench.chips gpu|tpu [NAME…] [--quick]
    python -m bench.chips passes

The first command needs XLA's compiler for that chip. `make chips` installs both compilers and runs
it. For each case it prints the time to compile and the temporary memory of the program.

The script also counts what makes a program slow on a GPU. An open loop is a loop whose number of
passes is not known when it is compiled, so each pass costs a round trip to the host. `gpu` counts
the kernel launches and the branches in one pass, and `passes` counts the passes of a search.
"""

import argparse
import functools
import os
import re
import sys
import time
import warnings

# JAX reads these variables when it is imported. Without the first, libtpu would look for a cloud's
# metadata server.
os.environ.update(TPU_SKIP_MDS_QUERY="1", ALLOW_MULTIPLE_LIBTPU_LOAD="1", JAX_PLATFORMS="cpu")
if "gpu" in sys.argv:
    # Autotuning would need a real device.
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0"

import jax
import numpy as np
from jax.experimental import topologies

import jopinf
from bench import problems
from examples.cubic_heat import paper_grid
from jopinf import kernels

# XLA compiles for this description in place of a real device.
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
    """Return a device that JAX can compile for, but not run on: an H100 or a TPU v5e."""
    if chip == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    properties = " ".join(f"{name}: {value}" for name, value in H100.items())
    config = (
        'platform_name: "CUDA" device_description_str: "H100" dnn_version_info { major: 9 } '
        "runtime_version { major: 13 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {properties} }}"
    )
    topology = topologies.get_topology_desc("H100", "cuda", target_config=config, topology="1x1x1")
    return topology.devices[0]


def list_cases(dtype):
    """Return the operations that the manual promises to work under `jit`.

    The result maps the name of each to a function and an example of its one argument.
    """
    ts, one = np.linspace(0, 2, 101, dtype=dtype), np.ones((), dtype)
    states, inputs = np.cos(np.outer(ts, np.arange(1, 6, dtype=dtype))), np.sin(3 * ts)
    runs = [jopinf.Trajectory(ts, p * states, params=p * one, inputs=inputs) for p in (1, 2, 3)]
    problem = kernels.prepare(kernels.pack(runs, "ApHB"))
    basis, _ = jopinf.pod(runs, rank=5)
    rom = jopinf.ROM(problem.data.model, basis)
    # Error bars need a fitted ROM. Only its shapes matter, and not its accuracy.
    with warnings.catch_warnings(action="ignore"):
        fitted = jopinf.fit(runs, "ApB", rank=5, method="standard", dtype=dtype)
    weights = np.logspace(-6, 3, 3 * 500, dtype=dtype).reshape(-1, 3)
    matrices = np.zeros((len(weights), *rom.model.matrix.shape), dtype)
    search_with_updates = kernels.Search(updates=jopinf.Updates(2))
    explicit_search = kernels.Search(integrator=jopinf.Integrator("Tsit5"))

    def predict(x0):
        return rom.predict(x0, ts, params=one, inputs=inputs).states

    def predict_std(params):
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
        "judge, Tsit5": (lambda m: kernels.judge(problem, m, explicit_search), matrices),
        "standard": (lambda w: kernels.standard(problem, w).model.matrix, weights),
        "updates": (
            lambda w: kernels.nested(problem, w, search_with_updates).model.matrix,
            weights[:24],
        ),
        "whole fit, grad": (jax.grad(fit_whole), states),
        "rollout_score, grad": (jax.grad(lambda m: kernels.rollout_score(problem, m)), matrices[0]),
        "predict": (predict, states[0]),
        "predict, vmap": (jax.vmap(predict), states),
        "predict, grad": (jax.grad(lambda x0: predict(x0).sum()), states[0]),
        "predict, std, varying params": (predict_std, 1 + ts[:, None]),
        "steady_state": (lambda x0: rom.steady_state(x0, **at_rest), states[0]),
        "eigenvalues": (lambda x0: rom.eigenvalues(at=x0, **at_rest), states[0]),
    }


def count_launches(text):
    """Return a pair (launches, branches) for each open loop in the HLO text of a program.

    The counts are for one pass, on its longest path. The host decides each branch, so a branch
    costs a round trip, as the pass itself does.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def count(name):
        """Count in the named computation, including its branches, calls and fixed loops."""
        total = np.array([len(re.findall(r" (?:fusion|custom-call|copy|sort)\(", bodies[name])), 0])
        for line in bodies[name].splitlines():
            if " conditional(" in line:
                attributes = re.findall(r"_computations?=(\{.*?\}|\S+)", line)
                branches = re.findall(r"%([\w.-]+)", " ".join(attributes))
                total += np.max([count(branch) for branch in branches], axis=0) + np.array([0, 1])
            elif call := re.search(r" call\(.*to_apply=%([\w.-]+)", line):
                total += count(call[1])
            elif fixed_loop := re.search(r'body=%([\w.-]+).*known_trip_count":\{"n":"(\d+)', line):
                total += int(fixed_loop[2]) * count(fixed_loop[1])
        return total

    loops = [line for line in text.splitlines() if " while(" in line and "known_trip" not in line]
    return [tuple(count(re.search(r"body=%([\w.-]+)", line)[1]).tolist()) for line in loops]


def compile_cases(chip, names):
    """Compile the named cases, or all if none is named, and return the names of those that fail."""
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
        except Exception as error:
            # Each compiler raises its own types of error.
            print(f"{name}: {error!s:.300}", flush=True)
            failed.append(name)
            continue
        figures = [f"{time.process_time() - start:.0f} s"]
        figures.append(f"{program.memory_analysis().temp_size_in_bytes / 1e6:.0f} MB")
        if chip == "gpu":
            figures.append(f"launches and branches in a pass: {count_launches(program.as_text())}")
        print(f"{name}: {', '.join(figures)}", flush=True)
    return failed


def count_passes():
    """Run three searches on the CPU, and print how many passes their open loops make in all.

    With many lanes, which are candidates integrated side by side, the CPU runs the same program as
    an accelerator. To count the passes, this function patches `jax.lax.while_loop`.
    """
    passes, while_loop = [], jax.lax.while_loop

    def counting_loop(condition, body, initial_state):
        def counting_body(state):
            jax.debug.callback(lambda: passes.append(1))
            return body(state)

        return while_loop(condition, counting_body, initial_state)

    jax.lax.while_loop = counting_loop
    heat_runs = jopinf.problems.CubicHeat(nodes=101).training_runs()
    stiff = problems.load("burgers")
    stiff_runs = [run.trajectory() for run in stiff.train]
    searches = {
        "Heat, 1,581 weights": (heat_runs, "ApG", 5, kernels.standard, paper_grid(51, 31)),
        "Heat, nested": (heat_runs, "ApG", 5, kernels.nested, None),
        "Stiff Burgers": (stiff_runs, stiff.form, stiff.rank, kernels.standard, None),
    }
    for title, (runs, form, rank, method, weights) in searches.items():
        basis, _ = jopinf.pod(runs, rank=rank)
        reduced = [
            jopinf.Trajectory(
                run.ts, basis.encode(run.states), params=run.params, inputs=run.inputs
            )
            for run in runs
        ]
        problem = kernels.prepare(kernels.pack(reduced, form))
        settings = kernels.Search(lanes=8192)
        passes.clear()
        levels = jax.jit(functools.partial(method, weights=weights, search=settings))(problem)
        score = float(levels.outcomes.score[-1])
        jax.effects_barrier()
        print(f"{title}: {len(passes)} passes, for a score of {score:.4g}", flush=True)


def main():
    parser = argparse.ArgumentParser(
        prog="python -m bench.chips",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "target", choices=["gpu", "tpu", "passes"], help="a chip, or `passes` to count passes"
    )
    parser.add_argument("names", nargs="*", help="the cases to compile; by default all")
    parser.add_argument("--quick", action="store_true", help=f"compile only {', '.join(QUICK)}")
    options = parser.parse_args()
    # A TPU only emulates float64.
    jax.config.update("jax_enable_x64", options.target != "tpu")
    warnings.simplefilter("ignore", jopinf.ExtrapolationWarning)
    if options.target == "passes":
        count_passes()
    elif failed := compile_cases(options.target, QUICK if options.quick else options.names):
        sys.exit(f"These do not compile: {', '.join(failed)}")


if __name__ == "__main__":
    main()
