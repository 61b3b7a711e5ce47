"""The sizes past which jopinf refuses at once, before it runs out of memory or of patience."""

import contextlib
import functools
import os
import pathlib

from jopinf.errors import require

MOST_TIMES = 10**7
MOST_DRAWS = 10**6
MOST_EXPANSION = 10**4  # of an array over 1 GiB: the bytes declared for each byte stored


@functools.cache
def machine_memory() -> float:
    """The bytes that this process could use at most."""
    try:
        bounds = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):  # Windows does not say
        return 2.0**36
    import resource

    with contextlib.suppress(OSError, ValueError):
        bounds.append(int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))
    caps = (resource.getrlimit(kind) for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min(bounds + [soft for soft, _ in caps if soft != resource.RLIM_INFINITY])


def values(count: float, what: str, remedy: str) -> None:
    """A result must fit in memory with the copies that making and writing it takes."""
    if (needed := 4 * 8 * count) > machine_memory():
        raise ValueError(
            f"{what} need about {needed / 2**30:,.1f} GiB of memory, and the limit here is "
            f"{machine_memory() / 2**30:.1f} GiB; {remedy}."
        )


def prediction(times: int, entries: int) -> None:
    if times * entries > 2**20:  # even forming the messages would slow a small prediction
        many = f"{times:,} times are more than the limit of {MOST_TIMES:,}; ask for fewer."
        require(times <= MOST_TIMES, many)
        values(times * entries, f"{times:,} times of {entries:,} values", "ask for fewer times")


def draws(count: int, times: int, rank: int) -> None:
    require(
        0 < count <= MOST_DRAWS,
        f"draws must be positive and at most {MOST_DRAWS:,}; found {count:,}.",
    )
    values(count * times * rank, f"{count:,} draws at {times:,} times", "ask for fewer of either")


def declared(name: str, size: int, stored: int) -> None:
    require(
        size <= max(2**30, MOST_EXPANSION * stored),
        f"{name!r} is declared as {size / 2**30:,.0f} GiB, of which the file stores {stored:,} "
        "bytes, so it was never written; export it again, or choose another array.",
    )
