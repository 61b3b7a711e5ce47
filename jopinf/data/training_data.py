"""The training runs as the model search uses them: transformed, reduced and packed.

`jopinf.fitting.evaluation` builds a `View` for each centring and scaling that it tries, which costs
one POD. From a view it builds a `Training` for each form, rank and derivative scheme.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.compute import Compute
from jopinf.data.augmentation import Memory, interleave
from jopinf.data.derivatives import (
    MAX_STENCIL_WIDTH,
    Scheme,
    estimate_noise_and_useful_modes,
    list_suitable_schemes,
)
from jopinf.data.packed_runs import Runs
from jopinf.data.packing import Data, pack, pack_runs
from jopinf.data.quantities import EntryStatistics, find_quantity_scales
from jopinf.data.reduction import BasisRequest, Reduction, find_basis, reduce_runs
from jopinf.data.ridge import Ridge, average_group_errors, gather_rows, measure_baseline_error
from jopinf.data.run_analysis import Group, inputs_hide_constant
from jopinf.data.snapshots import Snapshots
from jopinf.data.trajectory import (
    Trajectory,
    get_inputs,
    join_snapshot_weights,
    list_weighted_runs,
    move_inputs_forward,
)
from jopinf.model.terms import Form, parse_form
from jopinf.thresholds import CENTRING_OFFSET, CLEAR_GAIN, GOOD_ERROR, RANKS, ROUND_OFF_SHARE


class View:
    """The runs projected onto one basis, with the statistics that guide the model search.

    Attributes:
        reduction: The runs in the modes that a model may use. A POD adds a few extra modes, for
            `find_modes_without`.
        rank: The number of modes that a model may use.
        singular_values: The leading singular values of the snapshots.
        is_pod: True if the basis is one POD of these runs, and not given or split by variable.
        variation: The root mean square distance of a snapshot from the mean of its run. For
            constant runs it is the root mean square norm of a snapshot instead, or 1 if that is
            zero.
        projection_errors: At index s, the root mean square projection error of the first s modes,
            divided by `variation`.
    """

    def __init__(self, runs: Sequence[Trajectory], request: BasisRequest, compute: Compute) -> None:
        basis, snapshots, modes = find_basis(runs, request, compute)
        self.rank, self.singular_values = basis.rank, modes.singular_values
        self.is_pod = request.given is None and not request.transform.separate
        if self.is_pod and modes.extra_vectors is not None:
            vectors = np.hstack([basis.vectors, modes.extra_vectors])
            dual = np.hstack([basis.dual, basis.inner_product(modes.extra_vectors)])
            basis = dataclasses.replace(basis, vectors=vectors, dual=dual)
        self.reduction = reduction = reduce_runs(basis, snapshots)
        mean = functools.partial(np.average, axis=0, weights=join_snapshot_weights(runs))
        squares = mean(np.vstack([run.states for run in reduction.runs]) ** 2)
        squared_errors = (
            mean(np.concatenate(reduction.residuals)) + np.cumsum([0, *squares[::-1]])[::-1]
        )
        size, variation = np.sqrt(
            [squared_errors[0], reduction.variation / snapshots.weights.sum()]
        )
        self.variation = float(variation if variation > ROUND_OFF_SHARE * size else size or 1)
        self.projection_errors = np.sqrt(squared_errors) / self.variation
        self._schemes: dict[tuple[int, int], dict[Scheme, float]] = {}
        self._output_errors: dict[int, Float[np.ndarray, " q"]] = {}

    @functools.cached_property
    def noise_and_useful_modes(self) -> tuple[float, int]:
        """The norm of the noise divided by `variation`, and the number of modes worth keeping."""
        runs = list_weighted_runs(self.reduction.truncate(self.rank).runs)
        noise, useful = estimate_noise_and_useful_modes(
            runs, self.projection_errors * self.variation
        )
        return noise / self.variation, useful

    def list_schemes(self, rank: int, order: int) -> dict[Scheme, float]:
        """Return the derivative schemes that suit the first `rank` modes, with their handicaps."""
        if (rank, order) not in self._schemes:
            runs = list_weighted_runs(self.reduction.truncate(rank).runs)
            if order == 2:  # Given derivatives are velocities, and the accelerations are unknown.
                runs = [dataclasses.replace(run, derivatives=None) for run in runs]
            self._schemes[rank, order] = list_suitable_schemes(runs)
        return self._schemes[rank, order]

    def list_ranks(self, exact: float) -> list[int]:
        """List the ranks to try, in ascending order.

        The list ends where further modes hold only noise, or where the projection error falls to a
        third of `exact`, the relative error at which a model counts as exact.
        """
        _, useful = self.noise_and_useful_modes
        highest = max(1, min(useful, int((self.projection_errors > exact / 3).sum()), self.rank))
        return [
            *(rank for rank in (*RANKS, *range(RANKS[-1] + 16, highest, 16)) if rank < highest),
            highest,
        ]

    def hides_output(self, rank: int) -> bool:
        """Tell whether `rank` modes predict some output poorly, and all modes clearly better."""
        if self.reduction.runs[0].outputs is None:
            return False
        errors = self._find_output_errors(rank)
        full_rank_errors = self._find_output_errors(self.rank)
        return bool((errors > np.maximum(GOOD_ERROR, CLEAR_GAIN * full_rank_errors)).any())

    def _find_output_errors(self, rank: int) -> Float[np.ndarray, " q"]:
        """Return each output's relative held-out error, for a linear fit on `rank` modes."""
        if rank not in self._output_errors:
            runs = self.reduction.runs
            rows, outputs = gather_rows(runs), np.vstack([run.outputs for run in runs])
            terms, _ = parse_form("cAB" if rows.at.inputs.size else "cA")
            ridge = Ridge(terms, rows._replace(states=rows.states[:, :rank]), outputs)
            squared_errors = ridge.cross_validate().transpose(2, 0, 1)
            self._output_errors[rank] = average_group_errors(squared_errors).min(
                1
            ) / measure_baseline_error(rows, outputs)
        return self._output_errors[rank]

    def find_modes_without(self, group: Group) -> Float[np.ndarray, "R R"]:
        """Return the POD of the runs outside a group, as combinations of this view's modes."""
        runs = [run for i, run in enumerate(self.reduction.runs) if i not in group]
        rows = (
            np.vstack([run.states for run in runs]) * np.sqrt(join_snapshot_weights(runs))[:, None]
        )
        return np.linalg.svd(np.linalg.qr(rows, "r")).Vh.T

    @property
    def starts_at_zero(self) -> bool:
        """True if every run that has weight starts at a reduced state of nearly zero."""
        starts = [run.states[0] for run in list_weighted_runs(self.reduction.runs)]
        return bool(np.linalg.norm(starts, axis=1).max() < 1e-4 * self.variation)


def list_transforms(
    runs: Sequence[Trajectory], request: BasisRequest, compute: Compute
) -> tuple[list[Any], list[Any]]:
    """List the values of `center` and of `scale` for the search to try, the likeliest first.

    Returns:
        The centres and the scales. Either list is `[None]` if there is nothing to choose.
    """
    transform = request.transform
    centers: list[Any] = [None]
    scales: list[Any] = [None]
    if request.given is not None or not any(map(transform.leaves_open, ("center", "scale"))):
        return centers, scales
    snapshots = Snapshots(runs, compute.memory, transform.lift)
    spread, deviations = EntryStatistics.of(snapshots), None
    if transform.leaves_open("scale"):
        deviations = find_quantity_scales(snapshots, transform, spread)
    if deviations is not None:
        has_drift = np.any(
            find_quantity_scales(snapshots, transform.but(scale="level"), spread) != deviations
        )
        scales = ["deviation", "level"] if has_drift else ["deviation"]
    if transform.leaves_open("center") and spread.variance.any():
        squares = 1 if deviations is None else deviations**2
        offset, variance = (spread.mean**2 / squares).sum(), (spread.variance / squares).sum()
        centers = [True, False] if offset > CENTRING_OFFSET**2 * variance else [False, True]
        starts = np.nan_to_num(
            [np.asarray(run.states[0], float) for run in list_weighted_runs(runs)]
        )
        # Driven runs that share one initial state probably start at rest. Centring there needs no
        # constant term, which matters if the inputs cannot be told from a constant.
        if runs[0].inputs is not None and np.allclose(starts, starts[0], 1e-6, 0):
            rest_center = "start" if starts.any() else False
            centers = (
                [rest_center]
                if inputs_hide_constant(runs)
                else [*dict.fromkeys([*centers, rest_center])]
            )
    return centers, scales


def apply_input_timing(run: Trajectory, held: Any, lag: int = 0) -> Trajectory:
    """Return the run with its inputs delayed by `lag` samples, and `held` set unless it is None."""
    if lag:
        rows = np.clip(np.arange(len(run)) - lag, 0, len(run) - 1)
        run = dataclasses.replace(run, inputs=run.inputs[rows])
    return run if held is None else dataclasses.replace(run, held=held)


class Training(NamedTuple):
    """The data from which one model learns, on the host.

    Attributes:
        reduction: The runs in the model's modes. Each held sample of an input is at the start of
            the step over which it acts.
        memory: The settings for velocities and delays, with their `rate` filled in.
        runs: The reduced runs, augmented with any velocities or delayed values.
        data: The augmented runs, packed with the rows of the regression and an empty model.
    """

    reduction: Reduction
    memory: Memory
    runs: list[Trajectory]
    data: Data

    @classmethod
    def of(
        cls,
        reduction: Reduction,
        form: Form,
        memory: Memory,
        discrete: bool,
        derivative: Scheme,
        wide: bool,
        dtype: Any,
    ) -> "Training":
        """Augment and pack the reduced runs for a form.

        With `wide`, the rows are padded to the widest stencil, so that all derivative schemes share
        one compiled program.
        """
        reduction = reduction._replace(runs=[*map(move_inputs_forward, reduction.runs)])
        form = memory.augment_form(
            form, reduction.basis.rank, get_inputs(reduction.runs[0]).shape[1]
        )
        memory, runs, residuals = _add_memory(reduction, memory)
        data = pack(
            runs, form, derivative=derivative, discrete=discrete, residuals=residuals, dtype=dtype
        )
        data = data.in_size_class(MAX_STENCIL_WIDTH if wide else 1)
        return cls(reduction, memory, runs, data._replace(model=memory.mark_model(data.model)))

    def start_at_rest(self) -> Runs:
        """Pack the untrimmed runs for a second-order model, so that each starts with zero velocity.

        All velocities are set to zero, not only the first.
        """
        runs = [
            dataclasses.replace(
                run, states=interleave([run.states, 0 * run.states]), derivatives=None
            )
            for run in self.reduction.runs
        ]
        return pack_runs(
            runs, self.reduction.residuals, self.data.model.scale.dtype
        ).in_size_class()

    def in_basis(self, wide: Reduction, rotation: Float[np.ndarray, "R R"]) -> Data:
        """Return the packed data in other modes, such as those of a fold of cross-validation.

        The new modes are the first columns of `rotation`, as combinations of the modes of `wide`, a
        reduction that includes the extra modes. The stencils are reused.
        """
        rotated = wide.rotate(rotation).truncate(self.reduction.basis.rank)
        pairs = zip(self.reduction.runs, rotated.runs, strict=True)
        runs = [
            dataclasses.replace(run, states=rotated_run.states, derivatives=rotated_run.derivatives)
            for run, rotated_run in pairs
        ]
        _, runs, residuals = _add_memory(rotated._replace(runs=runs), self.memory)
        packed = pack_runs(runs, residuals, self.data.model.scale.dtype).in_size_class()
        rows = self.data.stencil.rows
        if runs[0].derivatives is not None or rows.given.any():
            rates = np.zeros_like(packed.states)
            for first, run in zip(packed.first, runs, strict=True):
                rates[first : first + len(run)] = 0 if run.derivatives is None else run.derivatives
            derivatives = rates[self.data.places[rows.at[:, 0]]] * rows.given.any(1, keepdims=True)
            rows = rows._replace(given=derivatives)
        return Data(self.data.model, packed, self.data.stencil._replace(rows=rows))


def _add_memory(reduction: Reduction, memory: Memory) -> tuple[Memory, list[Trajectory], list[Any]]:
    """Return the memory with its rate, the augmented runs, and the residuals trimmed to match."""
    pairs = zip(reduction.residuals, reduction.runs, strict=True)
    return *memory.augment_runs(reduction.runs), [
        residuals[memory.find_usable_snapshots(run)] for residuals, run in pairs
    ]
