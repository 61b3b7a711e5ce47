"""Plots of a ROM's errors, its fields and the search that found it, drawn with Matplotlib.

A plot with one panel takes `ax=` and returns the axes. A plot with several panels takes `figure=`
and returns the figure. Without that argument, each makes a new pyplot figure.
"""

from jopinf.plots.figures import (
    bands,
    comparison,
    eigenvalues,
    error_by_dimension,
    error_map,
    error_over_time,
    history,
    singular_values,
    trials,
    weight_landscape,
)
from jopinf.plots.states import error_bars, fields, modes, signals

__all__ = [
    "bands", "comparison", "eigenvalues", "error_bars", "error_by_dimension", "error_map",
    "error_over_time", "fields", "history", "modes", "signals", "singular_values", "trials",
    "weight_landscape",
]  # fmt: skip
