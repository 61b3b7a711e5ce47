"""The heat sweep as a loop written by hand in numba, which is the fastest peer that we know of.

It factors the data once, solves a small problem for each weight, and stops a roll-out as soon as
its error is past the best so far. It serves one form, and has no derivatives.
"""

import numba
import numpy as np
from scipy.integrate import RK45

A, B, E, P = (np.ascontiguousarray(getattr(RK45, name)) for name in "ABEP")


@numba.njit(fastmath=True)
def evaluate_rate(operator, cubes, kappa, x, features, rate):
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
    """Add one run's squared error by Dormand and Prince's method; inf once it passes the limit."""
    r, center = states.shape[1], states.sum(0) / len(states)
    x, y, rates = states[0].copy(), np.empty(r), np.empty((7, r))
    t, h, seen, features = ts[0], ts[1] - ts[0], 1, np.empty(operator.shape[1])
    evaluate_rate(operator, cubes, kappa, x, features, rates[0])
    for _ in range(100_000):
        h = min(h, ts[-1] - t)
        for stage in range(1, 7):
            for i in range(r):
                y[i] = x[i]
                for j in range(stage):
                    y[i] += h * (A[stage, j] if stage < 6 else B[j]) * rates[j, i]
            evaluate_rate(operator, cubes, kappa, y, features, rates[stage])
        size = 0.0
        for i in range(r):
            estimate = 0.0
            for j in range(7):
                estimate += h * E[j] * rates[j, i]
            size += (estimate / (atol + rtol * max(abs(x[i]), abs(y[i])))) ** 2 / r
        if size <= 1:
            while seen < ts.size and ts[seen] <= t + h * (1 + 1e-12):
                s = (ts[seen] - t) / h
                for i in range(r):
                    miss = x[i] - states[seen, i]
                    for j in range(7):
                        weight = s * (P[j, 0] + s * (P[j, 1] + s * (P[j, 2] + s * P[j, 3])))
                        miss += h * weight * rates[j, i]
                    error += miss**2
                seen += 1
            for i in range(r):
                x[i], rates[0, i] = y[i], rates[6, i]
                if error > limit or abs(y[i] - center[i]) > radius:
                    return np.inf
            t += h
            if seen == ts.size:
                return error
        h *= min(10.0, max(0.2, 0.9 * (size + 1e-30) ** -0.1)) if size == size else 0.2
    return np.inf


@numba.njit
def sweep(triangle, weights, cubes, kappas, ts, runs, radius, rtol, atol):
    """Return the operator of least error. `triangle` is the R factor of the data and targets."""
    r, n = runs.shape[2], weights.shape[1]
    best, chosen = np.inf, np.zeros((r, n))
    for row in weights:
        # Rotations fold each weight into the triangle, and spare a whole QR.
        folded, extra = triangle[:n].copy(), np.empty(n + r)
        for j in range(n):
            extra[:] = 0
            extra[j] = row[j]
            for i in range(j, n):
                norm = np.sqrt(folded[i, i] ** 2 + extra[i] ** 2)
                c, s = folded[i, i] / norm, extra[i] / norm
                for k in range(i, n + r):
                    upper = c * folded[i, k] + s * extra[k]
                    folded[i, k], extra[k] = upper, c * extra[k] - s * folded[i, k]
        operator = np.zeros((r, n))
        for k in range(r):
            for i in range(n - 1, -1, -1):
                rest = folded[i, n + k]
                for j in range(i + 1, n):
                    rest -= folded[i, j] * operator[k, j]
                operator[k, i] = rest / folded[i, i]
        error = 0.0
        for run in range(len(runs)):
            if error < best:
                given = operator, cubes, kappas[run], ts, runs[run], radius
                error = add_error(*given, error, best, rtol, atol)
        if error < best:
            best, chosen = error, operator
    return chosen
