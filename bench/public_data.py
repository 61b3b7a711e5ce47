"""Six public data sets, and the protocol on which jopinf and `opinf` are compared on them.

Each data set is one run. Both libraries fit its first 75%, and then predict the whole run from the
first snapshot. `bench.accuracy` prints the comparison. The files are not part of the repository;
the prefix of a file's name tells its origin, which is Raissi's PINNs, PySINDy or `opinf`.
"""

import dataclasses
import pathlib
import warnings

import numpy as np
import opinf

import jopinf

TRAINING_SHARE = 0.75


@dataclasses.dataclass(frozen=True)
class DataSet:
    """A public run, and the model to fit to it.

    Attributes:
        name: The name in printed tables.
        file: The name of the file in the folder of the public data.
        form: The form that both libraries fit.
        rank: The rank that both libraries use.
        noisy: True if the data set is also fitted with added noise.
    """

    name: str
    file: str
    form: str
    rank: int
    noisy: bool = False

    def load(self, folder):
        """Return the whole run, without added noise."""
        path = pathlib.Path(folder, self.file)
        run = jopinf.read(path, dt=1.0 if path.suffix == ".npy" else None)
        states = np.array(run.states)
        if self.name == "plasma":
            states = states[:, :7]
        if self.name == "compressible":
            # Each of the three variables is scaled to a largest magnitude of 1.
            variables = states.reshape(len(states), 3, -1)
            scales = np.abs(variables).max((0, 2), keepdims=True)
            states = (variables / scales).reshape(states.shape)
        return jopinf.Trajectory(run.ts, states)


SETS = {
    data_set.name: data_set
    for data_set in (
        DataSet("allen-cahn", "pinns_AC.mat", "AG", 5, noisy=True),
        DataSet("shock", "pinns_burgers_shock.mat", "AH", 8, noisy=True),
        DataSet("burgers", "pysindy_burgers.mat", "AH", 8, noisy=True),
        DataSet("wake", "pysindy_vonKarman_a.dat", "cAH", 5),
        DataSet("plasma", "pysindy_plasma_trajectories.txt", "AH", 7),
        DataSet("compressible", "opinf_basis_example.npy", "H", 12),
    )
}


def training_part(run, seed=None):
    """Return the first 75% of a run. A seed adds noise of 2% of the run's root mean square."""
    train = run[: int(TRAINING_SHARE * len(run))]
    if seed is None:
        return train
    noise_std = 0.02 * np.sqrt(np.mean(run.states**2))
    noise = noise_std * np.random.default_rng(seed).normal(size=train.states.shape)
    return jopinf.Trajectory(train.ts, train.states + noise)


def compute_errors(run, states):
    """Return the relative Frobenius errors of predicted states: in training and in the forecast."""
    windows = np.split(np.arange(len(run)), [int(TRAINING_SHARE * len(run))])
    differences = np.asarray(states) - run.states
    return np.array(
        [np.linalg.norm(differences[rows]) / np.linalg.norm(run.states[rows]) for rows in windows]
    )


def opinf_fit(data_set, train):
    """Fit a ROM with `opinf`, which searches 25 weights and then refines the best."""
    # opinf requires times that are uniform to the last digit.
    ts = np.linspace(train.ts[0], train.ts[-1], len(train))
    rom = opinf.ROM(
        basis=opinf.basis.PODBasis(num_vectors=data_set.rank),
        ddt_estimator=opinf.ddt.UniformFiniteDifferencer(ts, "ord4"),
        model=opinf.models.ContinuousModel(data_set.form, solver=opinf.lstsq.L2Solver()),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return rom.fit_regselect_continuous(
            np.logspace(-8, 4, 25),
            ts,
            train.states.T.copy(),
            test_time_length=np.ptp(ts) / 2,
            rtol=1e-6,
            atol=1e-9,
        )


def opinf_errors(rom, run, train):
    """Return the training and forecast errors of a ROM of `opinf`; both are inf if it diverges."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        states = rom.predict(train.states[0], run.ts, rtol=1e-6, atol=1e-9).T
    return compute_errors(run, states) if len(states) == len(run) else np.full(2, np.inf)


def jopinf_errors(rom, run, train):
    """Return the training and forecast errors of a ROM of jopinf; inf where it has diverged."""
    states = rom.predict(train.states[0], run.ts).states
    return np.nan_to_num(compute_errors(run, states), nan=np.inf)
