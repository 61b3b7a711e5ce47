"""Tests that the names of variables and NaN masks pass from the data to the ROM and its files."""

import contextlib
import csv
import dataclasses
import html

import jax
import numpy as np
import pytest

import jopinf
from jopinf.cli import main
from jopinf.plots.report import write_report

TS = np.linspace(0, 10, 101)
X = np.exp(-0.1 * TS)[:, None] * np.c_[np.cos(TS), -2 * np.sin(TS)]
# These names hold characters that are special in spreadsheets, HTML, TeX and CSV.
NAMES = ("=cmd|<b>$x^$", 'speed, "fast"')


@pytest.fixture(scope="module")
def rom():
    return jopinf.fit(jopinf.Trajectory(TS, X, layout=NAMES), "A", basis=False, method="standard")


def test_columns_are_matched_by_name(rom):
    swapped = jopinf.Trajectory(TS, np.c_[TS, X[:, ::-1]], layout=["extra", *NAMES[::-1]])
    assert jopinf.evaluate(rom, swapped).total.relative < 1e-4
    with pytest.warns(UserWarning, match="were taken for"):
        jopinf.evaluate(rom, jopinf.Trajectory(TS, X, layout="ab"))
    with pytest.raises(ValueError, match="rename them"):
        jopinf.evaluate(rom, jopinf.Trajectory(TS, X, layout=[NAMES[1], "b"]))
    assert not dataclasses.replace(swapped, states=X).layout.names


def test_names_reach_the_equation_the_prediction_and_the_report_as_plain_text(rom):
    assert f"d{NAMES[0]}/dt = − 0.1 {NAMES[0]} + 0.5 {NAMES[1]}" in str(rom)
    np.testing.assert_allclose(rom.predict(X[0], TS).variables[NAMES[1]], X[:, 1], atol=1e-4)
    runs = [
        ("long", jopinf.Trajectory(np.r_[TS, 10.1], np.r_[X, X[-1:]])),
        ("new", jopinf.Trajectory(TS, 0.5 * X)),
    ]
    text = write_report(rom, "rom", runs)
    assert html.escape(NAMES[0]) in text and "<b>" not in text
    assert "long (unseen after t = 10)" in text and "new (unseen)" in text
    assert (
        text.index("Verdict") < text.index('alt="Signals"') < text.index("How the model was found")
    )


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5", "csv"])
def test_written_files_read_back_with_their_names(rom, suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jopinf.cli.session.Session.start_jax", lambda self: None)
    rom.save("rom.h5")
    jopinf.write("in.csv", jopinf.Trajectory(TS, X[:, ::-1], layout=NAMES[::-1]))
    assert main(f"predict rom.h5 in.csv --draws 50 -o out.{suffix}".split()) == 0
    with pytest.warns(UserWarning, match="band") if suffix == "csv" else contextlib.nullcontext():
        prediction = jopinf.read(f"out.{suffix}")
    assert prediction.layout.names == NAMES
    np.testing.assert_allclose(prediction.states, X, atol=1e-4)
    # A leading apostrophe keeps a spreadsheet from reading the name as a formula.
    with open("in.csv") as file:
        assert next(csv.reader(file)) == ["t", NAMES[1], "'" + NAMES[0]]

    np.savez("two.npz", t=TS, u=np.c_[X, X], p=X[:, [0, 1, 0]])
    run = jopinf.read("two.npz", states=["u", "p"])
    jopinf.write(f"copy.{suffix}", run)
    np.testing.assert_array_equal(jopinf.read(f"copy.{suffix}", like=run.layout).states, run.states)


@pytest.mark.slow
def test_entries_masked_by_nan_are_left_out_of_the_fit_and_restored_in_predictions(tmp_path):
    unmasked = X @ np.random.default_rng(0).normal(size=(2, 9)) + 5
    states = np.insert(unmasked, [0, 4, 4], np.nan, axis=1).reshape(-1, 3, 4)
    options = {"rank": 3, "method": "standard", "transform": jopinf.Transform("variable", "rms")}
    # The oracle is a fit to the same data without the masked entries.
    expected = (
        jopinf.fit(jopinf.Trajectory(TS, unmasked), "cA", **options).predict(unmasked[0], TS).states
    )
    jopinf.fit(run := jopinf.Trajectory(TS, states), "cA", **options).save(tmp_path / "rom.h5")
    rom = jopinf.load(tmp_path / "rom.h5")
    predicted = np.asarray(rom.predict(states[0], TS).states)
    np.testing.assert_array_equal(np.isnan(predicted), np.isnan(states))
    np.testing.assert_allclose(predicted[~np.isnan(predicted)], np.ravel(expected), rtol=1e-6)
    assert jopinf.evaluate(rom, run).total.relative < 1e-4
    assert np.isfinite(jax.jacfwd(lambda x0: rom.predict(x0, TS).reduced[-1])(states[0])).all()
    jopinf.write(tmp_path / "a.csv", run)
    assert jopinf.evaluate(rom, jopinf.read(tmp_path / "a.csv")).total.relative < 1e-4

    states[7, 0, 0] = 1.0
    with pytest.raises(ValueError, match=r"index \[7, 0, 0\].*mask must be the same"):
        jopinf.pod(jopinf.Trajectory(TS, states), rank=2)
