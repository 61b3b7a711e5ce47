"""An FMU of FMI 2.0: the C source, a description of its variables, and binaries, in one archive."""

import hashlib
import io
import uuid
import xml.etree.ElementTree as ET
import zipfile
from typing import Any, NamedTuple

import numpy as np

import jopinf
from jopinf.data.matching import in_seconds
from jopinf.export.compilers import binaries
from jopinf.export.interface import Signal, distinct
from jopinf.export.source import Source, about
from jopinf.export.text import plain
from jopinf.model.coefficients import Inputs
from jopinf.model.terms import factors, jumps

TOLERANCE = 1e-10  # at which an importer's solver follows `predict` through an undamped wave


class Variable(NamedTuple):
    """Its place in the list is its value reference, as in templates/fmu.c."""

    signal: Signal
    role: str
    attributes: dict[str, Any]
    real: dict[str, Any]


def archive(source: Source, title: str) -> bytes:
    prefix, rom, start = source.prefix, source.rom, source.interface.start
    files = {"model.h": source.header(), "model.c": source.body("model.h")}
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(b''.join(files.values())).digest()[:16])}}}"
    seconds = in_seconds(rom.layout.time_unit)
    nominal = max(float(rom.model.scale), np.abs(start.x).max()) or 1.0
    # An importer's time of an event may fall short of ours by its round-off.
    edges = np.r_[start.t, jumps(rom.model.terms)]
    blur = 1e-9 * np.ptp(edges) + 1e-15 * np.abs(edges).max()
    main = f"{prefix}_fmu.c"
    files[main] = source.render(
        "fmu.c", identifier=prefix, guid=guid, seconds=seconds or 1, nominal=nominal, blur=blur
    )
    variables = _variables(source, seconds, nominal)
    members = {"modelDescription.xml": _description(source, title, guid, main, variables, seconds)}
    members |= {f"sources/{name}": code for name, code in files.items()}
    members |= {f"binaries/{name}": code for name, code in binaries(files, main, prefix).items()}

    image = io.BytesIO()
    with zipfile.ZipFile(image, "w") as target:
        for name, content in members.items():
            member = zipfile.ZipInfo(name)  # without a date, so that exports compare equal
            member.external_attr = (0o100755 if name.startswith("binaries") else 0o100644) << 16
            target.writestr(member, content, zipfile.ZIP_DEFLATED)
    return image.getvalue()


def _variables(source: Source, seconds: float | None, nominal: float) -> list[Variable]:
    rom, (signals, _, start) = source.rom, source.interface
    time = Signal("time", "s" if seconds else rom.layout.time_unit)
    found = [Variable(time, "time", {"causality": "independent"}, {})]
    for j, (signal, value) in enumerate(zip(signals["param"], start.params, strict=True)):
        attributes = {"causality": "parameter", "variability": "tunable"}
        if rom.domain.params is not None:
            low, high = rom.domain.params[:, j]
            attributes["description"] = f"trained from {low:g} to {high:g}"
        found.append(Variable(signal, "param", attributes, {"start": value}))
    for j, (signal, value) in enumerate(zip(signals["input"], start.inputs[-1], strict=True)):
        attributes = {"causality": "input"}
        if rom.domain.ranges is not None:
            low, high = rom.domain.ranges.inputs[:, j]
            attributes["description"] = f"trained from {low:g} to {high:g}"
        found.append(Variable(signal, "input", attributes, {"start": value}))
    for role in ("output", "entry"):
        found += [Variable(signal, role, {"causality": "output"}, {}) for signal in signals[role]]

    causality, first = "local" if signals["output"] or signals["entry"] else "output", len(found)
    names = [f"reduced_{j}" for j in range(start.x.size)]
    if source.step:
        return found + [
            Variable(Signal(n, ""), "entry", {"causality": causality}, {}) for n in names
        ]
    for name, value in zip(names, start.x, strict=True):
        attributes = {"causality": causality, "initial": "exact"}
        found.append(
            Variable(Signal(name, ""), "state", attributes, {"start": value, "nominal": nominal})
        )
    for index, name in enumerate(names, first + 1):
        found.append(Variable(Signal(f"der({name})", ""), "rate", {}, {"derivative": index}))
    return found


def _description(
    source: Source,
    title: str,
    guid: str,
    main: str,
    variables: list[Variable],
    seconds: float | None,
) -> bytes:
    root = _element(
        None,
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=title,
        guid=guid,
        description="; ".join(about(source.rom)),
        generationTool=f"jopinf {jopinf.__version__}",
        variableNamingConvention="flat",
        numberOfEventIndicators=0,
    )
    both = ["canNotUseMemoryManagementFunctions", "canGetAndSetFMUstate", "canSerializeFMUstate"]
    stepping = ["canHandleVariableCommunicationStepSize", "canInterpolateInputs"]
    for mode, flags in (("ModelExchange", both), ("CoSimulation", both + stepping)):
        kind = _element(root, mode, modelIdentifier=source.prefix, **dict.fromkeys(flags, "true"))
        _element(_element(kind, "SourceFiles"), "File", name=main)
    units = dict.fromkeys(plain(one.signal.unit) for one in variables if one.signal.unit)
    _listed(root, "UnitDefinitions", "Unit", [{"name": unit} for unit in units])
    categories = [{"name": "logStatusWarning"}, {"name": "logStatusError"}]
    _listed(root, "LogCategories", "Category", categories)
    _element(root, "DefaultExperiment", **_experiment(source, seconds or 1))

    parent = _element(root, "ModelVariables")
    names = distinct(plain(one.signal.name) or one.role for one in variables)
    for reference, (name, one) in enumerate(zip(names, variables, strict=True)):
        node = _element(
            parent, "ScalarVariable", name=name, valueReference=reference, **one.attributes
        )
        _element(node, "Real", unit=one.signal.unit or None, **one.real)
    _structure(_element(root, "ModelStructure"), source, variables)
    ET.indent(root)
    return ET.tostring(root, "UTF-8", xml_declaration=True)


def _experiment(source: Source, seconds: float) -> dict[str, Any]:
    """That of the training runs."""
    start, duration = source.interface.start, source.rom.domain.duration
    step, end = source.step or start.spacing, None
    if duration is not None:
        end = start.t + float(duration) - source.rom.model.delays * (source.step or 0)
        end = min([end, *(by.edges[-1] for by in source.intervals)])
    times = {"startTime": start.t, "stopTime": end, "stepSize": step}
    return {key: t * seconds for key, t in times.items() if t is not None} | {
        "tolerance": TOLERANCE
    }


def _structure(parent: ET.Element, source: Source, variables: list[Variable]) -> None:
    """An output that needs no input says so, as else it would close algebraic loops."""
    model, readout = source.rom.model, source.rom.readout
    numbered = list(enumerate(variables, 1))
    is_direct = dict.fromkeys(("entry", "output"), model.feedthrough)
    if readout is not None and (np.any(readout.D) or factors(readout.terms, Inputs)):
        is_direct["output"] = True

    def output(index: int, role: str) -> dict[str, Any]:
        roles = ("state", "input") if is_direct.get(role) else ("state",)
        needs = " ".join(str(other) for other, one in numbered if one.role in roles)
        return {"index": index, "dependencies": needs}

    shown = [(i, one.role) for i, one in numbered if one.attributes.get("causality") == "output"]
    rates = [(index, one.role) for index, one in numbered if one.role == "rate"]
    _listed(parent, "Outputs", "Unknown", [output(index, role) for index, role in shown])
    _listed(parent, "Derivatives", "Unknown", [{"index": index} for index, _ in rates])
    computed = [{"index": index} for index, role in shown + rates if role != "state"]
    _listed(parent, "InitialUnknowns", "Unknown", computed)


def _element(parent: ET.Element | None, tag: str, **attributes: Any) -> ET.Element:
    given = {key: plain(str(value)) for key, value in attributes.items() if value is not None}
    return ET.Element(tag, given) if parent is None else ET.SubElement(parent, tag, given)


def _listed(parent: ET.Element, tag: str, item: str, items: list[dict[str, Any]]) -> None:
    """The schema allows no empty list."""
    if items:
        node = _element(parent, tag)
        for attributes in items:
            _element(node, item, **attributes)
