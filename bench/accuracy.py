"""Errors of jopinf beside those of `opinf`, run live, on the six public data sets."""

import argparse
import pathlib
import sys
import time
import warnings

import jax
import numpy as np

sys.path.insert(0, str(pathlib.Path(__file__).parents[1]))  # so that it also runs as a script

import jopinf
from bench import public_data
from bench.public_data import SETS

DEFAULT = {"default": {}}
STAGES = DEFAULT | {"tune": {"tune": True}, "refine": {"refine": True}}
CHOICES = DEFAULT | {
    "standard": {"method": "standard"},
    "nested": {"method": "nested"},
    "order 4": {"derivative": 4},
    "compact": {"derivative": "compact"},
    "weak": {"derivative": "weak"},
    "holdout": {"selection": jopinf.Selection(holdout=0.2)},
}


def geometric_mean(values):
    return np.exp(np.mean(np.log(values), axis=0))


def compare(folder, data, seeds, variants):
    """Print the errors, and return each variant's over opinf's, with a row for each seed."""
    run, errors, seconds = data.load(folder), {}, {}
    for seed in seeds:
        train = public_data.training_part(run, seed)
        for name, settings in {"opinf": None, **variants}.items():
            start = time.perf_counter()
            rom = (
                public_data.opinf_fit(data, train)
                if settings is None
                else jopinf.fit(train, data.form, rank=data.rank, **settings)
            )
            seconds[name] = time.perf_counter() - start
            measure = public_data.opinf_errors if settings is None else public_data.jopinf_errors
            errors.setdefault(name, []).append(measure(rom, run, train))
    ratios = {name: np.array(found) / errors["opinf"] for name, found in errors.items()}
    for name, found in errors.items():
        (training, forecast), (a, b) = geometric_mean(found), geometric_mean(ratios[name])
        print(
            f"{data.name:14}{name:17}{training:10.2e}{forecast:10.2e}{a:10.2f}{b:10.2f}{seconds[name]:9.1f}",
            flush=True,
        )
    return ratios


def print_table(title, folder, sets, seeds, variants):
    print(f"\n{title}\n{'':31}{'training':>10}{'forecast':>10}{'over opinf':>20}{'seconds':>9}")
    found = [compare(folder, data, seeds, variants) for data in sets]
    for name in variants:
        a, b = geometric_mean(np.vstack([ratios[name] for ratios in found]))
        print(f"{'all':14}{name:37}{a:10.2f}{b:10.2f}")


def compare_tuning_with_fine_grid(folder, sets):
    print(
        "\nTraining error of standard OpInf under noise (seed 0): 24 weights, those tuned, and "
        "1,581"
    )
    for data in sets:
        train, found = public_data.training_part(data.load(folder), 0), []
        for sizes, ratios, tune in ((6, 4, False), (6, 4, True), (51, 31, False)):
            grid = [
                (a, a * b) for a in np.logspace(-4, 2, sizes) for b in np.logspace(-1, 2, ratios)
            ]
            settings = {
                "method": "standard",
                "weights": grid,
                "tune": tune,
                "selection": jopinf.Selection(0.0),
            }
            found.append(jopinf.fit(train, data.form, rank=data.rank, **settings).record.error)
        print(f"{data.name:14}" + "".join(f"{error:12.5e}" for error in found), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the folder of the public data")
    parser.add_argument("--quick", action="store_true", help="the defaults only")
    parser.add_argument(
        "--choices",
        action="store_true",
        help="methods, derivatives and hold-outs, in place of the stages",
    )
    parser.add_argument("--seeds", type=int, default=5, help="noise seeds")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)  # the table shows which fits are poor

    variants = DEFAULT if args.quick else CHOICES if args.choices else STAGES
    noisy = [data for data in SETS.values() if data.noisy]
    print_table(
        "Clean data (times include compilation)", args.folder, SETS.values(), [None], variants
    )
    print_table(
        f"2% noise, geometric means over {args.seeds} seeds (times of the last)",
        args.folder,
        noisy,
        range(args.seeds),
        variants,
    )
    if variants is STAGES:
        compare_tuning_with_fine_grid(args.folder, noisy)


if __name__ == "__main__":
    main()
