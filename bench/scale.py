"""Measurements of jopinf alone: growth with size, memory, arithmetic rate and single precision."""

import functools
import tempfile
import time
import tracemalloc

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate

import jopinf
from bench.cases import make_burgers_sweep
from bench.exported import measure_exported_steps
from bench.predictions import TIMES
from examples import cubic_heat
from examples.cubic_heat import HEAT
from jopinf import programs


def measure_best_time(work, repeats=3):
    times = []
    for _ in range(repeats + 1):  # the first compiles
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def make_heat_sweep(runs, sizes, ratios):
    settings = cubic_heat.paper_settings("standard") | {
        "weights": cubic_heat.paper_grid(sizes, ratios)
    }
    return lambda: jopinf.fit(runs, HEAT.form, rank=5, **settings)


def measure_growth(options):
    """How much longer the standard heat sweep takes at ten times the size."""
    runs, sizes = HEAT.training_runs(), 5 if options.quick else 51
    fine = jopinf.problems.CubicHeat(dt=HEAT.dt / 10).training_runs()
    many = [HEAT.solve(kappa, 0.2) for kappa in np.logspace(-3, -1, 30)]
    base = measure_best_time(make_heat_sweep(runs, sizes, 31))
    larger = {
        "candidates": make_heat_sweep(runs, 10 * sizes, 31),
        "snapshots": make_heat_sweep(fine, sizes, 31),
        "trajectories": make_heat_sweep(many, sizes, 31),
    }
    return {"seconds": base} | {
        f"times longer at 10× {name}": measure_best_time(work, 2) / base
        for name, work in larger.items()
    }


def measure_many_weights(options):
    """100,000 weights on the heat problem."""
    work = make_heat_sweep(HEAT.training_runs(), 40 if options.quick else 400, 250)
    start = time.perf_counter()
    record = work().record
    return {
        "candidates": record.levels[-1].scores.size,
        "seconds": time.perf_counter() - start,
        "error": record.error,
    }


def measure_streamed_pod(options):
    """POD of 500 snapshots with 1,000,000 entries, from HDF5. Its singular values are known."""
    n, k, rank = 20_000 if options.quick else 1_000_000, 500, 10
    values = 0.1 ** np.arange(12)
    left = np.linalg.qr(np.random.default_rng(0).normal(size=(k, values.size)))[0] * values
    found = {"bytes of snapshots": 8 * n * k}
    with tempfile.TemporaryDirectory() as folder, h5py.File(f"{folder}/x.h5", "w") as file:
        states = file.create_dataset("x", (k, n), float)
        for a in range(0, n, 20_000):
            entries = np.arange(a, a + 20_000) + 0.5
            states[:, a : a + 20_000] = (
                left @ np.sin(np.outer(np.arange(1, 13), entries) * np.pi / n) * (2 / n) ** 0.5
            )
        for method in ("exact", "randomized"):
            start, compute = time.perf_counter(), jopinf.Compute(pod=method)
            singular = jopinf.pod(
                jopinf.Trajectory(np.arange(k), states), rank=rank, compute=compute
            )[1]
            found[f"{method}: seconds"] = time.perf_counter() - start
            found[f"{method}: relative error of σ down to 1e-9"] = np.abs(
                singular[:rank] / values[:rank] - 1
            ).max()
    return found


def measure_arithmetic(options):
    """GFLOP/s of the largest case's roll-outs, counting the operator products alone."""
    runs, rank, _ = make_burgers_sweep(options)
    basis, _ = jopinf.pod(runs, rank=rank)
    reduced = [jopinf.Trajectory(run.ts, np.asarray(basis.encode(run.states))) for run in runs]
    selection, steps = jopinf.Selection(margin=None, horizon=0, exhaustive=True), 1000
    problem = jopinf.kernels.prepare(jopinf.kernels.pack(reduced, "AH"), selection)
    matrices = jopinf.kernels.solve(problem, np.logspace(np.ones(2), 2, 8)).matrix
    search = jopinf.kernels.Search(
        selection, jopinf.Integrator(dt=4 / steps)
    )  # fixed steps can be counted
    assert not jopinf.kernels.judge(problem, matrices, search)[1].any()
    seconds = measure_best_time(lambda: jopinf.kernels.judge(problem, matrices, search))
    square = jnp.ones((2000, 2000))
    return {
        "roll-outs": 2 * matrices.size * len(runs) * 6 * steps / seconds / 1e9,
        "plain matrix product": 2 * 2000**3 / measure_best_time(lambda: square @ square) / 1e9,
    }


def measure_precision(options):
    """Errors of the default heat fit over all κ and t ≤ 1."""
    tests = [HEAT.solve(kappa) for kappa in np.logspace(-3, -1, 5 if options.quick else 21)]
    found = {}
    for dtype in ("float64", "float32"):
        rom = jopinf.fit(
            HEAT.training_runs(), HEAT.form, rank=5, inner_product=HEAT.mass, dtype=dtype
        )
        errors = np.array([jopinf.evaluate(rom, run).relative for run in tests])
        found |= {f"{dtype}: mean": errors.mean(), f"{dtype}: max": errors.max()}
    return found


def measure_gradient(options):
    """Seconds for the gradient of one heat prediction with respect to κ."""
    rom = jopinf.fit(HEAT.training_runs(), HEAT.form, rank=5, inner_product=HEAT.mass)
    slope = jax.grad(lambda k: rom.predict(HEAT.initial_state, TIMES, params=k).reduced.sum())
    found = {}
    for name, function in (("grad", slope), ("jit of grad", jax.jit(slope))):
        programs.clear_programs()
        start = time.perf_counter()
        function(0.02).block_until_ready()
        found[f"{name}: first"] = time.perf_counter() - start
        found[f"{name}: later"] = measure_best_time(functools.partial(function, 0.02))
    return found


def measure_reading(options):
    """The time and the memory of reading text, over those of numpy.loadtxt."""
    found, shapes = {}, {"tall": (2_000 if options.quick else 50_000, 100), "wide": (20, 40_000)}
    with tempfile.TemporaryDirectory() as folder:
        for name, (k, n) in shapes.items():
            path, header = f"{folder}/{name}.csv", ",".join(["t", *(f"u{j}" for j in range(n))])
            table = np.c_[np.arange(k), np.random.default_rng(0).normal(size=(k, n))]
            np.savetxt(path, table, "%.6g", ",", header=header, comments="")
            theirs = functools.partial(np.loadtxt, path, delimiter=",", skiprows=1)
            ours = functools.partial(jopinf.read, path)
            found[f"{name}: time"] = measure_best_time(ours) / measure_best_time(theirs)
            found[f"{name}: memory"] = measure_peak_bytes(ours) / measure_peak_bytes(theirs)
    return found


def measure_peak_bytes(work):
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def measure_structure(options):
    """Lorenz's 1996 model of 30 states, with a dissipative A and an energy-preserving H."""
    rank, ts, rng = 8 if options.quick else 30, np.linspace(0, 3, 151), np.random.default_rng(0)

    def rate(t, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 2

    solve = functools.partial(scipy.integrate.solve_ivp, rate, (0, 3), t_eval=ts, rtol=1e-10)
    runs = [
        jopinf.Trajectory(ts, solve(x0, atol=1e-10).y.T) for x0 in 2 * rng.normal(size=(20, rank))
    ]
    form = ["c", jopinf.Term(1, structure="dissipative"), jopinf.Term(2, energy_preserving=True)]
    problem, start = jopinf.kernels.prepare(jopinf.kernels.pack(runs, form)), time.perf_counter()
    error = jopinf.fit(runs, form, basis=False).record.error
    found = {"default fit: seconds": time.perf_counter() - start, "error": error}
    weights = np.full((1, 3), 1e-3)
    return found | {
        "one solve: seconds": measure_best_time(lambda: jopinf.kernels.solve(problem, weights), 1)
    }


MEASUREMENTS = {
    "export": measure_exported_steps,
    "reading": measure_reading,
    "structure": measure_structure,
    "gradient": measure_gradient,
    "growth": measure_growth,
    "weights": measure_many_weights,
    "pod": measure_streamed_pod,
    "arithmetic": measure_arithmetic,
    "precision": measure_precision,
}
