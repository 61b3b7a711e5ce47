"""Measure the benefit of three features: credible bands, greedy training and structured terms.

    python -m bench.studies [coverage] [greedy] [energy] [--data FOLDER]

The study `energy` reads the cylinder wake from the folder of the public data.
"""

import argparse
import itertools
import warnings

import jax
import numpy as np
import scipy.integrate

import jopinf
from bench import public_data
from jopinf import Term, Trajectory
from tests import systems


def study_coverage(args):
    """Count a quadratic system's true states within the 95% band, over 30 noisy data sets."""
    clean_runs = systems.quadratic_runs()
    true_rates = [np.array([systems.quadratic(0, x) for x in run.states]) for run in clean_runs]
    truth = clean_runs[0].states
    for noisy_quantity in ("derivatives", "states"):
        shares_covered, shares_diverged = [], []
        for seed in range(30):
            noises = 0.01 * np.random.default_rng(seed).normal(size=(2, *true_rates[0].shape))
            runs = []
            for run, rates, noise in zip(clean_runs, true_rates, noises, strict=True):
                if noisy_quantity == "states":
                    runs.append(Trajectory(run.ts, run.states + noise))
                else:
                    runs.append(Trajectory(run.ts, run.states, derivatives=rates + noise))
            rom = jopinf.fit(runs, "AH", basis=False)
            ensemble = jopinf.ensemble(rom, truth[0], systems.TS, draws=2000, seed=seed)
            low, _, high = ensemble.band(0.95)
            is_covered = (low <= truth) & (truth <= high)
            # The initial state is given, so it does not count.
            shares_covered.append(is_covered[1:].mean())
            shares_diverged.append(ensemble.diverged)
        print(
            f"  noise on the {noisy_quantity}: {np.mean(shares_covered):.1%} covered; "
            f"{np.mean(shares_diverged):.2%} of the draws diverged"
        )


def study_greedy(args):
    """Compare nine runs of greedy training with a 3 × 3 grid, on Burgers with two parameters.

    The equation is u_t = ν u_zz − (u + w) u_z on a ring, with the viscosity ν and the wind w.
    """
    z, k, ts = 2 * np.pi * np.arange(128) / 128, np.arange(65), np.linspace(0, 1.5, 101)

    def simulate(params):
        viscosity, wind = params

        def rate(t, u):
            linear_part = (viscosity * k**2 + 1j * wind * k) * np.fft.rfft(u)
            return np.fft.irfft(-0.5j * k * np.fft.rfft(u * u) - linear_part)

        solution = scipy.integrate.solve_ivp(
            rate, (0, 1.5), np.sin(z), t_eval=ts, rtol=1e-9, atol=1e-11
        )
        return Trajectory(ts, solution.y.T, params=params)

    def make_grid(count):
        viscosities, winds = np.geomspace(0.08, 0.5, count), np.linspace(0, 1, count)
        return np.array(list(itertools.product(viscosities, winds)))

    rng = np.random.default_rng(0)
    test_viscosities, test_winds = 0.08 * 6.25 ** rng.uniform(size=40), rng.uniform(size=40)
    test_runs = [simulate(params) for params in zip(test_viscosities, test_winds, strict=True)]
    # Greedy training starts from the diagonal of the 3 × 3 grid, and picks from a 7 × 7 grid.
    first_runs = [simulate(params) for params in make_grid(3)[[0, 4, 8]]]
    greedy = jopinf.greedy(simulate, make_grid(7), first_runs, "ApH", steps=6, energy=0.99999)
    grid_runs = [simulate(params) for params in make_grid(3)]
    roms = {
        "greedy": greedy.rom,
        "grid, at equal energy": jopinf.fit(grid_runs, "ApH", energy=0.99999),
        "grid, at equal rank": jopinf.fit(grid_runs, "ApH", rank=greedy.rom.rank),
    }
    print("  greedy chose", [run.params.round(3).tolist() for run in greedy.runs[3:]])
    for name, rom in roms.items():
        errors = np.array([jopinf.evaluate(rom, run).total.relative for run in test_runs])
        print(
            f"  {name}: rank {rom.rank}; at 40 random parameters the error is {errors.mean():.3%} "
            f"on average, {errors.max():.3%} at most"
        )


def study_energy(args):
    """Predict the cylinder wake for ten training windows, with a free and a constrained H.

    The constraint is that H preserves energy, which means that H x² is orthogonal to every x.
    """
    if not args.data:
        print("  skipped, because it needs --data")
        return
    run = public_data.SETS["wake"].load(args.data)
    train = public_data.training_part(run)
    ts = train.ts[0] + (train.ts[1] - train.ts[0]) * np.arange(10 * len(train))
    true_amplitude = np.linalg.norm(run.states[len(train) :], axis=1).mean()
    for rank, is_constrained in itertools.product((5, 9), (False, True)):
        rom = jopinf.fit(train, ["cA", Term(2, energy_preserving=is_constrained)], rank=rank)
        _, _, H = rom.operators
        x = np.random.default_rng(0).normal(size=rank)
        quadratic_term = H @ jopinf.kernels.monomials(x, 2)
        cosine = abs(x @ quadratic_term) / np.linalg.norm(x) / np.linalg.norm(quadratic_term)
        amplitudes = np.linalg.norm(rom.predict(train.states[0], ts).states, axis=1)
        amplitude_ratio = amplitudes[-len(train) :].mean() / true_amplitude
        training, forecast = public_data.jopinf_errors(rom, run, train)
        print(
            f"  rank {rank}, {'constrained' if is_constrained else 'free':11}: cosine of x and "
            f"H x² {cosine:.0e}; errors {training:.3f}, {forecast:.3f}; amplitude in the tenth "
            f"window {amplitude_ratio:.3f} of the limit cycle's"
        )


# The first line of a study's docstring is printed as its heading.
STUDIES = {"coverage": study_coverage, "greedy": study_greedy, "energy": study_energy}


def main():
    parser = argparse.ArgumentParser(
        prog="python -m bench.studies",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--data", help="the folder of the public data")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    # The printed errors already show which fits are poor.
    warnings.simplefilter("ignore", UserWarning)
    for name in args.names or STUDIES:
        print(f"{name}: {STUDIES[name].__doc__.splitlines()[0]}")
        STUDIES[name](args)


if __name__ == "__main__":
    main()
