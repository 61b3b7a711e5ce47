"""`Domain` at the place from which programs import it to build a `ROM` by hand."""

from jopinf.rom.domain import Domain

__all__ = ["Domain"]
