"""A ROM's linear stability at its mean training state, for the report and `jopinf inspect`."""

from typing import NamedTuple

import numpy as np

from jopinf.errors import silence
from jopinf.rom.rom import ROM
from jopinf.rom.spectra import Spectrum
from jopinf.rom.timescales import find_operating_point

MOST_ROWS = 8


class Stability(NamedTuple):
    """The spectrum of a ROM at its operating point, with a verdict and a table for people.

    Attributes:
        spectrum: The spectrum of the Jacobian.
        where: A phrase that names the operating point, as in `OperatingPoint`.
        is_linear: True for a linear model, in which a growing mode grows without bound.
        is_continuous: True for an ODE, and False for a discrete-time model.
    """

    spectrum: Spectrum
    where: str
    is_linear: bool
    is_continuous: bool

    @classmethod
    def of(cls, rom: ROM) -> "Stability | None":
        """Analyse a ROM, or return None if `find_operating_point` finds no point for it."""
        if (point := find_operating_point(rom)) is None:
            return None
        reduced, (t, _, params, inputs), where = point
        at = rom.basis.decode(reduced) if rom.record and rom.record.sample else None
        # The mean state may lie far from every run, which would cause an extrapolation warning.
        with silence():
            inputs_or_none = inputs if inputs.size else None
            spectrum = rom.spectrum(at=at, params=params, inputs=inputs_or_none, t=t)
        return cls(spectrum, where, rom.model.is_linear, rom.model.step is None)

    @property
    def verdict(self) -> str:
        """The sentences that tell whether any mode grows, and what follows if one does."""
        count, fastest = self.spectrum.growing.sum(), self.spectrum.rates.real.max()
        if not count:
            return f"No mode grows{self.where}."
        if not self.is_linear:
            consequence = "Nonlinear terms may still limit that, as in a limit cycle"
        else:
            consequence = "Long predictions will grow without bound"
            if self.is_continuous:
                consequence += "; if the system does not, make the linear term dissipative"
        return (
            f"Growth{self.where}: {count} of {self.spectrum.rates.size} modes grow, and the "
            f"fastest doubles in a time of {np.log(2) / fastest:.3g}. {consequence}."
        )

    @property
    def rows(self) -> list[tuple[str, ...]]:
        """The table of the least damped modes: a header, and a row for each mode or pair."""
        spectrum = self.spectrum
        rows = [
            (
                f"{value.real:.5g} ± {value.imag:.5g}i" if value.imag else f"{value.real:.5g}",
                f"{spectrum.frequencies[i]:.5g}",
                f"{spectrum.damping[i]:.3g}",
                "grows" if spectrum.growing[i] else "",
            )
            for i, value in enumerate(spectrum.eigenvalues)
            if value.imag >= 0
        ]
        return [("eigenvalue", "frequency", "damping ratio", ""), *rows[:MOST_ROWS]]
