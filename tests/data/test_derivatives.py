"""Tests of the schemes for time derivatives, and of the detection of jumps, gaps and noise."""

import numpy as np
import opinf
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jopinf
from jopinf.data.derivatives import (
    estimate_noise_norm,
    find_time_gaps,
    list_suitable_schemes,
    make_rules,
    split_at_jumps,
)
from tests.systems import make_uneven_times, quadratic_runs


def apply_rule(rule, values):
    """Return the weighted sum of neighbouring values that each row of a scheme's rule takes."""
    return (rule.weight * values[rule.at]).sum(1)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [*((n, n) for n in range(1, 7)), ("forward", 1), ("trapezoid", 2), ("weak", 4), ("compact", 8)],
)
@given(seed=st.integers(0, 1000))
def test_schemes_are_exact_up_to_their_order_on_uneven_grids_and_no_further(scheme, order, seed):
    ts = make_uneven_times(20, 2 if order < 8 else 4, seed) - 1
    mix, diff = make_rules(ts, scheme)
    # A scheme states that Σ diff·x = Σ mix·x′. The oracle is x = tⁿ, with x′ = n tⁿ⁻¹.
    residuals = [
        np.abs(apply_rule(diff, ts**n) - apply_rule(mix, n * ts ** (n - 1))).max()
        for n in (order, order + 1)
    ]
    assert residuals[0] < 1e-10 < 1e-7 < residuals[1]


@pytest.mark.parametrize("order", [2, 4, 6])
def test_uniform_differences_equal_opinfs_away_from_the_ends(order):
    ts = np.linspace(0, 3, 30)
    expected = opinf.ddt.ddt_uniform(np.sin(ts)[None], ts[1], order)[0]
    np.testing.assert_allclose(
        apply_rule(make_rules(ts, order)[1], np.sin(ts))[3:-3], expected[3:-3], atol=1e-12
    )


def test_a_snapshot_on_a_jump_belongs_to_both_sides():
    assert split_at_jumps(np.arange(8.0), np.array([3, 5.5]), np.zeros(7, bool)) == [
        slice(0, 4),
        slice(3, 6),
        slice(6, 8),
    ]


def test_the_weak_form_is_tried_only_under_noise_and_order_16_only_on_coarse_samples():
    assert list(list_suitable_schemes(quadratic_runs())) == [4, "compact", "trapezoid"]
    assert next(iter(list_suitable_schemes(quadratic_runs(0.005)))) == "weak"
    ts = make_uneven_times(60, 6, 0)
    assert "weak" not in list_suitable_schemes([jopinf.Trajectory(ts, np.sin(ts)[:, None])])
    assert "compact16" in list_suitable_schemes([jopinf.Trajectory(ts, np.sin(15 * ts)[:, None])])


def test_the_compact_scheme_has_its_known_coefficients_on_an_even_grid():
    mix, diff = make_rules(0.5 * np.arange(12), "compact")
    np.testing.assert_allclose(70 * mix.weight, [[1, 16, 36, 16, 1]] * 8)
    np.testing.assert_allclose(210 * diff.weight, [[-25, -160, 0, 160, 25]] * 8, atol=1e-12)


def test_gaps_are_found_and_graded_or_paired_times_have_none():
    assert np.flatnonzero(find_time_gaps(np.r_[0:20, 30:50, 60:62.0])).tolist() == [19, 39]
    assert not find_time_gaps(np.logspace(-6, 2, 100)).any()
    assert not find_time_gaps(np.add.outer(np.arange(30), [0, 0.01]).ravel()).any()


def test_the_noise_is_measured_on_uneven_times():
    ts, rng = make_uneven_times(2000, 20, 0), np.random.default_rng(0)
    states = np.c_[np.sin(ts), ts] + rng.normal(size=(2000, 2)) * [0.003, 0.004]
    # The norm of the noise is the root sum of squares of 0.003 and 0.004.
    np.testing.assert_allclose(estimate_noise_norm(jopinf.Trajectory(ts, states)), 0.005, rtol=0.1)
