"""Fits to runs of real solvers: a heat sink from CalculiX, and a cylinder's wake from OpenFOAM.

Each job in `JOBS` takes the folder of the data as a `pathlib.Path`, and returns a ROM and a
list of unseen runs to test it on. The runs are not in the repository.

The heat sink carries three chips, whose powers are the inputs. Its parameter is the heat transfer
coefficient h, whose value ends the name of each run. The wake's parameter is the viscosity, and its
outputs are the coefficients of drag and lift.
"""

import dataclasses

import jopinf

LOADS = ["P_cpu", "P_gpu", "P_vrm"]
DUTY_CYCLES = ["duty_1_15", "duty_2_30", "duty_3_55", "duty_4_90"]
# These are the indices of the heat sink's nodes that get hottest.
HOT_SPOTS = [135, 346, 507]


def read_sink(folder, name, **options):
    """Read the named run of the heat sink in double precision. `jopinf.read` gets the options."""
    path = folder / "heat-sink" / f"{name}.npz"
    run = jopinf.read(path, states="T", params="h", inputs=LOADS, **options)
    return dataclasses.replace(run, states=run.states.astype(float))


def read_wake(folder, reynolds):
    """Read the run of the wake at this Reynolds number, with velocity and pressure as states."""
    path = folder / "wake" / f"Re{reynolds}.npz"
    return jopinf.read(path, states=["U", "p"], params="nu", outputs=["Cd", "Cl"])


def duty(folder):
    """Fit the heat sink to four duty cycles of the chips."""
    rom = jopinf.fit([read_sink(folder, name) for name in DUTY_CYCLES])
    return rom, [read_sink(folder, "test_11_42")]


def steps(folder):
    """Fit the heat sink to the step response of each chip, at three values of h."""
    names = [f"step_{chip}_{h}" for chip in ("cpu", "gpu", "vrm") for h in (15, 42, 90)]
    rom = jopinf.fit([read_sink(folder, name) for name in names])
    return rom, [read_sink(folder, "test_11_42", held="before")]


def update(folder):
    """Fit the heat sink to four duty cycles, and then update that ROM with two more runs."""
    names = [*DUTY_CYCLES, "full_0_14", "full_0_60", "test_11_42"]
    *runs, test = (read_sink(folder, name, held="before") for name in names)
    return jopinf.fit(runs, start=jopinf.fit(runs[:4])), [test]


def onset(folder):
    """Fit whole runs of the wake, including their transients, and test at Re = 105."""
    *runs, test = (read_wake(folder, reynolds) for reynolds in (70, 90, 120, 160, 105))
    return jopinf.fit(runs), [test]


def shedding(folder):
    """Fit the second half of each run of the wake, where it sheds vortices; test at Re = 105."""
    *runs, test = (read_wake(folder, reynolds)[80:] for reynolds in (70, 90, 120, 160, 105))
    return jopinf.fit(runs), [test]


JOBS = {job.__name__: job for job in (duty, steps, update, onset, shedding)}
