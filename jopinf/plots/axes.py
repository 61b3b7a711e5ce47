"""What all figures share: their axes, their labels, and the user's text on them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def new_figure() -> Figure:
    import matplotlib.pyplot as plt  # only here: it chooses a backend

    return plt.figure(layout="constrained")


def ensure_axes(ax: Axes | None) -> Axes:
    return new_figure().subplots() if ax is None else ax


def escape_math(text: str) -> str:
    """The user's text, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def mask_for_log(values: Any) -> np.ndarray:
    """NaN for what a logarithmic axis cannot show."""
    values = np.asarray(values, float)
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def finish_axes(ax: Axes, title: str, xlabel: str, ylabel: str, log: bool = True) -> Axes:
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    if log and np.isfinite(ax.dataLim.y1) and ax.dataLim.y1 > 0:
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        if high < 2 * low:  # differences of round-off must not fill the panel
            ax.set_ylim(low / 2, 2 * high)
    if any(ax.get_legend_handles_labels()):
        for text in ax.legend(fontsize="small").get_texts():
            text.set_parse_math(False)  # a variable's name is the user's text
    ax.grid(alpha=0.25)
    return ax
