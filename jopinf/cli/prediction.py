"""The implementation of `jopinf predict`.

`jopinf assimilate` and `jopinf export` also use its functions that read an initial state and
collect the arrays of a prediction.
"""

import math
import pathlib
from typing import Any, NamedTuple

import numpy as np

from jopinf import limits
from jopinf.cli.loads import holds_states, open_table, read_loads
from jopinf.cli.options import ReadingOptions, parse_numbers
from jopinf.data.trajectory import Trajectory
from jopinf.errors import FitError, notice, require
from jopinf.io.reading import read_array, read_contents, split_spec
from jopinf.io.writing import make_lazy_rows, write_arrays
from jopinf.kernels.scoring import Status
from jopinf.model.drive import Samples
from jopinf.model.tracing import on_host
from jopinf.rom.bands import ensemble
from jopinf.rom.error_bars import decode_std
from jopinf.rom.prediction import Prediction
from jopinf.rom.rom import ROM
from jopinf.rom.run_prediction import find_start_arguments, match_run


class PredictionRequest(NamedTuple):
    """The options of `jopinf predict` that define the prediction. Its help describes each."""

    data: pathlib.Path | None
    until: float | None
    times: str | None
    initial: str | None
    velocity: str | None
    reading: ReadingOptions

    def build_arguments(self, rom: ROM) -> dict[str, Any]:
        """Return the arguments of `rom.predict`, from the options and from any data file."""
        arguments: dict[str, Any] = {"held": self.reading.parse_held()}
        if not self.data:
            arguments["ts"] = parse_numbers(str(self.times), "--times")
            arguments["params"] = self.reading.get_first_params()
        elif holds_states(signals := open_table(self.data, self.reading), rom, self.reading):
            run, delays = _read_single_run(self.reading, self.data, rom), rom.model.delays
            arguments |= {"held": run.held, "params": run.params}
            if not self.initial:
                arguments |= find_start_arguments(rom, run)
            arguments["ts"] = ts = self._choose_times(run.ts, delays)
            arguments["inputs"] = None if run.inputs is None else Samples(run.ts, run.inputs)
            require(
                self.initial
                or np.isclose(ts[0], run.ts[delays], rtol=1e-12, atol=1e-9 * np.ptp(ts)),
                "--times must begin where the data file does, or --initial must give the state at "
                "its first time.",
            )
        else:
            loads = read_loads(signals, rom, self.reading)
            arguments["ts"] = ts = self._choose_times(loads.ts, rom.model.delays)
            arguments |= loads.build_drive(rom, ts, arguments["held"])
            if not self.initial:
                arguments |= _get_training_start(rom, self.data)
        files = {"x0": self.initial, "velocity": self.velocity}
        return arguments | {name: read_state(spec, rom) for name, spec in files.items() if spec}

    def _choose_times(self, ts: np.ndarray, delays: int) -> np.ndarray:
        """Return the times to predict at, from --times, --until or the data file's times `ts`.

        The file's first `delays` times are skipped, since their states are part of the start.
        """
        if self.times is not None:
            return parse_numbers(self.times, "--times")
        if self.until is None:
            return ts[delays:]
        step, span = np.ptp(ts) / max(ts.size - 1, 1), self.until - ts[0]
        require(
            (delays + 0.999) * step < span < limits.MOST_TIMES * step,
            f"--until must lie between one and 10⁷ steps of {step:g} after the run's start, "
            f"{ts[0]:g}.",
        )
        return ts[0] + step * np.arange(delays, int(span / step + 1e-6) + 1)


def _get_training_start(rom: ROM, data: pathlib.Path) -> dict[str, Any]:
    """Return `x0` and `velocity` of the first training run, for a file `data` without states."""
    start = rom.domain.start
    if start is None:
        raise ValueError(f"{data} holds no states; give the start with --initial.")
    notice(f"{data} holds no states, so the run starts as the first training run did; or give x0=.")
    x0, velocity = start.decode(rom.basis, rom.model.delays)
    return {"x0": x0, "velocity": velocity}


def run_prediction(
    rom: ROM, request: PredictionRequest, draws: int, std: bool, output: pathlib.Path, force: bool
) -> tuple[dict[str, Any], str]:
    """Predict, write the output file, and return a summary as JSON data and as text."""
    arguments = request.build_arguments(rom)
    ts = arguments["ts"]
    if draws:
        # The band has three full states at each time: its lower edge, median and upper edge.
        limits.check_prediction_size(ts.size, 3 * math.prod(rom.basis.field))
        limits.check_ensemble_size(draws, ts.size, rom.model.rank)
    prediction = rom.predict(**arguments, std=std)
    if not prediction.ok:
        raise FitError(
            "the prediction ran out of steps, so nothing was written; shorten it."
            if prediction.status == Status.OUT_OF_STEPS
            else "the prediction diverged, so nothing was written; shorten it, or fit again with a "
            "lower rank or --refine."
        )
    arrays = collect_arrays(rom, prediction)
    result = {"output": str(output), "times": ts.size, "state_shape": rom.basis.field, "ok": True}
    result["extrapolated"] = bool(prediction.extrapolated)
    text = f"Saved {ts.size} states, from t = {ts[0]:g} to {ts[-1]:g}, to {output}"
    if draws:
        drawn = ensemble(rom, draws=draws, **arguments)
        arrays["lower"], _, arrays["upper"] = drawn.band()
        result["diverged_draws"] = drawn.diverged
        text += f"; {drawn.diverged:.1%} of the draws diverged"
    write_arrays(output, ts, arrays, rom.layout, force)
    return result, text


def collect_arrays(rom: ROM, prediction: Prediction) -> dict[str, Any]:
    """Return the arrays of a prediction by the names under which they are written.

    The full states and their error bars are lazy. They are decoded a few rows at a time while they
    are written, so they need not fit in memory.
    """
    reduced, variance = np.asarray(prediction.reduced), prediction._variance
    states = make_lazy_rows(lambda rows: _decode_rows(rom, reduced[rows]), len(reduced))
    arrays: dict[str, Any] = {"states": states, "outputs": on_host(prediction.outputs)}
    if variance is not None:
        arrays["std"] = make_lazy_rows(
            lambda rows: decode_std(rom.basis.current(), variance.take(rows), reduced[rows]),
            len(reduced),
        )
        arrays["outputs_std"] = on_host(prediction.outputs_std)
    return arrays


def _decode_rows(rom: ROM, reduced: np.ndarray) -> Any:
    """Decode a few reduced states.

    `Basis.decode` pads a 2-D array to more rows, so that it compiles less often. That is wasteful
    for large states, and the extra axis prevents it.
    """
    return np.asarray(rom.basis.decode(reduced[None]))[0]


def _read_single_run(reading: ReadingOptions, data: pathlib.Path, rom: ROM) -> Trajectory:
    """Read the one run in a file, in the order, units and shape of the ROM's training data."""
    (_, run), *other_runs = reading.read([data], rom.layout)
    require(not other_runs, f"{data} holds {len(other_runs) + 1} runs; choose one with --runs.")
    return match_run(rom, run)


def read_state(spec: str, rom: ROM) -> Any:
    """Read an initial state or velocity from FILE or FILE:NAME.

    A table that has the ROM's columns, or a file of fields on a mesh, gives its first state, or its
    first `delays + 1` states for a ROM with delays. Any other file is read as a plain array.
    """
    (path, name), delays = split_spec(spec), rom.model.delays
    contents, first = read_contents(path), slice(delays + 1) if delays else 0
    columns = getattr(contents, "names", ())
    if rom.layout.columns and set(rom.layout.columns) <= set(columns):
        return contents.columns([columns.index(column) for column in rom.layout.columns])[first]
    if getattr(contents, "places", None):
        return _read_single_run(
            ReadingOptions(states=name or None), pathlib.Path(path), rom
        ).states[first]
    return read_array(spec)
