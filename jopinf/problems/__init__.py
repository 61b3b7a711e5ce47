"""Built-in full models, which make snapshots for the demo, the examples and the benchmarks."""

from jopinf.problems.heat import CubicHeat
from jopinf.problems.ice_sheet import SyntheticIceSheet

__all__ = ["CubicHeat", "SyntheticIceSheet"]
