"""Measurements of jopinf alone, such as its growth with size, its memory and its precision.

Run one with `python -m bench NAME`, for a name in `MEASUREMENTS`. Each takes the command's options
and returns a dictionary of figures. The first line of its docstring is printed as their heading.
"""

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
    """Return the least seconds of `repeats` calls, after one more call that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def measure_peak_bytes(work):
    """Return the peak of the memory that Python and NumPy allocate during a call."""
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def make_heat_sweep(runs, sizes, ratios):
    """Return a function that fits the runs by standard OpInf, with `sizes * ratios` candidates."""
    weights = cubic_heat.paper_grid(sizes, ratios)
    settings = cubic_heat.paper_settings("standard") | {"weights": weights}
    return lambda: jopinf.fit(runs, HEAT.form, rank=5, **settings)


def measure_growth(options):
    """Measure how much longer the standard heat sweep takes at ten times the size."""
    runs, sizes = HEAT.training_runs(), 5 if options.quick else 51
    finer_runs = jopinf.problems.CubicHeat(dt=HEAT.dt / 10).training_runs()
    more_runs = [HEAT.solve(kappa, 0.2) for kappa in np.logspace(-3, -1, 30)]
    seconds = measure_best_time(make_heat_sweep(runs, sizes, 31))
    larger_sweeps = {
        "candidates": make_heat_sweep(runs, 10 * sizes, 31),
        "snapshots": make_heat_sweep(finer_runs, sizes, 31),
        "trajectories": make_heat_sweep(more_runs, sizes, 31),
    }
    figures = {"seconds": seconds}
    for name, work in larger_sweeps.items():
        figures[f"times longer at 10× {name}"] = measure_best_time(work, repeats=2) / seconds
    return figures


def measure_many_weights(options):
    """Time a search of 100,000 weights on the heat problem, including its compilation."""
    work = make_heat_sweep(HEAT.training_runs(), 40 if options.quick else 400, 250)
    start = time.perf_counter()
    record = work().record
    return {
        "candidates": record.levels[-1].scores.size,
        "seconds": time.perf_counter() - start,
        "error": record.error,
    }


def measure_streamed_pod(options):
    """Time the POD of 500 snapshots of 1,000,000 entries in an HDF5 file, and check its accuracy.

    The snapshots are built from an SVD, so their singular values are known. The left vectors are
    random, and the right vectors are sines.
    """
    n, count, rank, block = 20_000 if options.quick else 1_000_000, 500, 10, 20_000
    true_values = 0.1 ** np.arange(12)
    left_vectors, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(count, true_values.size)))
    amplitudes = left_vectors * true_values
    figures = {"bytes of snapshots": 8 * n * count}
    with tempfile.TemporaryDirectory() as folder, h5py.File(f"{folder}/x.h5", "w") as file:
        states = file.create_dataset("x", (count, n), float)
        for first in range(0, n, block):
            positions = np.arange(first, first + block) + 0.5
            sines = np.sin(np.outer(np.arange(1, 13), positions) * np.pi / n)
            states[:, first : first + block] = amplitudes @ sines * (2 / n) ** 0.5
        for method in ("exact", "randomized"):
            start, compute = time.perf_counter(), jopinf.Compute(pod=method)
            run = jopinf.Trajectory(np.arange(count), states)
            # The basis is dropped at once, or it would add to the next method's peak memory.
            values = jopinf.pod(run, rank=rank, compute=compute)[1]
            figures[f"{method}: seconds"] = time.perf_counter() - start
            errors = np.abs(values[:rank] / true_values[:rank] - 1)
            figures[f"{method}: relative error of σ down to 1e-9"] = errors.max()
    return figures


def measure_arithmetic(options):
    """Measure the GFLOP/s of roll-outs at rank 30, counting only the products with operators."""
    runs, rank, _ = make_burgers_sweep(options)
    basis, _ = jopinf.pod(runs, rank=rank)
    reduced = [jopinf.Trajectory(run.ts, np.asarray(basis.encode(run.states))) for run in runs]
    # The work can only be counted if the steps are fixed and every roll-out reaches its end.
    selection, steps = jopinf.Selection(margin=None, horizon=0, exhaustive=True), 1000
    search = jopinf.kernels.Search(selection, jopinf.Integrator(dt=4 / steps))
    problem = jopinf.kernels.prepare(jopinf.kernels.pack(reduced, "AH"), selection)
    matrices = jopinf.kernels.solve(problem, np.logspace(np.ones(2), 2, 8)).matrix
    _, statuses = jopinf.kernels.judge(problem, matrices, search)
    assert not statuses.any()
    seconds = measure_best_time(lambda: jopinf.kernels.judge(problem, matrices, search))
    # A step evaluates the model six times, with a product and a sum for each operator entry.
    operations = 2 * matrices.size * len(runs) * 6 * steps
    square = jnp.ones((2000, 2000))
    return {
        "roll-outs": operations / seconds / 1e9,
        "plain matrix product": 2 * 2000**3 / measure_best_time(lambda: square @ square) / 1e9,
    }


def measure_precision(options):
    """Measure the heat ROM's errors in double and in single precision, over all κ and t ≤ 1."""
    tests = [HEAT.solve(kappa) for kappa in np.logspace(-3, -1, 5 if options.quick else 21)]
    figures = {}
    for dtype in ("float64", "float32"):
        rom = jopinf.fit(
            HEAT.training_runs(), HEAT.form, rank=5, inner_product=HEAT.mass, dtype=dtype
        )
        errors = np.array([jopinf.evaluate(rom, run).relative for run in tests])
        figures |= {f"{dtype}: mean": errors.mean(), f"{dtype}: max": errors.max()}
    return figures


def measure_gradient(options):
    """Measure the seconds for the gradient of one heat prediction with respect to κ."""
    rom = jopinf.fit(HEAT.training_runs(), HEAT.form, rank=5, inner_product=HEAT.mass)

    def sum_prediction(kappa):
        return rom.predict(HEAT.initial_state, TIMES, params=kappa).reduced.sum()

    gradient, figures = jax.grad(sum_prediction), {}
    for name, function in (("grad", gradient), ("jit of grad", jax.jit(gradient))):
        programs.clear_programs()
        start = time.perf_counter()
        function(0.02).block_until_ready()
        figures[f"{name}: first"] = time.perf_counter() - start
        figures[f"{name}: later"] = measure_best_time(functools.partial(function, 0.02))
    return figures


def measure_reading(options):
    """Measure the time and the memory of reading a CSV file, as ratios to numpy.loadtxt's."""
    figures, shapes = {}, {"tall": (2_000 if options.quick else 50_000, 100), "wide": (20, 40_000)}
    with tempfile.TemporaryDirectory() as folder:
        for name, (rows, columns) in shapes.items():
            path = f"{folder}/{name}.csv"
            header = ",".join(["t", *(f"u{j}" for j in range(columns))])
            table = np.c_[np.arange(rows), np.random.default_rng(0).normal(size=(rows, columns))]
            np.savetxt(path, table, "%.6g", ",", header=header, comments="")
            loadtxt = functools.partial(np.loadtxt, path, delimiter=",", skiprows=1)
            read = functools.partial(jopinf.read, path)
            figures[f"{name}: time"] = measure_best_time(read) / measure_best_time(loadtxt)
            figures[f"{name}: memory"] = measure_peak_bytes(read) / measure_peak_bytes(loadtxt)
    return figures


def measure_structure(options):
    """Time a fit with a dissipative A and an energy-preserving H, on Lorenz 96 with 30 states."""
    rank, ts, rng = 8 if options.quick else 30, np.linspace(0, 3, 151), np.random.default_rng(0)

    def rate(t, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 2

    def simulate(x0):
        solution = scipy.integrate.solve_ivp(rate, (0, 3), x0, t_eval=ts, rtol=1e-10, atol=1e-10)
        return jopinf.Trajectory(ts, solution.y.T)

    runs = [simulate(x0) for x0 in 2 * rng.normal(size=(20, rank))]
    form = ["c", jopinf.Term(1, structure="dissipative"), jopinf.Term(2, energy_preserving=True)]
    problem = jopinf.kernels.prepare(jopinf.kernels.pack(runs, form))
    start = time.perf_counter()
    error = jopinf.fit(runs, form, basis=False).record.error
    fit_seconds = time.perf_counter() - start
    weights = np.full((1, 3), 1e-3)
    solve_seconds = measure_best_time(lambda: jopinf.kernels.solve(problem, weights), repeats=1)
    return {
        "default fit: seconds": fit_seconds,
        "error": error,
        "one solve: seconds": solve_seconds,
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
