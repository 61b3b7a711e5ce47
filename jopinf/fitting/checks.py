"""The checks that `fit` makes before any long work, and what its arguments leave to the search."""

import dataclasses
import itertools
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jopinf.compute import Compute
from jopinf.data.basis import Basis
from jopinf.data.derivatives import check_scheme
from jopinf.data.matching import agreeing, without_duplicates
from jopinf.data.memory import Memory
from jopinf.data.packing import empty_model, keeps_step, resolve
from jopinf.data.reduction import Wanted
from jopinf.data.rounding import on_one_step
from jopinf.data.trajectory import Trajectory, check_resolution, counted_runs, params_of
from jopinf.data.transform import Transform
from jopinf.errors import ENABLE_X64, one_of, require
from jopinf.fitting.candidates import Candidate, Choose
from jopinf.fitting.warm import describe_start, keep_nodes, reopen_basis
from jopinf.integrate.settings import Integrator
from jopinf.kernels.problem import held_runs
from jopinf.kernels.refinement import Refine
from jopinf.kernels.settings import Search, Selection, Updates
from jopinf.kernels.tuning import Tune
from jopinf.kernels.weights import Weights, candidates
from jopinf.limits import machine_memory
from jopinf.model.coefficients import Coefficient, Inputs, Interpolated, Intervals, Moment, Params
from jopinf.model.model import Model
from jopinf.model.terms import Form, Term, count_monomials, factors, parse_form
from jopinf.model.tracing import is_traced, on_host, require_precision
from jopinf.rom.rom import ROM


class Options(NamedTuple):
    """The arguments of `fit`, checked.

    Attributes:
        given: The candidate that the user described, with defaults in the fields that are `open`.
        wanted, warm_basis: The basis of a candidate, and that of one that builds on the start.
        from_start: The start's own form and rank, where these are chosen anew beside it.
        earlier, start: The ROM to start from, if it is one, and the model.
    """

    given: Candidate
    open: frozenset[str]
    wanted: Wanted
    warm_basis: Wanted
    from_start: Candidate | None
    earlier: ROM | None
    start: Model | None
    caps: Choose
    methods: tuple[str, ...]
    dtype: np.dtype
    search: Search
    tune: Tune | None
    refine: Refine | None
    compute: Compute
    decoder: int | None
    readout: tuple[Term, ...] | None

    @property
    def chooses(self) -> bool:
        """Whether the form or the rank is open."""
        return bool(self.open & {"form", "rank"})

    @property
    def is_tied_to_basis(self) -> bool:
        """Whether anything that the user gave, or that updates add, is written for one basis."""
        is_warm = self.start is not None and self.from_start is None
        return is_warm or self.search.updates.count > 0 or _is_sized(self.given)


def check_arguments(runs: Any, asked: dict[str, Any]) -> tuple[list[Trajectory], Options]:
    """Check the runs and the other arguments of `fit`, and work out what is open to the search."""
    earlier, start = _start(asked["start"], asked["basis"])
    inherited, reopened = describe_start(earlier, start, asked)
    own = asked if "form" in reopened else asked | inherited
    runs = agreeing(runs, earlier.layout if earlier else None)
    _trainable(runs, asked["derivative"], bool(own["discrete"]))
    if (held := asked["held"]) is not None or (held := earlier and earlier.domain.held):
        runs = [
            run if run.held is not None else dataclasses.replace(run, held=held) for run in runs
        ]
    runs = on_one_step(runs) if own["discrete"] else runs
    sizes = (asked[name] for name in ("rank", "energy", "basis", "inner_product", "transform"))
    wanted = warm_basis = basis(runs[0], *sizes, earlier)  # type: ignore[call-arg]
    caps, dtype = settings(asked["choose"], Choose, "choose"), precision(runs, asked["dtype"])
    if earlier and reopened:
        wanted = reopen_basis(earlier, "rank" in reopened)
    weights, tune = _weights(asked["weights"], asked["method"]), _switch(asked, "tune", Tune)
    if weights.values is None:  # The paper's ω is taken literally, with every row that is given.
        runs = without_duplicates(runs)
    compute = settings(asked["compute"], Compute, "compute")
    integrator = asked["integrator"] or (earlier and earlier.integrator)
    selection, updates = settings(asked["selection"], Selection, "selection"), asked["updates"]
    search = Search(
        # Tuning starts from the best few candidates, so it needs the losers' scores.
        dataclasses.replace(selection, exhaustive=selection.exhaustive or bool(tune)),
        settings(integrator, Integrator, "integrator"),
        updates if isinstance(updates, Updates) else Updates(updates),
        fallback=weights.frozen and weights.fallback,
        mesh=compute.mesh,
    )

    def describe(asked: dict[str, Any], start: Model | None) -> Candidate:
        order = 1 if asked["order"] is None else asked["order"]
        candidate = Candidate(
            form=asked["form"],
            discrete=bool(asked["discrete"]),
            memory=Memory.of(order, asked["delays"], asked["feedthrough"], start),
            derivative=asked["derivative"] or 4,
            weights=weights,
            least=weights.least,
            guess=weights.guess or "decay",
            damping=weights.damping or 0.0,
            segments=min(selection.segments or 1, min(map(len, runs)) - 1 - asked["delays"]) or 1,
            warm=start is not None,
        )
        return candidate.but(form=_form(candidate, runs, start, selection, dtype))

    given = describe(own, None if reopened else start)
    from_start = describe(asked | inherited, start) if reopened else None
    is_open = _list_open(own, given, wanted, runs)
    if is_open & {"form", "rank"}:
        _open_choice(given, wanted)
    one_of("decoder", asked["decoder"], 1, 2, 3, None)
    methods = ("standard", "nested") if asked["method"] == "auto" else (asked["method"],)
    regression(given, runs, wanted.foreseen_rank(runs), dtype)
    if not wanted.has_size:
        wanted = wanted._replace(rank=caps.rank, at_most=True)
    return runs, Options(
        given=given,
        open=is_open,
        wanted=wanted,
        warm_basis=warm_basis if earlier else wanted,
        from_start=from_start,
        earlier=earlier,
        start=start,
        caps=caps,
        # Whoever freezes entries wants a nested model, even where the standard one scores better.
        methods=("nested",) if weights.frozen else methods,
        dtype=dtype,
        search=search,
        tune=tune,
        refine=_switch(asked, "refine", Refine),
        compute=compute,
        decoder=asked["decoder"],
        readout=_readout(asked["readout"], runs),
    )


def _list_open(
    asked: dict[str, Any], given: Candidate, wanted: Wanted, runs: Sequence[Trajectory]
) -> frozenset[str]:
    """List the fields of a candidate that the search may change. A given form keeps its meaning."""
    weights, first = given.weights, runs[0]
    chooses_kind = asked["form"] is None and not given.discrete and given.memory.order == 1
    chooses = asked["form"] is None or not wanted.has_size
    has_rates = asked["derivative"] is not None or first.derivatives is not None
    is_even = chooses_kind and all(keeps_step(run, first) for run in runs)
    is_default = weights.plain and asked["method"] == "auto"
    is_open = {
        "form": asked["form"] is None,
        "rank": not wanted.has_size,
        "discrete": is_even and asked["discrete"] is None and not has_rates,
        "order": chooses_kind and asked["order"] is None and min(map(len, runs)) >= 16,
        "center": chooses and wanted.transform.leaves_open("center"),
        "scale": chooses and wanted.transform.leaves_open("scale"),
        "derivative": asked["derivative"] is None,
        "held": first.inputs is not None
        and all(run.held is None for run in runs)
        and not given.discrete,
        "method": asked["method"] == "auto",
        "least": weights.plain and weights.least is None,
        "damping": is_default and weights.damping is None and weights.guess is None,
        "segments": getattr(asked["selection"], "segments", None) is None,
    }
    return frozenset(name for name, holds in is_open.items() if holds)


def settings(value: Any, kind: Any, name: str) -> Any:
    """A settings object, or its defaults for None."""
    require(
        value is None or isinstance(value, kind),
        f"{name} must be a jopinf.{kind.__name__}(…); found {value!r}.",
    )
    return kind() if value is None else value


def _switch(asked: dict[str, Any], name: str, kind: Any) -> Any:
    """Return a settings object; its defaults for True; None for False."""
    value = asked[name]
    return settings(None if value is True else value, kind, name) if value else None


def _weights(given: Any, method: str) -> Weights:
    one_of("method", method, "auto", "nested", "standard")
    weights = given if isinstance(given, Weights) else Weights(given)
    require(
        method != "standard" or not weights.frozen,
        "standard OpInf has no earlier entries to freeze; use method='nested'.",
    )
    return weights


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


def _trainable(runs: Sequence[Trajectory], derivative: Any, discrete: bool) -> None:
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


def _start(start: Any, basis: Any) -> tuple[ROM | None, Model | None]:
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
        and (given is None or any(map(basis.transform.fills, (given, named)))),
        "inner_product or transform differs from that of the given basis or start; leave it out.",
    )
    return basis.transform


def variables(run: Trajectory) -> dict[str, int | None] | None:
    """Those of a run that was read from several arrays, as a `Transform` takes them."""
    found, flat = run.layout.variables, len(run.states.shape) == 2
    if len(found) < 2 or not (flat or run.states.shape[1] == len(found)):
        return None
    return {variable.name: variable.size if flat else None for variable in found}


def _open_choice(given: Candidate, wanted: Wanted) -> None:
    """Check that nothing which is given hangs on what is still to be chosen."""
    weights = given.weights
    per_term = callable(weights.values) or max(map(np.ndim, (weights.values, weights.earlier))) > 1
    require(
        given.form or not per_term,
        "weights has a column for each term; give form= too, or one weight for all terms.",
    )
    require(
        wanted.has_size or not _is_sized(given),
        "known entries, masks, Known functions and weights by row are written for one basis; give "
        "rank= or basis= with them.",
    )


def _is_sized(given: Candidate) -> bool:
    terms, known = parse_form(given.form or "A")
    has_entries = any(term.entries is not None or term.mask is not None for term in terms)
    return bool(known) or has_entries or given.weights.rows is not None


def _form(
    given: Candidate, runs: Sequence[Trajectory], start: Any, selection: Selection, dtype: Any
) -> Any:
    """Check a given form, and return it with nodes for any interpolation at the training runs."""
    given.memory.check("A" if given.form is None else given.form, runs, given.discrete, start)
    if given.form is None:
        return frozenset()
    training = counted_runs([*itertools.compress(runs, ~held_runs(len(runs), selection.holdout))])
    terms, known = parse_form(given.form)
    terms, _ = resolve(keep_nodes(terms, start, training) if start else terms, training, dtype)
    _check_terms(terms, runs, given.discrete, given.weights, dtype)
    return (*terms, *known)


def _readout(form: Form | None, runs: Sequence[Trajectory]) -> tuple[Term, ...] | None:
    if form is None:
        return None
    require(runs[0].outputs is not None, "readout= is the form of outputs; give the runs outputs=.")
    terms, known = parse_form(form)
    require(
        all(term.is_plain for term in terms)
        and not known
        and all(type(by) in (Coefficient, Params, Inputs) for by in factors(terms)),
        "readout takes terms that Params() and Inputs() multiply, with no other settings; compute "
        "anything else from the predicted states.",
    )
    for kind, name in ((Params, "params"), (Inputs, "inputs")):
        require(
            getattr(runs[0], name) is not None or not factors(terms, kind),
            f"readout depends on {name}, but the runs have none; drop those terms.",
        )
    return terms


def _check_terms(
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


def regression(given: Candidate, runs: Sequence[Trajectory], rank: int, dtype: Any) -> None:
    """At this rank, if it is known, the regression must fit in memory, and the weights fit it."""
    if not rank:
        return
    weights, stack, rows = given.weights, given.memory.stack, sum(map(len, runs))
    terms, widths = resolve(parse_form(given.form or "A").terms, runs, dtype)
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
    if stack == 1 and given.form:
        candidates(weights, empty_model(given.form, runs, rank, dtype), rank)
