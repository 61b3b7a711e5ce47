"""The six public data sets, and the protocol on which jopinf and `opinf` are compared."""

import dataclasses
import pathlib
import warnings

import numpy as np
import opinf

import jopinf


@dataclasses.dataclass(frozen=True)
class DataSet:
    name: str
    file: str
    form: str
    rank: int
    noisy: bool = False  # whether it is also run with added noise

    def load(self, folder):
        """The whole run, with clean states."""
        path = pathlib.Path(folder, self.file)
        run = jopinf.read(path, dt=1.0 if path.suffix == ".npy" else None)
        states = np.array(run.states)
        if self.name == "plasma":
            states = states[:, :7]
        if self.name == "compressible":
            variables = states.reshape(len(states), 3, -1)
            states = (variables / np.abs(variables).max((0, 2), keepdims=True)).reshape(
                states.shape
            )
        return jopinf.Trajectory(run.ts, states)


SETS = {
    data.name: data
    for data in (
        DataSet("allen-cahn", "pinns_AC.mat", "AG", 5, noisy=True),
        DataSet("shock", "pinns_burgers_shock.mat", "AH", 8, noisy=True),
        DataSet("burgers", "pysindy_burgers.mat", "AH", 8, noisy=True),
        DataSet("wake", "pysindy_vonKarman_a.dat", "cAH", 5),
        DataSet("plasma", "pysindy_plasma_trajectories.txt", "AH", 7),
        DataSet("compressible", "opinf_basis_example.npy", "H", 12),
    )
}


def training_part(run, seed=None):
    """The first 75% of the snapshots; with a seed, plus noise of 2% of the root mean square."""
    part = run[: int(0.75 * len(run))]
    if seed is None:
        return part
    noise = np.random.default_rng(seed).normal(size=part.states.shape)
    return jopinf.Trajectory(part.ts, part.states + 0.02 * np.sqrt(np.mean(run.states**2)) * noise)


def compute_errors(run, states):
    """Relative Frobenius errors against the clean run: in training, and in the forecast."""
    parts = np.split(np.arange(len(run)), [int(0.75 * len(run))])
    misses = np.asarray(states) - run.states
    return np.array([np.linalg.norm(misses[p]) / np.linalg.norm(run.states[p]) for p in parts])


def opinf_fit(data, train):
    ts = np.linspace(
        train.ts[0], train.ts[-1], len(train)
    )  # opinf wants them uniform to the last digit
    rom = opinf.ROM(
        basis=opinf.basis.PODBasis(num_vectors=data.rank),
        ddt_estimator=opinf.ddt.UniformFiniteDifferencer(ts, "ord4"),
        model=opinf.models.ContinuousModel(data.form, solver=opinf.lstsq.L2Solver()),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return rom.fit_regselect_continuous(
            np.logspace(-8, 4, 25), ts, train.states.T.copy(), test_time_length=np.ptp(ts) / 2,
            rtol=1e-6, atol=1e-9,
        )  # fmt: skip


def opinf_errors(rom, run, train):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        states = rom.predict(train.states[0], run.ts, rtol=1e-6, atol=1e-9).T
    return compute_errors(run, states) if len(states) == len(run) else np.full(2, np.inf)


def jopinf_errors(rom, run, train):
    return np.nan_to_num(
        compute_errors(run, rom.predict(train.states[0], run.ts).states), nan=np.inf
    )
