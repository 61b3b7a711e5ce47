"""Tests of the advice that comes with the warnings of a poor fit.

Most tests provoke a warning, check its text, and then follow the advice to see the error fall.
"""

import dataclasses
import pathlib
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal

import jopinf
from bench import problems, unseen
from jopinf import FitWarning, Selection, Term, Trajectory, Transform
from jopinf.cli.session import format_options
from jopinf.fitting import neighbours
from jopinf.fitting.advice import Advisor
from jopinf.fitting.assembly import assemble
from jopinf.messages import WARNINGS
from jopinf.wording import spell_in_python
from tests.fitting.test_selection import make_table
from tests.systems import TS, embedded, gap, quadratic_runs, solve, spiral

SPRING, STEPS = np.array([[0, 1.0], [-4, -0.4]]), np.arange(81.0)
NOISE = np.random.default_rng(0).normal(size=(4, 81))
MAP = {"form": "AB", "basis": False, "discrete": True, "delays": 1}


def simulate_linear(held_input, smooth_input, ts=TS, matrix=SPRING):
    """Return the states of a linear system from rest, with two inputs on its last equation.

    `held_input` has samples, each held until the next, and `smooth_input` is a function of time.
    """
    n = len(matrix)
    step = scipy.linalg.expm(ts[1] * np.block([[matrix, np.eye(n)[:, -1:]], [np.zeros(n + 1)]]))
    states = [np.zeros(n)]
    for value in held_input[:-1]:
        states.append(step[:n] @ np.r_[states[-1], value])
    smooth_response = solve(
        lambda t, x: matrix @ x + np.eye(n)[-1] * smooth_input(t), np.zeros(n), ts
    ).states
    return np.array(states) + smooth_response


def chirp(t):
    return np.sin(t + t * t)


VALVE = np.repeat(NOISE[0, :21], 4)[:81]
MIXED = Trajectory(TS, simulate_linear(VALVE, chirp), inputs=np.c_[VALVE, chirp(TS)], held=False)
LATE = Trajectory(TS, simulate_linear(0 * TS, lambda t: chirp(t - TS[1])), inputs=chirp(TS))
SENSOR = Trajectory(
    STEPS, scipy.signal.lfilter([0.5, 0.3], [1, -1.2, 0.5], NOISE[1]), inputs=NOISE[1]
)
FIELD, SMALL = embedded(quadratic_runs()), {"form": "AH", "basis": False}
# Each key is a phrase of the advice. Its value holds the arguments of a fit that should get that
# advice, and the changed arguments that carry the advice out.
CASES = {
    "raise the rank": ({"runs": FIELD, "form": "AH", "rank": 1}, {"rank": 3}),
    "leave derivative= to": (
        {"runs": quadratic_runs(), **SMALL, "derivative": "forward"}, {"derivative": None},
    ),
    "leave weights= to": ({"runs": quadratic_runs(), **SMALL, "weights": [1.0]}, {"weights": None}),
    "add those terms": (
        {"runs": FIELD, "form": "AH", "rank": 3, "transform": Transform(center=True)},
        {"form": "cAH"},
    ),
    "with the letters cH": ({"runs": quadratic_runs(), **SMALL, "form": "A"}, {"form": "cAH"}),
    "order=2 if": (
        {"runs": Trajectory(TS, spiral(TS)[:, 0]), "form": "A", "basis": False}, {"order": 2},
    ),
    "pass held=[True, False]": (
        {"runs": MIXED, "form": "AB", "basis": False},
        {"runs": dataclasses.replace(MIXED, held=[True, False])},
    ),
    "shift them later": (
        {"runs": LATE, "form": "AB", "basis": False},
        {"runs": dataclasses.replace(LATE, inputs=chirp(TS - TS[1]))},
    ),
    "pass feedthrough=True": ({"runs": SENSOR, **MAP}, {"feedthrough": True}),
}  # fmt: skip


def fit_with_warnings(**options):
    """Return the ROM of a fit that must warn, and the joined text of its warnings."""
    with pytest.warns(FitWarning):
        rom = jopinf.fit(**options)
    return rom, " ".join(rom.record.warnings)


@pytest.mark.parametrize("advice", CASES)
@pytest.mark.slow
def test_following_the_advice_lowers_the_error(advice):
    options, remedy = CASES[advice]
    poor_rom, text = fit_with_warnings(**options)
    (warning,) = (entry for entry in poor_rom.record.advice if advice in entry.in_words())
    # The wording for the command line must hold no Python syntax.
    assert (
        advice in text and warning.tried and not set(warning.in_words(format_options)) & set("=[")
    )
    assert jopinf.fit(**options | remedy).record.error < poor_rom.record.error / 10


@pytest.mark.slow
def test_advice_mentions_no_setting_that_does_not_apply_to_the_model():
    clipped = scipy.signal.lfilter([0, 0.3], [1, -0.7], np.minimum(NOISE[2], 0))
    _, text = fit_with_warnings(
        runs=Trajectory(STEPS, clipped, inputs=NOISE[2]), **MAP, refine=False
    )
    assert "leaving form=" in text and "more delays=" in text
    assert not any(word in text for word in ("rank", "derivative", "order=2", "discrete=True"))


def test_a_good_fit_to_disturbed_data_gives_no_warning():
    """The suite turns warnings into errors, so any warning fails this test."""
    states = spiral(TS) + 0.02 * np.sin(9 * TS)[:, None]
    assert 0.01 < jopinf.fit(Trajectory(TS, states), "A", basis=False).record.error < 0.1


@pytest.mark.slow
def test_a_structure_is_advised_where_it_helps():
    problem = problems.load("advection")
    with pytest.warns(FitWarning, match="structure='dissipative'"):
        plain = unseen.jopinf_fit(problem, method="standard")
    form = [Term(1, by, structure="dissipative") for by in (None, jopinf.Params())]
    with warnings.catch_warnings(action="ignore"):
        structured = unseen.jopinf_fit(problem, form=form, method="standard")
        assert unseen.jopinf_error(problem, structured) < 0.7 * unseen.jopinf_error(problem, plain)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "remedies"), [("AH", 1), ("AHG", 0)])
def test_no_structure_is_tried_where_a_cubic_term_could_still_gain_energy(form, remedies):
    table = make_table(quadratic_runs(), form=form, basis=False, method="standard", derivative=4)
    winner = neighbours.select(table)
    assert (
        len([*Advisor(table, winner, *assemble(table, winner))._list_stable_structures()])
        == remedies
    )


def simulate_pendulum(noise):
    """Return a run of an upright pendulum under feedback, and the open loop's rate of growth."""
    plant, gain, ts = (
        np.array([[0, 1.0], [9.8, -0.1]]),
        np.array([25.0, 6]),
        np.linspace(0, 20, 1001),
    )

    def dither(t):
        return np.sin(t) + np.sin(3.3 * t) + np.cos(7 * t)

    x = solve(lambda t, x: plant @ x + [0, dither(t) - gain @ x], [0.1, 0], ts).states
    measured = x + noise * np.random.default_rng(0).normal(size=x.shape)
    return Trajectory(ts, measured, inputs=dither(ts) - x @ gain), np.linalg.eigvals(plant).max()


@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning")
@pytest.mark.slow
def test_an_unstable_plant_is_identified_on_segments_or_segments_are_advised():
    options = {"form": "AB", "basis": False, "method": "standard"}
    run, growth = simulate_pendulum(0.0)
    rom, text = fit_with_warnings(runs=run, **options)
    assert "without its controller" in text and rom.record.error > 1
    assert rom.eigenvalues()[0].real == pytest.approx(growth, rel=1e-3)
    run, _ = simulate_pendulum(2e-3)
    assert "Selection(segments=64)" in fit_with_warnings(runs=run, **options)[1]
    rom, text = fit_with_warnings(runs=run, **options, selection=Selection(segments=64))
    assert "over whole runs" in text and rom.eigenvalues()[0].real == pytest.approx(
        growth, rel=0.05
    )


@pytest.mark.slow
def test_fine_sampling_gets_lighter_weights():
    masses = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -0.1, 0], [1, -2, 0, -0.1]])
    ts, valve = 0.002 * np.arange(6000), np.repeat(NOISE[3, :24], 250)
    run = Trajectory(
        ts, simulate_linear(valve, np.zeros_like, ts, masses)[:, 0], inputs=valve, held=True
    )
    assert jopinf.evaluate(jopinf.fit(run, **MAP | {"delays": 3}), run).total.relative < 0.01


@pytest.mark.slow
def test_times_rounded_in_a_file_suit_a_discrete_model_and_truly_uneven_ones_do_not():
    run = dataclasses.replace(SENSOR, ts=(STEPS / 30).round(3))
    with pytest.warns(UserWarning, match="look rounded"):
        rom = jopinf.fit(run, **MAP, feedthrough=True)
    assert float(rom.model.step) == pytest.approx(1 / 30, rel=1e-4)
    assert (
        gap(rom.predict(run.states[:2], run.ts[1:], inputs=run.inputs).states, run.states[1:])
        < 1e-8
    )
    with pytest.raises(ValueError, match="one time step"):
        jopinf.fit(dataclasses.replace(run, ts=(STEPS / 30 + 0.002 * NOISE[0]).round(3)), **MAP)


def test_a_rank_that_is_worse_than_a_lower_one_is_warned_of():
    """The third mode grows in one run and decays in the other, and rank 3 gets a heavy weight."""
    runs = [
        Trajectory(TS, np.c_[size * spiral(TS), 1e-3 * np.exp(-sign * (TS - 2))])
        for size, sign in ((1, 1), (0.8, -1))
    ]
    weights = lambda modes: [1e-6 if modes < 3 else 3.0]  # noqa: E731
    _, text = fit_with_warnings(runs=runs, form="A", basis=False, weights=weights, method="auto")
    assert "fit with rank=2" in text


def test_advice_is_saved_as_data_and_worded_for_python_or_the_command_line(tmp_path):
    with pytest.warns(FitWarning) as caught:
        rom = jopinf.fit(quadratic_runs(), **SMALL, derivative="forward")
    (advice,) = rom.record.advice
    assert caught[0].message.advice == advice and str(caught[0].message) == rom.record.warnings[0]
    assert (advice.code, advice.settings, advice.tried) == (
        "above-floor", (("derivative", None),), True,
    )  # fmt: skip
    assert "leave derivative= to" in advice.in_words()
    assert "leave --derivative to" in advice.in_words(format_options)
    rom.save(tmp_path / "rom.h5")
    assert jopinf.load(tmp_path / "rom.h5").record.advice == (advice,)


def test_settings_are_spelled_as_python_arguments_or_as_command_line_options():
    settings = [("form", "A[1/p]"), ("center", "start"), ("scale", True), ("least", 1e-6)]
    assert spell_in_python(settings) == (
        """form="A[1/p]", transform=Transform(center='start', scale=True), """
        "weights=Weights(least=1e-06)"
    )
    assert (
        format_options(settings)
        == "--form 'A[1/p]' --center-on-start --scale max --least-weight 1e-06"
    )
    assert (
        format_options([("held", (False, "before"))], ["a", "b"]) == "--held-inputs b --held-before"
    )


def test_the_manual_lists_every_warning_code():
    page = (pathlib.Path(__file__).parents[2] / "docs/guides/errors-and-warnings.md").read_text(
        encoding="utf-8"
    )
    assert [code for code in WARNINGS if f"`{code}`" not in page] == []


def test_a_remedy_that_did_not_help_is_not_advised():
    """The run is a random walk, so neither another derivative scheme nor other weights help."""
    runs = [Trajectory(TS, np.cumsum(NOISE[:3].T, 0))]
    with pytest.warns(FitWarning):
        rom = jopinf.fit(runs, "AH", basis=False, derivative=2, weights=[1e-3, 1, 10.0])
    advice = rom.record.advice[0]
    assert (advice.code, advice.tried) == ("poor-fit", False)
    assert "derivative=" not in advice.in_words() and "weights=" not in advice.in_words()


@pytest.mark.slow
def test_leaving_out_a_structure_is_advised_where_it_spoils_the_fit():
    spring = solve(lambda t, x: SPRING @ x, [1.0, 0], 3 * TS)
    _, text = fit_with_warnings(runs=spring, form=[Term(1, structure="dissipative")], basis=False)
    assert "leave out structure=" in text


@pytest.mark.slow
def test_silverbox_reaches_the_best_published_error(public_data):
    arrays = scipy.io.loadmat(public_data / "silverbox.mat")
    recording = Trajectory(np.arange(131072) / 610.35, arrays["V2"].T, inputs=arrays["V1"].T)
    train, test = recording[40650:105712], recording[105712:127400]
    rom = jopinf.fit(
        train, "cAHGB", basis=False, discrete=True, delays=2, feedthrough=True, refine=True
    )
    assert np.sqrt(np.mean(jopinf.evaluate(rom, test).absolute[50:] ** 2)) < 0.30e-3
