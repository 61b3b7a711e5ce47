"""Tests of `jopinf.plots`, which compare the numbers in a figure with the data it should show."""

import io

import numpy as np
import pytest
import pyvista
from matplotlib.figure import Figure

import jopinf
from jopinf import plots
from jopinf.rom.measures import Errors
from tests.systems import MODES, STARTS, TS, quadratic_rom


@pytest.fixture
def ax():
    """Yield axes, and render their figure after the test, since many errors appear only then."""
    yield (axes := Figure().subplots())
    axes.figure.savefig(io.BytesIO())


def test_the_residual_energy_ends_at_the_squared_projection_error(heat_rom, ax):
    assert plots.singular_values(heat_rom, ax, residual=True) is ax
    np.testing.assert_allclose(
        ax.lines[0].get_ydata()[-1], heat_rom.record.projection_error**2, rtol=1e-6
    )


def test_the_weight_landscape_shows_every_candidate_and_the_choice(heat_rom, ax):
    lines = plots.weight_landscape(heat_rom, ax).lines
    assert (
        sum(len(line.get_xdata()) for line in lines) == heat_rom.record.levels[-1].scores.size + 1
    )
    np.testing.assert_allclose(lines[-1].get_ydata(), heat_rom.record.error)


def test_names_are_not_parsed_as_mathtext(ax):
    ones = np.ones(81)
    errors = Errors(TS, ones, ones, ones, {r"$\nonsense$": Errors(TS, ones, ones, ones)})
    assert (
        r"$\nonsense$" in plots.error_over_time(errors, ax).get_legend().get_texts()[-1].get_text()
    )


def test_the_error_map_leaves_a_diverged_run_blank(ax):
    errors = [
        Errors(TS, value * np.ones(81), np.ones(81), np.ones(81)) for value in (2.0, np.nan, 1.0)
    ]
    values = plots.error_map([3, 2, 1], errors, ax).collections[0].get_array()
    assert values[0].tolist() == [1, None, 2]


def test_bands_draw_their_median(ax):
    ensemble = jopinf.ensemble(quadratic_rom(0.002), MODES @ STARTS[0], TS, draws=50)
    np.testing.assert_allclose(
        plots.bands(ensemble, [4], ax).lines[0].get_ydata(), ensemble.band()[1, :, 4]
    )


def make_decaying_field(mode, layout=None):
    """Return the exact ROM of a field that is one decaying mode, and the run of that field."""
    run = jopinf.Trajectory(TS, np.multiply.outer(np.exp(-TS), mode), layout=layout)
    return jopinf.ROM(
        jopinf.Model.of("A", [[[-1.0]]]), jopinf.pod(run, rank=1)[0], layout=run.layout
    ), run


def test_a_one_dimensional_field_is_drawn_over_space_and_time():
    rom, run = make_decaying_field(np.linspace(1, 2, 30))
    data_ax, model_ax, error_ax, *_ = plots.fields(rom, run, Figure()).axes
    for ax, expected in ((data_ax, run.states), (model_ax, run.states), (error_ax, 0)):
        np.testing.assert_allclose(ax.collections[0].get_array(), expected, atol=1e-6)
    (line,) = plots.modes(rom, Figure()).axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), run.states[0] / np.linalg.norm(run.states[0]))


def test_a_volume_is_drawn_on_a_slice_through_its_middle(tmp_path):
    grid = pyvista.ImageData(dimensions=(6, 5, 4))
    grid.cell_data["depth"] = grid.cell_centers().points[:, 2]
    grid.save(tmp_path / "a.vti")
    snapshot = jopinf.read(tmp_path / "a.vti")
    figure = plots.fields(
        *make_decaying_field(snapshot.states[0], snapshot.layout), Figure(), times=1
    )
    assert figure.get_suptitle() == "depth at z = 1.5"
    np.testing.assert_allclose(
        figure.axes[0].collections[0].get_array(), np.full(40, 1.5 * np.exp(-4))
    )
    # The colours span only the slice. The whole volume reaches 2.5 exp(−4).
    _, high = figure.axes[0].collections[0].get_clim()
    assert high == pytest.approx(1.5 * np.exp(-4), rel=1e-4)
