"""The work of `jopinf predict`."""

import math
import pathlib
from typing import Any, NamedTuple

import numpy as np

from jopinf import limits
from jopinf.cli.options import Reading, numbers
from jopinf.data.trajectory import Trajectory
from jopinf.errors import FitError, require
from jopinf.io.reading import contents_of, read_array, split_spec
from jopinf.io.writing import by_rows, write_arrays
from jopinf.kernels.scoring import Status
from jopinf.model.drive import Samples
from jopinf.model.tracing import on_host
from jopinf.rom.bands import ensemble
from jopinf.rom.following import matched, start_of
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
        run, delays = self.data and _one_run(self.reading, self.data, rom), rom.model.delays
        found: dict[str, Any] = {"held": run.held if run else self.reading.holding()}
        if not run:
            found["ts"] = numbers(str(self.times), "--times")
            found["params"] = next(iter(self.reading.parameters()), None)
        else:
            found |= {"params": run.params} | ({} if self.initial else start_of(rom, run))
            found["ts"], found["inputs"] = ts, _ = self._schedule(run, delays)
            require(
                self.initial
                or np.isclose(ts[0], run.ts[delays], rtol=1e-12, atol=1e-9 * np.ptp(ts)),
                "--times must begin where the data file does, or --initial must give the state at "
                "its first time.",
            )
        given = {"x0": self.initial, "velocity": self.velocity}
        return found | {name: read_state(spec, rom) for name, spec in given.items() if spec}

    def _schedule(self, run: Trajectory, delays: int) -> tuple[np.ndarray, Any]:
        """The times of a prediction, and the run's inputs."""
        inputs = None if run.inputs is None else Samples(run.ts, run.inputs)
        if self.times is not None:
            return numbers(self.times, "--times"), inputs
        if self.until is None:
            return run.ts[delays:], inputs
        step, span = np.ptp(run.ts) / max(len(run) - 1, 1), self.until - run.ts[0]
        require(
            (delays + 0.999) * step < span < limits.MOST_TIMES * step,
            f"--until must lie between one and 10⁷ steps of {step:g} after the run's start, "
            f"{run.ts[0]:g}.",
        )
        return run.ts[0] + step * np.arange(delays, int(span / step + 1e-6) + 1), inputs


def run_prediction(
    rom: ROM, request: Request, draws: int, output: pathlib.Path, force: bool
) -> tuple[dict[str, Any], str]:
    """Write the prediction, and return what was done as data and as text."""
    arguments = request.arguments(rom)
    ts = arguments["ts"]
    if draws:
        limits.prediction(ts.size, 3 * math.prod(rom.basis.field))
        limits.draws(draws, ts.size, rom.model.rank)
    found = rom.predict(**arguments)
    if not found.ok:
        raise FitError(
            "the prediction ran out of steps, so nothing was written; shorten it."
            if found.status == Status.OUT_OF_STEPS
            else "the prediction diverged, so nothing was written; shorten it, or fit again with a "
            "lower rank or --refine."
        )
    reduced, outputs = np.asarray(found.reduced), on_host(found.outputs)
    states = by_rows(lambda rows: _decoded(rom, reduced[rows]), ts.size)
    arrays: dict[str, Any] = {"states": states, "outputs": outputs}
    result = {"output": str(output), "times": ts.size, "state_shape": rom.basis.field, "ok": True}
    text = f"Saved {ts.size} states, from t = {ts[0]:g} to {ts[-1]:g}, to {output}"
    if draws:
        drawn = ensemble(rom, draws=draws, **arguments)
        arrays["lower"], _, arrays["upper"] = drawn.band()
        result["diverged_draws"] = drawn.diverged
        text += f"; {drawn.diverged:.1%} of the draws diverged"
    write_arrays(output, ts, arrays, rom.layout, force)
    return result, text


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
