"""Algorithms 1–3 in plain NumPy and SciPy, written from the paper and sharing no code with jopinf.

It is the oracle of the tests and the peer of the benchmarks. Each dimension has its own matrices,
each candidate its own SVD, and each roll-out its own call of `solve_ivp`.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np
import scipy.integrate
import scipy.linalg


@functools.cache
def list_monomial_modes(rank, degree):
    """Return the modes that each monomial multiplies, in the order: for i, for j ≤ i, for k ≤ j."""
    tuples = [
        modes
        for modes in itertools.product(range(rank), repeat=degree)
        if list(modes) == sorted(modes)[::-1]
    ]
    return np.array(tuples, int).reshape(len(tuples), degree)


def monomials(x, degree):
    """Return the distinct monomials of one degree, for states along the last axis of `x`."""
    return x[..., list_monomial_modes(x.shape[-1], degree)].prod(-1)


@dataclasses.dataclass
class Run:
    """A run in reduced coordinates.

    Attributes:
        ts: The times, of shape (k,).
        states: The reduced states, of shape (k, rank).
        thetas: For each term, a function from times (k,) to its coefficients (k, q).
        missed: The squared projection error, summed over the snapshots.
    """

    ts: np.ndarray
    states: np.ndarray
    thetas: list[Callable]
    missed: float = 0.0


def constant(*values):
    """Return a function for `Run.thetas` that gives these coefficients at every time."""
    return lambda ts: np.full((len(ts), len(values)), values)


def build_data_matrix(run, degrees, ts, states):
    """Return the data matrix, whose row for each state holds θ ⊗ monomials of every term."""
    blocks = [
        (theta(ts)[:, :, None] * monomials(states, degree)[:, None, :]).reshape(len(ts), -1)
        for theta, degree in zip(run.thetas, degrees, strict=True)
    ]
    return np.hstack(blocks)


def solve_regression(data, rates, weights, guess):
    """Solve the regularised regression around a guess (Algorithm 3), with a weight per column.

    Return the operators side by side, and the smallest singular value σ of the regression.
    """
    u, sigmas, vt = np.linalg.svd(np.vstack([data, np.diag(weights)]), full_matrices=False)
    update = vt.T @ (u[: len(data)].T @ (rates - data @ guess.T) / sigmas[:, None])
    return guess + update.T, sigmas[-1]


def adaptive(rtol, atol):
    """Return a `simulate` for `nested` that uses `solve_ivp`, and gives None if that fails.

    The coefficients must be constant in time.
    """

    def simulate(run, degrees, matrix):
        s = len(matrix)
        thetas = [theta(run.ts[:1])[0] for theta in run.thetas]
        sizes = [
            len(t) * len(list_monomial_modes(s, d)) for t, d in zip(thetas, degrees, strict=True)
        ]
        blocks = np.split(matrix, np.cumsum(sizes)[:-1], axis=1)
        terms = [
            (
                np.einsum("q,rqm->rm", theta, block.reshape(s, len(theta), -1)),
                list_monomial_modes(s, degree),
            )
            for theta, block, degree in zip(thetas, blocks, degrees, strict=True)
        ]
        with np.errstate(all="ignore"):
            solution = scipy.integrate.solve_ivp(
                lambda t, x: sum(operator @ x[modes].prod(1) for operator, modes in terms),
                run.ts[[0, -1]], run.states[0, :s], t_eval=run.ts, rtol=rtol, atol=atol,
            )  # fmt: skip
        return solution.y.T if solution.success else None

    return simulate


def implicit_euler(dt):
    """Return a `simulate` for `nested` that takes implicit Euler steps of size `dt`.

    The model must be linear, with linear terms that are constant in time, so that one inverse
    serves all steps.
    """

    def simulate(run, degrees, matrix):
        s = len(matrix)
        ts = run.ts[0] + dt * np.arange(round((run.ts[-1] - run.ts[0]) / dt) + 1)
        forcing = (
            build_data_matrix(run, degrees, ts[1:] - dt / 2, np.zeros((len(ts) - 1, s))) @ matrix.T
        )
        linear = (
            build_data_matrix(run, degrees, np.full(s, ts[0] + dt / 2), np.eye(s)) @ matrix.T
            - forcing[0]
        )
        inverse = scipy.linalg.inv(np.eye(s) - dt * linear.T)
        states = np.empty((len(ts), s))
        states[0] = x = run.states[0, :s]
        for k, increment in enumerate(dt * forcing, 1):
            states[k] = x = inverse @ (x + increment)
        return np.stack([np.interp(run.ts, ts, mode) for mode in states.T], axis=1)

    return simulate


@dataclasses.dataclass
class Level:
    """The result of the search at one dimension s.

    Attributes:
        matrix: The chosen operators, side by side.
        choice: The index of the chosen candidate. Candidate 0 is the initial guess.
        scores: The score of each candidate.
        sigmas: The smallest singular value σ of each candidate's regression.
    """

    matrix: np.ndarray
    choice: int
    scores: np.ndarray
    sigmas: np.ndarray


def nested(
    runs,
    degrees,
    weights,
    simulate,
    *,
    first=1,
    threshold=0.0,
    combine=sum,
    updates=0,
    shift=False,
    trust=1.0,
):
    """Run Algorithm 1 with forward differences, and return a `Level` for each dimension.

    Args:
        runs: The training runs, each a `Run`.
        degrees: The degree of each term.
        weights: The regularisation weights, with a row per candidate and a column per term.
        simulate: A function `(run, degrees, matrix)` that returns a roll-out, or None if it fails.
        first: The first dimension. If it equals the rank, the search is standard OpInf.
        threshold: The share δ̄ within which scores count as equal, so that the largest σ wins.
        combine: The function that reduces the runs' squared errors to one number.
        updates: The number of iterations of Algorithm 2. With 0, Algorithm 3 is solved once.
        shift: If True, Algorithm 2 pairs each difference with the roll-out's state at the end of
            its step, instead of the start.
        trust: A factor on the weights of the entries that an earlier level has learned.
    """
    rank = runs[0].states.shape[1]
    widths = [theta(runs[0].ts[:1]).shape[1] for theta in runs[0].thetas]
    levels = []

    def stack_rows(paths, offset=0):
        return np.vstack([
            build_data_matrix(
                run, degrees, (run.ts[1:] + run.ts[:-1]) / 2, path[offset:][: len(path) - 1]
            )
            for run, path in zip(runs, paths, strict=True)
        ])  # fmt: skip

    def score(matrix):
        squares = []
        for run in runs:
            if (path := simulate(run, degrees, matrix)) is None:
                return np.inf
            padded = np.pad(path, ((0, 0), (0, rank - len(matrix))))
            squares.append(((padded - run.states) ** 2).sum() + run.missed)
        return np.nan_to_num(np.sqrt(combine(squares)), nan=np.inf)

    def learn(data, rates, penalty, is_earlier, matrix):
        """Return one candidate's operators and σ, by Algorithm 3 or by Algorithm 2 around it."""
        sigma = np.inf
        for _ in range(max(updates, 1)):
            all_data, targets = data, rates
            paths = [simulate(run, degrees, matrix) for run in runs] if updates else [None]
            if all(path is not None for path in paths):
                all_data, targets = (
                    np.vstack([data, stack_rows(paths, int(shift))]),
                    np.vstack([rates, rates]),
                )
            updated, smallest = solve_regression(all_data, targets, penalty, matrix)
            # The row of the newest mode has no earlier entries, so `trust` does not apply to it.
            if trust != 1 and is_earlier.any():
                updated[:-1] = solve_regression(
                    all_data,
                    targets[:, :-1],
                    np.where(is_earlier, trust * penalty, penalty),
                    matrix[:-1],
                )[0]
            matrix, sigma = updated, min(sigma, smallest)
        return matrix, sigma

    for s in range(first, rank + 1):
        data = stack_rows([run.states[:, :s] for run in runs])
        rates = np.vstack([np.diff(r.states[:, :s], axis=0) / np.diff(r.ts)[:, None] for r in runs])
        earlier_by_term = [
            np.tile((list_monomial_modes(s, d) < s - 1).all(1), q)
            for d, q in zip(degrees, widths, strict=True)
        ]
        is_earlier = np.concatenate(earlier_by_term) & (s > first)
        guess = np.zeros((s, is_earlier.size))
        if levels:
            guess[:-1, is_earlier] = levels[-1].matrix
        candidates = [(guess, np.inf)]
        candidates += [
            learn(
                data,
                rates,
                np.repeat(penalty, [len(mask) for mask in earlier_by_term]),
                is_earlier,
                guess,
            )
            for penalty in weights
        ]
        scores, sigmas = (
            np.array([score(candidate) for candidate, _ in candidates]),
            np.array([sigma for _, sigma in candidates]),
        )
        if first == rank:
            scores[0] = np.inf
        choice = int(np.argmax(np.where(scores <= (1 + threshold) * scores.min(), sigmas, -1)))
        levels.append(Level(candidates[choice][0], choice, scores, sigmas))
    return levels
