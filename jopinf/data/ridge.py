"""Ridge regression of any targets on a polynomial of the reduced state, with cross-validation.

The regression minimises ‖D c − y‖² + λ² ‖c‖², where y holds the weighted targets, D the weighted
monomials with each block of columns scaled to unit norm, and λ is one of `STRENGTHS`. It fits a
ROM's outputs and its curved decoder, and runs in NumPy on the host.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jopinf.data.run_analysis import group_runs
from jopinf.data.trajectory import (
    Trajectory,
    get_inputs,
    get_params,
    get_snapshot_weights,
    join_snapshot_weights,
)
from jopinf.model.coefficients import Coefficient, Moment
from jopinf.model.polynomial import Polynomial
from jopinf.model.terms import Term, count_monomials, list_monomial_modes

# The regularisation weights descend, so that the strongest wins a tie.
STRENGTHS = np.logspace(1, -11, 25)
# Cross-validation has at most this many folds.
MAX_FOLDS = 5
# This is the group of the rows that are never left out.
NEVER = -1
# If the data matrix would have more columns than this, nonlinear terms use only the first modes.
MAX_COLUMNS = 700


class RidgeRows(NamedTuple):
    """The snapshots of all runs, as the rows of a ridge regression.

    Attributes:
        states: The reduced states.
        at: The time, parameters and inputs of each row, on which coefficients may depend.
        weights: The weight of each row.
        group: The fold of cross-validation in which each row is left out, or `NEVER`.
    """

    states: Float[np.ndarray, "k r"]
    at: Moment
    weights: Float[np.ndarray, " k"]
    group: Int[np.ndarray, " k"]

    @classmethod
    def of(cls, runs: Sequence[Trajectory], group: Int[np.ndarray, " k"]) -> "RidgeRows":
        """Stack reduced runs, given the group of each snapshot."""
        ts = np.concatenate([run.ts for run in runs])
        params: Any = np.vstack([np.tile(get_params(run), (len(run), 1)) for run in runs])
        at = Moment(ts, ts, params, np.vstack([get_inputs(run) for run in runs]))  # type: ignore[arg-type]
        return cls(np.vstack([run.states for run in runs]), at, join_snapshot_weights(runs), group)

    def thetas(self, term: Term) -> Float[np.ndarray, "k q"]:
        """Evaluate a term's coefficient θ at every row."""
        if term.by == Coefficient():
            return np.ones((len(self.states), 1))
        return np.asarray(jax.vmap(term.by)(self.at), float)

    @property
    def groups(self) -> Int[np.ndarray, " groups"]:
        """The groups that can be left out and have some weight."""
        return np.unique(self.group[(self.weights > 0) & (self.group != NEVER)])

    def sum_by_group(self, values: Float[np.ndarray, "k *q"]) -> Float[np.ndarray, "groups *q"]:
        """Return the weighted sum of the values over each group."""
        members = self.groups[:, None] == self.group
        return (members * self.weights) @ values


class Ridge:
    """A ridge regression of targets on the terms of a form, factored once for all strengths.

    Each group of rows is compressed to a triangular factor, so that a fold costs the same however
    many snapshots there are.

    Attributes:
        uses_all_modes: True if every term uses all the modes, and False if `MAX_COLUMNS` cut some
            off.
    """

    def __init__(
        self, terms: Sequence[Term], rows: RidgeRows, targets: Float[np.ndarray, "k q"]
    ) -> None:
        self._terms, rank = tuple(terms), rows.states.shape[1]
        thetas = [rows.thetas(term) for term in terms]

        def counts(modes: int) -> list[int]:
            return [count_monomials(modes if t.degree > 1 else rank, t.degree) for t in terms]

        widths = [theta.shape[1] for theta in thetas]
        modes = max([1, *(r for r in range(rank + 1) if np.dot(widths, counts(r)) <= MAX_COLUMNS)])
        self._rank, self._shapes = rank, list(zip(widths, counts(modes), strict=True))
        self.uses_all_modes = counts(modes) == counts(rank)

        blocks, norms, roots = [], [], np.sqrt(rows.weights)[:, None]
        for term, theta, (_, count) in zip(terms, thetas, self._shapes, strict=True):
            monomials = rows.states[:, list_monomial_modes(rank, term.degree)[:count]].prod(-1)
            for column in theta.T:
                blocks.append(roots * column[:, None] * monomials)
                norms += [np.linalg.norm(blocks[-1]) or 1.0] * count
        self._column_norms = np.array(norms)
        stacked = np.hstack([np.hstack(blocks) / self._column_norms, roots * targets])
        groups = [*rows.groups, NEVER]
        self._factors: list[Any] = [
            np.linalg.qr(stacked[rows.group == group], "r") for group in groups
        ]

    def cross_validate(self) -> Float[np.ndarray, "strengths groups q"]:
        """Return each target's squared error on each left-out group, at every strength."""

        def leave_out(i: int) -> Float[np.ndarray, "strengths q"]:
            solutions = self._solve(self._factors[:i] + self._factors[i + 1 :], STRENGTHS)
            features, targets = np.split(self._factors[i], [self.columns], axis=1)
            return ((features @ solutions - targets) ** 2).sum(1)

        return np.stack([*map(leave_out, range(len(self._factors) - 1))], 1)

    @property
    def columns(self) -> int:
        """The number of columns of the data matrix."""
        return self._column_norms.size

    def _solve(self, factors: list[np.ndarray], strengths: np.ndarray) -> np.ndarray:
        """Return a solution for each strength, from the triangular factors of some groups."""
        matrix, targets = np.split(np.linalg.qr(np.vstack(factors), "r"), [self.columns], axis=1)
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        gains = values / (values**2 + strengths[:, None] ** 2)
        return right.T @ (gains[..., None] * (left.T @ targets))

    def fit_polynomial(self, strength_index: int) -> Polynomial:
        """Fit the polynomial to all rows, with the weight `STRENGTHS[strength_index]`."""
        (solution,) = self._solve(self._factors, STRENGTHS[[strength_index]])
        cuts = np.cumsum([width * count for width, count in self._shapes])[:-1]
        operators = []
        for term, block, (width, count) in zip(
            self._terms,
            np.split(solution.T / self._column_norms, cuts, axis=1),
            self._shapes,
            strict=True,
        ):
            padding = count_monomials(self._rank, term.degree) - count
            operators.append(
                np.pad(block.reshape(-1, width, count), ((0, 0), (0, 0), (0, padding)))
            )
        return Polynomial(self._terms, tuple(operators))


def evaluate_polynomial(polynomial: Polynomial, rows: RidgeRows) -> Float[np.ndarray, "k q"]:
    """Evaluate a polynomial at every row, in NumPy."""
    total = np.zeros(())
    for term, operator in zip(polynomial.terms, polynomial.operators, strict=True):
        used = np.flatnonzero(operator.any((0, 1)))
        monomials = rows.states[
            :, list_monomial_modes(rows.states.shape[1], term.degree)[used]
        ].prod(-1)
        total = total + np.einsum(
            "kj,jkq->kq", rows.thetas(term), monomials @ operator[..., used].transpose(1, 2, 0)
        )
    return total


def average_group_errors(
    squares: Float[np.ndarray, "*strengths groups"],
) -> Float[Any, "*strengths"]:
    """Return the geometric mean of the groups' errors, given their squares.

    One outlying run affects a geometric mean far less than it does a sum.
    """
    return np.exp(np.log(np.maximum(squares, 1e-300)).mean(-1) / 2)


def measure_baseline_error(
    rows: RidgeRows, targets: Float[np.ndarray, "k q"]
) -> Float[np.ndarray, " q"]:
    """Return each target's average error for a prediction that is off by one deviation.

    This standard deviation is at least 1e-5 of the mean, so that a constant target has a scale too.
    """
    mean = np.average(targets, 0, rows.weights)
    variance = np.average((targets - mean) ** 2, 0, rows.weights) + (1e-5 * mean) ** 2
    return average_group_errors(rows.sum_by_group(np.tile(variance, (len(targets), 1))).T)


def gather_rows(runs: Sequence[Trajectory]) -> RidgeRows:
    """Stack reduced runs into rows, and assign the rows to folds.

    The folds are groups of whole runs. If there are too few runs, fold j is the j-th fifth of every
    run. Every fifth is left out in turn, because a regression is cheap and the end of a run alone
    may be at rest.
    """
    labels = [np.arange(len(run)) * MAX_FOLDS // len(run) for run in runs]
    if sum(get_snapshot_weights(run).any() for run in runs) > 2 and (groups := group_runs(runs)):
        fold_of_run = {
            i: position % MAX_FOLDS for position, group in enumerate(groups) for i in group
        }
        labels = [np.full(len(run), fold_of_run.get(i, NEVER)) for i, run in enumerate(runs)]
    return RidgeRows.of(runs, np.concatenate(labels))
