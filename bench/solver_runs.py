"""Jobs on runs of real solvers: a heat sink from CalculiX, and a cylinder's wake from OpenFOAM.

The runs are in the folder of the public data. Each job returns a ROM and the runs to test it on.
"""

import dataclasses

import jopinf

LOADS = ["P_cpu", "P_gpu", "P_vrm"]
DUTY_CYCLES = ["duty_1_15", "duty_2_30", "duty_3_55", "duty_4_90"]
HOT_SPOTS = [135, 346, 507]


def read_sink(folder, name, **options):
    path = folder / "heat-sink" / f"{name}.npz"
    run = jopinf.read(path, states="T", params="h", inputs=LOADS, **options)
    return dataclasses.replace(run, states=run.states.astype(float))


def read_wake(folder, reynolds):
    path = folder / "wake" / f"Re{reynolds}.npz"
    return jopinf.read(path, states=["U", "p"], params="nu", outputs=["Cd", "Cl"])


def duty(folder):
    rom = jopinf.fit([read_sink(folder, name) for name in DUTY_CYCLES])
    return rom, [read_sink(folder, "test_11_42")]


def steps(folder):
    names = [f"step_{chip}_{h}" for chip in ("cpu", "gpu", "vrm") for h in (15, 42, 90)]
    rom = jopinf.fit([read_sink(folder, name) for name in names])
    return rom, [read_sink(folder, "test_11_42", held="before")]


def update(folder):
    names = [*DUTY_CYCLES, "full_0_14", "full_0_60", "test_11_42"]
    *runs, test = (read_sink(folder, name, held="before") for name in names)
    return jopinf.fit(runs, start=jopinf.fit(runs[:4])), [test]


def onset(folder):
    *runs, test = (read_wake(folder, reynolds) for reynolds in (70, 90, 120, 160, 105))
    return jopinf.fit(runs), [test]


def shedding(folder):
    *runs, test = (read_wake(folder, reynolds)[80:] for reynolds in (70, 90, 120, 160, 105))
    return jopinf.fit(runs), [test]


JOBS = {job.__name__: job for job in (duty, steps, update, onset, shedding)}
