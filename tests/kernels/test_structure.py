"""Tests of symmetric, skew, dissipative and energy-preserving terms.

The oracle for the solves is constrained least squares in plain NumPy and SciPy.
"""

import itertools
import re

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize

import jopinf
from bench import problems, unseen
from jopinf import Term, kernels
from jopinf.kernels import structure
from jopinf.kernels.posterior import compute_posterior, draw_models, group_weights
from jopinf.kernels.regression import Regression

RNG, RANK, TS = np.random.default_rng(0), 4, np.arange(40.0)
X = RNG.normal(size=(40, RANK)) * [1, 0.3, 0.1, 0.03]
RATES = RNG.normal(size=(40, RANK))
DATA = np.c_[X, np.stack([kernels.monomials(x, 2) for x in X])]
PRESERVING = Term(2, energy_preserving=True)


def solve_form(form, weight, rates=RATES):
    """Return the operators that the kernels learn for a form of two terms, with one weight."""
    problem = kernels.prepare(kernels.pack(jopinf.Trajectory(TS, X, derivatives=rates), form))
    return kernels.solve(problem, np.full((1, 2), weight)).matrix[0]


def compute_objective(matrix, weight):
    return ((DATA @ matrix.T - RATES) ** 2).sum() + weight**2 * (matrix**2).sum()


def build_constraints(sign):
    """Return linear constraints on the flattened operators, one in each row.

    They state that A = sign·Aᵀ, unless `sign` is 0, and that x·H x² = 0 at many random points.
    """
    rows = []
    for i, j in itertools.product(range(RANK), repeat=2):
        rows.append(row := np.zeros((RANK, DATA.shape[1])))
        row[i, j] += abs(sign)
        row[j, i] -= sign
    for x in RNG.normal(size=(40, RANK)):
        rows.append(np.outer(x, np.r_[np.zeros(RANK), kernels.monomials(x, 2)]))
    return np.reshape(rows, (len(rows), -1))


@pytest.mark.parametrize(("name", "sign", "exact"), [("symmetric", 1, 400), ("skew", -1, 0)])
def test_the_solve_is_least_squares_in_the_null_space(name, sign, exact, monkeypatch):
    # `EXACT` is the most constraints that are factored by QR, so 0 tests the other method.
    monkeypatch.setattr(structure, "EXACT", exact)
    null, weight = scipy.linalg.null_space(build_constraints(sign)), 1e-4
    rows = np.kron(np.eye(RANK), np.r_[DATA, weight * np.eye(DATA.shape[1])]) @ null
    targets = np.pad(RATES, ((0, DATA.shape[1]), (0, 0))).T.ravel()
    expected = (null @ np.linalg.lstsq(rows, targets)[0]).reshape(RANK, -1)
    actual = solve_form([Term(1, structure=name), PRESERVING], weight)
    np.testing.assert_allclose(actual, expected, atol=1e-8 * np.abs(expected).max())


@pytest.mark.slow
def test_the_dissipative_solve_is_the_constrained_minimum_and_has_derivatives():
    form, weight = [Term(1, structure="dissipative"), PRESERVING], 0.01
    actual = np.asarray(solve_form(form, weight))
    null = scipy.linalg.null_space(build_constraints(0))

    # The oracle writes A as a skew matrix minus L Lᵀ, and minimises without that constraint.
    def compute_residuals(unknowns):
        matrix = (null @ unknowns[RANK**2 :]).reshape(RANK, -1)
        root, free_part = unknowns[: RANK**2].reshape(RANK, RANK), matrix[:, :RANK]
        matrix[:, :RANK] = free_part - free_part.T - root @ root.T
        return np.r_[(DATA @ matrix.T - RATES).ravel(), weight * matrix.ravel()]

    best = scipy.optimize.least_squares(
        compute_residuals, RNG.normal(size=RANK**2 + null.shape[1]), max_nfev=300
    )
    assert np.linalg.eigvalsh(actual[:, :RANK] + actual[:, :RANK].T).max() < 1e-12
    assert compute_objective(
        np.asarray(solve_form(["A", PRESERVING], weight)), weight
    ) < 0.999 * compute_objective(actual, weight)
    assert compute_objective(actual, weight) <= 2 * best.cost * (1 + 1e-7)

    direction = RNG.normal(size=RATES.shape)
    derivative = jax.grad(
        lambda h: solve_form(form, weight, RATES + h * direction)[:, :RANK].sum()
    )(0.0)
    perturbed = [
        solve_form(form, weight, RATES + h * direction)[:, :RANK].sum() for h in (-1e-3, 1e-3)
    ]
    np.testing.assert_allclose(derivative, np.diff(perturbed)[0] / 2e-3, rtol=1e-2)


@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning", "ignore::jopinf.FitWarning")
@pytest.mark.slow
def test_refinement_and_draws_keep_the_structure_and_the_stated_bound_holds():
    # This is the Lorenz system about z = 38, where its linear term is dissipative.
    def lorenz(t, x):
        return [
            10 * (x[1] - x[0]),
            -10 * x[0] - x[1] - x[0] * x[2],
            x[0] * x[1] - 8 / 3 * (x[2] + 38),
        ]

    ts = np.linspace(0, 1.5, 151)
    states = scipy.integrate.solve_ivp(lorenz, (0, 1.5), [5, 8, -20], t_eval=ts, rtol=1e-9).y.T
    run = jopinf.Trajectory(ts, states + 0.05 * RNG.normal(size=states.shape))
    form, refine = (
        ["c", Term(1, structure="dissipative"), PRESERVING],
        jopinf.Refine(steps=4, windows=2),
    )
    rom = jopinf.fit(run, form, basis=False, method="standard", derivative="weak", refine=refine)
    assert rom.record.descents[0].kept
    record = rom.record
    posterior = compute_posterior(
        rom.model, Regression(*record.regression), group_weights(record.levels[-1].penalty), 1e-3
    )
    _, linear, quadratic = draw_models(posterior, jax.random.key(0), np.arange(5)).operators
    # The posterior is so wide that most draws would grow without the constraint.
    assert np.ptp(linear, axis=0).max() > 1
    for a, h in [*zip(linear, quadratic, strict=True), rom.operators[1:]]:
        assert np.linalg.eigvalsh(a + a.T).max() < 1e-10
        assert abs(states[0] @ h @ kernels.monomials(states[0], 2)) < 1e-8

    radius = float(re.search(r"≤ max\(\|x\(0\)\|, ([\d.]+)\) for all time", str(rom))[1])
    assert radius < 300
    for x0 in (states[0], 30 * states[0]):
        norms = np.linalg.norm(rom.predict(x0, np.linspace(0, 100, 2000)).reduced, axis=1)
        assert norms.max() <= max(np.linalg.norm(x0), radius) * (1 + 1e-6) and norms[-1] < radius


@pytest.mark.filterwarnings("ignore::jopinf.ExtrapolationWarning", "ignore::jopinf.FitWarning")
@pytest.mark.slow
def test_structure_makes_advection_accurate_and_conserves_the_norm_of_kdv():
    form = [Term(1, structure="symmetric"), Term(1, jopinf.Params(), structure="skew")]
    problem = problems.load("advection")
    rom = unseen.jopinf_fit(problem, form=form)
    assert unseen.jopinf_error(problem, rom) < 0.125
    for level in rom.record.searches["nested"]:
        a, ap = level.model.operators
        np.testing.assert_allclose([a - a.T, ap + ap.T], 0, atol=1e-10)

    problem = problems.load("kdv")
    rom = unseen.jopinf_fit(
        problem, form=[Term(1, structure="skew"), PRESERVING], method="standard"
    )
    (run,) = problem.train
    norms = np.linalg.norm(rom.predict(run.x0, 100 * run.ts).reduced, axis=1)
    np.testing.assert_allclose(norms, norms[0], rtol=1e-3)


def test_a_structure_is_refused_on_a_nonlinear_term_and_in_a_discrete_model():
    run = jopinf.Trajectory(TS, X)
    with pytest.raises(ValueError, match="linear term"):
        Term(2, structure="skew")
    with pytest.raises(ValueError, match="discrete map"):
        jopinf.fit(run, Term(1, structure="dissipative"), rank=2, discrete=True)
