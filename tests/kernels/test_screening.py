"""Tests that the NumPy regression, which screens forms on the host, agrees with the kernels."""

import dataclasses

import numpy as np
import pytest

import jopinf
from jopinf import Inputs, Params, Selection, Term, kernels
from jopinf.kernels.host_regression import solve_on_host
from jopinf.kernels.problem import build_problem, divide_runs
from jopinf.kernels.regression import Penalty, Regression
from tests.systems import make_uneven_times, simulate_driven

RUNS = [
    dataclasses.replace(
        simulate_driven(params, x0, make_uneven_times(count, 4, count)), weights=weight
    )
    for params, x0, count, weight in zip(
        [(0.2, 1.0), (1.0, 0.8), (0.6, 1.5)], np.eye(3), (60, 12, 33), (1, 2, 0.5), strict=True
    )
]
MIXED = [Term(1, by=jopinf.Interpolated(index=0)), Term(2, by=Params(1) * Inputs(-1))]


@pytest.mark.parametrize("form", ["cAHGBN", "cpA[1/p0]HpBp", MIXED])
@pytest.mark.parametrize(("derivative", "count"), [("weak", 3), ("compact", 3), (4, 2)])
def test_the_host_builds_the_same_regression_as_the_kernels(form, derivative, count):
    # Runs of seven snapshots give a data matrix with more columns than rows.
    runs = RUNS if count == 3 else [run[:7] for run in RUNS]
    data = kernels.pack(runs, form, derivative=derivative).in_size_class(9)
    arguments = data, *divide_runs(data, Selection(holdout=0.2))
    on_host, on_device = build_problem(*arguments, is_trial=True), build_problem(*arguments)
    host_factor, device_factor = (np.hstack(problem.regression) for problem in (on_host, on_device))
    assert host_factor.shape == device_factor.shape
    # A triangular factor is not unique, so the Gram matrices are compared.
    np.testing.assert_allclose(
        host_factor.T @ host_factor, device_factor.T @ device_factor, atol=1e-11
    )
    np.testing.assert_allclose(on_host.norms, on_device.norms, rtol=1e-12)
    np.testing.assert_allclose(on_host.damped, on_device.damped, atol=1e-10)


def test_the_host_solves_the_normal_equations_and_keeps_frozen_entries_at_the_guess():
    rng = np.random.default_rng(0)
    matrix, targets, guess = (rng.normal(size=shape) for shape in [(30, 20), (30, 3), (3, 20)])
    weights, matrix[:, 4] = rng.uniform(1, 2, 20), 0
    # An infinite weight freezes column 7, and the group −1 freezes row 1.
    weights[7], is_free = np.inf, np.arange(20) != 7
    penalty, factors = Penalty(weights[None], np.array([0, -1, 0])), [1e-3, 1, 30]
    solutions = solve_on_host(Regression(matrix, targets), penalty, guess, factors)
    for solved, factor in zip(solutions, factors, strict=True):
        free_columns, expected = matrix[:, is_free], guess.copy()
        normal = free_columns.T @ free_columns + np.diag((factor * weights[is_free]) ** 2)
        expected[:, is_free] += np.linalg.solve(
            normal, free_columns.T @ (targets - matrix @ guess.T)
        ).T
        expected[1] = guess[1]
        np.testing.assert_allclose(solved, expected, atol=1e-10)
