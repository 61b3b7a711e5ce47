"""The bound that a model's structure puts on its state, for all time.

Skew and energy-preserving terms leave |x| as it is. So with a linear part that dissipates at the
rate α, and a forcing of at most f, d|x|/dt ≤ f − α |x|.
"""

import numpy as np

from jopinf.model.coefficients import Coefficient, Inputs, Intervals, Params
from jopinf.model.model import Model
from jopinf.model.terms import monomial_modes


def describe_bound(model: Model, params: np.ndarray | None) -> str | None:
    """State the bound of the reduced state. `params` has the ends of their trained range."""
    if model.step is not None or model.stack > 1 or model.known:
        return None
    decay = forcing = gain = 0.0
    for term, width, operator in zip(model.terms, model.widths, model.operators, strict=True):
        by, blocks = term.by, np.split(np.asarray(operator, float), width, axis=1)
        slack = 100 * np.finfo(operator.dtype).eps * model.rank * np.abs(blocks).max()
        if term.energy_preserving or term.structure == "skew":
            if any(_measure_energy_change(block, term.degree) > slack for block in blocks):
                return None  # The entries were changed after the fit.
            continue
        if term.degree == 0 and isinstance(by, Inputs):
            gain += float(np.linalg.norm(np.hstack(blocks), 2))
            continue
        if (ends := _find_coefficient_range(by, width, params)) is None:
            return None
        alone = isinstance(by, Intervals)  # only one of its blocks acts at a time
        if not term.degree:
            sizes = np.abs(ends).max(0) * np.linalg.norm(blocks, axis=(1, 2))
            forcing += sizes.max() if alone else sizes.sum()
            continue
        if term.structure != "dissipative" or ends.min() < 0:
            return None
        rates = np.array([-np.linalg.eigvalsh(block + block.T)[-1] / 2 for block in blocks])
        if rates.min() < -slack:
            return None
        rates = ends[0] * np.maximum(rates, 0)
        decay += rates.min() if alone else rates.sum()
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
    scope = ", within the trained params" if trained else ""
    return f"|x(t)| ≤ {limit} for all time{scope}; x is the reduced state"


def _find_coefficient_range(
    by: Coefficient, width: int, params: np.ndarray | None
) -> np.ndarray | None:
    """Return the least and the greatest value of each coefficient, where these are known."""
    if type(by) in (Coefficient, Intervals):
        return np.ones((2, width))
    if not isinstance(by, Params) or params is None:
        return None
    low, high = ends = np.asarray(params, float)[:, by.index or slice(None)]
    if by.through is None:
        return ends
    if by.through == "log":
        return np.log(ends) if (low > 0).all() else None
    return 1 / ends[::-1] if (low * high > 0).all() else None


def _measure_energy_change(block: np.ndarray, degree: int) -> float:
    """Return the largest x · O m(x) at a few unit vectors, which is zero if O keeps the energy."""
    states = np.random.default_rng(0).normal(size=(8, len(block)))
    states /= np.linalg.norm(states, axis=1, keepdims=True)
    rates = states[:, monomial_modes(len(block), degree)].prod(-1) @ block.T
    return float(np.abs(np.vecdot(states, rates)).max())
