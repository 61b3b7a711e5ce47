"""The front door: from runs to a ROM."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jopinf import checks
from jopinf.compute import Compute, one_blas_thread
from jopinf.data.basis import Basis, find_basis, reduce
from jopinf.data.derivatives import Scheme, check_scheme, default_scheme
from jopinf.data.packing import empty_model, pack, resolve, snapshot_weights
from jopinf.data.trajectory import Trajectory, check_runs
from jopinf.data.transform import Transform
from jopinf.errors import require, warn
from jopinf.learn.contest import Plan, contest
from jopinf.learn.problem import Search, Updates
from jopinf.learn.refinement import Refine
from jopinf.learn.selection import Selection
from jopinf.learn.tuning import Tune
from jopinf.learn.warm import carry_over, keep_nodes
from jopinf.learn.weights import Weights, candidates
from jopinf.model.integrator import Integrator
from jopinf.model.model import Model
from jopinf.model.terms import Form, parse_form
from jopinf.rom import ROM, Readout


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
        inner_product: A vector, or a dense or sparse symmetric positive definite matrix.
        transform: Lifting, centring and scaling, and the variables of a state.
        method: "nested", "standard", or "auto", which runs both and keeps the better.
        weights: `(candidates, terms)` of the paper's ω, a function from the dimension to such an
            array, or a `Weights`. By default a grid derived from the data.
        derivative: An order of finite differences from 1 to 6, "forward", "trapezoid", or "weak".
            By default 4, or "weak" if the data is noisy. Runs that have `derivatives` use those.
        discrete: Learn x(k+1) = f(x(k)).
        start: A ROM to warm-start from, whose basis is kept and extended as needed; or a `Model`
            in the first modes of this fit's basis.
        updates: The number of iterative updates (Algorithm 2), or their settings.
        tune: Tune the weights by gradient descent on the roll-out error.
        refine: Refine the operators by gradient descent on the roll-out error.
        selection: How candidates are judged.
        integrator: The solver and its tolerances.
        compute: Memory, devices and progress bars.
        dtype: `jax.numpy.float32` to ask for single precision.

    Raises:
        ValueError: For bad input, before any long work.
        FitError: If no candidate is admissible.
    """
    runs = check_runs(runs)
    checks.trainable(runs, derivative, discrete)
    check_scheme(4 if derivative is None else derivative)
    dtype, compute = checks.precision(runs, dtype), checks.settings(compute, Compute, "compute")
    require(
        start is None or isinstance(start, ROM | Model),
        f"start must be a ROM or a jopinf.Model; found {type(start).__name__}.",
    )
    if isinstance(start, ROM):
        require(
            basis is None or basis is False,
            "start brings its own basis; drop basis=, or pass start=rom.model.",
        )
        basis, integrator = start.basis, integrator or start.integrator
    if isinstance(basis, Basis):
        _check_agreement(basis, inner_product, transform)
        transform = basis.transform
    transform = checks.settings(transform, Transform, "transform")
    checks.size(rank, energy, basis, transform.separate)
    search = Search(
        checks.settings(selection, Selection, "selection"),
        checks.settings(integrator, Integrator, "integrator"),
        updates if isinstance(updates, Updates) else Updates(updates),
    )
    weights = weights if isinstance(weights, Weights) else Weights(weights)
    plan = Plan(
        method,
        weights,
        search,
        checks.switch(tune, Tune, "tune"),
        checks.switch(refine, Refine, "refine"),
        compute,
    )

    earlier = start.model if isinstance(start, ROM) else start
    parts = [part for group in parse_form(form) for part in group]
    terms, known, widths = resolve(
        keep_nodes(parts, earlier, runs) if earlier else parts, runs, dtype
    )
    form = [*terms, *known]
    checks.covered(terms, runs, dtype)

    def check_at(size: int) -> None:
        rowwise = (
            weights.rows is not None
            or weights.ageing != 1
            or any(t.mask is not None for t in terms)
        )
        checks.memory(terms, widths, size, sum(map(len, runs)), rowwise)
        candidates(weights, empty_model(form, runs, size, dtype), size)

    if basis is False and transform.lift is None:
        check_at(int(np.sum(rank or np.prod(runs[0].states.shape[1:]))))
    elif (
        rank is not None
        and not transform.separate
        and np.max(rank) <= min(sum(map(len, runs)), np.prod(runs[0].states.shape[1:]))
    ):
        check_at(int(np.sum(rank)))
    with one_blas_thread(sum(run.states.size for run in runs) < 10**7):
        found, snapshots, singular_values = find_basis(
            runs,
            rank=rank,
            energy=energy,
            given=basis,
            inner_product=inner_product,
            transform=transform,
            compute=compute,
            extend=isinstance(start, ROM),
        )
        check_at(found.rank)
        reduced, residuals = reduce(found, snapshots)

    derivative = default_scheme(reduced) if derivative is None else derivative

    def packer(runs: Sequence[Trajectory]) -> Any:
        return pack(
            runs, form, derivative=derivative, discrete=discrete, residuals=residuals, dtype=dtype
        )

    guess = earlier and carry_over(earlier, packer(reduced).model)
    with one_blas_thread(empty_model(form, runs, found.rank, dtype).matrix.shape[1] < 1000):
        record = contest(reduced, packer, guess, plan)
    missed = (
        snapshots.weights @ np.concatenate(residuals) - (singular_values[found.rank :] ** 2).sum()
    )
    record = dataclasses.replace(
        record,
        singular_values=singular_values,
        unlisted_energy=max(float(missed), 0.0),
        derivative=derivative,
    )
    for message in record.warnings:
        warn(message)
    model = record.levels[-1].model
    arrays = found.truncate(model.rank), _readout(reduced, model.rank), _param_range(runs, start)
    found, readout, param_range = _on_device(arrays, dtype)
    inputs = 0 if runs[0].inputs is None else runs[0].inputs.shape[1]
    return ROM(
        jax.device_put(model), found, search.integrator, readout, param_range, inputs, record
    )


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
    runs, transform = check_runs(runs), checks.settings(transform, Transform, "transform")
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


def _on_device(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda a: jax.device_put(np.asarray(a, dtype)), tree)


def _check_agreement(basis: Basis, inner_product: Any, transform: Transform | None) -> None:
    """A basis brings its own inner product and transform, which may be repeated but not changed."""
    inner = basis.inner_product
    require(
        (inner_product is None or inner.checked(inner_product, basis.shape) == inner)
        and transform in (None, basis.transform),
        "inner_product or transform differs from that of the given basis or start; leave it out.",
    )


def _param_range(runs: Sequence[Trajectory], start: ROM | Model | None) -> np.ndarray:
    params = np.stack([np.zeros(0) if run.params is None else run.params for run in runs])
    if (
        isinstance(start, ROM)
        and start.param_range is not None
        and start.param_range.shape[1:] == params.shape[1:]
    ):
        params = np.vstack([params, start.param_range])
    return np.stack([params.min(0), params.max(0)])


def _readout(runs: Sequence[Trajectory], rank: int) -> Readout | None:
    """Least squares for y = offset + C x̂ + D u. The offset answers for any centring."""
    if runs[0].outputs is None:
        return None
    blocks = [
        [np.ones((len(r), 1)), r.states[:, :rank], *([] if r.inputs is None else [r.inputs])]
        for r in runs
    ]
    roots = np.sqrt(np.concatenate([snapshot_weights(run) for run in runs]))[:, None]
    rows, outputs = roots * np.block(blocks), roots * np.vstack([run.outputs for run in runs])
    sizes = np.abs(rows).max(0)
    sizes[sizes == 0] = 1
    solution = np.linalg.lstsq(rows / sizes, outputs, rcond=1e-10)[0].T / sizes
    return Readout(solution[:, 0], solution[:, 1 : rank + 1], solution[:, rank + 1 :])
