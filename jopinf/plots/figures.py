"""The public plots of one panel, which show errors, the search, the spectrum and credible bands.

The plots of several panels are in `states.py`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from jopinf.data.trajectory import Trajectory
from jopinf.errors import require, require_one_of
from jopinf.kernels.scoring import Status
from jopinf.plots.axes import ensure_axes, finish_axes, mask_for_log
from jopinf.rom.bands import Ensemble
from jopinf.rom.equation import list_coordinate_names
from jopinf.rom.measures import Errors
from jopinf.rom.record import Trial
from jopinf.rom.rom import ROM, require_record
from jopinf.rom.run_prediction import match_run, predict_run
from jopinf.rom.spectra import Spectrum
from jopinf.rom.summary import name_trial


def singular_values(rom: ROM, ax: Axes | None = None, *, residual: bool = False) -> Axes:
    """Plot the singular values of the training snapshots, divided by the largest.

    The modes in the basis are marked, and some of those that were left out follow in grey.

    Args:
        rom: A ROM with its record, as `fit` and `load` return it.
        ax: The axes to draw on. By default a new figure is made.
        residual: If True, plot instead the share of the energy that a basis of each rank misses.
            The energy is the sum of the squared singular values.

    Returns:
        The axes.

    Raises:
        ValueError: If the ROM has no record, or if its basis was given and not computed by POD.
    """
    ax, record = ensure_axes(ax), require_record(rom, "such plot")
    values = record.singular_values
    require(values.size, "this ROM's basis was given, so it has no singular values; plot a POD's.")
    count = min(max(3 * rom.rank, 20), max(rom.rank, (values > 1e-14 * values[0]).sum()))
    shares, labels = values / values[0], ("Singular values", "mode", "σ / σ₁")
    if residual:
        total, *beyond = np.cumsum(np.r_[values**2, record.unlisted_energy][::-1])[::-1]
        shares = np.divide(beyond, total)
        labels = "Residual energy", "rank", "share of the energy"
    modes, shares = np.arange(1, count + 1), mask_for_log(shares[:count])
    ax.plot(modes[: rom.rank], shares[: rom.rank], "o", label="in the basis")
    if count > rom.rank:
        ax.plot(modes[rom.rank :], shares[rom.rank :], ".", color="gray", label="left out")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish_axes(ax, *labels)


def error_by_dimension(rom: ROM, ax: Axes | None = None) -> Axes:
    """Plot the relative training error that each search reached at each rank.

    A nested search gives a line over its levels, and a search at one rank gives a single marker.
    A dotted line marks the projection error at the ROM's rank.

    Args:
        rom: A ROM with its record, as `fit` and `load` return it.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the ROM has no record.
    """
    ax, record = ensure_axes(ax), require_record(rom, "such plot")
    for method, levels in record.searches.items():
        errors = mask_for_log([level.score / record.norm for level in levels])
        ranks, style = [level.modes for level in levels], "o-" if len(levels) > 1 else "D"
        ax.plot(ranks, errors, style, label=method, fillstyle="none")
    if (projection_error := record.projection_error) > 1e-13:
        ax.axhline(projection_error, color="gray", ls=":", label=f"projection, rank {rom.rank}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return finish_axes(ax, "Error by dimension", "rank", "training error over the data's size")


def trials(rom: ROM, ax: Axes | None = None, *, forms: int = 7) -> Axes:
    """Plot the score of each trial against its rank, for a fit that chose its form or rank.

    A line joins the trials that share their form and settings, and a star marks the chosen one. A
    trial that was dropped early has no score, and is drawn at a lower bound of its training error.

    Args:
        rom: A ROM with its record, as `fit` and `load` return it.
        ax: The axes to draw on. By default a new figure is made.
        forms: The number of best lines that get a colour and a name. The others are grey.

    Returns:
        The axes.

    Raises:
        ValueError: If the ROM has no record, or if both its form and its rank were given.
    """
    ax, record = ensure_axes(ax), require_record(rom, "such plot")
    require(record.trials, "this ROM's form and rank were given; fit without form= or rank=.")
    groups: dict[str, list[Trial]] = {}
    for trial in sorted(record.trials, key=lambda trial: (not trial.chosen, trial.score)):
        groups.setdefault(name_trial(trial), []).append(trial)
    for place, (name, group) in enumerate(groups.items()):
        points = sorted((trial.rank, trial.score) for trial in group if np.isfinite(trial.score))
        if points and place < forms:
            ax.plot(*zip(*points, strict=True), "o-", ms=4, lw=1, label=name)
        elif points:
            ax.plot(*zip(*points, strict=True), ".-", color="lightgray", lw=1, zorder=1)
    if dropped := [trial for trial in record.trials if np.isinf(trial.score)]:
        ranks = [trial.rank for trial in dropped]
        errors = mask_for_log([trial.error for trial in dropped])
        ax.plot(ranks, errors, "^", color="lightgray", ms=4, zorder=1, label="dropped (at least)")
    if chosen := record.chosen:
        ax.plot(chosen.rank, chosen.score, "k*", ms=12, label="chosen")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    finish_axes(ax, "Forms and ranks that were tried", "rank", "score")
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def weight_landscape(rom: ROM, ax: Axes | None = None, *, term: int = -1, level: int = -1) -> Axes:
    """Plot the training error of each candidate against its regularisation weight on one term.

    A candidate is one choice of the weights. A star marks the chosen one, and crosses along the top
    mark those that diverged or ran out of steps. A candidate that was dropped early shows only a
    lower bound of its error; fit with `Selection(exhaustive=True)` to finish them all.

    Args:
        rom: A ROM with its record, as `fit` and `load` return it.
        ax: The axes to draw on. By default a new figure is made.
        term: The index of the term in the form. By default it is the last term.
        level: The index of the level in `rom.record.levels`. By default it is the last level,
            which has the ROM's rank.

    Returns:
        The axes.

    Raises:
        ValueError: If the ROM has no record.
        IndexError: If `term` or `level` is out of range.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> heat = jopinf.problems.CubicHeat(nodes=101)
        >>> rom = jopinf.fit(heat.training_runs(), "ApG", rank=3)
        >>> ax = jopinf.plots.weight_landscape(rom, term=0)
        >>> ax.get_title(), ax.get_xlabel()
        ('Weights at rank 3', 'ω of term 1')
        >>> ax.figure.savefig("weights.png")
    """
    ax, record = ensure_axes(ax), require_record(rom, "such plot")
    search, term = record.levels[level], range(len(rom.model.form))[term]
    weights = mask_for_log(search.candidates[:, term])
    errors = mask_for_log(search.scores / record.norm)
    styles = {
        Status.ADMISSIBLE: ("oC0", "admissible"),
        Status.DROPPED: ("^C7", "dropped early (at least this)"),
        Status.LEFT_LATER: ("sC1", "left the bound later"),
    }
    for status, (style, label) in styles.items():
        if (mask := search.status == status).any():
            ax.plot(weights[mask], errors[mask], style, ms=4, label=label, zorder=3 - status / 4)
    if (failed := weights[search.status >= Status.DIVERGED]).size:
        top, label = np.full(failed.size, 0.98), "diverged or out of steps"
        ax.plot(failed, top, "xC3", ms=4, transform=ax.get_xaxis_transform(), label=label)
        ax.margins(y=0.12)
    if search.accepted:
        error = search.score / record.norm
        ax.plot(search.weights[term], error, "k*", ms=12, label="chosen", zorder=4)
    if np.isfinite(weights).any():
        ax.set_xscale("log")
    title = f"Weights at rank {search.modes}"
    return finish_axes(ax, title, f"ω of term {term + 1}", "training error over the data's size")


def comparison(rom: ROM, run: Trajectory, ax: Axes | None = None, *, modes: int = 4) -> Axes:
    """Plot the first reduced coordinates over time, with the ROM as lines and the data as dots.

    If the ROM diverges on the run, only the data is drawn.

    Args:
        rom: The ROM.
        run: The true run, which the ROM predicts as in `evaluate`.
        ax: The axes to draw on. By default a new figure is made.
        modes: The largest number of coordinates to draw.

    Returns:
        The axes.

    Raises:
        ValueError: If the run does not match the ROM's training data.

    Warns:
        ExtrapolationWarning: If the run lies outside what the training runs cover.
    """
    ax, run = ensure_axes(ax), match_run(rom, run)
    prediction, names = predict_run(rom, run), list_coordinate_names(rom)
    thinned = run[:: max(1, len(run) // 150)]
    data = np.asarray(rom.basis.encode(np.asarray(thinned.states)))
    for i in range(min(modes, rom.rank)):
        ax.plot(thinned.ts, data[:, i], ".", color=f"C{i}", ms=4, alpha=0.45)
        # The space keeps a name that begins with an underscore, which a legend would hide.
        label = f"mode {i + 1}" if names[i] == f"x{i + 1}" else f" {names[i]}"
        ax.plot(run.ts, prediction.reduced[:, i], color=f"C{i}", lw=1.2, label=label)
    title = "ROM (lines) against data (dots)" if prediction.ok else "Data only: the ROM diverged"
    return finish_axes(ax, title, "t", "reduced state", log=False)


def error_over_time(errors: Errors, ax: Axes | None = None) -> Axes:
    """Plot the relative error over time, with the projection error and the error of each variable.

    Args:
        errors: The errors on one run, as `evaluate` returns them.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax = ensure_axes(ax)
    # Round-off, as at an exact initial state, would stretch the axis. It is hidden unless the whole
    # error is round-off.
    least = 1e-13 if np.nanmax(errors.relative, initial=0) > 1e-12 else 0.0

    def plot(values: np.ndarray, *style: str, **options: Any) -> None:
        if np.isfinite(values := mask_for_log(np.where(values > least, values, 0))).any():
            ax.plot(errors.ts, values, *style, **options)

    plot(errors.relative, "k", label="ROM")
    plot(errors.projection, ":", color="gray", label="projection")
    for name, variable in errors.variables.items():
        plot(variable.relative, lw=1, label=f"ROM: {name}")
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
    """Plot the error of several runs as colours over one parameter and time.

    A run on which the ROM diverged stays blank. The parameter's axis is logarithmic if its values
    are positive and span more than a factor of 20.

    Args:
        params: The value of the parameter in each run, in any order.
        errors: The errors on each run, as `evaluate` returns them.
        ax: The axes to draw on. By default a new figure is made.
        measure: `"relative"` for the relative error, or `"effectivity"` for the error divided by
            the projection error.
        limits: The lower and upper ends of the logarithmic colour scale. By default it spans all
            but the smallest 0.5% of the values.

    Returns:
        The axes.

    Raises:
        ValueError: If `measure` is unknown, or `params` does not have one value for each run.
    """
    require_one_of("measure", measure, "relative", "effectivity")
    require(
        np.size(params) == len(errors),
        f"params has {np.size(params)} values for {len(errors)} runs; give one each.",
    )
    ax, order = ensure_axes(ax), np.argsort(np.ravel(params))
    ts = np.linspace(min(run.ts[0] for run in errors), max(run.ts[-1] for run in errors), 400)
    rows = [np.interp(ts, run.ts, getattr(run, measure), np.nan, np.nan) for run in errors]
    values = mask_for_log(rows)[order].T
    if limits is None and np.isfinite(values).any():
        limits = np.nanquantile(values, 0.005), np.nanmax(values)
    xs = np.ravel(params)[order]
    is_logarithmic = xs[0] > 0 and xs[-1] > 20 * xs[0]
    # The column of each run reaches halfway to its neighbours.
    positions = np.log(xs) if is_logarithmic else xs
    edges = np.interp(np.arange(xs.size + 1) - 0.5, np.arange(xs.size), positions)
    edges, scale = (np.exp(edges), "log") if is_logarithmic else (edges, "linear")
    mesh = ax.pcolormesh(edges, ts, values[1:], norm=LogNorm(*limits or (1, 10)), rasterized=True)
    label = "relative error" if measure == "relative" else measure
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(title=label.capitalize(), xlabel="parameter", ylabel="t", xscale=scale)
    return ax


def eigenvalues(spectrum: Spectrum, ax: Axes | None = None) -> Axes:
    """Plot each mode of a spectrum by its growth rate and its frequency. Growing modes are red.

    The frequency is in cycles for each unit of time. The eigenvalues of a discrete-time model are
    drawn as their rates in continuous time.

    Args:
        spectrum: The spectrum, as `rom.spectrum()` returns it.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax, rates = ensure_axes(ax), spectrum.rates
    # A zero eigenvalue of a discrete-time model has an infinite rate, and cannot be drawn. The
    # rates of an ODE are its eigenvalues, and are all drawn.
    is_drawn = np.abs(spectrum.eigenvalues) > 1e-12 * np.abs(spectrum.eigenvalues).max()
    is_drawn |= rates == spectrum.eigenvalues
    for grows, style, label in ((False, "oC0", "does not grow"), (True, "oC3", "grows")):
        if (points := rates[is_drawn & (spectrum.growing == grows)]).size:
            ax.plot(points.real, points.imag / (2 * np.pi), style, label=label)
    ax.axvline(0, color="gray", lw=1)
    # Without this least width, round-off in an undamped model would look like damping.
    margin, (left, right) = 0.01 * np.abs(rates[is_drawn]).max(initial=1e-300), ax.get_xlim()
    ax.set_xlim(min(left, -margin), max(right, margin))
    return finish_axes(ax, "Spectrum", "growth rate", "frequency", log=False)


def history(rom: ROM, ax: Axes | None = None) -> Axes:
    """Plot the relative error at each step of tuning and refinement.

    Each start of tuning and each stage of refinement has a line. A dotted line marks the training
    error of the final ROM.

    Args:
        rom: A ROM that was fitted with `tune=` or `refine=`, with its record.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the ROM has no record, or was neither tuned nor refined.
    """
    ax, record, start = ensure_axes(ax), require_record(rom, "such plot"), 0
    require(record.descents, "this ROM had no descent; fit with tune=True or refine=True.")
    unused_labels = {"tune": "tune", "refine": "refine"}
    for descent in record.descents:
        color = "C0" if descent.stage == "tune" else "C1"
        for i, losses in enumerate(descent.history):
            steps, label = start + np.arange(losses.size), unused_labels.pop(descent.stage, None)
            ax.plot(steps, mask_for_log(losses / record.norm), color=color, lw=1, label=label)
            # The stages of refinement follow each other, but the starts of tuning share steps.
            if descent.stage == "refine" or i == len(descent.history) - 1:
                start += losses.size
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
    """Plot the median and the credible band of some entries of the state over time.

    Args:
        ensemble: The draws, as `jopinf.ensemble` returns them.
        at: The entries to draw, as one or several indices into a flattened state.
        ax: The axes to draw on. By default a new figure is made.
        level: The share of the draws that the band holds.
        run: A true run, whose values at these entries are added as dots.

    Returns:
        The axes.

    Raises:
        ValueError: If `level` is not between 0 and 1, or `at` is invalid.
        FitError: If no draw reached the last time.
    """
    ax, at = ensure_axes(ax), np.ravel(at)
    low, median, high = ensemble.band(level, at)
    for i, entry in enumerate(at):
        ax.fill_between(ensemble.ts, low[:, i], high[:, i], color=f"C{i}", alpha=0.25, lw=0)
        ax.plot(ensemble.ts, median[:, i], color=f"C{i}", lw=1, label=f"entry {entry}")
        if run is not None:
            ax.plot(run.ts, np.reshape(run.states, (len(run), -1))[:, entry], f".C{i}", ms=2)
    title = f"{level:.0%} band; {ensemble.diverged:.1%} of the draws diverged"
    return finish_axes(ax, title, "t", "state", log=False)
