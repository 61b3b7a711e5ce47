"""The comparisons of speed that `python -m bench` runs. `CASES`, at the end, lists them.

A case has several sides, which are implementations of the same task. A side is a function that
takes the command's options, prepares its data, and returns two functions:

- `work()` does the task. Only this call is timed.
- `measure_error(result)` returns the error of what `work` returned, which shows that the faster
  side is not simply less accurate.

A side's function is named after its task. The suffix `_opinf`, `_numpy` or `_numba` marks a peer.
"""

import dataclasses
import functools
import importlib.util
import itertools
import warnings

import jax
import numpy as np
import opinf
import scipy.integrate

import jopinf
from bench import problems, public_data, unseen
from bench.predictions import (
    TIGHT_TOLERANCES,
    compute_total_error,
    predictions,
    predictions_heyoka,
    predictions_opinf,
)
from examples import cubic_heat, ice_sheet
from examples.cubic_heat import HEAT
from jopinf import kernels
from jopinf.model.terms import list_monomial_modes
from tests import reference

# The heat ROM of rank 5 has this many linear and cubic monomials.
HEAT_COLUMNS = [5, 35]


def make_error_measure(runs):
    """Return a function that computes a ROM's relative error over all these runs."""

    def measure_error(rom):
        predicted = [rom.predict(run.states[0], run.ts, params=run.params).states for run in runs]
        return compute_total_error(predicted, runs)

    return measure_error


def silence(work):
    """Return a version of `work` that shows no warnings."""

    def silent_work():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return work()

    return silent_work


def compute_heat_basis(runs):
    transform = jopinf.Transform(scale="norm")
    basis, _ = jopinf.pod(runs, rank=5, inner_product=HEAT.mass, transform=transform)
    return basis


def make_standard_grid(options):
    return cubic_heat.paper_grid(11, 7) if options.quick else cubic_heat.paper_grid(51, 31)


def heat_standard(options):
    """Set up jopinf's search of the paper's 1,581 weights, with standard OpInf on the heat problem.

    The time includes the POD, although the peers are given the basis. All sides reject a candidate
    whose states leave the same bound.
    """
    runs = HEAT.training_runs()
    settings = cubic_heat.paper_settings("standard") | {
        "weights": make_standard_grid(options),
        "selection": jopinf.Selection(threshold=0, horizon=0),
    }
    return lambda: jopinf.fit(runs, HEAT.form, rank=5, **settings), make_error_measure(runs)


def heat_standard_opinf(options, tolerances=TIGHT_TOLERANCES):
    """Set up the search of `heat_standard` in `opinf`, with the same forward differences."""
    runs = HEAT.training_runs()
    basis = compute_heat_basis(runs)
    # opinf holds snapshots in columns.
    reduced = [np.asarray(basis.encode(run.states)).T for run in runs]
    kappas = [run.params for run in runs]

    def work():
        operators = [opinf.operators.AffineLinearOperator(1), opinf.operators.CubicOperator()]
        model = opinf.models.ParametricContinuousModel(operators, opinf.lstsq.TikhonovSolver())
        return opinf.ParametricROM(model).fit_regselect_continuous(
            make_standard_grid(options),
            runs[0].ts[:-1],
            kappas,
            [states[:, :-1] for states in reduced],
            ddts=[np.diff(states) / HEAT.dt for states in reduced],
            regularizer_factory=lambda weights: np.repeat(weights, HEAT_COLUMNS),
            gridsearch_only=True,
            **tolerances,
        )

    def measure_error(rom):
        rollouts = [
            rom.predict(kappa, states[:, 0], runs[0].ts, **TIGHT_TOLERANCES).T
            for kappa, states in zip(kappas, reduced, strict=True)
        ]
        return compute_total_error(map(basis.decode, rollouts), runs)

    return silence(work), measure_error


def heat_standard_numba(options):
    """Set up the search of `heat_standard` in `bench.loop`, whose first call also compiles."""
    from bench import loop

    runs, cubes = HEAT.training_runs(), np.array(list_monomial_modes(5, 3))
    basis, kappas = compute_heat_basis(runs), np.ravel([run.params for run in runs])
    states = np.stack([basis.encode(run.states) for run in runs])
    # In a random order a good candidate comes early, so that most roll-outs can stop early.
    shuffle = np.random.default_rng(0).permutation

    def work():
        features = np.concatenate([kappas[:, None, None] * states, states[..., cubes].prod(-1)], -1)
        rows = np.concatenate([features[:, :-1], np.diff(states, axis=1) / HEAT.dt], -1)
        triangle = np.linalg.qr(np.vstack(rows), mode="r")
        weights = np.repeat(shuffle(make_standard_grid(options)), HEAT_COLUMNS, axis=1)
        radius = 5 * np.abs(states - states.mean(1, keepdims=True)).max()
        ts, rtol, atol = np.array(runs[0].ts), 1e-7, 1e-9 * np.abs(states).max()
        return loop.sweep(triangle, weights, cubes, kappas, ts, states, radius, rtol, atol)

    def measure_error(matrix):
        model = jopinf.Model.of(HEAT.form, np.split(matrix, [5], axis=1))
        return make_error_measure(runs)(jopinf.ROM(model, basis))

    return work, measure_error


def get_final_score(rom):
    return rom.record.levels[-1].score


def heat_nested(options):
    """Set up the paper's nested fit of the heat problem, on a given basis."""
    runs = HEAT.training_runs()
    settings = cubic_heat.paper_settings("nested") | {"basis": compute_heat_basis(runs)}
    return lambda: jopinf.fit(runs, HEAT.form, **settings), get_final_score


def reduce_for_reference(basis, run, thetas):
    """Project a run in NumPy as `fit` does, and return it as a run of `tests.reference`.

    `thetas` holds a function of time for each term, which returns the term's coefficients.
    """
    scaled = run.states.reshape(len(run), -1) / np.asarray(basis.scale)
    reduced = scaled @ np.asarray(basis.dual)
    residuals = scaled - reduced @ np.asarray(basis.vectors).T
    squared_projection_error = basis.inner_product.squared_norms(residuals).sum()
    return reference.Run(run.ts, reduced, thetas, squared_projection_error)


def get_chosen_score(levels):
    """Return the score of the final model of `reference.nested`."""
    return float(levels[-1].scores[levels[-1].choice])


def heat_nested_numpy(options):
    """Set up the fit of `heat_nested` in the tests' NumPy version of the method."""
    runs = HEAT.training_runs()
    basis = compute_heat_basis(runs)

    def work():
        reduced = []
        for run in runs:
            thetas = [reference.constant(*run.params), reference.constant(1.0)]
            reduced.append(reduce_for_reference(basis, run, thetas))
        largest_entry = max(np.abs(run.states).max() for run in reduced)
        simulate = reference.adaptive(1e-8, 1e-10 * largest_entry)
        degrees, grid = [1, 3], cubic_heat.paper_grid(6, 4)
        return reference.nested(
            reduced, degrees, grid, simulate, threshold=0.01, combine=max, updates=5, shift=True
        )

    return work, get_chosen_score


def prepare_ice_data(options):
    """Return the ice sheet's solver, its training runs, their coefficients θ, and the basis."""
    sheet = jopinf.problems.SyntheticIceSheet(20 if options.quick else 100)
    runs, theta_table = ice_sheet.make_training_data(sheet)
    basis, _ = ice_sheet.compute_basis(runs, 4 if options.quick else 30)
    return sheet, runs, theta_table, basis


def ice(options):
    """Set up the paper's nested fit of the synthetic ice sheet, on a given basis."""
    sheet, runs, theta_table, basis = prepare_ice_data(options)
    form, settings = ice_sheet.make_form(sheet, theta_table), ice_sheet.paper_settings("nested")
    return functools.partial(jopinf.fit, runs, form, basis=basis, **settings), get_final_score


def ice_numpy(options):
    """Set up the fit of `ice` in the tests' NumPy version of the method."""
    sheet, runs, theta_table, basis = prepare_ice_data(options)

    def indicate_year(ts):
        """Return a row for each time, which is 1 in the column of its year and 0 elsewhere."""
        return np.eye(sheet.years.size - 1)[np.searchsorted(sheet.years, ts) - 1]

    def work():
        reduced = []
        for run, row in zip(runs, theta_table, strict=True):
            theta = reference.constant(*row)
            reduced.append(reduce_for_reference(basis, run, [indicate_year, theta, theta]))
        degrees, simulate = [0, 0, 1], reference.implicit_euler(ice_sheet.STEP_SIZE)
        return reference.nested(
            reduced,
            degrees,
            ice_sheet.WEIGHTS,
            simulate,
            threshold=0.01,
            combine=max,
            updates=1,
            trust=ice_sheet.EARLIER_FACTOR,
        )

    return work, get_chosen_score


def solve_burgers(viscosity, u0, ts, **tolerances):
    """Return snapshots of u_t = ν u_zz − u u_z on a ring of length 2π, by Fourier collocation."""
    k = np.arange(u0.size // 2 + 1)

    def rate(t, u):
        return np.fft.irfft(-0.5j * k * np.fft.rfft(u * u) - viscosity * k**2 * np.fft.rfft(u))

    return scipy.integrate.solve_ivp(rate, (0, ts[-1]), u0, t_eval=ts, **tolerances).y.T


def make_burgers_sweep(options):
    """Return five runs of steepening waves on a ring, the rank to fit, and the weights to try."""
    n, snapshots, rank, candidates = (128, 200, 10, 12) if options.quick else (256, 1000, 30, 100)
    z, ts = 2 * np.pi * np.arange(n) / n, np.linspace(0, 4, snapshots)
    runs = []
    for amplitude in np.linspace(0.6, 1.0, 5):
        states = solve_burgers(0.03, 1 + amplitude * np.sin(z), ts, rtol=1e-9, atol=1e-11)
        runs.append(jopinf.Trajectory(ts, states))
    return runs, rank, np.logspace(-3, 3, candidates)


def quadratic(options):
    """Set up jopinf's search of 100 weights for a quadratic model of rank 30."""
    runs, rank, weights = make_burgers_sweep(options)
    selection = jopinf.Selection(threshold=0, horizon=0)
    settings = {"method": "standard", "weights": weights, "derivative": 4, "selection": selection}
    return lambda: jopinf.fit(runs, "AH", rank=rank, **settings), make_error_measure(runs)


def quadratic_opinf(options, tolerances=TIGHT_TOLERANCES):
    """Set up the search of `quadratic` in `opinf`. Both sides compute the POD."""
    runs, rank, weights = make_burgers_sweep(options)

    def work():
        rom = opinf.ROM(
            basis=opinf.basis.PODBasis(num_vectors=rank),
            ddt_estimator=opinf.ddt.UniformFiniteDifferencer(runs[0].ts, "ord4"),
            model=opinf.models.ContinuousModel("AH", solver=opinf.lstsq.L2Solver()),
        )
        return rom.fit_regselect_continuous(
            weights, runs[0].ts, [run.states.T for run in runs], gridsearch_only=True, **tolerances
        )

    def measure_error(rom):
        predicted = [rom.predict(run.states[0], run.ts, **TIGHT_TOLERANCES).T for run in runs]
        return compute_total_error(predicted, runs)

    return silence(work), measure_error


def small_file(options, dropped_per_call=0):
    """Set up a default fit of the public Burgers data, with the training error as its error.

    With `dropped_per_call=1`, the calls cycle through 20 numbers of snapshots. jopinf pads them all
    to the same length, so they should need no new compilation.
    """
    data_set = public_data.SETS["burgers"]
    run = data_set.load(options.data)
    train, calls = public_data.training_part(run), itertools.count()

    def work():
        length = len(train) - dropped_per_call * (next(calls) % 20)
        return jopinf.fit(train[:length], data_set.form, rank=data_set.rank)

    def measure_error(rom):
        training_error, _ = public_data.jopinf_errors(rom, run, train)
        return training_error

    return work, measure_error


def small_file_opinf(options):
    """Set up the fit of `small_file` in `opinf`."""
    data_set = public_data.SETS["burgers"]
    run = data_set.load(options.data)
    train = public_data.training_part(run)

    def measure_error(rom):
        training_error, _ = public_data.opinf_errors(rom, run, train)
        return training_error

    return functools.partial(public_data.opinf_fit, data_set, train), measure_error


def stiff(options):
    """Set up a default fit of the stiff Burgers problem, with its error on unseen runs."""
    problem = problems.load("heat" if options.quick else "burgers")
    return lambda: unseen.jopinf_fit(problem), functools.partial(unseen.jopinf_error, problem)


def stiff_opinf(options):
    """Set up the fit of `stiff` in `opinf`, which only searches its grid of weights."""
    problem = problems.load("heat" if options.quick else "burgers")
    work = functools.partial(unseen.opinf_fit, problem, refine=False)
    return work, functools.partial(unseen.opinf_error, problem)


def choice(options, name, **settings):
    """Set up a fit of the named problem with these settings, with its error on unseen runs."""
    problem = problems.load("heat" if options.quick else name)
    work = functools.partial(unseen.jopinf_fit, problem, **settings)
    return silence(work), functools.partial(unseen.jopinf_error, problem)


def make_choice_sides(name):
    """Return two sides: a fit that chooses the form and the rank, and a fit that is given both."""
    return {
        "jopinf": functools.partial(choice, name=name, form=None, rank=None),
        "jopinf, form given": functools.partial(choice, name=name),
    }


def ring(options, method):
    """Set up a fit of rank 30 of Burgers on a ring, with the training error as its error."""
    problem, rank = problems.load("ring"), 10 if options.quick else 30
    work = functools.partial(unseen.jopinf_fit, problem, rank=rank, method=method)
    return silence(work), lambda rom: rom.record.error


def simulate_many_runs(options):
    """Simulate Burgers on a ring at 64 viscosities. Each run is to get a ROM of its own.

    Returns:
        The runs, their snapshots as one array, and a function that computes the error of
        predictions of all the runs.
    """
    z, ts = 2 * np.pi * np.arange(64) / 64, np.linspace(0, 2, 100)
    viscosities = np.linspace(0.1, 0.4, 4 if options.quick else 64)
    snapshots = np.stack([solve_burgers(nu, np.sin(z), ts, rtol=1e-8) for nu in viscosities])
    runs = [jopinf.Trajectory(ts, states) for states in snapshots]
    return runs, snapshots, functools.partial(compute_total_error, runs=runs)


def fits_under_vmap(options):
    """Set up 64 fits and predictions as one compiled program, built from `jopinf.kernels`."""
    runs, snapshots, measure_error = simulate_many_runs(options)
    ts = runs[0].ts

    def fit_and_predict(states):
        modes = kernels.pod(states, 4)
        residuals = ((states - states @ modes @ modes.T) ** 2).sum(1)
        data = kernels.pack(jopinf.Trajectory(ts, states @ modes), "AH", residuals=[residuals])
        model = kernels.nested(kernels.prepare(data)).model
        return kernels.rollout(model, states[0] @ modes, ts).states @ modes.T

    return functools.partial(jax.jit(jax.vmap(fit_and_predict)), snapshots), measure_error


def fits_in_a_loop(options):
    """Set up the fits and predictions of `fits_under_vmap` as a Python loop over `jopinf.fit`."""
    runs, _, measure_error = simulate_many_runs(options)

    def fit_and_predict(run):
        rom = jopinf.fit(run, "AH", rank=4, method="nested", derivative=4)
        return rom.predict(run.states[0], run.ts).states

    return silence(lambda: [fit_and_predict(run) for run in runs]), measure_error


def make_opinf_sides(jopinf_side, opinf_side):
    """Return three sides: jopinf, and `opinf` at tight and at its default tolerances."""
    return {
        "jopinf": jopinf_side,
        "opinf": functools.partial(opinf_side, tolerances=TIGHT_TOLERANCES),
        "opinf, rtol 1e-3": functools.partial(opinf_side, tolerances={}),
    }


def make_prediction_sides(count):
    """Return the sides that make `count` predictions. heyoka is one if it is installed."""
    sides = make_opinf_sides(
        functools.partial(predictions, count=count),
        functools.partial(predictions_opinf, count=count),
    )
    if count == 1:
        sides["jopinf under jit"] = functools.partial(predictions, count=1, use_jit=True)
    if importlib.util.find_spec("heyoka"):
        sides["heyoka"] = functools.partial(predictions_heyoka, count=count)
    return sides


@dataclasses.dataclass(frozen=True)
class Case:
    """A comparison of several implementations of one task.

    Attributes:
        title: The heading of the printed table.
        sides: The sides by name. The first is `"jopinf"`, whose error is checked against that of
            the second.
        needs_data: True if the case reads the public data.
    """

    title: str
    sides: dict
    needs_data: bool = False


CASES = {
    "standard": Case(
        "Heat, standard OpInf, 1,581 weights",
        make_opinf_sides(heat_standard, heat_standard_opinf) | {"numba": heat_standard_numba},
    ),
    "nested": Case(
        "Heat, nested, 24 weights, 5 updates", {"jopinf": heat_nested, "NumPy": heat_nested_numpy}
    ),
    "quadratic": Case(
        "Burgers, r = 30, 5,000 snapshots, 100 weights",
        make_opinf_sides(quadratic, quadratic_opinf),
    ),
    "stiff": Case("Default fit on stiff Burgers", {"jopinf": stiff, "opinf": stiff_opinf}),
    "small": Case(
        "Default fit on a small Burgers file",
        {
            "jopinf": small_file,
            "opinf": small_file_opinf,
            "jopinf, new lengths": functools.partial(small_file, dropped_per_call=1),
        },
        needs_data=True,
    ),
    "choose": Case("fit(runs) on stiff Burgers, with nothing given", make_choice_sides("burgers")),
    "choose-mild": Case(
        "fit(runs) on Fisher's equation, with nothing given", make_choice_sides("fisher")
    ),
    "methods": Case(
        "Default fit of Burgers on a ring, r = 30",
        {
            "jopinf": functools.partial(ring, method="auto"),
            "jopinf, standard": functools.partial(ring, method="standard"),
        },
    ),
    "many-fits": Case(
        "64 whole fits, from snapshots to prediction, under one vmap",
        {"jopinf": fits_under_vmap, "jopinf, fit in a loop": fits_in_a_loop},
    ),
    "predict": Case("One heat prediction", make_prediction_sides(1)),
    "predict-many": Case("1,000 heat predictions", make_prediction_sides(1000)),
    "ice": Case("Synthetic ice sheet, nested, r = 30", {"jopinf": ice, "NumPy": ice_numpy}),
}
