"""What `fit` was told about learning, checked."""

from typing import NamedTuple

import numpy as np

from jopinf.compute import Compute
from jopinf.data.derivatives import Scheme
from jopinf.data.memory import Memory
from jopinf.kernels.refinement import Refine
from jopinf.kernels.settings import Search
from jopinf.kernels.tuning import Tune
from jopinf.kernels.weights import Weights
from jopinf.model.terms import Form


class Options(NamedTuple):
    form: Form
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
