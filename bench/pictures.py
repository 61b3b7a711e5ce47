"""Draw the pictures of the manual, in docs/pictures.

python -m bench.pictures tutorial weights paper
python -m bench.pictures wake error_bars --data FOLDER    # the runs of bench.solver_runs
python -m bench.pictures cavity --cavity FOLDER           # the cases of the OpenFOAM guide
python -m bench.pictures speed --timings FILE             # from python -m bench --json FILE
"""

import argparse
import io
import json
import pathlib
import subprocess
import sys
import tempfile
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.patches import Circle, Patch
from PIL import Image

import jopinf
from bench import problems, solver_runs
from examples.cubic_heat import HEAT
from jopinf.rom.coverage import WIDTH_OF_BAND

ROOT = pathlib.Path(__file__).parents[1]
CYLINDER_RADIUS = 0.5
WAKE_CELLS = (64, 36)  # around the cylinder, and outwards


def save_image(file, name):
    """Save an image with a palette, which keeps its file small."""
    image = Image.open(file).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    image.save(ROOT / "docs" / "pictures" / f"{name}.png", optimize=True)


def save_figure(figure, name):
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=110)
    save_image(buffer, name)


def draw_tutorial(options):
    """Draw the ROM of the tutorial beside a simulation that it has not seen."""
    rom = jopinf.fit(HEAT.training_runs(), "ApG", rank=5, inner_product=HEAT.mass)
    figure = jopinf.plots.fields(rom, HEAT.solve(0.02, end=1.0))
    figure.suptitle("The rod's temperature at κ = 0.02. The training runs ended at t = 0.2.")
    save_figure(figure, "tutorial")


def draw_weights(options):
    """Draw the training error of every candidate in a sweep of two weights."""
    runs = [run.trajectory() for run in problems.load("ring").train]
    linear, quadratic = np.meshgrid(np.logspace(-1, 5, 37), np.logspace(0, 5, 41))
    settings = {
        "method": "standard",
        "weights": np.c_[linear.ravel(), quadratic.ravel()],
        "selection": jopinf.Selection(threshold=0, exhaustive=True),
    }
    record = jopinf.fit(runs, "AH", rank=12, **settings).record
    level = record.levels[-1]
    is_admissible = level.status == jopinf.Status.ADMISSIBLE
    errors = np.where(is_admissible, 100 * level.scores / record.norm, np.nan)

    figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
    ax.set(xscale="log", yscale="log", facecolor="lightgray")
    image = ax.pcolormesh(linear, quadratic, errors.reshape(linear.shape), norm=LogNorm())
    (best,) = ax.plot(*level.weights, "r*", ms=14, label="best")
    ax.set(
        title=f"{linear.size:,} candidates for Burgers' equation",
        xlabel="weight of the linear term",
        ylabel="weight of the quadratic term",
    )
    ax.legend(handles=[best, Patch(color="lightgray", label="unstable")], loc="lower left")
    figure.colorbar(
        image, label="training error (%)", ticks=[5, 10, 20, 50], format="%g"
    ).minorticks_off()
    save_figure(figure, "weights")


def draw_paper(options):
    """Draw the paper's three figures of the heat problem, and print its table."""
    with tempfile.TemporaryDirectory() as folder:
        script = ROOT / "examples" / "cubic_heat.py"
        subprocess.run([sys.executable, script, "--paper", "--figures", folder], check=True)
        for path in pathlib.Path(folder).glob("*.png"):
            save_image(path, path.stem)


def locate_wake_cells(folder):
    """Return the x and y of the cells' centres in the wake's polar mesh.

    The files hold no coordinates. But the area of a cell is half its angle times the difference
    of its squared radii, so the volumes determine the mesh.
    """
    volumes = np.load(folder / "wake" / "Re105.npz")["volumes"]
    areas = volumes[-np.prod(WAKE_CELLS) :].reshape(WAKE_CELLS)
    angles = 2 * np.pi * np.r_[0, areas.sum(1).cumsum()] / areas.sum()
    radii = np.sqrt(CYLINDER_RADIUS**2 + np.r_[0, areas.sum(0).cumsum()] / np.pi)
    angles, radii = ((edges[1:] + edges[:-1]) / 2 for edges in (angles, radii))
    return np.outer(np.cos(angles), radii), np.outer(np.sin(angles), radii)


def draw_wake(options):
    """Draw the flow past a cylinder from OpenFOAM, beside the ROM's prediction of it."""
    rom, (test,) = solver_runs.onset(options.data)
    prediction = rom.predict(test.states[0], test.ts, params=test.params)
    simulated, predicted = (
        np.linalg.norm(test.layout.split(states)["U"][-1], axis=-1).reshape(WAKE_CELLS)
        for states in (test.states, prediction.states)
    )

    def close_ring(values):
        return np.vstack([values, values[:1]])

    x, y = map(close_ring, locate_wake_cells(options.data))
    figure, axes = plt.subplots(1, 2, figsize=(9, 2.3), layout="constrained")
    panels = {
        f"OpenFOAM: {test.states[0].size:,} unknowns": simulated,
        f"jopinf: {rom.rank} unknowns": predicted,
    }
    for ax, (title, speed) in zip(axes, panels.items(), strict=True):
        image = ax.contourf(x, y, close_ring(speed), np.linspace(0, 1.4, 29), cmap="RdYlBu_r")
        ax.add_patch(Circle((0, 0), 1.03 * CYLINDER_RADIUS, color="dimgray"))
        ax.set(title=title, xlim=(-2, 9), ylim=(-2.5, 2.5), xticks=[], yticks=[], aspect="equal")
    figure.colorbar(image, ax=axes, label="flow speed", ticks=[0, 0.5, 1], shrink=0.9)
    save_figure(figure, "wake")


def draw_error_bars(options):
    """Draw the heat sink's first hot spot on its test run, and the ROM's error within its band."""
    rom, (test,) = solver_runs.duty(options.data)
    prediction = rom.predict(
        test.states[0], test.ts, params=test.params, inputs=test.inputs, std=True
    )
    spot, *_ = solver_runs.HOT_SPOTS
    simulated, predicted = test.states[:, spot], prediction.states[:, spot]
    half_width = WIDTH_OF_BAND * prediction.std[:, spot]

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
    left.plot(test.ts, simulated, color="silver", lw=4, label="CalculiX")
    left.plot(test.ts, predicted, lw=1.2, label="ROM")
    left.set(title="A chip under a new load", xlabel="time (s)", ylabel="temperature (K)")
    right.fill_between(test.ts, -half_width, half_width, alpha=0.25, lw=0, label="±1.96 std")
    right.plot(test.ts, predicted - simulated, "k", lw=1, label="ROM − CalculiX")
    right.set(title="The error and its estimate", xlabel="time (s)", ylabel="difference (K)")
    left.legend()
    right.legend()
    save_figure(figure, "error_bars")


def draw_cavity(options):
    """Draw the lid-driven cavity at a viscosity that the ROM has not seen."""
    *runs, test = (
        jopinf.read(options.cavity / f"nu{nu}", states="U", params="nu")
        for nu in (0.0005, 0.001, 0.002, 0.004, 0.0014)
    )
    figure = jopinf.plots.fields(jopinf.fit(runs), test, times=1)
    figure.suptitle("The speed in the lid-driven cavity, at a viscosity that the ROM has not seen")
    save_figure(figure, "cavity")


def draw_speed(options):
    """Draw the times of the heat sweep, for jopinf and its peers."""
    sides = json.loads(options.timings.read_text())["standard"]
    bars = {
        "opinf, rtol 1e-8": (sides["opinf"]["later"], "C7"),
        "opinf, its default rtol 1e-3": (sides["opinf, rtol 1e-3"]["later"], "C7"),
        "numba loop for this form, first call": (sides["numba"]["first"], "C1"),
        "numba loop for this form, later calls": (sides["numba"]["later"], "C1"),
        "jopinf, first call": (sides["jopinf"]["first"], "C0"),
        "jopinf, first call in the next process": (sides["jopinf"]["next"], "C0"),
        "jopinf, later calls": (sides["jopinf"]["later"], "C0"),
    }
    seconds, colors = zip(*bars.values(), strict=True)
    figure, ax = plt.subplots(figsize=(8, 2.9), layout="constrained")
    ax.bar_label(ax.barh(list(bars), seconds, color=colors), fmt="{:.2g} s", padding=3)
    ax.set(title="Fitting and scoring 1,581 weights on two CPU cores", xlabel="seconds")
    ax.margins(x=0.1)
    ax.invert_yaxis()
    save_figure(figure, "speed")


# Each picture has its function, and the option that names its data.
PICTURES = {
    "tutorial": (draw_tutorial, None),
    "weights": (draw_weights, None),
    "paper": (draw_paper, None),
    "wake": (draw_wake, "data"),
    "error_bars": (draw_error_bars, "data"),
    "cavity": (draw_cavity, "cavity"),
    "speed": (draw_speed, "timings"),
}


def main():
    parser = argparse.ArgumentParser(
        prog="python -m bench.pictures",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("names", nargs="+", choices=PICTURES)
    for option in ("--data", "--cavity", "--timings"):
        parser.add_argument(option, type=pathlib.Path)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jopinf.FitWarning)
    for name in options.names:
        draw, needed_option = PICTURES[name]
        if needed_option and getattr(options, needed_option) is None:
            parser.error(f"the picture {name} needs --{needed_option}")
        draw(options)


if __name__ == "__main__":
    main()
