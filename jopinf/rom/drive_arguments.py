"""Conversion of the user's `params` and `inputs` to a `Drive`, checked against the training runs.

`match_drive` orders labelled values (mappings, pandas and xarray objects) by the ROM's names, and
`match_clock` converts times to the ROM's unit. `make_drive` then builds the drive from plain
arrays, samples or functions. The methods of `ROM` call all three, and `assimilate` the first two.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jopinf.data.labels import (
    arrange,
    find_time_unit,
    is_labelled,
    is_xarray,
    select_by_name,
    split_labels,
)
from jopinf.data.name_matching import locate
from jopinf.data.run_alignment import express_times
from jopinf.data.trajectory import (
    acts_before,
    are_steps,
    as_real_array,
    check_finite,
    check_held,
    check_params,
    check_samples,
)
from jopinf.errors import format_list, require
from jopinf.model.coefficients import Function
from jopinf.model.drive import Drive, Samples
from jopinf.model.functions import Signal
from jopinf.model.model import Model
from jopinf.model.terms import depends_on, find_coefficients
from jopinf.model.tracing import is_traced, to_native_float
from jopinf.rom.domain import Domain
from jopinf.rom.parts import ROMLike
from jopinf.rom.readout import Readout, list_all_terms


def match_drive(rom: ROMLike, params: Any, inputs: Any, ts: Any) -> tuple[Any, Any]:
    """Return the parameters and the inputs, each put in the ROM's order if it has names.

    `ts` holds the times of the run, or is None if the values belong to a single instant.
    """
    if isinstance(params, Mapping) and not is_xarray(params):
        params = _complete_params(params, rom)
    return _match_labels(params, rom, "params", ts), _match_labels(inputs, rom, "inputs", ts)


def match_clock(rom: ROMLike, ts: Any) -> Any:
    """Convert times that carry a unit to the ROM's time unit, if the ROM has one."""
    if not ((unit := find_time_unit(ts)) and rom.layout.time_unit):
        return ts
    return express_times(np.asarray(ts, float), unit, rom.layout.time_unit, "this question")


def _list_names(rom: ROMLike, role: str) -> tuple[str, ...]:
    """List the names of the "params" or "inputs"; unnamed ones are named as in an export."""
    ranges = rom.domain.params
    count = rom.domain.inputs if role == "inputs" else None if ranges is None else ranges.shape[-1]
    return getattr(rom.layout, role) or tuple(f"{role}_{j}" for j in range(count or 0))


def _complete_params(params: Mapping[Any, Any], rom: ROMLike) -> dict[Any, Any]:
    """Add the parameters that a mapping omits, if they had one value in all training runs."""
    names, ranges = _list_names(rom, "params"), rom.domain.params
    positions = locate(names, [*map(str, params)])
    unknown = [
        repr(key) for key, position in zip(params, positions, strict=True) if position is None
    ]
    require(
        not unknown,
        f"params has {format_list(unknown)}, but the ROM's are "
        f"{format_list(map(repr, names)) or 'none'}; "
        "use these names.",
    )
    missing = [j for j in range(len(names)) if j not in positions]
    if missing and ranges is not None and not is_traced(ranges):
        low, high = np.asarray(ranges)
        return {**params} | {names[j]: low[j] for j in missing if low[j] == high[j]}
    return {**params}


def _match_labels(argument: Any, rom: ROMLike, role: str, ts: Any) -> Any:
    """Put labelled values in the ROM's order. `role` is "params" or "inputs"."""
    if isinstance(argument, Samples):
        values = _match_labels(argument.values, rom, role, argument.ts)
        return dataclasses.replace(argument, ts=match_clock(rom, argument.ts), values=values)
    if not is_labelled(argument):
        return argument
    layout = rom.layout.of_role(role)
    if isinstance(argument, Mapping):
        argument = select_by_name(argument, _list_names(rom, role), role)
        if any(map(callable, argument.values())):
            return functools.partial(_evaluate_all, [*argument.values()])
        lengths = {len(value) for value in argument.values() if np.ndim(value)}
        ts = None if role == "params" and lengths <= {1} else ts
    elif role == "params" and not _has_rows(argument, ts):
        ts = None
    return arrange(argument, layout, role, ts)


def _has_rows(params: Any, ts: Any) -> bool:
    """Return True if labelled parameters are samples in time, not one value for each name."""
    _, labels = split_labels(params, "params")
    has_rows = np.ndim(params) > (1 if labels.columns else 0)
    return ts is not None and has_rows and len(params) == len(ts) > 1


def _evaluate_all(signals: list[Any], t: Any) -> Any:
    """Evaluate a list of constants and functions of time at `t`, as one vector."""
    values = (signal(t) if callable(signal) else signal for signal in signals)
    return jnp.stack([jnp.reshape(value, ()) for value in values])


def make_drive(
    model: Model,
    readout: Readout | None,
    domain: Domain,
    ts: Any,
    params: Any,
    inputs: Any,
    held: Any,
) -> Drive:
    """Check the user's `params`, `inputs` and `held`, and return the drive of a run.

    The numbers of parameters and inputs must equal those of the training runs. Either may be
    omitted altogether if neither the model nor its outputs can depend on it.
    """
    dtype = model.scale.dtype
    param_count = None if domain.params is None else domain.params.shape[-1]
    if inputs is not None:
        inputs = _make_signal("inputs", inputs, ts, held, domain.held, domain.inputs, dtype)
    if _is_time_dependent(params, np.size(ts), param_count):
        # Sampled parameters are held like the inputs, provided that all inputs are held alike.
        timings = _find_common_timing(held), _find_common_timing(domain.held) or False
        params = _make_signal("params", params, ts, *timings, param_count, dtype)
    else:
        params = (np.zeros(0) if params is None else check_params(params)).astype(dtype)
    drive = Drive(params, inputs)
    has_user_function = find_coefficients(model.terms, Function) or model.known
    needed = (
        depends_on(list_all_terms(model, readout), "params"),
        (readout or depends_on(model.terms, "inputs")),
    )
    trained_counts = param_count, domain.inputs
    for name, signal, count, trained_count, is_needed in zip(
        drive._fields, drive, drive.sizes, trained_counts, needed, strict=True
    ):
        is_rightly_omitted = not (count or is_needed or has_user_function)
        require(
            trained_count is None or count == trained_count or is_rightly_omitted,
            f"{name} has {count} values, but the ROM was trained with {trained_count}; "
            + (f"pass {name}= as in its training runs." if trained_count else "leave them out."),
        )
        values: Any = signal.values if isinstance(signal, Samples) else signal
        if not (values is None or isinstance(values, Signal) or is_traced(values)):
            check_finite(values, name)
    return drive


def _is_time_dependent(params: Any, time_count: int, trained_count: int | None) -> bool:
    """Return True if `params` is a function or samples, not one value for each parameter."""
    if params is None or callable(params):
        return params is not None
    values = as_real_array(params, "params")
    has_rows = values.ndim == 2 or (values.ndim == 1 and trained_count == 1)
    return has_rows and len(values) == time_count > 1 and values.size != trained_count


def _find_common_timing(held: Any) -> Any:
    """Return the value of `held` that all inputs share, or None if they differ."""
    if not np.ndim(held):
        return held
    timings = () if is_traced(held) else set(np.array(held, object).tolist())
    return next(iter(timings)) if len(timings) == 1 else None


def _make_signal(
    name: str,
    source: Any,
    ts: Any,
    held: Any,
    trained_held: Any,
    trained_count: int | None,
    dtype: Any,
) -> Samples | Signal:
    """Wrap time-dependent parameters or inputs as a `Signal` (a function) or as `Samples`.

    Args:
        name: "params" or "inputs", for error messages.
        source: A function of time, `Samples`, or an array of samples at `ts`.
        ts: The times of the run.
        held: The caller's `held`. If this and that of the `Samples` are None, a column is held if
            it was held in training, or if it only jumps between constant levels.
        trained_held: The `held` of the training runs.
        trained_count: The number of columns in the training runs, or None if it is unknown.
        dtype: The floating-point type of the model.
    """
    if callable(source) and not isinstance(source, Samples):
        return Signal.of(source, dtype, name)
    samples = source if isinstance(source, Samples) else Samples(ts, source)
    held = samples.held if held is None else held
    times = to_native_float(as_real_array(samples.ts, "ts"))
    values = check_samples(samples.values, times.size, name)
    count = values.shape[1]
    trained_held = trained_held if count == trained_count else False
    before = acts_before(trained_held if held is None else held, count)
    if held is None:
        held = np.array(check_held(trained_held, count), bool) | are_steps(values)
    elif not is_traced(held):
        held = np.array(check_held(held, count), bool)
    signal = Samples(
        times.astype(dtype), values.astype(dtype), held, before if before.any() else None
    )
    return signal if samples.before is None else dataclasses.replace(signal, before=samples.before)
