"""Tests that all ways of scoring candidates agree.

A CPU rolls candidates out in turn, and an accelerator side by side in lanes, which are the elements
of a vectorised batch. Either may evaluate the model from its form or from a `FormTable`, which
stores the form as arrays.
"""

import dataclasses

import jax
import numpy as np
import pytest

import jopinf
from jopinf import Compute, Inputs, Params, Selection, Status, Term, Trajectory, kernels, programs
from jopinf.compute import Workers
from jopinf.kernels.batch_scoring import score
from jopinf.kernels.scoring import Batch, Scores
from jopinf.model.table import fits_table
from tests.systems import TS, A, B, pulse, quadratic_runs, solve

LANES = kernels.Search(lanes=4)
LENGTHS = (81, 9, 40)
DRIVEN = [
    solve(lambda t, x: A @ x + B @ pulse(t), x0, TS[:k], inputs=pulse(TS[:k]), params=[p, p * p])
    for x0, k, p in zip(np.eye(3), LENGTHS, (1.0, 2.0, 1.5), strict=True)
]


def stack_linear_models(*matrices):
    """Return the operators of the form "AB" for each matrix A, all with the true B."""
    return np.array([np.c_[matrix, B] for matrix in matrices])


def predict_score(form, matrix, runs):
    """Return the error of whole predictions, which pass through none of the scorer's own code."""
    model = kernels.pack(runs, form).model.with_matrix(matrix)
    drives = [kernels.Drive(r.params, kernels.Samples(r.ts, r.inputs)) for r in runs]
    paths = [
        kernels.rollout(model, r.states[0], r.ts, d).states
        for r, d in zip(runs, drives, strict=True)
    ]
    return np.linalg.norm(np.vstack(paths) - np.vstack([run.states for run in runs]))


@pytest.mark.parametrize("combine", ["sum", "max"])
def test_lanes_give_each_candidate_the_status_and_the_score_that_a_cpu_gives(combine):
    stiff, growing = A - np.diag([0, 0, 1e6]), A + 0.75 * np.eye(3)
    matrices = stack_linear_models(
        A, 1.1 * A, stiff, growing, A + 9 * np.eye(3), np.nan * A, 0.9 * A
    )
    selection = Selection(combine=combine, exhaustive=True, horizon=3)
    problem = kernels.prepare(kernels.pack(DRIVEN, "AB"), selection)
    (cpu_scores, cpu_status), (scores, status) = (
        kernels.judge(problem, matrices, search) for search in (kernels.Search(), LANES)
    )
    assert status.tolist() == cpu_status.tolist()
    assert {*status.tolist()} >= {Status.ADMISSIBLE, Status.DIVERGED} and status[2] == 0
    np.testing.assert_allclose(scores, cpu_scores, rtol=1e-6)
    if combine == "sum":
        np.testing.assert_allclose(scores[2], predict_score("AB", matrices[2], DRIVEN), rtol=1e-6)


def test_a_lane_that_proves_stiff_counts_no_snapshot_twice():
    ts, rates = np.linspace(0, 4, 2001), np.array([1.0, 2e4])
    run = Trajectory(ts, np.exp(-ts)[:, None] * [1, 1])
    problem = kernels.prepare(kernels.pack(run, "A"))
    (lane_score,), _ = kernels.judge(problem, -np.diag(rates)[None], LANES)
    expected = np.linalg.norm(np.exp(-np.outer(ts, rates)) - run.states)
    np.testing.assert_allclose(lane_score, expected, rtol=1e-6)


@pytest.mark.parametrize("search", [kernels.Search(), LANES])
def test_a_best_candidate_that_leaves_the_bound_after_the_data_does_not_drop_the_next_best(search):
    run = solve(lambda t, x: A @ x, [1.0, 0, 0], TS)
    problem = kernels.prepare(kernels.pack(Trajectory(TS, np.c_[run.states, 1e-9 + 0 * TS]), "A"))
    late, sound, poor = (np.pad(factor * A, (0, 1)) for factor in (1, 1.05, 3))
    # The fourth mode grows from 1e-9, and becomes large only after the end of the data.
    late[3, 3] = 3.5
    scores, status = kernels.judge(problem, np.array([late, sound, poor]), search, best=1.0)
    assert status[:2].tolist() == [Status.LEFT_LATER, Status.ADMISSIBLE] and scores[0] < scores[1]
    assert status[2] == Status.DROPPED and scores[2] > scores[1]


@pytest.mark.parametrize("search", [kernels.Search(), LANES])
def test_a_model_that_drifts_under_a_held_input_is_admitted_with_the_input_replayed(search):
    ts = np.linspace(0, 20 * np.pi, 401)
    run = Trajectory(ts, np.sin(ts), inputs=np.cos(ts))
    problem = kernels.prepare(kernels.pack(run, "AB"))
    # The true model x′ = u would leave the bound if the last input were held after the data.
    _, status = kernels.judge(problem, np.array([[[0.0, 1.0]]]), search)
    assert status == Status.ADMISSIBLE


@pytest.mark.slow
def test_a_fit_in_lanes_makes_the_choice_of_the_cpu_within_its_memory(monkeypatch):
    options = {"basis": False, "method": "standard", "derivative": 4}
    weights = np.logspace(-6, 2, 400)[:, None] * [1, 3]
    cpu_rom = jopinf.fit(quadratic_runs(0.002), "AH", weights=weights, **options)
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    compute = Compute(lanes=8192, memory=2**21)
    rom = jopinf.fit(quadratic_runs(0.002), "AH", weights=weights, compute=compute, **options)
    np.testing.assert_array_equal(rom.record.levels[0].weights, cpu_rom.record.levels[0].weights)
    np.testing.assert_allclose(rom.record.unseen_error, cpu_rom.record.unseen_error, rtol=1e-6)
    memory_plans = {
        program._recipe.function.__name__: program._executable.memory_analysis()
        for program in programs._programs.values()
        if isinstance(program, programs._Program) and not program.is_new
    }
    assert "score_side_by_side" in memory_plans and "score_in_turn" not in memory_plans
    assert (
        max(plan.temp_size_in_bytes + plan.output_size_in_bytes for plan in memory_plans.values())
        < 2**21
    )


def test_a_cpu_runs_one_batch_of_lanes_at_a_time_since_two_can_deadlock():
    counts = [Workers(Compute(cores=2, lanes=lanes)).count for lanes in (None, 1, 2)]
    assert counts == [2, 2, 1]


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda function: function, jax.jit])
def test_a_search_that_admits_no_candidate_returns_nan_operators(transform):
    search = kernels.Search(integrator=jopinf.Integrator("Tsit5"))

    @transform
    def learn(inputs):
        run = Trajectory(TS, DRIVEN[0].states, inputs=inputs)
        return kernels.standard(kernels.prepare(kernels.pack(run, "AB")), None, search).model.matrix

    np.testing.assert_allclose(learn(pulse(TS)), np.c_[A, B], atol=1e-3)
    if transform is jax.jit:
        assert np.isnan(learn(np.where(TS[:, None] == 1, np.nan, pulse(TS)))).all()
    else:
        problem = kernels.prepare(kernels.pack(DRIVEN[0], "AB"))
        search = kernels.Search(integrator=jopinf.Integrator("Tsit5", max_steps=2))
        assert np.isnan(kernels.standard(problem, None, search).model.matrix).all()


FORMS = [
    "cAHG",
    "cpAApH[1/p0]BBpN",
    [
        Term(1, by=jopinf.Interpolated(index=0)),
        Term(2, by=Params(1) * Inputs(-1)),
        Term(0, by=Inputs(1)),
    ],
]


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("level", "sharing"), [(2, "forms"), (3, "small forms")])
def test_scores_from_a_form_table_equal_the_errors_of_the_forms_predictions(form, level, sharing):
    problem, rng = kernels.prepare(kernels.pack(DRIVEN, form)), np.random.default_rng(0)
    model, reference = problem.data.model, problem.reference.but(sharing=sharing)
    is_used = rng.random(model.matrix.shape[1]) < 0.8
    is_learned = is_used & (model.columns.top <= level) & (np.arange(3) < level)[:, None]
    matrices = 0.03 * rng.normal(size=(2, *model.matrix.shape)) * is_learned
    padded_reference = reference.padded_on_device._replace(model=reference.tabulate(is_used))
    all_candidates = np.ones(2, bool)
    batch = Batch(
        matrices,
        Scores.make_pending(all_candidates, float),
        all_candidates,
        np.int32(level),
        np.float64(9e9),
    )
    search = kernels.Search(Selection(exhaustive=True, margin=None, horizon=0), lanes=1)
    scores, _ = score(padded_reference, batch, search.typed(np.dtype(float)))
    # At a level below the rank, a roll-out starts without the higher modes. The oracle's runs start
    # likewise, and the error of that first snapshot is added separately.
    truncated = [dataclasses.replace(run, states=run.states.copy()) for run in DRIVEN]
    for run in truncated:
        run.states[0, level:] = 0
    squared_start_error = sum((run.states[0, level:] ** 2).sum() for run in DRIVEN)
    expected = [
        np.hypot(predict_score(form, matrix, truncated), squared_start_error**0.5)
        for matrix in matrices
    ]
    np.testing.assert_allclose(scores, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        Term(4),
        Term(3, by=Inputs()),
        Term(1, by=Inputs() * Params()),
        Term(0, by=jopinf.Intervals([0, 2, 4])),
    ],
)
def test_a_form_table_holds_only_polynomials_up_to_the_third_degree(term):
    assert fits_table(kernels.pack(DRIVEN, FORMS[-1]).model, 2)
    assert not fits_table(kernels.pack(DRIVEN, term).model, 2)


def test_packed_runs_have_no_padding_and_split_into_the_right_stretches():
    runs = kernels.pack(DRIVEN, "A").runs
    assert runs.states.shape == (sum(LENGTHS), 3) and runs.lengths.tolist() == [*LENGTHS]
    stretches = runs.in_size_class().split(4).pad()
    assert stretches.weights.sum() == runs.weights.sum()
    for (number, begin, end), row in zip(
        [(0, 60, 80), (1, 0, 2), (2, 9, 19)], (3, 4, 9), strict=True
    ):
        expected = DRIVEN[number].states[np.minimum(begin + np.arange(stretches.ts.shape[1]), end)]
        np.testing.assert_array_equal(stretches.states[row], expected)
