"""Tests of how a ROM's accuracy is reported, and of the warnings and results of its analysis.

Errors are shares of the variation, beside two baselines: holding the first state, and blending the
training runs. The analysis covers eigenvalues, linearisation and steady states.
"""

import functools
import html
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jopinf
from jopinf import ExtrapolationWarning, FitError, Trajectory
from jopinf.plots.report import write_report
from jopinf.rom.spectra import _compute_eigenvalues_on_host
from jopinf.rom.steady import _count_small_eigenvalues
from tests.systems import TS, solve, spiral

SHAPES = np.linalg.qr(np.random.default_rng(6).normal(size=(20, 3)))[0]
pytestmark = pytest.mark.filterwarnings("ignore:on .* the ROM is")


def render_report_text(rom, *runs):
    """Return the text of the ROM's report on these runs, without its HTML."""
    body = write_report(rom, "t", [(f"run{i}", run) for i, run in enumerate(runs)]).split(
        "</style>"
    )[1]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def make_cooling_run(rate):
    states = 300 + np.c_[5 * np.exp(-rate * TS), 0.03 * np.exp(-2 * rate * TS)]
    return Trajectory(TS, states, layout=["hot", "mild"])


@pytest.mark.slow
def test_each_column_is_measured_against_its_own_variation_and_holding_the_start():
    rom, unseen = jopinf.fit(make_cooling_run(1.0), "cA", basis=False), make_cooling_run(0.02)
    errors = np.asarray(rom.predict(unseen.states[0], TS).states) - unseen.states
    rms, spread = np.sqrt((errors**2).mean(0)), unseen.states.std(0)
    holding_rms = np.sqrt(((unseen.states - unseen.states[0]) ** 2).mean(0))
    accuracies = jopinf.evaluate(rom, unseen).accuracy
    assert [accuracy.name for accuracy in accuracies] == ["hot", "mild"]
    np.testing.assert_allclose(
        [(accuracy.error, accuracy.rms, accuracy.holding) for accuracy in accuracies],
        np.c_[rms / spread, rms, holding_rms / spread],
    )
    # `relative` is a share of the state's norm instead, so the offset of 300 makes it small.
    assert jopinf.evaluate(rom, unseen).total.relative < 0.01
    text = render_report_text(rom, unseen)
    assert "worse than holding the first state" in text and "Warnings None" not in text
    assert text.count(f"{100 * accuracies[0].error:.0f}%") >= 2


def make_wave_run(params):
    """Return a run of a field in pascal, whose third mode a basis of rank 2 will lack."""
    coordinates = np.c_[spiral(TS), 0.1 * np.sin(3 * TS)] * (1 + params * TS[:, None] / 50)
    return Trajectory(TS, 1e5 + coordinates @ SHAPES.T, params=params)


@functools.cache
def fit_wave_rom():
    """Return a ROM of three wave runs, those runs, and the weights of its inner product."""
    transform, mass = jopinf.Transform(center=1e5, scale=7.0), np.linspace(1, 2, 20)
    runs = [make_wave_run(p) for p in (1.0, 2.0, 4.0)]
    return jopinf.fit(runs, "AAp", rank=2, transform=transform, inner_product=mass), runs, mass


def test_the_fit_reports_what_evaluate_measures():
    rom, runs, mass = fit_wave_rom()
    errors = [
        np.asarray(rom.predict(run.states[0], TS, params=run.params).states) - run.states
        for run in runs
    ]

    def norm(fields):
        return np.sqrt(sum((field**2 @ mass).sum() for field in fields))

    variation = norm([run.states - run.states.mean(0) for run in runs])
    (accuracy,) = rom.record.accuracy
    holding = norm([run.states - run.states[0] for run in runs])
    expected = (
        norm(errors) / variation,
        norm(errors) / (243 * mass.sum()) ** 0.5,
        holding / variation,
    )
    np.testing.assert_allclose(
        (accuracy.error, accuracy.rms, accuracy.holding), expected, rtol=1e-4
    )
    assert f"training error  {100 * accuracy.error:.3g}% of the variation" in str(rom)


def test_the_summary_reports_a_rom_less_accurate_than_blending_the_runs():
    rom, *_ = fit_wave_rom()
    assert rom.record.blending_error < 1e-9 and "the ROM loses to that" in str(rom)
    (accuracy,) = jopinf.evaluate(rom, make_wave_run(3.0)).accuracy
    # The runs are linear in the parameter, so blending them leaves only the projection error.
    assert accuracy.blending == pytest.approx(accuracy.projection)
    with pytest.warns(ExtrapolationWarning):
        assert np.isnan(jopinf.evaluate(rom, make_wave_run(5.0)).accuracy[0].blending)


def test_the_recorded_error_is_that_of_whole_runs_even_if_segments_were_scored():
    run = Trajectory(TS, spiral(TS) * (1 + 0.3 * np.sin(TS))[:, None])
    rom = jopinf.fit(
        run, "A", basis=False, selection=jopinf.Selection(segments=16), method="standard"
    )
    assert rom.record.error == pytest.approx(jopinf.evaluate(rom, run).total.relative)
    assert rom.record.error > 2 * rom.record.levels[-1].score / rom.record.norm


def simulate_oscillator(force):
    return solve(lambda t, x: [x[1], -4 * x[0] - 0.2 * x[1] + force(t)], [0, 0.0], 4 * TS).states


@pytest.mark.slow
def test_an_early_pulse_is_learned_and_a_noisy_start_does_not_inflate_the_error():
    def pulse(t):
        return np.exp(-(((t - 1.3) / 0.5) ** 2))

    options = {"basis": False, "order": 2, "method": "standard"}
    rom = jopinf.fit(
        Trajectory(4 * TS, simulate_oscillator(pulse)[:, 0], inputs=pulse), "AB", **options
    )
    np.testing.assert_allclose(rom.linearize().B, [[0], [1]], atol=0.01)
    clean = spiral(4 * TS, speed=(4 - 0.01) ** 0.5)[:, 0]
    noise = 0.02 * np.random.default_rng(0).normal(size=81) * (TS > 0)
    with pytest.warns(ExtrapolationWarning, match="states lie far outside"):
        errors = jopinf.evaluate(rom, Trajectory(4 * TS, clean + noise, inputs=0 * TS)).total
    assert errors.absolute < 1.1 * np.linalg.norm(noise)


@functools.cache
def fit_feedback_rom():
    """Return the ROM of a run whose input is a linear feedback of its state."""
    gain = np.array([-3, -0.5])
    run = solve(lambda t, x: [x[1], -x[0] - 0.1 * x[1] + gain @ x], [1.0, 0], TS)
    return jopinf.fit(Trajectory(TS, run.states, inputs=run.states @ gain), "AB", basis=False)


@pytest.mark.parametrize("size", [1, 1e-3])
def test_a_small_prediction_is_flagged_like_a_large_one(size):
    with pytest.warns(ExtrapolationWarning, match="say next to nothing"):
        fit_feedback_rom().predict([size, 0], TS, inputs=0 * TS)


@pytest.mark.parametrize("method", ["eigenvalues", "spectrum", "linearize", "steady_state"])
def test_every_analysis_gives_the_extrapolation_warnings_of_a_prediction(method):
    analyse = getattr(fit_wave_rom()[0], method)
    analyse(params=3.0)
    with pytest.warns(ExtrapolationWarning, match="outside the trained range"):
        analyse(params=9.0)
    if method != "steady_state":
        with pytest.warns(ExtrapolationWarning, match="under feedback"):
            getattr(fit_feedback_rom(), method)()
        with pytest.warns(ExtrapolationWarning, match="cannot hold"):
            analyse(at=1e5 + np.eye(20)[0], params=3.0)


def test_a_steady_state_conserves_the_total_and_a_drifting_model_has_none():
    flows = np.array([[-1, 0.5, 0], [1, -0.8, 0.2], [0, 0.3, -0.2]])
    runs = [solve(lambda t, x: flows @ x, x0, TS) for x0 in np.eye(3)[:2]]
    rom = jopinf.fit([Trajectory(TS, run.states.round(6)) for run in runs], "A", basis=False)
    np.testing.assert_allclose(rom.steady_state([0.6, 0, 0]), [0.1, 0.2, 0.3], atol=1e-4)
    assert not rom.spectrum().growing.any()
    run = solve(lambda t, x: [x[1], np.sin(t * t) - 2 * x[1]], [0, 1.0], TS, inputs=np.sin(TS**2))
    motor = jopinf.fit(run, "AB", basis=False)
    with pytest.raises(FitError, match="no steady state"):
        motor.steady_state(inputs=1.0)
    np.testing.assert_allclose(motor.steady_state([0.5, 0.2], inputs=0.0), [0.6, 0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
def test_a_steady_state_and_the_default_point_obey_a_lift():
    def pendulum(t, x):
        return [x[1], -np.sin(x[0]) - 0.3 * x[1]]

    lift = jopinf.Lift(lambda x: jnp.r_[x, jnp.sin(x[0]), jnp.cos(x[0])], lambda z: z[:2])
    runs = [solve(pendulum, [angle, 0.0], 2 * TS) for angle in (1, 2, 2.8, -2.5)]
    rom = jopinf.fit(
        runs, "AH", basis=False, transform=jopinf.Transform(lift=lift), method="standard"
    )
    for guess, angle in (([0.2, 0.1], 0), ([3.0, 0], np.pi)):
        np.testing.assert_allclose(rom.steady_state(guess), [angle, 0], atol=1e-3)
    expected = scipy.linalg.eigvals([[0, 1], [-1, -0.3]])
    assert np.abs(np.asarray(rom.eigenvalues())[:, None] - expected).min(0).max() < 1e-3


def test_the_report_warns_of_a_growing_mode():
    text = render_report_text(jopinf.fit(Trajectory(TS, spiral(TS, decay=-0.1)), "A", basis=False))
    assert "Warning: a mode grows" in text and "Warnings None" not in text


def test_slow_modes_are_counted_without_eig_whatever_the_units():
    rng = np.random.default_rng(0)
    # Four eigenvalues lie within the unit circle: 0, −0.5 and ±0.8i.
    blocks = scipy.linalg.block_diag(0, -0.5, [[0, 0.8], [-0.8, 0]], [[0, 1.3], [-1.3, 0]], -1e6, 2)
    similarity = rng.normal(size=(8, 8)) * np.logspace(-2, 2, 8)[:, None]
    assert _count_small_eigenvalues(
        similarity @ blocks @ np.linalg.inv(similarity)
    ) == pytest.approx(4, abs=0.01)


def test_the_eigenvalues_for_a_tpu_are_those_of_other_devices_with_their_derivatives():
    matrix, change = np.random.default_rng(0).normal(size=(2, 4, 4))
    on_host, expected = (
        jax.jvp(function, (matrix,), (change,))
        for function in (_compute_eigenvalues_on_host, jnp.linalg.eigvals)
    )
    np.testing.assert_allclose(on_host, expected, atol=1e-10)


def test_printed_errors_are_a_short_table():
    rom, (run, *_), _ = fit_wave_rom()
    errors = jopinf.evaluate(rom, run)
    heading, row = str(errors).splitlines()
    (accuracy,) = errors.accuracy
    assert "RMS error" in heading and f"{accuracy.rms:.3g}" in row
