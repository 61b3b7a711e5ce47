"""Tests of the full models in `jopinf.problems`, which supply the data of the examples."""

import numpy as np
import scipy.integrate

from jopinf.problems import CubicHeat, SyntheticIceSheet


def test_heat_converges_at_second_order_to_a_spectral_solution():
    # The oracle is the same equation in a sine basis, read at the middle of the domain.
    wavenumbers, z = np.arange(1, 200), np.arange(1, 200) / 200
    sines = np.sin(np.pi * np.outer(z, wavenumbers))
    laplacian = sines * -((np.pi * wavenumbers) ** 2) @ sines.T / 100
    expected = scipy.integrate.solve_ivp(
        lambda t, x: 0.05 * laplacian @ x - x**3,
        (0, 0.2),
        10 * z * (1 - z),
        "LSODA",
        rtol=1e-10,
        atol=1e-12,
    ).y[99, -1]
    coarse, fine = (
        abs(CubicHeat(n + 1, 0.2 / n).solve(0.05, 0.2).states[-1, n // 2] - expected)
        for n in (20, 40)
    )
    assert 3.5 < coarse / fine < 4.5 and fine < 1e-3


def test_the_ice_sheet_has_a_snapshot_every_year_and_a_step_size_that_depends_on_friction():
    sheet = SyntheticIceSheet(50)
    runs = [sheet.solve(z)[0] for z in sheet.parameter_range]
    assert runs[0].ts[1] > runs[1].ts[1]
    for run in runs:
        assert np.isin(sheet.years, run.ts).all() and not run.states[0].any()


def test_ice_flow_conserves_volume():
    sheet = SyntheticIceSheet(20)
    land = sheet._landscape
    outflow = sheet._outflow(
        land.thickness, *sheet._velocity(land.thickness, land.bed, land.slipperiness)
    )
    assert abs(outflow.sum()) < 1e-12 * np.abs(outflow).sum()
