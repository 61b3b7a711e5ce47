"""Tests of the search that `fit` drives from the host, in `jopinf.fitting.search`.

Its means of saving time, such as several cores, shared programs and arrays padded to size classes,
must take effect and must not change the model.
"""

import collections

import jax
import numpy as np
import pytest

import jopinf
from bench import problems, unseen
from jopinf import Compute, Integrator, Selection, Status, Trajectory, kernels, programs
from jopinf.data.packed_runs import find_size_class
from jopinf.fitting import search as driver
from tests.systems import TS, quadratic_runs, solve

RUNS = quadratic_runs(0.002)
GRID = np.array([(a, a * b) for b in (1, 30) for a in np.logspace(-6, 1, 20)])


def fit(runs=RUNS, **options):
    return jopinf.fit(runs, "AH", basis=False, **options)


@pytest.mark.parametrize("compute", [Compute(cores=1), Compute(cores=3, memory=20_000)])
def test_cores_and_memory_change_no_bit_of_a_default_fit(compute):
    for method, levels in fit().record.searches.items():
        others = fit(compute=compute).record.searches[method]
        for level, other in zip(levels, others, strict=True):
            np.testing.assert_array_equal(level.model.matrix, other.model.matrix)
            assert level.score == other.score


def test_size_classes_do_not_change_a_level(monkeypatch):
    expected = fit(method="nested").record.levels
    monkeypatch.setattr(driver, "SMALLEST_CLASS", 20)
    for level, other in zip(expected, fit(method="nested").record.levels, strict=True):
        np.testing.assert_allclose(level.weights, other.weights, rtol=1e-9)
        np.testing.assert_allclose(level.model.matrix, other.model.matrix, atol=1e-8)


@pytest.mark.filterwarnings("ignore:the training error")
@pytest.mark.slow
def test_an_update_factored_in_halves_is_the_same_on_any_cores(monkeypatch):
    options = {"method": "nested", "weights": GRID, "derivative": 4, "updates": 1}
    unsplit = fit(**options).model.matrix
    monkeypatch.setattr("jopinf.kernels.expansion.TALL", 0)
    monkeypatch.setenv("JOPINF_CACHE", "off")
    programs.clear_programs()
    on_one_core, on_two_cores = (
        fit(**options, compute=Compute(cores=n)).model.matrix for n in (1, 2)
    )
    np.testing.assert_array_equal(on_one_core, on_two_cores)
    np.testing.assert_allclose(on_one_core, unsplit, atol=1e-9)
    # A difference in round-off shows that the split factorisation was really used.
    assert (on_one_core != unsplit).any()


@pytest.mark.parametrize("lanes", [None, 64])
def test_the_nested_kernel_matches_the_hosts_search_and_drops_candidates_even_in_lanes(lanes):
    levels = fit(method="nested", weights=GRID, derivative=4).record.levels
    problem = kernels.prepare(kernels.pack(RUNS, "AH", derivative=4))
    kernel_levels = kernels.nested(problem, GRID, kernels.Search(lanes=lanes))
    np.testing.assert_allclose(
        kernel_levels.outcomes.score, [level.score for level in levels], rtol=1e-7
    )
    np.testing.assert_allclose(kernel_levels.model.matrix, levels[-1].model.matrix, atol=1e-9)
    assert (kernel_levels.outcomes.status[-1] == Status.DROPPED).sum() >= 5


def test_other_lengths_thresholds_and_tolerances_compile_nothing(compilations):
    def fit_and_predict(count, threshold, rtol):
        runs = [run[:count] for run in RUNS]
        rom = fit(runs, selection=Selection(threshold), integrator=Integrator(rtol=rtol))
        return rom.predict(runs[0].states[0], TS[: count - 7]).states

    fit_and_predict(81, 0.005, 1e-7)
    compilations.clear()
    assert fit_and_predict(75, 0.02, 1e-6).shape == (68, 3) and not compilations


@pytest.mark.slow
def test_all_forms_and_batches_of_a_model_search_share_their_scoring_programs(
    compilations, monkeypatch
):
    monkeypatch.setenv("JOPINF_CACHE", "off")
    programs.clear_programs()
    rom = jopinf.fit(RUNS, compute=jopinf.Compute(cores=1))
    scorers = compilations.count("jit(score_in_turn)")
    assert 0 < scorers <= 2 < len({trial.form for trial in rom.record.trials})
    jopinf.fit(RUNS, compute=jopinf.Compute(cores=2))
    assert compilations.count("jit(score_in_turn)") == scorers


def test_the_trials_of_other_data_compile_no_regression_and_no_scorer(compilations):
    jopinf.fit(RUNS)
    compilations.clear()
    rom = jopinf.fit([Trajectory(TS[:50], run.states[:50, :2]) for run in (*RUNS, RUNS[0][9:])])
    finals = {(trial.form, trial.rank) for trial in rom.record.trials if trial.chosen}
    assert compilations.count("jit(_factor)") <= len(finals) < len(rom.record.trials) / 5
    assert "jit(score_in_turn)" not in compilations


@pytest.mark.slow
def test_a_stiff_model_is_found_and_scored_as_it_predicts():
    problem = problems.load("heat")
    rom = unseen.jopinf_fit(problem)
    assert np.abs(np.linalg.eigvals(rom.operators[0])).max() * problem.train[0].ts[1] > 8
    assert not any(
        (s[-1].status == Status.OUT_OF_STEPS).any() for s in rom.record.searches.values()
    )
    errors = [jopinf.evaluate(rom, run.trajectory()).total.absolute for run in problem.train]
    np.testing.assert_allclose(rom.record.levels[-1].score, np.linalg.norm(errors), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:the training error")
@pytest.mark.slow
def test_a_rough_input_makes_no_candidate_run_out_of_steps():
    ts, matrix = np.arange(1001) * 0.05, np.array([[-0.5, 2], [-2, -0.5]])
    clean = solve(lambda t, x: matrix @ x + [0, np.sin(3 * t)], [0.0, 0], ts)
    inputs = np.sin(3 * ts) + 0.2 * np.random.default_rng(0).normal(size=ts.size)
    rom = jopinf.fit(run := Trajectory(ts, clean.states, inputs=inputs), "AB", basis=False)
    with_more_steps = jopinf.fit(
        run, "AB", basis=False, integrator=Integrator("Tsit5", max_steps=10**6)
    )
    np.testing.assert_allclose(rom.record.error, with_more_steps.record.error, rtol=1e-6)
    assert not (rom.record.levels[-1].status == Status.OUT_OF_STEPS).any()


def test_segments_restart_from_the_data():
    rom = fit(selection=Selection(segments=4), weights=GRID, method="standard")
    segments = [run[start : start + 21] for run in RUNS for start in (0, 20, 40, 60)]
    errors = [
        rom.predict(segment.states[0], segment.ts).states - segment.states for segment in segments
    ]
    np.testing.assert_allclose(rom.record.levels[0].score, np.linalg.norm(errors), rtol=1e-5)


def test_padding_is_bounded_and_an_octave_holds_few_sizes():
    counts = np.arange(129, 2**14 + 1)
    sizes = np.array([find_size_class(int(count)) for count in counts])
    assert (counts <= sizes).all() and (sizes < np.where(counts > 2048, 1.25, 1.5) * counts).all()
    assert np.bincount(np.ceil(np.log2(np.unique(sizes))).astype(int)).max() <= 4


def test_a_search_sends_no_runs_to_the_device_and_factors_nothing_on_the_host(monkeypatch):
    options = {"method": "nested", "derivative": 4, "compute": Compute(cores=1)}
    fit(**options)
    calls, sent_sizes, searching = collections.Counter(), [], []
    run, search = programs.run, driver.algorithm_1

    def count_call(recipe, *args):
        if searching:
            calls[recipe.function.__name__] += 1
            sent_sizes.extend(
                np.size(a) for a in jax.tree.leaves(args) if not isinstance(a, jax.Array)
            )
        return run(recipe, *args)

    def search_without_numpy_solvers(*args):
        with monkeypatch.context() as patch:
            for name in ("svd", "svdvals", "qr", "lstsq", "solve", "cholesky"):
                patch.delattr(np.linalg, name)
            searching.append(True)
            search_state = search(*args)
            searching.clear()
        return search_state

    # The backend poses as a GPU, because nothing has to be sent to a CPU.
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(programs, "run", count_call)
    monkeypatch.setattr(driver, "algorithm_1", search_without_numpy_solvers)
    fit(**options)
    levels, passes = 3, 4
    # Each family of weights needs at most one such call.
    assert 0 < calls.pop("measure_sigma") <= 3 * levels
    assert calls == {
        "_expand": levels, "_solve": passes + levels, "score_in_turn": passes,
        "measure_conditioning": levels,
    }  # fmt: skip
    # The largest array that is sent is the grid of weights.
    assert max(sent_sizes) == 90 * 2
