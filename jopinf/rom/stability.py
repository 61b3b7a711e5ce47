"""A ROM's spectrum at the middle of its training data, in words and as a table."""

from typing import Any, NamedTuple

import numpy as np

from jopinf.errors import silence
from jopinf.model.coefficients import Inputs, Interpolated, Params
from jopinf.model.terms import factors
from jopinf.rom.rom import ROM
from jopinf.rom.spectra import Spectrum

ROWS = 8


class Stability(NamedTuple):
    spectrum: Spectrum
    where: str
    linear: bool
    continuous: bool

    @classmethod
    def of(cls, rom: ROM) -> "Stability | None":
        """None for a ROM that does not know its training runs' params or inputs, and needs them."""
        unknown = (Params, Interpolated) * (rom.domain.params is None)
        if factors(rom.model.terms, unknown + (Inputs,) * (rom.domain.inputs is None)):
            return None
        sample, point = rom.record and rom.record.sample, dict[str, Any]()
        if rom.domain.params is not None and rom.domain.params.size:
            point["params"] = np.mean(sample.params if sample else rom.domain.params, axis=0)
        if sample:
            point |= {"at": rom.basis.decode(sample.states.mean(0)), "t": sample.ts.mean()}
            point["inputs"] = sample.inputs.mean(0) if sample.inputs.size else None
        state = "the mean training state" if sample else "the zero state"
        places = [] if rom.model.is_linear else [state]
        if "params" in point:
            places.append(f"params {', '.join(f'{p:.4g}' for p in point['params'])}")
        with silence():  # the data's mean may lie off its paths
            found = rom.spectrum(**point)
        where = f" at {' and '.join(places)}" * bool(places)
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
        return [("eigenvalue", "frequency", "damping ratio", ""), *lines[:ROWS]]
