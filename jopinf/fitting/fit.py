"""The front door: from runs to a ROM."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jopinf.compute import Compute, Workers, one_blas_thread
from jopinf.data.basis import Basis
from jopinf.data.derivatives import Scheme
from jopinf.data.matching import agreeing
from jopinf.data.memory import Memory
from jopinf.data.reduction import Reduction, find_basis, reduce
from jopinf.data.rounding import on_one_step
from jopinf.data.trajectory import Trajectory, all_weights, inputs_of
from jopinf.data.transform import Transform
from jopinf.errors import one_of, require, warn
from jopinf.fitting import checks, choice
from jopinf.fitting.advice import doubts
from jopinf.fitting.decoder import curved
from jopinf.fitting.methods import Kept, compare
from jopinf.fitting.options import Options
from jopinf.fitting.readout import checked_form, judged_outputs, learn_outputs, readout_of
from jopinf.fitting.search import Driver
from jopinf.fitting.selection import Choose
from jopinf.fitting.training import Training
from jopinf.fitting.warm import carry_over
from jopinf.integrate.settings import Integrator
from jopinf.kernels.refinement import Refine
from jopinf.kernels.settings import Selection, Updates
from jopinf.kernels.tuning import Tune
from jopinf.model.coefficients import Interpolated, Params
from jopinf.model.model import Model
from jopinf.model.terms import Form, factors
from jopinf.rom.assessment import assessed, over_whole_runs
from jopinf.rom.domain import Domain, Start
from jopinf.rom.record import Record, Sample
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
            N state × input. A `p` after a letter multiplies it by the parameters, and
            `[p0]`, `[1/p]` or `[log p]` by one of them or a function of them.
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
        decoder: The degree of the map from reduced to full states. By default it is chosen if the
            rank is, and else 1.
        readout: The form of the outputs. By default it is chosen.
        choose: Caps on the rank, the degree and the time of the choice.
        start: A ROM to warm-start from, whose basis is kept and extended as needed; or a `Model`
            in the first modes of this fit's basis.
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
    earlier, before = checks.start(start, basis)
    if form is None and before is not None:  # a warm start settles what the model is
        form, delays = [*before.form, *before.known], delays or before.delays
        feedthrough = feedthrough or before.feedthrough
        discrete = before.step is not None if discrete is None else discrete
        order = before.stack - before.delays if order is None else order
    runs = agreeing(runs, earlier.layout if earlier else None)
    checks.trainable(runs, derivative, bool(discrete))
    runs = on_one_step(runs) if discrete else runs
    wanted = checks.basis(runs[0], rank, energy, basis, inner_product, transform, earlier)
    caps = checks.settings(choose, Choose, "choose")
    one_of("decoder", decoder, 1, 2, 3, None)
    search = checks.search(selection, integrator or (earlier and earlier.integrator), updates)
    options = Options(
        form=form,
        memory=Memory.of(1 if order is None else order, delays, feedthrough, before),
        derivative=derivative,
        discrete=bool(discrete),
        dtype=checks.precision(runs, dtype),
        method=method,
        weights=checks.weights(weights, method),
        search=search,
        tune=checks.switch(tune, Tune, "tune"),
        refine=checks.switch(refine, Refine, "refine"),
        compute=checks.settings(compute, Compute, "compute"),
        decoder=decoder,
        readout=checked_form(readout, runs),
    )
    if form is not None:
        options = checks.form(options, runs, before)
        checks.regression(options, runs, wanted.foreseen_rank(runs))

    chosen, notes = None, []
    with one_blas_thread(sum(run.states.size for run in runs) < 10**7):
        if form is None or not wanted.has_size:
            checks.open_choice(options, wanted, runs)
            kinds = choice.open_kinds(runs, options, discrete, order)
            chosen = choice.choose(runs, wanted, options, kinds, caps)
            options, singular_values = chosen.options, chosen.view.singular_values
            reduction, notes = chosen.view.reduction.truncate(chosen.rank), chosen.notes
        else:
            basis, snapshots, singular_values = find_basis(runs, wanted, options.compute)
            reduction = reduce(basis, snapshots)
    if reduction.basis.rank != wanted.foreseen_rank(runs):
        checks.regression(options, runs, reduction.basis.rank)
    if not options.discrete:
        checks.held_inputs(runs)

    training = Training.of(reduction, options)
    rom, kept = _learned(runs, reduction.basis, training, options, before)
    record = _with_basis(kept.record, reduction, singular_values)
    domain = dataclasses.replace(rom.domain, start=Start.of(reduction.runs[0], rom.model.delays))
    if earlier is not None and record.inherits:
        domain = domain.widened(earlier.domain, earlier.model)
    if chosen is not None:
        domain = dataclasses.replace(domain, chosen=not chosen.is_usual)
        record = dataclasses.replace(record, trials=chosen.trials)

    # A program that gives a form without parameters need not pass any to `predict`.
    with_params = form is None or bool(factors(rom.model.terms, (Params, Interpolated)))
    outputs = learn_outputs(training.runs, rom.model, options.readout, with_params)
    learned = readout_of(outputs, rom.model.rank, inputs_of(training.runs[0]).shape[1])
    rom = _on_device(dataclasses.replace(rom, readout=learned, domain=domain), options.dtype)
    record = over_whole_runs(rom, record, runs, reduction, kept.driver)
    if decoder != 1 and (decoder or not wanted.has_size):
        rom, record = curved(rom, record, runs, decoder, options)
        rom = _on_device(rom, options.dtype)

    record = assessed(rom, record, runs, reduction, kept.driver)
    record = dataclasses.replace(record, outputs=judged_outputs(record.accuracy, outputs))
    notes += [*record.warnings, *doubts(rom, record, runs[0], kept, training)]
    for message in notes:
        warn(message)
    record = dataclasses.replace(record, warnings=tuple(notes))
    return dataclasses.replace(rom, record=record)


def _learned(
    runs: Sequence[Trajectory],
    basis: Basis,
    training: Training,
    options: Options,
    start: Model | None,
) -> tuple[ROM, Kept]:
    """The searches for a settled form and basis. The ROM is still on the host."""
    empty, first = training.empty, training.data(next(iter(training.schemes)))
    checks.untraced(first)  # the user's functions may capture traced values
    with one_blas_thread(empty.matrix.shape[1] < 1000), Workers(options.compute) as workers:
        steps = min(map(len, training.runs)) - 1
        segments = min(options.search.selection.segments or 1, steps)
        driver = Driver.of(first, empty, options, workers, segments, warm=start is not None)
        covered = workers.start(functools.partial(Domain.of, runs, driver.problem.data, basis))
        kept = compare(driver, training, start and carry_over(start, empty))
        level = kept.record.levels[-1]
        if level.modes < basis.rank:  # a start was kept
            basis, data = basis.truncate(level.modes), driver.on_host.data.truncate(level.rank)
            covered = functools.partial(Domain.of, runs, data, basis)
        domain = covered()
    return ROM(
        level.model, basis, options.search.integrator, None, domain, None, runs[0].layout
    ), kept


def pod(
    runs: Trajectory | Sequence[Trajectory],
    *,
    rank: int | Sequence[int] | None = None,
    energy: float | None = None,
    inner_product: Any = None,
    transform: Transform | None = None,
    compute: Compute | None = None,
    dtype: Any = None,
) -> tuple[Basis, np.ndarray]:
    """The basis that `fit` would compute from these arguments, and its singular values."""
    runs = agreeing(runs, None)
    wanted = checks.basis(runs[0], rank, energy, None, inner_product, transform, None)
    require(wanted.has_size, "the basis has no size; give rank= or energy=.")
    dtype, compute = checks.precision(runs, dtype), checks.settings(compute, Compute, "compute")
    basis, _, singular_values = find_basis(runs, wanted, compute)
    return _on_device(basis, dtype), singular_values


def _with_basis(record: Record, reduction: Reduction, singular_values: np.ndarray) -> Record:
    basis, runs, residuals, *_ = reduction
    lost = all_weights(runs) @ np.concatenate(residuals)
    unlisted = max(float(lost - (singular_values[basis.rank :] ** 2).sum()), 0.0)
    sample = Sample.of(runs, record.levels[-1].modes)
    return dataclasses.replace(
        record, singular_values=singular_values, unlisted_energy=unlisted, sample=sample
    )


def _on_device(tree: Any, dtype: Any) -> Any:
    typed = jax.tree.map(lambda a: np.asarray(a, bool if a.dtype == bool else dtype), tree)
    return jax.device_put(typed)
