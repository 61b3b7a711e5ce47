"""Time derivatives. Every scheme is a stencil: Σ mix·f(x) = Σ diff·x over a few snapshots."""

import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jopinf.data.trajectory import Trajectory
from jopinf.errors import require

Scheme = str | int
NAMES = ("forward", "trapezoid", "weak")
WEAK_WIDTH = 9


class Rule(NamedTuple):
    """For each row, the snapshots that it combines and their coefficients."""

    at: Int[np.ndarray, "rows width"]
    weight: Float[np.ndarray, "rows width"]


def check_scheme(scheme: Scheme) -> None:
    require(
        scheme in NAMES or (isinstance(scheme, numbers.Integral) and 1 <= scheme <= 6),
        f"derivative must be an order from 1 to 6 or one of {NAMES}; found {scheme!r}.",
    )


def rules(ts: Float[np.ndarray, " k"], scheme: Scheme) -> tuple[Rule, Rule]:
    """The rules `(mix, diff)` on a stretch of two or more times without a jump.

    Beside the public schemes, "given" has a row for each snapshot and no differences, and "next"
    pairs each state with the one after it.
    """
    k = ts.size
    each = np.arange(k)[:, None]
    pairs = each[:-1] + np.arange(2)
    here, before = Rule(each, np.ones((k, 1))), Rule(each[:-1], np.ones((k - 1, 1)))
    slopes = Rule(pairs, np.array([-1.0, 1.0]) / np.diff(ts)[:, None])
    if scheme == "given":
        return here, Rule(each, np.zeros((k, 1)))
    if scheme == "next":
        return before, Rule(each[1:], before.weight)
    if scheme == "forward":
        return before, slopes
    if scheme == "trapezoid" or k == 2:
        return Rule(pairs, np.full(pairs.shape, 0.5)), slopes
    if scheme == "weak":
        return _weak_form(ts)
    return here, _differences(ts, int(scheme))


def _differences(ts: np.ndarray, order: int) -> Rule:
    """The slope of the polynomial through the nearest `order + 1` snapshots, at any spacing."""
    width = min(order + 1, ts.size)
    first = np.clip(np.arange(ts.size) - (width - 1) // 2, 0, ts.size - width)
    index = first[:, None] + np.arange(width)
    span = ts[index[:, -1:]] - ts[index[:, :1]]
    offsets = (ts[index] - ts[:, None]) / span
    vandermonde = offsets[:, None, :] ** np.arange(width)[:, None]
    weight = np.linalg.solve(vandermonde, np.eye(width)[:, 1:2])[..., 0]
    return Rule(index, weight / span)


def _weak_form(ts: np.ndarray) -> tuple[Rule, Rule]:
    """Average both sides of the fourth-order equations under a bump, which cancels most noise.

    This is the weak form after summation by parts. It keeps the order on uneven grids, where a
    quadrature of the bump's own derivative would not.
    """
    diff = _differences(ts, 4)
    bump = np.sin(np.linspace(0, np.pi, min(WEAK_WIDTH, (ts.size + 3) // 4) + 2)[1:-1]) ** 2
    bump /= bump.sum()
    index = np.arange(ts.size - bump.size + 1)[:, None] + np.arange(bump.size)
    first = diff.at[index[:, 0], :1]
    weight = np.zeros((len(index), bump.size + diff.at.shape[1] - 1))
    for j, share in enumerate(bump):
        rows = index[:, j]
        np.put_along_axis(
            part := np.zeros_like(weight), diff.at[rows] - first, diff.weight[rows], 1
        )
        weight += share * part
    reach = np.minimum(first + np.arange(weight.shape[1]), ts.size - 1)
    return Rule(index, np.broadcast_to(bump, index.shape)), Rule(reach, weight)


def stretches(ts: Float[np.ndarray, " k"], jumps: Float[np.ndarray, " jumps"]) -> list[slice]:
    """The parts of a run between jumps. A snapshot on a jump belongs to both sides."""
    slack = 1e-6 * np.diff(ts).min()
    starts = np.searchsorted(ts, np.r_[-np.inf, jumps - slack])
    stops = np.searchsorted(ts, np.r_[jumps + slack, np.inf], side="right")
    return [slice(a, b) for a, b in np.column_stack([starts, stops]) if b - a > 1]


def default_scheme(runs: Sequence[Trajectory]) -> Scheme:
    """Fourth-order differences, or the weak form if noise spoils them.

    From order 2 to 4 to 6, the estimates of a smooth signal close in fast; those of noise do not.
    """
    gaps = []
    for run in runs:
        if len(run) >= 16 and run.derivatives is None:
            stencils = (_differences(run.ts, order) for order in (2, 4, 6))
            a, b, c = (
                np.einsum("kw,kwr->kr", rule.weight, run.states[rule.at]) for rule in stencils
            )
            gaps.append(np.linalg.norm([b - a, c - b, c], axis=2)[:, 3:-3])
    if not gaps:
        return 4
    first, second, size = np.median(np.hstack(gaps), axis=1)
    return "weak" if second > 0.35 * first and second > 1e-3 * size else 4
