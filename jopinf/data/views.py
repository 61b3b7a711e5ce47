"""The runs as a model sees them: transformed, reduced, and packed for the kernels."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.compute import Compute
from jopinf.data.derivatives import WIDEST, Scheme, noise_and_useful_modes, rivals
from jopinf.data.memory import Memory, interleaved
from jopinf.data.packing import Data, pack, pack_runs
from jopinf.data.patterns import Group, inputs_hide_constant
from jopinf.data.quantities import Spread, like_scales
from jopinf.data.reduction import Reduction, Wanted, find_basis, reduce
from jopinf.data.ridge import Ridge, gather_rows, measure_spread, typical
from jopinf.data.runs import Runs
from jopinf.data.snapshots import Snapshots
from jopinf.data.trajectory import (
    Trajectory,
    all_weights,
    counted_runs,
    inputs_of,
    move_inputs_forward,
)
from jopinf.model.terms import Form, parse_form
from jopinf.thresholds import CLEARLY, CONSTANT, FOLLOWS, OFFSET, RANKS


class View:
    """The runs in the modes of one basis.

    Attributes:
        reduction: The runs in the modes that a model may use, and in a few spare ones.
        rank: The number of modes that a model may use.
        is_pod: Whether the basis is the POD of these runs alone.
        variation: The root mean square distance of a snapshot from the mean of its run.
        floors: What the first r modes miss, at r, as a share of that variation.
    """

    def __init__(self, runs: Sequence[Trajectory], request: Wanted, compute: Compute) -> None:
        basis, snapshots, modes = find_basis(runs, request, compute)
        self.rank, self.singular_values = basis.rank, modes.singular_values
        self.is_pod = request.given is None and not request.transform.separate
        if self.is_pod and modes.spare is not None:
            vectors = np.hstack([basis.vectors, modes.spare])
            dual = np.hstack([basis.dual, basis.inner_product(modes.spare)])
            basis = dataclasses.replace(basis, vectors=vectors, dual=dual)
        self.reduction = reduction = reduce(basis, snapshots)
        mean = functools.partial(np.average, axis=0, weights=all_weights(runs))
        squares = mean(np.vstack([run.states for run in reduction.runs]) ** 2)
        squared_errors = (
            mean(np.concatenate(reduction.residuals)) + np.cumsum([0, *squares[::-1]])[::-1]
        )
        size, variation = np.sqrt(
            [squared_errors[0], reduction.variation / snapshots.weights.sum()]
        )
        self.variation = float(variation if variation > CONSTANT * size else size or 1)
        self.floors = np.sqrt(squared_errors) / self.variation
        self._schemes: dict[tuple[int, int], dict[Scheme, float]] = {}
        self._output_floors: dict[int, Float[np.ndarray, " q"]] = {}

    @functools.cached_property
    def noise_and_useful_modes(self) -> tuple[float, int]:
        """The share of the variation that looks like noise, and the modes that hold more."""
        runs = counted_runs(self.reduction.truncate(self.rank).runs)
        noise, useful = noise_and_useful_modes(runs, self.floors * self.variation)
        return noise / self.variation, useful

    def list_schemes(self, rank: int, order: int) -> dict[Scheme, float]:
        """List the derivatives that suit the first modes, each with its handicap."""
        if (rank, order) not in self._schemes:
            runs = counted_runs(self.reduction.truncate(rank).runs)
            if order == 2:  # Given derivatives are velocities, and the accelerations are unknown.
                runs = [dataclasses.replace(run, derivatives=None) for run in runs]
            self._schemes[rank, order] = rivals(runs)
        return self._schemes[rank, order]

    def list_ranks(self, exact: float) -> list[int]:
        """List ranks up to that beyond which the modes hold only noise, or next to nothing."""
        _, useful = self.noise_and_useful_modes
        highest = max(1, min(useful, int((self.floors > exact / 3).sum()), self.rank))
        return [
            *(rank for rank in (*RANKS, *range(RANKS[-1] + 16, highest, 16)) if rank < highest),
            highest,
        ]

    def hides_output(self, rank: int) -> bool:
        """Tell whether the first modes cannot follow some output, and more of them clearly can."""
        if self.reduction.runs[0].outputs is None:
            return False
        errors, full_rank_errors = (
            self._find_output_floors(rank),
            self._find_output_floors(self.rank),
        )
        return bool((errors > np.maximum(FOLLOWS, CLEARLY * full_rank_errors)).any())

    def _find_output_floors(self, rank: int) -> Float[np.ndarray, " q"]:
        """Return what a linear map of the first modes misses of each output, on data left out."""
        if rank not in self._output_floors:
            runs = self.reduction.runs
            rows, outputs = gather_rows(runs), np.vstack([run.outputs for run in runs])
            terms, _ = parse_form("cAB" if rows.at.inputs.size else "cA")
            ridge = Ridge(terms, rows._replace(states=rows.states[:, :rank]), outputs)
            squared_errors = ridge.cross_validate().transpose(2, 0, 1)
            self._output_floors[rank] = typical(squared_errors).min(1) / measure_spread(
                rows, outputs
            )
        return self._output_floors[rank]

    def find_modes_without(self, group: Group) -> Float[np.ndarray, "R R"]:
        """Return the POD of all runs but a group, as combinations of this view's modes."""
        runs = [run for i, run in enumerate(self.reduction.runs) if i not in group]
        rows = np.vstack([run.states for run in runs]) * np.sqrt(all_weights(runs))[:, None]
        return np.linalg.svd(np.linalg.qr(rows, "r")).Vh.T

    @property
    def starts_at_zero(self) -> bool:
        starts = [run.states[0] for run in counted_runs(self.reduction.runs)]
        return bool(np.linalg.norm(starts, axis=1).max() < 1e-4 * self.variation)


def list_transforms(
    runs: Sequence[Trajectory], request: Wanted, compute: Compute
) -> tuple[list[Any], list[Any]]:
    """List the centres and the scales that are open to the search, the likeliest first."""
    transform = request.transform
    centers: list[Any] = [None]
    scales: list[Any] = [None]
    if request.given is not None or not any(map(transform.leaves_open, ("center", "scale"))):
        return centers, scales
    snapshots = Snapshots(runs, compute.memory, transform.lift)
    spread, deviations = Spread.of(snapshots), None
    if transform.leaves_open("scale"):
        deviations = like_scales(snapshots, transform, spread)
    if deviations is not None:
        has_drift = np.any(
            like_scales(snapshots, transform.but(scale="level"), spread) != deviations
        )
        scales = ["deviation", "level"] if has_drift else ["deviation"]
    if transform.leaves_open("center") and spread.variance.any():
        squares = 1 if deviations is None else deviations**2
        offset, variance = (spread.mean**2 / squares).sum(), (spread.variance / squares).sum()
        centers = [True, False] if offset > OFFSET**2 * variance else [False, True]
        starts = np.nan_to_num([np.asarray(run.states[0], float) for run in counted_runs(runs)])
        if runs[0].inputs is not None and np.allclose(starts, starts[0], 1e-6, 0):
            rest_center = "start" if starts.any() else False
            centers = (
                [rest_center]
                if inputs_hide_constant(runs)
                else [*dict.fromkeys([*centers, rest_center])]
            )
    return centers, scales


def time_inputs(run: Trajectory, held: Any, lag: int = 0) -> Trajectory:
    """Return the run with its inputs' samples held in this way, and acting `lag` samples later."""
    if lag:
        rows = np.clip(np.arange(len(run)) - lag, 0, len(run) - 1)
        run = dataclasses.replace(run, inputs=run.inputs[rows])
    return run if held is None else dataclasses.replace(run, held=held)


class Training(NamedTuple):
    """What one model learns from, on the host.

    Attributes:
        reduction: The runs in its modes, with each input's sample at the start of its step.
        memory: The model's, with the rate by which velocities are divided.
        runs: Those runs with any velocities or delayed values.
        data: The same, packed with the rows of the regression and an empty model.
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
        """Pack the runs. `wide` rows have room for any derivative, so that all share a program."""
        reduction = reduction._replace(runs=[*map(move_inputs_forward, reduction.runs)])
        form = memory.terms(form, reduction.basis.rank, inputs_of(reduction.runs[0]).shape[1])
        memory, runs, residuals = _add_memory(reduction, memory)
        data = pack(
            runs, form, derivative=derivative, discrete=discrete, residuals=residuals, dtype=dtype
        )
        data = data.in_size_class(WIDEST if wide else 1)
        return cls(reduction, memory, runs, data._replace(model=memory.marked(data.model)))

    def start_at_rest(self) -> Runs:
        """Return the whole runs of a second-order model, each with no velocity at its start."""
        runs = [
            dataclasses.replace(
                run, states=interleaved([run.states, 0 * run.states]), derivatives=None
            )
            for run in self.reduction.runs
        ]
        return pack_runs(
            runs, self.reduction.residuals, self.data.model.scale.dtype
        ).in_size_class()

    def in_basis(self, wide: Reduction, rotation: Float[np.ndarray, "R R"]) -> Data:
        """Return the data in other modes, which are combinations of the `wide` ones."""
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
    pairs = zip(reduction.residuals, reduction.runs, strict=True)
    return *memory.applied(reduction.runs), [
        residuals[memory.kept(run)] for residuals, run in pairs
    ]
