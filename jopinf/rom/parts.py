"""The type of a ROM, for the modules that `rom.py` imports and that therefore cannot import it."""

from typing import Protocol

from jopinf.data.basis import Basis
from jopinf.data.layout import Layout
from jopinf.integrate.settings import Integrator
from jopinf.model.model import Model
from jopinf.rom.domain import Domain
from jopinf.rom.readout import Readout
from jopinf.rom.record import Record


class ROMLike(Protocol):
    """The read-only attributes of a `ROM`, which documents each of them."""

    @property
    def model(self) -> Model: ...
    @property
    def basis(self) -> Basis: ...
    @property
    def domain(self) -> Domain: ...
    @property
    def readout(self) -> Readout | None: ...
    @property
    def record(self) -> Record | None: ...
    @property
    def layout(self) -> Layout: ...
    @property
    def integrator(self) -> Integrator: ...
