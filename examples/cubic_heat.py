"""The cubic heat equation of the paper's §5.1: Table 1 and its three figures.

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
TRAINING_SNAPSHOTS = 201  # the snapshots up to t = 0.2


def paper_grid(sizes, ratios):
    return np.array(
        [(a, a * b) for a in np.logspace(-8, -3, sizes) for b in np.logspace(0, 3, ratios)]
    )


def paper_settings(method):
    nested = method == "nested"
    return {
        "method": method,
        "inner_product": HEAT.mass,
        "transform": jopinf.Transform(scale="norm"),
        "derivative": "forward",
        "weights": paper_grid(6, 4) if nested else paper_grid(51, 31),
        "updates": jopinf.Updates(5, shift=True) if nested else 0,
        "selection": jopinf.Selection(
            threshold=0.01 * nested, combine="max", margin=None, horizon=0
        ),
        "integrator": jopinf.Integrator("Tsit5", rtol=1e-8, atol=1e-10),
    }


def table_row(training, every):
    """Mean and maximum: for the training κ and for all, each up to t = 0.2 and up to t = 1."""
    parts = [
        np.array(values)[:, :end]
        for values in (training, every)
        for end in (TRAINING_SNAPSHOTS, None)
    ]
    return [statistic(part) for part in parts for statistic in (np.mean, np.max)]


def print_table(training, every):
    columns = [f"{which} κ, t ≤ {end}" for which in ("training", "all") for end in (0.2, 1)]
    print(f"{'':24}" + "".join(f"{name:>22}" for name in columns))
    print(f"{'':24}" + f"{'mean':>14}{'max':>8}" * 4)
    rows = [(f"error [%]    {m}", m, "relative", 100, 3) for m in every]
    rows += [("error [%]    projection", "nested", "projection", 100, 3)]
    rows += [(f"effectivity  {m}", m, "effectivity", 1, 0) for m in every]
    for label, method, measure, unit, digits in rows:
        row = table_row(
            *([unit * getattr(e, measure) for e in part[method]] for part in (training, every))
        )
        print(
            f"{label:24}"
            + "".join(f"{v:{8 if i % 2 else 14}.{digits}f}" for i, v in enumerate(row))
        )


def draw_figures(folder, rom, kappas, every, by_rank):
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    plots.singular_values(rom, axes[0])
    plots.singular_values(rom, axes[1], residual=True)
    figure.savefig(folder / "heat_singular_values.png", dpi=130)

    figure, axes = plt.subplots(2, len(every), figsize=(5 * len(every), 7), layout="constrained")
    for row, measure in zip(axes, ("relative", "effectivity"), strict=True):
        values = [getattr(e, measure) for errors in every.values() for e in errors]
        for ax, (method, errors) in zip(row, every.items(), strict=True):
            plots.error_map(
                kappas, errors, ax, measure=measure, limits=(np.nanmin(values), np.nanmax(values))
            )
            ax.set(title=f"{method}: {ax.get_title().lower()}", xlabel="κ")
    figure.savefig(folder / "heat_error_maps.png", dpi=130)

    figure, axes = plt.subplots(2, 1, figsize=(8, 7), layout="constrained")
    for j, (ax, t) in enumerate(zip(axes, (0.2, 1.0), strict=True)):
        for i, (method, errors) in enumerate(by_rank.items()):
            boxes = ax.boxplot(
                100 * np.array(errors)[..., j],
                positions=np.arange(1, 6) + 0.3 * i - 0.15,
                widths=0.25,
                whis=(0, 100),
                patch_artist=True,
                manage_ticks=False,
                label=method,
                medianprops={"color": "k"},
            )
            plt.setp(boxes["boxes"], facecolor=f"C{i}")
        ax.set(
            title=f"Error over all κ at t = {t}",
            xlabel="rank",
            ylabel="relative error [%]",
            yscale="log",
        )
        ax.legend()
    figure.savefig(folder / "heat_error_by_rank.png", dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", action="store_true", help="use the paper's settings")
    parser.add_argument("--quick", action="store_true", help="test at 9 values of κ, not 201")
    parser.add_argument(
        "--figures", type=pathlib.Path, default="figures", help="the folder for the figures"
    )
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.paper:  # its forward differences cost accuracy, and jopinf would say so for each rank
        warnings.simplefilter("ignore", jopinf.FitWarning)

    def fit(method, rank):
        settings = (
            paper_settings(method) if args.paper else {"method": method, "inner_product": HEAT.mass}
        )
        return jopinf.fit(runs, HEAT.form, rank=rank, **settings)

    runs = HEAT.training_runs()
    nested = fit("nested", 5)
    ladders = {
        "standard": [fit("standard", rank) for rank in range(1, 6)],
        "nested": [nested.truncate(rank) for rank in range(1, 6)],
    }
    roms = {method: ladder[-1] for method, ladder in ladders.items()}
    if not args.paper:
        roms["default"] = fit("auto", 5)

    kappas = np.logspace(-3, -1, 9 if args.quick else 201)
    every, by_rank = {method: [] for method in roms}, {method: [] for method in ladders}
    for kappa in kappas:
        run = HEAT.solve(kappa)
        ends = jopinf.Trajectory(
            run.ts[[0, TRAINING_SNAPSHOTS - 1, -1]],
            run.states[[0, TRAINING_SNAPSHOTS - 1, -1]],
            params=kappa,
        )
        for method, rom in roms.items():
            every[method].append(jopinf.evaluate(rom, run))
        for method, ladder in ladders.items():
            by_rank[method].append([jopinf.evaluate(rom, ends).relative[1:] for rom in ladder])

    # The training κ are the first, the middle and the last of the test's.
    print_table({method: errors[:: len(kappas) // 2] for method, errors in every.items()}, every)
    args.figures.mkdir(parents=True, exist_ok=True)
    draw_figures(args.figures, nested, kappas, every, by_rank)
    print(f"Figures are in {args.figures}")


if __name__ == "__main__":
    main()
