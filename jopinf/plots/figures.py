"""Figures of errors, searches and bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from jopinf.data.matching import aligned
from jopinf.data.trajectory import Trajectory
from jopinf.errors import require
from jopinf.kernels.scoring import Status
from jopinf.rom.bands import Ensemble
from jopinf.rom.measures import Errors, predicted
from jopinf.rom.record import Record
from jopinf.rom.rom import ROM
from jopinf.rom.spectra import Spectrum
from jopinf.rom.summary import coordinates


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here: it chooses a backend

    return plt.subplots(layout="constrained")[1]


def literal(text: str) -> str:
    """The user's text, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def time_label(rom: ROM) -> str:
    return "t" + f" ({rom.layout.time_unit})" * bool(rom.layout.time_unit)


def _record(rom: ROM) -> Record:
    require(
        rom.record is not None,
        "this ROM has no record of a fit; plot one that fit or load returned.",
    )
    return rom.record  # type: ignore[return-value]


def _positive(values: Any) -> np.ndarray:
    """NaN for what a logarithmic axis cannot show."""
    values = np.asarray(values, float)
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def _finish(ax: Axes, title: str, xlabel: str, ylabel: str, log: bool = True) -> Axes:
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    if log and np.isfinite(ax.dataLim.y1) and ax.dataLim.y1 > 0:
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        if high < 2 * low:  # differences of round-off must not fill the panel
            ax.set_ylim(low / 2, 2 * high)
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(fontsize="small").get_texts():
            text.set_parse_math(False)  # a variable's name is the user's text
    ax.grid(alpha=0.25)
    return ax


def singular_values(rom: ROM, ax: Axes | None = None, *, residual: bool = False) -> Axes:
    """The snapshots' singular values, or with `residual` the share of energy beyond each mode."""
    ax, record = _axes(ax), _record(rom)
    values = record.singular_values
    require(
        values.size, "this ROM's basis was given, so it has no singular values; plot a POD basis."
    )
    values = values[: max(3 * rom.rank, 20)]
    values = values[: max(rom.rank, (values > 1e-14 * values[0]).sum())]
    shown = values / values[0]
    if residual:
        squares = record.singular_values**2
        shown = (
            np.cumsum(np.r_[squares[1:], record.unlisted_energy][::-1])[::-1]
            / (squares.sum() + record.unlisted_energy)
        )[: values.size]
    modes, shown = np.arange(1, values.size + 1), _positive(shown)
    ax.plot(modes[: rom.rank], shown[: rom.rank], "o", label="in the basis")
    if values.size > rom.rank:
        ax.plot(modes[rom.rank :], shown[rom.rank :], ".", color="gray", label="left out")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _finish(
        ax,
        *(
            ("Residual energy", "rank", "share of the energy")
            if residual
            else ("Singular values", "mode", "σ / σ₁")
        ),
    )


def error_by_dimension(rom: ROM, ax: Axes | None = None) -> Axes:
    """The training error that each search reached in each dimension."""
    ax, record = _axes(ax), _record(rom)
    for method, levels in record.searches.items():
        errors = _positive([level.score / record.norm for level in levels])
        ax.plot(
            [level.modes for level in levels],
            errors,
            "o-" if len(levels) > 1 else "D",
            label=method,
            fillstyle="none",
        )
    if record.projection_error > 1e-13:
        ax.axhline(
            record.projection_error, color="gray", ls=":", label=f"projection, rank {rom.rank}"
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return _finish(ax, "Error by dimension", "rank", "relative training error")


def weight_landscape(rom: ROM, ax: Axes | None = None, *, term: int = -1, level: int = -1) -> Axes:
    """Each candidate's error against its weight on one term.

    Dropped candidates show a lower bound; `Selection(exhaustive=True)` finishes them all.
    """
    ax, record = _axes(ax), _record(rom)
    found, term = record.levels[level], range(len(rom.model.form))[term]
    weights, errors = _positive(found.candidates[:, term]), _positive(found.scores / record.norm)
    styles = {
        Status.ADMISSIBLE: ("o", "C0", "admissible"),
        Status.DROPPED: ("^", "silver", "dropped early (at least this)"),
        Status.LEFT_LATER: ("s", "C1", "left the bound later"),
    }
    for status, (marker, color, label) in styles.items():
        if (these := found.status == status).any():
            ax.plot(
                weights[these],
                errors[these],
                marker,
                color=color,
                ms=4,
                label=label,
                zorder=3 - status / 4,
            )
    if (failed := found.status >= Status.DIVERGED).any():
        top = np.full(failed.sum(), 0.98)
        ax.plot(
            weights[failed],
            top,
            "x",
            color="C3",
            ms=4,
            transform=ax.get_xaxis_transform(),
            label="diverged or out of steps",
        )
        ax.margins(y=0.12)
    if found.accepted:
        ax.plot(
            found.weights[term], found.score / record.norm, "k*", ms=12, label="chosen", zorder=4
        )
    if np.isfinite(weights).any():
        ax.set_xscale("log")
    return _finish(
        ax, f"Weights at rank {found.modes}", f"ω of term {term + 1}", "relative training error"
    )


def comparison(rom: ROM, run: Trajectory, ax: Axes | None = None, *, modes: int = 4) -> Axes:
    """The leading reduced coordinates: the ROM as lines, the data as dots."""
    ax, run = _axes(ax), aligned(run, rom.layout, field=rom.basis.field)
    found, names = predicted(rom, run), coordinates(rom)
    shown = run[:: max(1, len(run) // 150)]
    data = np.asarray(rom.basis.encode(np.asarray(shown.states)))
    for i in range(min(modes, rom.rank)):
        ax.plot(shown.ts, data[:, i], ".", color=f"C{i}", ms=4, alpha=0.45)
        label = f"mode {i + 1}" if names[i] == f"x{i + 1}" else f" {names[i]}"  # _a would be hidden
        ax.plot(run.ts, found.reduced[:, i], color=f"C{i}", lw=1.2, label=label)
    return _finish(
        ax,
        "ROM (lines) against data (dots)" if found.ok else "Data only: the ROM diverged",
        "t",
        "reduced state",
        False,
    )


def error_over_time(errors: Errors, ax: Axes | None = None) -> Axes:
    """The relative error at each time, beside the projection error, and that of each variable."""
    ax = _axes(ax)

    def plot(values: np.ndarray, *style: str, **options: Any) -> None:
        floor = 1e-13 * (np.nanmax(errors.relative, initial=0) > 1e-12)  # as at an exact start
        if np.isfinite(values := _positive(np.where(values > floor, values, 0))).any():
            ax.plot(errors.ts, values, *style, **options)

    plot(errors.relative, "k", label="ROM")
    plot(errors.projection, ":", color="gray", label="projection")
    for name, part in errors.variables.items():
        plot(part.relative, lw=1, label=f"ROM: {name}")
    return _finish(
        ax, "Error over time" if errors.ok else "The ROM diverged", "t", "relative error"
    )


def error_map(
    params: Sequence[float],
    errors: Sequence[Errors],
    ax: Axes | None = None,
    *,
    measure: str = "relative",
    limits: tuple[float, float] | None = None,
) -> Axes:
    """The relative error or effectivity over one parameter and time. Diverged runs stay blank."""
    require(
        measure in ("relative", "effectivity"),
        f"measure must be 'relative' or 'effectivity'; found {measure!r}.",
    )
    require(
        np.size(params) == len(errors),
        f"params has {np.size(params)} values for {len(errors)} runs; give one each.",
    )
    ax, order = _axes(ax), np.argsort(np.ravel(params))
    ts = np.linspace(min(e.ts[0] for e in errors), max(e.ts[-1] for e in errors), 400)
    values = _positive(
        [np.interp(ts, errors[i].ts, getattr(errors[i], measure), np.nan, np.nan) for i in order]
    ).T
    limits = limits or (
        (np.nanquantile(values, 0.005), np.nanmax(values)) if np.isfinite(values).any() else (1, 10)
    )
    xs = np.ravel(params)[order]
    logarithmic = xs[0] > 0 and xs[-1] > 20 * xs[0]
    edges = np.interp(
        np.arange(xs.size + 1) - 0.5, np.arange(xs.size), np.log(xs) if logarithmic else xs
    )
    mesh = ax.pcolormesh(
        np.exp(edges) if logarithmic else edges,
        ts,
        values[1:],
        norm=LogNorm(*limits),
        rasterized=True,
    )
    label = "relative error" if measure == "relative" else measure
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(
        title=label.capitalize(),
        xlabel="parameter",
        ylabel="t",
        xscale="log" if logarithmic else "linear",
    )
    return ax


def eigenvalues(spectrum: Spectrum, ax: Axes | None = None) -> Axes:
    """The rates of `rom.spectrum()`: growth to the right, and frequency upwards."""
    ax, rates = _axes(ax), spectrum.rates
    finite = np.abs(spectrum.eigenvalues) > 1e-12 * np.abs(spectrum.eigenvalues).max()
    finite |= rates == spectrum.eigenvalues  # a map's zero is no point on these axes
    for these, color, label in (
        (~spectrum.growing, "C0", "does not grow"),
        (spectrum.growing, "C3", "grows"),
    ):
        if (these := these & finite).any():
            ax.plot(
                rates.real[these], rates.imag[these] / (2 * np.pi), "o", color=color, label=label
            )
    ax.axvline(0, color="gray", lw=1)
    room, (left, right) = 0.01 * np.abs(rates[finite]).max(initial=1e-300), ax.get_xlim()
    ax.set_xlim(min(left, -room), max(right, room))  # or round-off would look like damping
    return _finish(ax, "Spectrum", "growth rate", "frequency", False)


def history(rom: ROM, ax: Axes | None = None) -> Axes:
    """The error at each step: a line for each start of tuning, and each stage of refinement."""
    ax, record, start = _axes(ax), _record(rom), 0
    require(
        record.descents,
        "this ROM was neither tuned nor refined; fit with tune=True or refine=True.",
    )
    for descent in record.descents:
        color, named = "C0" if descent.stage == "tune" else "C1", ax.get_legend_handles_labels()[1]
        for i, row in enumerate(descent.history):
            label = descent.stage if i == 0 and descent.stage not in named else None
            ax.plot(
                start + np.arange(row.size),
                _positive(row / record.norm),
                color=color,
                lw=1,
                label=label,
            )
            start += row.size * (descent.stage == "refine" or i == len(descent.history) - 1)
    ax.axhline(record.error, color="k", ls=":", label="the model that was kept")
    return _finish(ax, "Tuning and refinement", "step", "relative error")


def bands(
    ensemble: Ensemble,
    at: Any,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    run: Trajectory | None = None,
) -> Axes:
    """The credible band of the flattened entries `at`, and their values in `run`."""
    ax, at = _axes(ax), np.ravel(at)
    low, middle, high = ensemble.band(level, at)
    for i, entry in enumerate(at):
        ax.fill_between(ensemble.ts, low[:, i], high[:, i], color=f"C{i}", alpha=0.25, lw=0)
        ax.plot(ensemble.ts, middle[:, i], color=f"C{i}", lw=1, label=f"entry {entry}")
        if run is not None:
            ax.plot(
                run.ts, np.reshape(run.states, (len(run), -1))[:, entry], ".", color=f"C{i}", ms=2
            )
    return _finish(
        ax, f"{level:.0%} band; {ensemble.diverged:.1%} of the draws diverged", "t", "state", False
    )
