"""A re-export of `jopinf.rom.domain.Domain`.

Programs that build a `ROM` by hand import the class from here, so this path must keep working.
"""

from jopinf.rom.domain import Domain

__all__ = ["Domain"]
