"""The public plots of several panels, which show fields, modes, signals and error bars.

`pictures.py` supplies the geometry of the fields. The plots of one panel are in `figures.py`.
"""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from jopinf.data.trajectory import Trajectory, get_inputs
from jopinf.errors import require, require_one_of
from jopinf.plots.axes import escape_math, new_figure
from jopinf.plots.pictures import MOST_SIGNALS, Picture, list_pictures
from jopinf.rom.coverage import WIDTH_OF_BAND
from jopinf.rom.entries import find_entries
from jopinf.rom.error_bars import decode_std
from jopinf.rom.prediction import Prediction
from jopinf.rom.rom import ROM
from jopinf.rom.run_prediction import match_run, predict_after_history, predict_run
from jopinf.rom.summary import list_output_names

# Figures are this many inches wide.
WIDTH = 10.0
# No colour scale spans less than this share of the data's size, so that round-off stays invisible.
ROUND_OFF = 1e-12


def fields(
    rom: ROM,
    run: Trajectory,
    figure: FigureBase | None = None,
    *,
    variable: str | None = None,
    times: int = 3,
) -> FigureBase:
    """Plot a field of a run, the ROM's prediction of it, and their difference, side by side.

    A one-dimensional field is drawn over space and time. Any other field has a row of panels for
    each of a few times, and a volume is cut through its middle. A vector on a mesh is drawn as its
    magnitude.

    Args:
        rom: The ROM.
        run: The true run, which the ROM predicts as in `evaluate`.
        figure: The figure or subfigure to draw on. A whole figure is resized to fit the panels. By
            default a new figure is made.
        variable: The name of the field to draw. By default it is the first.
        times: The number of snapshots to draw, evenly spaced and ending with the last one. It has
            no effect on a one-dimensional field.

    Returns:
        The figure.

    Raises:
        ValueError: If the state is a few signals and no field, if `variable` is unknown, if the
            run does not match the ROM's training data, or if the ROM diverges on it.

    Warns:
        ExtrapolationWarning: If the run lies outside what the training runs cover.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> heat = jopinf.problems.CubicHeat(nodes=101)
        >>> rom = jopinf.fit(heat.training_runs(), "ApG", rank=3)
        >>> figure = jopinf.plots.fields(rom, heat.solve(0.02, end=0.2))
        >>> [ax.get_title() for ax in figure.axes[:3]]
        ['Data', 'ROM', 'ROM − data']
        >>> figure.savefig("fields.png")
    """
    picture, run = _pick_picture(rom, variable), match_run(rom, run)
    prediction, is_line = predict_run(rom, run), len(picture.axes) == 1
    require(prediction.ok, "the ROM diverged on this run, so it has no fields; plot a shorter run.")
    fractions = np.linspace(0, 1, 250) if is_line else np.arange(1, times + 1) / times
    indices = np.unique((fractions * (len(run) - 1)).round().astype(int))
    data = np.stack([np.asarray(run.states[i], float).ravel() for i in indices.tolist()])
    reduced = np.asarray(prediction.reduced)[indices]
    predicted = np.asarray(rom.basis.decode(reduced)).reshape(data.shape)
    columns = {"Data": data, "ROM": predicted, "ROM − data": predicted - data}
    values = np.stack([picture.extract(states) for states in columns.values()])
    least_span, is_signed = ROUND_OFF * np.nanmax(np.abs(values[0])), not picture.is_vector
    if is_line:
        # Time becomes the second axis of the picture, so there is a single row of panels.
        plane = [*picture.axes, (_write_time_label(rom), run.ts[indices])]
        picture, values = Picture(picture.title, picture.entries[:, :1], plane), values.mT[:, None]

    height = 3.0 if is_line else _find_row_height(picture, 3)
    figure, axes = _make_panels(figure, values.shape[1], 3, height, shared=True)
    for row, (truth, model, error), i in zip(axes, values.swapaxes(0, 1), indices, strict=False):
        visible = np.stack([picture.select_visible(truth), picture.select_visible(model)])
        field_colors = _choose_colors(visible, False, least_span)
        error_colors = _choose_colors(picture.select_visible(error), is_signed, least_span)
        if not is_signed:
            error_colors["cmap"] = "Reds"
        data_ax, rom_ax, error_ax = row
        picture.draw(data_ax, truth, **field_colors)
        rom_image = picture.draw(rom_ax, model, **field_colors)
        error_image = picture.draw(error_ax, error, **error_colors)
        for ax, name in zip(row, columns, strict=True):
            ax.set_title(name if is_line else f"{name}, t = {run.ts[i]:.4g}", fontsize="medium")
        figure.colorbar(rom_image, ax=rom_ax, shrink=0.85)
        figure.colorbar(error_image, ax=error_ax, shrink=0.85)
    _label_panels(axes, *(name for name, _ in picture.axes))
    figure.suptitle(escape_math(picture.title))
    return figure


def modes(
    rom: ROM, figure: FigureBase | None = None, *, variable: str | None = None, count: int = 4
) -> FigureBase:
    """Plot one field of the first modes of the basis, with a panel for each mode.

    Args:
        rom: The ROM.
        figure: The figure or subfigure to draw on. A whole figure is resized to fit the panels. By
            default a new figure is made.
        variable: The name of the field to draw. By default it is the first.
        count: The largest number of modes to draw.

    Returns:
        The figure.

    Raises:
        ValueError: If the state is a few signals and no field, or if `variable` is unknown.
    """
    picture, count = _pick_picture(rom, variable), min(count, rom.rank)
    is_line, columns = len(picture.axes) == 1, min(count, 4)
    height = 2.2 if is_line else _find_row_height(picture, max(columns, 3))
    figure, axes = _make_panels(figure, math.ceil(count / columns), columns, height, shared=True)
    states = np.asarray(rom.basis.shapes(np.eye(count, rom.rank)))
    shapes = picture.extract(states.reshape(count, -1))
    (xlabel, xs), *other_axes = picture.axes
    for number, (ax, values) in enumerate(zip(axes.flat, shapes, strict=False), 1):
        if is_line:
            ax.plot(xs, values)
        else:
            colors = _choose_colors(picture.select_visible(values), not picture.is_vector)
            picture.draw(ax, values, **colors)
        ax.set_title(f"Mode {number}", fontsize="medium")
    _label_panels(axes, xlabel, "".join(name for name, _ in other_axes))
    for ax in axes.flat[count:]:
        ax.remove()
    figure.suptitle(escape_math(f"Modes of {picture.title}"))
    return figure


def list_signal_names(rom: ROM) -> list[str]:
    """List the names of the state's entries, unless the state holds fields, and of the outputs."""
    layout, size = rom.layout, math.prod(rom.basis.field)
    states = [] if list_pictures(rom) else layout.entries or [f"state {j}" for j in range(size)]
    return [*states, *list_output_names(rom)]


def signals(rom: ROM, run: Trajectory, figure: FigureBase | None = None) -> FigureBase:
    """Plot each entry of a small state, each output and each input over time, under its name.

    Each panel shows the data and, except for an input, the ROM's prediction. At most 24 are drawn.

    Args:
        rom: The ROM.
        run: The true run, which the ROM predicts as in `evaluate`.
        figure: The figure or subfigure to draw on. A whole figure is resized to fit the panels. By
            default a new figure is made.

    Returns:
        The figure.

    Raises:
        ValueError: If the state holds fields and there are neither outputs nor inputs, or if the
            run does not match the ROM's training data.

    Warns:
        ExtrapolationWarning: If the run lies outside what the training runs cover.
    """
    run, names = match_run(rom, run), list_signal_names(rom)
    require(
        names or run.inputs is not None,
        "this ROM has fields and no signals; plot them with fields.",
    )
    # Both lists hold blocks of columns, with NaN where the data or the ROM lacks a signal.
    prediction = predict_run(rom, run)
    has_outputs = prediction.outputs is not None
    outputs = np.asarray(prediction.outputs) if has_outputs else np.zeros((len(run), 0))
    data = [run.outputs if has_outputs and run.outputs is not None else np.nan * outputs]
    predicted = [outputs]
    if not list_pictures(rom):
        data.insert(0, np.reshape(run.states, (len(run), -1)))
        predicted.insert(0, np.reshape(prediction.states, (len(run), -1)))
    inputs = get_inputs(run)
    if inputs.size:
        names += [f"input: {label}" for label in rom.layout.inputs or range(inputs.shape[1])]
    truths, models = np.hstack([*data, inputs]).T, np.hstack([*predicted, np.nan * inputs]).T
    panels = [
        (name, truth, model)
        for name, truth, model in zip(names, truths, models, strict=True)
        if np.isfinite([truth, model]).any()
    ][:MOST_SIGNALS]
    columns = 1 if len(panels) == 1 else 2 if len(panels) in (2, 4) else 3
    rows = math.ceil(len(panels) / columns)
    figure, axes = _make_panels(figure, rows, columns, 2.1, shared=False)
    for ax, (name, truth, model) in zip(axes.flat, panels, strict=False):
        _draw_signal(ax, run.ts, truth, model)
        ax.set_title(escape_math(name), fontsize="medium")
    axes[0, 0].legend(fontsize="small")
    _finish_panels(rom, axes, len(panels))
    figure.suptitle("Signals" if prediction.ok else "Data only: the ROM diverged")
    return figure


def error_bars(
    rom: ROM, run: Trajectory, figure: FigureBase | None = None, *, at: Any = None
) -> FigureBase:
    """Plot the true error of some entries and of the outputs, against the ROM's error bars.

    Each panel shows the prediction minus the data over time, and the band of ±1.96 `std`, which
    should hold about 95% of it. At most 24 panels are drawn.

    Args:
        rom: The ROM.
        run: The true run, which the ROM predicts as in `evaluate`.
        figure: The figure or subfigure to draw on. A whole figure is resized to fit the panels. By
            default a new figure is made.
        at: The entries of the state to draw: indices into a flattened state, names of columns or
            variables, or the coordinates of points. By default they are the entries at which the
            first three modes peak.

    Returns:
        The figure.

    Raises:
        ValueError: If the prediction has no error bars, if `at` is invalid, or if the run does not
            match the ROM's training data.

    Warns:
        ExtrapolationWarning: If the run lies outside what the training runs cover.
    """
    run = match_run(rom, run)
    return draw_error_bars(rom, run, predict_after_history(rom, run, std=True), figure, at=at)


def draw_error_bars(
    rom: ROM, run: Trajectory, prediction: Prediction, figure: FigureBase | None, *, at: Any = None
) -> FigureBase:
    """Draw `error_bars` from a matched run and its `predict_after_history` with `std=True`."""
    run, reduced, variance = run[rom.model.delays :], prediction.reduced, prediction._variance
    require(not prediction.std_reason, f"there are no error bars, because {prediction.std_reason}.")
    assert variance is not None
    magnitudes = np.abs(np.nan_to_num(rom.basis.shapes(np.eye(min(3, rom.rank), rom.rank))))
    peaks = np.unique(magnitudes.reshape(len(magnitudes), -1).argmax(1))
    entries = peaks if at is None else find_entries(at, rom.basis, rom.layout)
    truth = np.array([np.ravel(run.states[k])[entries] for k in range(len(run))])
    errors = [*(np.asarray(rom.basis.decode(reduced, entries)) - truth).T]
    stds = [*np.asarray(decode_std(rom.basis.current(), variance, reduced, entries)).T]
    names = [rom.layout.entries[i] if rom.layout.entries else f"entry {i}" for i in entries]
    if prediction.outputs is not None and np.shape(run.outputs) == prediction.outputs.shape:
        errors += [*(np.asarray(prediction.outputs) - run.outputs).T]
        stds += [*np.asarray(prediction.outputs_std).T]
        names += list_output_names(rom)
    panels = [*zip(names, errors, stds, strict=True)][:MOST_SIGNALS]
    columns = min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    figure, axes = _make_panels(figure, rows, columns, 2.1, shared=False)
    for ax, (name, error, std) in zip(axes.flat, panels, strict=False):
        ax.fill_between(
            run.ts, -WIDTH_OF_BAND * std, WIDTH_OF_BAND * std, alpha=0.25, lw=0, label="±1.96 std"
        )
        ax.plot(run.ts, error, color="k", lw=1, label="ROM − data")
        ax.set_title(escape_math(name), fontsize="medium")
    axes[0, 0].legend(fontsize="small")
    _finish_panels(rom, axes, len(panels))
    figure.suptitle("Errors and error bars")
    return figure


def _make_panels(
    figure: FigureBase | None, rows: int, columns: int, height: float, shared: bool
) -> Any:
    """Return the figure and a 2-D array of new axes on it, in rows of `height` inches.

    With `shared`, all panels have the same limits.
    """
    figure = new_figure() if figure is None else figure
    if isinstance(figure, Figure):
        figure.set_size_inches(WIDTH, rows * height + 0.5)
    return figure, figure.subplots(rows, columns, squeeze=False, sharex=shared, sharey=shared)


def _write_time_label(rom: ROM) -> str:
    return f"t ({rom.layout.time_unit})" if rom.layout.time_unit else "t"


def _pick_picture(rom: ROM, variable: str | None) -> Picture:
    """Return the picture of the named field, or of the first field."""
    pictures = {picture.name: picture for picture in list_pictures(rom)}
    require(pictures, "this ROM's states are a few signals and no field; plot them with signals.")
    require_one_of("variable", variable, *pictures, None)
    return pictures[variable or next(iter(pictures))]


def _choose_colors(values: np.ndarray, is_signed: bool, least_span: float = 0.0) -> dict[str, Any]:
    """Return Matplotlib's colour arguments for these values, centred on zero if `is_signed`."""
    low = values[np.isfinite(values)].min(initial=np.inf)
    high = np.nanmax(values, initial=-np.inf)
    if is_signed:
        size = max(-low, high, least_span, 1e-300)
        return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    return {"cmap": "viridis", "vmin": low, "vmax": max(high, low + least_span + 1e-300)}


def _find_row_height(picture: Picture, columns: int) -> float:
    """Return the height in inches of a row of panels, to suit the picture's aspect ratio."""
    (_, xs), (_, ys) = picture.axes
    return float(np.clip(0.8 * WIDTH / columns * np.ptp(ys) / np.ptp(xs), 1.2, 2.7) + 0.3)


def _label_panels(axes: np.ndarray, xlabel: str, ylabel: str) -> None:
    for ax in axes.flat:
        ax.set(xlabel=escape_math(xlabel), ylabel=escape_math(ylabel))
        ax.xaxis.set_major_locator(MaxNLocator(4))
        ax.label_outer()


def _finish_panels(rom: ROM, axes: np.ndarray, used: int) -> None:
    """Label the time below each column, and remove all panels after the first `used` ones."""
    for ax in axes.flat[max(used - axes.shape[1], 0) :]:
        ax.set_xlabel(escape_math(_write_time_label(rom)))
    for ax in axes.flat[used:]:
        ax.remove()


def _draw_signal(ax: Axes, ts: np.ndarray, truth: np.ndarray, model: np.ndarray) -> None:
    ax.plot(ts, truth, color="silver", lw=3, label="data")
    ax.plot(ts, model, color="C0", lw=1.2, label="ROM")
    # A constant signal gets a wider range, so that its round-off does not fill the panel.
    low, high = ax.get_ylim()
    if high - low < (least_span := 1e-6 * max(-low, high)):
        ax.set_ylim(low - 1e4 * least_span, high + 1e4 * least_span)
    ax.grid(alpha=0.25)
