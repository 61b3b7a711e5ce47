"""The bound that a model's structure puts on its state, for all time.

Skew and energy-preserving terms leave |x| as it is. So with a linear part that dissipates at the
rate α, and a forcing of at most f, d|x|/dt ≤ f − α |x|.
"""

import numpy as np

from jopinf.model.coefficients import Coefficient, Inputs, Intervals, Params
from jopinf.model.model import Model


def bound(model: Model, params: np.ndarray | None) -> str | None:
    """In words, for the reduced state; `params` are the least and the greatest trained ones."""
    if model.step is not None or model.stack > 1 or model.known:
        return None
    decay = forcing = gain = 0.0
    for term, width, operator in zip(model.terms, model.widths, model.operators, strict=True):
        by, blocks = term.by, np.split(np.asarray(operator, float), width, axis=1)
        if term.energy_preserving or term.structure == "skew":
            continue
        if term.degree == 0 and isinstance(by, Inputs):
            gain += float(np.linalg.norm(np.hstack(blocks), 2))
            continue
        ends = np.ones((2, width)) if type(by) in (Coefficient, Intervals) else None
        if isinstance(by, Params) and params is not None:
            ends = np.asarray(params)[:, by.index or slice(None)]
        if ends is None or (term.degree and (term.structure != "dissipative" or ends.min() < 0)):
            return None
        alone = isinstance(by, Intervals)  # only one of its blocks acts at a time
        if term.degree:
            rates = ends[0] * [max(-np.linalg.eigvalsh(b + b.T)[-1] / 2, 0) for b in blocks]
            decay += rates.min() if alone else rates.sum()
        else:
            sizes = np.abs(ends).max(0) * np.linalg.norm(blocks, axis=(1, 2))
            forcing += sizes.max() if alone else sizes.sum()
    if not any(term.degree for term in model.terms):
        return None

    def size(unit: float) -> str:
        parts = {"": forcing, " max|u|": gain}  # rounded up, so that the printed bound holds
        return " + ".join(f"{1.001 * v / unit:.4g}{name}" for name, v in parts.items() if v)

    if not size(1):
        limit = "|x(0)|"
    elif decay > 1e-10 * np.abs(model.matrix).max():
        limit = f"max(|x(0)|, {size(decay)})"
    else:
        limit = f"|x(0)| + ({size(1)}) t"
    trained = any(isinstance(term.by, Params) for term in model.terms)
    return f"|x(t)| ≤ {limit} for all time" + ", within the trained params" * trained
