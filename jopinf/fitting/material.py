"""What a fit learns from, and what it is judged on."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jopinf.data.derivatives import WIDEST, Scheme, is_coarse, noise, rivals
from jopinf.data.memory import Memory
from jopinf.data.packing import Data, Runs, pack, pack_runs
from jopinf.data.reduction import Reduction
from jopinf.data.trajectory import Trajectory, inputs_of, snapshot_weights
from jopinf.errors import require, warn
from jopinf.kernels.settings import Selection
from jopinf.model.terms import Form


class Recipe(NamedTuple):
    """The kind of model that `fit` was asked for."""

    form: Form
    memory: Memory
    derivative: Scheme | None
    discrete: bool
    dtype: np.dtype


class Material(NamedTuple):
    """What a fit learns from.

    Attributes:
        runs: The reduced runs, with any velocities or delayed values.
        data: The training data under a scheme for the derivatives.
        schemes: Those to try, as `rivals` gives them.
        judged: The runs on which models are judged.
        noise: The norm of one reduced snapshot's noise.
        coarse: Whether some mode is sampled only a few times in a period.
        centred: Whether anything was subtracted from the states.
    """

    runs: Sequence[Trajectory]
    data: Callable[[Scheme], Data]
    schemes: dict[Scheme, float]
    judged: Runs
    noise: float
    coarse: bool
    centred: bool

    @classmethod
    def of(cls, reduction: Reduction, recipe: Recipe, selection: Selection) -> "Material":
        (form, memory, derivative, discrete, dtype), basis = recipe, reduction.basis
        pairs = zip(reduction.residuals, reduction.runs, strict=True)
        residuals = [part[memory.kept(run)] for part, run in pairs]
        form = memory.terms(form, basis.rank, inputs_of(reduction.runs[0]).shape[1])
        memory, runs = memory.applied(reduction.runs)
        training, judging = hold_out(runs, selection)
        schemes = {derivative or 4: 1.0} if derivative or discrete else rivals(training)
        guessed = [i for i, run in enumerate(runs) if run.held is None and run.holds_inputs]
        if guessed and not discrete:
            warn(
                f"the inputs of runs {guessed} only jump between constant levels, so each sample "
                "was taken to hold until the next; settle it with Trajectory(held=True) or "
                "held=False."
            )
        packed = functools.partial(pack, discrete=discrete, residuals=residuals, dtype=dtype)

        @functools.cache
        def data(scheme: Scheme) -> Data:
            found = packed(training, form, derivative=scheme)
            found = found._replace(model=memory.marked(found.model))
            return found.in_size_class(WIDEST if len(schemes) > 1 else 1)  # rivals share a program

        judged = pack_runs(judging, residuals, dtype)
        size = float(np.median([noise(run, memory.stack) for run in runs]))
        return cls(runs, data, schemes, judged, size, is_coarse(runs), bool(np.any(basis.center)))

    @property
    def first(self) -> Data:
        """The data under the first scheme."""
        return self.data(next(iter(self.schemes)))

    @property
    def lacking(self) -> list[int]:
        """The degrees into which centring moves a part of some term, and which the form lacks."""
        present = {(term.degree, term.by) for term in self.first.model.form if self.centred}
        return sorted({d for top, by in present for d in range(top) if (d, by) not in present})


def hold_out(
    runs: Sequence[Trajectory], selection: Selection
) -> tuple[Sequence[Trajectory], Sequence[Trajectory]]:
    """The runs weighted for the regression, and weighted for the judge."""
    holdout, count = selection.holdout, len(runs)
    if holdout is None:
        return runs, runs
    if isinstance(holdout, float):
        held = [np.arange(k) >= min(round((1 - holdout) * k), k - 1) for k in map(len, runs)]
    else:
        require(
            all(-count <= i < count for i in holdout),
            f"holdout names runs {list(holdout)}, but there are {count}; count from 0.",
        )
        numbers = {i % count for i in holdout}
        held = [np.full(len(run), i in numbers) for i, run in enumerate(runs)]
    kept = [~mask for mask in held]
    require(max(map(np.sum, kept)) > 2, "holdout leaves nothing to train on; hold out less.")

    def weighted(run: Trajectory, mask: np.ndarray) -> Trajectory:
        return dataclasses.replace(run, weights=snapshot_weights(run) * mask)

    return list(map(weighted, runs, kept)), list(map(weighted, runs, held))
