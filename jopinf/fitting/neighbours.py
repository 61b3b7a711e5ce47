"""The search loop, and the rules that propose its candidates.

A rule yields neighbours of a leading candidate, and each is trained before the rule goes on. A new
kind of candidate needs a field in `Candidate`, code that obeys it in `Evaluator`, and a rule in one
of the lists at the end of this file.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jopinf import thresholds as t
from jopinf.data.derivatives import is_coarse
from jopinf.data.patterns import inputs_hide_constant
from jopinf.data.trajectory import BEFORE, counted_runs
from jopinf.fitting.candidates import Candidate
from jopinf.fitting.selection import Table
from jopinf.kernels.constraints import is_costly
from jopinf.model.letters import Part, combine, interpolating_factor, list_factors, params_in

Proposals = Iterator[Candidate]
Lead = Callable[[], Candidate]  # A rule asks it anew after each proposal, which may have won.


def select(table: Table) -> Candidate:
    """Try the first candidates, then the neighbours that each rule proposes, and pick the best."""
    lead, hope = table.find_leader, table.find_best_fit

    def settle(rule: Callable[[Table, Lead], Proposals]) -> None:
        before = None
        while before != (before := lead()):
            table.add(rule(table, lead))

    if table.options.chooses:
        table.add(survey(table, table.evaluator.guess_first_screening()))
        for rule in FIRST_AID:
            is_needed = rule in (retime_inputs, ignore_drift) or table.error(lead()) > t.FOLLOWS
            table.add(rule(table, hope) if is_needed else ())
        # A form that fits best but fails on unseen data may only need other settings.
        for rule in (vary_settings, drop_factors, toggle_terms):
            table.add(rule(table, hope))
        for rule in SCREENING:
            table.add(() if table.is_cut_short else rule(table, lead))
            settle(step_nearby)
    else:
        table.add(solve(table, table.evaluator.first))
    # A final search that disappoints leaves the lead to another screened candidate.
    while lead().stage != "screen" or lead() in table.validated:
        settle(solve_by_each_method)
        for rule in () if table.is_cut_short else FINISHING:
            if (before := lead()).stage != "screen":
                table.add(rule(table, lead))
                table.add(solve_by_each_method(table, lead) if lead() != before else ())
        if lead().stage != "screen":
            break
    return lead()


# Forms and ranks.


def survey(table: Table, base: Candidate) -> Proposals:
    """Try each degree with all its terms, and with each way in which a parameter may enter."""
    varied = np.flatnonzero(np.ptp(table.evaluator.params, axis=0))
    yield from _scan_degrees(table, base, [f"p{j}" for j in varied])
    for lead in _lead_each_degree(table, base):
        yield from _vary_factors(table, lead)


def _lead_each_degree(table: Table, like: Candidate) -> list[Lead]:
    """Return for each degree that was tried a function that gives its best candidate."""

    def find_best(degree: int) -> Candidate:
        rivals = [one for one in table.trained if (one.kind, one.degree) == (like.kind, degree)]
        return table.pick(rivals.__contains__) or rivals[0]

    degrees = {one.degree for one in table.trained if one.kind == like.kind}
    return [functools.partial(find_best, degree) for degree in sorted(degrees)]


def _list_parts(table: Table, base: Candidate, degree: int, factors: list[str]) -> set[Part]:
    """List every part up to a degree that the runs can tell from the others."""
    runs, letters = table.evaluator.runs, "cAHG"[: degree + 1]
    if inputs_hide_constant(runs):  # If all runs start at rest, the inputs alone can move them.
        letters = letters[table.evaluator.view(base).starts_at_zero :] + "B"
    elif any(run.inputs is not None and run.inputs.any() for run in runs):
        letters += "BN"
    return combine(letters, ["", *factors])


def _scan_degrees(table: Table, base: Candidate, factors: list[str]) -> Proposals:
    degrees = range(1, table.options.caps.degree + 1)
    forms = [base.with_parts(_list_parts(table, base, degree, factors)) for degree in degrees]
    for form in forms if "form" in table.options.open else [base]:
        yield from _scan_ranks(table, form, t.COLUMNS, stride=2)


def _scan_ranks(table: Table, base: Candidate, columns: int, stride: int = 1) -> Proposals:
    """Go down from the highest rank that these columns allow, which may compile a program."""
    ladder = table.evaluator.list_ranks(base)
    columns = columns if "rank" in table.options.open else 4 * t.COLUMNS
    within = [one for one in ladder if table.evaluator.count_columns(one, True) <= columns]
    yield from (within if within or table.trained else ladder[:1])[::-stride]


def _keep_hosted(table: Table, *candidates: Candidate) -> list[Candidate]:
    """Keep those that can be tried without compiling."""
    return [one for one in candidates if one.form and table.evaluator.find_host(one)]


def _try_higher_too(table: Table, *candidates: Candidate) -> Proposals:
    """Try each at a higher rank too, where a better setting may first show its worth."""
    for candidate in candidates:
        if ladder := _keep_hosted(table, *table.evaluator.list_ranks(candidate)):
            nearest = int(np.argmin([abs(one.rank - candidate.rank) for one in ladder]))
            yield from ladder[nearest : nearest + 3 : 2]


def vary_settings(table: Table, lead: Lead) -> Proposals:
    """Try the other derivatives, factors and centres."""
    schemes, centers = table.evaluator.list_schemes(lead()), table.evaluator.centers
    yield from _try_higher_too(table, *(lead().but(derivative=scheme) for scheme in schemes))
    yield from _vary_factors(table, lead)
    yield from _try_higher_too(table, *(lead().but(center=center) for center in centers))


def _vary_factors(table: Table, lead: Lead, products: bool = False) -> Proposals:
    for factor in lead().formulas:
        others = list_factors(params_in(factor)[0], table.evaluator.params, products)
        yield from _try_higher_too(table, *(lead().with_factor(factor, new) for new in others))


def drop_factors(table: Table, lead: Lead) -> Proposals:
    """Try no factor, each alone, and then one more or less than the leader has."""
    base = lead()
    for factor in ["", *base.factors]:
        yield from _keep_hosted(table, base.with_only({factor}))
    for factor in base.factors:
        yield from _keep_hosted(table, base.with_only({*lead().factors} ^ {factor}))


def toggle_terms(table: Table, lead: Lead) -> Proposals:
    """Try it without each of its terms, the largest first, and with each that its degree allows."""
    base = lead()
    parts = _list_parts(table, base, base.degree, base.factors) if base.parts else set()
    for part in sorted(sorted(parts, reverse=True), key=lambda part: "GHNABc".index(part.letter)):
        yield from _keep_hosted(table, lead().with_parts(lead().parts ^ {part}))


def vary_rank(table: Table, lead: Lead) -> Proposals:
    """Try all ranks that its program holds; and more, if the highest of them is among the best."""
    base = lead()
    hosted = _keep_hosted(table, *table.evaluator.list_ranks(base)) or [base]
    yield from reversed(hosted)
    if table.score(hosted[-1]) <= t.NEARLY * table.score(lead()):
        yield from _scan_ranks(table, base, 2 * t.COLUMNS)


def step_nearby(table: Table, lead: Lead) -> Proposals:
    """Try the cheap changes. If one wins, its settings may let another degree win too."""
    before = lead()
    for rule in (vary_settings, drop_factors, toggle_terms, vary_rank):
        yield from rule(table, lead)
    yield from _scan_degrees(table, lead(), lead().formulas) if lead() != before else ()


def revisit_degrees(table: Table, lead: Lead) -> Proposals:
    """Prune the other degrees, as a weak leader may only have beaten their superfluous terms."""
    leader = lead()
    bar = min(t.FAR * table.error(leader), t.FOLLOWS)
    is_weak = leader in table.validated and table.validated[leader].typical > bar
    for rival in _lead_each_degree(table, leader) if is_weak else ():
        is_near = table.score(rival()) < t.SURCHARGE * table.score(lead())
        if is_near and rival().degree != leader.degree:
            for rule in (toggle_terms, vary_settings, toggle_terms, vary_rank):
                yield from rule(table, rival)


# How the parameters enter.


def multiply_parameters(table: Table, lead: Lead) -> Proposals:
    """Try squares, products and ratios of parameters in place of each factor."""
    yield from _vary_factors(table, lead, products=True)


def add_factor(table: Table, lead: Lead) -> Proposals:
    """Add the factor that best explains the derivatives, if it does so clearly."""
    base, evaluator = lead(), table.evaluator
    values = np.unique(evaluator.params, axis=0)
    # The folds must still determine the richer form, with a value to spare.
    if (
        not base.factors
        or len(values) < len(base.factors) + 4
        or table.error(base) < t.SMALL / t.FAR
    ):
        return
    letters = {part.letter for part in base.parts if part.factor}
    varied = np.flatnonzero(np.ptp(values, axis=0))
    factors = {f for j in varied for rich in (False, True) for f in list_factors(j, values, rich)}
    richer = [base.with_parts(base.parts | combine(letters, [one])) for one in sorted(factors)]
    richer = [one for one in richer if evaluator.count_columns(one) <= 2 * t.COLUMNS]
    best = min(richer, key=evaluator.measure_unexplained, default=base)
    if t.CLEARLY * evaluator.measure_unexplained(best) < evaluator.measure_unexplained(base):
        yield from _scan_ranks(table, best, max(t.COLUMNS, evaluator.count_columns(best)), 2)


def interpolate(table: Table, lead: Lead) -> Proposals:
    """Where no formula fits, interpolate the forcing between the runs, and the linear term too."""
    base, factor = lead(), interpolating_factor(table.evaluator.params)
    if base.parts and factor and table.score(base) > t.VISIBLE:
        plain = {Part(part.letter) for part in base.parts} | _list_parts(table, base, 1, [])
        for letters in ("cBA", "cB"):
            spread = combine({part.letter for part in plain} & {*letters}, [factor])
            yield from _scan_ranks(table, base.with_parts(plain | spread), t.COLUMNS, stride=2)


# How the runs are read.


def retime_inputs(table: Table, lead: Lead) -> Proposals:
    """Try samples that act over the step before their time, or that hold until the next."""
    base, steps = lead(), table.stepped_inputs
    is_screened = base.stage == "screen"
    if "held" not in table.options.open or is_screened != table.options.chooses:
        return
    floor = table.evaluator.view(base).floors[-1] if is_screened else table.trained[base].floor
    # A wrong timing of jumps is likely. That of smooth inputs is looked into if it may cost much.
    is_likely = steps.any() or is_screened
    bar = max(t.SMALL, t.CLEARLY * floor) if is_likely else max(t.VISIBLE, t.FAR / 2 * floor)
    timings: list[list[Any]] = [[BEFORE if step else False for step in steps], [BEFORE], [True]]
    timings += (steps | np.eye(steps.size, dtype=bool)).tolist() if steps.size <= 4 else []
    for answers in timings if table.error(base) > bar else ():
        held = tuple(answers) if len({*answers}) > 1 else answers[0]
        if np.any(np.array(held, object) != steps):
            neighbour = base.but(held=held)
            yield from _try_higher_too(table, neighbour) if is_screened else [neighbour]


def ignore_drift(table: Table, lead: Lead) -> Proposals:
    """Leave small what hardly varies, as it may be constant but for the solver's drift."""
    if "level" in table.evaluator.scales and table.score(lead()) > t.VISIBLE:
        yield from survey(table, lead().but(scale="level"))


def change_kind(table: Table, lead: Lead) -> Proposals:
    """Where no ODE of first order follows the runs, try a map, and then a second order."""
    base = lead()
    others = {
        "discrete": base.but(discrete=True, derivative=4),
        "order": base.but(memory=base.memory._replace(order=2)),
    }
    for name, other in others.items():
        if name in table.options.open and table.error(table.find_leader()) > t.FOLLOWS:
            yield from survey(table, other)
            for best in _lead_each_degree(table, other)[:1]:
                yield from cut_into_stretches(table, best)


def switch_to_map(table: Table, lead: Lead) -> Proposals:
    """Where the snapshots barely resolve the motion, try a map, which needs no derivatives."""
    base = lead()
    is_open = "discrete" in table.options.open and base.memory.order == 1
    if is_open and table.error(base) > 100 * t.EXACT[table.options.dtype.name]:
        modes = table.evaluator.view(base).reduction.truncate(2 * base.rank)
        if is_coarse(counted_runs(modes.runs)):
            yield from _scan_ranks(table, base.but(discrete=True, derivative=4), 2 * t.COLUMNS, 2)


def cut_into_stretches(table: Table, lead: Lead) -> Proposals:
    """Where a form explains the derivatives but follows no whole run, score it on stretches."""
    base, evaluator = lead(), table.evaluator
    is_screened = base.stage == "screen"
    is_poor = table.error(table.find_leader()) > (t.FOLLOWS if is_screened else t.POOR)
    if not (is_poor and "segments" in table.options.open and base.segments == 1):
        return
    if not is_screened and evaluator.prepare(base).ends_on_cycle:
        return  # The model has only lost its phase, so whole runs remain the judge.
    forms = [best() for best in _lead_each_degree(table, base)] if is_screened else [base]
    # Weights that are all heavy would spoil the roll-outs of any system.
    if table.trained[base].has_light_weights and any(map(evaluator.explains_derivatives, forms)):
        for count in evaluator.list_stretches():
            short = base.but(segments=count, guess="decay", damping=0.0)
            yield from survey(table, short) if is_screened else solve(table, short)
            if min(table.error(one) for one in table.trained if one.segments == count) < t.FOLLOWS:
                return


def return_to_whole_runs(table: Table, lead: Lead) -> Proposals:
    """Try on whole runs a form that follows stretches, if it only lost its phase there."""
    segments = table.options.given.segments
    short = table.pick(lambda one: one.stage == "final" and one.segments != segments)
    if short and not table.is_excused(short):
        yield from solve(table, short.but(segments=segments))


# How the regression is solved.


def solve(table: Table, base: Candidate) -> Proposals:
    """Make the searches that a candidate's settings would give a user, by each method."""
    options, evaluator = table.options, table.evaluator
    is_final = "standard" in options.methods and not options.tune
    standard = base.but(stage="final" if is_final else "probe", method="standard")
    schemes = evaluator.list_schemes(standard) if base.warm or not options.chooses else {}
    best = standard.but(derivative=next(iter(schemes), base.derivative))
    for scheme in schemes if len(schemes) > 1 else ():
        yield standard.but(derivative=scheme)
        best = table.best_sibling(best)
        # A curved decoder gets below the basis's floor, so for it every gain counts.
        if table.is_at_floor(best, t.AT_FLOOR) and options.decoder in (None, 1):
            break
    first, *others = options.methods
    yield best.but(stage="final", method=first)
    # A nested search only brings a better guess, which has no say where light weights are good.
    # With form and rank given, it is wanted for its levels even if it cannot win.
    needs_guess = best not in table.trained or table.trained[best].light_weights_fail
    cannot_win = options.chooses and (table.is_at_floor(best, t.SURCHARGE) or not needs_guess)
    if base.warm or not (cannot_win or is_costly(evaluator.prepare(best).compiled_form.empty)):
        yield from (best.but(stage="final", method=method) for method in others)


def solve_by_each_method(table: Table, lead: Lead) -> Proposals:
    """Finish a screened leader, or one whose data has changed; and any start that competes."""
    base, options = lead(), table.options
    is_repair = base.damping or base.guess == "hold" or (base.least or 0) > t.LIGHTEST
    if base in table.validated and (base.stage == "screen" or not is_repair):
        yield from solve(table, base)
    if start := options.from_start:
        yield from solve(table, start.but(rank=table.evaluator.view(start).rank))


def damp(table: Table, lead: Lead) -> Proposals:
    """Where light weights all fail, damp what leaves the data, or shrink towards no decay."""
    segments = table.options.given.segments
    finals = [one for one in table.trained if one.stage == "final" and one.segments == segments]
    is_chaotic = lead().segments != segments and table.is_excused(lead())
    if "damping" not in table.options.open or is_chaotic or not finals:
        return
    best = table.pick(finals.__contains__) or finals[0]
    base = best.but(method="standard", guess="decay", damping=0.0)
    may_damp = not (base.discrete or is_costly(table.evaluator.prepare(base).compiled_form.empty))
    has_room = not table.is_at_floor(best, t.ROOM, coarse_is_noise=True)
    fails = base in table.trained and table.trained[base].light_weights_fail
    shares = t.DAMPINGS if may_damp and has_room and fails else ()
    yield from (base.but(damping=share) for share in shares)
    # A pull towards decay is wrong for a lasting oscillation.
    for share in (0.0, *shares):
        if table.error(table.best_sibling(best)) > t.POOR:
            yield base.but(guess="hold", damping=share)


def lighten_weights(table: Table, lead: Lead) -> Proposals:
    """Try lighter weights where fine sampling makes the columns so alike that all are heavy."""
    base = lead()
    smallest, largest = table.trained[base].level.conditioning
    is_open = "least" in table.options.open and base.least is None and not base.warm
    is_far = table.error(base) > t.VISIBLE and smallest < t.ALIKE * largest
    if is_open and is_far and not table.is_at_floor(base, t.FAR, coarse_is_noise=True):
        yield base.but(least=t.LIGHTEST, method=table.options.methods[0])


def raise_weights(table: Table, lead: Lead) -> Proposals:
    """Try heavier weights for a model that fits its own data, but fails on other data."""
    leader = lead()
    if "least" not in table.options.open or leader not in table.validated or leader.warm:
        return
    base = leader if leader.stage == "screen" else table.best_sibling(leader)
    validation, trained = table.validated[base], table.trained[base]
    is_free = validation.typical > t.OVERFIT * trained.error
    if base.stage != "screen":
        is_free = table.score(base) > t.NEARLY * table.score(base.screened)
        is_free |= validation.diverged and base.segments == 1 and not table.options.refine
    leasts = t.LEAST_WEIGHTS[1::2] if base.stage == "screen" else t.LEAST_WEIGHTS
    for least in leasts if is_free or any(table.stability[leader]) else ():
        if least > trained.weight:
            yield (heavier := base.but(least=least))
            is_too_heavy = table.error(heavier) > table.score(base)
            has_won = lead() != leader and lead().stage == "final"
            if is_too_heavy or (has_won and not table.validated[lead()].diverged):
                return


# These come first, since pruning a form that fits badly for another reason would mislead.
FIRST_AID = [
    retime_inputs, ignore_drift, multiply_parameters, add_factor, interpolate, cut_into_stretches,
    change_kind,
]  # fmt: skip
SCREENING = [
    revisit_degrees, retime_inputs, multiply_parameters, add_factor, interpolate, switch_to_map,
    raise_weights,
]  # fmt: skip
FINISHING = [
    retime_inputs, lighten_weights, return_to_whole_runs, damp, cut_into_stretches, raise_weights,
]  # fmt: skip
