"""Checks that reject a request which is too large, before it uses up the memory or takes hours.

Predictions, ensembles, and the readers and writers of files call these checks before they allocate.
Each check raises a `ValueError` that names a remedy.
"""

import contextlib
import functools
import os
import pathlib

from jopinf.errors import require

MOST_TIMES = 10**7
MOST_DRAWS = 10**6
# An array of over 1 GiB may declare at most this many bytes for each byte that its file stores.
MOST_EXPANSION = 10**4


@functools.cache
def find_memory_limit() -> float:
    """Return the most bytes that this process could use.

    This is the least of the physical memory, the container's limit and the process's own limits.
    """
    try:
        bounds = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        # Windows has no `sysconf`, so 64 GiB are assumed.
        return 2.0**36
    import resource

    with contextlib.suppress(OSError, ValueError):
        bounds.append(int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))
    caps = (resource.getrlimit(kind) for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min(bounds + [soft for soft, _ in caps if soft != resource.RLIM_INFINITY])


def check_fits_memory(count: float, subject: str, remedy: str) -> None:
    """Check that an array fits in memory four times, as computing and writing it makes copies.

    Args:
        count: The number of 8-byte values in the array.
        subject: A plural noun phrase for the values, with which the error message begins.
        remedy: The advice with which the error message ends.
    """
    if (needed := 4 * 8 * count) > find_memory_limit():
        raise ValueError(
            f"{subject} need about {needed / 2**30:,.1f} GiB of memory, and the limit here is "
            f"{find_memory_limit() / 2**30:.1f} GiB; {remedy}."
        )


def check_prediction_size(times: int, entries: int) -> None:
    """Check the size of a prediction that has `entries` values at each of `times` times."""
    # A small prediction skips the checks, since even formatting their messages would slow it.
    if times * entries > 2**20:
        message = f"{times:,} times are more than the limit of {MOST_TIMES:,}; ask for fewer."
        require(times <= MOST_TIMES, message)
        check_fits_memory(
            times * entries, f"{times:,} times of {entries:,} values", "ask for fewer times"
        )


def check_ensemble_size(count: int, times: int, rank: int) -> None:
    """Check the size of an ensemble of `count` reduced runs with `times` times each."""
    require(
        0 < count <= MOST_DRAWS,
        f"draws must be positive and at most {MOST_DRAWS:,}; found {count:,}.",
    )
    check_fits_memory(
        count * times * rank, f"{count:,} draws at {times:,} times", "ask for fewer of either"
    )


def check_declared_size(name: str, size: int, stored: int) -> None:
    """Reject an array whose file declares `size` bytes for it, but stores almost none of them."""
    require(
        size <= max(2**30, MOST_EXPANSION * stored),
        f"{name!r} is declared as {size / 2**30:,.0f} GiB, of which the file stores {stored:,} "
        "bytes, so it was never written; export it again, or choose another array.",
    )
