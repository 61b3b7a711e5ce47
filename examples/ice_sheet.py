"""The paper's §5.2, on a synthetic ice sheet: no data from Greenland is involved.

The ROM is x′ = m(t) + c(z) + A(z) x, with a forcing for each year. c and A are affine in a constant
and four modes of the velocity in 2020, interpolated between the training parameters.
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

STEP_SIZE, EARLIER_FACTOR = 0.01, 10.0
WEIGHTS = np.repeat(np.logspace(-6, 0, 7)[:, None], 3, axis=1)


def make_training_data(sheet):
    """17 runs, and the table of coefficients θ_0 … θ_4 at their parameters."""
    runs, velocities = zip(*map(sheet.solve, np.linspace(*sheet.parameter_range, 17)), strict=True)
    left, values, _ = np.linalg.svd(velocities, full_matrices=False)
    modes = left[:, :4] * values[:4]
    return list(runs), np.column_stack([np.ones(17), modes / np.abs(modes).max()])


def compute_basis(runs, rank):
    """Unlike the paper's, this POD weighs each snapshot by the inverse of its norm.

    Errors are judged relative to the state, which starts at zero; a plain POD neglects those years.
    """
    weighted = []
    for run in runs:
        norms = np.linalg.norm(run.states, axis=(1, 2))
        weights = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        weighted.append(dataclasses.replace(run, weights=weights))
    return jopinf.pod(weighted, rank=rank, transform=jopinf.Transform(scale="norm"))


def make_form(sheet, table):
    theta = jopinf.Interpolated(values=table)
    return [
        jopinf.Term(0, by=jopinf.Intervals(sheet.years)),
        jopinf.Term(0, by=theta),
        jopinf.Term(1, by=theta),
    ]


def paper_settings(method):
    nested = method == "nested"
    return {
        "method": method,
        "derivative": "forward",
        "weights": jopinf.Weights(WEIGHTS, earlier=EARLIER_FACTOR) if nested else WEIGHTS,
        "updates": int(nested),
        "selection": jopinf.Selection(
            threshold=0.01 * nested, combine="max", margin=None, horizon=0
        ),
        "integrator": jopinf.Integrator("ImplicitEuler", dt=STEP_SIZE),
    }


def other_settings():
    """Other settings, each of which differs from the paper's in the way that its name says."""
    return {
        "nested, no update": paper_settings("nested") | {"updates": 0},
        "standard, default weights": paper_settings("standard") | {"weights": None},
        "nested, all defaults": {"method": "nested"},
        "standard, all defaults": {"method": "standard"},
    }


def compute_blending_error(runs, run):
    """The time-averaged error of blending the two nearest training runs, with no ROM at all."""
    (z,), zs = run.params, np.ravel([known.params for known in runs])
    after = np.searchsorted(zs, z)
    share = (z - zs[after - 1]) / (zs[after] - zs[after - 1])
    below, above = (
        scipy.interpolate.make_interp_spline(known.ts, known.states, 1)(run.ts)
        for known in runs[after - 1 : after + 1]
    )
    misses = np.linalg.norm((1 - share) * below + share * above - run.states, axis=(1, 2))
    sizes = np.linalg.norm(run.states, axis=(1, 2))
    return np.average(misses[1:] / sizes[1:], weights=np.diff(run.ts))


def time_call(function, *args, **kwargs):
    start = time.perf_counter()
    return jax.block_until_ready(function(*args, **kwargs)), time.perf_counter() - start


def average_over_time(errors, measure):
    """The state starts at zero, so its first time has no relative error."""
    return np.average(getattr(errors, measure)[1:], weights=np.diff(errors.ts))


def draw_figures(folder, runs, values, zs, errors):
    figure, axes = plt.subplots(1, 3, figsize=(9, 5), layout="constrained")
    for ax, run in zip(axes, runs[::8], strict=True):
        image = ax.imshow(run.states[-1], cmap="RdBu", vmin=-100, vmax=100, origin="lower")
        ax.set(title=f"z = {run.params[0]:.4g}", xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="metres", extend="both")
    figure.suptitle("Synthetic ice sheet: change in thickness, 2020 to 2050")
    figure.savefig(folder / "ice_thickness_change.png", dpi=130)

    figure, ax = plt.subplots(layout="constrained")
    ax.semilogy(np.arange(1, values.size + 1), values / values[0], ".")
    ax.set(title="Synthetic ice sheet: singular values", xlabel="mode", ylabel="σ / σ₁")
    figure.savefig(folder / "ice_singular_values.png", dpi=130)

    figure, axes = plt.subplots(2, 1, figsize=(8, 7), layout="constrained")
    for ax, measure in zip(axes, ("relative", "effectivity"), strict=True):
        plots.error_map(zs, errors, ax, measure=measure).set(xlabel="z", ylabel="year")
    figure.suptitle("Synthetic ice sheet: the nested ROM at the test parameters")
    figure.savefig(folder / "ice_error_maps.png", dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="a coarse grid, rank 12 and 16 test runs"
    )
    parser.add_argument(
        "--figures", type=pathlib.Path, default="figures", help="the folder for the figures"
    )
    parser.add_argument("--rivals", action="store_true", help="other settings too, on 16 test runs")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    cells, rank, between = (30, 12, 1) if args.quick else (100, 30, 1 if args.rivals else 15)

    sheet = jopinf.problems.SyntheticIceSheet(cells)
    runs, table = make_training_data(sheet)
    basis, values = compute_basis(runs, rank)
    print(
        f"Synthetic ice sheet: {2 * cells**2} unknowns, {sum(map(len, runs))} snapshots, rank "
        f"{rank}"
    )
    roms, variants = {}, {method: paper_settings(method) for method in ("nested", "standard")}
    for method, options in (variants | (other_settings() if args.rivals else {})).items():
        roms[method], seconds = time_call(
            jopinf.fit, runs, make_form(sheet, table), basis=basis, **options
        )
        print(f"{method}: {roms[method].model.matrix.shape[1]} columns, trained in {seconds:.1f} s")
    print(f"The basis holds {1 - roms['nested'].record.projection_error ** 2:.4%} of the energy")

    zs = np.linspace(*sheet.parameter_range, 16 * (between + 1) + 1)
    zs = zs[np.arange(zs.size) % (between + 1) > 0]
    errors, speedups, blends = {method: [] for method in roms}, [], []
    for z in zs:
        (run, _), full = time_call(sheet.solve, z)
        for method, rom in roms.items():
            errors[method].append(jopinf.evaluate(rom, run))
        blends.append(compute_blending_error(runs, run))
        speedups.append(
            full / time_call(roms["nested"].predict, run.states[0], run.ts, params=z)[1]
        )

    print(f"Over {zs.size} test parameters:")
    for method, found in errors.items():
        averages = np.array([average_over_time(e, "relative") for e in found])
        print(
            f"  {method:26} time-averaged error: mean {averages.mean():.3%}, from "
            f"{averages.min():.3%} to {averages.max():.3%}; largest effectivity "
            f"{max(np.nanmax(e.effectivity) for e in found):.2f}"
        )
    print(
        "  projection time-averaged error: mean "
        f"{np.mean([average_over_time(e, 'projection') for e in found]):.3%}"
    )
    print(f"  blending the two nearest runs, with no ROM: mean {np.mean(blends):.3%}")
    print(f"  speed-up over the full model, in reduced states: median {np.median(speedups):.0f}×")
    args.figures.mkdir(parents=True, exist_ok=True)
    draw_figures(args.figures, runs, values, zs, errors["nested"])


if __name__ == "__main__":
    main()
