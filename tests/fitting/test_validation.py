"""Tests of cross-validation, and of the checks of a model's stability where there is no data."""

import dataclasses

import numpy as np
import pytest

import jopinf
from jopinf import Interpolated, Term, Trajectory
from jopinf.data.run_analysis import TAILS, group_runs, is_periodic, mask_held_out
from jopinf.fitting import neighbours, validation
from tests.fitting.test_selection import make_table
from tests.systems import TS, solve, spiral

pytestmark = [
    pytest.mark.filterwarnings("ignore::jopinf.FitWarning"),
    pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning"),
]
PLAIN = {"basis": False, "method": "standard", "derivative": 4}


def make_decaying_run(rate, size=1.0, **fields):
    """Return a spiral whose parameter is its rate of decay, unless `fields` gives another."""
    return Trajectory(TS, size * spiral(TS, rate), **{"params": rate} | fields)


def test_runs_that_share_their_parameters_are_left_out_together():
    runs = [make_decaying_run(rate, size) for size in (1, 2) for rate in (0.4, 0.1, 0.3, 0.2)]
    assert group_runs(runs) == [(3, 7), (2, 6)]
    assert group_runs(runs[:2] + runs[4:6]) == [(1,), (3,), (0,), (2,)]
    assert group_runs([make_decaying_run(0.1, size, params=None) for size in (3, 1, 2)]) == [
        (1,),
        (2,),
        (0,),
    ]
    assert np.flatnonzero(mask_held_out(TAILS, runs)[0]).tolist() == list(range(64, 81))


def test_three_runs_that_span_the_parameter_range_are_left_out_whatever_their_order():
    rates = np.random.default_rng(0).permutation(np.arange(1, 12) / 20)
    record = jopinf.fit([*map(make_decaying_run, rates)], "AAp", **PLAIN).record
    assert sorted(rates[[*record.unseen_runs]]) == [0.15, 0.3, 0.45]


def test_two_values_of_a_parameter_give_no_estimate_of_the_unseen_error():
    runs = [make_decaying_run(rate, size) for size in (1, 2) for rate in (0.1, 0.4)]
    rom = jopinf.fit(runs, "AAp", **PLAIN)
    assert rom.record.unseen_error is None and "not estimated" in str(rom)


def test_the_unseen_error_is_that_of_a_fit_whose_basis_never_saw_the_run():
    rng, rates = np.random.default_rng(0), np.array([0.2, 0.5, 0.9, 1.4, 2.0, 3.0])
    modes = np.linalg.qr(rng.normal(size=(12, 6)))[0]
    starts = rng.normal(size=(3, 6)) * [3, 2, 1, 1, 1, 1]
    states = [np.exp(-np.outer(TS, rates)) * x0 @ modes.T for x0 in starts]
    runs = [Trajectory(TS, x, outputs=x[:, 0]) for x in states]
    options = {"rank": 3, "method": "standard", "derivative": 4, "weights": [1e-8]}
    options |= {"selection": jopinf.Selection(margin=None, horizon=0), "readout": "cA"}
    record = jopinf.fit(runs, "A", **options).record
    refits = [jopinf.fit(runs[:i] + runs[i + 1 :], "A", **options) for i in range(3)]
    errors = [jopinf.evaluate(rom, run).total for rom, run in zip(refits, runs, strict=True)]
    assert record.unseen_error == pytest.approx(np.median([e.relative for e in errors]), rel=1e-4)
    assert record.unseen_error > 1.5 * record.error
    spread = np.sqrt(np.mean([run.outputs.var() for run in runs]))
    expected = np.median([e.outputs["output 0"].absolute / 9 / spread for e in errors])
    # The bounds are loose because each refit here chooses the output's weight anew, whereas the
    # estimate keeps it.
    assert expected / 2 < record.outputs[0].unseen_error < 2 * expected


def test_a_node_that_is_left_out_is_interpolated_from_the_others():
    runs = [dataclasses.replace(make_decaying_run(p**2), params=p) for p in (0.2, 0.5, 0.8)]
    form = [Term(1, Interpolated())]
    expected = jopinf.evaluate(jopinf.fit(runs[::2], form, **PLAIN), runs[1]).total.relative
    record = jopinf.fit(runs, form, **PLAIN).record
    assert record.unseen_runs == (1,) and record.unseen_error == pytest.approx(expected, rel=1e-3)


def run_search(runs, form="A", **options):
    """Return the table of a fit, its winner's data, and the winner's last level."""
    table = make_table(runs, form=form, **PLAIN | options)
    winner = neighbours.select(table)
    return table, table.evaluator.prepare(winner), table.trained[winner].level


def add_growth(level, rate):
    """Return the level with `rate` added to the diagonal of its linear operator."""
    return dataclasses.replace(
        level, model=level.model.with_matrix(level.model.matrix + rate * np.eye(2))
    )


@pytest.mark.parametrize(("missed", "groups"), [(0.02, [1, 1]), (0.1, [1, 1, 0])])
def test_a_forecast_is_also_validated_where_the_projection_error_is_large(missed, groups):
    runs = [Trajectory(TS, s * np.c_[spiral(TS, 0), 1.4 * missed * np.sin(9 * TS)]) for s in (1, 2)]
    table, *_ = run_search(runs, rank=2)
    # The fold that leaves out the end of each run has an empty group of runs.
    assert [len(refit.group) for refit in table.validated[table.find_leader()].refits] == groups


def test_a_fold_that_diverges_still_leaves_a_finite_score():
    runs = [solve(lambda t, x: x * x - x, [0.5], TS), solve(lambda t, x: -x * x - x, [3.0], TS)]
    table, *_ = run_search(
        runs, "AH", selection=jopinf.Selection(margin=None, horizon=0), weights=[1e-3]
    )
    outcome = table.validated[table.find_leader()]
    assert outcome.diverged and 0.3 < outcome.unseen_error < 3


@pytest.mark.parametrize(("rate", "drift"), [(0, 0), (1e-4, 0), (0.002, 0.2), (-0.002, 0.15)])
def test_drift_measures_how_much_a_cycle_grows_or_shrinks_over_many_windows(rate, drift):
    table, _, level = run_search(Trajectory(3 * TS, spiral(3 * TS, 0)), derivative="compact")
    winner = table.find_leader()
    table.trained[winner] = table.trained[winner]._replace(levels=(add_growth(level, rate),))
    assert table._test_stability(winner).drift == pytest.approx(drift, rel=0.25)


def test_no_drift_is_measured_on_a_run_that_has_not_settled():
    _, prepared, level = run_search(Trajectory(TS / 2, spiral(TS / 2, 0.2)))
    assert validation.measure_drift(prepared, add_growth(level, 0.3), False) == 0


def test_slow_growth_does_not_count_as_a_blow_up_but_faster_growth_does():
    _, prepared, level = run_search(Trajectory(3 * TS, spiral(3 * TS, 0)), derivative="compact")
    assert not validation.blows_up(prepared, add_growth(level, 0.03))
    assert validation.blows_up(prepared, add_growth(level, 0.06))


def test_only_a_model_that_amplifies_small_changes_is_unpredictable():
    table, prepared, level = run_search(Trajectory(3 * TS, spiral(3 * TS, 0.2)))
    verdicts = [
        validation.is_unpredictable(prepared, add_growth(level, rate), jopinf.Integrator())
        for rate in (0.5, 0.7)
    ]
    assert verdicts == [False, True] and table.find_leader().segments == 1


def test_chaos_is_not_periodic_but_a_cycle_after_a_transient_is():
    def lorenz(t, x):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    ts = np.linspace(0, 40, 2000)
    assert not is_periodic(solve(lorenz, [-8.0, 7, 27], ts).states)
    assert is_periodic(
        solve(lambda t, x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], [0.01, 0], ts).states
    )


def test_a_node_is_left_out_although_round_off_gives_it_a_coefficient_in_other_runs():
    """A spline gives these nodes a coefficient of 1e-17 at their neighbours."""
    rates = 0.005, 0.01, 0.02, 0.05, 0.1
    runs = [Trajectory(TS, np.exp(-10 * rate * TS)[:, None], params=rate) for rate in rates]
    rom = jopinf.fit(runs, "A[~p0]", basis=False)
    assert rom.record.unseen_error < 1e-4
