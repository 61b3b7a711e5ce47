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
from jopinf.data.trajectory import Trajectory, snapshot_weights
from jopinf.data.transform import Transform
from jopinf.errors import warn
from jopinf.fitting import checks
from jopinf.fitting.driver import Driver
from jopinf.fitting.methods import compare
from jopinf.fitting.options import Options
from jopinf.fitting.scales import neglected
from jopinf.fitting.training import Training
from jopinf.fitting.warm import carry_over
from jopinf.integrate.settings import Integrator
from jopinf.kernels.refinement import Refine
from jopinf.kernels.settings import Selection, Updates
from jopinf.kernels.tuning import Tune
from jopinf.model.model import Model
from jopinf.model.terms import Form
from jopinf.rom.domain import Domain
from jopinf.rom.readout import learn_readout
from jopinf.rom.record import Record, Sample
from jopinf.rom.rom import ROM


def fit(
    runs: Trajectory | Sequence[Trajectory],
    form: Form,
    *,
    rank: int | Sequence[int] | None = None,
    energy: float | None = None,
    basis: Any = None,
    inner_product: Any = None,
    transform: Transform | None = None,
    method: str = "auto",
    weights: Any = None,
    derivative: Scheme | None = None,
    discrete: bool = False,
    order: int = 1,
    delays: int = 0,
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

    Args:
        runs: The training data.
        form: A list of `Term`, or letters: c constant, A linear, H quadratic, G cubic, B input,
            N state × input. A `p` after a letter multiplies it by the parameters.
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
    runs = agreeing(runs, earlier.layout if earlier else None)
    checks.trainable(runs, derivative, discrete)
    wanted = checks.basis(runs[0], rank, energy, basis, inner_product, transform, earlier)
    search = checks.search(selection, integrator or (earlier and earlier.integrator), updates)
    options = Options(
        form=form,
        memory=Memory.of(order, delays, before),
        derivative=derivative,
        discrete=discrete,
        dtype=checks.precision(runs, dtype),
        method=method,
        weights=checks.weights(weights, method),
        search=search,
        tune=checks.switch(tune, Tune, "tune"),
        refine=checks.switch(refine, Refine, "refine"),
        compute=checks.settings(compute, Compute, "compute"),
    )
    options = checks.form(options, runs, before)
    checks.regression(options, runs, wanted.foreseen_rank(runs))

    with one_blas_thread(sum(run.states.size for run in runs) < 10**7):
        basis, snapshots, singular_values = find_basis(runs, wanted, options.compute)
        if basis.rank != wanted.foreseen_rank(runs):
            checks.regression(options, runs, basis.rank)
        reduction = reduce(basis, snapshots)
    training = Training.of(reduction, options)

    empty, first = training.empty, training.data(next(iter(training.schemes)))
    checks.untraced(first)  # the user's functions may capture traced values
    with one_blas_thread(empty.matrix.shape[1] < 1000), Workers(options.compute) as workers:
        steps = min(map(len, training.runs)) - 1
        segments = min(search.selection.segments or 1, steps)
        driver = Driver.of(first, empty, options, workers, segments, warm=before is not None)
        covered = workers.start(functools.partial(Domain.of, runs, driver.problem.data, basis))
        record = compare(driver, training, before and carry_over(before, empty))
        record = _with_basis(record, reduction, singular_values)
        model, modes = record.levels[-1].model, record.levels[-1].modes
        if modes < basis.rank:  # a start was kept
            basis, data = basis.truncate(modes), driver.on_host.data.truncate(model.rank)
            covered = functools.partial(Domain.of, runs, data, basis)
        domain, readout = covered(), learn_readout(training.runs, model.rank)

    if earlier is not None and record.inherits:
        domain = domain.widened(earlier.domain, earlier.model)
    rom = ROM(model, basis, readout=readout, domain=domain, layout=runs[0].layout)
    rom = dataclasses.replace(_on_device(rom, options.dtype), integrator=search.integrator)
    notes = (*record.warnings, *neglected(rom, runs[0]))
    for message in notes:
        warn(message)
    return dataclasses.replace(rom, record=dataclasses.replace(record, warnings=notes))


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
    dtype, compute = checks.precision(runs, dtype), checks.settings(compute, Compute, "compute")
    basis, _, singular_values = find_basis(runs, wanted, compute)
    return _on_device(basis, dtype), singular_values


def _with_basis(record: Record, reduction: Reduction, singular_values: np.ndarray) -> Record:
    basis, runs, residuals = reduction
    lost = np.concatenate([snapshot_weights(run) for run in runs]) @ np.concatenate(residuals)
    unlisted = max(float(lost - (singular_values[basis.rank :] ** 2).sum()), 0.0)
    sample = Sample.of(runs, record.levels[-1].modes)
    return dataclasses.replace(
        record, singular_values=singular_values, unlisted_energy=unlisted, sample=sample
    )


def _on_device(tree: Any, dtype: Any) -> Any:
    typed = jax.tree.map(lambda a: np.asarray(a, bool if a.dtype == bool else dtype), tree)
    return jax.device_put(typed)
