"""Parsing and conversion of units, as files and column names spell them.

The readers, the matching of layouts and the FMU export use this module. Units of time are looked up
for every table, so they have a small table of their own. All other units are left to Pint, which
takes half a second to load.
"""

import functools
import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Real

from jopinf.errors import require

_YEAR = 365.25 * 86400
_TIME_WORDS = {
    1.0: "sec second sek sekunde sekunden seconde segundo",
    60.0: "min minute minuten minuto",
    3600.0: "hr hour std stunde stunden heure hora",
    86400.0: "day tag tage jour",
    7 * 86400.0: "wk week",
    _YEAR: "yr year annum jahr jahre",
}
_PREFIXES = {
    1e-18: "a atto", 1e-15: "f femto", 1e-12: "p pico", 1e-9: "n nano",
    1e-6: "u µ μ mu micro mikro", 1e-3: "m milli", 1e-2: "c centi", 1e3: "k kilo",
    1e6: "M mega", 1e9: "G giga",
}  # fmt: skip
_SIZES = {word: size for size, words in _TIME_WORDS.items() for word in words.split()}
_FACTORS = {prefix: size for size, names in _PREFIXES.items() for prefix in names.split()}
_SECONDS = (
    {p + word: f for p, f in _FACTORS.items() for word, size in _SIZES.items() if size == 1}
    | {p + "s": factor for p, factor in _FACTORS.items() if len(p) <= 2}
    | {p + word: _FACTORS[p] * _YEAR for p in "kMG" for word in ("a", "y", "yr")}
    | _SIZES
    | {"s": 1.0, "h": 3600.0, "d": 86400.0, "a": _YEAR, "y": _YEAR}
)
# This matches a unit with a numerical factor, such as "1e-3 s".
_SCALED = re.compile(r"[x×*]?\s*(\d*\.?\d+(?:[eE][-+]?\d\d?)?)[\s*·]*([^\W\d].*)")
# This matches text that is commonly a unit, and seldom the name of a column.
_COMMON_UNIT = re.compile(
    r"[\[(].*[\])]|-|%|°.*|[Dd]eg\.? ?\w*|.*[/^].*|K|rad|rpm|psi|TS|RN"
    r"|[kMGmcµμunp]?(m|g|Pa|V|A|N|W|J|Hz|bar|Nm|Ohm|Ω)"
    r"|(?i:(volt|amp|ampere|watt|met(er|re))s?|sequence)"
)
# These spellings are common among engineers, and Pint does not know them or reads them otherwise.
_RESPELLINGS = {
    r"^-$": "1",
    r"(?i)(?:deg(?:rees?)?\.?[ _]?|º)(c|f)(?:elsius|ahrenheit)?\b": lambda m: f"°{m[1].upper()}",
    r"(?i)\b(celsius|kelvin|volts?|watts?)\b": lambda m: m[1].lower(),
    r"℃": "°C",
    r"Ohm": "ohm",
    r"\brev\b": "revolution",
    r"(Pa|Nm?|A|V|W)s\b": r"\1 s",
    r"Nm": "N m",
    r"(?<=/)(m[23²³]?|kg|mol)K\b": r"\1 K",
    r"(?<=[\w)])\.(?=[^\W\d])": " ",  # Modelica writes a product with a dot.
    r"\b([^\W\d]+)(-?\d)\b": r"\1^\2",
    r"/([^/()]+)(?=/|$)": r"/(\1)",  # In W/m^2 K, the kelvin divides too.
}
# These units are ambiguous, and are never converted. For example, C and F are often degrees, Nm3 is
# a volume of gas, and bar(g) has an unknown offset.
_AMBIGUOUS = re.compile(r"^(C|F|D|PS|Ma|mil)$|Nm\^?[3³]|\w\(")
_SI_SYMBOLS = {
    "kilogram": "kg", "meter": "m", "second": "s", "ampere": "A", "kelvin": "K", "mole": "mol",
    "candela": "cd", "radian": "rad",
}  # fmt: skip


def is_unit(text: str) -> bool:
    """Tell whether a cell or a word looks like a unit rather than a name."""
    is_name_too = text in ("a", "d", "y", "as", "std", "tag", "ka", "ky") or text[:1].isupper()
    is_time = in_seconds(text) is not None and not (is_name_too and len(text) < 4)
    return is_time or bool(_COMMON_UNIT.fullmatch(text))


def find_unit_in_name(name: str) -> str:
    """Return the unit that ends a name such as `force [N]` or `T (K)`, or else "".

    The brackets in names such as `u[0]` and `f(x)` are not taken for units.
    """
    if match := re.search(r"\[\s*([^][]*[^][\d\s,][^][]*?)\s*\]$", name):
        return match[1]
    match = re.search(r"(?<!\bder)\(([^()]+)\)$", name)
    return match[1].strip() if match and all(map(is_unit, match[1].split())) else ""


def drop_unit(name: str) -> str:
    """Return a name without the unit at its end."""
    return re.sub(r"\s*(\[[^][]*\]|\([^()]*\))$", "", name) if find_unit_in_name(name) else name


def in_seconds(unit: str) -> float | None:
    """Return the length of a unit of time in seconds, or None for any other unit."""
    word, _ = _split_origin(unit)
    if scaled := _SCALED.fullmatch(re.sub(r"\b10\s*(?:\^|\*\*)\(?([-+]?\d+)\)?", r"1e\1", word)):
        size = in_seconds(scaled[2])
        return size and size * float(scaled[1])
    word = re.sub(r"[-_ .]", "", word)
    # The case only matters where it tells two units apart, as in Ms and ms, or A and a.
    exact = word if len(word) == 2 or word[1:3] == "yr" or word == "A" else word.lower()
    spellings = [exact, exact.removesuffix("s") if len(word) > 2 else exact]
    spellings += [word.lower()] if word.lower().endswith("s") else []
    return next((_SECONDS[spelling] for spelling in spellings if spelling in _SECONDS), None)


def convert_times(ts: Real[np.ndarray, "*k"], unit: str, target: str) -> Real[Any, "*k"]:
    """Convert times from `unit` to `target`.

    If both units have an origin, as in "days since 1950-01-01", the times are also shifted to the
    origin of `target`.
    """
    (word, origin), (new_word, new_origin) = _split_origin(unit), _split_origin(target)
    size, new_size = in_seconds(word), in_seconds(new_word)
    require(
        (size and new_size) or word.lower().removesuffix("s") == new_word.lower().removesuffix("s"),
        f"times in {unit!r} cannot be converted to {target!r}; export all runs in one unit.",
    )
    ts = ts * size / new_size if size and new_size and size != new_size else ts
    if not (origin and new_origin) or origin == new_origin:
        return ts
    import netCDF4

    (origin, _, calendar_name), (new_origin, _, new_calendar_name) = (
        o.partition(", ") for o in (origin, new_origin)
    )
    require(
        calendar_name == new_calendar_name,
        f"times in {unit!r} and {target!r} differ in their calendars; use one.",
    )
    calendar: Any = calendar_name or "standard"
    date = netCDF4.num2date([0], f"seconds since {origin}", calendar)
    (seconds,) = np.ravel(netCDF4.date2num(date, f"seconds since {new_origin}", calendar))
    require(new_size, f"times in {unit!r} and {target!r} differ in their dates; use one.")
    return ts + float(seconds) / (new_size or 1)


def add_calendar(unit: str, calendar: Any) -> str:
    """Append a non-standard calendar to a unit with an origin: "days since 1950-01-01, noleap"."""
    name = {"365_day": "noleap", "366_day": "all_leap"}.get(name := str(calendar).lower(), name)
    is_usual = name in ("none", "standard", "gregorian", "proleptic_gregorian")
    return unit if is_usual or " since " not in unit else f"{unit}, {name}"


def _split_origin(unit: str) -> tuple[str, str]:
    """Split "days since 1950-01-01" into the unit and its origin, which may be empty."""
    word, _, origin = unit.partition(" since ")
    return word.strip(), origin.strip()


class BaseUnit(NamedTuple):
    """A unit expressed in SI base units: the SI value is value · factor + offset.

    Attributes:
        powers: The exponent of each base unit, by its symbol.
        factor: The size of the unit in those base units.
        offset: The SI value of the unit's zero, such as 273.15 for °C.
    """

    powers: dict[str, int]
    factor: float
    offset: float


@functools.cache
def find_base_unit(unit: str) -> BaseUnit | None:
    """Express a unit in SI base units, or return None if it is unknown, ambiguous or nonlinear."""
    if _AMBIGUOUS.search(unit):
        return None
    if seconds := in_seconds(unit) if unit.islower() or len(unit) > 3 else None:
        return BaseUnit({"s": 1}, seconds, 0.0)
    for pattern, replacement in _RESPELLINGS.items():
        unit = re.sub(pattern, replacement, unit)  # type: ignore[call-overload]
    # Pint evaluates its text, and a tower of powers would take for ever.
    if len(unit) > 40 or re.search(r"[\d)]\s*(\^|\*\*)", unit):
        return None
    try:
        registry = _load_registry()
        at_zero, at_one = (registry.Quantity(value, unit).to_base_units() for value in (0.0, 1.0))
        at_two = registry.Quantity(2.0, unit).to_base_units()
        powers = {_SI_SYMBOLS[name]: power for name, power in at_one.unit_items()}
    except Exception:  # Pint raises errors of many kinds for text that is no unit.
        return None
    factor = at_one.magnitude - at_zero.magnitude
    is_linear = np.isclose(at_two.magnitude - at_one.magnitude, factor, 1e-9, 0)
    if not is_linear or any(power % 1 for power in powers.values()):
        return None
    integer_powers = {name: int(power) for name, power in powers.items()}
    return BaseUnit(integer_powers, float(f"{factor:.13g}"), float(f"{at_zero.magnitude:.15g}"))


def find_rate_factor(unit: str, rate_unit: str, time_unit: str) -> float:
    """Return the factor that converts a rate from `rate_unit` to `unit` per `time_unit`.

    The factor is 1 if `unit` or `rate_unit` is unknown, or if the rate is not per time. An unknown
    `time_unit` counts as seconds.
    """
    base, rate = (find_base_unit(text) if text else None for text in (unit, rate_unit))
    if base is None or rate is None or rate.powers.get("s", 0) != base.powers.get("s", 0) - 1:
        return 1.0
    return rate.factor / base.factor * (in_seconds(time_unit) or 1)


@functools.cache
def _load_registry() -> Any:
    import pint

    return pint.UnitRegistry()
