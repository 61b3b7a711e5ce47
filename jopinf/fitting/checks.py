"""The checks that `fit` makes on its arguments before any long work.

`check_arguments` returns the runs as the search will use them, and the `Options` that every later
step reads. These say which settings the user fixed and which are open to the search.
"""

import dataclasses
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from jopinf.compute import Compute
from jopinf.data.matching import agreeing, without_duplicates
from jopinf.data.memory import Memory
from jopinf.data.packing import keeps_step, resolve
from jopinf.data.reduction import Wanted
from jopinf.data.requests import check_precision, check_trainable, cut_at_jumps, want_basis
from jopinf.data.rounding import on_one_step
from jopinf.data.trajectory import Trajectory, counted_runs, params_of
from jopinf.data.views import time_inputs
from jopinf.errors import check_settings, one_of, require
from jopinf.fitting.candidates import Candidate, Choose
from jopinf.fitting.warm import check_start, describe_start, reopen_basis
from jopinf.integrate.settings import Integrator
from jopinf.kernels.feasibility import check_size, check_terms
from jopinf.kernels.problem import held_runs, hold_out_stretches
from jopinf.kernels.refinement import Refine
from jopinf.kernels.settings import Search, Selection, Updates
from jopinf.kernels.tuning import Tune
from jopinf.kernels.weights import Weights
from jopinf.model.carrying import keep_nodes
from jopinf.model.model import Model
from jopinf.model.terms import Term, parse_form
from jopinf.rom.outputs import check_readout
from jopinf.rom.rom import ROM


class Options(NamedTuple):
    """The checked arguments of `fit`.

    Attributes:
        requested: The candidate that the user described, with defaults in the open fields.
        open_fields: The names of the settings that the search may change.
        basis_request: The request for the basis of a candidate that does not build on the start.
        warm_basis_request: The request for the basis of a candidate that builds on the start.
        start_candidate: The candidate with the start's own form, if it has to compete with a new
            choice of form or rank. Otherwise None.
        start_rom: The warm start, if it is a ROM.
        start_model: The model of the warm start, if there is one.
        caps: The caps on the choice of form and rank.
        methods: The methods to run, in order.
        dtype: The precision of the fit.
        search: The settings of the search over regularisation weights.
        tune: The settings for tuning the weights, or None for no tuning.
        refine: The settings for refining the operators, or None for no refinement.
        compute: The memory, cores, devices and progress bars.
        decoder: The degree of the decoder, or None for the default.
        readout: The terms of the outputs, or None if they are to be chosen.
    """

    requested: Candidate
    open_fields: frozenset[str]
    basis_request: Wanted
    warm_basis_request: Wanted
    start_candidate: Candidate | None
    start_rom: ROM | None
    start_model: Model | None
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
        """True if the search has to choose the form, the rank or both."""
        return bool(self.open_fields & {"form", "rank"})

    @property
    def is_tied_to_basis(self) -> bool:
        """True if the fit uses values that are valid in one basis only.

        Such values come from a warm start that has no competitor, from iterative updates, or from
        known entries, masks, `Known` functions and weights by row. A fold of the cross-validation
        must then keep the basis.
        """
        is_warm = self.start_model is not None and self.start_candidate is None
        return is_warm or self.search.updates.count > 0 or _is_sized(self.requested)


def check_arguments(runs: Any, asked: dict[str, Any]) -> tuple[list[Trajectory], Options]:
    """Check the arguments of `fit`, and work out which settings are open to the search.

    Args:
        runs: The runs as the user gave them.
        arguments: Every argument of `fit` by name, including the defaults.

    Returns:
        The runs as the search will use them, and the options.
    """
    earlier, start = check_start(asked["start"], asked["basis"])
    # The effective arguments include those inherited from the start, unless the form is chosen
    # again.
    inherited, reopened = describe_start(earlier, start, asked)
    own = asked if "form" in reopened else asked | inherited
    weights = _check_weights(asked["weights"], asked["method"])
    runs, owners = cut_at_jumps(_check_runs(runs, own, earlier, weights), own["delays"])
    selection = hold_out_stretches(_check_settings(asked, "selection", Selection), owners)
    asked, own = asked | {"selection": selection}, own | {"selection": selection}
    dtype, caps = check_precision(runs, asked["dtype"]), _check_settings(asked, "choose", Choose)
    one_of("decoder", asked["decoder"], 1, 2, 3, None)

    # A ROM that serves as the start supplies the basis, which may be extended.
    basis = want_basis(
        runs[0], asked["rank"], asked["energy"], earlier.basis if earlier else asked["basis"],
        asked["inner_product"], asked["transform"], bool(earlier),
    )  # fmt: skip
    wanted = reopen_basis(earlier, "rank" in reopened) if earlier and reopened else basis
    given = _describe(own, runs, None if reopened else start, weights, dtype)
    is_open = _list_open(own, given, wanted, runs)
    check_size(given.form, weights, given.memory.stack, runs, wanted.foreseen_rank(runs), dtype)
    if not wanted.has_size:
        wanted = wanted._replace(rank=caps.rank, at_most=True)

    tune, refine = (
        _check_settings(asked, name, kind) if asked[name] else None
        for name, kind in (("tune", Tune), ("refine", Refine))
    )
    compute, updates = _check_settings(asked, "compute", Compute), asked["updates"]
    integrator = asked["integrator"] or (earlier and earlier.integrator)
    search = Search(
        # Tuning starts from the best few weights, so it needs complete scores for the losers too.
        dataclasses.replace(selection, exhaustive=selection.exhaustive or bool(tune)),
        check_settings(integrator, Integrator, "integrator"),
        updates if isinstance(updates, Updates) else Updates(updates),
        fallback=weights.frozen and weights.fallback,
        mesh=compute.mesh,
    )
    # A user who freezes entries wants a nested model, even if the standard one scores better.
    method = "nested" if weights.frozen else asked["method"]
    methods = ("standard", "nested") if method == "auto" else (method,)
    rival = _describe(asked | inherited, runs, start, weights, dtype) if reopened else None
    return runs, Options(
        requested=given,
        open_fields=is_open,
        basis_request=wanted,
        warm_basis_request=basis if earlier else wanted,
        start_candidate=rival,
        start_rom=earlier,
        start_model=start,
        caps=caps,
        methods=methods,
        dtype=dtype,
        search=search,
        tune=tune,
        refine=refine,
        compute=compute,
        decoder=asked["decoder"],
        readout=check_readout(asked["readout"], runs),
    )


def _describe(
    asked: dict[str, Any], runs: list[Trajectory], start: Model | None, weights: Weights, dtype: Any
) -> Candidate:
    """Return the candidate that the arguments describe.

    Its terms are checked against the runs, and interpolated terms get their nodes.
    """
    form, discrete, order = asked["form"], bool(asked["discrete"]), asked["order"]
    memory = Memory.of(1 if order is None else order, asked["delays"], asked["feedthrough"], start)
    memory.check("A" if form is None else form, runs, discrete, start)
    selection = asked["selection"]
    if form is not None:
        is_kept = ~held_runs(len(runs), selection.holdout)
        training = counted_runs([*compress(runs, is_kept)])
        terms, known = parse_form(form)
        params = np.stack([params_of(run) for run in training])
        terms, _ = resolve(keep_nodes(terms, start, params) if start else terms, training, dtype)
        check_terms(terms, runs, discrete, weights, dtype)
        form = (*terms, *known)
    steps = max(min(map(len, runs)) - 1 - memory.delays, 1)
    return Candidate(
        form=form or frozenset(),
        discrete=discrete,
        memory=memory,
        derivative=asked["derivative"] or 4,
        weights=weights,
        least=weights.least,
        guess=weights.guess or "decay",
        damping=weights.damping or 0.0,
        segments=min(selection.segments or 1, steps),
        warm=start is not None,
    )


def _list_open(
    asked: dict[str, Any], given: Candidate, wanted: Wanted, runs: Sequence[Trajectory]
) -> frozenset[str]:
    """Return the names of the settings that the search may change.

    A form that the user gave keeps its meaning, so the type of model and its order are open only if
    the form is.
    """
    weights, first = given.weights, runs[0]
    chooses_kind = asked["form"] is None and not given.discrete and given.memory.order == 1
    has_rates = asked["derivative"] is not None or first.derivatives is not None
    is_even = chooses_kind and all(keeps_step(run, first) for run in runs)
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
    is_default = weights.plain and asked["method"] == "auto"
    is_untimed = first.inputs is not None and all(run.held is None for run in runs)
    is_open = {
        "form": asked["form"] is None,
        "rank": not wanted.has_size,
        "discrete": is_even and asked["discrete"] is None and not has_rates,
        "order": chooses_kind and asked["order"] is None and min(map(len, runs)) >= 16,
        "derivative": asked["derivative"] is None,
        "held": is_untimed and not given.discrete,
        "method": asked["method"] == "auto",
        "least": weights.plain and weights.least is None,
        "damping": is_default and weights.damping is None and weights.guess is None,
        "segments": asked["selection"].segments is None,
    }
    return frozenset(name for name, holds in is_open.items() if holds)


def _check_settings(asked: dict[str, Any], name: str, kind: Any) -> Any:
    """Return the argument `name` as an instance of `kind`. None gives the defaults.

    For `Tune` and `Refine`, True gives the defaults too.
    """
    is_switched_on = asked[name] is True and kind in (Tune, Refine)
    return check_settings(None if is_switched_on else asked[name], kind, name)


def _check_weights(given: Any, method: str) -> Weights:
    """Check the arguments `weights` and `method`, and return the former as a `Weights`."""
    one_of("method", method, "auto", "nested", "standard")
    weights = given if isinstance(given, Weights) else Weights(given)
    require(
        method != "standard" or not weights.frozen,
        "standard OpInf has no earlier entries to freeze; use method='nested'.",
    )
    return weights


def _check_runs(
    runs: Any, asked: dict[str, Any], earlier: ROM | None, weights: Weights
) -> list[Trajectory]:
    """Check the runs, and return them as the search will use them.

    A run that does not set the timing of its inputs gets that of the argument `held`, or else that
    of the start.
    """
    runs = agreeing(runs, earlier.layout if earlier else None)
    check_trainable(runs, asked["derivative"], bool(asked["discrete"]))
    held = asked["held"]
    if held is None and earlier:
        held = earlier.domain.held or None
    runs = [time_inputs(run, held) if run.held is None else run for run in runs]
    runs = on_one_step(runs) if asked["discrete"] else runs
    # Weights that the user gave are taken literally, so every row must count, even a repeated one.
    return without_duplicates(runs) if weights.values is None else runs


def _is_sized(given: Candidate) -> bool:
    """Tell whether a candidate has entries, masks, `Known` functions or row weights for one basis."""
    terms, known = parse_form(given.form or "A")
    has_entries = any(term.entries is not None or term.mask is not None for term in terms)
    return bool(known) or has_entries or given.weights.rows is not None
