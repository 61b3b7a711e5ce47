"""Schemes for time derivatives, and estimates of noise that help to choose among them.

Every scheme gives equations Σ mix·f(x) = Σ diff·x, where x′ = f(x) is the model and each sum runs
over a few neighbouring snapshots. A finite difference has a single `mix` coefficient of 1; the
compact and weak schemes also average the right-hand side f. Each equation becomes a row of the
regression in `jopinf.data.stencil`.
"""

import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float, Int

from jopinf.data.trajectory import Trajectory, join_snapshot_weights
from jopinf.errors import require

Scheme = str | int
COMPACT_WIDTHS = {"trapezoid": 2, "compact": 5, "compact16": 9}
SCHEME_NAMES = ("forward", *COMPACT_WIDTHS, "weak")
# The weak form averages this many equations.
WEAK_WIDTH = 9
# No scheme combines more snapshots than this in one row.
MAX_STENCIL_WIDTH = WEAK_WIDTH + 4
# Modes count as white noise only if the last of them has at least this share of the first's size.
NOISE_FLATNESS = 0.3
# A time step this many times longer than its neighbours is a gap in the data.
GAP_FACTOR = 4.0


class Rule(NamedTuple):
    """A linear combination of a few snapshots for each row. Call it on states to evaluate it.

    Attributes:
        at: The indices of the snapshots that each row combines.
        weight: The coefficients of those snapshots.
    """

    at: Int[np.ndarray, "rows width"]
    weight: Float[np.ndarray, "rows width"]

    def __call__(self, states: Float[np.ndarray, "k r"]) -> Float[np.ndarray, "rows r"]:
        return np.einsum("kw,kwr->kr", self.weight, states[self.at])


def check_scheme(scheme: Scheme) -> None:
    """Raise a `ValueError` unless `scheme` is a valid value of the argument `derivative`."""
    require(
        scheme in SCHEME_NAMES or (isinstance(scheme, numbers.Integral) and 1 <= scheme <= 6),
        f"derivative must be an order from 1 to 6 or one of {SCHEME_NAMES}; found {scheme!r}.",
    )


def make_rules(ts: Float[np.ndarray, " k"], scheme: Scheme) -> tuple[Rule, Rule]:
    """Return the rules `(mix, diff)` of a scheme on a stretch of two or more times without a jump.

    Two schemes are internal. "given" is for runs that come with derivatives: it has a row for each
    snapshot, and its `diff` is zero. "next" is for discrete-time models: it pairs each state with
    the following one.
    """
    k = ts.size
    indices = np.arange(k)[:, None]
    at_every = Rule(indices, np.ones((k, 1)))
    at_all_but_last = Rule(indices[:-1], np.ones((k - 1, 1)))
    if scheme == "given":
        return at_every, Rule(indices, np.zeros((k, 1)))
    if scheme == "next":
        return at_all_but_last, Rule(indices[1:], at_all_but_last.weight)
    if scheme == "forward":
        _, slopes = _make_compact_rules(ts, 2)
        return at_all_but_last, slopes
    if scheme in COMPACT_WIDTHS or k == 2:
        # A short stretch gets a narrower stencil, which leaves it more rows.
        return _make_compact_rules(ts, min(COMPACT_WIDTHS.get(str(scheme), 2), k // 2 + 1 + k % 2))
    if scheme == "weak":
        return _make_weak_rules(ts)
    return at_every, _make_difference_rule(ts, int(scheme))


def _describe_windows(ts: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Describe every window of `width` consecutive times.

    Returns:
        The indices of each window, its duration, and the pairwise differences of its times divided
        by that duration.
    """
    index = np.arange(ts.size - width + 1)[:, None] + np.arange(width)
    spans = ts[index[:, -1:]] - ts[index[:, :1]]
    return index, spans, (ts[index][:, :, None] - ts[index][:, None]) / spans[..., None]


def _make_compact_rules(ts: np.ndarray, width: int) -> tuple[Rule, Rule]:
    """Return the rules `(mix, diff)` of the compact scheme on `width` snapshots, at any spacing.

    The scheme sets the divided difference in which every time is taken twice to zero. This relates
    values to slopes, exactly for polynomials up to degree 2 (width − 1).
    """
    index, spans, separations = _describe_windows(ts, width)
    separations = separations + np.eye(width)
    mix = separations.prod(2) ** -2.0
    mix /= mix.sum(1, keepdims=True)
    return Rule(index, mix), Rule(index, 2 * mix * (1 / separations - np.eye(width)).sum(2) / spans)


def _make_difference_rule(ts: np.ndarray, order: int) -> Rule:
    """Return the rule for the slope of the polynomial through the nearest `order + 1` snapshots."""
    width = min(order + 1, ts.size)
    first = np.clip(np.arange(ts.size) - (width - 1) // 2, 0, ts.size - width)
    index = first[:, None] + np.arange(width)
    span = ts[index[:, -1:]] - ts[index[:, :1]]
    offsets = (ts[index] - ts[:, None]) / span
    # These are the slopes of Lagrange's polynomials in barycentric form, which sum to zero.
    products = (offsets[:, :, None] - offsets[:, None] + np.eye(width)).prod(2)
    is_center = offsets == 0
    neighbour_weights = np.where(
        is_center, 0, -products[is_center][:, None] / (products * (offsets + is_center))
    )
    return Rule(
        index, (neighbour_weights - is_center * neighbour_weights.sum(1, keepdims=True)) / span
    )


def _make_weak_rules(ts: np.ndarray) -> tuple[Rule, Rule]:
    """Return the rules `(mix, diff)` that average the fourth-order equations under a bump.

    Averaging both sides cancels most noise. This is the weak form after summation by parts. It
    keeps the order on uneven grids, where a quadrature of the bump's own derivative would not.
    """
    diff = _make_difference_rule(ts, 4)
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
        # Close samples leave spikes in the weights. The accuracy depends only on the weights' low
        # moments, so projecting onto polynomials removes the spikes and keeps the order.
        times = ts[snapshots]
        offsets = (times - times.mean(1, keepdims=True)) / np.ptp(times, axis=1, keepdims=True)
        polynomials, _ = np.linalg.qr(offsets[..., None] ** np.arange(min(6, snapshots.shape[1])))
        weight = (polynomials @ (polynomials.mT @ weight[..., None]))[..., 0]
    return Rule(index, mix), Rule(snapshots, weight)


def _is_even(ts: np.ndarray) -> bool:
    return bool(np.ptp(np.diff(ts)) < 0.01 * (ts[1] - ts[0]))


def weigh_rows(ts: Float[np.ndarray, " k"], diff: Rule) -> Float[np.ndarray, " rows"]:
    """Return a weight for each row, below 1 where it amplifies noise more than its neighbours.

    Close samples on an uneven grid cause such rows. On an even grid all weights are 1.
    """
    noise_gains = np.linalg.norm(diff.weight, axis=1)
    if _is_even(ts):
        return np.ones(noise_gains.size)
    return np.minimum(_find_local_quantile(noise_gains, 1 / 4) / noise_gains, 1) ** 2


def _find_local_quantile(values: np.ndarray, quantile: float) -> np.ndarray:
    """Return for each value a quantile of the 13 values around it."""
    return scipy.ndimage.percentile_filter(values, 100 * quantile, 13, mode="mirror")


def find_time_gaps(ts: Float[np.ndarray, " k"]) -> Bool[np.ndarray, " k-1"]:
    """Return a mask of the time steps that are much longer than their neighbours.

    Each step is compared with the upper quartile of the steps around it, which is an ordinary step
    even if the samples come in close pairs.
    """
    steps = np.diff(ts)
    return steps > GAP_FACTOR * _find_local_quantile(steps, 3 / 4)


def split_at_jumps(
    ts: Float[np.ndarray, " k"],
    jumps: Float[np.ndarray, " jumps"],
    skipped: Bool[np.ndarray, " k-1"],
) -> list[slice]:
    """Return the slices of a run that lie between the times `jumps` and the `skipped` steps.

    A snapshot exactly on a jump belongs to the stretches on both sides. Stretches of a single
    snapshot are dropped.
    """
    slack, cuts = 1e-6 * np.diff(ts).min(), np.sort(np.r_[jumps, (ts[:-1] + ts[1:])[skipped] / 2])
    starts = np.searchsorted(ts, np.r_[-np.inf, cuts - slack])
    stops = np.searchsorted(ts, np.r_[cuts + slack, np.inf], side="right")
    return [
        slice(start, stop) for start, stop in np.column_stack([starts, stops]) if stop - start > 1
    ]


def estimate_noise_norm(run: Trajectory, stack: int = 1) -> float:
    """Estimate the norm of one snapshot's noise from sixth differences.

    Coarse sampling inflates the estimate. If each mode has `stack` coordinates, only the first of
    them counts.
    """
    return float(np.linalg.norm(estimate_entry_noise(run)[::stack]))


def estimate_noise_and_useful_modes(
    runs: Sequence[Trajectory], projection_errors: Float[np.ndarray, " ranks"]
) -> tuple[float, int]:
    """Estimate the norm of a snapshot's noise, and count the modes that are worth keeping.

    Coarse sampling also gives a mode large differences, but only noise gives all trailing modes
    about the same size.

    Args:
        runs: Reduced runs.
        projection_errors: At index s, the root mean square projection error of the first s modes.

    Returns:
        The norm of the noise, or zero if none is detected; and the number of modes that stand out
        from the noise plus a margin of four, or the number of all modes if that cannot be told.
    """
    states, weights = np.vstack([run.states for run in runs]), join_snapshot_weights(runs)
    deviations = np.sqrt(np.average((states - np.average(states, 0, weights)) ** 2, 0, weights))
    mode_noise = np.median([estimate_entry_noise(run) for run in runs], axis=0)
    signal_modes = int(np.flatnonzero(deviations > 1.5 * mode_noise).max(initial=-1)) + 1
    # Without some modes of signal and four of noise, the trailing modes cannot be compared.
    if signal_modes + 4 > deviations.size or not signal_modes:
        is_white = is_noisy(runs) and deviations[-1] > NOISE_FLATNESS * mode_noise.max()
        return float(np.linalg.norm(mode_noise)) if is_white else 0.0, deviations.size
    last = min(2 * signal_modes + 8, deviations.size) - 1
    if deviations[last] < NOISE_FLATNESS * deviations[signal_modes]:
        return 0.0, deviations.size
    signal_noise = np.minimum(mode_noise[:signal_modes], deviations[signal_modes])
    squared_noise = projection_errors[signal_modes] ** 2 + signal_noise @ signal_noise
    return float(np.sqrt(squared_noise)), signal_modes + 4


def estimate_entry_noise(run: Trajectory) -> Float[np.ndarray, " r"]:
    """Estimate each entry's noise, as the standard deviation that explains its sixth differences.

    The noise is taken to be white. A run of fewer than 8 snapshots gives zeros.
    """
    states = run.states.reshape(len(run), -1)
    if len(run) < 8:
        return np.zeros(states.shape[1])
    index, _, separations = _describe_windows(run.ts, 7)
    weight = 1 / (separations + np.eye(7)).prod(2)
    weight /= np.linalg.norm(weight, axis=1, keepdims=True)
    # The median magnitude of a normal variable is 0.6745 standard deviations.
    return np.median(np.abs(Rule(index, weight)(states)), axis=0) / 0.6745


def list_suitable_schemes(runs: Sequence[Trajectory]) -> dict[Scheme, float]:
    """Return the schemes worth trying on these runs, in order, each with a handicap.

    The search multiplies a candidate's training error by the handicap, because a scheme of low
    order can fit the training window slightly better and still drift in a forecast. Order 4 goes
    first on clean data, since it alone has a row for every snapshot.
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
    """Tell whether some mode advances by over a fifth of a period from snapshot to snapshot."""
    squared_steps = sum((np.diff(run.states, axis=0) ** 2).sum(0) for run in runs)
    squared_deviations = sum(((run.states - run.states.mean(0)) ** 2).sum(0) for run in runs)
    # For a sinusoid whose phase advances by φ in a step, the ratio of these sums is (2 sin(φ/2))².
    return bool(np.any(squared_steps > (2 * np.sin(np.pi / 5)) ** 2 * squared_deviations))


def is_noisy(runs: Sequence[Trajectory]) -> bool:
    """Tell whether noise spoils the finite differences of the runs.

    From order 2 to 4 to 6, the differences of a smooth signal converge fast, and those of noise do
    not. Runs with given derivatives or fewer than 16 snapshots are ignored.
    """
    norms = []
    for run in runs:
        if len(run) >= 16 and run.derivatives is None:
            order2, order4, order6 = (
                _make_difference_rule(run.ts, order)(run.states) for order in (2, 4, 6)
            )
            norms.append(
                np.linalg.norm([order4 - order2, order6 - order4, order6], axis=2)[:, 3:-3]
            )
    if not norms:
        return False
    first_change, second_change, slope = np.median(np.hstack(norms), axis=1)
    return bool(second_change > 0.35 * first_change and second_change > 1e-3 * slope)
