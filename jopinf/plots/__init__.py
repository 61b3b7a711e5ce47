"""Plots. Each draws on the axes that it is given, or on new ones, and returns them."""

from jopinf.plots.figures import (
    bands,
    comparison,
    error_by_dimension,
    error_map,
    error_over_time,
    history,
    singular_values,
    weight_landscape,
)

__all__ = [
    "bands", "comparison", "error_by_dimension", "error_map", "error_over_time", "history",
    "singular_values", "weight_landscape",
]  # fmt: skip
