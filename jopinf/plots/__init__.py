"""Plots. Each draws on the axes or the figure that it is given, or on new ones."""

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
