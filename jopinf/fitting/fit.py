"""The front door: from runs to a ROM."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jopinf import progress
from jopinf.compute import Compute, Workers, one_blas_thread
from jopinf.data.derivatives import Scheme
from jopinf.data.trajectory import Trajectory
from jopinf.data.transform import Transform
from jopinf.fitting.advice import Advisor
from jopinf.fitting.assembly import assemble
from jopinf.fitting.candidates import Choose
from jopinf.fitting.checks import check_arguments
from jopinf.fitting.evaluation import Evaluator
from jopinf.fitting.neighbours import select
from jopinf.fitting.selection import Table
from jopinf.integrate.settings import Integrator
from jopinf.kernels.refinement import Refine
from jopinf.kernels.settings import Selection, Updates
from jopinf.kernels.tuning import Tune
from jopinf.model.model import Model
from jopinf.model.terms import Form
from jopinf.rom.rom import ROM


def fit(
    runs: Trajectory | Sequence[Trajectory],
    form: Form | None = None,
    *,
    rank: int | Sequence[int] | None = None,
    energy: float | None = None,
    basis: Any = None,
    inner_product: Any = None,
    transform: Transform | None = None,
    method: str = "auto",
    weights: Any = None,
    derivative: Scheme | None = None,
    discrete: bool | None = None,
    order: int | None = None,
    delays: int = 0,
    feedthrough: bool = False,
    held: Any = None,
    decoder: int | None = None,
    readout: Form | None = None,
    choose: Choose | None = None,
    start: ROM | Model | None = None,
    updates: int | Updates = 0,
    tune: bool | Tune = False,
    refine: bool | Refine = False,
    selection: Selection | None = None,
    integrator: Integrator | None = None,
    compute: Compute | None = None,
    dtype: Any = None,
) -> ROM:
    """Learn a reduced-order model from one run or several.

    Whatever of the form and the rank is not given is chosen, and with it the centring, the scales
    and the kind of model. `rom.record.trials` lists what was tried.

    Args:
        runs: The training data.
        form: A list of `Term`, or letters: c constant, A linear, H quadratic, G cubic, B input,
            N state × input. A `p` after a letter multiplies it by the parameters; `[p0]`, `[1/p]`,
            `[log p]`, `[p0^2]`, `[p0*p1]` or `[p0/p1]` by a function of them; and `[~p0]` or
            `[~p]` interpolates it between the runs.
        rank: The size of the POD basis.
        energy: Or the share of the squared singular values that it must hold.
        basis: Or a given basis, `(n, r)` or `rom.basis`; False if the states are already reduced.
            With `rank`, only its first modes are used.
        inner_product: A vector, or a dense or sparse symmetric positive definite matrix; or
            "volumes", for the cells of the mesh that the runs were read from.
        transform: Lifting, centring and scaling, and the variables of a state.
        method: "nested", "standard", or "auto", which runs both and keeps the better.
        weights: `(candidates, terms)` of the paper's ω, a function from the dimension to such an
            array, or a `Weights`. By default a grid derived from the data.
        derivative: An order of finite differences from 1 to 6, "forward", "trapezoid", "compact"
            (of order 8), "compact16", or "weak". By default those that suit the data compete. Runs
            that have `derivatives` use those.
        discrete: Learn x(k+1) = f(x(k)).
        order: With 2, the states are positions, and the form gives their acceleration from them
            and their velocities: the runs' `derivatives`, or else estimates.
        delays: With `discrete`, the next state also depends on this many earlier states and inputs.
        feedthrough: With `discrete`, it also depends on the next input, as for a sensor that
            answers within the same sample.
        held: As in `Trajectory`, for the runs that do not say how their inputs hold.
        decoder: The degree of the map from reduced to full states. By default it is chosen if the
            rank is, and else 1.
        readout: The form of the outputs. By default it is chosen.
        choose: Caps on the rank, the degree and the time of the choice.
        start: A ROM to warm-start from, whose basis is kept and extended as needed; or a `Model`
            in the first modes of this fit's basis. Where its own form or rank was chosen, it
            competes with a new choice.
        updates: The number of iterative updates (Algorithm 2), or their settings.
        tune: Tune the weights by gradient descent on the roll-out error.
        refine: Refine the operators by descent on the roll-out error.
        selection: How candidates are judged.
        integrator: The solver and its tolerances.
        compute: Memory, devices and progress bars.
        dtype: `jax.numpy.float32` to ask for single precision.

    Raises:
        ValueError: For bad input, before any long work.
        FitError: If no candidate is admissible.
    """
    runs, options = check_arguments(runs, dict(locals()))
    is_small = sum(run.states.size for run in runs) < 10**7
    with Workers(options.compute) as workers:
        with one_blas_thread(is_small):
            evaluator = Evaluator(runs, options, workers)
        is_small = is_small if options.chooses else evaluator.count_columns(evaluator.first) < 1000
        with one_blas_thread(is_small):
            shows = options.compute.progress if options.chooses else False
            with progress.bar("choosing", None, shows) as advance:
                table = Table(evaluator, lambda label: advance(0, label))
                winner = select(table)
            rom, record = assemble(table, winner)
            advice = (*record.advice, *Advisor(table, winner, rom, record).list_advice())
    for one in advice:
        one.warn()
    record = dataclasses.replace(record, advice=advice, warnings=(*(a.in_words() for a in advice),))
    return dataclasses.replace(rom, record=record)
