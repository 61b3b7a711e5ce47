"""What `fit` was told about learning, checked."""

from typing import Any, NamedTuple

import numpy as np

from jopinf.compute import Compute
from jopinf.data.derivatives import Scheme
from jopinf.data.memory import Memory
from jopinf.kernels.refinement import Refine
from jopinf.kernels.settings import Search
from jopinf.kernels.tuning import Tune
from jopinf.kernels.weights import Weights
from jopinf.model.terms import Term
from jopinf.rom.record import Trial


class Options(NamedTuple):
    form: Any  # a `Form`, or None while it is still to be chosen
    memory: Memory
    derivative: Scheme | None
    discrete: bool
    dtype: np.dtype
    method: str
    weights: Weights
    search: Search
    tune: Tune | None
    refine: Refine | None
    compute: Compute
    decoder: int | None = None
    readout: tuple[Term, ...] | None = None
    chosen: Trial | None = None  # that won the choice of form and rank, by a standard search
