"""Learn a model of an ice sheet, whose operators depend on the year and on a parameter.

    python examples/ice_sheet.py [--quick] [--rivals] [--figures FOLDER]

This follows §5.2 of the Nested OpInf paper, but on a synthetic ice sheet: no data from Greenland is
involved. The thickness h of the ice obeys

    ∂h/∂t = −∇·(v h) + m.

The ice slides with the velocity v, which depends on a friction parameter z. The snowfall minus the
melt, m, changes from year to year. The state x is the change in thickness since 2020, and the
reduced-order model (ROM) is

    dx/dt = m(t) + c(z) + A(z) x.

It has its own constant m for each year. c and A are sums of five learned operators, multiplied by
known coefficients θ₀(z), …, θ₄(z) that describe the velocity field. The example shows how to write
such a form, and compares nested with standard Operator Inference at new values of z.
"""

import argparse
import dataclasses
import pathlib
import time

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.interpolate

import jopinf
from jopinf import plots

TRAINING_RUNS = 17
# The ROM is integrated by implicit Euler steps of this size, in years.
STEP_SIZE = 0.01
# There are seven candidates for the regularisation weights, each the same for all three terms.
WEIGHTS = np.repeat(np.logspace(-6, 0, 7)[:, None], 3, axis=1)
# In a nested fit, entries that were learned at an earlier level get weights this much larger.
EARLIER_FACTOR = 10.0


def make_training_data(sheet):
    """Run the full model at 17 values of z, and return the runs and a table of their θ₀, …, θ₄.

    The equation is linear in the velocity, so the coefficients should describe that field. θ₀ is 1,
    and θ₁ to θ₄ are the coordinates of the velocity in 2020 in its four leading POD modes.
    """
    runs, velocities = [], []
    for z in np.linspace(*sheet.parameter_range, TRAINING_RUNS):
        run, velocity = sheet.solve(z)
        runs.append(run)
        velocities.append(velocity)
    left_vectors, singular_values, _ = np.linalg.svd(velocities, full_matrices=False)
    coordinates = left_vectors[:, :4] * singular_values[:4]
    theta_table = np.column_stack([np.ones(len(runs)), coordinates / np.abs(coordinates).max()])
    return runs, theta_table


def compute_basis(runs, rank):
    """Return a POD basis of the runs, and the singular values.

    Unlike the paper's, this POD weights each snapshot by the inverse of its norm. We measure errors
    relative to the state, which starts at zero, and a plain POD would neglect the early years.
    """
    weighted_runs = []
    for run in runs:
        norms = np.linalg.norm(run.states, axis=(1, 2))
        # The first snapshot is zero, and gets a weight of zero.
        weights = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        weighted_runs.append(dataclasses.replace(run, weights=weights))
    return jopinf.pod(weighted_runs, rank=rank, transform=jopinf.Transform(scale="norm"))


def make_form(sheet, theta_table):
    """Return the terms m(t), c(z) and A(z) x. A term has a degree in x, and coefficients `by`."""
    # `Intervals` gives one coefficient for each year, which is 1 in that year and 0 in the others.
    year_indicators = jopinf.Intervals(sheet.years)
    # `Interpolated` gives θ at any z, from its values in the training runs.
    theta = jopinf.Interpolated(values=theta_table)
    return [jopinf.Term(0, by=year_indicators), jopinf.Term(0, by=theta), jopinf.Term(1, by=theta)]


def paper_settings(method):
    """Return the arguments of `jopinf.fit` that follow the paper's "standard" or "nested"."""
    if method == "nested":
        # Each candidate is improved by one iterative update. Of those within 1% of the least error,
        # the one with the best-conditioned regression wins.
        weights = jopinf.Weights(WEIGHTS, earlier=EARLIER_FACTOR)
        updates = 1
        threshold = 0.01
    else:
        weights = WEIGHTS
        updates = 0
        threshold = 0.0
    return {
        "method": method,
        "derivative": "forward",
        "weights": weights,
        "updates": updates,
        # A candidate is scored by its worst run, and jopinf's test of stability is turned off.
        "selection": jopinf.Selection(threshold=threshold, combine="max", margin=None, horizon=0),
        "integrator": jopinf.Integrator("ImplicitEuler", dt=STEP_SIZE),
    }


def other_settings():
    """Return variants of the paper's settings by name, which show where the accuracy comes from."""
    return {
        "nested, no update": paper_settings("nested") | {"updates": 0},
        "standard, default weights": paper_settings("standard") | {"weights": None},
        "nested, all defaults": {"method": "nested"},
        "standard, all defaults": {"method": "standard"},
    }


def list_test_parameters(sheet, count_per_gap):
    """Return values of z that lie evenly in the gaps between neighbouring training values."""
    stride = count_per_gap + 1
    zs = np.linspace(*sheet.parameter_range, (TRAINING_RUNS - 1) * stride + 1)
    is_training_value = np.arange(zs.size) % stride == 0
    return zs[~is_training_value]


def time_call(function, *args, **kwargs):
    """Call a function, wait until JAX has finished it, and return its result and the seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args, **kwargs))
    return result, time.perf_counter() - start


def average_over_time(values, ts):
    """Average relative errors over uneven times. The first is left out, since its state is zero."""
    return np.average(values[1:], weights=np.diff(ts))


def compute_blending_error(training_runs, run):
    """Return the time-averaged error of interpolating between the two nearest training runs.

    Blending needs no ROM at all, so it is a baseline to compare a ROM with.
    """
    z = run.params[0]
    training_zs = [training_run.params[0] for training_run in training_runs]
    above = np.searchsorted(training_zs, z)
    below = above - 1
    share = (z - training_zs[below]) / (training_zs[above] - training_zs[below])

    def resample(neighbour):
        """Interpolate a training run to the test run's times, since each run has its own steps."""
        return scipy.interpolate.make_interp_spline(neighbour.ts, neighbour.states, k=1)(run.ts)

    blend = (1 - share) * resample(training_runs[below]) + share * resample(training_runs[above])
    errors = np.linalg.norm(blend - run.states, axis=(1, 2))
    norms = np.linalg.norm(run.states, axis=(1, 2))
    return np.average(errors[1:] / norms[1:], weights=np.diff(run.ts))


def print_errors(errors):
    """Print a line for each ROM, from its results of `jopinf.evaluate` on all test runs."""
    for name, results in errors.items():
        averages = np.array([average_over_time(result.relative, result.ts) for result in results])
        # The effectivity is the error divided by the projection error, which no ROM can beat.
        effectivity = max(np.nanmax(result.effectivity) for result in results)
        print(
            f"  {name:26} time-averaged error: mean {averages.mean():.3%}, from "
            f"{averages.min():.3%} to {averages.max():.3%}; largest effectivity {effectivity:.2f}"
        )
    # All ROMs share one basis, and so have the same projection error.
    averages = [average_over_time(result.projection, result.ts) for result in errors["nested"]]
    print(f"  projection time-averaged error: mean {np.mean(averages):.3%}")


def draw_thickness_change(runs, path):
    """Draw the final state of the first, the middle and the last training run."""
    figure, axes = plt.subplots(1, 3, figsize=(9, 5), layout="constrained")
    for ax, run in zip(axes, runs[:: len(runs) // 2], strict=True):
        image = ax.imshow(run.states[-1], cmap="RdBu", vmin=-100, vmax=100, origin="lower")
        ax.set(title=f"z = {run.params[0]:.4g}", xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="metres", extend="both")
    figure.suptitle("Synthetic ice sheet: change in thickness, 2020 to 2050")
    figure.savefig(path, dpi=130)


def draw_singular_values(singular_values, path):
    """Draw the singular values of the snapshots, whose decay tells how many modes are needed."""
    figure, ax = plt.subplots(layout="constrained")
    ax.semilogy(np.arange(1, singular_values.size + 1), singular_values / singular_values[0], ".")
    ax.set(title="Synthetic ice sheet: singular values", xlabel="mode", ylabel="σ / σ₁")
    figure.savefig(path, dpi=130)


def draw_error_maps(zs, results, path):
    """Draw the error and the effectivity over z and time."""
    figure, axes = plt.subplots(2, 1, figsize=(8, 7), layout="constrained")
    for ax, measure in zip(axes, ("relative", "effectivity"), strict=True):
        plots.error_map(zs, results, ax, measure=measure)
        ax.set(xlabel="z", ylabel="year")
    figure.suptitle("Synthetic ice sheet: the nested ROM at the test parameters")
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--quick", action="store_true", help="use a coarse grid, rank 12 and 16 test runs"
    )
    parser.add_argument(
        "--figures", type=pathlib.Path, default="figures", help="the folder for the figures"
    )
    parser.add_argument(
        "--rivals", action="store_true", help="fit with four other settings too; use 16 test runs"
    )
    args = parser.parse_args()
    # JAX computes in single precision unless it is told otherwise.
    jax.config.update("jax_enable_x64", True)
    cells, rank = (30, 12) if args.quick else (100, 30)
    tests_per_gap = 1 if args.quick or args.rivals else 15

    # Step 1: run the full model, and compute one basis for all ROMs.
    sheet = jopinf.problems.SyntheticIceSheet(cells)
    runs, theta_table = make_training_data(sheet)
    basis, singular_values = compute_basis(runs, rank)
    snapshot_count = sum(len(run) for run in runs)
    print(f"Synthetic ice sheet: {2 * cells**2} unknowns, {snapshot_count} snapshots, rank {rank}")

    # Step 2: learn a ROM with each variant of the settings.
    form = make_form(sheet, theta_table)
    variants = {"nested": paper_settings("nested"), "standard": paper_settings("standard")}
    if args.rivals:
        variants |= other_settings()
    roms = {}
    for name, settings in variants.items():
        roms[name], seconds = time_call(jopinf.fit, runs, form, basis=basis, **settings)
        print(f"{name}: {roms[name].model.matrix.shape[1]} columns, trained in {seconds:.1f} s")
    energy = 1 - roms["nested"].record.projection_error ** 2
    print(f"The basis holds {energy:.4%} of the energy")

    # Step 3: test the ROMs against the full model, at values of z that they have not seen.
    zs = list_test_parameters(sheet, tests_per_gap)
    errors = {name: [] for name in roms}
    blending_errors, speedups = [], []
    for z in zs:
        (run, _), full_seconds = time_call(sheet.solve, z)
        for name, rom in roms.items():
            errors[name].append(jopinf.evaluate(rom, run))
        blending_errors.append(compute_blending_error(runs, run))
        _, rom_seconds = time_call(roms["nested"].predict, run.states[0], run.ts, params=z)
        speedups.append(full_seconds / rom_seconds)

    # Step 4: report the errors.
    print(f"Over {zs.size} test parameters:")
    print_errors(errors)
    print(f"  blending the two nearest runs, with no ROM: mean {np.mean(blending_errors):.3%}")
    print(f"  speed-up over the full model, in reduced states: median {np.median(speedups):.0f}×")
    args.figures.mkdir(parents=True, exist_ok=True)
    draw_thickness_change(runs, args.figures / "ice_thickness_change.png")
    draw_singular_values(singular_values, args.figures / "ice_singular_values.png")
    draw_error_maps(zs, errors["nested"], args.figures / "ice_error_maps.png")


if __name__ == "__main__":
    main()
