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
    indices = np.arange(k)[:, None]
    at_every, at_all_but_last = (
        Rule(indices, np.ones((k, 1))),
        Rule(indices[:-1], np.ones((k - 1, 1))),
    )
    if scheme == "given":
        return at_every, Rule(indices, np.zeros((k, 1)))
    if scheme == "next":
        return at_all_but_last, Rule(indices[1:], at_all_but_last.weight)
    if scheme == "forward":
        _, slopes = _compact(ts, 2)
        return at_all_but_last, slopes
    if scheme in COMPACT_WIDTHS or k == 2:
        # A short stretch gets a narrower stencil, which leaves it more rows.
        return _compact(ts, min(COMPACT_WIDTHS.get(str(scheme), 2), k // 2 + 1 + k % 2))
    if scheme == "weak":
        return _weak_form(ts)
    return at_every, _differences(ts, int(scheme))


def _separations(ts: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each window of times: its indices, its span, and its pairwise differences over that."""
    index = np.arange(ts.size - width + 1)[:, None] + np.arange(width)
    spans = ts[index[:, -1:]] - ts[index[:, :1]]
    return index, spans, (ts[index][:, :, None] - ts[index][:, None]) / spans[..., None]


def _compact(ts: np.ndarray, width: int) -> tuple[Rule, Rule]:
    """The identity between values and slopes that holds up to degree 2 (width − 1), at any spacing.

    It sets the divided difference with every time taken twice to zero.
    """
    index, spans, separations = _separations(ts, width)
    separations = separations + np.eye(width)
    mix = separations.prod(2) ** -2.0
    mix /= mix.sum(1, keepdims=True)
    return Rule(index, mix), Rule(index, 2 * mix * (1 / separations - np.eye(width)).sum(2) / spans)


def _differences(ts: np.ndarray, order: int) -> Rule:
    """The slope of the polynomial through the nearest `order + 1` snapshots, at any spacing."""
    width = min(order + 1, ts.size)
    first = np.clip(np.arange(ts.size) - (width - 1) // 2, 0, ts.size - width)
    index = first[:, None] + np.arange(width)
    span = ts[index[:, -1:]] - ts[index[:, :1]]
    offsets = (ts[index] - ts[:, None]) / span
    # These are the slopes of Lagrange's polynomials in barycentric form, which sum to zero.
    products, is_center = (
        (offsets[:, :, None] - offsets[:, None] + np.eye(width)).prod(2),
        offsets == 0,
    )
    neighbour_weights = np.where(
        is_center, 0, -products[is_center][:, None] / (products * (offsets + is_center))
    )
    return Rule(
        index, (neighbour_weights - is_center * neighbour_weights.sum(1, keepdims=True)) / span
    )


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
        aligned_weights = np.zeros_like(weight)
        np.put_along_axis(aligned_weights, diff.at[rows] - first, diff.weight[rows], 1)
        weight += shares[:, None] * aligned_weights
    snapshots = np.minimum(first + np.arange(weight.shape[1]), ts.size - 1)
    if not _is_even(ts):
        # Close samples leave spikes in the weights. Their low moments alone carry the accuracy.
        times = ts[snapshots]
        offsets = (times - times.mean(1, keepdims=True)) / np.ptp(times, axis=1, keepdims=True)
        polynomials, _ = np.linalg.qr(offsets[..., None] ** np.arange(min(6, snapshots.shape[1])))
        weight = (polynomials @ (polynomials.mT @ weight[..., None]))[..., 0]
    return Rule(index, mix), Rule(snapshots, weight)


def _is_even(ts: np.ndarray) -> bool:
    return bool(np.ptp(np.diff(ts)) < 0.01 * (ts[1] - ts[0]))


def trust(ts: Float[np.ndarray, " k"], diff: Rule) -> Float[np.ndarray, " rows"]:
    """Each row's weight: less where close samples make it noisier than its neighbours."""
    noise_gains = np.linalg.norm(diff.weight, axis=1)
    if _is_even(ts):
        return np.ones(noise_gains.size)
    return np.minimum(_nearby(noise_gains, 1 / 4) / noise_gains, 1) ** 2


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
    return [
        slice(start, stop) for start, stop in np.column_stack([starts, stops]) if stop - start > 1
    ]


def noise(run: Trajectory, stack: int = 1) -> float:
    """The norm of one snapshot's noise, from sixth differences. Coarse sampling inflates it."""
    return float(np.linalg.norm(roughness(run)[::stack]))


def noise_and_useful_modes(
    runs: Sequence[Trajectory], projection_errors: Float[np.ndarray, " r+1"]
) -> tuple[float, int]:
    """Estimate the norm of a snapshot's noise, and count the modes that hold more than that.

    `missed` is the root mean square of what the first r modes miss, at r.
    Coarse sampling makes modes rough too, but only noise gives them all one size.
    """
    states, weights = np.vstack([run.states for run in runs]), all_weights(runs)
    deviations = np.sqrt(np.average((states - np.average(states, 0, weights)) ** 2, 0, weights))
    mode_noise = np.median([roughness(run) for run in runs], axis=0)
    signal_modes = int(np.flatnonzero(deviations > 1.5 * mode_noise).max(initial=-1)) + 1
    if signal_modes + 4 > deviations.size or not signal_modes:  # too few modes to tell by
        is_white = is_noisy(runs) and deviations[-1] > FLAT * mode_noise.max()
        return float(np.linalg.norm(mode_noise)) * is_white, deviations.size
    if deviations[min(2 * signal_modes + 8, deviations.size) - 1] < FLAT * deviations[signal_modes]:
        return 0.0, deviations.size
    signal_noise = np.minimum(mode_noise[:signal_modes], deviations[signal_modes])
    return float(
        np.sqrt(projection_errors[signal_modes] ** 2 + signal_noise @ signal_noise)
    ), signal_modes + 4


def roughness(run: Trajectory) -> Float[np.ndarray, " r"]:
    """The deviation of the white noise that would explain each entry's sixth differences."""
    states = run.states.reshape(len(run), -1)
    if len(run) < 8:
        return np.zeros(states.shape[1])
    index, _, separations = _separations(run.ts, 7)
    weight = 1 / (separations + np.eye(7)).prod(2)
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
    squared_steps = sum((np.diff(run.states, axis=0) ** 2).sum(0) for run in runs)
    squared_deviations = sum(((run.states - run.states.mean(0)) ** 2).sum(0) for run in runs)
    return bool(np.any(squared_steps > (2 * np.sin(np.pi / 5)) ** 2 * squared_deviations))


def is_noisy(runs: Sequence[Trajectory]) -> bool:
    """Whether noise spoils differences.

    From order 2 to 4 to 6, the estimates of a smooth signal close in fast; those of noise do not.
    """
    norms = []
    for run in runs:
        if len(run) >= 16 and run.derivatives is None:
            order2, order4, order6 = (
                _differences(run.ts, order)(run.states) for order in (2, 4, 6)
            )
            norms.append(
                np.linalg.norm([order4 - order2, order6 - order4, order6], axis=2)[:, 3:-3]
            )
    if not norms:
        return False
    first_change, second_change, slope = np.median(np.hstack(norms), axis=1)
    return bool(second_change > 0.35 * first_change and second_change > 1e-3 * slope)
