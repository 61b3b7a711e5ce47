"""Compare standard and nested Operator Inference on the heat problem of the Nested OpInf paper.

    python examples/cubic_heat.py [--paper] [--quick] [--figures FOLDER]

The temperature x(z, t) of a rod, whose ends are held at zero, obeys

    ∂x/∂t = κ ∂²x/∂z² − x³.

The full model has 1,001 unknowns. We learn reduced-order models (ROMs) with 5 unknowns from three
short runs, at κ = 0.001, 0.01 and 0.1 and up to t = 0.2. We then test them at 201 values of κ and
up to t = 1, so they must predict both new parameters and later times.

The script prints Table 1 of the paper's §5.1, and draws its three figures. They show three things:

    error          The relative error of the ROM's prediction.
    projection     The error of projecting the true state onto the basis, which no ROM can beat.
    effectivity    The first divided by the second. Near 1, only a larger basis could do better.

With --paper the settings are the paper's. Without it they are jopinf's defaults.
"""

import argparse
import pathlib
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np

import jopinf
from jopinf import plots

HEAT = jopinf.problems.CubicHeat()
RANK = 5
# A run has this many snapshots up to t = 0.2, where the training runs end.
TRAINING_SNAPSHOTS = 201


def paper_grid(sizes, ratios):
    """Return `sizes * ratios` candidates for the regularisation weights, one in each row.

    A row holds the weights of the linear and the cubic term. The first takes `sizes` values from
    1e-8 to 1e-3, and the second is larger by one of `ratios` factors from 1 to 1,000.
    """
    candidates = []
    for linear_weight in np.logspace(-8, -3, sizes):
        for ratio in np.logspace(0, 3, ratios):
            candidates.append((linear_weight, linear_weight * ratio))
    return np.array(candidates)


def paper_settings(method):
    """Return the arguments of `jopinf.fit` that reproduce the paper's "standard" or "nested"."""
    if method == "nested":
        # Each of 24 candidates is improved by up to five iterative updates. Of those within 1% of
        # the least error, the one with the best-conditioned regression wins.
        weights = paper_grid(6, 4)
        updates = jopinf.Updates(5, shift=True)
        threshold = 0.01
    else:
        # Of 1,581 candidates, the one with the least error wins.
        weights = paper_grid(51, 31)
        updates = 0
        threshold = 0.0
    return {
        "method": method,
        # With the mass matrix, errors are measured as integrals over the rod.
        "inner_product": HEAT.mass,
        "transform": jopinf.Transform(scale="norm"),
        "derivative": "forward",
        "weights": weights,
        "updates": updates,
        # A candidate is scored by its worst run, and jopinf's test of stability is turned off.
        "selection": jopinf.Selection(threshold=threshold, combine="max", margin=None, horizon=0),
        "integrator": jopinf.Integrator("Tsit5", rtol=1e-8, atol=1e-10),
    }


def fit_roms(use_paper_settings):
    """Fit the ROMs to compare.

    Returns:
        roms: The ROM of rank 5 of each method.
        roms_by_rank: The ROMs of ranks 1 to 5 of the standard and the nested method.
    """
    runs = HEAT.training_runs()

    def fit(method, rank):
        if use_paper_settings:
            settings = paper_settings(method)
        else:
            settings = {"method": method, "inner_product": HEAT.mass}
        # `HEAT.form` lists the terms of the equation: a linear term times κ, and a cubic term.
        return jopinf.fit(runs, HEAT.form, rank=rank, **settings)

    # Standard OpInf needs a fit for each rank. A nested fit learns all smaller models on its way.
    ranks = range(1, RANK + 1)
    nested_rom = fit("nested", RANK)
    roms_by_rank = {
        "standard": [fit("standard", rank) for rank in ranks],
        "nested": [nested_rom.truncate(rank) for rank in ranks],
    }
    roms = {"standard": roms_by_rank["standard"][-1], "nested": roms_by_rank["nested"][-1]}
    if not use_paper_settings:
        # By default, jopinf tries both methods and keeps the better model.
        roms["default"] = fit("auto", RANK)
    return roms, roms_by_rank


def evaluate_roms(roms, roms_by_rank, kappas):
    """Run the full model at each κ, and compare the ROMs of `fit_roms` with it.

    Returns:
        errors: For each method, the result of `jopinf.evaluate` at each κ.
        errors_by_rank: For each method, the relative errors at t = 0.2 and t = 1, as nested lists
            with the shape (κ, rank, time).
    """
    errors = {method: [] for method in roms}
    errors_by_rank = {method: [] for method in roms_by_rank}
    for kappa in kappas:
        run = HEAT.solve(kappa)
        for method, rom in roms.items():
            errors[method].append(jopinf.evaluate(rom, run))

        # The ranks are compared at two times only. The ROMs also need t = 0 to start from.
        indices = [0, TRAINING_SNAPSHOTS - 1, -1]
        sparse_run = jopinf.Trajectory(run.ts[indices], run.states[indices], params=kappa)
        for method, method_roms in roms_by_rank.items():
            rank_errors = [jopinf.evaluate(rom, sparse_run).relative[1:] for rom in method_roms]
            errors_by_rank[method].append(rank_errors)
    return errors, errors_by_rank


def table_row(training_values, all_values):
    """Return the eight numbers in a row of the paper's Table 1.

    Both arguments have a row for each κ and a column for each time. The numbers are pairs of a mean
    and a maximum: for the training κ up to t = 0.2 and up to t = 1, and then likewise for all κ.
    """
    row = []
    for values in (np.array(training_values), np.array(all_values)):
        for window in (values[:, :TRAINING_SNAPSHOTS], values):
            row += [window.mean(), window.max()]
    return row


def print_row(label, values, digits):
    """Print a row of the table, from values with a row for each κ and a column for each time."""
    # The training κ are the first, the middle and the last of all κ.
    training_values = values[:: len(values) // 2]
    row = table_row(training_values, values)
    line = f"{label:24}"
    for mean, maximum in zip(row[::2], row[1::2], strict=True):
        line += f"{mean:14.{digits}f}{maximum:8.{digits}f}"
    print(line)


def print_table(errors):
    """Print the paper's Table 1."""
    headings = ["training κ, t ≤ 0.2", "training κ, t ≤ 1", "all κ, t ≤ 0.2", "all κ, t ≤ 1"]
    print(" " * 24 + "".join(f"{heading:>22}" for heading in headings))
    print(" " * 24 + f"{'mean':>14}{'max':>8}" * len(headings))
    for method in errors:
        percentages = [100 * run_errors.relative for run_errors in errors[method]]
        print_row(f"error [%]    {method}", percentages, digits=3)
    percentages = [100 * run_errors.projection for run_errors in errors["nested"]]
    print_row("error [%]    projection", percentages, digits=3)
    for method in errors:
        effectivities = [run_errors.effectivity for run_errors in errors[method]]
        print_row(f"effectivity  {method}", effectivities, digits=0)


def draw_singular_values(rom, path):
    """Draw the singular values of the snapshots, whose fast decay is why a few modes suffice."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    plots.singular_values(rom, left)
    plots.singular_values(rom, right, residual=True)
    figure.savefig(path, dpi=130)


def draw_error_maps(kappas, errors, path):
    """Draw the error and the effectivity over κ and time, with a column for each method."""
    figure, axes = plt.subplots(2, len(errors), figsize=(5 * len(errors), 7), layout="constrained")
    for row_axes, measure in zip(axes, ("relative", "effectivity"), strict=True):
        # All maps in a row share one colour scale, so that they can be compared.
        values = []
        for method in errors:
            values += [getattr(run_errors, measure) for run_errors in errors[method]]
        limits = (np.nanmin(values), np.nanmax(values))
        for ax, method in zip(row_axes, errors, strict=True):
            plots.error_map(kappas, errors[method], ax, measure=measure, limits=limits)
            ax.set(title=f"{method}: {ax.get_title().lower()}", xlabel="κ")
    figure.savefig(path, dpi=130)


def draw_error_by_rank(errors_by_rank, path):
    """Draw how the error changes with the rank. Each box shows its spread over all κ."""
    figure, axes = plt.subplots(2, 1, figsize=(8, 7), layout="constrained")
    ranks = np.arange(1, RANK + 1)
    for time_index, t in enumerate((0.2, 1.0)):
        ax = axes[time_index]
        for method_index, method in enumerate(errors_by_rank):
            percentages = 100 * np.array(errors_by_rank[method])[:, :, time_index]
            boxes = ax.boxplot(
                percentages,
                positions=ranks + 0.3 * method_index - 0.15,
                widths=0.25,
                whis=(0, 100),
                patch_artist=True,
                manage_ticks=False,
                label=method,
                medianprops={"color": "k"},
            )
            plt.setp(boxes["boxes"], facecolor=f"C{method_index}")
        ax.set(
            title=f"Error over all κ at t = {t}",
            xlabel="rank",
            ylabel="relative error [%]",
            yscale="log",
        )
        ax.legend()
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--paper", action="store_true", help="use the paper's settings")
    parser.add_argument("--quick", action="store_true", help="test at 9 values of κ, not 201")
    parser.add_argument(
        "--figures", type=pathlib.Path, default="figures", help="the folder for the figures"
    )
    args = parser.parse_args()
    # JAX computes in single precision unless it is told otherwise.
    jax.config.update("jax_enable_x64", True)
    if args.paper:
        # The paper's forward differences cost accuracy, and jopinf would warn of it at each rank.
        warnings.simplefilter("ignore", jopinf.FitWarning)

    # Step 1: learn the ROMs from the three training runs.
    roms, roms_by_rank = fit_roms(args.paper)

    # Step 2: test them against the full model, over the whole range of κ.
    kappas = np.logspace(-3, -1, 9 if args.quick else 201)
    errors, errors_by_rank = evaluate_roms(roms, roms_by_rank, kappas)

    # Step 3: report the errors.
    print_table(errors)
    args.figures.mkdir(parents=True, exist_ok=True)
    draw_singular_values(roms["nested"], args.figures / "heat_singular_values.png")
    draw_error_maps(kappas, errors, args.figures / "heat_error_maps.png")
    draw_error_by_rank(errors_by_rank, args.figures / "heat_error_by_rank.png")
    print(f"Figures are in {args.figures}")


if __name__ == "__main__":
    main()
