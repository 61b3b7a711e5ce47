"""The variables of an FMU, for `fmu.py`.

Their order matches the value references in templates/fmu.c: the time, parameters, inputs, outputs,
entries of the state, reduced coordinates, derivatives of those, and start values. Names that
OpenModelica would reject are respelled.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jopinf.data.units import drop_unit
from jopinf.errors import format_list, notice
from jopinf.export.interface import Signal, make_distinct, name_entries
from jopinf.export.source import Source
from jopinf.export.start import StartValues
from jopinf.export.text import make_symbol, sanitise

# OpenModelica declares each variable in a model of its own, with "_" in place of these characters.
_REPLACED = re.compile(r"[][(),. ]")
# That model cannot redeclare Modelica's keywords, nor any name that it uses itself.
_RESERVED = re.compile(
    "algorithm|and|annotation|block|break|class|connect|connector|constant|constrainedby|der"
    "|discrete|each|else|elseif|elsewhen|encapsulated|end|enumeration|equation|expandable|extends"
    "|external|false|final|flow|for|function|if|import|impure|in|initial|inner|input|loop|model|not"
    "|operator|or|outer|output|package|parameter|partial|protected|public|pure|record|redeclare"
    "|replaceable|return|stream|then|true|type|when|while|within|time|Real|Integer|Boolean|String"
    "|size|pre|reinit|terminal|noEvent|Modelica|ExternalObject|fmuWorkingDir|logLevel|debugLogging"
    "|FMI2ModelExchange|fmi2(me|Functions)|fmi_(x|x_new|z|z_positive|input_.*)|callEventUpdate"
    "|numberOf(ContinuousStates|EventIndicators)|real(Event)?InputVariables|newStatesAvailable"
    "|flow(StartTime|Time|EnterInitialization|Initialized|ParamsStart|InitInputs|StatesInputs)"
    "|triggerDSSEvent|nextEventTime|change"
)


class Variable(NamedTuple):
    """One real variable of an FMU. Its index in the list of variables is its value reference.

    Attributes:
        signal: The name and the unit.
        role: "time", "param", "input", "output", "entry" or "start"; "state" for a reduced
            coordinate of an ODE and "rate" for its derivative; or "mode" for a reduced coordinate
            of a discrete-time model.
        attributes: The XML attributes of its `ScalarVariable` in modelDescription.xml. None leaves
            the variable out of that file, which hides it from importers.
        start: The default value, if an importer may set the variable.
        nominal: The typical size, which scales tolerances and finite differences.
        slot: The index of the start value that setting this variable changes, if there is one.
    """

    signal: Signal
    role: str
    attributes: dict[str, str] | None
    start: float | None = None
    nominal: float = 1.0
    slot: int | None = None


def list_fmu_variables(
    source: Source, starts: StartValues, nominal: float, start_params: bool
) -> list[Variable]:
    """List all variables of the FMU, in the order of their value references.

    Args:
        source: The generator of the ROM's C code.
        starts: The entries of the state whose initial values may be set.
        nominal: The typical size of a reduced coordinate.
        start_params: True makes the start values separate parameters. Otherwise an entry that is
            an output carries its own start value.
    """
    signals, at, start = source.interface
    # FMI implies the time, and OpenModelica fails on a variable of that name.
    variables = [Variable(Signal("time", ""), "time", None), *_list_drive(source)]
    variables += [
        Variable(signal, "output", {"causality": "output"}) for signal in signals["output"]
    ]
    start_values = _list_start_values(source, starts, nominal, start_params)
    for signal, entry in zip(signals["entry"], at.tolist(), strict=True):
        variable = Variable(signal, "entry", {"causality": "output"})
        (slots,) = np.nonzero(starts.entries == entry)
        if slots.size and not start_params and (start_value := start_values[slots[0]]).attributes:
            # The output takes over the start value, whose own variable is then hidden.
            attributes = {"causality": "output", "initial": "exact"}
            variable = start_value._replace(signal=signal, role="entry", attributes=attributes)
            start_values[slots[0]] = start_value._replace(attributes=None)
        variables.append(variable)

    # The reduced coordinates serve as the outputs if the FMU has no others.
    causality = {"causality": "local" if signals["output"] or signals["entry"] else "output"}
    modes = [Signal(f"reduced_{j}", "") for j in range(start.x.size)]
    if source.step:
        variables += [Variable(signal, "mode", causality) for signal in modes]
    else:
        attributes = causality | {"initial": "exact"}
        for signal, value in zip(modes, start.x.tolist(), strict=True):
            variables.append(Variable(signal, "state", attributes, value, nominal))
        variables += [Variable(Signal(f"der({name})", ""), "rate", {}) for name, _ in modes]
    return _rename(variables + start_values)


def _list_drive(source: Source) -> list[Variable]:
    """List the parameters and the inputs. A parameter that no term uses is hidden."""
    domain, (signals, _, start) = source.rom.domain, source.interface
    groups: dict[str, tuple[Any, Any, dict[str, str]]] = {
        "param": (
            start.params,
            domain.params,
            {"causality": "parameter", "variability": "tunable"},
        ),
        "input": (start.inputs[-1], domain.ranges and domain.ranges.inputs, {"causality": "input"}),
    }
    variables = []
    for role, (values, ranges, common) in groups.items():
        for j, (signal, value) in enumerate(zip(signals[role], values.tolist(), strict=True)):
            low, high = (value, value) if ranges is None else np.asarray(ranges, float)[:, j]
            trained = {} if ranges is None else {"description": f"trained from {low:g} to {high:g}"}
            is_idle = role == "param" and j in source.idle_params
            # A parameter of one sign may span decades and act through its logarithm, so its
            # smaller end is the safer scale.
            pick = min if role == "param" and low * high > 0 else max
            nominal = pick(abs(low), abs(high)) or 1.0
            attributes = None if is_idle else common | trained
            variables.append(Variable(signal, role, attributes, value, nominal))
    return variables


def _list_start_values(
    source: Source, starts: StartValues, nominal: float, are_params: bool
) -> list[Variable]:
    """List a variable for the initial value of each entry, and for its velocity or past values."""
    model, signals = source.rom.model, name_entries(source.rom, starts.entries)
    time_unit = "s" if source.seconds else source.rom.layout.time_unit
    attributes = (
        {"causality": "parameter", "variability": "fixed"} if are_params else {"initial": "exact"}
    )
    variables: list[Variable] = []
    for row, values in enumerate(starts.values.tolist()):
        is_velocity = row > 0 and not model.delays
        prefix = "start_velocity" if is_velocity else f"start_lag{row}" if row else "start"
        per_second = 1 / (source.seconds or 1) if is_velocity else 1
        for (name, unit), value, gains in zip(signals, values, starts.gains, strict=True):
            if is_velocity:
                # Any unit at the end of the name is that of the position.
                name, unit = drop_unit(name), f"{unit}/{time_unit}" if unit and time_unit else ""
            size = nominal / np.abs(gains).max() * (float(model.rate) if is_velocity else 1)  # type: ignore[arg-type]
            signal, slot = Signal(f"{prefix}_{name}", unit), len(variables)
            variables.append(
                Variable(signal, "start", attributes, value * per_second, size * per_second, slot)
            )
    return variables


def _rename(variables: Sequence[Variable]) -> list[Variable]:
    """Make the names distinct, and respell those that an importer would reject."""
    names = make_distinct(sanitise(variable.signal.name) or variable.role for variable in variables)
    declared = [_REPLACED.sub("_", name) for name in names]
    # Each identifier in OpenModelica belongs to one variable: the one that has exactly this name,
    # or else the first whose name turns into it.
    owners = {name: j for j, name in reversed([*enumerate(declared)]) if _is_allowed(name)}
    owners |= {name: j for j, name in enumerate(names) if name in owners}
    renamed, changes = [], []
    for j, (variable, name) in enumerate(zip(variables, names, strict=True)):
        signal, attributes = variable.signal, variable.attributes
        if attributes is not None and owners.get(declared[j]) != j:
            stem = _respell(name, variable.role)
            options = (stem, *(f"{stem}_{number}" for number in range(2, len(names) + 2)))
            name = next(option for option in options if _REPLACED.sub("_", option) not in owners)
            owners[_REPLACED.sub("_", name)] = j
            notes = filter(None, [signal.name, attributes.get("description")])
            attributes = attributes | {"description": ", ".join(notes)}
            if variable.role != "start":
                changes.append(f"{signal.name!r} as {name}")
        renamed.append(variable._replace(signal=signal._replace(name=name), attributes=attributes))
    if changes:
        notice(
            f"the FMU spells {format_list(changes, 8)}, since OpenModelica rejects other spellings."
        )
    return renamed


def _is_allowed(name: str) -> bool:
    """Return whether OpenModelica accepts a variable of this name."""
    name = _REPLACED.sub("_", name)
    return name.isascii() and name.isidentifier() and not _RESERVED.fullmatch(name)


def _respell(name: str, role: str) -> str:
    """Return a version of a name that OpenModelica accepts.

    The unit is dropped first. If that is not enough, the name is reduced to ASCII, with Greek
    letters spelled out, and then prefixed with its role.
    """

    def spell_greek(letter: re.Match[str]) -> str:
        *_, word = unicodedata.name(letter[0], "_").replace("LAMDA", "LAMBDA").split()
        return word.title() if letter[0].isupper() else word.lower()

    name = drop_unit(name)
    letters = make_symbol(re.sub("[Α-Ωα-ω]", spell_greek, unicodedata.normalize("NFKD", name)))
    return next(filter(_is_allowed, (name, letters or role, f"{role}_{letters}".rstrip("_"), "_x")))
