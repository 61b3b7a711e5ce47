import numpy as np
import opinf
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jopinf
from jopinf.data.derivatives import default_scheme, rules, stretches
from tests.systems import quadratic_runs, uneven


def apply(rule, values):
    return (rule.weight * values[rule.at]).sum(1)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [*((n, n) for n in range(1, 7)), ("forward", 1), ("trapezoid", 2), ("weak", 4)],
)
@given(seed=st.integers(0, 1000))
def test_schemes_are_exact_up_to_their_order_on_uneven_grids_and_no_further(scheme, order, seed):
    ts = uneven(20, 2, seed) - 1
    mix, diff = rules(ts, scheme)
    misses = [
        np.abs(apply(diff, ts**n) - apply(mix, n * ts ** (n - 1))).max() for n in (order, order + 1)
    ]
    assert misses[0] < 1e-10 < 1e-7 < misses[1]


@pytest.mark.parametrize("order", [2, 4, 6])
def test_uniform_differences_equal_opinfs_away_from_the_ends(order):
    ts = np.linspace(0, 3, 30)
    wanted = opinf.ddt.ddt_uniform(np.sin(ts)[None], ts[1], order)[0]
    np.testing.assert_allclose(
        apply(rules(ts, order)[1], np.sin(ts))[3:-3], wanted[3:-3], atol=1e-12
    )


def test_a_snapshot_on_a_jump_belongs_to_both_sides():
    assert stretches(np.arange(8.0), np.array([3, 5.5])) == [slice(0, 4), slice(3, 6), slice(6, 8)]


def test_the_default_is_weak_only_under_noise():
    assert default_scheme(quadratic_runs()) == 4
    assert default_scheme(quadratic_runs(0.005)) == "weak"
    ts = uneven(60, 6, 0)
    assert default_scheme([jopinf.Trajectory(ts, np.sin(ts)[:, None])]) == 4
