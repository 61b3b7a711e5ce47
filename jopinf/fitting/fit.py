"""The front door: from runs to a ROM."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jopinf.compute import Compute, Workers, one_blas_thread
from jopinf.data.basis import Basis, find_basis, reduce
from jopinf.data.derivatives import WIDEST, Scheme, is_coarse, noise, rivals
from jopinf.data.matching import agreeing
from jopinf.data.memory import Memory
from jopinf.data.packing import Data, pack, pack_runs, resolve
from jopinf.data.trajectory import Trajectory, snapshot_weights
from jopinf.data.transform import Transform
from jopinf.errors import warn
from jopinf.fitting import checks, scales
from jopinf.fitting.diagnosis import Material
from jopinf.fitting.driver import Plan
from jopinf.fitting.holdout import hold_out
from jopinf.fitting.methods import compare
from jopinf.fitting.warm import carry_over, keep_nodes
from jopinf.integrate.settings import Integrator
from jopinf.kernels.refinement import Refine
from jopinf.kernels.settings import Search, Selection, Updates
from jopinf.kernels.tuning import Tune
from jopinf.kernels.weights import Weights
from jopinf.model.model import Model
from jopinf.model.terms import Form, parse_form
from jopinf.rom.domain import Domain
from jopinf.rom.readout import learn_readout
from jopinf.rom.record import Sample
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
    runs = agreeing(runs, start.layout if isinstance(start, ROM) else None)
    checks.trainable(runs, derivative, discrete)
    dtype, compute = checks.precision(runs, dtype), checks.settings(compute, Compute, "compute")
    checks.start(start, basis)
    if isinstance(start, ROM):
        basis, integrator = start.basis, integrator or start.integrator
    inner_product = checks.inner_product(inner_product, runs[0])
    transform = checks.transform(transform, basis, inner_product, runs[0])
    checks.size(rank, energy, basis, transform.separate)
    selection = checks.settings(selection, Selection, "selection")
    integrator = checks.settings(integrator, Integrator, "integrator")
    plan = Plan(
        method,
        weights if isinstance(weights, Weights) else Weights(weights),
        Search(
            selection, integrator, updates if isinstance(updates, Updates) else Updates(updates)
        ),
        checks.switch(tune, Tune, "tune"),
        checks.switch(refine, Refine, "refine"),
        compute,
    )
    earlier = start.model if isinstance(start, ROM) else start
    memory = Memory(
        order, delays, None if earlier is None or earlier.rate is None else float(earlier.rate)
    )
    memory.check(form, runs, discrete, earlier)
    form = _settled_form(form, hold_out(runs, selection)[0], earlier, dtype)
    checks.form(form, runs, discrete, plan.weights, dtype)
    if foreseen := _foreseen_rank(runs, rank, basis, transform):
        checks.regression(form, runs, foreseen, memory, plan.weights, dtype)

    with one_blas_thread(sum(run.states.size for run in runs) < 10**7):
        basis, snapshots, singular_values = find_basis(
            runs, rank=rank, energy=energy, given=basis, inner_product=inner_product,
            transform=transform, compute=compute, extend=isinstance(start, ROM),
        )  # fmt: skip
        if basis.rank != foreseen:
            checks.regression(form, runs, basis.rank, memory, plan.weights, dtype)
        reduced, residuals = reduce(basis, snapshots)

    memory, stacked = memory.applied(reduced)
    form = memory.terms(form, basis.rank, 0 if runs[0].inputs is None else runs[0].inputs.shape[1])
    lacks = [part[memory.kept(run)] for part, run in zip(residuals, reduced, strict=True)]
    material = _material(stacked, lacks, form, memory, derivative, discrete, selection, dtype)
    data = material.data(next(iter(material.schemes)))
    material = material._replace(lacking=scales.lacking_degrees(data.model.form, basis))
    with one_blas_thread(data.model.matrix.shape[1] < 1000), Workers(compute) as workers:
        record = compare(material, earlier and carry_over(earlier, data.model), plan, workers)
        model = record.levels[-1].model
        basis = basis.truncate(model.rank // model.stack)
        domain = Domain.of(runs, data.truncate(model.rank), basis)

    lost = snapshots.weights @ np.concatenate(residuals)
    unlisted = max(float(lost - (singular_values[reduced[0].states.shape[1] :] ** 2).sum()), 0.0)
    record = dataclasses.replace(
        record,
        singular_values=singular_values,
        unlisted_energy=unlisted,
        sample=Sample.of(reduced, basis.rank),
    )
    if isinstance(start, ROM) and record.inherits:
        domain = domain.widened(start.domain, start.model)
    parts = model, basis, learn_readout(stacked, model.rank), domain
    model, basis, readout, domain = _on_device(parts, dtype)
    rom = ROM(model, basis, integrator, readout, domain, layout=runs[0].layout)
    notes = (*record.warnings, *scales.neglected(rom, runs[0]))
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
    inner_product = checks.inner_product(inner_product, runs[0])
    transform = checks.transform(transform, None, inner_product, runs[0])
    dtype = checks.precision(runs, dtype)
    checks.size(rank, energy, None, transform.separate)
    basis, _, singular_values = find_basis(
        runs,
        rank=rank,
        energy=energy,
        given=None,
        inner_product=inner_product,
        transform=transform,
        compute=checks.settings(compute, Compute, "compute"),
    )
    return _on_device(basis, dtype), singular_values


def _material(
    runs: Sequence[Trajectory],
    residuals: Sequence[np.ndarray],
    form: Form,
    memory: Memory,
    derivative: Scheme | None,
    discrete: bool,
    selection: Selection,
    dtype: Any,
) -> Material:
    training, judging = hold_out(runs, selection)
    schemes = {derivative or 4: 1.0} if derivative or discrete else rivals(training)
    guessed = [i for i, run in enumerate(runs) if run.held is None and run.holds_inputs]
    if guessed and not discrete:
        warn(
            f"the inputs of runs {guessed} only jump between constant levels, so each sample was "
            "taken to hold until the next; settle it with Trajectory(held=True) or held=False."
        )

    @functools.cache
    def data(scheme: Scheme) -> Data:
        options: Any = {"discrete": discrete, "residuals": residuals, "dtype": dtype}
        packed = pack(training, form, derivative=scheme, **options)
        packed = packed._replace(model=memory.marked(packed.model))
        return packed.in_size_class(WIDEST if len(schemes) > 1 else 1)  # rivals share a program

    judged, size = (
        pack_runs(judging, residuals, dtype),
        np.median([noise(run, memory.stack) for run in runs]),
    )
    return Material(data, schemes, judged, float(size), is_coarse(runs))


def _on_device(tree: Any, dtype: Any) -> Any:
    return jax.device_put(
        jax.tree.map(lambda a: np.asarray(a, bool if a.dtype == bool else dtype), tree)
    )


def _settled_form(
    form: Form, training: Sequence[Trajectory], start: Model | None, dtype: Any
) -> list[Any]:
    """The form, with nodes for any interpolation at the runs that it learns from."""
    runs = [run for run in training if snapshot_weights(run).any()]
    parts = [part for group in parse_form(form) for part in group]
    terms, known, _ = resolve(keep_nodes(parts, start, runs) if start else parts, runs, dtype)
    return [*terms, *known]


def _foreseen_rank(runs: Sequence[Trajectory], rank: Any, basis: Any, transform: Transform) -> int:
    """The rank, where it is clear before the POD and the data can supply it; else 0."""
    entries = int(np.prod(runs[0].states.shape[1:]))
    if transform.lift or transform.separate:
        return 0
    if basis is False:
        return min(rank or entries, entries)
    return rank if rank and rank <= min(sum(map(len, runs)), entries) else 0
