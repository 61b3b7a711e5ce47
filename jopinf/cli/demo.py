"""The demo: the paper's cubic heat problem, at its true form and rank 5."""

import pathlib
import time
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jopinf import plots, progress
from jopinf.errors import require, table
from jopinf.fitting.fit import fit
from jopinf.io.atomic import replacing
from jopinf.problems import CubicHeat
from jopinf.rom.following import timed
from jopinf.rom.measures import evaluate

KAPPAS = np.logspace(-3, -1, 9)


def run_demo(output: pathlib.Path, force: bool) -> tuple[dict[str, Any], str]:
    """Write the plot, and return the figures as data and as text."""
    figure, kind = Figure((11, 10.5), layout="constrained"), output.suffix[1:].lower()
    require(kind in ("png", "pdf", "svg"), f"{output} must end in .png, .pdf or .svg.")
    heat = CubicHeat()
    rom = fit(heat.training_runs(), heat.form, rank=5, inner_product=heat.mass)

    runs, errors, full, reduced = [], [], [], []
    with progress.bar("testing", KAPPAS.size, None) as advance:
        for kappa in KAPPAS:
            start = time.perf_counter()
            runs.append(run := heat.solve(kappa))
            full.append(time.perf_counter() - start)
            errors.append(evaluate(rom, run))  # the first call also compiles
            reduced += timed(rom, run, 50)
            advance(1)

    rows = figure.add_gridspec(2, height_ratios=(3, 7))
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    plots.fields(rom, runs[5], top).suptitle(f"The temperature at the unseen κ = {KAPPAS[5]:.3f}")
    axes = bottom.subplots(2, 2).ravel()
    plots.singular_values(rom, axes[0])
    plots.error_by_dimension(rom, axes[1])
    title = f"Unseen κ = {KAPPAS[5]:.3f}: ROM (lines), full model (dots)"
    plots.comparison(rom, runs[5], axes[2], modes=3).set_title(title)
    plots.error_map(KAPPAS.tolist(), errors, axes[3]).set_xlabel("κ")
    for line in (axes[2].axvline, axes[3].axhline):
        line(0.2, color="tomato", ls="--")
    figure.suptitle("Cubic heat equation, learned from three runs up to t = 0.2 (dashed)")
    with replacing(output, force) as file:
        figure.savefig(file, format=kind, dpi=120)

    relative, speedup = np.array([e.relative for e in errors]), np.median(full) / np.median(reduced)
    pairs = zip(KAPPAS, relative, strict=True)
    lines = [
        (f"{kappa:.4f}", f"{error.mean():.3%}", f"{error.max():.3%}") for kappa, error in pairs
    ]
    text = (
        f"{rom}\n\nTrained on κ = 0.001, 0.01 and 0.1 up to t = 0.2; tested up to t = 1:\n"
        f"{table([('κ', 'mean error', 'max error'), *lines])}\n\n"
        f"Full model {1e3 * np.median(full):.0f} ms, ROM {1e3 * np.median(reduced):.2f} ms "
        f"(reduced states): a speed-up of {speedup:.0f}×.\nSaved {output}"
    )
    result = {"mean_error": relative.mean(), "max_error": relative.max(), "speedup": speedup}
    return result | {"output": str(output)}, text
