"""Built-in full-order models, which make snapshots for the demo, examples and benchmarks."""

from jopinf.problems.heat import CubicHeat
from jopinf.problems.ice_sheet import SyntheticIceSheet

__all__ = ["CubicHeat", "SyntheticIceSheet"]
