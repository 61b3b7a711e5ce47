"""Measure jopinf's errors on runs of real solvers, and on two measured rigs.

    python -m bench.engineering FOLDER

The folder holds the runs that `bench.solver_runs` describes, and `silverbox.mat` and
`cascaded_tanks.csv` from nonlinearbenchmark.org.
"""

import argparse
import pathlib
import warnings

import jax
import numpy as np
import scipy.io

import jopinf
from bench import solver_runs

SENSOR_NOISE = 0.2  # in kelvin
WARM_UP = 50  # The published errors of the rigs leave out this many samples.


def report_solver_runs(folder):
    """Print each job's error on its test run, as a share of that run's variation."""
    for name, job in solver_runs.JOBS.items():
        rom, (test,) = job(folder)
        errors = ", ".join(f"{a.name} {a.error:.2%}" for a in jopinf.evaluate(rom, test).accuracy)
        print(f"{name:10} {rom.record.chosen.form}, rank {rom.rank}: {errors}", flush=True)


def report_calibration(folder):
    """Estimate the sink's heat transfer coefficient from three sensors, over half of a run."""
    rom, (test,) = solver_runs.duty(folder)
    run, sensors = test[len(test) // 2 :], solver_runs.HOT_SPOTS
    noise = SENSOR_NOISE * np.random.default_rng(0).normal(size=(len(run), len(sensors)))
    readings = run.states[:, sensors] + noise
    estimate = jopinf.assimilate(
        rom, run.ts, readings, at=sensors, inputs=run.inputs, noise=SENSOR_NOISE
    )
    variation = np.linalg.norm(run.states - run.states.mean(0))
    error = np.linalg.norm(estimate.prediction.states - run.states) / variation
    (h,), (std,), (true_h,) = estimate.params, estimate.params_std, run.params
    print(f"calibration: h = {h:.2f} ± {std:.2f} for a true {true_h:g}; field {error:.2%}")


def measure_rig(train, test, form):
    """Return the root mean square error of a free simulation of the test run."""
    settings = {"discrete": True, "delays": 2, "feedthrough": True, "refine": True}
    rom = jopinf.fit(train, form, basis=False, **settings)
    return np.sqrt(np.mean(jopinf.evaluate(rom, test).absolute[WARM_UP:] ** 2))


def report_rigs(folder):
    arrays = scipy.io.loadmat(folder / "silverbox.mat")
    ts = np.arange(arrays["V2"].size) / 610.35
    silverbox = jopinf.Trajectory(ts, arrays["V2"].T, inputs=arrays["V1"].T)
    error = measure_rig(silverbox[40650:105712], silverbox[105712:127400], "cAHGB")
    print(f"Silverbox, cAHGB: {1e3 * error:.2f} mV", flush=True)

    table = np.loadtxt(folder / "cascaded_tanks.csv", delimiter=",", skiprows=1, usecols=range(4))
    train_input, test_input, train_level, test_level = table.T
    ts = 4.0 * np.arange(len(table))
    train = jopinf.Trajectory(ts, train_level[:, None], inputs=train_input)
    test = jopinf.Trajectory(ts, test_level[:, None], inputs=test_input)
    for form in ("cAB", "cAHB"):
        print(f"Cascaded tanks, {form}: {measure_rig(train, test, form):.2f} V", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.engineering", description=__doc__)
    parser.add_argument("folder", type=pathlib.Path, help="the folder of the data")
    folder = parser.parse_args().folder
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)  # The errors show which fits are poor.
    report_solver_runs(folder)
    report_calibration(folder)
    report_rigs(folder)


if __name__ == "__main__":
    main()
