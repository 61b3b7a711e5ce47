"""Figures of errors, searches and bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from jopinf.data.trajectory import Trajectory
from jopinf.errors import one_of, require
from jopinf.kernels.scoring import Status
from jopinf.plots.axes import ensure_axes, finish_axes, mask_for_log
from jopinf.rom.bands import Ensemble
from jopinf.rom.equation import list_coordinate_names
from jopinf.rom.following import matched, predict_run
from jopinf.rom.measures import Errors
from jopinf.rom.record import Trial
from jopinf.rom.rom import ROM, record_of
from jopinf.rom.spectra import Spectrum
from jopinf.rom.summary import trial_name


def singular_values(rom: ROM, ax: Axes | None = None, *, residual: bool = False) -> Axes:
    """The snapshots' singular values, or with `residual` the share of energy beyond each mode."""
    ax, record = ensure_axes(ax), record_of(rom, "such plot")
    values = record.singular_values
    require(values.size, "this ROM's basis was given, so it has no singular values; plot a POD's.")
    count = min(max(3 * rom.rank, 20), max(rom.rank, (values > 1e-14 * values[0]).sum()))
    shown, labels = values / values[0], ("Singular values", "mode", "σ / σ₁")
    if residual:
        whole, *beyond = np.cumsum(np.r_[values**2, record.unlisted_energy][::-1])[::-1]
        shown, labels = np.divide(beyond, whole), ("Residual energy", "rank", "share of the energy")
    modes, shown = np.arange(1, count + 1), mask_for_log(shown[:count])
    ax.plot(modes[: rom.rank], shown[: rom.rank], "o", label="in the basis")
    if count > rom.rank:
        ax.plot(modes[rom.rank :], shown[rom.rank :], ".", color="gray", label="left out")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish_axes(ax, *labels)


def error_by_dimension(rom: ROM, ax: Axes | None = None) -> Axes:
    """The training error that each search reached in each dimension."""
    ax, record = ensure_axes(ax), record_of(rom, "such plot")
    for method, levels in record.searches.items():
        errors = mask_for_log([level.score / record.norm for level in levels])
        ranks, style = [level.modes for level in levels], "o-" if len(levels) > 1 else "D"
        ax.plot(ranks, errors, style, label=method, fillstyle="none")
    if (floor := record.projection_error) > 1e-13:
        ax.axhline(floor, color="gray", ls=":", label=f"projection, rank {rom.rank}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return finish_axes(ax, "Error by dimension", "rank", "training error over the data's size")


def trials(rom: ROM, ax: Axes | None = None, *, forms: int = 7) -> Axes:
    """The score of each form that was tried, over the rank. The best few have names."""
    ax, record = ensure_axes(ax), record_of(rom, "such plot")
    require(record.trials, "this ROM's form and rank were given; fit without form= or rank=.")
    groups: dict[str, list[Trial]] = {}
    for trial in sorted(record.trials, key=lambda trial: (not trial.chosen, trial.score)):
        groups.setdefault(trial_name(trial), []).append(trial)
    for place, (name, group) in enumerate(groups.items()):
        points = sorted((trial.rank, trial.score) for trial in group if np.isfinite(trial.score))
        if points and place < forms:
            ax.plot(*zip(*points, strict=True), "o-", ms=4, lw=1, label=name)
        elif points:
            ax.plot(*zip(*points, strict=True), ".-", color="lightgray", lw=1, zorder=1)
    if dropped := [trial for trial in record.trials if np.isinf(trial.score)]:
        ranks, errors = [trial.rank for trial in dropped], mask_for_log([t.error for t in dropped])
        ax.plot(ranks, errors, "^", color="lightgray", ms=4, zorder=1, label="dropped (at least)")
    if chosen := record.chosen:
        ax.plot(chosen.rank, chosen.score, "k*", ms=12, label="chosen")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    finish_axes(ax, "Forms and ranks that were tried", "rank", "score")
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def weight_landscape(rom: ROM, ax: Axes | None = None, *, term: int = -1, level: int = -1) -> Axes:
    """Each candidate's error against its weight on one term.

    Dropped candidates show a lower bound; `Selection(exhaustive=True)` finishes them all.
    """
    ax, record = ensure_axes(ax), record_of(rom, "such plot")
    found, term = record.levels[level], range(len(rom.model.form))[term]
    weights, errors = (
        mask_for_log(found.candidates[:, term]),
        mask_for_log(found.scores / record.norm),
    )
    styles = {
        Status.ADMISSIBLE: ("oC0", "admissible"),
        Status.DROPPED: ("^C7", "dropped early (at least this)"),
        Status.LEFT_LATER: ("sC1", "left the bound later"),
    }
    for status, (style, label) in styles.items():
        if (these := found.status == status).any():
            ax.plot(weights[these], errors[these], style, ms=4, label=label, zorder=3 - status / 4)
    if (failed := weights[found.status >= Status.DIVERGED]).size:
        top, label = np.full(failed.size, 0.98), "diverged or out of steps"
        ax.plot(failed, top, "xC3", ms=4, transform=ax.get_xaxis_transform(), label=label)
        ax.margins(y=0.12)
    if found.accepted:
        error = found.score / record.norm
        ax.plot(found.weights[term], error, "k*", ms=12, label="chosen", zorder=4)
    if np.isfinite(weights).any():
        ax.set_xscale("log")
    title = f"Weights at rank {found.modes}"
    return finish_axes(ax, title, f"ω of term {term + 1}", "training error over the data's size")


def comparison(rom: ROM, run: Trajectory, ax: Axes | None = None, *, modes: int = 4) -> Axes:
    """The leading reduced coordinates: the ROM as lines, the data as dots."""
    ax, run = ensure_axes(ax), matched(rom, run)
    found, names = predict_run(rom, run), list_coordinate_names(rom)
    shown = run[:: max(1, len(run) // 150)]
    data = np.asarray(rom.basis.encode(np.asarray(shown.states)))
    for i in range(min(modes, rom.rank)):
        ax.plot(shown.ts, data[:, i], ".", color=f"C{i}", ms=4, alpha=0.45)
        label = f"mode {i + 1}" if names[i] == f"x{i + 1}" else f" {names[i]}"  # _a would be hidden
        ax.plot(run.ts, found.reduced[:, i], color=f"C{i}", lw=1.2, label=label)
    title = "ROM (lines) against data (dots)" if found.ok else "Data only: the ROM diverged"
    return finish_axes(ax, title, "t", "reduced state", log=False)


def error_over_time(errors: Errors, ax: Axes | None = None) -> Axes:
    """The relative error at each time, beside the projection error, and that of each variable."""
    ax = ensure_axes(ax)

    def plot(values: np.ndarray, *style: str, **options: Any) -> None:
        floor = 1e-13 * (np.nanmax(errors.relative, initial=0) > 1e-12)  # as at an exact start
        if np.isfinite(values := mask_for_log(np.where(values > floor, values, 0))).any():
            ax.plot(errors.ts, values, *style, **options)

    plot(errors.relative, "k", label="ROM")
    plot(errors.projection, ":", color="gray", label="projection")
    for name, part in errors.variables.items():
        plot(part.relative, lw=1, label=f"ROM: {name}")
    title = "Error over time" if errors.ok else f"The ROM {errors.failure}"
    return finish_axes(ax, title, "t", "error over the state's size")


def error_map(
    params: Sequence[float],
    errors: Sequence[Errors],
    ax: Axes | None = None,
    *,
    measure: str = "relative",
    limits: tuple[float, float] | None = None,
) -> Axes:
    """The relative error or effectivity over one parameter and time. Diverged runs stay blank."""
    one_of("measure", measure, "relative", "effectivity")
    require(
        np.size(params) == len(errors),
        f"params has {np.size(params)} values for {len(errors)} runs; give one each.",
    )
    ax, order = ensure_axes(ax), np.argsort(np.ravel(params))
    ts = np.linspace(min(e.ts[0] for e in errors), max(e.ts[-1] for e in errors), 400)
    rows = [np.interp(ts, e.ts, getattr(e, measure), np.nan, np.nan) for e in errors]
    values = mask_for_log(rows)[order].T
    if limits is None and np.isfinite(values).any():
        limits = np.nanquantile(values, 0.005), np.nanmax(values)
    xs = np.ravel(params)[order]
    logarithmic = xs[0] > 0 and xs[-1] > 20 * xs[0]
    places = np.log(xs) if logarithmic else xs
    edges = np.interp(np.arange(xs.size + 1) - 0.5, np.arange(xs.size), places)
    edges, scale = (np.exp(edges), "log") if logarithmic else (edges, "linear")
    mesh = ax.pcolormesh(edges, ts, values[1:], norm=LogNorm(*limits or (1, 10)), rasterized=True)
    label = "relative error" if measure == "relative" else measure
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(title=label.capitalize(), xlabel="parameter", ylabel="t", xscale=scale)
    return ax


def eigenvalues(spectrum: Spectrum, ax: Axes | None = None) -> Axes:
    """The rates of `rom.spectrum()`: growth to the right, and frequency upwards."""
    ax, rates = ensure_axes(ax), spectrum.rates
    finite = np.abs(spectrum.eigenvalues) > 1e-12 * np.abs(spectrum.eigenvalues).max()
    finite |= rates == spectrum.eigenvalues  # a map's zero is no point on these axes
    for grows, style, label in ((False, "oC0", "does not grow"), (True, "oC3", "grows")):
        if (shown := rates[finite & (spectrum.growing == grows)]).size:
            ax.plot(shown.real, shown.imag / (2 * np.pi), style, label=label)
    ax.axvline(0, color="gray", lw=1)
    room, (left, right) = 0.01 * np.abs(rates[finite]).max(initial=1e-300), ax.get_xlim()
    ax.set_xlim(min(left, -room), max(right, room))  # or round-off would look like damping
    return finish_axes(ax, "Spectrum", "growth rate", "frequency", False)


def history(rom: ROM, ax: Axes | None = None) -> Axes:
    """The error at each step: a line for each start of tuning, and each stage of refinement."""
    ax, record, start = ensure_axes(ax), record_of(rom, "such plot"), 0
    require(record.descents, "this ROM had no descent; fit with tune=True or refine=True.")
    unnamed = {"tune": "tune", "refine": "refine"}
    for descent in record.descents:
        color = "C0" if descent.stage == "tune" else "C1"
        for i, row in enumerate(descent.history):
            steps, label = start + np.arange(row.size), unnamed.pop(descent.stage, None)
            ax.plot(steps, mask_for_log(row / record.norm), color=color, lw=1, label=label)
            start += row.size * (descent.stage == "refine" or i == len(descent.history) - 1)
    ax.axhline(record.error, color="k", ls=":", label="the model that was kept")
    return finish_axes(ax, "Tuning and refinement", "step", "relative error")


def bands(
    ensemble: Ensemble,
    at: Any,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    run: Trajectory | None = None,
) -> Axes:
    """The credible band of the flattened entries `at`, and their values in `run`."""
    ax, at = ensure_axes(ax), np.ravel(at)
    low, middle, high = ensemble.band(level, at)
    for i, entry in enumerate(at):
        ax.fill_between(ensemble.ts, low[:, i], high[:, i], color=f"C{i}", alpha=0.25, lw=0)
        ax.plot(ensemble.ts, middle[:, i], color=f"C{i}", lw=1, label=f"entry {entry}")
        if run is not None:
            ax.plot(run.ts, np.reshape(run.states, (len(run), -1))[:, entry], f".C{i}", ms=2)
    title = f"{level:.0%} band; {ensemble.diverged:.1%} of the draws diverged"
    return finish_axes(ax, title, "t", "state", log=False)
