"""Greedy training, which runs the simulator at the parameters where the ROM is least certain.

This is the outlook in §6 of the paper. It alternates between the user's simulator and a
warm-started `fit`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.data.trajectory import Trajectory, check_runs
from jopinf.errors import require
from jopinf.fitting.fit import fit
from jopinf.model.coefficients import Interpolated
from jopinf.model.terms import Form, find_coefficients, parse_form
from jopinf.rom.bands import measure_spread
from jopinf.rom.rom import ROM
from jopinf.wording import Advice


class Greedy(NamedTuple):
    """The result of `greedy`.

    Attributes:
        rom: The last ROM that was fitted.
        runs: The initial runs, followed by the new ones in the order in which they were simulated.
        spreads: The `(steps, candidates)` spread of the posterior draws at each candidate
            parameter, before each new run. It is NaN for a candidate that already had a run.
    """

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
    """Fit a ROM, and add training runs one by one at the parameters where it is least certain.

    Each step draws models from the posterior of the operators and rolls them out at every candidate
    parameter that has no run yet. The spread at a candidate is the mean relative distance of these
    roll-outs from their median, where a diverged one counts as 1. The full model is simulated at
    the candidate with the largest spread, and the ROM is fitted again with the previous one as a
    warm start. Size the basis with `energy=`, so that it can grow.

    Args:
        simulate: A function that runs the full model at one entry of `candidates`, and returns a
            `Trajectory` whose `params` are that entry.
        candidates: The parameters to choose from, of shape `(count,)` or `(count, p)`.
        runs: The initial training runs. The roll-outs use the times and inputs of the first.
        form: The terms of the model, as in `fit`. Interpolated terms are not allowed, since their
            spread does not grow between the nodes.
        steps: The number of runs to add.
        x0: A function from a candidate to the full initial state of its roll-outs. By default all
            roll-outs begin at the first state of the first run.
        draws: The number of posterior draws at each candidate, 50 by default.
        **options: Further arguments of `fit`, except `order=2` and `delays`. The arguments `basis`
            and `start` apply to the first fit only.

    Returns:
        A named tuple `(rom, runs, spreads)`. It holds the final ROM, the list of the initial and
        the new runs, and the `(steps, count)` spreads before each new run, which are NaN for
        candidates that already had a run.

    Raises:
        ValueError: If the candidates do not match the runs' parameters, if fewer than `steps` of
            them are unused, if the form or the options are not allowed, or if the first fit fails.

    Warns:
        FitWarning: If any of the fits warns, or if a later fit fails. In that case `greedy` stops,
            and returns the previous ROM with all runs so far.

    Examples:
        Start from the two ends of a range of diffusivities, and add one run between them.

        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> heat = jopinf.problems.CubicHeat(nodes=101)
        >>> def simulate(kappa):
        ...     return heat.solve(kappa, end=0.2)
        >>> runs = [simulate(0.001), simulate(0.1)]
        >>> result = jopinf.greedy(
        ...     simulate, [0.003, 0.01, 0.03], runs, "ApG", steps=1, energy=0.99999
        ... )
        >>> len(result.runs), result.spreads.shape
        (3, (1, 3))
    """
    runs, candidates = check_runs(runs), np.asarray(candidates, float)
    param_rows, first_run = candidates.reshape(len(candidates), -1), runs[0]
    require(
        first_run.params is not None and first_run.params.size == param_rows.shape[1],
        f"candidates has {param_rows.shape[1]} parameter(s) in each row, but the runs have "
        f"params={first_run.params}.",
    )
    require(
        not find_coefficients(parse_form(form).terms, Interpolated),
        "interpolated operators are as sure between their nodes as on them, so their spread cannot "
        "guide a search; use a form that is affine in the parameters.",
    )
    require(
        options.get("order") in (None, 1) and not options.get("delays"),
        "greedy starts each prediction from one state, which order=2 and delays= cannot; choose "
        "the runs yourself, and fit with start=.",
    )
    is_unused = np.array(
        [not any(np.array_equal(row, run.params) for run in runs) for row in param_rows]
    )
    require(
        0 <= steps <= is_unused.sum(),
        f"steps is {steps}, but {is_unused.sum()} candidates are unused; add more.",
    )
    rom, spreads = fit(runs, form, **options), np.full((steps, len(param_rows)), np.nan)
    refit_options = {
        name: value for name, value in options.items() if name not in ("basis", "start")
    }
    for step in range(steps):
        for i in np.flatnonzero(is_unused):
            state = first_run.states[0] if x0 is None else x0(candidates[i])
            spreads[step, i] = measure_spread(rom, state, first_run, param_rows[i], draws)
        choice = int(np.nanargmax(spreads[step]))
        is_unused[choice] = False
        runs = check_runs([*runs, simulate(candidates[choice])])
        try:
            rom = fit(runs, form, start=rom, **refit_options)
        except ValueError as error:
            # The simulations were expensive, so they are returned even though the fit failed.
            Advice.of("greedy-stopped", reason=str(error).removesuffix(".")).warn()
            return Greedy(rom, runs, spreads[: step + 1])
    return Greedy(rom, runs, spreads)
