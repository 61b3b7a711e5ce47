"""Built-in full models, which make snapshots for the demo, the examples and the benchmarks."""

from jopinf.problems.heat import CubicHeat

__all__ = ["CubicHeat"]
