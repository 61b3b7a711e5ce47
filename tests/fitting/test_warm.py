"""Tests of warm starts, in which `fit(start=...)` continues from an earlier ROM or model."""

import dataclasses

import numpy as np
import pytest

import jopinf
from jopinf import Interpolated, Intervals, Model, Term, Trajectory
from jopinf.model.transfer import carry_over
from tests.systems import MODES, TS, A, H, embedded, quadratic_rom, quadratic_runs, solve

pytestmark = pytest.mark.filterwarnings("ignore::jopinf.FitWarning")
RUNS = embedded(quadratic_runs())


def measure_error(rom, runs):
    """Return the norm of the ROM's absolute errors over all the runs."""
    return np.linalg.norm([jopinf.evaluate(rom, run).total.absolute for run in runs])


def test_a_larger_rank_and_a_richer_form_keep_the_old_modes():
    small = jopinf.fit(RUNS, "A", rank=2)
    rom = jopinf.fit(RUNS, "AH", rank=3, start=small, method="nested")
    np.testing.assert_array_equal(rom.basis.vectors[:, :2], small.basis.vectors)
    first = rom.record.levels[0]
    assert first.rank == 2 and first.guess_score <= measure_error(small, RUNS) * (1 + 1e-6)
    assert measure_error(rom, RUNS) < 1e-3 * measure_error(small, RUNS)


def test_new_snapshots_extend_the_basis_by_what_it_misses():
    start = quadratic_rom()
    new_mode = np.linalg.qr(np.c_[MODES, np.ones(12)])[0][:, 3]
    runs = [
        Trajectory(TS, run.states + 0.1 * (i + 1) * np.exp(-TS)[:, None] * new_mode)
        for i, run in enumerate(RUNS)
    ]
    rom = jopinf.fit(runs, "AH", energy=1 - 1e-10, start=start)
    np.testing.assert_array_equal(rom.basis.vectors[:, :3], start.basis.vectors)
    np.testing.assert_allclose(np.abs(new_mode @ rom.basis.vectors), [0, 0, 0, 1], atol=1e-12)
    with pytest.warns(jopinf.ExtrapolationWarning, match="cannot hold x0"):
        start_error = measure_error(start, runs)
    assert measure_error(rom, runs) < 0.01 * start_error


@pytest.mark.parametrize("method", ["nested", "standard", "auto"])
def test_the_users_own_operators_survive_noisy_data(method):
    runs, start = quadratic_runs(0.01), Model.of("AH", [A, H])
    rom = jopinf.fit(runs, "AH", basis=False, start=start, method=method)
    assert measure_error(rom, runs) <= measure_error(
        dataclasses.replace(rom, model=start), runs
    ) * (1 + 1e-6)


def test_a_start_that_no_larger_model_beats_is_kept():
    runs = [solve(lambda t, x: np.array([-0.5, -20]) * x, [1.0, 0.2], TS)]
    form = [Term(1, mask=[[True, False], [False, False]])]
    with pytest.warns(jopinf.FitWarning, match="start was kept"):
        rom = jopinf.fit(runs, form, basis=False, start=Model.of("A", [[[-0.5]]]))
    assert rom.record.method == "start" and rom.operators[0].tolist() == [[-0.5]]
    np.testing.assert_allclose(measure_error(rom, runs), np.linalg.norm(runs[0].states[:, 1]))


def test_operators_carry_over_to_more_nodes_and_intervals():
    old = Model.of([Term(0, Interpolated([0, 2]) * Intervals([0, 2]))], [[[1.0, 5.0]]])
    new = Model.of(
        [Term(1), Term(0, Interpolated([0, 1, 2]) * Intervals([0, 1, 2]))],
        [[[0.0]], np.zeros((1, 6))],
    )
    assert carry_over(old, new).matrix.tolist() == [[0, 1, 1, 3, 3, 5, 5]]


def test_a_form_that_drops_a_term_is_refused():
    with pytest.raises(ValueError, match=r"degree 2 .* that the form lacks"):
        jopinf.fit(RUNS, "A", start=quadratic_rom())


def make_decaying_runs(rates, ts=TS):
    """Return a run of x′ = −k x for each rate k, with a small ripple and k as its parameter."""
    return [
        Trajectory(ts, np.exp(-k * ts)[:, None] * (1 + 1e-4 * np.sin(99 * ts))[:, None], params=k)
        for k in rates
    ]


@pytest.mark.slow
def test_operators_at_old_nodes_survive_a_fit_to_new_ones():
    form = [Term(1, Interpolated())]
    rom = jopinf.fit(
        make_decaying_runs([3, 4]),
        form,
        start=jopinf.fit(make_decaying_runs([1, 2]), form, basis=False),
    )
    np.testing.assert_allclose(rom.operators[0], [[-1, -2, -3, -4]], rtol=1e-2)
    assert not rom.predict([1.0], TS, params=1).extrapolated


def test_a_warm_start_obeys_the_constraints_of_the_new_form():
    rom = jopinf.fit(RUNS, ["A", Term(2, energy_preserving=True)], start=quadratic_rom())
    x = np.array([0.3, -1, 2])
    assert abs(x @ rom.operators[1] @ jopinf.kernels.monomials(x, 2)) < 1e-13
