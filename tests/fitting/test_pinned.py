"""Tests that the benchmarks, fitted with no settings, keep the errors of an earlier release.

`bench/pinned.py` holds those errors, and `measure_ratio` divides the present error by them.
"""

import pytest

from bench import pinned


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heat", "reactor", "wave_coarse", "chain", "fisher"])
def test_a_benchmark_keeps_its_error_with_no_settings(name):
    assert pinned.measure_ratio(name) < pinned.WORST


@pytest.mark.slow
def test_a_clearly_better_screened_candidate_wins_over_a_poor_final_search():
    assert pinned.measure_ratio("separation") < pinned.WORST
