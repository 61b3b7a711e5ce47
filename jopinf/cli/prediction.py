"""The work of `jopinf predict`."""

import math
import pathlib
from typing import Any, NamedTuple

import numpy as np

from jopinf import limits
from jopinf.cli.loads import holds_states, open_table, read_loads
from jopinf.cli.options import Reading, numbers
from jopinf.data.trajectory import Trajectory
from jopinf.errors import FitError, notice, require
from jopinf.io.reading import contents_of, read_array, split_spec
from jopinf.io.writing import by_rows, write_arrays
from jopinf.kernels.scoring import Status
from jopinf.model.drive import Samples
from jopinf.model.tracing import on_host
from jopinf.rom.bands import ensemble
from jopinf.rom.error_bars import decode_std
from jopinf.rom.following import matched, start_of
from jopinf.rom.prediction import Prediction
from jopinf.rom.rom import ROM


class Request(NamedTuple):
    """The command's options that say what to predict."""

    data: pathlib.Path | None
    until: float | None
    times: str | None
    initial: str | None
    velocity: str | None
    reading: Reading

    def arguments(self, rom: ROM) -> dict[str, Any]:
        """Those of `predict`."""
        found: dict[str, Any] = {"held": self.reading.holding()}
        if not self.data:
            found["ts"] = numbers(str(self.times), "--times")
            found["params"] = next(iter(self.reading.parameters()), None)
        elif holds_states(self.data, rom, self.reading):
            run, delays = _one_run(self.reading, self.data, rom), rom.model.delays
            found |= {"held": run.held, "params": run.params}
            found |= {} if self.initial else start_of(rom, run)
            found["ts"] = ts = self._schedule(run.ts, delays)
            found["inputs"] = None if run.inputs is None else Samples(run.ts, run.inputs)
            require(
                self.initial
                or np.isclose(ts[0], run.ts[delays], rtol=1e-12, atol=1e-9 * np.ptp(ts)),
                "--times must begin where the data file does, or --initial must give the state at "
                "its first time.",
            )
        else:
            loads = read_loads(open_table(self.data, self.reading), rom, self.reading)
            found["ts"] = ts = self._schedule(loads.ts, rom.model.delays)
            found |= loads.list_arguments(rom, ts, found["held"])
            found |= {} if self.initial else _recall_start(rom, self.data)
        given = {"x0": self.initial, "velocity": self.velocity}
        return found | {name: read_state(spec, rom) for name, spec in given.items() if spec}

    def _schedule(self, ts: np.ndarray, delays: int) -> np.ndarray:
        """Return the times of a prediction, from those of the file."""
        if self.times is not None:
            return numbers(self.times, "--times")
        if self.until is None:
            return ts[delays:]
        step, span = np.ptp(ts) / max(ts.size - 1, 1), self.until - ts[0]
        require(
            (delays + 0.999) * step < span < limits.MOST_TIMES * step,
            f"--until must lie between one and 10⁷ steps of {step:g} after the run's start, "
            f"{ts[0]:g}.",
        )
        return ts[0] + step * np.arange(delays, int(span / step + 1e-6) + 1)


def _recall_start(rom: ROM, data: pathlib.Path) -> dict[str, Any]:
    """Return the state and any velocity with which the first training run began."""
    start = rom.domain.start
    if start is None:
        raise ValueError(f"{data} holds no states; give the start with --initial.")
    notice(f"{data} holds no states, so the run starts as the first training run did; or give x0=.")
    x0, velocity = start.decode(rom.basis, rom.model.delays)
    return {"x0": x0, "velocity": velocity}


def run_prediction(
    rom: ROM, request: Request, draws: int, std: bool, output: pathlib.Path, force: bool
) -> tuple[dict[str, Any], str]:
    """Write the prediction, and return what was done as data and as text."""
    arguments = request.arguments(rom)
    ts = arguments["ts"]
    if draws:
        limits.prediction(ts.size, 3 * math.prod(rom.basis.field))
        limits.draws(draws, ts.size, rom.model.rank)
    found = rom.predict(**arguments, std=std)
    if not found.ok:
        raise FitError(
            "the prediction ran out of steps, so nothing was written; shorten it."
            if found.status == Status.OUT_OF_STEPS
            else "the prediction diverged, so nothing was written; shorten it, or fit again with a "
            "lower rank or --refine."
        )
    arrays = list_arrays(rom, found)
    result = {"output": str(output), "times": ts.size, "state_shape": rom.basis.field, "ok": True}
    result["extrapolated"] = bool(found.extrapolated)
    text = f"Saved {ts.size} states, from t = {ts[0]:g} to {ts[-1]:g}, to {output}"
    if draws:
        drawn = ensemble(rom, draws=draws, **arguments)
        arrays["lower"], _, arrays["upper"] = drawn.band()
        result["diverged_draws"] = drawn.diverged
        text += f"; {drawn.diverged:.1%} of the draws diverged"
    write_arrays(output, ts, arrays, rom.layout, force)
    return result, text


def list_arrays(rom: ROM, found: Prediction) -> dict[str, Any]:
    """Return what there is to write of a prediction. Fields are decoded a few rows at a time."""
    reduced, variance = np.asarray(found.reduced), found._variance
    states = by_rows(lambda rows: _decoded(rom, reduced[rows]), len(reduced))
    arrays: dict[str, Any] = {"states": states, "outputs": on_host(found.outputs)}
    if variance is not None:
        arrays["std"] = by_rows(
            lambda rows: decode_std(rom.basis.current(), variance.take(rows), reduced[rows]),
            len(reduced),
        )
        arrays["outputs_std"] = on_host(found.outputs_std)
    return arrays


def _decoded(rom: ROM, reduced: np.ndarray) -> Any:
    """With an axis more, so that a few rows of a large state are not padded to many."""
    return np.asarray(rom.basis.decode(reduced[None]))[0]


def _one_run(reading: Reading, data: pathlib.Path, rom: ROM) -> Trajectory:
    (_, run), *others = reading.read([data], rom.layout)
    require(not others, f"{data} holds {len(others) + 1} runs; choose one with --runs.")
    return matched(rom, run)


def read_state(spec: str, rom: ROM) -> Any:
    """An array; or the first state in a file that names its fields or columns as the ROM does."""
    (path, name), delays = split_spec(spec), rom.model.delays
    contents, first = contents_of(path), slice(delays + 1) if delays else 0
    columns = getattr(contents, "names", ())
    if rom.layout.columns and set(rom.layout.columns) <= set(columns):
        return contents.columns([columns.index(column) for column in rom.layout.columns])[first]
    if getattr(contents, "places", None):
        return _one_run(Reading(states=name or None), pathlib.Path(path), rom).states[first]
    return read_array(spec)
