"""The names that people give to times, and the units of time within those names.

The readers of files and the objects of pandas and xarray share these rules.
"""

import functools
import re

from jopinf.data.units import in_seconds

_TIME_NAME = re.compile(
    r"t[ts]?|t_?(span|out|eval|vec|grid|star|data|values?)|secs?|seconds|elapsed"
    r"|(sim|flow|physical|elapsed|solution|cur|current|valid)?[_ -]?times?"
    r"(_?(steps?|points|values?|vec(tor)?|whole))?|t-coordinate"
    r"|x_value|time_?stamp|date[_ ]?time|zeit|temps|tiempo|tempo"
)


def simplify_name(name: str) -> str:
    """Return a name in lower case, without its groups, its structs and its unit."""
    return re.split(r"[/.]", re.sub(r"\s*([(\[].*| / .*)", "", name))[-1].strip(" '\"").lower()


@functools.lru_cache(1024)
def is_time_name(name: str) -> bool:
    """Return whether a name is a common one for times, such as `t`, `Time [s]` or `time_ms`."""
    stem, _ = _split_time_unit(name)
    return any(_TIME_NAME.fullmatch(simplify_name(spelling)) for spelling in (name, stem))


def parse_time_unit(name: str, is_time: bool = False) -> str:
    """Return the unit in a name such as `time (ms)`, `t/s`, `t_us` or `Time in h`, or else "".

    If `is_time` is true, the values are known to be times, so any name may end in their unit.
    """
    _, unit = _split_time_unit(name, is_time)
    return unit


def _split_time_unit(name: str, is_time: bool = False) -> tuple[str, str]:
    """Split a name into its stem and its unit of time, or return the whole name and ""."""
    if match := re.fullmatch(r"(.*?)\s*[(\[]\s*(?:in )?(.+?)\s*[)\]]\s*", name):
        stem, unit = match.groups()
        # A bracketed unit after a name for times is kept even if it is unknown, so that runs in two
        # different units are never mixed.
        is_accepted = in_seconds(unit) or (
            _TIME_NAME.fullmatch(simplify_name(stem)) and re.search(r"[^\W\d]", unit)
        )
        return (stem, unit) if is_accepted else (name, "")
    # Camel case such as "timeSec" is rewritten as "time_sec".
    name = re.sub(r"^([tT]ime)([A-Z][a-z]+)$", lambda match: f"time_{match[2].lower()}", name)
    match = re.fullmatch(r"(.+?)(\s*/\s*| in |[_ ])([^\W\d_]+)", name)
    if not (match and in_seconds(match[3])):
        return name, ""
    stem, mark, unit = match.groups()
    # In names such as T_s, T_min or t_h the ending is a subscript, and not a unit.
    is_index = mark in "_ " and re.search(r"\b(T .*|t [adhy])$", f"{stem} {unit}")
    is_time = is_time or bool(_TIME_NAME.fullmatch(simplify_name(stem)) and not is_index)
    return (stem, unit) if is_time or "/" in mark else (name, "")
