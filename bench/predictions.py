"""The sides of the cases `predict` and `predict-many`, which time predictions of one heat ROM.

`bench.cases` explains what a side is. All sides integrate the same operators over `TIMES`, and
return reduced states.
"""

import dataclasses
import functools

import jax
import numpy as np
import opinf

import jopinf
from examples import cubic_heat
from examples.cubic_heat import HEAT
from jopinf.model.terms import list_monomial_modes

TIGHT_TOLERANCES = {"rtol": 1e-8, "atol": 1e-10}
TIMES = np.linspace(0, 1, 1001)


def compute_total_error(predicted, runs):
    """Return the relative Frobenius error of the predicted states, over all runs together."""
    errors = [
        np.linalg.norm(np.asarray(states) - run.states)
        for states, run in zip(predicted, runs, strict=True)
    ]
    norms = [np.linalg.norm(run.states) for run in runs]
    return float(np.linalg.norm(errors) / np.linalg.norm(norms))


def prepare_heat_rom(options, count):
    """Fit the ROM that all sides use.

    Returns:
        The ROM, the values of κ to predict at, and a function that takes the reduced states at all
        those κ and returns the error at the first.
    """
    settings = cubic_heat.paper_settings("standard")
    rom = jopinf.fit(HEAT.training_runs(), HEAT.form, rank=5, **settings)
    rom = dataclasses.replace(rom, integrator=jopinf.Integrator(**TIGHT_TOLERANCES))
    kappas = np.logspace(-2, -1, min(count, 48) if options.quick else count)
    truth = HEAT.solve(kappas[0])

    def measure_error(rollouts):
        return compute_total_error([rom.basis.decode(rollouts[0])], [truth])

    return rom, kappas, measure_error


def predictions(options, count, use_jit=False):
    """Set up jopinf's predictions. More than one always run under `jit` and `vmap`."""
    rom, kappas, measure_error = prepare_heat_rom(options, count)
    x0 = HEAT.initial_state

    def predict(kappa):
        return rom.predict(x0, TIMES, params=kappa).reduced

    if count > 1:
        return functools.partial(jax.jit(jax.vmap(predict)), kappas), measure_error
    predict_once = jax.jit(predict) if use_jit else predict
    return lambda: [predict_once(kappas[0])], measure_error


def predictions_opinf(options, count, tolerances):
    """Set up the predictions in `opinf`, one after another."""
    rom, kappas, measure_error = prepare_heat_rom(options, count)
    linear, cubic = map(np.asarray, rom.operators)
    operators = [
        opinf.operators.AffineLinearOperator(1, entries=[linear]),
        opinf.operators.CubicOperator(cubic),
    ]
    model = opinf.models.ParametricContinuousModel(operators)
    x0 = np.asarray(rom.basis.encode(HEAT.initial_state))
    if tolerances:
        # jopinf's `atol` is relative to the size of the reduced states, but SciPy's is absolute.
        tolerances = tolerances | {"atol": tolerances["atol"] * float(rom.model.scale)}

    def work():
        return [model.predict([kappa], x0, TIMES, **tolerances).T for kappa in kappas]

    return work, measure_error


def predictions_heyoka(options, count):
    """Set up the predictions in heyoka's Taylor integrator, in SIMD batches of the size it advises.

    Like jopinf's, its first call includes the compilation.
    """
    import heyoka

    rom, kappas, measure_error = prepare_heat_rom(options, count)
    linear, cubic = map(np.asarray, rom.operators)
    x0 = np.asarray(rom.basis.encode(HEAT.initial_state))
    batch_size = min(count, heyoka.recommended_simd_size())
    heyoka.llvm_state.set_diskcache_enabled(False)

    @functools.cache
    def compile_integrator():
        x = np.array(heyoka.make_vars(*(f"x{i}" for i in range(x0.size))))
        cubes = x[list_monomial_modes(x0.size, 3)].prod(1)
        rates = [
            heyoka.par[0] * heyoka.sum(list(linear_row * x)) + heyoka.sum(list(cubic_row * cubes))
            for linear_row, cubic_row in zip(linear, cubic, strict=True)
        ]
        system, tolerance = list(zip(x, rates, strict=True)), TIGHT_TOLERANCES["rtol"]
        if batch_size == 1:
            return heyoka.taylor_adaptive(system, x0, tol=tolerance)
        starts = np.outer(x0, np.ones(batch_size))
        return heyoka.taylor_adaptive_batch(system, starts, tol=tolerance)

    def work():
        solver, rollouts, grid = compile_integrator(), [], np.outer(TIMES, np.ones(batch_size))
        for batch in kappas.reshape(-1, batch_size):
            solver.state.T[:], solver.pars[:] = x0, batch
            # The states are the last item that `propagate_grid` returns.
            if batch_size == 1:
                solver.time = 0.0
                rollouts.append(solver.propagate_grid(TIMES)[-1])
            else:
                solver.set_time(0.0)
                rollouts.extend(np.moveaxis(solver.propagate_grid(grid)[-1], -1, 0))
        return rollouts

    return work, measure_error
