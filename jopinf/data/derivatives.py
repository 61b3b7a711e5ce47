"""Time derivatives. Every scheme is a stencil: Σ mix·f(x) = Σ diff·x over a few snapshots."""

import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float, Int

from jopinf.data.trajectory import Trajectory, all_weights
from jopinf.errors import require

Scheme = str | int
COMPACT_WIDTHS = {"trapezoid": 2, "compact": 5, "compact16": 9}
NAMES = ("forward", *COMPACT_WIDTHS, "weak")
WEAK_WIDTH = 9
WIDEST = WEAK_WIDTH + 4  # of any stencil
FLAT = 0.3  # the last of the modes that hold only noise is at least this share of the first
GAP = 4.0  # a step this many times longer than those around it is a gap in the record


class Rule(NamedTuple):
    """For each row, the snapshots that it combines and their coefficients."""

    at: Int[np.ndarray, "rows width"]
    weight: Float[np.ndarray, "rows width"]

    def __call__(self, states: Float[np.ndarray, "k r"]) -> Float[np.ndarray, "rows r"]:
        return np.einsum("kw,kwr->kr", self.weight, states[self.at])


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
    here, before = Rule(each, np.ones((k, 1))), Rule(each[:-1], np.ones((k - 1, 1)))
    if scheme == "given":
        return here, Rule(each, np.zeros((k, 1)))
    if scheme == "next":
        return before, Rule(each[1:], before.weight)
    if scheme == "forward":
        _, slopes = _compact(ts, 2)
        return before, slopes
    if scheme in COMPACT_WIDTHS or k == 2:
        # A short stretch gets a narrower stencil, which leaves it more rows.
        return _compact(ts, min(COMPACT_WIDTHS.get(str(scheme), 2), k // 2 + 1 + k % 2))
    if scheme == "weak":
        return _weak_form(ts)
    return here, _differences(ts, int(scheme))


def _separations(ts: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each window of times: its indices, its span, and its pairwise differences over that."""
    index = np.arange(ts.size - width + 1)[:, None] + np.arange(width)
    spans = ts[index[:, -1:]] - ts[index[:, :1]]
    return index, spans, (ts[index][:, :, None] - ts[index][:, None]) / spans[..., None]


def _compact(ts: np.ndarray, width: int) -> tuple[Rule, Rule]:
    """The identity between values and slopes that holds up to degree 2 (width − 1), at any spacing.

    It sets the divided difference with every time taken twice to zero.
    """
    index, spans, apart = _separations(ts, width)
    apart = apart + np.eye(width)
    mix = apart.prod(2) ** -2.0
    mix /= mix.sum(1, keepdims=True)
    return Rule(index, mix), Rule(index, 2 * mix * (1 / apart - np.eye(width)).sum(2) / spans)


def _differences(ts: np.ndarray, order: int) -> Rule:
    """The slope of the polynomial through the nearest `order + 1` snapshots, at any spacing."""
    width = min(order + 1, ts.size)
    first = np.clip(np.arange(ts.size) - (width - 1) // 2, 0, ts.size - width)
    index = first[:, None] + np.arange(width)
    span = ts[index[:, -1:]] - ts[index[:, :1]]
    offsets = (ts[index] - ts[:, None]) / span
    # These are the slopes of Lagrange's polynomials in barycentric form, which sum to zero.
    products, is_own = (
        (offsets[:, :, None] - offsets[:, None] + np.eye(width)).prod(2),
        offsets == 0,
    )
    others = np.where(is_own, 0, -products[is_own][:, None] / (products * (offsets + is_own)))
    return Rule(index, (others - is_own * others.sum(1, keepdims=True)) / span)


def _weak_form(ts: np.ndarray) -> tuple[Rule, Rule]:
    """Average both sides of the fourth-order equations under a bump, which cancels most noise.

    This is the weak form after summation by parts. It keeps the order on uneven grids, where a
    quadrature of the bump's own derivative would not.
    """
    diff = _differences(ts, 4)
    bump = np.sin(np.linspace(0, np.pi, min(WEAK_WIDTH, (ts.size + 3) // 4) + 2)[1:-1]) ** 2
    index = np.arange(ts.size - bump.size + 1)[:, None] + np.arange(bump.size)
    mix = bump * np.gradient(ts)[index]
    mix /= mix.sum(1, keepdims=True)
    first = diff.at[index[:, 0], :1]
    weight = np.zeros((len(index), bump.size + diff.at.shape[1] - 1))
    for rows, shares in zip(index.T, mix.T, strict=True):
        part = np.zeros_like(weight)
        np.put_along_axis(part, diff.at[rows] - first, diff.weight[rows], 1)
        weight += shares[:, None] * part
    reach = np.minimum(first + np.arange(weight.shape[1]), ts.size - 1)
    if not _is_even(ts):
        # Close samples leave spikes in the weights. Their low moments alone carry the accuracy.
        times = ts[reach]
        offsets = (times - times.mean(1, keepdims=True)) / np.ptp(times, axis=1, keepdims=True)
        smooth, _ = np.linalg.qr(offsets[..., None] ** np.arange(min(6, reach.shape[1])))
        weight = (smooth @ (smooth.mT @ weight[..., None]))[..., 0]
    return Rule(index, mix), Rule(reach, weight)


def _is_even(ts: np.ndarray) -> bool:
    return bool(np.ptp(np.diff(ts)) < 0.01 * (ts[1] - ts[0]))


def trust(ts: Float[np.ndarray, " k"], diff: Rule) -> Float[np.ndarray, " rows"]:
    """Each row's weight: less where close samples make it noisier than its neighbours."""
    gains = np.linalg.norm(diff.weight, axis=1)
    if _is_even(ts):
        return np.ones(gains.size)
    return np.minimum(_nearby(gains, 1 / 4) / gains, 1) ** 2


def _nearby(values: np.ndarray, quantile: float) -> np.ndarray:
    """A quantile of the values around each."""
    return scipy.ndimage.percentile_filter(values, 100 * quantile, 13, mode="mirror")


def gaps(ts: Float[np.ndarray, " k"]) -> Bool[np.ndarray, " k-1"]:
    """Which steps are gaps. The upper quartile around each is the yardstick, even among pairs."""
    steps = np.diff(ts)
    return steps > GAP * _nearby(steps, 3 / 4)


def stretches(
    ts: Float[np.ndarray, " k"],
    jumps: Float[np.ndarray, " jumps"],
    skipped: Bool[np.ndarray, " k-1"],
) -> list[slice]:
    """The parts of a run between jumps and `skipped` steps. A snapshot on a jump is in both."""
    slack, cuts = 1e-6 * np.diff(ts).min(), np.sort(np.r_[jumps, (ts[:-1] + ts[1:])[skipped] / 2])
    starts = np.searchsorted(ts, np.r_[-np.inf, cuts - slack])
    stops = np.searchsorted(ts, np.r_[cuts + slack, np.inf], side="right")
    return [slice(a, b) for a, b in np.column_stack([starts, stops]) if b - a > 1]


def noise(run: Trajectory, stack: int = 1) -> float:
    """The norm of one snapshot's noise, from sixth differences. Coarse sampling inflates it."""
    return float(np.linalg.norm(roughness(run)[::stack]))


def noise_and_useful_modes(
    runs: Sequence[Trajectory], missed: Float[np.ndarray, " r+1"]
) -> tuple[float, int]:
    """Estimate the norm of a snapshot's noise, and count the modes that hold more than that.

    `missed` is the root mean square of what the first r modes miss, at r.
    Coarse sampling makes modes rough too, but only noise gives them all one size.
    """
    states, weights = np.vstack([run.states for run in runs]), all_weights(runs)
    sizes = np.sqrt(np.average((states - np.average(states, 0, weights)) ** 2, 0, weights))
    rough = np.median([roughness(run) for run in runs], axis=0)
    smooth = int(np.flatnonzero(sizes > 1.5 * rough).max(initial=-1)) + 1
    if smooth + 4 > sizes.size or not smooth:  # too few modes to tell by
        is_white = is_noisy(runs) and sizes[-1] > FLAT * rough.max()
        return float(np.linalg.norm(rough)) * is_white, sizes.size
    if sizes[min(2 * smooth + 8, sizes.size) - 1] < FLAT * sizes[smooth]:
        return 0.0, sizes.size
    within = np.minimum(rough[:smooth], sizes[smooth])
    return float(np.sqrt(missed[smooth] ** 2 + within @ within)), smooth + 4


def roughness(run: Trajectory) -> Float[np.ndarray, " r"]:
    """The deviation of the white noise that would explain each entry's sixth differences."""
    states = run.states.reshape(len(run), -1)
    if len(run) < 8:
        return np.zeros(states.shape[1])
    index, _, apart = _separations(run.ts, 7)
    weight = 1 / (apart + np.eye(7)).prod(2)
    weight /= np.linalg.norm(weight, axis=1, keepdims=True)
    return np.median(np.abs(Rule(index, weight)(states)), axis=0) / 0.6745


def rivals(runs: Sequence[Trajectory]) -> dict[Scheme, float]:
    """The schemes worth trying, in order, each with the factor by which its score must be better.

    A scheme of low order can fit a window slightly better and still drift in a forecast, hence the
    factors. Order 4 goes first on clean data, since it alone has a row for every snapshot.
    """
    if all(run.derivatives is not None for run in runs):
        return {4: 1.0}
    schemes: dict[Scheme, float] = {4: 1.1, "compact": 1.0, "compact16": 1.0, "trapezoid": 1.25}
    if is_noisy(runs):
        schemes = {"weak": 1.0, "compact": 1.05, "compact16": 1.05, "trapezoid": 1.1}
    if not is_coarse(runs):
        del schemes["compact16"]
    return schemes


def is_coarse(runs: Sequence[Trajectory]) -> bool:
    """Whether some mode turns by more than a fifth of a period from one snapshot to the next."""
    steps = sum((np.diff(run.states, axis=0) ** 2).sum(0) for run in runs)
    spread = sum(((run.states - run.states.mean(0)) ** 2).sum(0) for run in runs)
    return bool(np.any(steps > (2 * np.sin(np.pi / 5)) ** 2 * spread))


def is_noisy(runs: Sequence[Trajectory]) -> bool:
    """Whether noise spoils differences.

    From order 2 to 4 to 6, the estimates of a smooth signal close in fast; those of noise do not.
    """
    sizes = []
    for run in runs:
        if len(run) >= 16 and run.derivatives is None:
            a, b, c = (_differences(run.ts, order)(run.states) for order in (2, 4, 6))
            sizes.append(np.linalg.norm([b - a, c - b, c], axis=2)[:, 3:-3])
    if not sizes:
        return False
    first, second, size = np.median(np.hstack(sizes), axis=1)
    return bool(second > 0.35 * first and second > 1e-3 * size)
