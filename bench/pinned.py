"""Check that jopinf's errors on unseen runs have not grown beyond recorded ("pinned") values.

    python -m bench.pinned [NAME…] [--given]

Run this after any change to the search. It fits the full models in bench/problems, and prints the
ratio of each error to the pinned one. The command fails if the geometric mean of the ratios exceeds
1, or if any ratio exceeds 2.
"""

import argparse
import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np

from bench import problems, unseen

# Errors below this value are raised to it, because round-off decides them.
EXACT = 1e-5
# No error may exceed its pinned value by more than this factor.
WORST = 2.0


class Pinned(NamedTuple):
    """The errors of release 32241ee on one problem.

    Attributes:
        chosen: The error when jopinf chooses the form and the rank.
        given: The error with the problem's own form and rank.
    """

    chosen: float
    given: float


PINNED = {
    "burgers": Pinned(1.32e-6, 2.76e-5),
    "heat": Pinned(1.24e-4, 1.24e-4),
    "fitzhugh": Pinned(1.57e-4, 6.40e-4),
    "reactor": Pinned(1.44e-3, 3.82e-1),
    "euler": Pinned(2.76e-3, 2.53e-3),
    "wave": Pinned(3.22e-6, 1.35e-1),
    "wave_displacement": Pinned(3.20e-7, 1.00),
    "wave_coarse": Pinned(1.35e-5, 1.18e-1),
    "chain": Pinned(4.01e-3, 7.64e-3),
    "advection": Pinned(1.97e-1, 3.16e-1),
    "ring": Pinned(7.90e-5, 9.60e-3),
    "kdv": Pinned(8.95e-1, 9.36e-1),
    "kuramoto": Pinned(1.41, 1.44),
    "few_burgers": Pinned(5.40e-2, 4.03e-2),
    "burgers_noisy": Pinned(1.86e-2, 1.22e-2),
    "brusselator": Pinned(7.53e-4, 6.20e-2),
    "plume": Pinned(9.28e-4, 1.22e-2),
    "springs": Pinned(9.00e-5, 4.29e-3),
    "fisher": Pinned(3.34e-5, 2.15e-1),
    "separation": Pinned(6.27e-4, 7.96e-3),
    "radiator": Pinned(7.64e-5, 9.59e-4),
    "ladder": Pinned(7.41e-3, 1.04e-2),
    "panel": Pinned(3.46e-4, 1.11e-2),
}


def measure_ratio(name, given=False):
    """Fit one problem, and return the ratio of its error on unseen runs to the pinned error.

    With `given`, the fit gets the problem's form and rank. Otherwise it chooses them.
    """
    problem, pinned = problems.load(name), PINNED[name]
    settings = {} if given else {"form": None, "rank": None}
    with warnings.catch_warnings(action="ignore"):
        error = unseen.jopinf_error(problem, unseen.jopinf_fit(problem, **settings))
    return max(error, EXACT) / max(pinned.given if given else pinned.chosen, EXACT)


def main():
    parser = argparse.ArgumentParser(
        prog="python -m bench.pinned",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PINNED)}; by default all")
    parser.add_argument(
        "--given", action="store_true", help="give jopinf each problem's form and rank"
    )
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    ratios = []
    for name in args.names or PINNED:
        ratios.append(measure_ratio(name, args.given))
        print(f"{name:18} {ratios[-1]:.2f}", flush=True)
        jax.clear_caches()
    mean = np.exp(np.log(ratios).mean())
    print(f"geometric mean {mean:.3f}, worst {max(ratios):.2f}")
    return int(round(mean, 2) > 1 or max(ratios) > WORST)


if __name__ == "__main__":
    sys.exit(main())
