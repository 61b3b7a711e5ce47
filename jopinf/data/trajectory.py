"""`Trajectory`, which holds one run of the user's simulator, and the checks of its arrays.

A ROM's methods apply the same checks to their times, parameters and inputs. The accessors here
return an empty or neutral array for a field that the user left out.
"""

import contextlib
import dataclasses
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jopinf.data.labels import (
    arrange,
    arrange_rates,
    find_time_unit,
    is_labelled,
    is_xarray,
    split_labels,
)
from jopinf.data.layout import Layout
from jopinf.errors import notice, require
from jopinf.model.tracing import Array, freeze_array, is_traced, namespace

# This value of `held` means that each sample acts over the step that ends at its time.
BEFORE = "before"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """One run of a simulator or an experiment: its snapshots, and what drove them.

    Time is the first axis of every array, and k is the number of snapshots. All arguments after
    `states` are optional, and are given by keyword. Mappings and the objects of pandas and xarray
    may stand in for arrays; their names and units go into `layout`. `len(run)` is k, and `run[a:b]`
    is a stretch of the run.

    Attributes:
        ts: The strictly increasing times, of shape `(k,)`. They need not be evenly spaced.
        states: The snapshots, of shape `(k, *field)`, where `field` is the shape of one state.
            Memory-mapped and HDF5 arrays are read in blocks, so they may exceed the memory. Entries
            that are NaN at all times are gaps, which a fit leaves out.
        params: The parameters, which are constant over the run: a number or a vector. They are
            stored with shape `(p,)`.
        inputs: The inputs, as samples at `ts` of shape `(k,)` or `(k, m)`, or as a function of time
            to sample. They are stored with shape `(k, m)`.
        derivatives: The time derivatives of the states, in the same shape, if the simulator gives
            them. By default a fit estimates them.
        weights: The non-negative weight of the run (a number) or of each snapshot (shape `(k,)`).
            By default every snapshot has weight 1.
        outputs: Quantities of interest, of shape `(k,)` or `(k, q)`, which a fit learns from the
            states. They are stored with shape `(k, q)`.
        held: The behaviour of the inputs between samples. `True` means that each sample holds until
            the next; `"before"` that it acts over the step that ends at its time, as implicit
            solvers log their loads; and `False` that cubics join the samples. Give one value, or a
            list with one for each input. By default `fit` infers it from the data.
        jumps: The times of events, across which no derivative is taken. An event at a snapshot's
            time changes only the rates. At an event between two snapshots the states themselves
            jump, and `fit` treats the stretches on either side as separate runs.
        layout: The names of the columns of `states`, or the `layout` of another run or of a ROM. It
            is stored as a `Layout`.

    Raises:
        ValueError: If the times do not increase, the shapes disagree, an array does not hold real
            numbers, or `weights`, `held`, `jumps` or `layout` is invalid.

    Warns:
        UserWarning: If a small imaginary part is dropped, if rows are labelled with times other
            than `ts`, or if labelled values are converted or matched by position to suit `layout`.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> import numpy as np
        >>> ts = np.linspace(0, 1, 11)
        >>> run = jopinf.Trajectory(ts, np.exp(-np.outer(ts, [1, 2, 3])), params=0.5)
        >>> run[:6]
        Trajectory(6 snapshots of shape (3,), t from 0 to 0.5, params=[0.5])

        A mapping names the columns:

        >>> run = jopinf.Trajectory(ts, {"x": np.sin(ts), "v": np.cos(ts)}, inputs={"force": ts})
        >>> run.states.shape, run.layout.names, run.layout.inputs
        ((11, 2), ('x', 'v'), ('force',))
    """

    ts: Any
    states: Any
    _: dataclasses.KW_ONLY
    params: Any = None
    inputs: Any = None
    derivatives: Any = None
    weights: Any = None
    outputs: Any = None
    held: Any = None
    jumps: Any = None
    layout: Any = None

    def __post_init__(self) -> None:
        ts = _undo_float32_rounding(check_times(self.ts))
        self._take_labels()
        states = as_real_array(self.states, "states")
        k, shape = ts.size, tuple(states.shape)
        if shape[:1] != (k,):
            remedy = "give one snapshot for each time"
            if k in shape:
                axis = shape.index(k)
                remedy = f"time must be the first axis, so pass np.moveaxis(states, {axis}, 0)"
            raise ValueError(f"states has shape {shape}, but ts has {k} times; {remedy}.")
        require(0 not in shape, f"states has shape {shape}, which holds no values.")
        fields = {"ts": ts, "states": states}
        if self.params is not None:
            fields["params"] = check_params(self.params)
        if self.derivatives is not None:
            fields["derivatives"] = as_real_array(self.derivatives, "derivatives")
            rates_shape = tuple(fields["derivatives"].shape)
            require(
                rates_shape == shape,
                f"derivatives has shape {rates_shape}; give it that of states, {shape}.",
            )
        for name in ("inputs", "outputs"):
            if (values := getattr(self, name)) is not None:
                values = [values(t) for t in ts] if callable(values) else values
                fields[name] = check_samples(values, k, name)
        if np.ndim(self.held) or isinstance(self.held, str):
            per_input = check_held(self.held, fields.get("inputs", np.zeros((k, 0))).shape[1])
            fields["held"] = per_input if np.ndim(self.held) else self.held
        if self.weights is not None:
            weights = np.asarray(self.weights, float)
            require(
                weights.shape in ((), (k,)) and np.isfinite(weights).all() and weights.min() >= 0,
                f"weights must be a number or {k} numbers, none negative; found {weights}.",
            )
            fields["weights"] = freeze_array(np.broadcast_to(weights, k))
        if self.jumps is not None:
            fields["jumps"] = _snap_jumps(self.jumps, ts)
        self.__dict__.update(fields, layout=self._trim_layout(fields))

    def _take_labels(self) -> None:
        """Replace labelled arguments by their numbers, and set `layout` to a `Layout`.

        If a given layout names as many entries as an argument has, the argument is arranged to
        match it. Otherwise the argument's own names go into the layout.
        """
        times = self.ts if is_xarray(self.ts) else np.ravel(self.ts)
        layout = self.layout if isinstance(self.layout, Layout) else Layout()
        for role in ("states", "inputs", "outputs", "params"):
            argument, ts = getattr(self, role), None if role == "params" else times
            if not is_labelled(argument):
                continue
            values, labels = split_labels(argument, role, ts)
            like = layout.of_role(role)
            if sum(like.sizes) == math.prod(np.shape(values)[ts is not None :]):
                self.__dict__[role] = arrange(argument, like, role, ts)
                continue
            self.__dict__[role] = values
            changes: Any = {role: labels.entries, "units": labels.units | layout.units}
            if role == "states":
                changes = {"units": changes["units"]}
                changes |= {
                    name: getattr(labels, name) for name in ("columns", "variables", "coordinates")
                }
            layout = dataclasses.replace(layout, **changes)
        if is_labelled(self.derivatives):
            self.__dict__["derivatives"] = arrange_rates(self.derivatives, layout, times)
        if not layout.time_unit and (unit := find_time_unit(self.ts)):
            layout = dataclasses.replace(layout, time_unit=unit)
        if not (self.layout is None or isinstance(self.layout, Layout)):
            names, size = tuple(map(str, self.layout)), math.prod(np.shape(self.states)[1:])
            require(
                len(names) in (0, size) or np.shape(self.states)[:1] != (len(times),),
                f"layout has {len(names)} names for {size} entries; give one each.",
            )
            layout = dataclasses.replace(layout, columns=names, variables=(), coordinates={})
        self.__dict__["layout"] = layout

    def _trim_layout(self, checked: dict[str, Any]) -> Layout:
        """Return the layout without any names that do not match the sizes of the checked arrays."""
        counts = {
            role: math.prod(checked[role].shape[role != "params" :]) if role in checked else 0
            for role in ("states", "inputs", "outputs", "params")
        }
        return self.layout.fitted_to(counts)

    def __len__(self) -> int:
        return self.ts.size

    @property
    def holds_inputs(self) -> Bool[Any, " m"]:
        """A mask of shape `(m,)` of the inputs that are held between their samples.

        If `held` is not set, the inputs that look like steps count as held. That guess is traced if
        the inputs are.
        """
        if self.held is not None or self.inputs is None:
            return np.broadcast_to(np.array(self.held, bool), get_inputs(self).shape[1])
        return are_steps(self.inputs)

    @property
    def held_changes(self) -> Bool[np.ndarray, " steps"]:
        """A mask of shape `(k - 1,)` of the steps over which a held input changes.

        Traced inputs that are held are assumed to change in every step.
        """
        if is_traced(self.inputs):
            return np.full(len(self) - 1, self.holds_inputs.any())
        return np.diff(get_inputs(self), axis=0)[:, self.holds_inputs].astype(bool).sum(1) > 0

    def __getitem__(self, snapshots: slice) -> "Trajectory":
        """Return a stretch of the run, such as `run[:150]`.

        Args:
            snapshots: A slice of the snapshots.

        Returns:
            A `Trajectory` of those snapshots, with the same parameters and layout.

        Raises:
            TypeError: If the index is not a slice.
            ValueError: If the slice is empty, or reverses time.
        """
        if not isinstance(snapshots, slice):
            raise TypeError("a Trajectory takes a slice, such as run[:150].")
        names = ("ts", "states", "inputs", "derivatives", "weights", "outputs")
        sliced = {n: getattr(self, n)[snapshots] for n in names if getattr(self, n) is not None}
        return dataclasses.replace(self, **sliced)

    def __repr__(self) -> str:
        return (
            f"Trajectory({len(self)} snapshots of shape {tuple(self.states.shape[1:])}, "
            f"t from {self.ts[0]:g} to {self.ts[-1]:g}, params={self.params})"
        )


def _snap_jumps(times: Any, ts: Float[np.ndarray, " k"]) -> Float[np.ndarray, " jumps"]:
    """Return the sorted jumps within a run. One within 1% of a step of a snapshot moves onto it."""
    jumps = np.ravel(np.asarray(as_real_array(times, "jumps"), float))
    check_finite(jumps, "jumps")
    jumps = jumps[(jumps > ts[0]) & (jumps < ts[-1])]
    positions = np.interp(jumps, ts, np.arange(ts.size))
    nearest = positions.round().astype(int)
    return freeze_array(np.unique(np.where(abs(positions - nearest) < 0.01, ts[nearest], jumps)))


def get_snapshot_weights(run: Trajectory) -> Float[np.ndarray, " k"]:
    """Return the weight of each snapshot of a run, which is 1 by default."""
    return np.ones(len(run)) if run.weights is None else run.weights


def list_weighted_runs(runs: Sequence[Trajectory]) -> list[Trajectory]:
    """List the runs in which some snapshot has a positive weight."""
    return [run for run in runs if get_snapshot_weights(run).any()]


def join_snapshot_weights(runs: Sequence[Trajectory]) -> Float[np.ndarray, " snapshots"]:
    """Return the weights of the snapshots of all runs, one run after another."""
    return np.concatenate([get_snapshot_weights(run) for run in runs])


def get_params(run: Trajectory) -> Float[np.ndarray, " p"]:
    """Return a run's parameters, or an empty vector."""
    return np.zeros(0) if run.params is None else run.params


def get_inputs(run: Trajectory) -> Float[Array, "k m"]:
    """Return a run's inputs, or an array without columns."""
    return np.zeros((len(run), 0)) if run.inputs is None else run.inputs


def get_jumps(run: Trajectory) -> Float[np.ndarray, " jumps"]:
    """Return the times of a run's events, or an empty vector."""
    return np.zeros(0) if run.jumps is None else run.jumps


def as_real_array(values: Any, name: str) -> Any:
    """Return the argument `name` as an array of real numbers, without loading a lazy array.

    Masked and missing values become NaN. An imaginary part that is only noise is dropped, and a
    larger one raises a `ValueError`.
    """
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.result_type(values, float)), np.nan)
    elif isinstance(values, float):
        return np.asarray(values)
    elif (
        isinstance(values, np.matrix) or hasattr(values, "to_numpy") or not hasattr(values, "dtype")
    ):
        if is_traced(values):
            return jnp.asarray(values)
        try:
            values = np.asarray(values)
        except ValueError as error:
            raise ValueError(
                f"{name} has rows of different lengths; give a regular array."
            ) from error
    if values.dtype == object:
        values = _convert_objects(values)
    kind = np.dtype(values.dtype).kind
    if kind not in "biufc":
        raise ValueError(f"{name} holds {values.dtype} values; give numbers.")
    return _take_real_part(np.asarray(values), name) if kind == "c" else values


def _convert_objects(values: np.ndarray) -> np.ndarray:
    """Convert an array of objects to numbers, if all its cells are numbers or missing.

    A data frame with mixed or nullable columns gives such an array.
    """
    missing = np.vectorize(lambda cell: cell is None or str(cell) == "<NA>", [bool])(values)
    values = np.where(missing, np.nan, values)
    if all(isinstance(cell, numbers.Number | np.bool_) for cell in values.flat):
        with contextlib.suppress(TypeError):
            return values.astype(float)
        return values.astype(complex)
    return values


def _take_real_part(values: np.ndarray, name: str) -> np.ndarray:
    """Return the real part of complex values, if their imaginary part is only noise."""
    imaginary_size, real_size = (
        np.fmax.reduce(np.abs(np.atleast_1d(a))) for a in (values.imag, values.real)
    )
    largest, peak = np.nanmax(imaginary_size, initial=0), np.nanmax(real_size, initial=0)
    # Beside one large quantity, the imaginary parts of all the others could pass for noise. So the
    # tolerance is tighter if half of the entries or more have a sizeable imaginary part.
    is_noise = largest <= (1e-2 if np.mean(imaginary_size > 0.1 * real_size) < 0.5 else 1e-4) * peak
    finding = f"{name} is complex (imaginary part up to {largest:.2g}, real part up to {peak:.2g})"
    remedy = "model both parts as real variables: np.stack([x.real, x.imag], axis=1)."
    require(is_noise, f"{finding}; {remedy}")
    if largest > 1e-6 * peak:
        notice(f"{finding}, and the imaginary part was dropped as noise; or {remedy}")
    return values.real


def detect_jumps(samples: Float[Any, "k m"]) -> Bool[Any, "k-1 m"]:
    """Return a mask of the steps in which a signal changes by over 0.1% of its largest change."""
    changes = abs(samples[1:] - samples[:-1])
    return changes > 1e-3 * changes.max(0, initial=0) + 1e-9 * abs(samples).max(0)


def are_steps(samples: Float[Any, "k m"]) -> Bool[Any, " m"]:
    """Tell for each signal whether it consists of single jumps between constant stretches."""
    jumps = detect_jumps(samples)
    return jumps.any(0) & ~(jumps[1:] & jumps[:-1]).any(0) & (len(samples) > 4)


def check_held(held: Any, inputs: int) -> tuple[bool | str, ...]:
    """Check the user's `held`, and return True, False or "before" for each of the `inputs`."""
    settings = np.array(held, object)
    require(
        settings.shape in ((), (inputs,))
        and all(a in (False, True, BEFORE) for a in settings.flat),
        f'held must be True, False, "before", or one of these for each of the {inputs} inputs; '
        f"found {held!r}.",
    )
    return tuple(BEFORE if a == BEFORE else bool(a) for a in np.broadcast_to(settings, inputs))


def acts_before(held: Any, inputs: int) -> Bool[np.ndarray, " m"]:
    """Tell for each input whether its samples act over the step before their time."""
    if held is None or is_traced(held):
        return np.zeros(inputs, bool)
    return np.array([setting == BEFORE for setting in check_held(held, inputs)], bool)


def move_inputs_forward(run: Trajectory) -> Trajectory:
    """Return the run with each `held="before"` sample moved to the start of the step it acts over.

    The result describes the same inputs with `held=True`, as the regression and the integrator
    expect.
    """
    if run.inputs is None or not (before := acts_before(run.held, run.inputs.shape[1])).any():
        return run
    following = run.inputs[np.minimum(np.arange(1, len(run) + 1), len(run) - 1)]
    inputs = namespace(run.inputs).where(before[None], following, run.inputs)
    return dataclasses.replace(run, inputs=inputs, held=run.holds_inputs)


def check_times(values: Any) -> Float[np.ndarray, " k"]:
    """Check that times are finite and strictly increase, and return them as a read-only vector."""
    ts = np.asarray(as_real_array(values, "ts"), float)
    require(
        ts.size and ts.ndim and ts.size == max(ts.shape),
        f"ts has shape {ts.shape}; give a vector of times.",
    )
    ts = freeze_array(ts.ravel())
    check_finite(ts, "ts")
    if (stalls := ts[1:] <= ts[:-1]).any():
        i = stalls.argmax()
        remedy = "sort the times, or give each run its own if several follow one another"
        if ts[i + 1] == ts[i]:
            remedy = "keep the last of the repeated times, and name an event's time in jumps="
        raise ValueError(
            f"ts must increase, but ts[{i + 1}] = {ts[i + 1]:g} follows ts[{i}] = {ts[i]:g}; "
            f"{remedy}."
        )
    return ts


def _undo_float32_rounding(ts: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """Return the even grid of which these times are the float32 rounding, or else the times."""
    even, spacing = np.linspace(ts[0], ts[-1], ts.size), 2.0**-23 * np.abs(ts).max()
    is_float32 = spacing < 1e30 and (ts == ts.astype(np.float32)).all()
    is_rounded = is_float32 and np.abs(ts - even).max() <= spacing < 0.1 * np.ptp(ts) / ts.size
    return freeze_array(even) if is_rounded else ts


def check_resolution(ts: Float[np.ndarray, " k"], dtype: Any, name: str) -> None:
    """Raise a `ValueError` unless `dtype` resolves the times to 1% of their mean step."""
    mean_step = (ts[-1] - ts[0]) / (ts.size - 1) if ts.size > 1 else np.inf
    largest = max(-ts[0], ts[-1])
    if not np.finfo(dtype).eps * largest < 0.01 * mean_step:
        raise ValueError(
            f"{np.dtype(dtype)} cannot resolve steps of {mean_step:g} at t = {largest:g} "
            f"in {name}; subtract the starting time from ts."
        )


def check_params(values: Any) -> Any:
    """Check the parameters of one run, and return them as a vector."""
    params = as_real_array(values, "params")
    require(
        params.size == max(params.shape, default=1),
        f"params has shape {params.shape}; give a number or a vector for one run.",
    )
    return params.reshape(-1) if is_traced(params) else freeze_array(np.ravel(params))


def check_samples(values: Any, count: int, name: str) -> Any:
    """Check samples of shape `(count,)` or `(count, m)`, and return them as `(count, m)`."""
    samples = as_real_array(values, name)
    require(
        len(samples.shape) in (1, 2) and samples.shape[0] == count,
        f"{name} has shape {samples.shape}; give ({count},) or ({count}, m), with time first.",
    )
    return (samples if is_traced(samples) else freeze_array(samples)).reshape(count, -1)


def check_finite(values: np.ndarray, name: str, offset: int = 0) -> None:
    """Raise a `ValueError` that gives the index of the first NaN or inf, if there is one.

    If `values` is a block of a larger array, `offset` is where it starts along the first axis.
    """
    if not (finite := np.isfinite(values)).all():
        index = np.unravel_index(np.argmin(finite), finite.shape)
        place = ", ".join(str(i) for i in (index[0] + offset, *index[1:]))
        value = "NaN" if np.isnan(values[index]) else values[index]
        raise ValueError(f"{name} holds {value} at index [{place}]; remove or repair that value.")


def list_runs(runs: Trajectory | Sequence[Trajectory]) -> list[Trajectory]:
    """Check that `runs` is a `Trajectory` or holds at least one, and return a list."""
    run_list: Any = list(runs) if isinstance(runs, Iterable) else [runs]
    require(
        run_list and all(isinstance(run, Trajectory) for run in run_list),
        "runs must be a Trajectory or a list of them; wrap arrays as Trajectory(ts, states).",
    )
    return run_list


def check_runs(runs: Trajectory | Sequence[Trajectory]) -> list[Trajectory]:
    """Return one run or several as a list, after checking that their shapes agree.

    Parameters, inputs and outputs must also be finite. The states are checked later, when
    `Snapshots` reads them.
    """
    run_list = list_runs(runs)
    for i, run in enumerate(run_list):
        for name, time_axes in (("states", 1), ("params", 0), ("inputs", 1), ("outputs", 1)):
            first_values, values = (getattr(r, name) for r in (run_list[0], run))
            expected, actual = (
                "none" if v is None else f"shape {v.shape[time_axes:]}"
                for v in (first_values, values)
            )
            require(
                expected == actual,
                f"{name} differ between runs: trajectory 0 has {expected}, trajectory {i} has "
                f"{actual}; give every run the same kind of {name}.",
            )
            if name != "states" and values is not None and not is_traced(values):
                check_finite(values, f"{name} of trajectory {i}")
    return run_list
