"""Three studies: the coverage of credible bands, greedy against a grid, and energy preservation."""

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
    """The share of a quadratic system's true states inside the 95% band, over 30 data sets."""
    clean = systems.quadratic_runs()
    rates = [np.array([systems.quadratic(0, x) for x in run.states]) for run in clean]
    for where in ("derivatives", "states"):
        inside, diverged = [], []
        for seed in range(30):
            noise = 0.01 * np.random.default_rng(seed).normal(size=(2, *rates[0].shape))
            runs = [
                Trajectory(run.ts, run.states + e)
                if where == "states"
                else Trajectory(run.ts, run.states, derivatives=rate + e)
                for run, rate, e in zip(clean, rates, noise, strict=True)
            ]
            drawn = jopinf.ensemble(
                jopinf.fit(runs, "AH", basis=False),
                clean[0].states[0],
                systems.TS,
                draws=2000,
                seed=seed,
            )
            low, _, high = drawn.band(0.95)
            inside.append(((low <= clean[0].states) & (clean[0].states <= high))[1:].mean())
            diverged.append(drawn.diverged)
        print(
            f"  noise on the {where}: {np.mean(inside):.1%} covered; {np.mean(diverged):.2%} of "
            "the draws diverged"
        )


def study_greedy(args):
    """Burgers with viscosity and wind as parameters: nine greedy runs against a 3 × 3 grid."""
    z, waves, ts = 2 * np.pi * np.arange(128) / 128, np.arange(65), np.linspace(0, 1.5, 101)

    def simulate(mu):
        def rate(t, u):
            return np.fft.irfft(
                -0.5j * waves * np.fft.rfft(u * u)
                - (mu[0] * waves**2 + 1j * mu[1] * waves) * np.fft.rfft(u)
            )

        return Trajectory(
            ts,
            scipy.integrate.solve_ivp(
                rate, (0, 1.5), np.sin(z), t_eval=ts, rtol=1e-9, atol=1e-11
            ).y.T,
            params=mu,
        )

    def grid(count):
        return np.array(
            list(itertools.product(np.geomspace(0.08, 0.5, count), np.linspace(0, 1, count)))
        )

    rng = np.random.default_rng(0)
    tests = [
        simulate(mu)
        for mu in zip(0.08 * 6.25 ** rng.uniform(size=40), rng.uniform(size=40), strict=True)
    ]
    found = jopinf.greedy(
        simulate,
        grid(7),
        [simulate(mu) for mu in grid(3)[[0, 4, 8]]],
        "ApH",
        steps=6,
        energy=0.99999,
    )
    regular = [simulate(mu) for mu in grid(3)]
    roms = {
        "greedy": found.rom,
        "grid, at equal energy": jopinf.fit(regular, "ApH", energy=0.99999),
        "grid, at equal rank": jopinf.fit(regular, "ApH", rank=found.rom.rank),
    }
    print("  greedy chose", [run.params.round(3).tolist() for run in found.runs[3:]])
    for name, rom in roms.items():
        errors = np.array([jopinf.evaluate(rom, run).total.relative for run in tests])
        print(
            f"  {name}: rank {rom.rank}; at 40 random parameters the error is {errors.mean():.3%} "
            f"on average, {errors.max():.3%} at most"
        )


def study_energy(args):
    """The cylinder wake over ten times its training window, with a free and a constrained H."""
    if not args.data:
        return print("  skipped, because it needs --data")
    run = public_data.SETS["wake"].load(args.data)
    train = public_data.training_part(run)
    ts = train.ts[0] + (train.ts[1] - train.ts[0]) * np.arange(10 * len(train))
    for rank, preserving in itertools.product((5, 9), (False, True)):
        form = ["cA", Term(2, energy_preserving=preserving)]
        rom = jopinf.fit(train, form, rank=rank)
        x = np.random.default_rng(0).normal(size=rank)
        push = rom.operators[2] @ jopinf.kernels.monomials(x, 2)
        sizes = np.linalg.norm(rom.predict(train.states[0], ts).states, axis=1)
        late = sizes[-len(train) :].mean() / np.linalg.norm(run.states[len(train) :], axis=1).mean()
        training, forecast = public_data.jopinf_errors(rom, run, train)
        print(
            f"  rank {rank}, {'constrained' if preserving else 'free':11}: cosine of x and H x² "
            f"{abs(x @ push) / np.linalg.norm(x) / np.linalg.norm(push):.0e}; errors "
            f"{training:.3f}, {forecast:.3f}; amplitude in the tenth window {late:.3f} of the "
            "limit cycle's"
        )


def main():
    studies = {"coverage": study_coverage, "greedy": study_greedy, "energy": study_energy}
    parser = argparse.ArgumentParser(prog="python -m bench.studies", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(studies)}; by default all")
    parser.add_argument("--data", help="the folder of the public data")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)  # the figures show which fits are poor
    for name in args.names or studies:
        print(f"{name}: {studies[name].__doc__}")
        studies[name](args)


if __name__ == "__main__":
    main()
