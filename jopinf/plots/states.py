"""Figures of fields, modes and named signals."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from jopinf.data.trajectory import Trajectory, inputs_of
from jopinf.errors import one_of, require
from jopinf.plots.axes import escape_math, new_figure
from jopinf.plots.pictures import MOST_SIGNALS, Picture, list_pictures
from jopinf.rom.coverage import WIDTH_OF_BAND
from jopinf.rom.entries import find_entries
from jopinf.rom.error_bars import decode_std
from jopinf.rom.following import matched, predict_after_history, predict_run
from jopinf.rom.rom import ROM
from jopinf.rom.summary import list_output_names

WIDTH = 10.0  # inches
ROUND_OFF = 1e-12  # no colour scale is finer than this share of the data


def _make_panels(
    figure: FigureBase | None, rows: int, columns: int, height: float, shared: bool
) -> Any:
    figure = new_figure() if figure is None else figure
    if isinstance(figure, Figure):
        figure.set_size_inches(WIDTH, rows * height + 0.5)
    return figure, figure.subplots(rows, columns, squeeze=False, sharex=shared, sharey=shared)


def _write_time_label(rom: ROM) -> str:
    return "t" + f" ({rom.layout.time_unit})" * bool(rom.layout.time_unit)


def _pick_picture(rom: ROM, variable: str | None) -> Picture:
    found = {picture.name: picture for picture in list_pictures(rom)}
    require(found, "this ROM's states are a few signals and no field; plot them with signals.")
    one_of("variable", variable, *found, None)
    return found[variable or next(iter(found))]


def _choose_colors(values: np.ndarray, signed: bool, least: float = 0.0) -> dict[str, Any]:
    low = values[np.isfinite(values)].min(initial=np.inf)
    high = np.nanmax(values, initial=-np.inf)
    if signed:
        size = max(-low, high, least, 1e-300)
        return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    return {"cmap": "viridis", "vmin": low, "vmax": max(high, low + least + 1e-300)}


def _find_row_height(picture: Picture, columns: int) -> float:
    """Of a row of panels."""
    (_, xs), (_, ys) = picture.axes
    return float(np.clip(0.8 * WIDTH / columns * np.ptp(ys) / np.ptp(xs), 1.2, 2.7) + 0.3)


def _label_panels(axes: np.ndarray, across: str, up: str) -> None:
    for ax in axes.flat:
        ax.set(xlabel=escape_math(across), ylabel=escape_math(up))
        ax.xaxis.set_major_locator(MaxNLocator(4))
        ax.label_outer()


def fields(
    rom: ROM,
    run: Trajectory,
    figure: FigureBase | None = None,
    *,
    variable: str | None = None,
    times: int = 3,
) -> FigureBase:
    """The data, the ROM and their difference: over space and time in 1-D, else at a few times."""
    picture, run = _pick_picture(rom, variable), matched(rom, run)
    found, line = predict_run(rom, run), len(picture.axes) == 1
    require(found.ok, "the ROM diverged on this run, so it has no fields; plot a shorter run.")
    shares = np.linspace(0, 1, 250) if line else np.arange(1, times + 1) / times
    shown = np.unique((shares * (len(run) - 1)).round().astype(int))
    data = np.stack([np.asarray(run.states[i], float).ravel() for i in shown.tolist()])
    ours = np.asarray(rom.basis.decode(np.asarray(found.reduced)[shown])).reshape(data.shape)
    columns = {"Data": data, "ROM": ours, "Difference": ours - data}
    values = np.stack([picture.values(states) for states in columns.values()])
    least, signed = ROUND_OFF * np.nanmax(np.abs(values[0])), not picture.is_vector
    if line:
        plane = [*picture.axes, (_write_time_label(rom), run.ts[shown])]
        picture, values = Picture(picture.title, picture.entries[:, :1], plane), values.mT[:, None]

    height = 3.0 if line else _find_row_height(picture, 3)
    figure, axes = _make_panels(figure, values.shape[1], 3, height, shared=True)
    for row, (truth, model, gap), i in zip(axes, values.swapaxes(0, 1), shown, strict=False):
        common = _choose_colors(
            np.stack([picture.shown(truth), picture.shown(model)]), False, least
        )
        scales = (
            common,
            common,
            _choose_colors(picture.shown(gap), signed, least)
            | ({} if signed else {"cmap": "Reds"}),
        )
        parts = zip(row, (truth, model, gap), scales, strict=True)
        _, image, misses = (picture.draw(ax, part, **colors) for ax, part, colors in parts)
        for ax, name in zip(row, columns, strict=True):
            ax.set_title(name + f", t = {run.ts[i]:.4g}" * (not line), fontsize="medium")
        figure.colorbar(image, ax=row[1], shrink=0.85)
        figure.colorbar(misses, ax=row[2], shrink=0.85)
    _label_panels(axes, *(name for name, _ in picture.axes))
    figure.suptitle(escape_math(picture.title))
    return figure


def modes(
    rom: ROM, figure: FigureBase | None = None, *, variable: str | None = None, count: int = 4
) -> FigureBase:
    """The leading modes of the basis."""
    picture, count = _pick_picture(rom, variable), min(count, rom.rank)
    line, columns = len(picture.axes) == 1, min(count, 4)
    height = 2.2 if line else _find_row_height(picture, max(columns, 3))
    figure, axes = _make_panels(figure, math.ceil(count / columns), columns, height, shared=True)
    states = np.asarray(rom.basis.shapes(np.eye(count, rom.rank)))
    shapes = picture.values(states.reshape(count, -1))
    (across, xs), *others = picture.axes
    for number, (ax, values) in enumerate(zip(axes.flat, shapes, strict=False), 1):
        if line:
            ax.plot(xs, values)
        else:
            picture.draw(ax, values, **_choose_colors(picture.shown(values), not picture.is_vector))
        ax.set_title(f"Mode {number}", fontsize="medium")
    _label_panels(axes, across, "".join(name for name, _ in others))
    for ax in axes.flat[count:]:
        ax.remove()
    figure.suptitle(escape_math(f"Modes of {picture.title}"))
    return figure


def list_signal_names(rom: ROM) -> list[str]:
    """The entries of a small state, and the outputs."""
    layout, size = rom.layout, math.prod(rom.basis.field)
    states = [] if list_pictures(rom) else layout.entries or [f"state {j}" for j in range(size)]
    return [*states, *list_output_names(rom)]


def signals(rom: ROM, run: Trajectory, figure: FigureBase | None = None) -> FigureBase:
    """Each column of a small state, each output and each input over time, under its name."""
    run, names = matched(rom, run), list_signal_names(rom)
    require(
        names or run.inputs is not None,
        "this ROM has fields and no signals; plot them with fields.",
    )
    found, blank = predict_run(rom, run), np.zeros((len(run), 0))
    data, ours = [run.outputs], [blank if found.outputs is None else np.asarray(found.outputs)]
    if run.outputs is None or found.outputs is None:
        data = [np.nan * ours[0]]
    if not list_pictures(rom):
        data.insert(0, np.reshape(run.states, (len(run), -1)))
        ours.insert(0, np.reshape(found.states, (len(run), -1)))
    inputs = inputs_of(run)
    labels = rom.layout.inputs or range(inputs.shape[1])
    names += [f"input: {label}" for label in labels if inputs.size]
    truths, models = np.hstack([*data, inputs]).T, np.hstack([*ours, np.nan * inputs]).T
    lines = zip(names, truths, models, strict=True)
    shown = [(name, a, b) for name, a, b in lines if np.isfinite([a, b]).any()][:MOST_SIGNALS]
    columns = 1 if len(shown) == 1 else 2 if len(shown) in (2, 4) else 3
    figure, axes = _make_panels(figure, math.ceil(len(shown) / columns), columns, 2.1, shared=False)
    for ax, (name, truth, model) in zip(axes.flat, shown, strict=False):
        _draw_signal(ax, run.ts, truth, model)
        ax.set_title(escape_math(name), fontsize="medium")
    axes[0, 0].legend(fontsize="small")
    _finish_panels(rom, axes, len(shown))
    figure.suptitle("Signals" if found.ok else "Data only: the ROM diverged")
    return figure


def error_bars(
    rom: ROM, run: Trajectory, figure: FigureBase | None = None, *, at: Any = None
) -> FigureBase:
    """The true error of some entries and of the outputs, within ±1.96 std of the prediction.

    The entries are `at`, as in `export`. By default they are those at which the first modes peak.
    """
    run = matched(rom, run)
    found, run = predict_after_history(rom, run, std=True), run[rom.model.delays :]
    require(not found.std_reason, f"there are no error bars, because {found.std_reason}.")
    peaks = np.abs(np.nan_to_num(rom.basis.shapes(np.eye(min(3, rom.rank), rom.rank))))
    entries = np.unique(peaks.reshape(len(peaks), -1).argmax(1))
    entries = entries if at is None else find_entries(at, rom.basis, rom.layout)
    truth = np.array([np.ravel(run.states[k])[entries] for k in range(len(run))])
    misses = [*(truth - np.asarray(rom.basis.decode(found.reduced, entries))).T]
    stds = [*np.asarray(decode_std(rom.basis.current(), found._variance, found.reduced, entries)).T]  # type: ignore[arg-type]
    names = [rom.layout.entries[i] if rom.layout.entries else f"entry {i}" for i in entries]
    if found.outputs is not None and np.shape(run.outputs) == found.outputs.shape:
        misses += [*(run.outputs - np.asarray(found.outputs)).T]
        stds, names = [*stds, *np.asarray(found.outputs_std).T], names + list_output_names(rom)
    shown = [*zip(names, misses, stds, strict=True)][:MOST_SIGNALS]
    columns = min(len(shown), 3)
    figure, axes = _make_panels(figure, math.ceil(len(shown) / columns), columns, 2.1, shared=False)
    for ax, (name, miss, std) in zip(axes.flat, shown, strict=False):
        ax.fill_between(
            run.ts, -WIDTH_OF_BAND * std, WIDTH_OF_BAND * std, alpha=0.25, lw=0, label="±1.96 std"
        )
        ax.plot(run.ts, miss, color="k", lw=1, label="data − ROM")
        ax.set_title(escape_math(name), fontsize="medium")
    axes[0, 0].legend(fontsize="small")
    _finish_panels(rom, axes, len(shown))
    figure.suptitle("Errors and error bars")
    return figure


def _finish_panels(rom: ROM, axes: np.ndarray, used: int) -> None:
    """Label the time below each column, and remove the panels that are left over."""
    for ax in axes.flat[max(used - axes.shape[1], 0) :]:
        ax.set_xlabel(escape_math(_write_time_label(rom)))
    for ax in axes.flat[used:]:
        ax.remove()


def _draw_signal(ax: Axes, ts: np.ndarray, truth: np.ndarray, model: np.ndarray) -> None:
    ax.plot(ts, truth, color="silver", lw=3, label="data")
    ax.plot(ts, model, color="C0", lw=1.2, label="ROM")
    low, high = ax.get_ylim()
    if high - low < (room := 1e-6 * max(-low, high)):  # a constant, and round-off
        ax.set_ylim(low - 1e4 * room, high + 1e4 * room)
    ax.grid(alpha=0.25)
