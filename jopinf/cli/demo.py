"""The implementation of `jopinf demo`.

The demo fits the paper's cubic heat problem with its true form at rank 5, and tests the ROM at nine
values of κ up to five times the training time.
"""

import pathlib
import time
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jopinf import plots, progress
from jopinf.data.trajectory import Trajectory
from jopinf.errors import format_table, require
from jopinf.fitting.fit import fit
from jopinf.io.atomic import open_atomically
from jopinf.problems import CubicHeat
from jopinf.rom.measures import Errors, evaluate
from jopinf.rom.rom import ROM
from jopinf.rom.run_prediction import time_predictions

KAPPAS = np.logspace(-3, -1, 9)
# The plots show the run with this index in detail. Its κ is not among the training values.
SHOWN = 5


def run_demo(output: pathlib.Path, force: bool) -> tuple[dict[str, Any], str]:
    """Fit and test the ROM, save the plot, and return the results as JSON data and as text."""
    file_format = output.suffix[1:].lower()
    require(file_format in ("png", "pdf", "svg"), f"{output} must end in .png, .pdf or .svg.")
    heat = CubicHeat()
    rom = fit(heat.training_runs(), heat.form, rank=5, inner_product=heat.mass)

    runs, errors, full_seconds, rom_seconds = [], [], [], []
    with progress.show_bar("testing", KAPPAS.size, None) as advance:
        for kappa in KAPPAS:
            start = time.perf_counter()
            runs.append(run := heat.solve(kappa))
            full_seconds.append(time.perf_counter() - start)
            # Evaluating first compiles the prediction, so that compilation is not timed.
            errors.append(evaluate(rom, run))
            rom_seconds += time_predictions(rom, run, 50)
            advance(1)

    figure = _plot_results(rom, runs, errors)
    with open_atomically(output, force) as file:
        figure.savefig(file, format=file_format, dpi=120)

    relative = np.array([error.relative for error in errors])
    full_time, rom_time = np.median(full_seconds), np.median(rom_seconds)
    speedup = full_time / rom_time
    pairs = zip(KAPPAS, relative, strict=True)
    lines = [
        (f"{kappa:.4f}", f"{error.mean():.3%}", f"{error.max():.3%}") for kappa, error in pairs
    ]
    text = (
        f"{rom}\n\nTrained on κ = 0.001, 0.01 and 0.1 up to t = 0.2; tested up to t = 1:\n"
        f"{format_table([('κ', 'mean error', 'max error'), *lines])}\n\n"
        f"Full model {1e3 * full_time:.0f} ms, ROM {1e3 * rom_time:.2f} ms "
        f"(reduced states): a speed-up of {speedup:.0f}×.\nSaved {output}"
    )
    result = {"mean_error": relative.mean(), "max_error": relative.max(), "speedup": speedup}
    return result | {"output": str(output)}, text


def _plot_results(rom: ROM, runs: list[Trajectory], errors: list[Errors]) -> Figure:
    """Plot the field of one test run above four panels about the basis and the errors."""
    figure = Figure((11, 10.5), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=(3, 7))
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    plots.fields(rom, runs[SHOWN], top).suptitle(
        f"The temperature at the unseen κ = {KAPPAS[SHOWN]:.3f}"
    )
    axes = bottom.subplots(2, 2).ravel()
    plots.singular_values(rom, axes[0])
    plots.error_by_dimension(rom, axes[1])
    title = f"Unseen κ = {KAPPAS[SHOWN]:.3f}: ROM (lines), full model (dots)"
    plots.comparison(rom, runs[SHOWN], axes[2], modes=3).set_title(title)
    plots.error_map(KAPPAS.tolist(), errors, axes[3]).set_xlabel("κ")
    for draw_line in (axes[2].axvline, axes[3].axhline):
        draw_line(0.2, color="tomato", ls="--")
    figure.suptitle("Cubic heat equation, learned from three runs up to t = 0.2 (dashed)")
    return figure
