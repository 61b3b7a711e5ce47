"""Tests of how the model search scores candidates, picks its leader and proposes neighbours.

Most tests enter made-up errors into a `CandidateTable`, so that nothing is trained. The expected
values follow from the constants in `jopinf/thresholds.py`.
"""

import dataclasses
import inspect
import types
import warnings

import numpy as np
import pytest

import jopinf
from jopinf import Compute, Trajectory
from jopinf.compute import Workers
from jopinf.fitting import neighbours, validation
from jopinf.fitting.checks import check_arguments
from jopinf.fitting.evaluation import Evaluator, SearchResult
from jopinf.fitting.selection import CandidateTable, Stability
from jopinf.fitting.validation import Validation
from jopinf.model.letters import Part, combine
from tests.systems import TS

RNG = np.random.default_rng(0)
WAVES = np.sin(np.outer(TS, np.arange(1, 31) / 8) + RNG.uniform(0, 6, 30)) * 0.7 ** np.arange(30)
FIELD = np.linalg.qr(RNG.normal(size=(40, 30)))[0]
RUN = Trajectory(TS, WAVES @ FIELD.T)
VALVE = np.arange(81) // 20 % 2.0


def make_table(runs=RUN, **options):
    """Return the empty table of candidates that `jopinf.fit(runs, **options)` would start from."""
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(jopinf.fit).parameters.items()
    }
    evaluator = Evaluator(*check_arguments(runs, defaults | options), Workers(Compute(cores=1)))
    return CandidateTable(evaluator, lambda label: None)


def enter(table, error, unseen, letters="A", plain=None, stability=Stability(), **fields):
    """Add a candidate to the table as if it had these errors, and return it.

    `error` is the training error, and `unseen` the error on unseen data. `plain` is the error on
    whole runs from the initial state alone, which defaults to `error`. The candidate is a screened
    one of rank 4, unless `fields` says otherwise.
    """
    factors = fields.pop("factors", [""])
    candidate = table.evaluator.first.screened.with_parts(combine(letters, factors))
    candidate = candidate.but(**{"rank": 4} | fields)
    table.trained[candidate] = SearchResult((), error, error, 0.0, None, 1e-10, True, False)
    table.validated[candidate] = Validation((), unseen, error if plain is None else plain)
    table.stability[candidate] = stability
    table._siblings[candidate.problem].append(candidate)
    table._has_finals |= candidate.stage == "final"
    table._leader = None
    return candidate


def score(*errors, runs=RUN, **options):
    """Return the score of one made-up candidate, with the arguments of `enter`."""
    table = make_table(runs)
    return table.score(enter(table, *errors, **options))


def propose(rule, table):
    """List the candidates that a rule of `neighbours` proposes for the table's leader."""
    return list(rule(table, table.find_leader))


def test_the_score_balances_both_errors_and_the_size_of_the_form():
    assert score(0.01, 0.04) == pytest.approx(0.02)
    assert score(1e-12, 0.3) == pytest.approx(0.3 / 30**0.5)
    assert score(1e-9, 1e-9) == pytest.approx(1e-6)
    assert score(0.01, 0.04, letters="AH") == pytest.approx(0.02 * (14 / 4) ** 0.25)


def test_risks_that_the_errors_do_not_show_raise_the_score():
    second_order = make_table().evaluator.first.memory._replace(order=2)
    assert score(0.01, 0.04, discrete=True) == pytest.approx(0.06)
    assert score(0.01, 0.04, memory=second_order) == pytest.approx(0.06 * 2**0.25)
    assert score(0.01, 0.04, stability=Stability(blows_up=True)) == pytest.approx(0.06)
    assert score(0.01, 0.04, stability=Stability(drift=np.inf)) == pytest.approx(0.32)
    assert score(0.01, 0.04, scale="level") == pytest.approx(0.2)
    smooth, jumping, constant = (
        dataclasses.replace(RUN, inputs=u) for u in (TS, VALVE, 1 + 0 * TS)
    )
    assert score(0.01, 0.04, runs=smooth, held="before") == pytest.approx(0.06)
    assert score(0.01, 0.04, runs=jumping, held="before") == pytest.approx(0.02)
    quadratic_score = score(0.01, 0.04, letters="AH")
    assert score(0.01, 0.04, letters="AH", runs=constant) == pytest.approx(10 * quadratic_score)


@pytest.mark.parametrize(("lean", "rank"), [(0.012, 4), (0.013, 8)])
def test_the_smallest_model_wins_among_scores_that_tie(lean, rank):
    table = make_table()
    enter(table, 0.01, 0.01, rank=8), enter(table, lean, lean)
    assert table.find_leader().rank == rank


def test_heavier_weights_and_the_first_centring_win_among_scores_that_tie():
    table = make_table()
    plain, _ = enter(table, 0.01, 0.01), enter(table, 0.009, 0.009, center="start")
    assert table.find_leader() == plain
    assert enter(table, 0.011, 0.011, least=1e-6) == table.find_leader()


@pytest.mark.parametrize(
    ("first_order", "plain", "order"), [(0.2, 1.1, 1), (0.4, 1.1, 2), (0.2, 0.01, 2)]
)
def test_a_second_order_model_is_scored_from_rest_unless_the_first_order_fits_poorly(
    first_order, plain, order
):
    table = make_table()
    memory = enter(table, first_order, first_order).memory._replace(order=2)
    enter(table, 1e-6, 1e-6, plain=plain, memory=memory)
    assert table.find_leader().memory.order == order


@pytest.mark.parametrize(("on_stretches", "segments"), [(0.08, 8), (0.12, 1)])
def test_scoring_on_stretches_wins_only_if_the_error_on_them_is_small(on_stretches, segments):
    table = make_table()
    enter(table, 0.9, 0.9), enter(table, on_stretches, on_stretches, plain=1.4, segments=8)
    assert table.find_leader().segments == segments


@pytest.mark.parametrize(("final", "stage"), [(0.02, "final"), (0.03, "screen")])
def test_a_screened_candidate_leads_if_the_final_search_is_clearly_worse(final, stage):
    table = make_table()
    enter(table, 0.01, 0.01), enter(table, 0.011, 0.011, rank=5)
    enter(table, final, final, stage="final")
    assert table.find_leader().stage == stage


@pytest.mark.parametrize("methods", [("standard", "nested"), ("nested", "standard")])
@pytest.mark.parametrize(("unseen", "place"), [(0.02, 0), (0.2, 1)])
def test_either_method_wins_by_a_better_fit_unless_that_fails_on_unseen_data(
    methods, unseen, place
):
    table = make_table()
    enter(table, 0.010, unseen, stage="final", method=methods[0])
    enter(table, 0.011, 0.011, stage="final", method=methods[1])
    assert table.find_leader().method == methods[place]


def test_damping_needs_a_small_gain_and_a_search_stops_at_twice_the_best_siblings_error():
    """Siblings are candidates that solve the same problem by different searches."""
    table = make_table()
    plain = enter(table, 0.50, 0.5, stage="final")
    enter(table, 0.49, 0.5, stage="final", damping=0.01)
    assert table.find_best_sibling(plain) == plain
    assert enter(table, 0.45, 0.5, stage="final", damping=0.1) == table.find_best_sibling(plain)
    assert table._find_limit(plain.but(derivative="compact")) == pytest.approx(0.9)


def test_a_candidate_that_its_projection_error_rules_out_is_never_trained():
    table = make_table()
    leader = enter(table, 0.01, 0.01, rank=8)
    assert table._find_limit(leader.but(rank=2)) is None
    assert table._find_limit(leader.but(rank=10)) == pytest.approx(0.0125)


def test_the_survey_descends_from_the_highest_rank_within_each_degrees_limit_on_columns():
    rough = RNG.normal(size=(81, 30)).cumsum(0).cumsum(0) @ FIELD.T
    table = make_table(Trajectory(TS, rough), transform=jopinf.Transform(scale=False))
    table.evaluator.first_view.noise_and_useful_modes = 0.0, 30
    ranks = {1: [], 2: [], 3: []}
    for candidate in neighbours.survey(table, table.evaluator.first.screened):
        ranks[candidate.degree].append(candidate.rank)
    assert ranks == {1: [30, 24, 16, 12, 8, 5, 3, 1], 2: [20, 14, 10, 6, 4, 2], 3: [10, 6, 4, 2]}


@pytest.mark.parametrize(("error", "timings"), [(1e-3, set()), (5e-3, {"before"})])
def test_another_timing_of_jumping_inputs_is_tried_unless_the_error_is_small(error, timings):
    table = make_table(dataclasses.replace(RUN, inputs=VALVE))
    table.evaluator._templates.append(enter(table, error, error, letters="AB"))
    assert {candidate.held for candidate in propose(neighbours.retime_inputs, table)} == timings


@pytest.mark.parametrize(("error", "factors"), [(0.005, set()), (0.05, {"~p0"})])
def test_interpolation_is_tried_where_no_formula_fits(error, factors):
    table = make_table([dataclasses.replace(RUN, params=p) for p in (1, 2, 3, 4)])
    enter(table, error, error, factors=["", "p0"])
    assert {
        factor
        for candidate in propose(neighbours.interpolate, table)
        for factor in candidate.factors
    } == factors


@pytest.mark.parametrize(("unseen", "leasts"), [(0.02, []), (0.04, [1e-8])])
def test_heavier_weights_are_tried_for_a_model_that_overfits(unseen, leasts):
    table = make_table()
    enter(table, 1e-3, unseen)
    assert [candidate.least for candidate in propose(neighbours.raise_weights, table)] == leasts


@pytest.mark.parametrize(
    ("weights_fail", "methods"), [(False, {"standard"}), (True, {"standard", "nested"})]
)
def test_the_nested_search_is_proposed_only_where_the_light_weights_fail(weights_fail, methods):
    table = make_table()
    final = enter(table, 0.9, 0.9, rank=10, stage="final")
    table.trained[final] = table.trained[final]._replace(light_weights_fail=weights_fail)
    assert {candidate.method for candidate in neighbours.solve(table, final)} == methods


@pytest.mark.parametrize(("share", "factor"), [(0.03, 1), (0.5, 3)])
def test_a_rank_is_penalised_if_more_modes_would_explain_an_output(share, factor):
    modes = np.linalg.svd(WAVES, full_matrices=False).U
    run = dataclasses.replace(RUN, outputs=modes[:, 1] + share * modes[:, 6])
    assert score(0.01, 0.01, runs=run) == pytest.approx(0.01 * factor)
    assert score(0.01, 0.01, runs=run, rank=8) == pytest.approx(0.01)
    noisy = dataclasses.replace(RUN, outputs=modes[:, 1] + share * RNG.normal(size=81) / 9)
    assert score(0.01, 0.01, runs=noisy) == pytest.approx(0.01)


def test_a_logarithmic_factor_always_comes_with_its_plain_term():
    first = make_table().evaluator.first
    assert first.with_parts({Part("H", "log p0")}).parts == {Part("H"), Part("H", "log p0")}


@pytest.mark.parametrize(("offset", "centers"), [(1, [False, True]), (4, [True, False])])
def test_data_far_from_zero_is_centred_first(offset, centers):
    run = Trajectory(TS, offset * 0.5**0.5 + np.sin(2 * np.pi * TS))
    assert make_table(run).evaluator.centers == centers


@pytest.mark.parametrize(
    ("ripple", "centers"), [(0.005, ["start"]), (0.05, [True, False, "start"])]
)
def test_runs_with_nearly_constant_inputs_are_centred_on_their_start(ripple, centers):
    run = Trajectory(TS, 300 + np.sin(TS), inputs=1 + ripple * np.sin(9 * TS))
    assert make_table(run).evaluator.centers == centers


@pytest.mark.parametrize(
    ("drift", "scales"), [(1e-3, ["deviation", "level"]), (1e-2, ["deviation"])]
)
def test_only_a_quantity_that_hardly_varies_may_be_treated_as_drift(drift, scales):
    run = Trajectory(TS, np.c_[np.sin(TS), 5 + drift * TS])
    assert make_table(run).evaluator.scales == scales


@pytest.mark.parametrize(("count", "stretches"), [(32, []), (33, [8]), (257, [8, 64])])
def test_stretches_have_at_least_four_steps(count, stretches):
    ts = np.arange(float(count))
    assert make_table(Trajectory(ts, np.sin(ts))).evaluator.list_stretches() == stretches


def enter_final(error, projection_error=0.0, conditioning=(1.0, 1.0)):
    """Return a table of one finished search on smooth runs, in which the light weights failed."""
    table = make_table(Trajectory(TS, np.c_[np.sin(TS), np.cos(TS)]))
    final = enter(table, error, error, stage="final", rank=2)
    level = types.SimpleNamespace(conditioning=conditioning)
    table.trained[final] = SearchResult(
        (level,), error, error, projection_error, None, 1e-10, True, True
    )
    return table


@pytest.mark.parametrize(("error", "count"), [(0.14, 0), (0.16, 5)])
def test_damping_is_tried_only_where_the_error_is_well_above_the_projection_error(error, count):
    assert (
        len({candidate.damping for candidate in propose(neighbours.damp, enter_final(error, 0.1))})
        == count
    )


@pytest.mark.parametrize(("smallest", "leasts"), [(1e-7, []), (1e-9, [1e-15])])
def test_lighter_weights_are_tried_only_where_the_data_matrix_is_ill_conditioned(smallest, leasts):
    table = enter_final(0.1, conditioning=(smallest, 1.0))
    assert [candidate.least for candidate in propose(neighbours.lighten_weights, table)] == leasts


@pytest.mark.parametrize(("error", "expected"), [(0.125, 0.075), (0.05, 0.05)])
def test_noise_is_subtracted_from_the_errors_unless_a_model_fits_below_it(
    error, expected, monkeypatch
):
    table = make_table()
    table.evaluator.first_view.noise_and_useful_modes = 0.1, 4
    candidate = enter(table, error, error)
    monkeypatch.setattr(validation, "cross_validate", lambda *_: table.validated[candidate])
    table.validate(candidate)
    assert table.score(candidate) == pytest.approx(expected)


@pytest.mark.parametrize(("count", "is_explained"), [(10, False), (11, True)])
def test_a_small_residual_is_evidence_for_a_form_only_with_many_rows(count, is_explained):
    run = Trajectory(TS[:count], np.c_[np.sin(TS), np.cos(TS)][:count])
    evaluator = make_table(run, form="A", basis=False).evaluator
    assert evaluator.explains_derivatives(evaluator.first) == is_explained


@pytest.mark.parametrize(("count", "is_believed"), [(6, False), (7, True)])
def test_without_folds_the_training_error_is_trusted_only_with_enough_rows(
    count, is_believed, monkeypatch
):
    run = Trajectory(TS[:count], np.c_[np.sin(TS), np.cos(TS)][:count])
    evaluator = make_table(run, form="cA", basis=False).evaluator
    monkeypatch.setattr(validation, "start_folds", lambda *_: list)
    trained = SearchResult((), 0.01, 0.01, 0.0, None, 1e-10, True, False)
    unseen_error = validation.cross_validate(evaluator, evaluator.first, trained).unseen_error
    assert unseen_error == pytest.approx(0.01 if is_believed else 1)


@pytest.mark.parametrize(("ripple", "unit"), [(1e-12, 3), (1e-6, 1e-6 / 2**0.5)])
def test_runs_that_vary_only_by_round_off_are_measured_by_their_size(ripple, unit):
    run = Trajectory(TS, 3 + ripple * np.sin(2 * np.pi * TS))
    view = make_table(run, form="A", basis=False).evaluator.first_view
    assert view.variation == pytest.approx(unit, rel=0.02)


@pytest.mark.parametrize(("before", "codes"), [(0.5, ["refinement-harms"]), (0.95, [])])
def test_refinement_is_not_warned_of_if_the_refit_was_already_useless(before, codes, monkeypatch):
    relative_errors = iter([before] + [2.0] * 9)
    predict = validation.predict_left_out
    monkeypatch.setattr(
        validation,
        "predict_left_out",
        lambda *a: predict(*a)._replace(relative=next(relative_errors)),
    )
    run = Trajectory(TS[::4], np.c_[np.sin(2 * TS), np.cos(2 * TS)][::4])
    with warnings.catch_warnings(action="ignore"):
        rom = jopinf.fit(
            run, "A", basis=False, derivative=2, method="standard", weights=[1e-6], refine=True
        )
    assert [advice.code for advice in rom.record.advice if "refine" in advice.code] == codes
