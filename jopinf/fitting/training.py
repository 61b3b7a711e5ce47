"""What a fit learns from."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jopinf.data.derivatives import WIDEST, Scheme, is_coarse, noise, rivals
from jopinf.data.packing import Data, pack
from jopinf.data.reduction import Reduction
from jopinf.data.trajectory import Trajectory, inputs_of
from jopinf.errors import require
from jopinf.fitting.options import Options
from jopinf.kernels.problem import held_out
from jopinf.model.model import Model


class Training(NamedTuple):
    """The training data.

    Attributes:
        runs: The reduced runs, with any velocities or delayed values.
        empty: A model of the form, on the host.
        data: The runs on the device, with the rows of a scheme for the derivatives.
        schemes: Those to try, as `rivals` gives them.
        noise: The norm of one reduced snapshot's noise.
        coarse: Whether some mode is sampled only a few times in a period.
        reduction: What all this was made from.
    """

    runs: Sequence[Trajectory]
    empty: Model
    data: Callable[[Scheme], Data]
    schemes: dict[Scheme, float]
    noise: float
    coarse: bool
    reduction: Reduction

    @classmethod
    def of(cls, reduction: Reduction, options: Options) -> "Training":
        basis, memory = reduction.basis, options.memory
        derivative = options.chosen.derivative if options.chosen else options.derivative
        pairs = zip(reduction.residuals, reduction.runs, strict=True)
        residuals = [part[memory.kept(run)] for part, run in pairs]
        form = memory.terms(options.form, basis.rank, inputs_of(reduction.runs[0]).shape[1])
        memory, runs = memory.applied(reduction.runs)
        schemes = {derivative or 4: 1.0} if derivative or options.discrete else rivals(runs)

        @functools.cache
        def packed(scheme: Scheme) -> Data:
            found = pack(
                runs,
                form,
                derivative=scheme,
                discrete=options.discrete,
                residuals=residuals,
                dtype=options.dtype,
            )
            return found.in_size_class(WIDEST if len(schemes) > 1 else 1)  # rivals share a program

        first, holdout = packed(next(iter(schemes))), options.search.selection.holdout
        kept = first.runs.real & ~held_out(first.runs, holdout)
        require(
            holdout is None or kept.sum(1).max() > 2,
            "holdout leaves nothing to train on; hold out less.",
        )
        model = memory.marked(first.model)
        shared = jax.device_put(first._replace(model=model.anonymous()))

        @functools.cache
        def data(scheme: Scheme) -> Data:
            own = packed(scheme)
            return shared if own is first else shared._replace(stencil=jax.device_put(own.stencil))

        size = float(np.median([noise(run, memory.stack) for run in runs]))
        empty = dataclasses.replace(model, closures=())
        return cls(runs, empty, data, schemes, size, is_coarse(runs), reduction)

    @property
    def lacking(self) -> list[int]:
        """The degrees into which centring moves a part of some term, and which the form lacks."""
        centred = np.any(self.reduction.basis.center)
        present = {(term.degree, term.by) for term in self.empty.form if centred}
        return sorted({d for top, by in present for d in range(top) if (d, by) not in present})
