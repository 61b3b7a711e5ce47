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
from jopinf.data.augmentation import Memory
from jopinf.data.fit_arguments import (
    check_basis_request,
    check_precision,
    check_trainable,
    cut_at_jumps,
)
from jopinf.data.packing import has_same_step, resolve_terms
from jopinf.data.reduction import BasisRequest
from jopinf.data.rounded_times import snap_to_common_step
from jopinf.data.run_alignment import align_runs, zero_duplicate_weights
from jopinf.data.training_data import apply_input_timing
from jopinf.data.trajectory import Trajectory, get_params, list_weighted_runs
from jopinf.errors import check_settings, require, require_one_of
from jopinf.fitting.candidates import Candidate, Choose
from jopinf.fitting.warm import check_start, describe_start, reopen_basis
from jopinf.integrate.settings import Integrator
from jopinf.kernels.feasibility import check_size, check_terms
from jopinf.kernels.problem import hold_out_stretches, mask_held_out_runs
from jopinf.kernels.refinement import Refine
from jopinf.kernels.settings import Search, Selection, Updates
from jopinf.kernels.tuning import Tune
from jopinf.kernels.weights import Weights
from jopinf.model.model import Model
from jopinf.model.terms import Term, parse_form
from jopinf.model.transfer import keep_nodes
from jopinf.rom.output_forms import check_readout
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
    basis_request: BasisRequest
    warm_basis_request: BasisRequest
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
    def is_choosing(self) -> bool:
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
        return is_warm or self.search.updates.count > 0 or _is_basis_specific(self.requested)


def check_arguments(runs: Any, arguments: dict[str, Any]) -> tuple[list[Trajectory], Options]:
    """Check the arguments of `fit`, and work out which settings are open to the search.

    Args:
        runs: The runs as the user gave them.
        arguments: Every argument of `fit` by name, including the defaults.

    Returns:
        The runs as the search will use them, and the options.
    """
    start_rom, start = check_start(arguments["start"], arguments["basis"])
    # The effective arguments include those inherited from the start, unless the form is chosen
    # again.
    inherited, reopened = describe_start(start_rom, start, arguments)
    effective = arguments if "form" in reopened else arguments | inherited
    weights = _check_weights(arguments["weights"], arguments["method"])
    runs = _check_runs(runs, effective, start_rom, weights)
    runs, owners = cut_at_jumps(runs, effective["delays"])
    selection = hold_out_stretches(_check_settings(arguments, "selection", Selection), owners)
    arguments = arguments | {"selection": selection}
    effective = effective | {"selection": selection}
    dtype = check_precision(runs, arguments["dtype"])
    caps = _check_settings(arguments, "choose", Choose)
    require_one_of("decoder", arguments["decoder"], 1, 2, 3, None)

    # A ROM that serves as the start supplies the basis, which may be extended.
    basis = start_rom.basis if start_rom else arguments["basis"]
    direct_request = check_basis_request(
        runs[0],
        arguments["rank"],
        arguments["energy"],
        basis,
        arguments["inner_product"],
        arguments["transform"],
        bool(start_rom),
    )
    basis_request = direct_request
    if start_rom and reopened:
        basis_request = reopen_basis(start_rom, "rank" in reopened)
    requested = _make_candidate(effective, runs, None if reopened else start, weights, dtype)
    open_fields = _find_open_fields(effective, requested, basis_request, runs)
    foreseen_rank = basis_request.predict_rank(runs)
    check_size(requested.form, weights, requested.memory.stack, runs, foreseen_rank, dtype)
    if not basis_request.has_size:
        basis_request = basis_request._replace(rank=caps.rank, at_most=True)

    tune, refine = (
        _check_settings(arguments, name, kind) if arguments[name] else None
        for name, kind in (("tune", Tune), ("refine", Refine))
    )
    compute, updates = _check_settings(arguments, "compute", Compute), arguments["updates"]
    integrator = arguments["integrator"] or (start_rom and start_rom.integrator)
    search = Search(
        # Tuning starts from the best few weights, so it needs complete scores for the losers too.
        dataclasses.replace(selection, exhaustive=selection.exhaustive or bool(tune)),
        check_settings(integrator, Integrator, "integrator"),
        updates if isinstance(updates, Updates) else Updates(updates),
        fallback=weights.frozen and weights.fallback,
        mesh=compute.mesh,
    )
    # A user who freezes entries wants a nested model, even if the standard one scores better.
    method = "nested" if weights.frozen else arguments["method"]
    methods = ("standard", "nested") if method == "auto" else (method,)
    start_candidate = (
        _make_candidate(arguments | inherited, runs, start, weights, dtype) if reopened else None
    )
    return runs, Options(
        requested=requested,
        open_fields=open_fields,
        basis_request=basis_request,
        warm_basis_request=direct_request if start_rom else basis_request,
        start_candidate=start_candidate,
        start_rom=start_rom,
        start_model=start,
        caps=caps,
        methods=methods,
        dtype=dtype,
        search=search,
        tune=tune,
        refine=refine,
        compute=compute,
        decoder=arguments["decoder"],
        readout=check_readout(arguments["readout"], runs),
    )


def _make_candidate(
    arguments: dict[str, Any],
    runs: list[Trajectory],
    start: Model | None,
    weights: Weights,
    dtype: Any,
) -> Candidate:
    """Return the candidate that the arguments describe.

    Its terms are checked against the runs, and interpolated terms get their nodes.
    """
    form, discrete, order = arguments["form"], bool(arguments["discrete"]), arguments["order"]
    memory = Memory.of(
        1 if order is None else order, arguments["delays"], arguments["feedthrough"], start
    )
    memory.check("A" if form is None else form, runs, discrete, start)
    selection = arguments["selection"]
    if form is not None:
        is_training = ~mask_held_out_runs(len(runs), selection.holdout)
        training_runs = list_weighted_runs([*compress(runs, is_training)])
        terms, known = parse_form(form)
        params = np.stack([get_params(run) for run in training_runs])
        terms, _ = resolve_terms(
            keep_nodes(terms, start, params) if start else terms, training_runs, dtype
        )
        check_terms(terms, runs, discrete, weights, dtype)
        form = (*terms, *known)
    steps = max(min(map(len, runs)) - 1 - memory.delays, 1)
    return Candidate(
        form=form or frozenset(),
        discrete=discrete,
        memory=memory,
        derivative=arguments["derivative"] or 4,
        weights=weights,
        least=weights.least,
        guess=weights.guess or "decay",
        damping=weights.damping or 0.0,
        segments=min(selection.segments or 1, steps),
        warm=start is not None,
    )


def _find_open_fields(
    arguments: dict[str, Any],
    requested: Candidate,
    basis_request: BasisRequest,
    runs: Sequence[Trajectory],
) -> frozenset[str]:
    """Return the names of the settings that the search may change.

    A form that the user gave keeps its meaning, so the type of model and its order are open only if
    the form is.
    """
    weights, first_run = requested.weights, runs[0]
    chooses_kind = (
        arguments["form"] is None and not requested.discrete and requested.memory.order == 1
    )
    has_derivatives = arguments["derivative"] is not None or first_run.derivatives is not None
    may_be_map = chooses_kind and all(has_same_step(run, first_run) for run in runs)
    has_weights_per_term = (
        callable(weights.values) or max(map(np.ndim, (weights.values, weights.earlier))) > 1
    )
    require(
        requested.form or not has_weights_per_term,
        "weights has a column for each term; give form= too, or one weight for all terms.",
    )
    require(
        basis_request.has_size or not _is_basis_specific(requested),
        "known entries, masks, Known functions and weights by row are written for one basis; give "
        "rank= or basis= with them.",
    )
    has_default_weights = weights.plain and arguments["method"] == "auto"
    has_untimed_inputs = first_run.inputs is not None and all(run.held is None for run in runs)
    openness = {
        "form": arguments["form"] is None,
        "rank": not basis_request.has_size,
        "discrete": may_be_map and arguments["discrete"] is None and not has_derivatives,
        "order": chooses_kind and arguments["order"] is None and min(map(len, runs)) >= 16,
        "derivative": arguments["derivative"] is None,
        "held": has_untimed_inputs and not requested.discrete,
        "method": arguments["method"] == "auto",
        "least": weights.plain and weights.least is None,
        "damping": has_default_weights and weights.damping is None and weights.guess is None,
        "segments": arguments["selection"].segments is None,
    }
    return frozenset(name for name, is_open in openness.items() if is_open)


def _check_settings(arguments: dict[str, Any], name: str, kind: Any) -> Any:
    """Return the argument `name` as an instance of `kind`. None gives the defaults.

    For `Tune` and `Refine`, True gives the defaults too.
    """
    is_switched_on = arguments[name] is True and kind in (Tune, Refine)
    return check_settings(None if is_switched_on else arguments[name], kind, name)


def _check_weights(argument: Any, method: str) -> Weights:
    """Check the arguments `weights` and `method`, and return the former as a `Weights`."""
    require_one_of("method", method, "auto", "nested", "standard")
    weights = argument if isinstance(argument, Weights) else Weights(argument)
    require(
        method != "standard" or not weights.frozen,
        "standard OpInf has no earlier entries to freeze; use method='nested'.",
    )
    return weights


def _check_runs(
    runs: Any, arguments: dict[str, Any], start_rom: ROM | None, weights: Weights
) -> list[Trajectory]:
    """Check the runs, and return them as the search will use them.

    A run that does not set the timing of its inputs gets that of the argument `held`, or else that
    of the start.
    """
    runs = align_runs(runs, start_rom.layout if start_rom else None)
    check_trainable(runs, arguments["derivative"], bool(arguments["discrete"]))
    held = arguments["held"]
    if held is None and start_rom:
        held = start_rom.domain.held or None
    runs = [apply_input_timing(run, held) if run.held is None else run for run in runs]
    runs = snap_to_common_step(runs) if arguments["discrete"] else runs
    # Weights that the user gave are taken literally, so every row must count, even a repeated one.
    return zero_duplicate_weights(runs) if weights.values is None else runs


def _is_basis_specific(candidate: Candidate) -> bool:
    """Tell whether a candidate has known entries, masks, `Known` functions or weights by row."""
    terms, known = parse_form(candidate.form or "A")
    has_entries = any(term.entries is not None or term.mask is not None for term in terms)
    return bool(known) or has_entries or candidate.weights.rows is not None
