"""The checks that `fit` makes before any long work."""

import itertools
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jopinf.data.basis import Basis
from jopinf.data.derivatives import check_scheme
from jopinf.data.packing import empty_model, resolve
from jopinf.data.reduction import Wanted
from jopinf.data.trajectory import Trajectory, check_resolution, params_of, snapshot_weights
from jopinf.data.transform import Transform
from jopinf.errors import ENABLE_X64, one_of, require, warn
from jopinf.fitting.options import Options
from jopinf.fitting.warm import keep_nodes
from jopinf.integrate.settings import Integrator
from jopinf.kernels.problem import held_runs
from jopinf.kernels.settings import Search, Selection, Updates
from jopinf.kernels.weights import Weights, candidates
from jopinf.limits import machine_memory
from jopinf.model.coefficients import Interpolated, Intervals, Moment, Params
from jopinf.model.model import Model
from jopinf.model.terms import Term, count_monomials, factors, parse_form
from jopinf.model.tracing import is_traced, on_host, require_precision
from jopinf.rom.rom import ROM


def settings(value: Any, kind: Any, name: str) -> Any:
    """A settings object, or its defaults for None."""
    require(
        value is None or isinstance(value, kind),
        f"{name} must be a jopinf.{kind.__name__}(…); found {value!r}.",
    )
    return kind() if value is None else value


def search(selection: Any, integrator: Any, updates: Any) -> Search:
    return Search(
        settings(selection, Selection, "selection"),
        settings(integrator, Integrator, "integrator"),
        updates if isinstance(updates, Updates) else Updates(updates),
    )


def switch(value: Any, kind: Any, name: str) -> Any:
    """A settings object; its defaults for True; None for False."""
    return settings(None if value is True else value, kind, name) if value else None


def weights(given: Any, method: str) -> Weights:
    one_of("method", method, "auto", "nested", "standard")
    found = given if isinstance(given, Weights) else Weights(given)
    require(
        method != "standard" or not found.frozen,
        "standard OpInf has no earlier entries to freeze; use method='nested'.",
    )
    return found


def precision(runs: Sequence[Trajectory], dtype: Any) -> np.dtype:
    """The precision of the fit, in which no data is truncated unasked."""
    x64 = jax.enable_x64.value
    if dtype is None:
        narrow = all(run.states.dtype.itemsize <= 4 for run in runs)
        require(
            x64 or narrow,
            f"the states are 64-bit, which JAX would truncate; {ENABLE_X64}, or ask for float32 "
            "with dtype=jax.numpy.float32.",
        )
        dtype = np.float64 if x64 else np.float32
    dtype = np.dtype(dtype)
    require(dtype in (np.float32, np.float64), f"dtype must be float32 or float64; found {dtype}.")
    require_precision(dtype, "dtype")
    for i, run in enumerate(runs):
        check_resolution(run.ts, dtype, f"ts of trajectory {i}")
    return dtype


def untraced(values: Any) -> None:
    require(
        not is_traced(values),
        "fit cannot run under jit, vmap or grad; use the pure functions in jopinf.kernels.",
    )


def trainable(runs: Sequence[Trajectory], derivative: Any, discrete: bool) -> None:
    untraced([(run.states, run.params, run.inputs) for run in runs])
    check_scheme(4 if derivative is None else derivative)
    for i, run in enumerate(runs):
        least = 2 if discrete or run.derivatives is not None else 3
        if least > 2 and isinstance(derivative, numbers.Integral):
            least = int(derivative) + 1
        require(
            len(run) >= least,
            f"trajectory {i} has too few snapshots, {len(run)}; give at least {least}"
            + (", or lower the order with derivative=." if least > 3 else "."),
        )
    require(
        any(run.weights is None or run.weights.any() for run in runs),
        "weights are zero on every snapshot; give some of them a positive weight.",
    )


def basis(
    run: Trajectory,
    rank: Any,
    energy: Any,
    given: Any,
    inner_product: Any,
    transform: Transform | None,
    earlier: ROM | None,
) -> Wanted:
    given = given if earlier is None else earlier.basis
    if isinstance(inner_product, str):
        one_of("inner_product, unless it is an array,", inner_product, "volumes", None)
        inner_product = run.layout.volumes()
    transform = _transform(transform, given, inner_product, run)
    _size(rank, energy, transform.separate)
    return Wanted(rank, energy, given, inner_product, transform, extend=earlier is not None)


def _size(rank: Any, energy: Any, separate: bool) -> None:
    require(rank is None or energy is None, "rank and energy both size the basis; give only one.")
    ranks = rank if separate and np.ndim(rank) else [rank]
    whole = all(isinstance(r, int | np.integer) and r is not True and r > 0 for r in ranks)
    require(rank is None or whole, f"rank must be a positive whole number; found {rank!r}.")
    require(
        energy is None or 0 < energy <= 1,
        "energy is the share of the squared singular values to keep, such as 0.9999; found "
        f"{energy}.",
    )


def start(start: Any, basis: Any) -> tuple[ROM | None, Model | None]:
    """The earlier ROM, if the start is one, and the model to start from."""
    require(
        start is None or isinstance(start, ROM | Model),
        f"start must be a ROM or a jopinf.Model; found {type(start).__name__}.",
    )
    require(
        not isinstance(start, ROM) or basis is None or basis is False,
        "start brings its own basis; drop basis=, or pass start=rom.model.",
    )
    return (start, start.model) if isinstance(start, ROM) else (None, start)


def _transform(
    given: Transform | None, basis: Any, inner_product: Any, run: Trajectory
) -> Transform:
    """A `Basis` brings its transform and inner product, which may be repeated, not changed."""
    named = settings(given, Transform, "transform")
    if named.variables is None and named.lift is None and (found := variables(run)):
        named = named.but(variables=found, axis=0)
    if not isinstance(basis, Basis):
        return named
    inner, gaps = basis.inner_product, on_host(basis.gaps)
    require(
        (inner_product is None or inner.checked(inner_product, basis.shape, gaps) == inner)
        and (given is None or basis.transform in (given, named)),
        "inner_product or transform differs from that of the given basis or start; leave it out.",
    )
    return basis.transform


def variables(run: Trajectory) -> dict[str, int | None] | None:
    """Those of a run that was read from several arrays, as a `Transform` takes them."""
    found, flat = run.layout.variables, len(run.states.shape) == 2
    if len(found) < 2 or not (flat or run.states.shape[1] == len(found)):
        return None
    return {variable.name: variable.size if flat else None for variable in found}


def open_choice(options: Options, wanted: Wanted, runs: Sequence[Trajectory]) -> None:
    """What is given must not hang on what is still to be chosen."""
    weights = options.weights
    per_term = (
        callable(weights.values) or np.ndim(weights.values) > 1 or np.ndim(weights.earlier) > 1
    )
    require(
        options.form is not None or not per_term,
        "weights has a column for each term; give form= too, or one weight for all terms.",
    )
    terms, known = parse_form("A" if options.form is None else options.form)
    options.memory.check(terms, runs, options.discrete, None)
    sized = known or any(term.entries is not None or term.mask is not None for term in terms)
    require(
        wanted.has_size or not (sized or weights.rows is not None),
        "known entries, masks, Known functions and weights by row are written for one basis; give "
        "rank= or basis= with them.",
    )


def held_inputs(runs: Sequence[Trajectory]) -> None:
    if guessed := [i for i, run in enumerate(runs) if run.held is None and run.holds_inputs.any()]:
        warn(
            f"inputs of runs {guessed} only jump between constant levels, so each sample was "
            "taken to hold until the next; settle it with Trajectory(held=True) or held=False."
        )


def form(asked: Options, runs: Sequence[Trajectory], start: Model | None) -> Options:
    """With nodes for any interpolation, at the runs that it learns from."""
    asked.memory.check(asked.form, runs, asked.discrete, start)
    kept = itertools.compress(runs, ~held_runs(len(runs), asked.search.selection.holdout))
    training = [run for run in kept if snapshot_weights(run).any()]
    terms, known = parse_form(asked.form)
    terms, _ = resolve(
        keep_nodes(terms, start, training) if start else terms, training, asked.dtype
    )
    _form(terms, runs, asked.discrete, asked.weights, asked.dtype)
    return asked._replace(form=[*terms, *known])


def _form(
    terms: Sequence[Term], runs: Sequence[Trajectory], discrete: bool, weights: Weights, dtype: Any
) -> None:
    """The form must suit the kind of model, and be defined along every run."""
    dissipates = any(term.structure == "dissipative" for term in terms)
    require(
        not (discrete and (dissipates or any(term.energy_preserving for term in terms))),
        "a dissipative or energy_preserving term bounds nothing in a discrete map; learn a "
        "continuous model.",
    )
    require(
        not dissipates or weights.earlier is None or np.isfinite(weights.earlier).all(),
        "a dissipative term must be free to move all its entries; give earlier= finite weights.",
    )
    for by in dict.fromkeys(factors(terms, Params)):
        params = np.stack([params_of(run) for run in runs])[:, by.index or slice(None)]
        require(
            {"inverse": params != 0, "log": params > 0}.get(by.through, np.True_).all(),
            f"the form takes the {by.through} of params, of which one is {params.min():g}; use "
            "them plainly, or shift them.",
        )
    for by in dict.fromkeys(factors(terms, (Intervals, Interpolated))):
        ends = np.array([run.ts[[0, -1]] for run in runs], dtype).ravel()
        params = np.repeat([params_of(run) for run in runs], 2, axis=0)
        at: Any = (ends, ends, params.astype(dtype), np.zeros((ends.size, 0), dtype))
        inside = np.asarray(_covers(by, Moment(*at)))
        what = "edges of Intervals" if isinstance(by, Intervals) else "nodes of Interpolated"
        run = runs[i := int(inside.argmin()) // 2]
        require(
            inside.all(),
            f"trajectory {i}, {run}, lies outside the {what}; widen them or cut the run.",
        )


@jax.jit
def _covers(by: Any, at: Moment) -> Any:
    return jax.vmap(by.covers)(at)


def regression(options: Options, runs: Sequence[Trajectory], rank: int) -> None:
    """At this rank, if it is known, the regression must fit in memory, and the weights fit it."""
    if not rank:
        return
    weights, stack, rows = options.weights, options.memory.stack, sum(map(len, runs))
    terms, widths = resolve(parse_form(options.form).terms, runs, options.dtype)
    masked = any(term.mask is not None for term in terms)
    rowwise = masked or weights.rows is not None or weights.ageing != 1
    pairs = list(zip(terms, widths, strict=True))

    def columns(r: int) -> int:
        return sum(q * count_monomials(r, term.degree) for term, q in pairs)

    def needs(modes: int) -> int:
        r, bound = stack * modes, [(t, q) for t, q in pairs if t.energy_preserving or t.structure]
        n, sums = columns(r), sum(q * count_monomials(r, term.degree + 1) for term, q in bound)
        solves = 8 * (1 + (r if rowwise else 1)) * (n + r) ** 2
        return 8 * (3 * rows * (n + r) + solves + 4 * r * r * n + 4 * sums**2)

    if needs(rank) > (limit := machine_memory()):
        most = next(r for r in range(rank) if needs(r + 1) > limit)
        raise ValueError(
            f"rank {rank} with degree {max(t.degree for t in terms)} makes a regression of "
            f"{columns(stack * rank):,} columns, which needs about {needs(rank) / 2**30:,.0f} GiB "
            f"of memory; the limit here is {limit / 2**30:.0f} GiB. Lower the degree, or the rank "
            f"to {most} at most."
        )
    if stack == 1:
        candidates(weights, empty_model(options.form, runs, rank, options.dtype), rank)
