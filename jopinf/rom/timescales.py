"""A ROM's time constants and periods at a typical operating point, for the summary and the report.

An eigenvalue λ of the Jacobian has the time constant −1 / Re λ if its mode decays, and the period
2π / Im λ if it oscillates. `stability.py` takes its spectrum at the same point.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from jopinf.errors import format_list
from jopinf.model.coefficients import Function, Moment
from jopinf.model.terms import depends_on, find_coefficients, find_first_time
from jopinf.rom.spectra import Point, find_growing, find_rates

# This many time constants are listed, besides the fastest, and as many periods.
SLOWEST = 3


class OperatingPoint(NamedTuple):
    """The point at which a ROM is linearised to describe it.

    Attributes:
        reduced: The reduced state.
        at: The time, the parameters and the inputs.
        where: A phrase to append to a sentence, such as " at the mean training state and h = 1".
            It is empty for a linear model without parameters.
    """

    reduced: Float[np.ndarray, " r"]
    at: Moment
    where: str


def find_operating_point(rom: Any) -> OperatingPoint | None:
    """Return the mean of the training data that the ROM's record keeps.

    Without such data, the point has a zero state, zero inputs and parameters in the middle of their
    range. The result is None if the model needs parameters whose range is unknown, or inputs whose
    number is unknown.
    """
    model, domain, sample = rom.model, rom.domain, rom.record and rom.record.sample
    if domain.params is None and depends_on(model.terms, "params"):
        return None
    if domain.inputs is None and depends_on(model.terms, "inputs"):
        return None
    params = np.zeros(0) if domain.params is None else np.mean(np.asarray(domain.params), axis=0)
    means = (
        np.zeros(rom.basis.rank),
        find_first_time(model.terms),
        params,
        np.zeros(domain.inputs or 0),
    )
    if sample:
        means = (*(a.mean(0) for a in (sample.states, sample.ts, sample.params, sample.inputs)),)
    reduced, t, params, inputs = jax.tree.map(lambda a: np.asarray(a, model.scale.dtype), means)
    phrases = [] if model.is_linear else ["the mean training state" if sample else "the zero state"]
    if params.size:
        pairs = zip(rom.layout.params, params, strict=False)
        named = format_list(f"{name} = {value:.4g}" for name, value in pairs)
        phrases.append(named or f"params {format_list(f'{value:.4g}' for value in params)}")
    where = f" at {' and '.join(phrases)}" if phrases else ""
    return OperatingPoint(reduced, Moment(t, t, params, inputs), where)


def describe_time_constants(rom: Any) -> str:
    """Describe the time constants and periods at the ROM's operating point.

    The text is empty if there is no such point, if the model calls a user's function, which
    printing a ROM must not do, or if the model is in float64 while JAX is not.
    """
    model, point = rom.model, find_operating_point(rom)
    lacks_precision = model.scale.dtype == np.float64 and not jax.enable_x64.value
    if point is None or model.known or find_coefficients(model.terms, Function) or lacks_precision:
        return ""
    rates = find_rates(Point.of(model, point.reduced, point.at))
    if not rates.size:
        return ""
    unit = f" {rom.layout.time_unit.partition(' since ')[0]}" if rom.layout.time_unit else ""
    return _describe_rates(rates, unit) + point.where


def _describe_rates(rates: Complex[np.ndarray, " s"], unit: str) -> str:
    """List the slowest time constants, count the modes that do not decay, and list periods."""
    # A mode decays if it grows when time runs backwards.
    decays = find_growing(-rates)
    constants = np.sort(-1 / rates.real[decays & (rates.imag >= 0)])[::-1]
    oscillating = rates[rates.imag > np.abs(rates.real)]
    periods = 2 * np.pi / oscillating.imag[np.argsort(-oscillating.real, kind="stable")]
    phrases = []
    if constants.size:
        slowest = format_list(f"{constant:.3g}" for constant in constants[:SLOWEST])
        fastest = f", … down to {constants[-1]:.3g}" if constants.size > SLOWEST else ""
        phrases.append(f"{slowest}{fastest}{unit}")
    if undamped := int((~decays).sum()):
        phrases.append(f"{undamped} of {rates.size} modes do not decay")
    if periods.size:
        first_periods = format_list(f"{period:.3g}" for period in periods[:SLOWEST])
        phrases.append(f"periods of {first_periods}{unit}")
    return "; ".join(phrases)
