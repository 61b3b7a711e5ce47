"""The loop of the model search, and the rules that propose its candidates.

`fit` calls `select`, which applies the rules in a fixed order. A rule is a generator that checks
whether it applies, and then yields neighbours of the best candidate. The table trains each
neighbour before the rule continues, so a rule can react to its own proposals. Candidates that were
tried before, or that cannot win, are skipped.

A new kind of candidate needs a field in `Candidate`, code that obeys the field in `Evaluator`, and
a rule in one of the lists at the end of this file.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jopinf.data.derivatives import is_coarse
from jopinf.data.run_analysis import inputs_hide_constant
from jopinf.data.trajectory import BEFORE, list_weighted_runs
from jopinf.fitting.candidates import Candidate
from jopinf.fitting.selection import CandidateTable
from jopinf.kernels.constraints import is_costly
from jopinf.model.letters import Part, combine, find_interpolating_factor, list_factors, list_params
from jopinf.thresholds import (
    CLEAR_GAIN,
    DAMPINGS,
    EXACT,
    FAR_FACTOR,
    GOOD_ERROR,
    ILL_CONDITIONED,
    LEAST_WEIGHTS,
    LIGHTEST_WEIGHT,
    MAX_COLUMNS,
    NEAR_FACTOR,
    OVERFIT_RATIO,
    POOR_ERROR,
    ROOM_FACTOR,
    SMALL_ERROR,
    SURCHARGE,
    TIE_FACTOR,
    VISIBLE_ERROR,
)

Proposals = Iterator[Candidate]
# A rule gets a function that returns the candidate to improve on, which is usually the leader. The
# rule may call it again after each proposal, since that proposal may have become the best.
FindBest = Callable[[], Candidate]


def select(table: CandidateTable) -> Candidate:
    """Run the model search, and return the winning candidate.

    If the form or the rank is open, the search first screens: it surveys degrees and ranks, repairs
    a poor fit, prunes the form, and improves the leader. In every case it then gives the leader a
    final search, and tries the `FINAL_RULES` on the result.
    """
    if table.options.is_choosing:
        _screen(table)
    else:
        table.add(solve(table, table.evaluator.first))
    find_leader = table.find_leader
    # If a final search scores much worse than its screening did, another screened candidate takes
    # the lead and gets a final search in turn. The loop is skipped if every screening has failed.
    while find_leader().stage != "screen" or find_leader() in table.validated:
        _repeat_until_settled(table, solve_by_each_method)
        for rule in () if table.is_cut_short else FINAL_RULES:
            if (before := find_leader()).stage != "screen":
                table.add(rule(table, find_leader))
                if find_leader() != before:
                    table.add(solve_by_each_method(table, find_leader))
        if find_leader().stage != "screen":
            break
    return find_leader()


def _screen(table: CandidateTable) -> None:
    """Screen forms, ranks and settings, until the rules find no better leader."""
    table.add(survey(table, table.evaluator.guess_first_screening()))
    # The first rules start from the best fit to the training runs, and not from the leader, since
    # a form that fits best but fails on unseen data may only need other settings.
    for rule in REPAIR_RULES:
        is_always_tried = rule in (retime_inputs, ignore_drift)
        if is_always_tried or table.get_error(table.find_leader()) > GOOD_ERROR:
            table.add(rule(table, table.find_best_fit))
    for rule in (vary_settings, drop_factors, toggle_terms):
        table.add(rule(table, table.find_best_fit))
    for rule in SCREENING_RULES:
        if not table.is_cut_short:
            table.add(rule(table, table.find_leader))
        _repeat_until_settled(table, step_nearby)


def _repeat_until_settled(
    table: CandidateTable, rule: Callable[[CandidateTable, FindBest], Proposals]
) -> None:
    """Apply a rule to the leader again and again, until the leader stays the same."""
    previous = None
    while (leader := table.find_leader()) != previous:
        previous = leader
        table.add(rule(table, table.find_leader))


# Rules for the form and the rank.


def survey(table: CandidateTable, base: Candidate) -> Proposals:
    """Propose the full form of each degree at several ranks, with the other settings of `base`.

    A survey begins the screening, and is repeated after a change that affects every form, such as
    another kind of model. Each term first appears alone and times each parameter p that varies. The
    best candidate of each degree is then tried with 1/p and log p in place of p. Starting from full
    forms lets the later rules prune without compiling again.
    """
    varied = np.flatnonzero(np.ptp(table.evaluator.params, axis=0))
    yield from _scan_degrees(table, base, [f"p{j}" for j in varied])
    for find_best in _list_degree_finders(table, base):
        yield from _vary_factors(table, find_best)


def _list_degree_finders(table: CandidateTable, like: Candidate) -> list[FindBest]:
    """List one function for each degree that was tried, which returns its best candidate.

    Only candidates of the same `kind` as `like` count. The lowest degree comes first.
    """

    def find_best_of(degree: int) -> Candidate:
        candidates = [
            candidate
            for candidate in table.trained
            if (candidate.kind, candidate.degree) == (like.kind, degree)
        ]
        return table.pick(candidates.__contains__) or candidates[0]

    degrees = {candidate.degree for candidate in table.trained if candidate.kind == like.kind}
    return [functools.partial(find_best_of, degree) for degree in sorted(degrees)]


def _list_parts(
    table: CandidateTable, base: Candidate, degree: int, factors: list[str]
) -> set[Part]:
    """Return the parts up to a degree, plain and with each factor, that the runs can tell apart."""
    runs, letters = table.evaluator.runs, "cAHG"[: degree + 1]
    # If the inputs are constant in effect, N cannot be told from A, nor B from c. If all runs also
    # start at zero, that state is taken to be at rest, so c is dropped and B alone drives them.
    if inputs_hide_constant(runs):
        if table.evaluator.get_view(base).starts_at_zero:
            letters = letters.removeprefix("c")
        letters += "B"
    elif any(run.inputs is not None and run.inputs.any() for run in runs):
        letters += "BN"
    return combine(letters, ["", *factors])


def _scan_degrees(table: CandidateTable, base: Candidate, factors: list[str]) -> Proposals:
    """Propose the full form of each degree, or the user's form, at every second rank."""
    degrees = range(1, table.options.caps.degree + 1)
    forms = [base.with_parts(_list_parts(table, base, degree, factors)) for degree in degrees]
    for form in forms if "form" in table.options.open_fields else [base]:
        yield from _scan_ranks(table, form, MAX_COLUMNS, stride=2)


def _scan_ranks(
    table: CandidateTable, base: Candidate, max_columns: int, stride: int = 1
) -> Proposals:
    """Propose a form at every `stride`-th rank, down from the highest within `max_columns`.

    The highest rank comes first, because it may compile a program that the lower ranks then share.
    If the user gave the rank, a fixed and wider limit applies. If no rank is within the limit and
    nothing has been tried yet, the lowest rank is proposed anyway.
    """
    by_rank = table.evaluator.list_ranks(base)
    if "rank" not in table.options.open_fields:
        max_columns = 4 * MAX_COLUMNS
    affordable = [
        candidate
        for candidate in by_rank
        if table.evaluator.count_columns(candidate, constraints=True) <= max_columns
    ]
    if not affordable and not table.trained:
        affordable = by_rank[:1]
    yield from affordable[::-stride]


def _keep_compiled(table: CandidateTable, *candidates: Candidate) -> list[Candidate]:
    """Return the candidates that have any terms and can be screened in an existing program."""
    return [
        candidate
        for candidate in candidates
        if candidate.form and table.evaluator.find_template(candidate)
    ]


def _try_higher_too(table: CandidateTable, *candidates: Candidate) -> Proposals:
    """Propose each candidate at its own rank and two steps higher, within existing programs.

    A better setting may show only at a higher rank, where the projection error does not hide it.
    """
    for candidate in candidates:
        if by_rank := _keep_compiled(table, *table.evaluator.list_ranks(candidate)):
            nearest = int(np.argmin([abs(other.rank - candidate.rank) for other in by_rank]))
            yield from by_rank[nearest : nearest + 3 : 2]


def vary_settings(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose the other derivative schemes, functions of the parameters, and centrings.

    This rule applies in every screening, since it needs no new program. It changes one setting at a
    time, and each of the three groups starts from the best candidate so far.
    """
    schemes, centers = table.evaluator.list_schemes(find_best()), table.evaluator.centers
    yield from _try_higher_too(table, *(find_best().but(derivative=scheme) for scheme in schemes))
    yield from _vary_factors(table, find_best)
    yield from _try_higher_too(table, *(find_best().but(center=center) for center in centers))


def _vary_factors(table: CandidateTable, find_best: FindBest, products: bool = False) -> Proposals:
    """Propose to replace each factor of the form by another function of the same parameter.

    The functions are p, 1/p and log p. With `products`, they are squares, products and ratios.
    """
    for factor in find_best().formulas:
        replacements = list_factors(list_params(factor)[0], table.evaluator.params, products)
        yield from _try_higher_too(
            table, *(find_best().with_factor(factor, new) for new in replacements)
        )


def drop_factors(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose the form with fewer functions of the parameters, since some may have no effect.

    This rule applies to a chosen form with factors. It proposes the form without any factor and
    with each factor alone. It then adds each of the original factors to the best form so far, or
    removes it from there.
    """
    base = find_best()
    for factor in ["", *base.factors]:
        yield from _keep_compiled(table, base.with_only_factors({factor}))
    for factor in base.factors:
        yield from _keep_compiled(table, base.with_only_factors({*find_best().factors} ^ {factor}))


def toggle_terms(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose to remove each term that the form has, and to add each that its degree allows.

    This rule applies to a chosen form. Superfluous terms overfit, so a leaner form often does
    better on unseen data. The terms with the most columns come first, and each change that wins is
    kept for the next.
    """
    base = find_best()
    parts = _list_parts(table, base, base.degree, base.factors) if base.parts else set()
    for part in sorted(sorted(parts, reverse=True), key=lambda part: "GHNABc".index(part.letter)):
        yield from _keep_compiled(table, find_best().with_parts(find_best().parts ^ {part}))


def vary_rank(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose the best candidate at every rank that an existing program holds.

    This rule applies if the rank is open. If the highest of those ranks ties with the best, more
    modes may gain further, so the rule goes on to ranks with up to twice `MAX_COLUMNS` columns, at
    the cost of a new program.
    """
    base = find_best()
    by_rank = _keep_compiled(table, *table.evaluator.list_ranks(base)) or [base]
    yield from reversed(by_rank)
    if table.score(by_rank[-1]) <= TIE_FACTOR * table.score(find_best()):
        yield from _scan_ranks(table, base, 2 * MAX_COLUMNS)


def step_nearby(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose all small changes: of the settings, the factors, the terms and the rank.

    This rule runs after each of the `SCREENING_RULES`. If a change wins, the full form of each
    degree is proposed again with the new settings, since these may let another degree win.
    """
    before = find_best()
    for rule in (vary_settings, drop_factors, toggle_terms, vary_rank):
        yield from rule(table, find_best)
    if find_best() != before:
        yield from _scan_degrees(table, find_best(), find_best().formulas)


def revisit_degrees(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose small changes to the best forms of the other degrees, if the leader is weak.

    The leader is weak if its error on unseen data exceeds `GOOD_ERROR`, or `FAR_FACTOR` times its
    training error. It may then have won only because the other degrees still had superfluous terms.
    So each degree that scores within `SURCHARGE` of the leader is pruned and varied too.
    """
    leader = find_best()
    tolerated_error = min(FAR_FACTOR * table.get_error(leader), GOOD_ERROR)
    is_weak = leader in table.validated and table.validated[leader].unseen_error > tolerated_error
    if not is_weak:
        return
    for find_best_of_degree in _list_degree_finders(table, leader):
        is_near = table.score(find_best_of_degree()) < SURCHARGE * table.score(find_best())
        if is_near and find_best_of_degree().degree != leader.degree:
            for rule in (toggle_terms, vary_settings, toggle_terms, vary_rank):
                yield from rule(table, find_best_of_degree)


# Rules for the dependence on the parameters.


def multiply_parameters(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose squares, products and ratios of parameters in place of each factor.

    This rule applies to a chosen form with factors. Physical coefficients are often such
    combinations, as a stiffness divided by a mass is.
    """
    yield from _vary_factors(table, find_best, products=True)


def add_factor(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose the form with one more function of the parameters.

    This rule applies if the form has factors, its error is not negligible, and the runs have enough
    distinct parameters. Each richer form would need a new program, so the possible factors are
    first compared by the residual of the regression alone. The best is proposed, at several ranks,
    only if it divides that residual by more than `CLEAR_GAIN`.
    """
    base, evaluator = find_best(), table.evaluator
    distinct_params = np.unique(evaluator.params, axis=0)
    # Each fold must still determine the richer form, with one parameter value to spare.
    if (
        not base.factors
        or len(distinct_params) < len(base.factors) + 4
        or table.get_error(base) < SMALL_ERROR / FAR_FACTOR
    ):
        return
    letters = {part.letter for part in base.parts if part.factor}
    varied = np.flatnonzero(np.ptp(distinct_params, axis=0))
    factors = {
        factor
        for j in varied
        for products in (False, True)
        for factor in list_factors(j, distinct_params, products)
    }
    richer = [
        base.with_parts(base.parts | combine(letters, [factor])) for factor in sorted(factors)
    ]
    richer = [
        candidate for candidate in richer if evaluator.count_columns(candidate) <= 2 * MAX_COLUMNS
    ]
    best = min(richer, key=evaluator.measure_unexplained, default=base)
    if CLEAR_GAIN * evaluator.measure_unexplained(best) < evaluator.measure_unexplained(base):
        yield from _scan_ranks(
            table, best, max(MAX_COLUMNS, evaluator.count_columns(best)), stride=2
        )


def interpolate(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose operators that are interpolated between the parameters of the runs.

    This rule applies to a chosen form whose score is above `VISIBLE_ERROR`, which suggests that no
    formula describes the dependence on the parameters. The runs must have enough distinct
    parameters to leave one out. All factors are dropped, and the terms c, B and A are interpolated.
    A second proposal interpolates only the forcing, c and B.
    """
    base, factor = find_best(), find_interpolating_factor(table.evaluator.params)
    if base.parts and factor and table.score(base) > VISIBLE_ERROR:
        plain_parts = {Part(part.letter) for part in base.parts} | _list_parts(table, base, 1, [])
        for letters in ("cBA", "cB"):
            interpolated_parts = combine(
                {part.letter for part in plain_parts} & {*letters}, [factor]
            )
            yield from _scan_ranks(
                table, base.with_parts(plain_parts | interpolated_parts), MAX_COLUMNS, stride=2
            )


# Rules for the interpretation of the runs and the kind of model.


def retime_inputs(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose other timings of the inputs, since a wrong one shifts the forcing within each step.

    This rule applies if the user did not set `held`, and the error is well above the projection
    error. It runs during the screening if there is one, and otherwise after the final search. By
    default, inputs that only jump between levels are held and the others are smooth. The rule
    proposes that the jumping inputs act over the step before their sample, that all inputs do so,
    that all are held until the next sample, and, for up to four inputs, that one more is held.
    """
    base, is_stepped = find_best(), table.stepped_inputs
    is_screened = base.stage == "screen"
    if "held" not in table.options.open_fields or is_screened != table.options.is_choosing:
        return
    if is_screened:
        projection_error = table.evaluator.get_view(base).projection_errors[-1]
    else:
        projection_error = table.trained[base].projection_error
    # A smaller error is enough to try other timings if some input jumps, which makes a wrong timing
    # likely, or during the screening, where a trial is cheap.
    if is_stepped.any() or is_screened:
        tolerated_error = max(SMALL_ERROR, CLEAR_GAIN * projection_error)
    else:
        tolerated_error = max(VISIBLE_ERROR, FAR_FACTOR / 2 * projection_error)
    if not table.get_error(base) > tolerated_error:
        return
    jumps_act_before = [BEFORE if jumps else False for jumps in is_stepped]
    timings: list[list[Any]] = [jumps_act_before, [BEFORE], [True]]
    if is_stepped.size <= 4:
        timings += (is_stepped | np.eye(is_stepped.size, dtype=bool)).tolist()
    for timing in timings:
        held = tuple(timing) if len({*timing}) > 1 else timing[0]
        if np.any(np.array(held, object) != is_stepped):
            neighbour = base.but(held=held)
            yield from _try_higher_too(table, neighbour) if is_screened else [neighbour]


def ignore_drift(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose a new survey in which nearly constant quantities are not scaled up.

    This rule applies if some quantity hardly varies, and the best score is above `VISIBLE_ERROR`.
    The variation of that quantity may be only the drift of the full model's solver. Dividing by its
    deviation would then magnify something that no model can learn.
    """
    if "level" in table.evaluator.scales and table.score(find_best()) > VISIBLE_ERROR:
        yield from survey(table, find_best().but(scale="level"))


def change_kind(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose a survey of discrete-time models, and then one of second-order models.

    Each survey applies if its setting is open and the leader's error is still above `GOOD_ERROR`. A
    discrete-time model needs no time derivatives, and a second-order model suits states that hold
    only positions. The lowest degree of each new kind is also offered to `cut_into_stretches`.
    """
    base = find_best()
    variants = {
        "discrete": base.but(discrete=True, derivative=4),
        "order": base.but(memory=base.memory._replace(order=2)),
    }
    for name, variant in variants.items():
        if name in table.options.open_fields and table.get_error(table.find_leader()) > GOOD_ERROR:
            yield from survey(table, variant)
            for find_best_variant in _list_degree_finders(table, variant)[:1]:
                yield from cut_into_stretches(table, find_best_variant)


def switch_to_map(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose the best form as a discrete-time model, if the snapshots barely resolve the motion.

    This rule applies if `discrete` is open, the model is of first order and not already exact, and
    the sampling is coarse for twice its number of modes. Estimated time derivatives are then
    inaccurate, and a discrete-time model needs none.
    """
    base = find_best()
    is_open = "discrete" in table.options.open_fields and base.memory.order == 1
    if is_open and table.get_error(base) > 100 * EXACT[table.options.dtype.name]:
        reduction = table.evaluator.get_view(base).reduction.truncate(2 * base.rank)
        if is_coarse(list_weighted_runs(reduction.runs)):
            as_map = base.but(discrete=True, derivative=4)
            yield from _scan_ranks(table, as_map, 2 * MAX_COLUMNS, stride=2)


def cut_into_stretches(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose to score on short stretches of the runs, each of which starts from the data.

    This rule applies if `segments` is open, and a form explains the time derivatives although the
    leader does not follow whole runs. That is typical of chaos and of unstable plants, where even
    the true model departs from a long run. Ever shorter stretches are proposed, until some model
    follows them.
    """
    base, evaluator = find_best(), table.evaluator
    is_screened = base.stage == "screen"
    is_poor = table.get_error(table.find_leader()) > (GOOD_ERROR if is_screened else POOR_ERROR)
    if not (is_poor and "segments" in table.options.open_fields and base.segments == 1):
        return
    # Runs that end on a cycle are not chaotic. The model has only lost its phase, so it is still
    # scored on whole runs.
    if not is_screened and evaluator.prepare(base).ends_on_cycle:
        return
    forms = [base]
    if is_screened:
        forms = [find_best_of_degree() for find_best_of_degree in _list_degree_finders(table, base)]
    # If the grid has only heavy weights, they explain the poor roll-outs, whatever the system is.
    if table.trained[base].has_light_weights and any(map(evaluator.explains_derivatives, forms)):
        for count in evaluator.list_stretches():
            on_stretches = base.but(segments=count, guess="decay", damping=0.0)
            yield from survey(table, on_stretches) if is_screened else solve(table, on_stretches)
            tried = [candidate for candidate in table.trained if candidate.segments == count]
            if min(map(table.get_error, tried)) < GOOD_ERROR:
                return


def return_to_whole_runs(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose the best final candidate on stretches for a search on whole runs.

    This rule applies if that candidate's model does not amplify small changes. Nothing then
    justifies the stretches: they have helped to find the form, but it must be scored on whole runs.
    """
    segments = table.options.requested.segments
    on_stretches = table.pick(
        lambda candidate: candidate.stage == "final" and candidate.segments != segments
    )
    if on_stretches and not table.has_reason_to_fail(on_stretches):
        yield from solve(table, on_stretches.but(segments=segments))


# Rules for the final search and the regularisation.


def solve(table: CandidateTable, base: Candidate) -> Proposals:
    """Propose the final searches that a user would get with a candidate's settings.

    Unless the screening has settled the derivative scheme, the schemes are first compared by
    standard searches, until one comes close to the attainable error. The best scheme is then
    searched by each method that the user allows. The second method, which is the nested one, is
    skipped if it is unlikely to win or its constraints make it costly, unless there is a warm
    start.
    """
    options, evaluator = table.options, table.evaluator
    # The standard searches are only probes if the user wants a nested model, or tuned weights.
    is_final = "standard" in options.methods and not options.tune
    standard = base.but(stage="final" if is_final else "probe", method="standard")
    schemes = evaluator.list_schemes(standard) if base.warm or not options.is_choosing else {}
    best = standard.but(derivative=next(iter(schemes), base.derivative))
    for scheme in schemes if len(schemes) > 1 else ():
        yield standard.but(derivative=scheme)
        best = table.find_best_sibling(best)
        # A curved decoder can get below the projection error, so with one every scheme is tried.
        if table.is_near_attainable(best, NEAR_FACTOR) and options.decoder in (None, 1):
            break
    first_method, *other_methods = options.methods
    yield best.but(stage="final", method=first_method)
    # A nested search only adds a better initial guess, which has no effect where light weights do
    # well. If the form and the rank are given, it runs even so, because the user may want its
    # levels.
    needs_guess = best not in table.trained or table.trained[best].light_weights_fail
    cannot_win = options.is_choosing and (
        table.is_near_attainable(best, SURCHARGE) or not needs_guess
    )
    if base.warm or not (cannot_win or is_costly(evaluator.prepare(best).compiled_form.empty)):
        yield from (best.but(stage="final", method=method) for method in other_methods)


def solve_by_each_method(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose the final searches for the leader, and for a warm start that competes with it.

    This rule applies to a screened leader, and to a final one whose settings another rule has
    changed, since it may not have been searched by every method. It leaves alone a final leader
    that `damp` or `raise_weights` has repaired.
    """
    base, options = find_best(), table.options
    is_repair = base.damping or base.guess == "hold" or (base.least or 0) > LIGHTEST_WEIGHT
    if base in table.validated and (base.stage == "screen" or not is_repair):
        yield from solve(table, base)
    if start := options.start_candidate:
        yield from solve(table, start.but(rank=table.evaluator.get_view(start).rank))


def damp(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose stronger stabilisation, or another guess, for the best final candidate.

    This rule applies if the user left the weights and the method to their defaults, and the leader
    is not chaotic. If the lightest weights all fail and the error is well above the attainable one,
    it proposes each of the `DAMPINGS`. These pull the model's Jacobian towards decay, which the
    guess alone cannot do for nonlinear terms. Discrete-time models and costly constraints are not
    damped. While the error stays above `POOR_ERROR`, the rule also proposes the guess "hold".
    """
    segments = table.options.requested.segments
    finals = [
        candidate
        for candidate in table.trained
        if candidate.stage == "final" and candidate.segments == segments
    ]
    is_chaotic = find_best().segments != segments and table.has_reason_to_fail(find_best())
    if "damping" not in table.options.open_fields or is_chaotic or not finals:
        return
    best = table.pick(finals.__contains__) or finals[0]
    base = best.but(method="standard", guess="decay", damping=0.0)
    may_damp = not (base.discrete or is_costly(table.evaluator.prepare(base).compiled_form.empty))
    has_room = not table.is_near_attainable(best, ROOM_FACTOR, coarse_is_noise=True)
    light_weights_fail = base in table.trained and table.trained[base].light_weights_fail
    dampings = DAMPINGS if may_damp and has_room and light_weights_fail else ()
    yield from (base.but(damping=damping) for damping in dampings)
    # The default guess decays, which is wrong for an oscillation that lasts.
    for damping in (0.0, *dampings):
        if table.get_error(table.find_best_sibling(best)) > POOR_ERROR:
            yield base.but(guess="hold", damping=damping)


def lighten_weights(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose a grid of weights that begins just above round-off.

    This rule applies if the default grid was used, the data matrix is very ill-conditioned, and the
    error is both visible and far above the attainable one. Fine sampling can make the columns so
    nearly dependent that even the lightest default weights bias the model.
    """
    base = find_best()
    smallest, largest = table.trained[base].level.conditioning
    is_open = "least" in table.options.open_fields and base.least is None and not base.warm
    is_promising = table.get_error(base) > VISIBLE_ERROR and smallest < ILL_CONDITIONED * largest
    if (
        is_open
        and is_promising
        and not table.is_near_attainable(base, FAR_FACTOR, coarse_is_noise=True)
    ):
        yield base.but(least=LIGHTEST_WEIGHT, method=table.options.methods[0])


def raise_weights(table: CandidateTable, find_best: FindBest) -> Proposals:
    """Propose grids without the lightest weights, if the leader overfits or is unstable.

    This rule applies if `least` is open and the leader is no warm start. A screened leader overfits
    if its error on unseen data exceeds `OVERFIT_RATIO` times its training error. A final one
    overfits if it scores worse than its own screening did, or if one of its refits diverges. The
    inner search compares weights by the training error, so it cannot see either problem.

    The lower end of the grid rises step by step. The rule stops once the training error alone
    exceeds the score to beat, or once a new final leader has no refit that diverges.
    """
    leader = find_best()
    if "least" not in table.options.open_fields or leader not in table.validated or leader.warm:
        return
    base = leader if leader.stage == "screen" else table.find_best_sibling(leader)
    validation, trained = table.validated[base], table.trained[base]
    overfits = validation.unseen_error > OVERFIT_RATIO * trained.error
    if base.stage != "screen":
        overfits = table.score(base) > TIE_FACTOR * table.score(base.screened)
        overfits |= validation.diverged and base.segments == 1 and not table.options.refine
    leasts = LEAST_WEIGHTS[1::2] if base.stage == "screen" else LEAST_WEIGHTS
    if not (overfits or any(table.stability[leader])):
        return
    for least in leasts:
        if least > trained.lightest_weight:
            yield (heavier := base.but(least=least))
            is_too_heavy = table.get_error(heavier) > table.score(base)
            has_won = find_best() != leader and find_best().stage == "final"
            if is_too_heavy or (has_won and not table.validated[find_best()].diverged):
                return


# These rules run right after the first survey, since pruning a form that fits badly for another
# reason would mislead the search.
REPAIR_RULES = [
    retime_inputs, ignore_drift, multiply_parameters, add_factor, interpolate, cut_into_stretches,
    change_kind,
]  # fmt: skip
# These rules improve the screened leader. `step_nearby` follows each of them.
SCREENING_RULES = [
    revisit_degrees, retime_inputs, multiply_parameters, add_factor, interpolate, switch_to_map,
    raise_weights,
]  # fmt: skip
# These rules improve a leader that has had its final search.
FINAL_RULES = [
    retime_inputs, lighten_weights, return_to_whole_runs, damp, cut_into_stretches, raise_weights,
]  # fmt: skip
