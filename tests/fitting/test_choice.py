"""Tests of the automatic choice of form, rank and kind of model, through whole fits.

Compiling takes most of their time, so the tests share their shapes.
"""

import dataclasses
import functools
import gc
import inspect
import itertools
import re
import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jopinf
from jopinf import Choose, Trajectory, Transform
from jopinf.data.quantities import EntryStatistics, find_quantity_scales
from jopinf.data.run_alignment import zero_duplicate_weights
from jopinf.data.snapshots import Snapshots
from jopinf.fitting import selection
from jopinf.plots.report import write_report
from jopinf.wording import format_percent
from tests.reference import monomials
from tests.systems import TS, A, H, gap, quadratic, solve, spiral

FIELD = np.linalg.qr(np.random.default_rng(5).normal(size=(40, 3)))[0]
QUADRATIC, LINEAR = Choose(degree=2), Choose(degree=1)


def simulate_with(factor, params, seed):
    """Return a run of x′ = A x + factor(p₁) H x² as a field. The other parameters do nothing."""
    x0 = 0.6 * np.random.default_rng(seed).uniform(-1, 1, 3)
    run = solve(lambda t, x: A @ x + factor(params[1]) * H @ monomials(x, 2), x0, TS)
    return Trajectory(TS, run.states @ FIELD.T, params=params)


@functools.cache
def make_runs(factor):
    """Return six runs of `simulate_with`, each with three random parameters."""
    table = np.random.default_rng(0).uniform(0.7, 3, (6, 3))
    return [simulate_with(factor, params, seed) for seed, params in enumerate(table)]


@functools.cache
def choose_rom():
    """Return the ROM that the search chooses for runs whose true form is "AH[1/p1]"."""
    return jopinf.fit(make_runs(np.reciprocal), choose=QUADRATIC)


@pytest.mark.slow
def test_the_terms_the_parameter_and_its_inverse_are_found():
    rom, test = choose_rom(), simulate_with(np.reciprocal, [1.5, 1.2, 2.0], 10)
    trial = rom.record.chosen
    assert (trial.form, trial.rank, trial.centred) == ("AH[1/p1]", 3, False)
    assert jopinf.evaluate(rom, test).total.relative < 1e-6
    explicit = jopinf.fit(make_runs(np.reciprocal), trial.form, rank=trial.rank)
    assert explicit.model.terms == rom.model.terms and not explicit.record.trials


@pytest.mark.slow
def test_a_logarithm_is_found_beside_its_plain_term():
    rom, test = (
        jopinf.fit(make_runs(np.log), choose=QUADRATIC),
        simulate_with(np.log, [1, 2.0, 1], 10),
    )
    assert rom.record.chosen.form == "AHH[log p1]"
    assert jopinf.evaluate(rom, test).total.relative < 1e-6
    with pytest.raises(ValueError, match="whose log is finite"):
        rom.predict(test.states[0], TS, params=[1, -2.0, 1])


@pytest.mark.slow
def test_units_do_not_change_the_choice():
    runs = [
        Trajectory(1e-3 * TS, 1e5 * run.states, params=run.params * [1, 1e-6, 1e3])
        for run in make_runs(np.reciprocal)
    ]
    rescaled, original = jopinf.fit(runs, choose=QUADRATIC).record, choose_rom().record
    assert (rescaled.chosen.form, rescaled.chosen.rank) == (
        original.chosen.form,
        original.chosen.rank,
    )
    assert rescaled.error < 1e-6


@pytest.mark.slow
def test_given_settings_are_kept_and_the_limits_of_choose_hold():
    runs = make_runs(np.reciprocal)
    with warnings.catch_warnings(action="ignore"):
        rom = jopinf.fit(runs, rank=3, transform=Transform(center=False), choose=LINEAR, order=1)
    assert {trial.rank for trial in rom.record.trials} == {3} and rom.record.decoding is None
    assert not any(trial.centred or "H" in trial.form for trial in rom.record.trials)
    rom = jopinf.fit(runs, "AH[1/p1]")
    assert rom.rank == 3 and {trial.form for trial in rom.record.trials} == {""}
    with pytest.warns(jopinf.FitWarning, match="raise the rank|fits its own"):
        assert jopinf.fit(runs, "AH[1/p1]", choose=Choose(rank=1), decoder=1).rank == 1


def test_the_time_limit_keeps_the_best_trial_so_far(monkeypatch):
    # Only the search gets this clock, since compiling reads the real one too.
    monkeypatch.setattr(selection, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    with pytest.warns(jopinf.FitWarning) as caught:
        rom = jopinf.fit(make_runs(np.reciprocal), choose=Choose(degree=2, seconds=3), decoder=1)
    assert any("cut short at 3 s" in str(warning.message) for warning in caught)
    assert len({(trial.form, trial.rank) for trial in rom.record.trials}) == 4


def test_the_trials_are_printed_plotted_and_saved(tmp_path, capsys):
    rom = choose_rom()
    assert 'form="AH[1/p1]", rank=3' in str(rom) and "(1/μ1)·H x²" in str(rom)
    assert "left out" in str(rom) and write_report(rom, "t").count("AH[1/p1], derivative") > 1
    assert jopinf.plots.trials(rom).lines[-1].get_xydata().tolist() == [
        [3, rom.record.chosen.score]
    ]
    rom.save(tmp_path / "rom.h5")
    assert jopinf.load(tmp_path / "rom.h5").record.trials == rom.record.trials
    jopinf.fit(make_runs(np.reciprocal), "AH[1/p1]", compute=jopinf.Compute(progress=True))
    assert "at rank" in capsys.readouterr().err


@pytest.mark.slow
def test_quantities_in_kelvin_and_pascal_need_no_setting():
    units, offsets = np.array([1e4, 2.0, 1e-3]), np.array([1e5, 300, 0])
    starts = np.random.default_rng(1).uniform(-0.6, 0.6, (7, 3))
    *runs, test = [Trajectory(TS, offsets + units * solve(quadratic, x, TS).states) for x in starts]
    rom = jopinf.fit(runs, choose=QUADRATIC)
    errors = np.asarray(rom.predict(test.states[0], TS).states) - test.states
    assert rom.record.chosen.centred and (np.abs(errors) < 1e-5 * units).all()


def label_quantities(states, **transform):
    """Return a label for each entry that groups those with one scale, or None without scales."""
    snapshots = Snapshots([Trajectory(TS, states)], 2**30)
    scales = find_quantity_scales(snapshots, Transform(**transform), EntryStatistics.of(snapshots))
    return None if scales is None else np.unique(scales, return_inverse=True)[1]


def test_quantities_are_told_apart_and_one_field_stays_whole():
    z = np.linspace(0, 1, 100)
    wave = np.sin(7 * z + TS[:, None]) * np.sin(np.pi * (z + 0.01) / 1.02)
    blocks = np.hstack([300 + wave, 1e5 + 1e3 * wave[:, ::2]])
    assert label_quantities(blocks).tolist() == [0] * 100 + [1] * 50
    pairs = np.stack([wave, 1e3 * wave], -1)
    assert (
        label_quantities(pairs).tolist()
        == label_quantities(pairs.reshape(81, -1)).tolist()
        == [0, 1] * 100
    )
    assert (
        label_quantities(np.hstack([wave, 2 * wave]), variables=2).tolist() == [0] * 100 + [1] * 100
    )
    # The tails of this pulse fall below 1e-200, and yet it is one field.
    pulse = np.exp(-(((z - 0.1 - 0.05 * TS[:, None]) / 0.03) ** 2))
    assert label_quantities(wave) is None and label_quantities(pulse) is None
    noise = 1e-16 * np.random.default_rng(0).normal(size=wave.shape)
    assert not label_quantities(np.stack([wave, noise], -1)).any()


@pytest.mark.slow
def test_a_discrete_model_is_chosen_for_discrete_data_and_interpolates_between_its_steps():
    ts, transition = np.arange(81.0), np.array([[-0.9, 0.3, 0], [-0.3, -0.9, 0.1], [0, 0, -0.95]])
    powers = np.stack([np.linalg.matrix_power(transition, k) for k in range(81)])
    rom = jopinf.fit([Trajectory(ts, powers @ x) for x in np.eye(3) + 0.3], choose=LINEAR)
    assert (rom.record.chosen.form, rom.record.chosen.discrete) == ("A", True)
    x0 = np.array([1.0, 0.5, 0.5])
    assert gap(rom.predict(x0, ts).states, powers @ x0) < 1e-8
    with pytest.warns(jopinf.ExtrapolationWarning, match="between its steps"):
        predicted = rom.predict(x0, [0, 1.5, 2.25]).states
    expected = [[0, 0.5, 0.5, 0], [0, 0, 0.75, 0.25]] @ (powers[:4] @ x0)
    assert gap(predicted[1:], expected) < 1e-8


@pytest.mark.slow
def test_a_second_order_is_chosen_for_positions_alone():
    rom = jopinf.fit(Trajectory(3 * TS, spiral(3 * TS)[:, 0]), choose=LINEAR, discrete=False)
    assert (rom.record.chosen.form, rom.record.chosen.order) == ("A", 2)
    prediction = rom.predict(1.0, 5 * TS, velocity=-0.1)
    assert gap(prediction.states, spiral(5 * TS)[:, 0]) < 1e-4 and not prediction.extrapolated
    with pytest.warns(jopinf.ExtrapolationWarning, match="started at rest"):
        rom.predict(1.0, TS)
    assert jax.jit(lambda x: rom.predict(x, TS).extrapolated)(1.0)


def fit_printed_choice(runs, rom):
    """Fit the runs again, with the arguments that the ROM's summary prints as its choice."""
    arguments = re.search(r"(?m)^  chosen +(.*) \(of \d+ trials\)", str(rom))[1]
    return eval(
        f"fit(runs, {arguments})",
        {name: getattr(jopinf, name) for name in jopinf.__all__},
        {"runs": runs},
    )


def test_the_printed_choice_gives_the_same_rom_and_the_unseen_error_agrees_everywhere():
    rom, again = choose_rom(), fit_printed_choice(make_runs(np.reciprocal), choose_rom())
    np.testing.assert_allclose(again.model.matrix, rom.model.matrix, atol=1e-7)
    record, shown = rom.record, format_percent(rom.record.chosen.unseen_error)
    assert record.chosen.unseen_error == pytest.approx(record.unseen_error / record.variation)
    assert again.record.unseen_error == pytest.approx(record.unseen_error, rel=1e-2)
    assert f"about {shown}" in str(rom) and f"off by {shown}" in write_report(rom, "t")


def test_neither_the_order_of_runs_nor_a_duplicate_changes_the_choice():
    runs, expected = make_runs(np.reciprocal), choose_rom().record
    record = jopinf.fit(runs[::-1], choose=QUADRATIC).record
    assert record.chosen.settings == expected.chosen.settings
    assert sorted(5 - i for i in record.unseen_runs) == list(expected.unseen_runs)
    assert [run.weights is None for run in zero_duplicate_weights([*runs[:2], runs[0][:]])] == [
        1,
        1,
        0,
    ]


@pytest.mark.slow
def test_a_nested_search_that_cannot_win_is_skipped_and_the_rom_can_still_be_truncated():
    rom, test = choose_rom(), make_runs(np.reciprocal)[0]
    with warnings.catch_warnings(action="ignore"):
        smaller = rom.truncate(2)
        expected = jopinf.fit(
            make_runs(np.reciprocal), rom.model.terms, basis=smaller.basis, method="standard",
            derivative=rom.record.derivative, weights=[1e-9],
        )  # fmt: skip
        assert smaller.predict(test.states[0], TS, params=test.params).ok
    assert set(rom.record.searches) == {"standard"}
    assert gap(smaller.model.matrix, expected.model.matrix) < 1e-3


def test_a_fit_frees_its_arrays_without_garbage_collection():
    choose_rom()
    gc.collect()
    gc.disable()
    try:
        before = sum(array.nbytes for array in jax.live_arrays())
        rom = jopinf.fit(make_runs(np.reciprocal), choose=QUADRATIC)
        added = sum(array.nbytes for array in jax.live_arrays()) - before
    finally:
        gc.enable()
    assert added < 2 * sum(leaf.nbytes for leaf in jax.tree.leaves(rom))


def test_a_fit_never_touches_the_filters_of_warnings(monkeypatch):
    """The filters belong to the whole process, so fits in threads would leave them changed."""
    runs = [dataclasses.replace(run, outputs=run.states[:, 0]) for run in make_runs(np.reciprocal)]
    catch = warnings.catch_warnings

    def check_caller(*args, **options):
        assert not inspect.stack()[1].frame.f_globals["__name__"].startswith("jopinf")
        return catch(*args, **options)

    monkeypatch.setattr(warnings, "catch_warnings", check_caller)
    assert jopinf.fit(runs, "AH[1/p1]", rank=3, decoder=2).record.outputs[0].error < 1e-4


def test_settings_that_are_invalid_or_need_a_given_form_or_rank_are_refused():
    runs = make_runs(np.reciprocal)
    for options, message in (
        ({"weights": np.ones((2, 2))}, "give form="),
        ({"form": jopinf.Term(1, entries=np.eye(3))}, "give rank= or basis="),
        ({"form": "A[sin p]"}, "unknown factor"),
        ({"decoder": 5}, "decoder"),
        ({"readout": "cA"}, "give the runs outputs="),
        ({"choose": 3}, "jopinf.Choose"),
    ):
        with pytest.raises(ValueError, match=message):
            jopinf.fit(runs, **options)
    with pytest.raises(ValueError, match="takes the log"):
        jopinf.fit([dataclasses.replace(r, params=-r.params) for r in runs], "A[log p]", rank=2)
    with pytest.raises(ValueError, match="highest degree"):
        Choose(degree=4)


@pytest.mark.slow
def test_an_inverse_parameter_is_found_rather_than_a_discrete_model():
    def simulate(time, x0):
        return solve(lambda t, x: x * (1 - x) / time, [x0], TS, params=time)

    runs = [simulate(time, 0.02 * (i + 1)) for i, time in enumerate([0.2, 0.3, 0.5, 1.0, 2.0, 4.0])]
    trial = jopinf.fit(runs, choose=QUADRATIC).record.chosen
    assert (trial.form, trial.discrete) == ("A[1/p]H[1/p]", False)
