"""A ROM's spectrum at the middle of its training data, in words and as a table."""

from typing import NamedTuple

import numpy as np

from jopinf.errors import silence
from jopinf.rom.rom import ROM
from jopinf.rom.spectra import Spectrum
from jopinf.rom.timescales import find_operating_point

MOST_ROWS = 8


class Stability(NamedTuple):
    spectrum: Spectrum
    where: str
    linear: bool
    continuous: bool

    @classmethod
    def of(cls, rom: ROM) -> "Stability | None":
        """None for a ROM that does not know its training runs' params or inputs, and needs them."""
        if (middle := find_operating_point(rom)) is None:
            return None
        reduced, (t, _, params, inputs), where = middle
        at = rom.basis.decode(reduced) if rom.record and rom.record.sample else None
        with silence():  # the data's mean may lie off its paths
            found = rom.spectrum(at=at, params=params, inputs=inputs if inputs.size else None, t=t)
        return cls(found, where, rom.model.is_linear, rom.model.step is None)

    @property
    def verdict(self) -> str:
        count, fastest = self.spectrum.growing.sum(), self.spectrum.rates.real.max()
        if not count:
            return f"No mode grows{self.where}."
        meaning = (
            "Long predictions will grow without bound"
            + "; if the system does not, make the linear term dissipative" * self.continuous
            + "."
            if self.linear
            else "Nonlinear terms may still limit that, as in a limit cycle."
        )
        return (
            f"Growth{self.where}: {count} of {self.spectrum.rates.size} modes grow, and the "
            f"fastest doubles in a time of {np.log(2) / fastest:.3g}. {meaning}"
        )

    @property
    def rows(self) -> list[tuple[str, ...]]:
        """A header, and the least damped modes, with one line for each conjugate pair."""
        found = self.spectrum
        lines = [
            (
                f"{value.real:.5g}" + f" ± {value.imag:.5g}i" * bool(value.imag),
                f"{found.frequencies[i]:.5g}",
                f"{found.damping[i]:.3g}",
                "grows" * bool(found.growing[i]),
            )
            for i, value in enumerate(found.eigenvalues)
            if value.imag >= 0
        ]
        return [("eigenvalue", "frequency", "damping ratio", ""), *lines[:MOST_ROWS]]
