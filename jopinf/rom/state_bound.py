"""The bound that a model's structure puts on its reduced state x for all time, for the summary.

Skew and energy-preserving terms leave the norm |x| unchanged. If the other terms are a linear part
that dissipates at a rate of at least α, and a forcing of norm at most f, then d|x|/dt ≤ f − α |x|.
So |x(t)| ≤ max(|x(0)|, f / α), or |x(t)| ≤ |x(0)| + f t if α is zero.
"""

import numpy as np

from jopinf.model.coefficients import Coefficient, Inputs, Intervals, Params
from jopinf.model.model import Model
from jopinf.model.terms import list_monomial_modes


def describe_bound(model: Model, params: np.ndarray | None) -> str | None:
    """Write the bound of the reduced state, or return None if the structure guarantees none.

    `params` has two rows, the lower and upper ends of the parameters' trained range.
    """
    if model.step is not None or model.stack > 1 or model.known:
        return None
    # `decay` is α, and f is `forcing` plus `input_gain` times the largest norm of the inputs.
    decay = forcing = input_gain = 0.0
    for term, width, operator in zip(model.terms, model.widths, model.operators, strict=True):
        coefficient, blocks = term.by, np.split(np.asarray(operator, float), width, axis=1)
        round_off = 100 * np.finfo(operator.dtype).eps * model.rank * np.abs(blocks).max()
        if term.energy_preserving or term.structure == "skew":
            # The user may have changed the entries after the fit, so the structure is checked.
            if any(_measure_energy_change(block, term.degree) > round_off for block in blocks):
                return None
            continue
        if term.degree == 0 and isinstance(coefficient, Inputs):
            input_gain += float(np.linalg.norm(np.hstack(blocks), 2))
            continue
        if (ends := _find_coefficient_range(coefficient, width, params)) is None:
            return None
        # Only one block of `Intervals` acts at a time, so the worst one counts and not their sum.
        is_exclusive = isinstance(coefficient, Intervals)
        if not term.degree:
            sizes = np.abs(ends).max(0) * np.linalg.norm(blocks, axis=(1, 2))
            forcing += sizes.max() if is_exclusive else sizes.sum()
            continue
        if term.structure != "dissipative" or ends.min() < 0:
            return None
        rates = np.array([-np.linalg.eigvalsh(block + block.T)[-1] / 2 for block in blocks])
        if rates.min() < -round_off:
            return None
        rates = ends[0] * np.maximum(rates, 0)
        decay += rates.min() if is_exclusive else rates.sum()
    if not any(term.degree for term in model.terms):
        return None

    def write_forcing(divisor: float) -> str:
        """Write f / divisor, rounded up so that the printed bound holds, or nothing if f is 0."""
        summands = {"": forcing, " max|u|": input_gain}
        return " + ".join(
            f"{1.001 * size / divisor:.4g}{suffix}" for suffix, size in summands.items() if size
        )

    if not write_forcing(1):
        limit = "|x(0)|"
    elif decay > 1e-10 * np.abs(model.matrix).max():
        limit = f"max(|x(0)|, {write_forcing(decay)})"
    else:
        limit = f"|x(0)| + ({write_forcing(1)}) t"
    has_params = any(isinstance(term.by, Params) for term in model.terms)
    scope = ", within the trained params" if has_params else ""
    return f"|x(t)| ≤ {limit} for all time{scope}; x is the reduced state"


def _find_coefficient_range(
    coefficient: Coefficient, width: int, params: np.ndarray | None
) -> np.ndarray | None:
    """Return the least and the greatest value of each θ while it acts, or None if unknown."""
    if type(coefficient) in (Coefficient, Intervals):
        return np.ones((2, width))
    if not isinstance(coefficient, Params) or params is None:
        return None
    low, high = ends = np.asarray(params, float)[:, coefficient.index or slice(None)]
    if coefficient.through is None:
        return ends
    if coefficient.through == "log":
        return np.log(ends) if (low > 0).all() else None
    return 1 / ends[::-1] if (low * high > 0).all() else None


def _measure_energy_change(block: np.ndarray, degree: int) -> float:
    """Return the largest |x · O m(x)| at a few random unit vectors x.

    O is the block of an operator and m(x) its monomials. The result is 0 if O preserves energy.
    """
    states = np.random.default_rng(0).normal(size=(8, len(block)))
    states /= np.linalg.norm(states, axis=1, keepdims=True)
    rates = states[:, list_monomial_modes(len(block), degree)].prod(-1) @ block.T
    return float(np.abs(np.vecdot(states, rates)).max())
