"""The speed comparisons. Each side of a case sets itself up and returns `(work, quality)`.

Only `work()` is timed. `quality(result)` is the error that it reached, on which the sides must
agree.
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


def make_error_measure(runs):
    return lambda rom: compute_total_error(
        [rom.predict(r.states[0], r.ts, params=r.params).states for r in runs], runs
    )


def silence(function):
    def call():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return function()

    return call


def compute_heat_basis(runs):
    return jopinf.pod(
        runs, rank=5, inner_product=HEAT.mass, transform=jopinf.Transform(scale="norm")
    )[0]


def make_standard_grid(options):
    return cubic_heat.paper_grid(*((11, 7) if options.quick else (51, 31)))


def heat_standard(options):
    """Our time includes the POD; opinf is given the basis. Both apply the same bound."""
    runs = HEAT.training_runs()
    settings = cubic_heat.paper_settings("standard") | {
        "weights": make_standard_grid(options),
        "selection": jopinf.Selection(threshold=0, horizon=0),
    }
    return lambda: jopinf.fit(runs, HEAT.form, rank=5, **settings), make_error_measure(runs)


def heat_standard_opinf(options, tolerances=TIGHT_TOLERANCES):
    runs = HEAT.training_runs()
    basis = compute_heat_basis(runs)
    reduced = [np.asarray(basis.encode(run.states)).T for run in runs]
    kappas = [run.params for run in runs]

    def work():
        operators = [opinf.operators.AffineLinearOperator(1), opinf.operators.CubicOperator()]
        model = opinf.models.ParametricContinuousModel(operators, opinf.lstsq.TikhonovSolver())
        return opinf.ParametricROM(model).fit_regselect_continuous(
            make_standard_grid(options), runs[0].ts[:-1], kappas, [x[:, :-1] for x in reduced],
            ddts=[np.diff(x) / HEAT.dt for x in reduced],
            regularizer_factory=lambda w: np.repeat(w, [5, 35]), gridsearch_only=True, **tolerances,
        )  # fmt: skip

    def quality(rom):
        paths = [
            rom.predict(k, x[:, 0], runs[0].ts, **TIGHT_TOLERANCES).T
            for k, x in zip(kappas, reduced, strict=True)
        ]
        return compute_total_error(map(basis.decode, paths), runs)

    return silence(work), quality


def heat_standard_numba(options):
    """Like opinf, the loop is given the basis. Its first call compiles, as ours does."""
    from bench import loop

    runs, cubes = HEAT.training_runs(), np.array(list_monomial_modes(5, 3))
    basis, kappas = compute_heat_basis(runs), np.ravel([run.params for run in runs])
    states = np.stack([basis.encode(run.states) for run in runs])
    order = np.random.default_rng(0).permutation  # A good candidate then comes early.

    def work():
        features = np.concatenate([kappas[:, None, None] * states, states[..., cubes].prod(-1)], -1)
        rows = np.concatenate([features[:, :-1], np.diff(states, axis=1) / HEAT.dt], -1)
        triangle = np.linalg.qr(np.vstack(rows), mode="r")
        weights = np.repeat(order(make_standard_grid(options)), [5, 35], axis=1)
        radius = 5 * np.abs(states - states.mean(1, keepdims=True)).max()
        given = triangle, weights, cubes, kappas, np.array(runs[0].ts), states, radius
        return loop.sweep(*given, 1e-7, 1e-9 * np.abs(states).max())

    def quality(matrix):
        return make_error_measure(runs)(
            jopinf.ROM(jopinf.Model.of(HEAT.form, np.split(matrix, [5], 1)), basis)
        )

    return work, quality


def heat_nested(options):
    runs = HEAT.training_runs()
    settings = cubic_heat.paper_settings("nested") | {"basis": compute_heat_basis(runs)}
    return lambda: jopinf.fit(runs, HEAT.form, **settings), lambda rom: rom.record.levels[-1].score


def reduce_for_reference(basis, run, thetas):
    """The projection that `fit` also does, in NumPy."""
    scaled = run.states.reshape(len(run), -1) / np.asarray(basis.scale)
    states = scaled @ np.asarray(basis.dual)
    missed = scaled - states @ np.asarray(basis.vectors).T
    return reference.Run(run.ts, states, thetas, basis.inner_product.squared_norms(missed).sum())


def get_chosen_score(levels):
    return float(levels[-1].scores[levels[-1].choice])


def heat_nested_numpy(options):
    runs = HEAT.training_runs()
    basis = compute_heat_basis(runs)

    def work():
        reduced = [
            reduce_for_reference(basis, r, [reference.constant(*r.params), reference.constant(1.0)])
            for r in runs
        ]
        simulate = reference.adaptive(
            1e-8, 1e-10 * max(np.abs(run.states).max() for run in reduced)
        )
        grid = cubic_heat.paper_grid(6, 4)
        return reference.nested(
            reduced, [1, 3], grid, simulate, threshold=0.01, combine=max, updates=5, shift=True
        )

    return work, get_chosen_score


def prepare_ice_data(options):
    sheet = jopinf.problems.SyntheticIceSheet(20 if options.quick else 100)
    runs, table = ice_sheet.make_training_data(sheet)
    basis, _ = ice_sheet.compute_basis(runs, 4 if options.quick else 30)
    return sheet, runs, table, basis


def ice(options):
    sheet, runs, table, basis = prepare_ice_data(options)
    work = functools.partial(
        jopinf.fit,
        runs,
        ice_sheet.make_form(sheet, table),
        basis=basis,
        **ice_sheet.paper_settings("nested"),
    )
    return work, lambda rom: rom.record.levels[-1].score


def ice_numpy(options):
    sheet, runs, table, basis = prepare_ice_data(options)

    def years(ts):
        return np.eye(sheet.years.size - 1)[np.searchsorted(sheet.years, ts) - 1]

    def work():
        reduced = [
            reduce_for_reference(basis, run, [years, *[reference.constant(*row)] * 2])
            for run, row in zip(runs, table, strict=True)
        ]
        return reference.nested(
            reduced, [0, 0, 1], ice_sheet.WEIGHTS, reference.implicit_euler(ice_sheet.STEP_SIZE),
            threshold=0.01, combine=max, updates=1, trust=ice_sheet.EARLIER_FACTOR,
        )  # fmt: skip

    return work, get_chosen_score


def make_burgers_sweep(options):
    """Viscous Burgers on a ring, by Fourier collocation: five runs of steepening waves."""
    n, count, rank, weights = (128, 200, 10, 12) if options.quick else (256, 1000, 30, 100)
    z, waves, ts = 2 * np.pi * np.arange(n) / n, np.arange(n // 2 + 1), np.linspace(0, 4, count)

    def rate(t, u):
        return np.fft.irfft(-0.5j * waves * np.fft.rfft(u * u) - 0.03 * waves**2 * np.fft.rfft(u))

    runs = []
    for a in np.linspace(0.6, 1.0, 5):
        states = scipy.integrate.solve_ivp(
            rate, (0, 4), 1 + a * np.sin(z), t_eval=ts, rtol=1e-9, atol=1e-11
        ).y.T
        runs.append(jopinf.Trajectory(ts, states))
    return runs, rank, np.logspace(-3, 3, weights)


def quadratic(options):
    runs, rank, weights = make_burgers_sweep(options)
    settings = {"selection": jopinf.Selection(threshold=0, horizon=0)}
    return lambda: jopinf.fit(
        runs, "AH", rank=rank, method="standard", weights=weights, derivative=4, **settings
    ), make_error_measure(runs)


def quadratic_opinf(options, tolerances=TIGHT_TOLERANCES):
    runs, rank, weights = make_burgers_sweep(options)

    def work():
        rom = opinf.ROM(
            basis=opinf.basis.PODBasis(num_vectors=rank),
            ddt_estimator=opinf.ddt.UniformFiniteDifferencer(runs[0].ts, "ord4"),
            model=opinf.models.ContinuousModel("AH", solver=opinf.lstsq.L2Solver()),
        )
        return rom.fit_regselect_continuous(
            weights, runs[0].ts, [r.states.T for r in runs], gridsearch_only=True, **tolerances
        )

    return silence(work), lambda rom: compute_total_error(
        [rom.predict(r.states[0], r.ts, **TIGHT_TOLERANCES).T for r in runs], runs
    )


def small_file(options, fewer=0):
    """With `fewer`, each call has another number of snapshots, all within one size class."""
    data = public_data.SETS["burgers"]
    run = data.load(options.data)
    train, calls = public_data.training_part(run), itertools.count()

    def work():
        return jopinf.fit(
            train[: len(train) - fewer * (next(calls) % 20)], data.form, rank=data.rank
        )

    return work, lambda rom: public_data.jopinf_errors(rom, run, train)[0]


def small_file_opinf(options):
    data = public_data.SETS["burgers"]
    run = data.load(options.data)
    train = public_data.training_part(run)
    work = functools.partial(public_data.opinf_fit, data, train)
    return work, lambda rom: public_data.opinf_errors(rom, run, train)[0]


def stiff(options):
    problem = problems.load("heat" if options.quick else "burgers")
    return lambda: unseen.jopinf_fit(problem), functools.partial(unseen.jopinf_error, problem)


def choice(options, name, **given):
    problem = problems.load("heat" if options.quick else name)
    work = functools.partial(unseen.jopinf_fit, problem, **given)
    return silence(work), functools.partial(unseen.jopinf_error, problem)


def make_choice_sides(name):
    return {
        "jopinf": functools.partial(choice, name=name, form=None, rank=None),
        "jopinf, form given": functools.partial(choice, name=name),
    }


def stiff_opinf(options):
    problem = problems.load("heat" if options.quick else "burgers")
    work = functools.partial(unseen.opinf_fit, problem, refined=False)
    return work, functools.partial(unseen.opinf_error, problem)


def ring(options, method):
    problem, rank = problems.load("ring"), 10 if options.quick else 30
    work = functools.partial(unseen.jopinf_fit, problem, rank=rank, method=method)
    return silence(work), lambda rom: rom.record.error


def simulate_many_runs(options):
    """Viscous Burgers on a ring at 64 viscosities: one run each, for a ROM of its own."""
    z, waves, ts = 2 * np.pi * np.arange(64) / 64, np.arange(33), np.linspace(0, 2, 100)

    def solved(nu):
        def rate(t, u):
            return np.fft.irfft(-0.5j * waves * np.fft.rfft(u * u) - nu * waves**2 * np.fft.rfft(u))

        return scipy.integrate.solve_ivp(rate, (0, 2), np.sin(z), t_eval=ts, rtol=1e-8).y.T

    snapshots = np.stack([solved(nu) for nu in np.linspace(0.1, 0.4, 4 if options.quick else 64)])
    runs = [jopinf.Trajectory(ts, states) for states in snapshots]
    return runs, snapshots, functools.partial(compute_total_error, runs=runs)


def fits_under_vmap(options):
    runs, snapshots, quality = simulate_many_runs(options)
    ts = runs[0].ts

    def whole_fit(states):
        modes = kernels.pod(states, 4)
        missed = ((states - states @ modes @ modes.T) ** 2).sum(1)
        data = kernels.pack(jopinf.Trajectory(ts, states @ modes), "AH", residuals=[missed])
        model = kernels.nested(kernels.prepare(data)).model
        return kernels.rollout(model, states[0] @ modes, ts).states @ modes.T

    return functools.partial(jax.jit(jax.vmap(whole_fit)), snapshots), quality


def fits_in_a_loop(options):
    runs, _, quality = simulate_many_runs(options)

    def whole_fit(run):
        rom = jopinf.fit(run, "AH", rank=4, method="nested", derivative=4)
        return rom.predict(run.states[0], run.ts).states

    return silence(lambda: list(map(whole_fit, runs))), quality


def make_prediction_sides(count):
    sides = make_opinf_sides(
        functools.partial(predictions, count=count),
        functools.partial(predictions_opinf, count=count),
    )
    if count == 1:
        sides["jopinf under jit"] = functools.partial(predictions, count=1, jitted=True)
    if importlib.util.find_spec("heyoka"):
        sides["heyoka"] = functools.partial(predictions_heyoka, count=count)
    return sides


@dataclasses.dataclass(frozen=True)
class Case:
    title: str
    sides: dict  # ours first
    needs_data: bool = False


def make_opinf_sides(ours, theirs):
    loose = functools.partial(theirs, tolerances={})
    return {
        "jopinf": ours,
        "opinf": functools.partial(theirs, tolerances=TIGHT_TOLERANCES),
        "opinf, rtol 1e-3": loose,
    }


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
            "jopinf, new lengths": functools.partial(small_file, fewer=1),
        },
        True,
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
