"""A polynomial of the reduced state by ridge regression, with its error on data left out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jopinf.data.patterns import group_runs
from jopinf.data.trajectory import Trajectory, all_weights, inputs_of, params_of, snapshot_weights
from jopinf.model.coefficients import Coefficient, Moment
from jopinf.model.polynomial import Polynomial
from jopinf.model.terms import Term, count_monomials, monomial_modes

STRENGTHS = np.logspace(1, -11, 25)  # the heaviest first, so that it wins a tie
GROUPS = 5
NEVER = -1  # the group of the rows that are never left out
MOST_COLUMNS = 700  # beyond them, nonlinear terms take only the first modes


class Rows(NamedTuple):
    """The snapshots of all runs, and the group in which each is left out."""

    states: Float[np.ndarray, "k r"]
    at: Moment
    weights: Float[np.ndarray, " k"]
    group: Int[np.ndarray, " k"]

    @classmethod
    def of(cls, runs: Sequence[Trajectory], group: Int[np.ndarray, " k"]) -> "Rows":
        ts = np.concatenate([run.ts for run in runs])
        params: Any = np.vstack([np.tile(params_of(run), (len(run), 1)) for run in runs])
        at = Moment(ts, ts, params, np.vstack([inputs_of(run) for run in runs]))  # type: ignore[arg-type]
        return cls(np.vstack([run.states for run in runs]), at, all_weights(runs), group)

    def thetas(self, term: Term) -> Float[np.ndarray, "k q"]:
        if term.by == Coefficient():
            return np.ones((len(self.states), 1))
        return np.asarray(jax.vmap(term.by)(self.at), float)

    @property
    def groups(self) -> Int[np.ndarray, " groups"]:
        return np.unique(self.group[(self.weights > 0) & (self.group != NEVER)])

    def totals(self, values: Float[np.ndarray, "k *q"]) -> Float[np.ndarray, "groups *q"]:
        """The weighted sum over each group."""
        members = self.groups[:, None] == self.group
        return (members * self.weights) @ values


class Ridge:
    """The regression of targets on the terms of a form, at every strength.

    Attributes:
        is_whole: Whether every term has all the modes.
    """

    def __init__(
        self, terms: Sequence[Term], rows: Rows, targets: Float[np.ndarray, "k q"]
    ) -> None:
        self._terms, rank = tuple(terms), rows.states.shape[1]
        thetas = [rows.thetas(term) for term in terms]

        def counts(modes: int) -> list[int]:
            return [count_monomials(modes if t.degree > 1 else rank, t.degree) for t in terms]

        widths = [theta.shape[1] for theta in thetas]
        modes = max([1, *(r for r in range(rank + 1) if np.dot(widths, counts(r)) <= MOST_COLUMNS)])
        self._rank, self._shapes = rank, list(zip(widths, counts(modes), strict=True))
        self.is_whole = counts(modes) == counts(rank)

        blocks, norms, roots = [], [], np.sqrt(rows.weights)[:, None]
        for term, theta, (_, count) in zip(terms, thetas, self._shapes, strict=True):
            monomials = rows.states[:, monomial_modes(rank, term.degree)[:count]].prod(-1)
            for column in theta.T:
                blocks.append(roots * column[:, None] * monomials)
                norms += [np.linalg.norm(blocks[-1]) or 1.0] * count
        self._units = np.array(norms)
        stacked = np.hstack([np.hstack(blocks) / self._units, roots * targets])
        groups = [*rows.groups, NEVER]
        self._factors: list[Any] = [
            np.linalg.qr(stacked[rows.group == group], "r") for group in groups
        ]

    def cross_validate(self) -> Float[np.ndarray, "strengths groups q"]:
        """Return the squared error on each group when it is left out."""

        def leave_out(i: int) -> Float[np.ndarray, "strengths q"]:
            solutions = self._solved(self._factors[:i] + self._factors[i + 1 :], STRENGTHS)
            features, targets = np.split(self._factors[i], [self.columns], axis=1)
            return ((features @ solutions - targets) ** 2).sum(1)

        return np.stack([*map(leave_out, range(len(self._factors) - 1))], 1)

    @property
    def columns(self) -> int:
        return self._units.size

    def _solved(self, factors: list[np.ndarray], strengths: np.ndarray) -> np.ndarray:
        matrix, targets = np.split(np.linalg.qr(np.vstack(factors), "r"), [self.columns], axis=1)
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        gains = values / (values**2 + strengths[:, None] ** 2)
        return right.T @ (gains[..., None] * (left.T @ targets))

    def polynomial(self, strength_index: int) -> Polynomial:
        """Learned from all the data."""
        (solution,) = self._solved(self._factors, STRENGTHS[[strength_index]])
        cuts = np.cumsum([width * count for width, count in self._shapes])[:-1]
        operators = []
        for term, block, (width, count) in zip(
            self._terms, np.split(solution.T / self._units, cuts, axis=1), self._shapes, strict=True
        ):
            padding = count_monomials(self._rank, term.degree) - count
            operators.append(
                np.pad(block.reshape(-1, width, count), ((0, 0), (0, 0), (0, padding)))
            )
        return Polynomial(self._terms, tuple(operators))


def values(polynomial: Polynomial, rows: Rows) -> Float[np.ndarray, "k q"]:
    """At every row, in NumPy."""
    total = np.zeros(())
    for term, operator in zip(polynomial.terms, polynomial.operators, strict=True):
        used = np.flatnonzero(operator.any((0, 1)))
        monomials = rows.states[:, monomial_modes(rows.states.shape[1], term.degree)[used]].prod(-1)
        total = total + np.einsum(
            "kj,jkq->kq", rows.thetas(term), monomials @ operator[..., used].transpose(1, 2, 0)
        )
    return total


def typical(squares: Float[np.ndarray, "*strengths groups"]) -> Float[np.ndarray, "*strengths"]:
    """The geometric mean of the groups' errors, which one outlying run cannot sway."""
    return np.exp(np.log(np.maximum(squares, 1e-300)).mean(-1) / 2)


def measure_spread(rows: Rows, targets: Float[np.ndarray, "k q"]) -> Float[np.ndarray, " q"]:
    """Return the typical error on a group of a guess that is off by the values' deviation."""
    mean = np.average(targets, 0, rows.weights)
    variance = np.average((targets - mean) ** 2, 0, rows.weights) + (1e-5 * mean) ** 2
    return typical(rows.totals(np.tile(variance, (len(targets), 1))).T)


def gather_rows(runs: Sequence[Trajectory]) -> Rows:
    """Gather reduced runs, to be left out by groups; or by fifths, where there are too few.

    A regression is cheap, and a run's end alone may be at rest, so all of each run takes a turn.
    """
    labels = [np.arange(len(run)) * GROUPS // len(run) for run in runs]
    if sum(snapshot_weights(run).any() for run in runs) > 2 and (groups := group_runs(runs)):
        fold_of_run = {i: position % GROUPS for position, group in enumerate(groups) for i in group}
        labels = [np.full(len(run), fold_of_run.get(i, NEVER)) for i, run in enumerate(runs)]
    return Rows.of(runs, np.concatenate(labels))
