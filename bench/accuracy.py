"""Compare the errors of jopinf and `opinf` on six public data sets, with and without noise.

    python -m bench.accuracy FOLDER [--quick] [--choices] [--seeds N]

bench/public_data.py names the files in FOLDER, and defines the comparison. Each row gives the
relative errors in training and in the forecast, and then their ratios to those of `opinf`, so a
ratio below 1 favours jopinf.
"""

import argparse
import pathlib
import sys
import time
import warnings

import jax
import numpy as np

# With the repository on the path, this file also runs as `python bench/accuracy.py`.
sys.path.insert(0, str(pathlib.Path(__file__).parents[1]))

import jopinf
from bench import public_data
from bench.public_data import SETS

# Each of these maps the name of a variant to its settings for `jopinf.fit`.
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


def compare(folder, data_set, seeds, variants):
    """Fit one data set with `opinf` and with each variant, and print a row for each.

    Returns:
        For each variant, the ratios of its errors to those of `opinf`. They have a row for each
        seed of the noise, and columns for training and forecast. The seed None adds no noise.
    """
    run, seconds = data_set.load(folder), {}
    errors = {name: [] for name in ("opinf", *variants)}
    for seed in seeds:
        train = public_data.training_part(run, seed)
        start = time.perf_counter()
        rom = public_data.opinf_fit(data_set, train)
        seconds["opinf"] = time.perf_counter() - start
        errors["opinf"].append(public_data.opinf_errors(rom, run, train))
        for name, settings in variants.items():
            start = time.perf_counter()
            rom = jopinf.fit(train, data_set.form, rank=data_set.rank, **settings)
            seconds[name] = time.perf_counter() - start
            errors[name].append(public_data.jopinf_errors(rom, run, train))
    ratios = {name: np.array(errors[name]) / errors["opinf"] for name in errors}
    for name in errors:
        training, forecast = geometric_mean(errors[name])
        training_ratio, forecast_ratio = geometric_mean(ratios[name])
        print(
            f"{data_set.name:14}{name:17}{training:10.2e}{forecast:10.2e}"
            f"{training_ratio:10.2f}{forecast_ratio:10.2f}{seconds[name]:9.1f}",
            flush=True,
        )
    return ratios


def print_table(title, folder, data_sets, seeds, variants):
    """Print the rows of all data sets, and then each variant's mean ratios over all of them."""
    print(f"\n{title}\n{'':31}{'training':>10}{'forecast':>10}{'over opinf':>20}{'seconds':>9}")
    ratios_by_set = [compare(folder, data_set, seeds, variants) for data_set in data_sets]
    for name in variants:
        all_ratios = np.vstack([ratios[name] for ratios in ratios_by_set])
        training_ratio, forecast_ratio = geometric_mean(all_ratios)
        print(f"{'all':14}{name:37}{training_ratio:10.2f}{forecast_ratio:10.2f}")


def compare_tuning_with_fine_grid(folder, data_sets):
    """Print whether tuning from a coarse grid of weights does as well as searching a fine grid."""
    print(
        "\nTraining error of standard OpInf under noise (seed 0): with 24 weights, after tuning "
        "from those, and with 1,581 weights"
    )
    for data_set in data_sets:
        train, errors = public_data.training_part(data_set.load(folder), seed=0), []
        for sizes, ratios, tune in ((6, 4, False), (6, 4, True), (51, 31, False)):
            grid = [
                (size, size * ratio)
                for size in np.logspace(-4, 2, sizes)
                for ratio in np.logspace(-1, 2, ratios)
            ]
            rom = jopinf.fit(
                train,
                data_set.form,
                rank=data_set.rank,
                method="standard",
                weights=grid,
                tune=tune,
                selection=jopinf.Selection(threshold=0.0),
            )
            errors.append(rom.record.error)
        print(f"{data_set.name:14}" + "".join(f"{error:12.5e}" for error in errors), flush=True)


def main():
    parser = argparse.ArgumentParser(
        prog="python -m bench.accuracy",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("folder", help="the folder of the public data")
    parser.add_argument("--quick", action="store_true", help="fit with jopinf's defaults only")
    parser.add_argument(
        "--choices",
        action="store_true",
        help="vary the method, the derivative and the hold-out, instead of tuning and refining",
    )
    parser.add_argument("--seeds", type=int, default=5, help="the number of draws of the noise")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    # The table already shows which fits are poor.
    warnings.simplefilter("ignore", UserWarning)

    if args.quick:
        variants = DEFAULT
    elif args.choices:
        variants = CHOICES
    else:
        variants = STAGES
    title = "Clean data (times include compilation)"
    print_table(title, args.folder, SETS.values(), [None], variants)
    noisy_sets = [data_set for data_set in SETS.values() if data_set.noisy]
    title = f"2% noise, geometric means over {args.seeds} seeds (times are of the last seed)"
    print_table(title, args.folder, noisy_sets, range(args.seeds), variants)
    if variants is STAGES:
        compare_tuning_with_fine_grid(args.folder, noisy_sets)


if __name__ == "__main__":
    main()
