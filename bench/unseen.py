"""Measure the errors of ROMs on unseen runs of the full models in bench/problems.

    python -m bench.unseen [NAME…] [--ours] [--chosen] [--with "refine=True"]

Each row gives mean relative errors over a problem's test runs:

    projection error    The least error that a POD basis of the problem's given rank allows.
    Galerkin            The error of the true equations, projected onto that basis.
    opinf, jopinf       The errors of the two libraries' ROMs.

The row ends with jopinf's training error, its own estimate of the error on unseen runs, its
choices and its warnings.
"""

import argparse
import ast
import re
import time
import warnings

import jax
import numpy as np
import opinf

import jopinf
from bench import problems
from jopinf.rom.summary import name_trial

# These make opinf's operator for each term of a form. A and Ap together become one operator.
OPERATORS = {
    "c": opinf.operators.ConstantOperator,
    "A": opinf.operators.LinearOperator,
    "H": opinf.operators.QuadraticOperator,
    "G": opinf.operators.CubicOperator,
    "B": opinf.operators.InputOperator,
    "N": opinf.operators.StateInputOperator,
    "Ap": lambda: opinf.operators.AffineLinearOperator(1),
    "Hp": lambda: opinf.operators.AffineQuadraticOperator(1),
    "Bp": lambda: opinf.operators.AffineInputOperator(1),
    "AAp": lambda: opinf.operators.AffineLinearOperator(lambda mu: np.append(1, mu), nterms=2),
}

SYMMETRIC, SKEW = jopinf.Term(1, structure="symmetric"), jopinf.Term(1, structure="skew")
# No choice of weights gives a good ROM of these problems. Each gets further rows, with settings
# that an engineer would know from the physics.
REMEDIES = {
    "advection": {
        "structure": {"form": [SYMMETRIC, jopinf.Term(1, jopinf.Params(), structure="skew")]}
    },
    "wave_displacement": {"order=2": {"order": 2}, "delays=1": {"delays": 1, "discrete": True}},
    "kdv": {"structure": {"form": [SKEW, jopinf.Term(2, energy_preserving=True)]}},
}


def compute_mean_error(problem, predict):
    """Return the mean error over the test runs, where `predict(run)` returns the full states."""
    return float(np.mean([run.error(predict(run)) for run in problem.test]))


def compute_modes(problem):
    """Return the POD modes of the training runs as columns, computed without jopinf."""
    snapshots = np.vstack([run.states for run in problem.train])
    return np.linalg.svd(snapshots, full_matrices=False).Vh[: problem.rank].T


def projection_error(problem):
    """Return the mean error of projecting the test runs onto the POD modes."""
    basis = compute_modes(problem)
    return compute_mean_error(problem, lambda run: run.states @ basis @ basis.T)


def galerkin_error(problem):
    """Return the mean error of the Galerkin model, or NaN if only part of the state is observed."""
    if problem.observed:
        return np.nan
    basis = compute_modes(problem)

    def reduced_rhs(x, params, u):
        return problem.rhs(basis @ x, params, u) @ basis

    def predict(run):
        x0 = run.states[0] @ basis
        # The model may diverge, which its error then shows.
        with np.errstate(all="ignore"):
            reduced = problems.simulate(reduced_rhs, run, x0, problem.stiff, rtol=1e-7, atol=1e-9)
            return reduced @ basis.T

    return compute_mean_error(problem, predict)


def jopinf_fit(problem, **options):
    """Fit the training runs with jopinf. The options may replace the problem's form and rank."""
    runs = [run.trajectory() for run in problem.train]
    settings = {"form": problem.form, "rank": problem.rank} | options
    return jopinf.fit(runs, **settings)


def jopinf_error(problem, rom):
    """Return the mean error of a ROM of jopinf on the test runs.

    The inputs are sampled finely, to be fair: `opinf` is given them as functions.
    """

    def predict(run):
        # A model with delays starts from several snapshots, and predicts from the last of them.
        delays = rom.model.delays
        x0 = run.states[: delays + 1] if delays else run.states[0]
        prediction = rom.predict(x0, run.ts[delays:], params=run.params, inputs=run.sample_input())
        return np.vstack([run.states[:delays], prediction.states])

    return compute_mean_error(problem, predict)


def _make_solver_options(problem):
    """Return the options of `solve_ivp` for `opinf`, with an event that stops a diverging run."""
    limit = 100 * max(np.linalg.norm(run.states, axis=1).max() for run in problem.train)

    def distance_to_limit(t, x, *_):
        return limit - np.abs(x).max()

    distance_to_limit.terminal = True
    return {"rtol": 1e-6, "atol": 1e-9, "method": "LSODA", "events": distance_to_limit}


def _make_input_function(run):
    """Return the run's input with time as its last axis, as `opinf` expects."""
    return lambda t: np.transpose(run.input(t))


def opinf_fit(problem, refine=True):
    """Fit the training runs with `opinf`, using LSODA and fourth-order differences.

    `opinf` searches 25 weights. With `refine`, it then optimises the weight from the best of those.
    """
    train, ts = problem.train, problem.train[0].ts
    operators = [OPERATORS[letters]() for letters in re.findall("AAp|.p?", problem.form)]
    if "p" in problem.form:
        rom_class, model_class = opinf.ParametricROM, opinf.models.ParametricContinuousModel
        parameter_arguments = [[np.array([run.params]) for run in train]]
    else:
        rom_class, model_class = opinf.ROM, opinf.models.ContinuousModel
        parameter_arguments = []
    rom = rom_class(
        basis=opinf.basis.PODBasis(num_vectors=problem.rank),
        ddt_estimator=opinf.ddt.UniformFiniteDifferencer(ts, "ord4"),
        model=model_class(operators, solver=opinf.lstsq.L2Solver()),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return rom.fit_regselect_continuous(
            np.logspace(-8, 4, 25),
            ts,
            *parameter_arguments,
            [run.states.T.copy() for run in train],
            input_functions=[_make_input_function(run) for run in train if run.input] or None,
            test_time_length=np.ptp(ts) / 2,
            gridsearch_only=not refine,
            **_make_solver_options(problem),
        )


def opinf_error(problem, rom):
    """Return the mean error of a ROM of `opinf` on the test runs."""

    def predict(run):
        params = [np.array([run.params])] if "p" in problem.form else []
        inputs = [_make_input_function(run)] if run.input else []
        solver_options = _make_solver_options(problem)
        return rom.predict(*params, run.states[0], run.ts, *inputs, **solver_options).T

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return compute_mean_error(problem, predict)


def measure_row(name, options, skip_peers, label=None):
    """Fit the named problem, with `options` for `jopinf.fit`, and return its line of the table."""
    problem, cells = problems.load(name), [f"{label or name:18}"]
    cells.append(f"projection error {projection_error(problem):8.2e}")
    if not skip_peers:
        cells.append(f"Galerkin {galerkin_error(problem):8.2e}")
        # On burgers, opinf's refinement takes minutes.
        rom = opinf_fit(problem, refine=name != "burgers")
        cells.append(f"opinf {opinf_error(problem, rom):8.2e}")
    with warnings.catch_warnings(record=True) as caught_warnings:
        warnings.simplefilter("always")
        start = time.perf_counter()
        rom = jopinf_fit(problem, **options)
        seconds, record = time.perf_counter() - start, rom.record
        cells.append(f"jopinf {jopinf_error(problem, rom):8.2e} ({seconds:3.0f} s)")
    cells.append(f"training {record.error:8.2e}  estimate {record.unseen_error or np.nan:8.2e}")
    cells.append(f"{record.method}, {record.derivative}, rank {rom.rank}")
    if trial := record.chosen:
        cells.append(f"{name_trial(trial)}, decoder {rom.basis.degree}")
    cells += sorted({warning.category.__name__ for warning in caught_warnings})
    return "  ".join(cells)


def main():
    parser = argparse.ArgumentParser(
        prog="python -m bench.unseen",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join(problems.PROBLEMS)}; by default all"
    )
    parser.add_argument("--ours", action="store_true", help="leave out Galerkin and opinf")
    parser.add_argument("--chosen", action="store_true", help="let jopinf choose form and rank")
    parser.add_argument(
        "--with",
        dest="options",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="pass this argument to jopinf.fit, with a Python literal as its value; repeatable",
    )
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    pairs = (option.split("=", 1) for option in args.options)
    options = {name: ast.literal_eval(value) for name, value in pairs}
    if args.chosen:
        options |= {"form": None, "rank": None}
    for name in args.names or problems.PROBLEMS:
        print(measure_row(name, options, skip_peers=args.ours), flush=True)
        remedies = {} if args.chosen else REMEDIES.get(name, {})
        for label, remedy in remedies.items():
            row = measure_row(name, options | remedy, skip_peers=True, label=f"  {label}")
            print(row, flush=True)


if __name__ == "__main__":
    main()
