"""Tests of the regularised regression (Algorithm 3), against `opinf` and dense least squares."""

import os
import subprocess
import sys

import jax
import numpy as np
import opinf
import pytest

import jopinf
from jopinf import Term, Weights, kernels
from jopinf.kernels.regression import Penalty, compute_sigma, stack_weights
from tests import reference
from tests.systems import TS, A, H, gap, quadratic, quadratic_runs, solve

# These tests give their own weights, which need not fit the runs well.
pytestmark = pytest.mark.filterwarnings("ignore:the training error")

WEIGHTS = np.array([[1e-6, 1e-6], [1e-2, 0.3], [2.0, 0.1]])
STANDARD = {"basis": False, "method": "standard", "derivative": "forward"}


def compute_forward_differences(runs):
    """Return the states and their forward differences, stacked over the runs."""
    states = np.vstack([run.states[:-1] for run in runs])
    return states, np.vstack([np.diff(run.states, axis=0) / TS[1] for run in runs])


def fit_with_opinf(operators, solver, runs):
    """Return the operator matrix that the `opinf` package learns from forward differences."""
    states, rates = compute_forward_differences(runs)
    return (
        opinf.models.ContinuousModel(operators, solver=solver)
        .fit(states.T, rates.T)
        .operator_matrix
    )


def test_a_batch_equals_opinf_and_its_members_solved_singly():
    problem = kernels.prepare(kernels.pack(quadratic_runs(0.01), "AH", derivative="forward"))
    for weights, matrix in zip(WEIGHTS, kernels.solve(problem, WEIGHTS).matrix, strict=True):
        solver = opinf.lstsq.TikhonovSolver(np.repeat(weights, [3, 6]))
        np.testing.assert_allclose(
            matrix, fit_with_opinf("AH", solver, quadratic_runs(0.01)), atol=1e-10
        )
        np.testing.assert_allclose(
            matrix, kernels.solve(problem, weights[None]).matrix[0], atol=1e-13
        )


def test_a_singular_data_matrix_is_solved_as_by_an_svd(heat, heat_runs, heat_rom):
    runs = [
        jopinf.Trajectory(r.ts, np.asarray(heat_rom.basis.encode(r.states)), params=r.params)
        for r in heat_runs
    ]
    solution = kernels.solve(
        kernels.prepare(kernels.pack(runs, heat.form, derivative="forward")), np.full((1, 2), 1e-6)
    )
    data = np.vstack(
        [np.hstack([r.params * r.states, reference.monomials(r.states, 3)])[:-1] for r in runs]
    )
    rates = np.vstack([np.diff(r.states, axis=0) / heat.dt for r in runs])
    # At this condition number, the normal equations would be off by several per cent.
    assert np.linalg.cond(data) > 1e15
    assert (
        gap(
            solution.matrix[0],
            reference.solve_regression(data, rates, np.full(40, 1e-6), np.zeros((5, 40)))[0],
        )
        < 1e-6
    )


def test_weights_per_row_equal_opinfs_decoupled_solver():
    rows = np.array([0.01, 0.1, 0.5])
    rom = jopinf.fit(quadratic_runs(), "AH", weights=Weights([[1.0, 1.0]], rows=rows), **STANDARD)
    expected = fit_with_opinf("AH", opinf.lstsq.L2DecoupledSolver(rows), quadratic_runs())
    np.testing.assert_allclose(rom.model.matrix, expected, atol=1e-10)


def test_a_known_operator_is_kept_as_in_opinf():
    rom = jopinf.fit(quadratic_runs(), [Term(1, entries=A), Term(2)], weights=[0.05], **STANDARD)
    operators = [opinf.operators.LinearOperator(A), opinf.operators.QuadraticOperator()]
    np.testing.assert_array_equal(rom.operators[0], A)
    np.testing.assert_allclose(
        rom.operators[1],
        fit_with_opinf(operators, opinf.lstsq.L2Solver(0.05), quadratic_runs()),
        atol=1e-10,
    )


@pytest.mark.slow
def test_a_mask_and_a_known_function_hold_through_nesting():
    blocks = A * np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    runs = [solve(lambda t, x: blocks @ x + np.sin(x[::-1] + t), x0, TS) for x0 in np.eye(3)]
    known = jopinf.Known(lambda t, x, params, inputs: jax.numpy.sin(x[::-1] + t))
    rom = jopinf.fit(runs, [Term(1, mask=blocks != 0), known], basis=False, method="nested")
    np.testing.assert_allclose(rom.operators[0], blocks, atol=1e-4)
    assert not rom.operators[0][blocks == 0].any()
    assert jopinf.evaluate(rom, runs[0]).total.relative < 1e-4


def test_energy_preserving_terms_solve_the_constrained_problem():
    form = [Term(1), Term(2, energy_preserving=True)]
    problem = kernels.prepare(kernels.pack(quadratic_runs(), form, derivative="forward"))
    matrix = kernels.solve(problem, np.full((1, 2), 0.1)).matrix[0]

    # The oracle is least squares among the operators for which x·H x² = 0 at random probes.
    probes = np.random.default_rng(0).normal(size=(40, 3))
    power = np.stack(
        [np.outer(x, np.r_[0, 0, 0, reference.monomials(x, 2)]).ravel() for x in probes]
    )
    # The constraint has rank 10, one for each cubic monomial of three modes.
    null_space = np.linalg.svd(power)[2][10:].T
    states, rates = compute_forward_differences(quadratic_runs())
    system = np.kron(
        np.eye(3), np.vstack([np.hstack([states, reference.monomials(states, 2)]), 0.1 * np.eye(9)])
    )
    expected = (
        null_space
        @ np.linalg.lstsq(system @ null_space, np.vstack([rates, np.zeros((9, 3))]).T.ravel())[0]
    )
    np.testing.assert_allclose(matrix.ravel(), expected, atol=1e-11)
    assert np.abs(power @ matrix.ravel()).max() < 1e-13


def test_a_weight_of_two_is_a_run_given_twice_and_zero_hides_a_snapshot():
    first, second = quadratic_runs(0.01)
    spoiled = np.r_[second.states[:60], 1e3 + second.states[60:]]
    weighted = [
        jopinf.Trajectory(TS, first.states, weights=2),
        jopinf.Trajectory(TS, spoiled, weights=TS[60] > TS),
    ]
    actual, expected = (
        kernels.solve(
            kernels.prepare(kernels.pack(runs, "AH", derivative="trapezoid")), WEIGHTS
        ).matrix
        for runs in (weighted, [first, first, second[:60]])
    )
    np.testing.assert_allclose(actual, expected, atol=1e-10)


@pytest.mark.parametrize("weight", [0.0, 1e-9])
def test_given_derivatives_give_the_exact_operators(weight):
    runs = [
        jopinf.Trajectory(TS, r.states, derivatives=[quadratic(0, x) for x in r.states])
        for r in quadratic_runs()
    ]
    solution = kernels.solve(kernels.prepare(kernels.pack(runs, "AH")), np.full((1, 2), weight))
    np.testing.assert_allclose(solution.matrix[0], np.hstack([A, H]), atol=1e-11)


@pytest.mark.slow
def test_large_batches_of_constrained_solves_or_implicit_runs_do_not_deadlock():
    code = """
import jax, numpy as np, jopinf
from jopinf import kernels
run = jopinf.Trajectory(np.arange(300), np.random.default_rng(0).normal(size=(300, 9)))
problem = kernels.prepare(kernels.pack(run, ["cA", jopinf.Term(2, energy_preserving=True)]))
for _ in range(10):
    assert np.isfinite(kernels.solve(problem, np.ones((16, 3))).matrix).all()
for term in jopinf.Term(2, energy_preserving=True), jopinf.Term(2, mask=np.tri(9, 45, 20)):
    jopinf.fit(run, ["cA", term], basis=False, method="standard", derivative=2, dtype="f4")
jax.config.update("jax_enable_x64", True)
ts, rng = np.arange(20) / 20, np.random.default_rng(0)
decay = np.exp(-ts[:, None] * np.linspace(0.1, 2, 48))
runs = [jopinf.Trajectory(ts, rng.normal(size=48) * decay, params=1 + i / 1e3) for i in range(24)]
euler = jopinf.Integrator("ImplicitEuler", dt=0.05)
jopinf.fit(runs, "Ap", basis=False, method="standard", derivative=4, updates=3, integrator=euler)
"""
    # More devices would bring more threads, which could hide a deadlock.
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "1"}
    assert (
        subprocess.run([sys.executable, "-c", code], env=environment, timeout=240).returncode == 0
    )


def test_sigma_counts_only_the_learned_columns_and_is_nan_after_an_overflow():
    matrix = np.random.default_rng(0).normal(size=(6, 4))
    weights, units = np.array([0.1, np.inf, 0.2, 0.3]), np.array([1.0, 2, 3, 4])
    penalty, learned = Penalty(weights[None], np.zeros(1, int)), [0, 2, 3]
    singular_values = np.linalg.svdvals(
        np.vstack([matrix[:, learned], np.diag(weights[learned])]) / units[learned]
    )
    stacked = stack_weights(matrix, weights)
    for system in (stacked, np.linalg.qr(stacked, mode="r")):
        np.testing.assert_allclose(
            compute_sigma(system[None], penalty, units), singular_values.min(), rtol=1e-12
        )
    assert np.isnan(compute_sigma(stacked.at[-1, 0].set(np.inf)[None], penalty, units))


def test_a_derivative_of_order_zero_is_refused_and_not_taken_for_the_default():
    with pytest.raises(ValueError, match="derivative"):
        kernels.pack(quadratic_runs(), "AH", derivative=0)
