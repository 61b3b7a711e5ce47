"""Greedy training: run the simulator where the ROM is least sure."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.data.trajectory import Trajectory, check_runs
from jopinf.errors import require
from jopinf.fitting.fit import fit
from jopinf.model.coefficients import Interpolated
from jopinf.model.terms import Form, factors, parse_form
from jopinf.rom.bands import measure_spread
from jopinf.rom.rom import ROM
from jopinf.wording import Advice


class Greedy(NamedTuple):
    """The final ROM, every run, and the spread at each candidate before each new run."""

    rom: ROM
    runs: list[Trajectory]
    spreads: Float[np.ndarray, "steps candidates"]


def greedy(
    simulate: Callable[[Any], Trajectory],
    candidates: Any,
    runs: Trajectory | Sequence[Trajectory],
    form: Form,
    *,
    steps: int,
    x0: Callable[[Any], Any] | None = None,
    draws: int = 50,
    **options: Any,
) -> Greedy:
    """Add `steps` runs, each at the candidate parameter where the posterior's draws spread most.

    After each run the fit is warm-started. Size the basis with `energy=`, so that it can grow.

    Args:
        simulate: Runs the full model at one parameter, and returns a `Trajectory` with it.
        candidates: The parameters to choose from, `(count,)` or `(count, p)`.
        runs: The first runs. The first of them lends its times and inputs to the predictions.
        form: As in `fit`.
        steps: The number of runs to add.
        x0: The initial state as a function of the parameter; by default the first run's.
        draws: Posterior draws for each candidate.
        options: Further arguments of `fit`.
    """
    runs, candidates = check_runs(runs), np.asarray(candidates, float)
    table, first = candidates.reshape(len(candidates), -1), runs[0]
    require(
        first.params is not None and first.params.size == table.shape[1],
        f"candidates has {table.shape[1]} parameter(s) in each row, but the runs have "
        f"params={first.params}.",
    )
    require(
        not factors(parse_form(form).terms, Interpolated),
        "interpolated operators are as sure between their nodes as on them, so their spread cannot "
        "guide a search; use a form that is affine in the parameters.",
    )
    require(
        options.get("order") in (None, 1) and not options.get("delays"),
        "greedy starts each prediction from one state, which order=2 and delays= cannot; choose "
        "the runs yourself, and fit with start=.",
    )
    unused = np.array([not any(np.array_equal(row, run.params) for run in runs) for row in table])
    require(
        0 <= steps <= unused.sum(),
        f"steps is {steps}, but {unused.sum()} candidates are unused; add more.",
    )
    rom, spreads = fit(runs, form, **options), np.full((steps, len(table)), np.nan)
    later = {name: value for name, value in options.items() if name not in ("basis", "start")}
    for step in range(steps):
        for i in np.flatnonzero(unused):
            state = first.states[0] if x0 is None else x0(candidates[i])
            spreads[step, i] = measure_spread(rom, state, first, table[i], draws)
        choice = int(np.nanargmax(spreads[step]))
        unused[choice] = False
        runs = check_runs([*runs, simulate(candidates[choice])])
        try:
            rom = fit(runs, form, start=rom, **later)
        except ValueError as error:  # the runs were expensive: hand them back
            Advice.of("greedy-stopped", reason=str(error).removesuffix(".")).warn()
            return Greedy(rom, runs, spreads[: step + 1])
    return Greedy(rom, runs, spreads)
