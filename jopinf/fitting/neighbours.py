"""The search loop, and the rules that propose its candidates.

A rule is a function of the table and of the candidate that it starts from. It yields neighbours,
each of which is trained before the rule goes on. A new kind of candidate needs a field in
`Candidate`, the code that obeys it, and a rule in `SCREENING` or `FINISHING` at the end.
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
from jopinf.kernels.scoring import Status
from jopinf.model.letters import Part, combine, list_factors, params_in

Proposals = Iterator[Candidate]
Lead = Callable[[], Candidate]  # It is asked anew after each proposal, which may have taken over.


def select(table: Table) -> Candidate:
    """Try the first candidates, then the neighbours that each rule proposes, and pick the best."""

    def lead() -> Candidate:
        return table.leader

    def settle(rule: Callable[[Table, Lead], Proposals]) -> None:
        before = None
        while before != (before := lead()):
            table.add(rule(table, lead))

    table.add(_first_candidates(table))
    for rule in SCREENING if table.options.chooses else ():
        settle(close_neighbours)
        table.add(() if table.is_cut_short else rule(table, lead))
    settle(close_neighbours if table.options.chooses else solve_again)
    # A final search that disappoints leaves the lead to another screened candidate.
    while True:
        table.add(finish(table, lead))
        for rule in FINISHING if lead().stage == "final" else ():
            settle(solve_again)
            table.add(rule(table, lead))
        if lead().stage == "final" or lead() not in table.validated:
            return lead()


def _first_candidates(table: Table) -> Proposals:
    evaluator = table.evaluator
    if not table.options.chooses:
        yield from solve(table, evaluator.first, all_derivatives=True)
        return
    first = evaluator.first.but(stage="screen")
    noise, useful = evaluator.view(first).noise_and_useful_modes
    schemes = evaluator.list_schemes(first.but(rank=useful))
    likely = "weak" if noise and "weak" in schemes else "compact"
    first = first.but(derivative=likely if likely in schemes else next(iter(schemes)))
    yield from _survey(table, first)
    # A form that fits best but fails on unseen data may only need other settings.
    hope = functools.partial(getattr, table, "best_by_training_error")
    for rule in (other_timings, other_scales):
        yield from rule(table, hope)
    for rule in (products, more_factors, interpolation, stretches, other_kinds):
        if table.error(table.leader) > t.FOLLOWS:
            yield from rule(table, hope)
    for rule in (other_settings, other_parameters, other_terms):
        yield from rule(table, hope)
    yield from rival_degrees(table, lambda: table.leader)


# Forms and ranks.


def _survey(table: Table, base: Candidate) -> Proposals:
    """Each degree with all its terms. With p in place of 1/p, the right one may do no better."""
    varied = [f"p{j}" for j in np.flatnonzero(np.ptp(table.evaluator.params, axis=0))]
    yield from _each_degree(table, base, varied)
    for degree in range(1, table.options.caps.degree + 1):
        yield from other_factors(table, functools.partial(_best_of_degree, table, base, degree))


def _best_of_degree(table: Table, like: Candidate, degree: int) -> Candidate:
    def kind(one: Candidate) -> Any:
        return one.stage, one.discrete, one.memory, one.segments

    alike = [one for one in table.trained if kind(one) == kind(like)]
    rivals = [one for one in alike if one.degree == degree] or alike or [table.leader]
    return table.pick(rivals.__contains__) or rivals[0]


def _list_parts(table: Table, base: Candidate, degree: int, factors: list[str]) -> set[Part]:
    """List every part up to a degree that the runs can tell from the others."""
    runs, letters = table.evaluator.runs, "cAHG"[: degree + 1]
    if inputs_hide_constant(runs):  # If all runs start at rest, the inputs alone can move them.
        letters = letters[table.evaluator.view(base).starts_at_zero :] + "B"
    elif any(run.inputs is not None and run.inputs.any() for run in runs):
        letters += "BN"
    return combine(letters, ["", *factors])


def _each_degree(table: Table, base: Candidate, factors: list[str]) -> Proposals:
    if "form" not in table.options.open:
        yield from _scan_ranks(table, base, t.COLUMNS, stride=2)
        return
    for degree in range(1, table.options.caps.degree + 1):
        generous = base.with_parts(_list_parts(table, base, degree, factors))
        yield from _scan_ranks(table, generous, t.COLUMNS, stride=2)


def _at_each_rank(table: Table, base: Candidate) -> list[Candidate]:
    """List it up to the rank beyond which the modes hold only noise, or next to nothing."""
    view = table.evaluator.view(base)
    if "rank" not in table.options.open:
        return [base.but(rank=view.rank)]
    _, useful = view.noise_and_useful_modes
    needed = int((view.floors > t.EXACT[table.options.dtype.name] / 3).sum())
    top = max(1, min(useful, needed, view.rank, table.options.caps.rank))
    rungs = [rank for rank in (*t.RANKS, *range(t.RANKS[-1] + 16, top, 16)) if rank < top]
    return [base.but(rank=rank) for rank in (*rungs, top)]


def _scan_ranks(table: Table, base: Candidate, columns: int, stride: int = 1) -> Proposals:
    """Go down from the highest rank that these columns allow, which may compile a program."""
    ladder = _at_each_rank(table, base)
    columns = columns if "rank" in table.options.open else 4 * t.COLUMNS
    within = [one for one in ladder if table.evaluator.count_columns(one, True) <= columns]
    yield from (within if within or table.trained else ladder[:1])[::-stride]


def _hosted(table: Table, *candidates: Candidate) -> list[Candidate]:
    """Keep those that can be tried without compiling."""
    return [one for one in candidates if one.form and table.evaluator.find_host(one)]


def _around(table: Table, *candidates: Candidate) -> Proposals:
    """Try each higher too: a better setting may show its worth at a rank that was of no use."""
    for candidate in candidates:
        if ladder := _hosted(table, *_at_each_rank(table, candidate)):
            nearest = int(np.argmin([abs(one.rank - candidate.rank) for one in ladder]))
            yield from ladder[nearest : nearest + 3 : 2]


def other_settings(table: Table, lead: Lead) -> Proposals:
    base = lead()
    schemes = table.evaluator.list_schemes(base)
    yield from _around(table, *(base.but(derivative=scheme) for scheme in schemes))
    yield from other_factors(table, lead)
    yield from _around(table, *(lead().but(center=center) for center in table.evaluator.centers))


def other_factors(table: Table, lead: Lead) -> Proposals:
    """Try p, 1/p and log p in place of each factor."""
    for factor in lead().factors:
        if factor.startswith("~"):
            continue
        others = list_factors(params_in(factor)[0], table.evaluator.params, products=False)
        yield from _around(table, *(lead().with_factor(factor, other) for other in others))


def other_parameters(table: Table, lead: Lead) -> Proposals:
    """Try no factor, each alone, and then one more or less than the leader has."""
    base = lead()

    def keep(*factors: str) -> list[Candidate]:
        parts = (part for part in base.parts if part.factor in ("", *factors))
        return _hosted(table, base.with_parts(parts))

    for factor in ["", *base.factors]:
        yield from keep(factor)
    for factor in base.factors:
        yield from keep(*{*lead().factors} ^ {factor})


def other_terms(table: Table, lead: Lead) -> Proposals:
    """Try it without each of its terms, the largest first, and with each that its degree allows."""
    base = lead()
    parts = _list_parts(table, base, base.degree, base.factors) if base.parts else set()
    for part in sorted(sorted(parts, reverse=True), key=lambda part: "GHNABc".index(part.letter)):
        yield from _hosted(table, lead().with_parts(lead().parts ^ {part}))


def other_ranks(table: Table, lead: Lead) -> Proposals:
    """Try all ranks that its program holds; and more, if the highest of them is among the best."""
    base = lead()
    hosted = _hosted(table, *_at_each_rank(table, base)) or [base]
    yield from reversed(hosted)
    if table.score(best := lead()) * t.NEARLY >= table.score(hosted[-1]) and best.form == base.form:
        yield from _scan_ranks(table, base, 2 * t.COLUMNS)


def close_neighbours(table: Table, lead: Lead) -> Proposals:
    before = lead()
    for rule in (other_settings, other_parameters, other_terms, other_ranks):
        yield from rule(table, lead)
    if lead() != before:  # Its settings may let another degree win.
        formulas = [factor for factor in lead().factors if not factor.startswith("~")]
        yield from _each_degree(table, lead(), formulas)


def rival_degrees(table: Table, lead: Lead) -> Proposals:
    """A leader that overfits may only have beaten the superfluous terms of the right degree."""
    leader = lead()
    if not leader.parts or leader not in table.validated:
        return
    if any(table.stability[leader]) or table.validated[leader].typical > min(
        t.FAR * table.error(leader), t.FOLLOWS
    ):
        for degree in {*range(1, table.options.caps.degree + 1)} - {leader.degree}:
            rival = functools.partial(_best_of_degree, table, leader, degree)
            if table.score(rival()) < t.SURCHARGE * table.score(lead()):
                for rule in (other_terms, other_settings, other_terms, other_ranks):
                    yield from rule(table, rival)


# How the parameters enter.


def products(table: Table, lead: Lead) -> Proposals:
    """Try squares, products and ratios of parameters in place of each factor."""
    for factor in lead().factors if table.error(lead()) > t.SMALL**2 else ():
        base, params = lead(), table.evaluator.params
        if not factor.startswith("~"):
            others = list_factors(params_in(factor)[0], params, products=True)
            for other in others:
                yield from _hosted(table, *_at_each_rank(table, base.with_factor(factor, other)))[
                    -1:
                ]
                yield from _hosted(table, base.with_factor(factor, other))


def more_factors(table: Table, lead: Lead) -> Proposals:
    """Add the factor that best explains the derivatives, if it does so clearly."""
    base, params = lead(), table.evaluator.params
    if not base.factors or len(np.unique(params, axis=0)) < len(base.factors) + 4:
        return
    if table.error(base) < t.SMALL / t.FAR:
        return
    letters = {part.letter for part in base.parts if part.factor}
    factors = [
        factor
        for j in np.flatnonzero(np.ptp(params, axis=0))
        for factor in (*list_factors(j, params, False), *list_factors(j, params, True))
        if factor not in base.factors
    ]
    richer = [base.with_parts(base.parts | combine(letters, [one])) for one in factors]
    richer = [one for one in richer if table.evaluator.count_columns(one) <= 2 * t.COLUMNS]
    best = min(richer, key=table.evaluator.measure_unexplained, default=base)
    if t.CLEARLY * table.evaluator.measure_unexplained(best) < table.evaluator.measure_unexplained(
        base
    ):
        yield from _scan_ranks(table, best, max(t.COLUMNS, table.evaluator.count_columns(best)), 2)


def interpolation(table: Table, lead: Lead) -> Proposals:
    """Where no formula fits, interpolate the forcing between the runs, and the linear term too."""
    base, nodes = lead(), np.unique(table.evaluator.params, axis=0)
    varied = np.flatnonzero(np.ptp(nodes, axis=0))
    if not base.parts or len(nodes) < varied.size + 3 or table.score(base) < t.EXPLAINED:
        return
    offsets = (nodes - nodes[0])[:, varied] / np.ptp(nodes, axis=0)[varied]
    if varied.size > 1 and np.linalg.matrix_rank(offsets) < nodes.shape[1]:
        return  # No mesh spans these parameters.
    factor = f"~p{varied[0]}" if varied.size == 1 else "~p"
    plain = {Part(part.letter) for part in base.parts} | _list_parts(table, base, 1, [])
    for letters in ("cBA", "cB"):
        spread = combine({part.letter for part in plain} & {*letters}, [factor])
        yield from _scan_ranks(table, base.with_parts(plain | spread), t.COLUMNS, stride=2)


# How the runs are read.


def other_timings(table: Table, lead: Lead) -> Proposals:
    """Try samples that act over the step before their time, or that hold until the next."""
    base, steps = lead(), table.stepped_inputs
    if "held" not in table.options.open or not _has_room(table, base):
        return
    timings = [np.where(steps, BEFORE, None), [BEFORE] * steps.size, [True] * steps.size]
    timings += [*(steps | np.eye(steps.size, dtype=bool))] if steps.size <= 4 else []
    for timing in timings:
        answers = [BEFORE if answer == BEFORE else bool(answer) for answer in timing]
        if answers != steps.tolist():
            neighbour = base.but(held=tuple(answers) if len({*answers}) > 1 else answers[0])
            yield from _around(table, neighbour) if base.stage == "screen" else [neighbour]


def _has_room(table: Table, base: Candidate) -> bool:
    """Tell whether a candidate is well above the best that its basis allows any model."""
    floor = table.evaluator.view(base).floors[-1] if base.stage == "screen" else None
    floor = table.trained[base].floor if floor is None else floor
    return table.error(base) > max(t.SMALL, t.SURCHARGE * floor)


def other_scales(table: Table, lead: Lead) -> Proposals:
    """A quantity that cannot be learned may be constant but for the solver's drift."""
    base = lead()
    if "level" in table.evaluator.scales and table.score(base) > t.EXPLAINED:
        yield from _survey(table, base.but(scale="level"))


def other_kinds(table: Table, lead: Lead) -> Proposals:
    """Where no ODE of first order follows the runs, try a map, and then a second order."""
    base, is_open = lead(), table.options.open.__contains__
    second_order = base.memory._replace(order=2)
    for name, other in (
        ("discrete", base.but(discrete=True)),
        ("order", base.but(memory=second_order)),
    ):
        if is_open(name) and table.error(table.leader) > t.FOLLOWS:
            yield from _survey(table, other.but(derivative=4) if other.discrete else other)
            yield from stretches(table, functools.partial(_best_of_degree, table, other, 0))


def as_map(table: Table, lead: Lead) -> Proposals:
    """Where the snapshots barely resolve the motion, a map needs no derivatives."""
    base = lead()
    is_open = "discrete" in table.options.open and base.memory.order == 1 and not base.discrete
    if is_open and table.error(base) > 100 * t.EXACT[table.options.dtype.name]:
        modes = table.evaluator.view(base).reduction.truncate(2 * base.rank)
        if is_coarse(counted_runs(modes.runs)):
            yield from _scan_ranks(table, base.but(discrete=True, derivative=4), 2 * t.COLUMNS, 2)


def stretches(table: Table, lead: Lead) -> Proposals:
    """Where a form explains the derivatives but follows no whole run, score it on stretches."""
    base = lead()
    is_screened, evaluator = base.stage == "screen", table.evaluator
    if "segments" not in table.options.open or base.segments > 1:
        return
    if table.error(table.leader) <= (t.FOLLOWS if is_screened else t.POOR):
        return
    degrees = range(1, table.options.caps.degree + 1)
    forms = [_best_of_degree(table, base, degree) for degree in degrees] if is_screened else [base]
    if not any(map(evaluator.explains_derivatives, forms)):
        return
    level, prepared = table.trained[base].level, evaluator.prepare(base)
    if (level.candidates / prepared.compiled_form.weight_units).max(1).min() > 0.1:
        # The user's weights are all heavy, which spoils the roll-outs of any system.
        return
    for count in list_stretches(table):
        short = base.but(segments=count, guess="decay", damping=0.0)
        yield from _survey(table, short) if is_screened else solve(table, short, True)
        if min(table.error(one) for one in table.trained if one.segments == count) < t.FOLLOWS:
            return


def list_stretches(table: Table) -> list[int]:
    steps = min(map(len, table.evaluator.runs)) - 1
    return [count for count in t.STRETCHES if count <= steps // 4]


# How the regression is solved.


def solve(table: Table, base: Candidate, all_derivatives: bool = False) -> Proposals:
    """Make a candidate's final searches: with the derivative that fits best, by each method."""
    options, evaluator = table.options, table.evaluator
    is_final = "standard" in options.methods and not options.tune
    standard = base.but(stage="final" if is_final else "probe", method="standard")
    schemes = evaluator.list_schemes(standard) if all_derivatives else {base.derivative: 1.0}
    best = standard.but(derivative=next(iter(schemes)))
    for scheme in schemes if len(schemes) > 1 else ():
        yield standard.but(derivative=scheme)
        best = table.best_sibling(best)
        # A curved decoder gets below the basis's floor, so for it every gain counts.
        if _is_at_floor(table, best, t.AT_FLOOR) and options.decoder in (None, 1):
            break
    prepared = evaluator.prepare(best)
    for method in options.methods:
        is_spare = method == "nested" and len(options.methods) > 1 and not base.warm
        if is_spare and is_costly(prepared.compiled_form.empty):
            continue
        # With form and rank given, the nested levels are wanted too, for `rom.truncate`.
        if not (is_spare and options.chooses and _is_at_floor(table, best, t.SURCHARGE)):
            yield best.but(stage="final", method=method)


def _is_at_floor(table: Table, base: Candidate, factor: float) -> bool:
    if base not in table.trained:
        return False
    prepared = table.evaluator.prepare(base)
    # Coarse sampling looks like noise, though a better derivative would get below it.
    noise = 0.0 if is_coarse(prepared.training.runs) else prepared.noise
    return table.error(base) <= factor * np.hypot(table.trained[base].floor, noise)


def finish(table: Table, lead: Lead) -> Proposals:
    """Give the best screened candidate the whole search that its settings would give a user."""
    if lead().stage == "screen" and lead() in table.validated:
        yield from solve(table, lead())


def solve_again(table: Table, lead: Lead) -> Proposals:
    """Another timing or lighter weights call for all methods again. So does a start of its own."""
    base, options = lead(), table.options
    if (
        base.least in (options.given.least, t.LIGHTEST)
        and not base.damping
        and base.guess == "decay"
    ):
        yield from solve(table, base, all_derivatives=base.warm or not options.chooses)
    if options.from_start:
        warm = options.from_start.but(rank=table.evaluator.view(options.from_start).rank)
        yield from solve(table, warm, all_derivatives=True)


def _on_whole_runs(table: Table, lead: Lead) -> Candidate | None:
    """Return the best final search on whole runs, unless the runs are truly unpredictable."""
    leader, segments = lead(), table.options.given.segments
    if leader.segments != segments and table.is_excused(leader):
        return None
    finals = [one for one in table.trained if one.stage == "final" and one.segments == segments]
    return table.pick(finals.__contains__) or next(iter(finals), None)


def whole_runs_again(table: Table, lead: Lead) -> Proposals:
    """A lost phase is no chaos, so the form that follows stretches is tried on whole runs."""
    segments = table.options.given.segments
    short = table.pick(lambda one: one.stage == "final" and one.segments != segments)
    if short and table.options.chooses and not table.is_excused(short):
        yield from solve(table, short.but(segments=segments))


def damping(table: Table, lead: Lead) -> Proposals:
    """Where light weights all fail, damp what leaves the data, or shrink towards no decay."""
    base = _on_whole_runs(table, lead)
    if base is None or "damping" not in table.options.open:
        return
    error, base = table.error(base), base.but(method="standard", guess="decay", damping=0.0)
    prepared = table.evaluator.prepare(base)
    allowed = (
        np.hypot(table.trained[base].floor, prepared.noise) if base in table.trained else np.inf
    )
    may_damp = not (base.discrete or is_costly(prepared.compiled_form.empty))
    shares = (
        t.DAMPINGS if may_damp and error > 1.5 * allowed and light_weights_fail(table, base) else ()
    )
    yield from (base.but(damping=share) for share in shares)
    # A pull towards decay is wrong for a lasting oscillation.
    for share in (0.0, *shares):
        if base in table.trained and min(error, table.error(table.best_sibling(base))) > t.POOR:
            yield base.but(guess="hold", damping=share)
    # The range in which such a model keeps its phase is narrow, so the best share is narrowed in.
    for step in (0.25, 0.125, 0.0625) if shares else ():
        best = table.best_sibling(base)
        if best.damping and min(error, table.error(best)) > t.POOR:
            for power in (-step, step):
                yield best.but(damping=float(f"{best.damping * 10**power:.2g}"))


def light_weights_fail(table: Table, base: Candidate) -> bool:
    """Tell whether the lightest third of the grid, which fits the derivatives best, all loses."""
    level, threshold = table.trained[base].level, table.options.search.selection.threshold
    strengths = np.log(level.candidates).sum(1)
    is_good = (level.status == Status.ADMISSIBLE) & (level.scores <= (1 + threshold) * level.score)
    return not is_good[strengths <= np.quantile(strengths, 1 / 3)].any()


def lighter_weights(table: Table, lead: Lead) -> Proposals:
    """Fine sampling makes columns so alike that even the lightest default weight is heavy."""
    base = lead()
    smallest, largest = table.trained[base].level.conditioning
    if "least" in table.options.open and base.least is None and not base.warm:
        is_far = table.error(base) > t.EXPLAINED and not _is_at_floor(table, base, t.FAR)
        if is_far and smallest < 1e-8 * largest:
            yield base.but(least=t.LIGHTEST, method=table.options.methods[0])


def heavier_weights(table: Table, lead: Lead) -> Proposals:
    """A model that fails on unseen data, though it fits its own, may be too free."""
    base = lead()
    if "least" not in table.options.open or base not in table.validated or base.warm:
        return
    validation, trained = table.validated[base], table.trained[base]
    if base.stage == "screen":
        is_free = validation.typical > t.OVERFIT * trained.error
    else:
        is_free = table.score(base) > t.NEARLY * table.score(table.screened_as(base))
        is_free |= validation.diverged and base.segments == 1 and not table.options.refine
    leasts = t.LEAST_WEIGHTS[1::2] if base.stage == "screen" else t.LEAST_WEIGHTS
    for least in leasts if is_free or table.stability[base].drift > trained.error else ():
        if least > trained.weight:
            yield base.but(least=least, method=table.options.methods[0])
            if (
                table.error(base.but(least=least, method=table.options.methods[0]))
                > table.score(lead())
                or lead() != base
                and base.stage != "screen"
            ):
                return


SCREENING = [other_timings, products, more_factors, interpolation, as_map, heavier_weights]
FINISHING = [other_timings, lighter_weights, whole_runs_again, damping, stretches, heavier_weights]
