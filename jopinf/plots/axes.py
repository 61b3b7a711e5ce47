"""Helpers that all plots share, to make axes, label them and prepare values for them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def new_figure() -> Figure:
    """Return a new pyplot figure."""
    # pyplot chooses a backend, so it is imported only when the caller has given no figure.
    import matplotlib.pyplot as plt

    return plt.figure(layout="constrained")


def ensure_axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure if it is None."""
    return new_figure().subplots() if ax is None else ax


def escape_math(text: str) -> str:
    """Escape the dollar signs in a user's text, which Matplotlib would read as mathematics."""
    return text.replace("$", r"\$")


def mask_for_log(values: Any) -> np.ndarray:
    """Return the values with NaN in place of those that a logarithmic axis cannot show."""
    values = np.asarray(values, float)
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def finish_axes(ax: Axes, title: str, xlabel: str, ylabel: str, log: bool = True) -> Axes:
    """Add labels, a legend and a grid. With `log`, positive data gets a logarithmic y-axis."""
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    if log and np.isfinite(ax.dataLim.y1) and ax.dataLim.y1 > 0:
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        # A narrow range is widened, so that differences of round-off do not fill the panel.
        if high < 2 * low:
            ax.set_ylim(low / 2, 2 * high)
    if any(ax.get_legend_handles_labels()):
        # The legend may hold the user's names, which are not mathematics.
        for text in ax.legend(fontsize="small").get_texts():
            text.set_parse_math(False)
    ax.grid(alpha=0.25)
    return ax
