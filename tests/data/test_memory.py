"""Tests of models with memory (second order or delays), and of spectra and steady states.

The oracle is mostly a chain of three masses on springs, whose matrices are known.
"""

import functools
import json

import control
import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.signal

import jopinf
from bench import problems, unseen
from jopinf.cli import main

# The chain is q″ = −K q − D q′ + LOAD u. `A` and `B` are its matrices for the state (q, q′).
K = 4 * (2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1))
D, LOAD = 0.02 * K + 0.05 * np.eye(3), np.array([[0.0], [0], [1]])
A, B = np.block([[0 * K, np.eye(3)], [-K, -D]]), np.r_[0 * LOAD, LOAD]
POLES, TS = np.sort_complex(np.linalg.eigvals(A)), np.linspace(0, 20, 201)


def force(t):
    """Return a chirp, which excites a range of frequencies."""
    return np.sin(0.1 * t * t)


def simulate(start, hardening=0.0, signal=force):
    """Return the chain's positions and velocities. `hardening` adds a cubic spring to mass 3."""

    def rate(t, x):
        return A @ x + B[:, 0] * (signal(t) - hardening * x[2] ** 3)

    return scipy.integrate.solve_ivp(rate, (0, 20), start, t_eval=TS, rtol=1e-11, atol=1e-12).y.T


TRAIN, TEST = simulate([1, 0, -0.5, 0, 1, 0]), simulate([0, 0.5, 0, 0.3, 0, -0.5])


@functools.cache
def fit_chain():
    """Return a second-order ROM that is fitted to the positions alone."""
    run = jopinf.Trajectory(TS, TRAIN[:, :3], inputs=force(TS))
    return jopinf.fit(run, [jopinf.Term(1, structure="dissipative"), "B"], basis=False, order=2)


@pytest.mark.slow
def test_positions_alone_give_the_frequencies_and_the_matrices():
    rom, (a, b, c, d) = fit_chain(), fit_chain().linearize()
    np.testing.assert_allclose(np.sort_complex(rom.eigenvalues()), POLES, rtol=1e-5)
    np.testing.assert_allclose(np.c_[a, b], np.c_[A, B], atol=1e-3)
    np.testing.assert_allclose([a[3:, :3], a[3:, 3:]], [a[3:, :3].T, a[3:, 3:].T], atol=1e-12)
    np.testing.assert_allclose(
        control.dcgain(control.ss(a, b, c, d)), np.linalg.solve(K, LOAD), rtol=1e-3
    )
    np.testing.assert_allclose(
        rom.steady_state(inputs=1.5), np.linalg.solve(K, 1.5 * LOAD)[:, 0], rtol=1e-3
    )

    # The damping is proportional, so the eigenvectors of K are the mode shapes.
    spectrum, (squared_frequencies, shapes) = rom.spectrum(), np.linalg.eigh(K)
    natural_frequency = np.sqrt(squared_frequencies[0])
    damping_ratio = (0.02 * squared_frequencies[0] + 0.05) / (2 * natural_frequency)
    np.testing.assert_allclose(
        spectrum.frequencies[0],
        natural_frequency * (1 - damping_ratio**2) ** 0.5 / (2 * np.pi),
        rtol=1e-5,
    )
    np.testing.assert_allclose(spectrum.damping[0], damping_ratio, rtol=1e-3)
    np.testing.assert_allclose(spectrum.shapes[0], shapes[:, 0] / shapes[1, 0], atol=1e-3)
    assert not spectrum.growing.any()


@pytest.mark.slow
def test_a_loaded_second_order_rom_predicts_velocities_and_is_differentiable(tmp_path):
    fit_chain().save(tmp_path / "rom.h5")
    rom = jopinf.load(tmp_path / "rom.h5")

    def predict(velocity):
        return rom.predict(TEST[0, :3], TS, inputs=force(TS), velocity=velocity)

    prediction = predict(TEST[0, 3:])
    np.testing.assert_allclose(np.c_[prediction.states, prediction.velocities], TEST, atol=2e-3)
    # Snapshot 10 is at t = 1, so the exact Jacobian is a block of exp(A).
    jacobian = jax.jacfwd(lambda v: predict(v).states[10])(TEST[0, 3:])
    np.testing.assert_allclose(jacobian, scipy.linalg.expm(A)[:3, 3:], atol=1e-3)
    assert (
        jopinf.evaluate(rom, jopinf.Trajectory(TS, TEST[:, :3], inputs=force(TS))).total.relative
        < 2e-3
    )
    assert rom.rank == 3 and rom.truncate(2).predict(np.zeros(3), TS, inputs=force(TS)).ok


@pytest.mark.slow
def test_a_nonlinear_stiffness_is_learned_from_given_velocities():
    data = simulate([1, 0, -0.5, 0, 1, 0], hardening=2.0)
    run = jopinf.Trajectory(TS, data[:, :3], inputs=force(TS), derivatives=data[:, 3:])
    form = ["AB", jopinf.Term(3, positions_only=True)]
    rom = jopinf.fit(run, form, basis=False, order=2, method="standard")
    a, *_ = rom.linearize(at=np.array([0, 0, 0.5]))
    np.testing.assert_allclose(a[3:, :3], -K - np.diag([0, 0, 3 * 2.0 * 0.25]), atol=0.02)


@pytest.mark.slow
def test_one_sensor_with_delays_finds_every_pole():
    plant = scipy.signal.StateSpace(A, B, np.eye(1, 6), 0).to_discrete(0.5)
    inputs, ts = np.random.default_rng(0).normal(size=(2, 120)), 0.5 * np.arange(120)
    train, test = (scipy.signal.dlsim(plant, u)[1] for u in inputs)
    rom = jopinf.fit(
        jopinf.Trajectory(ts, train, inputs=inputs[0]), "AB", basis=False, discrete=True, delays=5
    )
    np.testing.assert_allclose(np.sort_complex(rom.spectrum().rates), POLES, rtol=1e-5)
    prediction = rom.predict(test[10:16], ts[15:], inputs=inputs[1, 10:])
    np.testing.assert_allclose(prediction.states, test[15:], atol=1e-6)
    traced = jax.jit(
        lambda u: rom.predict(test[10:16], ts[15::2], inputs=jopinf.kernels.Samples(ts, u)).states
    )
    np.testing.assert_allclose(traced(inputs[1, :, None]), test[15::2], atol=1e-6)
    np.testing.assert_allclose(
        scipy.signal.dlsim((*rom.linearize(), 0.5), inputs[1])[1], test, atol=1e-6
    )
    with pytest.warns(jopinf.ExtrapolationWarning, match="inputs at the earlier states"):
        rom.predict(test[10:16], ts[15:], inputs=inputs[1, 15:])
    with pytest.raises(ValueError, match="the last 6 states, oldest first"):
        rom.predict(test[0], ts, inputs=inputs[1])


@pytest.mark.slow
def test_hidden_states_cause_a_warning_and_a_second_order_or_a_delay_fits_them():
    problem = problems.load("wave_displacement")
    with pytest.warns(jopinf.FitWarning, match=r"order=2.*delays"):
        unseen.jopinf_fit(problem, method="standard")
    for options in ({"order": 2}, {"delays": 1, "discrete": True}):
        assert unseen.jopinf_error(problem, unseen.jopinf_fit(problem, **options)) < 0.07


def test_newton_finds_the_nearer_steady_state_and_its_derivative_in_the_parameter():
    # The model is x′ = μ − x², whose steady states are ±√μ.
    model = jopinf.Model.of("cpH", [np.ones((1, 1)), -np.ones((1, 1))])
    rom = jopinf.ROM(model, jopinf.pod(jopinf.Trajectory(TS, 1 + TS[:, None]), rank=1)[0])
    lower = rom.steady_state(np.array([-9.0]), params=4.0)
    np.testing.assert_allclose([*lower, *rom.eigenvalues(at=lower, params=4.0)], [-2, 4])
    np.testing.assert_allclose(
        jax.grad(lambda mu: rom.steady_state(np.ones(1), params=mu)[0])(4.0), 0.25
    )
    with pytest.raises(jopinf.FitError, match="no steady state"):
        rom.steady_state(np.ones(1), params=-1.0)


@pytest.mark.slow
@pytest.mark.parametrize("options", ["--order 2 --structure symmetric", "--delays 1 --discrete"])
def test_the_commands_handle_a_second_order_or_delays_and_report_growth(
    options, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jopinf.cli.session.Session.start_jax", lambda self: None)
    angle = np.exp(0.02 * TS) * np.sin(2 * TS)
    np.savetxt("a.csv", np.c_[TS, angle], delimiter=",", header="t,angle", comments="")
    assert main(f"fit a.csv --form A --reduced --method standard {options} -o rom.h5".split()) == 0
    assert (
        "− 4.0004 angle + 0.04" if "order" in options else "angle(k−1)"
    ) in capsys.readouterr().out
    assert main(["inspect", "rom.h5", "--json"]) == 0
    spectrum = json.loads(capsys.readouterr().out)["spectrum"]
    assert spectrum["grows"] and spectrum["frequencies"] == pytest.approx([1 / np.pi] * 2, rel=1e-4)
    assert main(["predict", "rom.h5", "a.csv", "--draws", "50", "-o", "out.csv"]) == 0
    with pytest.warns(UserWarning, match="band"):
        prediction = jopinf.read("out.csv")
    np.testing.assert_allclose(prediction.states[:, 0], angle[-len(prediction) :], atol=1e-3)
    assert (
        main(["report", "rom.h5"]) == 0 and "doubles in" in (tmp_path / "report.html").read_text()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delays": 1}, "discrete=True"),
        ({"order": 2, "discrete": True}, "delays=1"),
        ({"order": 3}, "1 or 2"),
        ({"order": 2, "form": jopinf.Term(1, mask=np.eye(3))}, "masks"),
        ({"order": 2, "form": jopinf.Term(2, energy_preserving=True)}, "keeps nothing"),
        ({"form": jopinf.Term(1, positions_only=True)}, "order=2"),
    ],
)
def test_unsupported_settings_of_order_and_delays_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jopinf.fit(jopinf.Trajectory(TS, TRAIN[:, :3]), **{"form": "A", "basis": False} | options)
