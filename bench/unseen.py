"""Errors on unseen runs: the basis's floor, the intrusive Galerkin model, `opinf` and jopinf.

python -m bench.unseen [NAME…] [--ours] [--chosen] [--with "refine=True"]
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

SYMMETRIC, SKEW = (jopinf.Term(1, structure=name) for name in ("symmetric", "skew"))
# What an engineer knows of the problems that no choice of weights cures.
REMEDIES = {
    "advection": {
        "structure": {"form": [SYMMETRIC, jopinf.Term(1, jopinf.Params(), structure="skew")]}
    },
    "wave_displacement": {"order=2": {"order": 2}, "delays=1": {"delays": 1, "discrete": True}},
    "kdv": {"structure": {"form": [SKEW, jopinf.Term(2, energy_preserving=True)]}},
}


def compute_mean_error(problem, predict):
    return float(np.mean([run.error(predict(run)) for run in problem.test]))


def compute_modes(problem):
    snapshots = np.vstack([run.states for run in problem.train])
    return np.linalg.svd(snapshots, full_matrices=False).Vh[: problem.rank].T


def projection_error(problem):
    basis = compute_modes(problem)
    return compute_mean_error(problem, lambda run: run.states @ basis @ basis.T)


def galerkin_error(problem):
    """NaN where the state is only partly observed."""
    if problem.observed:
        return np.nan
    basis = compute_modes(problem)

    def predict(run):
        def rate(x, params, u):
            return problem.rhs(basis @ x, params, u) @ basis

        start = run.states[0] @ basis
        with np.errstate(all="ignore"):  # it may diverge
            return (
                problems.simulate(rate, run, start, problem.stiff, rtol=1e-7, atol=1e-9) @ basis.T
            )

    return compute_mean_error(problem, predict)


def jopinf_fit(problem, **options):
    runs = [run.trajectory() for run in problem.train]
    return jopinf.fit(runs, **{"form": problem.form, "rank": problem.rank} | options)


def jopinf_error(problem, rom):
    """Test inputs are sampled finely, since `opinf` is given their functions."""

    def predict(run):
        fine = np.linspace(run.ts[0], run.ts[-1], 2001)
        inputs = run.input and jopinf.kernels.Samples(fine, run.input(fine).reshape(fine.size, -1))
        delays = rom.model.delays
        x0 = run.states[: delays + 1] if delays else run.states[0]
        found = rom.predict(x0, run.ts[delays:], params=run.params, inputs=inputs)
        return np.vstack([run.states[:delays], found.states])

    return compute_mean_error(problem, predict)


def _make_solver_options(problem):
    limit = 100 * max(np.linalg.norm(run.states, axis=1).max() for run in problem.train)

    def blown(t, x, *_):
        return limit - np.abs(x).max()

    blown.terminal = True
    return {"rtol": 1e-6, "atol": 1e-9, "method": "LSODA", "events": blown}


def _make_input_function(run):
    return lambda t: np.transpose(run.input(t))


def opinf_fit(problem, refined=True):
    """Its own search over 25 weights, with LSODA and fourth-order differences."""
    train, ts = problem.train, problem.train[0].ts
    terms = [OPERATORS[name]() for name in re.findall("AAp|.p?", problem.form)]
    parametric = "p" in problem.form
    model = opinf.models.ParametricContinuousModel if parametric else opinf.models.ContinuousModel
    rom = (opinf.ParametricROM if parametric else opinf.ROM)(
        basis=opinf.basis.PODBasis(num_vectors=problem.rank),
        ddt_estimator=opinf.ddt.UniformFiniteDifferencer(ts, "ord4"),
        model=model(terms, solver=opinf.lstsq.L2Solver()),
    )
    params = [[np.array([run.params]) for run in train]] if parametric else []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return rom.fit_regselect_continuous(
            np.logspace(-8, 4, 25), ts, *params, [run.states.T.copy() for run in train],
            input_functions=[_make_input_function(run) for run in train if run.input] or None,
            test_time_length=np.ptp(ts) / 2, gridsearch_only=not refined, **_make_solver_options(problem),
        )  # fmt: skip


def opinf_error(problem, rom):
    def predict(run):
        params = [np.array([run.params])] if "p" in problem.form else []
        inputs = [_make_input_function(run)] if run.input else []
        return rom.predict(
            *params, run.states[0], run.ts, *inputs, **_make_solver_options(problem)
        ).T

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return compute_mean_error(problem, predict)


def measure_row(name, ours_only, options, label=None):
    problem, cells = problems.load(name), [f"{label or name:18}"]
    cells.append(f"floor {projection_error(problem):8.2e}")
    if not ours_only:
        cells.append(f"Galerkin {galerkin_error(problem):8.2e}")
        rom = opinf_fit(problem, refined=name != "burgers")  # there its refinement takes minutes
        cells.append(f"opinf {opinf_error(problem, rom):8.2e}")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        start = time.perf_counter()
        rom = jopinf_fit(problem, **options)
        seconds, record = time.perf_counter() - start, rom.record
        cells.append(f"jopinf {jopinf_error(problem, rom):8.2e} ({seconds:3.0f} s)")
    cells.append(f"training {record.error:8.2e}  estimate {record.unseen_error or np.nan:8.2e}")
    cells.append(f"{record.method}, {record.derivative}, rank {rom.rank}")
    if trial := record.chosen:
        cells.append(f"{name_trial(trial)}, decoder {rom.basis.degree}")
    return "  ".join(cells + sorted({warning.category.__name__ for warning in said}))


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.unseen", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(problems.PROBLEMS)}; by default all"
    )
    parser.add_argument("--ours", action="store_true", help="leave out the peers")
    parser.add_argument("--chosen", action="store_true", help="give jopinf no form and no rank")
    parser.add_argument("--with", dest="options", action="append", default=[], help="for fit")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    pairs = (option.split("=", 1) for option in arguments.options)
    options = {name: ast.literal_eval(value) for name, value in pairs}
    options |= {"form": None, "rank": None} if arguments.chosen else {}
    for name in arguments.names or problems.PROBLEMS:
        print(measure_row(name, arguments.ours, options), flush=True)
        for label, cure in {} if arguments.chosen else REMEDIES.get(name, {}).items():
            print(measure_row(name, True, options | cure, f"  {label}"), flush=True)


if __name__ == "__main__":
    main()
