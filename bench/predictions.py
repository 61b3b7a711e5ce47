"""The sides of the comparisons that time predictions, as `bench.cases` describes them."""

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


def compute_total_error(predictions, runs):
    misses = [
        np.linalg.norm(np.asarray(p) - run.states) for p, run in zip(predictions, runs, strict=True)
    ]
    return float(
        np.linalg.norm(misses) / np.linalg.norm([np.linalg.norm(run.states) for run in runs])
    )


def prepare_heat_rom(options, count):
    """The ROM, the κ to predict at, and the quality of the reduced states at the first κ."""
    settings = cubic_heat.paper_settings("standard")
    rom = jopinf.fit(HEAT.training_runs(), HEAT.form, rank=5, **settings)
    rom = dataclasses.replace(rom, integrator=jopinf.Integrator(**TIGHT_TOLERANCES))
    kappas = np.logspace(-2, -1, min(count, 48) if options.quick else count)
    truth = HEAT.solve(kappas[0])
    return rom, kappas, lambda paths: compute_total_error([rom.basis.decode(paths[0])], [truth])


def predictions(options, count, jitted=False):
    (rom, kappas, quality), x0 = prepare_heat_rom(options, count), HEAT.initial_state

    def one(kappa):
        return rom.predict(x0, TIMES, params=kappa).reduced

    if count > 1:
        return functools.partial(jax.jit(jax.vmap(one)), kappas), quality
    call = jax.jit(one) if jitted else one
    return lambda: [call(kappas[0])], quality


def predictions_opinf(options, count, tolerances):
    rom, kappas, quality = prepare_heat_rom(options, count)
    linear, cubic = map(np.asarray, rom.operators)
    operators = [
        opinf.operators.AffineLinearOperator(1, entries=[linear]),
        opinf.operators.CubicOperator(cubic),
    ]
    model = opinf.models.ParametricContinuousModel(operators)
    start = np.asarray(rom.basis.encode(HEAT.initial_state))
    scaled = tolerances and tolerances | {"atol": tolerances["atol"] * float(rom.model.scale)}
    return lambda: [model.predict([kappa], start, TIMES, **scaled).T for kappa in kappas], quality


def predictions_heyoka(options, count):
    """Its Taylor method, in its recommended SIMD batches. Its first call compiles, as ours does."""
    import heyoka

    rom, kappas, quality = prepare_heat_rom(options, count)
    linear, cubic = map(np.asarray, rom.operators)
    start = np.asarray(rom.basis.encode(HEAT.initial_state))
    width = min(count, heyoka.recommended_simd_size())
    heyoka.llvm_state.set_diskcache_enabled(False)

    @functools.cache
    def integrator():
        x = np.array(heyoka.make_vars(*(f"x{i}" for i in range(start.size))))
        cubes = x[list_monomial_modes(start.size, 3)].prod(1)
        rates = [
            heyoka.par[0] * heyoka.sum(list(a * x)) + heyoka.sum(list(g * cubes))
            for a, g in zip(linear, cubic, strict=True)
        ]
        system = list(zip(x, rates, strict=True))
        if width == 1:
            return heyoka.taylor_adaptive(system, start, tol=TIGHT_TOLERANCES["rtol"])
        return heyoka.taylor_adaptive_batch(
            system, np.outer(start, np.ones(width)), tol=TIGHT_TOLERANCES["rtol"]
        )

    def work():
        solver, paths, grid = integrator(), [], np.outer(TIMES, np.ones(width))
        for batch in kappas.reshape(-1, width):
            solver.state.T[:], solver.pars[:] = start, batch
            if width == 1:
                solver.time = 0.0
                paths.append(solver.propagate_grid(TIMES)[-1])
            else:
                solver.set_time(0.0)
                paths.extend(np.moveaxis(solver.propagate_grid(grid)[-1], -1, 0))
        return paths

    return work, quality
