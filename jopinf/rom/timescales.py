"""The point at which a ROM's dynamics are described, and its time constants there."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from jopinf.errors import listing
from jopinf.model.coefficients import Function, Inputs, Interpolated, Moment, Params
from jopinf.model.terms import factors, first_time
from jopinf.rom.spectra import Point, find_growing, find_rates

SLOWEST = 3  # This many time constants are named, besides the fastest.


class OperatingPoint(NamedTuple):
    """The middle of the training data, and the words for where that is."""

    reduced: Float[np.ndarray, " r"]
    at: Moment
    where: str


def find_operating_point(rom: Any) -> OperatingPoint | None:
    """Return None for a ROM that needs parameters or inputs and does not know its runs'."""
    model, domain, sample = rom.model, rom.domain, rom.record and rom.record.sample
    unknown = (Params, Interpolated) * (domain.params is None) + (Inputs,) * (domain.inputs is None)
    if factors(model.terms, unknown):
        return None
    params = np.zeros(0) if domain.params is None else np.mean(np.asarray(domain.params), axis=0)
    parts = np.zeros(rom.basis.rank), first_time(model.terms), params, np.zeros(domain.inputs or 0)
    if sample:
        parts = (*(a.mean(0) for a in (sample.states, sample.ts, sample.params, sample.inputs)),)
    reduced, t, params, inputs = jax.tree.map(lambda a: np.asarray(a, model.scale.dtype), parts)
    places = [] if model.is_linear else ["the mean training state" if sample else "the zero state"]
    if params.size:
        pairs = zip(rom.layout.params, params, strict=False)
        named = listing(f"{name} = {value:.4g}" for name, value in pairs)
        places.append(named or f"params {listing(f'{value:.4g}' for value in params)}")
    return OperatingPoint(
        reduced, Moment(t, t, params, inputs), f" at {' and '.join(places)}" if places else ""
    )


def describe_time_constants(rom: Any) -> str:
    """Word the time constants in the middle of the data, unless that would call a user's code."""
    model, middle = rom.model, find_operating_point(rom)
    is_truncated = model.scale.dtype == np.float64 and not jax.enable_x64.value
    if middle is None or model.known or factors(model.terms, Function) or is_truncated:
        return ""
    rates = find_rates(Point.of(model, middle.reduced, middle.at))
    if not rates.size:
        return ""
    unit = f" {rom.layout.time_unit.partition(' since ')[0]}" if rom.layout.time_unit else ""
    return _describe_rates(rates, unit) + middle.where


def _describe_rates(rates: Complex[np.ndarray, " s"], unit: str) -> str:
    decays = find_growing(-rates)  # A mode decays if it grows when time runs backwards.
    constants = np.sort(-1 / rates.real[decays & (rates.imag >= 0)])[::-1]
    swings = rates[rates.imag > np.abs(rates.real)]
    periods = 2 * np.pi / swings.imag[np.argsort(-swings.real, kind="stable")]
    words = []
    if constants.size:
        words.append(listing(f"{one:.3g}" for one in constants[:SLOWEST]))
        words[0] += f", … down to {constants[-1]:.3g}{unit}" if constants.size > SLOWEST else unit
    if lasting := int((~decays).sum()):
        words.append(f"{lasting} of {rates.size} modes do not decay")
    if periods.size:
        words.append(f"periods of {listing(f'{one:.3g}' for one in periods[:SLOWEST])}{unit}")
    return "; ".join(words)
