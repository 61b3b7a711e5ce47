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


def text_of(rom, *runs):
    """Return the text of the ROM's report on these runs, without its HTML."""
    body = write_report(rom, "t", [(f"run{i}", run) for i, run in enumerate(runs)]).split(
        "</style>"
    )[1]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def cooling(rate):
    states = 300 + np.c_[5 * np.exp(-rate * TS), 0.03 * np.exp(-2 * rate * TS)]
    return Trajectory(TS, states, layout=["hot", "mild"])


@pytest.mark.slow
def test_each_column_is_measured_by_its_own_variation_and_beside_holding_the_start():
    rom, test = jopinf.fit(cooling(1.0), "cA", basis=False), cooling(0.02)
    misses = np.asarray(rom.predict(test.states[0], TS).states) - test.states
    rms, spread = np.sqrt((misses**2).mean(0)), test.states.std(0)
    held = np.sqrt(((test.states - test.states[0]) ** 2).mean(0))
    found = jopinf.evaluate(rom, test).accuracy
    assert [one.name for one in found] == ["hot", "mild"]
    np.testing.assert_allclose(
        [(one.error, one.rms, one.holding) for one in found],
        np.c_[rms / spread, rms, held / spread],
    )
    # `relative` is a share of the state's norm instead, so the offset of 300 makes it small.
    assert jopinf.evaluate(rom, test).total.relative < 0.01
    text = text_of(rom, test)
    assert "worse than holding the first state" in text and "Warnings None" not in text
    assert text.count(f"{100 * found[0].error:.0f}%") >= 2


def wave(params):
    """Return a run of a field in pascal, whose third mode a basis of rank 2 will lack."""
    coordinates = np.c_[spiral(TS), 0.1 * np.sin(3 * TS)] * (1 + params * TS[:, None] / 50)
    return Trajectory(TS, 1e5 + coordinates @ SHAPES.T, params=params)


@functools.cache
def wave_rom():
    """Return a ROM of three wave runs, those runs, and the weights of its inner product."""
    transform, mass = jopinf.Transform(center=1e5, scale=7.0), np.linspace(1, 2, 20)
    runs = [wave(p) for p in (1.0, 2.0, 4.0)]
    return jopinf.fit(runs, "AAp", rank=2, transform=transform, inner_product=mass), runs, mass


def test_the_fit_reports_what_evaluate_measures():
    rom, runs, mass = wave_rom()
    misses = [
        np.asarray(rom.predict(r.states[0], TS, params=r.params).states) - r.states for r in runs
    ]

    def norm(fields):
        return np.sqrt(sum((field**2 @ mass).sum() for field in fields))

    variation = norm([run.states - run.states.mean(0) for run in runs])
    (found,) = rom.record.accuracy
    holding = norm([run.states - run.states[0] for run in runs])
    wanted = norm(misses) / variation, norm(misses) / (243 * mass.sum()) ** 0.5, holding / variation
    np.testing.assert_allclose((found.error, found.rms, found.holding), wanted, rtol=1e-4)
    assert f"training error  {100 * found.error:.3g}% of the variation" in str(rom)


def test_losing_to_a_blend_of_the_runs_is_said():
    rom, *_ = wave_rom()
    assert rom.record.blending_error < 1e-9 and "the ROM loses to that" in str(rom)
    (found,) = jopinf.evaluate(rom, wave(3.0)).accuracy
    # The runs are linear in the parameter, so blending them leaves only the projection error.
    assert found.blending == pytest.approx(found.projection)
    with pytest.warns(ExtrapolationWarning):
        assert np.isnan(jopinf.evaluate(rom, wave(5.0)).accuracy[0].blending)


def test_short_stretches_do_not_flatter_the_error():
    run = Trajectory(TS, spiral(TS) * (1 + 0.3 * np.sin(TS))[:, None])
    rom = jopinf.fit(
        run, "A", basis=False, selection=jopinf.Selection(segments=16), method="standard"
    )
    assert rom.record.error == pytest.approx(jopinf.evaluate(rom, run).total.relative)
    assert rom.record.error > 2 * rom.record.levels[-1].score / rom.record.norm


def swing(push):
    return solve(lambda t, x: [x[1], -4 * x[0] - 0.2 * x[1] + push(t)], [0, 0.0], 4 * TS).states


@pytest.mark.slow
def test_a_blow_at_the_start_is_learned_and_a_noisy_start_does_not_spoil_the_error():
    def blow(t):
        return np.exp(-(((t - 1.3) / 0.5) ** 2))

    options = {"basis": False, "order": 2, "method": "standard"}
    rom = jopinf.fit(Trajectory(4 * TS, swing(blow)[:, 0], inputs=blow), "AB", **options)
    np.testing.assert_allclose(rom.linearize().B, [[0], [1]], atol=0.01)
    clean = spiral(4 * TS, speed=(4 - 0.01) ** 0.5)[:, 0]
    noise = 0.02 * np.random.default_rng(0).normal(size=81) * (TS > 0)
    with pytest.warns(ExtrapolationWarning, match="states lie far outside"):
        found = jopinf.evaluate(rom, Trajectory(4 * TS, clean + noise, inputs=0 * TS)).total
    assert found.absolute < 1.1 * np.linalg.norm(noise)


@functools.cache
def fed_back_rom():
    """Return the ROM of a run whose input is a linear feedback of its state."""
    gain = np.array([-3, -0.5])
    run = solve(lambda t, x: [x[1], -x[0] - 0.1 * x[1] + gain @ x], [1.0, 0], TS)
    return jopinf.fit(Trajectory(TS, run.states, inputs=run.states @ gain), "AB", basis=False)


@pytest.mark.parametrize("size", [1, 1e-3])
def test_a_small_run_has_the_doubts_of_a_large_one(size):
    with pytest.warns(ExtrapolationWarning, match="say next to nothing"):
        fed_back_rom().predict([size, 0], TS, inputs=0 * TS)


@pytest.mark.parametrize("question", ["eigenvalues", "spectrum", "linearize", "steady_state"])
def test_every_question_has_the_doubts_of_a_prediction(question):
    ask = getattr(wave_rom()[0], question)
    ask(params=3.0)
    with pytest.warns(ExtrapolationWarning, match="outside the trained range"):
        ask(params=9.0)
    if question != "steady_state":
        with pytest.warns(ExtrapolationWarning, match="under feedback"):
            getattr(fed_back_rom(), question)()
        with pytest.warns(ExtrapolationWarning, match="cannot hold"):
            ask(at=1e5 + np.eye(20)[0], params=3.0)


def test_a_steady_state_keeps_the_total_and_a_drift_has_none():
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
    wanted = scipy.linalg.eigvals([[0, 1], [-1, -0.3]])
    assert np.abs(np.asarray(rom.eigenvalues())[:, None] - wanted).min(0).max() < 1e-3


def test_the_report_warns_of_a_growing_mode():
    text = text_of(jopinf.fit(Trajectory(TS, spiral(TS, decay=-0.1)), "A", basis=False))
    assert "Warning: a mode grows" in text and "Warnings None" not in text


def test_slow_modes_are_counted_without_eig_whatever_the_units():
    rng = np.random.default_rng(0)
    # Four eigenvalues lie within the unit circle: 0, −0.5 and ±0.8i.
    blocks = scipy.linalg.block_diag(0, -0.5, [[0, 0.8], [-0.8, 0]], [[0, 1.3], [-1.3, 0]], -1e6, 2)
    turn = rng.normal(size=(8, 8)) * np.logspace(-2, 2, 8)[:, None]
    assert _count_small_eigenvalues(turn @ blocks @ np.linalg.inv(turn)) == pytest.approx(
        4, abs=0.01
    )


def test_the_eigenvalues_for_a_tpu_are_those_of_other_devices_with_their_derivatives():
    matrix, change = np.random.default_rng(0).normal(size=(2, 4, 4))
    ours, theirs = (
        jax.jvp(f, (matrix,), (change,)) for f in (_compute_eigenvalues_on_host, jnp.linalg.eigvals)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-10)
