"""Standard OpInf on the heat problem, written as plain loops in numba.

This is the fastest peer that we know of, and `python -m bench standard` times it. It factors the
data once, solves a small problem for each candidate, and stops a roll-out as soon as its error
exceeds the best so far. It serves only the form dx/dt = κ A x + G x³, and has no gradients.

Throughout, `operator` is the matrix [A, G], and each row of `cubes` holds the indices of the three
factors of a cubic monomial.
"""

import numba
import numpy as np
from scipy.integrate import RK45

# These are SciPy's tables for the Dormand–Prince method. They hold the weights of the stages (A),
# of the solution (B), of the error estimate (E), and of the interpolation within a step (P).
A, B, E, P = (np.ascontiguousarray(getattr(RK45, name)) for name in "ABEP")


@numba.njit(fastmath=True)
def evaluate_rate(operator, cubes, kappa, x, features, rate):
    """Write dx/dt into `rate`, using `features` as scratch space for κ x and the monomials."""
    for i in range(x.size):
        features[i] = kappa * x[i]
    for j in range(len(cubes)):
        features[x.size + j] = x[cubes[j, 0]] * x[cubes[j, 1]] * x[cubes[j, 2]]
    for i in range(x.size):
        total = 0.0
        for j in range(features.size):
            total += operator[i, j] * features[j]
        rate[i] = total


@numba.njit
def add_error(operator, cubes, kappa, ts, states, radius, error, limit, rtol, atol):
    """Roll out one run by the Dormand–Prince method, and return `error` plus its squared error.

    The result is inf as soon as the sum exceeds `limit`, or an entry of the state is further than
    `radius` from its mean in the data.
    """
    r, center = states.shape[1], states.sum(0) / len(states)
    x, y, rates = states[0].copy(), np.empty(r), np.empty((7, r))
    t, h, snapshot, features = ts[0], ts[1] - ts[0], 1, np.empty(operator.shape[1])
    evaluate_rate(operator, cubes, kappa, x, features, rates[0])
    for _ in range(100_000):
        h = min(h, ts[-1] - t)
        for stage in range(1, 7):
            for i in range(r):
                y[i] = x[i]
                for j in range(stage):
                    y[i] += h * (A[stage, j] if stage < 6 else B[j]) * rates[j, i]
            evaluate_rate(operator, cubes, kappa, y, features, rates[stage])
        step_error = 0.0
        for i in range(r):
            estimate = 0.0
            for j in range(7):
                estimate += h * E[j] * rates[j, i]
            step_error += (estimate / (atol + rtol * max(abs(x[i]), abs(y[i])))) ** 2 / r
        if step_error <= 1:
            # The step is accepted. Interpolate to each snapshot within it, at the fraction s.
            while snapshot < ts.size and ts[snapshot] <= t + h * (1 + 1e-12):
                s = (ts[snapshot] - t) / h
                for i in range(r):
                    difference = x[i] - states[snapshot, i]
                    for j in range(7):
                        weight = s * (P[j, 0] + s * (P[j, 1] + s * (P[j, 2] + s * P[j, 3])))
                        difference += h * weight * rates[j, i]
                    error += difference**2
                snapshot += 1
            for i in range(r):
                x[i], rates[0, i] = y[i], rates[6, i]
                if error > limit or abs(y[i] - center[i]) > radius:
                    return np.inf
            t += h
            if snapshot == ts.size:
                return error
        if step_error == step_error:
            h *= min(10.0, max(0.2, 0.9 * (step_error + 1e-30) ** -0.1))
        else:
            # The error is NaN, so shrink the step as far as is allowed.
            h *= 0.2
    return np.inf


@numba.njit
def sweep(triangle, weights, cubes, kappas, ts, runs, radius, rtol, atol):
    """Solve the regression for each row of `weights`, and return the operator of least error.

    Args:
        triangle: The R of the QR factorisation of the data matrix with the time derivatives
            appended as further columns.
        weights: The regularisation weights, with a row for each candidate and a column for each
            column of the data matrix.
        cubes: The indices of the factors of each cubic monomial.
        kappas: The parameter of each run.
        ts: The times of the snapshots, which all runs share.
        runs: The reduced states, with shape `(runs, times, r)`.
        radius: The largest distance from its mean that an entry of the state may reach.
        rtol: The relative tolerance of the roll-outs.
        atol: Their absolute tolerance.
    """
    r, n = runs.shape[2], weights.shape[1]
    best_error, best_operator = np.inf, np.zeros((r, n))
    for candidate in weights:
        # Each weight adds a row to the regression. Givens rotations fold that row into the
        # triangle, which is cheaper than a new QR factorisation.
        folded, new_row = triangle[:n].copy(), np.empty(n + r)
        for j in range(n):
            new_row[:] = 0
            new_row[j] = candidate[j]
            for i in range(j, n):
                norm = np.sqrt(folded[i, i] ** 2 + new_row[i] ** 2)
                c, s = folded[i, i] / norm, new_row[i] / norm
                for k in range(i, n + r):
                    upper = c * folded[i, k] + s * new_row[k]
                    folded[i, k], new_row[k] = upper, c * new_row[k] - s * folded[i, k]
        # Back substitution gives each row of the operator.
        operator = np.zeros((r, n))
        for k in range(r):
            for i in range(n - 1, -1, -1):
                remainder = folded[i, n + k]
                for j in range(i + 1, n):
                    remainder -= folded[i, j] * operator[k, j]
                operator[k, i] = remainder / folded[i, i]
        error = 0.0
        for run in range(len(runs)):
            if error < best_error:
                run_arguments = operator, cubes, kappas[run], ts, runs[run], radius
                error = add_error(*run_arguments, error, best_error, rtol, atol)
        if error < best_error:
            best_error, best_operator = error, operator
    return best_operator
