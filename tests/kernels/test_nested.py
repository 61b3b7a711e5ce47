"""Tests of the nested search (Algorithms 1 and 2), and of the choice among its candidates.

The oracles are the NumPy implementation in `tests/reference.py` and the paper's propositions.
"""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jopinf
from jopinf import Compute, Integrator, Selection, Status, Updates, Weights, kernels
from tests import reference
from tests.systems import TS, A, H, quadratic_runs, solve

GRID = np.array([[1e-3, 1e-3], [1e-2, 0.1], [0.1, 0.3], [0.3, 1.0], [1.0, 10.0]])
LOOSE, TIGHT = (
    Selection(0.01, margin=None, horizon=0, exhaustive=True),
    Integrator(rtol=1e-10, atol=1e-12),
)
PLAIN = {"basis": False, "derivative": "forward", "selection": LOOSE, "integrator": TIGHT}
RUNS = quadratic_runs(0.002)
# The heavy weights in `GRID` make poor models, which only have to agree with the oracle's.
pytestmark = pytest.mark.filterwarnings("ignore:.*(refitted without|parts of it are off)")


def run_reference(**options):
    """Return the levels that the NumPy implementation finds for `RUNS` and `GRID`."""
    runs = [reference.Run(TS, run.states, [reference.constant(1.0)] * 2) for run in RUNS]
    return reference.nested(
        runs, [1, 2], GRID, reference.adaptive(1e-10, 1e-12), threshold=0.01, **options
    )


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"method": "nested"}, {}),
        ({"method": "standard"}, {"first": 3}),
        ({"method": "nested", "updates": Updates(3, shift=True)}, {"updates": 3, "shift": True}),
        (
            {"method": "nested", "updates": 1, "weights": Weights(GRID, earlier=10)},
            {"updates": 1, "trust": 10},
        ),
    ],
    ids=["algorithm 1", "standard", "algorithm 2", "trust"],
)
@pytest.mark.filterwarnings("ignore:the training error")
def test_every_level_agrees_with_numpy(ours, theirs):
    rom = jopinf.fit(RUNS, "AH", **PLAIN, **{"weights": GRID} | ours)
    for level, expected in zip(rom.record.levels, run_reference(**theirs), strict=True):
        np.testing.assert_allclose(level.model.matrix, expected.matrix, atol=1e-6)
        np.testing.assert_allclose(level.scores, expected.scores[1:], rtol=1e-5)
        np.testing.assert_allclose(level.sigma, expected.sigmas[expected.choice], rtol=1e-6)
        assert level.accepted == (expected.choice > 0)


@pytest.mark.filterwarnings("ignore::jopinf.FitWarning")
@given(seed=st.integers(0, 10_000))
def test_the_score_of_each_padded_guess_obeys_proposition_1_and_corollary_1(seed):
    rng = np.random.default_rng(seed)
    rate = lambda t, x: A @ x + 0.3 * H @ reference.monomials(x, 2)  # noqa: E731
    runs = [solve(rate, x0, TS) for x0 in rng.uniform(-1, 1, (2, 3))]
    levels = jopinf.fit(runs, "AH", method="nested", weights=GRID, **PLAIN).record.levels
    for previous, level in itertools.pairwise(levels):
        # The padded guess keeps the new mode at its initial value, which changes the squared score
        # by ζ.
        alphas = [run.states[:, level.rank - 1] for run in runs]
        zeta = sum((a[0] * (a[0] - 2 * a)).sum() for a in alphas)
        np.testing.assert_allclose(level.guess_score**2, previous.score**2 + zeta, rtol=1e-7)
        assert zeta <= level.growth_bound and level.score <= level.guess_score
        assert (
            level.conditioning[0]
            <= previous.conditioning[0]
            <= previous.conditioning[1]
            <= level.conditioning[1]
        )
    constant_state_error = np.sqrt(sum(((run.states - run.states[0]) ** 2).sum() for run in runs))
    assert levels[-1].guess_score <= constant_state_error * (1 + 1e-12)


def test_conditioning_is_that_of_each_levels_data_matrix():
    for level in jopinf.fit(RUNS, "AH", method="nested", weights=GRID, **PLAIN).record.levels:
        states = np.vstack([run.states[:-1, : level.rank] for run in RUNS])
        values = np.linalg.svd(
            np.hstack([states, reference.monomials(states, 2)]), compute_uv=False
        )
        np.testing.assert_allclose(level.conditioning, values[[-1, 0]])


def test_the_choice_is_the_largest_sigma_within_the_threshold():
    scores, sigmas = np.array([1.0, 1.005, 1.2, np.nan]), np.array([1.0, 2, 3, 4])
    assert [kernels.select(scores, sigmas, t) for t in (0.0, 0.01, 0.5)] == [0, 1, 2]
    assert kernels.select(np.full(4, np.inf), sigmas, 0.1) == -1


FINE_GRID = np.array([(a, a * b) for b in (1, 30) for a in np.logspace(-6, 1, 50)])


def fit_fine_grid(**options):
    return jopinf.fit(
        RUNS, "AH", basis=False, method="nested", weights=FINE_GRID, **options
    ).record.levels


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"selection": Selection(exhaustive=True)},
        {"compute": Compute(memory=30_000)},
        {"compute": Compute(devices=jax.devices())},
    ],
    ids=["exhaustive", "in batches", "on three devices"],
)
def test_exhaustive_batched_and_sharded_searches_make_the_same_choice(options):
    levels = fit_fine_grid()
    assert (levels[-1].status == Status.DROPPED).sum() > 10
    for level, other in zip(levels, fit_fine_grid(**options), strict=True):
        np.testing.assert_array_equal(level.weights, other.weights)
        np.testing.assert_allclose(level.model.matrix, other.model.matrix, atol=1e-10)
        if "selection" in options:
            assert not (other.status == Status.DROPPED).any()
            np.testing.assert_allclose(level.score, other.score, rtol=1e-12)
            # The score of a dropped candidate is a lower bound.
            assert (level.scores <= other.scores * (1 + 1e-12)).all()


def test_the_searchs_scores_equal_those_of_separate_solves_and_roll_outs():
    level = jopinf.fit(
        RUNS,
        "AH",
        basis=False,
        method="standard",
        weights=FINE_GRID,
        derivative=4,
        selection=Selection(exhaustive=True),
    ).record.levels[0]
    problem = kernels.prepare(kernels.pack(RUNS, "AH"))
    expected = jax.vmap(lambda m: kernels.rollout_score(problem, m))(
        kernels.solve(problem, FINE_GRID).matrix
    )
    np.testing.assert_allclose(level.scores, expected, rtol=1e-5)


def test_a_diverging_candidate_leaves_the_others_scores_alone():
    problem, true_matrix = kernels.prepare(kernels.pack(RUNS, "AH")), np.hstack([A, H])
    scores, status = kernels.judge(
        problem,
        np.stack(
            [
                true_matrix,
                9 * np.abs(true_matrix),
                np.nan * true_matrix,
                true_matrix - 1e6 * np.eye(3, 9),
            ]
        ),
        kernels.Search(Selection(exhaustive=True)),
    )
    assert status.tolist() == [
        Status.ADMISSIBLE,
        Status.DIVERGED,
        Status.DIVERGED,
        Status.ADMISSIBLE,  # This model is very stiff, but stable.
    ]
    np.testing.assert_allclose(
        scores[0], kernels.judge(problem, np.stack([true_matrix] * 4))[0][0], rtol=1e-12
    )


def test_frozen_entries_make_every_smaller_model_a_truncation():
    rom = jopinf.fit(RUNS, "AH", weights=Weights(GRID, earlier=np.inf, fallback=False), **PLAIN)
    for level in rom.record.levels:
        np.testing.assert_array_equal(rom.model.resize(level.rank).matrix, level.model.matrix)


@pytest.mark.filterwarnings("ignore::jopinf.FitWarning")
def test_frozen_entries_are_freed_where_the_error_does_not_fall():
    # The second mode starts large and dies at once. Only the mask's diagonal can be learned, and
    # not its second entry, so no frozen model beats the first level; a freer one can.
    runs = [solve(lambda t, x: np.array([-0.5, -20]) * x, [1.0, 0.2], TS)]
    form = [jopinf.Term(1, mask=[[True, False], [False, False]])]
    weights = Weights(lambda s: [[3.0]] if s == 1 else [[1e-6]], earlier=np.inf)
    first, second = jopinf.fit(runs, form, basis=False, weights=weights).record.levels
    assert not first.thawed and second.thawed and abs(first.model.matrix[0, 0] + 0.5) > 0.1
    np.testing.assert_allclose(second.model.matrix[0, 0], -0.5, rtol=1e-5)


def test_the_weight_of_an_entry_grows_with_its_age_and_each_level_has_its_own_candidates():
    weights = Weights(lambda s: GRID[:s] * 10.0**-s, earlier=2.0, ageing=3.0)
    levels = jopinf.fit(RUNS, "AH", method="nested", weights=weights, **PLAIN).record.levels
    assert [len(level.scores) for level in levels] == [1, 2, 3]
    linear = levels[-1].penalty[:, :3]
    np.testing.assert_allclose(linear / levels[-1].weights[0], [[18, 6, 1], [6, 6, 1], [1, 1, 1]])


@pytest.mark.filterwarnings("ignore:the training error")
def test_explicit_weights_for_earlier_entries_equal_the_corresponding_factor():
    by_weights, by_factor = (
        jopinf.fit(
            RUNS, "AH", method="nested", updates=1, weights=Weights(GRID, earlier=earlier), **PLAIN
        )
        for earlier in (10 * GRID, 10)
    )
    np.testing.assert_array_equal(by_weights.model.matrix, by_factor.model.matrix)


@pytest.mark.slow
def test_updates_stop_at_their_tolerance():
    def fit_operators(updates):
        search = kernels.Search(LOOSE, Integrator("Tsit5"), updates)
        return kernels.standard(
            kernels.prepare(kernels.pack(RUNS, "AH"), LOOSE), GRID[3:4], search
        ).model.matrix

    stopped = fit_operators(Updates(50, tolerance=10.0))
    np.testing.assert_allclose(stopped, fit_operators(Updates(2)), atol=1e-12)


def test_new_values_and_other_dimensions_compile_nothing(compilations):
    def fit_and_predict(scale, method):
        runs = [
            dataclasses.replace(run, states=scale * run.states, ts=run.ts / scale) for run in RUNS
        ]
        jopinf.fit(runs, "AH", basis=False, method=method).predict(runs[0].states[0], runs[0].ts)

    fit_and_predict(1.0, "standard")
    # A new function always compiles, which shows that the fixture records compilations.
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations
    compilations.clear()
    fit_and_predict(2.0, "nested")
    assert not compilations
