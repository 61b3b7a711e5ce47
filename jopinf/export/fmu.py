"""An FMU of FMI 2.0: the C source, a description of its variables, and binaries, in one archive."""

import hashlib
import io
import math
import re
import uuid
import xml.etree.ElementTree as ET
import zipfile
from typing import Any

import numpy as np

import jopinf
from jopinf.data.units import find_base_unit
from jopinf.export.compilers import binaries
from jopinf.export.interface import SMALL, Signal
from jopinf.export.polynomials import Table
from jopinf.export.source import Source, about
from jopinf.export.start import StartValues, offer_start_values
from jopinf.export.text import plain
from jopinf.export.variables import Variable, list_variables
from jopinf.model.coefficients import Inputs
from jopinf.model.terms import factors, jumps

TOLERANCE = 1e-10  # At this tolerance an importer's solver follows `predict` through a wave.


def build_archive(
    source: Source, title: str, start_params: bool
) -> tuple[bytes, dict[str, list[Signal]]]:
    """Return the bytes of an FMU, and the signals that it offers, by their roles."""
    prefix, rom, (_, at, start) = source.prefix, source.rom, source.interface
    gaps = 0 if rom.basis.gaps is None else np.count_nonzero(rom.basis.gaps)
    size = math.prod(rom.basis.field) - gaps
    # Projecting a change of only a few entries would lose most of it, unless the modes span all.
    is_whole = size <= min(SMALL, max(np.unique(at).size, rom.rank))
    starts = offer_start_values(rom, start, None if is_whole else at[:SMALL])
    nominal = max(float(rom.model.scale), np.abs(start.x).max()) or 1.0
    variables = list_variables(source, starts, nominal, start_params)

    files = {"model.h": source.header(), "model.c": source.body("model.h")}
    digest = hashlib.sha256(b"".join([*files.values(), bytes([start_params])])).digest()
    guid, main = f"{{{uuid.UUID(bytes=digest[:16])}}}", f"{prefix}_fmu.c"
    files[main] = _write_wrapper(source, guid, variables, starts)
    functions = re.findall(r"(?m)^(?:FMI2_Export .*?|[A-Z_]+\()(fmi2\w+)[(,]", files[main].decode())
    files["fmi.h"] = source.render("fmi.h", functions=functions)
    members = {"modelDescription.xml": _describe(source, title, guid, main, variables)}
    members |= {f"sources/{name}": code for name, code in files.items()}
    members |= {f"binaries/{name}": code for name, code in binaries(files, main, prefix).items()}

    offered = [one for one in variables if one.attributes is not None]
    starts_as = "param" if start_params else "start"
    roles = [starts_as if one.role == "start" else one.role for one in offered]
    signals = {
        role: [one.signal for one, own in zip(offered, roles, strict=True) if own == role]
        for role in source.interface.signals
    }
    return _pack(members), signals


def _write_wrapper(
    source: Source, guid: str, variables: list[Variable], starts: StartValues
) -> bytes:
    model, seconds, at = source.rom.model, source.seconds or 1, source.interface.at.tolist()
    # An importer's time of an event may miss ours by its round-off.
    edges = np.r_[source.interface.start.t, jumps(model.terms)]
    blur = 1e-9 * np.ptp(edges) + 1e-15 * np.abs(edges).max()
    defaults = [one.start or 0 for one in variables]
    tables = [
        Table.of("defaults", "each variable's value until it is set", defaults),
        Table.of("nominals", "each variable's usual size", [one.nominal for one in variables]),
        Table.of("gains", "how far each start value moves each mode", starts.gains),
    ]
    return source.render(
        "fmu.c",
        identifier=source.prefix,
        guid=guid,
        seconds=seconds,
        blur=blur,
        end=min((by.edges[-1] for by in source.intervals), default=math.inf),
        settable=starts.entries.size,
        rows=None if starts.is_whole else [at.index(entry) for entry in starts.entries.tolist()],
        slots=[-1 if one.slot is None else one.slot for one in variables],
        variable_tables=tables,
    )


def _pack(members: dict[str, bytes]) -> bytes:
    image = io.BytesIO()
    with zipfile.ZipFile(image, "w") as target:
        for name, content in members.items():
            member = zipfile.ZipInfo(name)  # without a date, so that exports compare equal
            member.external_attr = (0o100755 if name.startswith("binaries") else 0o100644) << 16
            target.writestr(member, content, zipfile.ZIP_DEFLATED)
    return image.getvalue()


def _describe(source: Source, title: str, guid: str, main: str, variables: list[Variable]) -> bytes:
    root = _element(
        None,
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=title,
        guid=guid,
        description="; ".join(about(source.rom, source.interface.start)),
        generationTool=f"jopinf {jopinf.__version__}",
        variableNamingConvention="flat",
        numberOfEventIndicators=1,
    )
    both = ["canNotUseMemoryManagementFunctions", "canGetAndSetFMUstate", "canSerializeFMUstate"]
    both.append("providesDirectionalDerivative")
    stepping = ["canHandleVariableCommunicationStepSize", "canInterpolateInputs"]
    for mode, flags in (("ModelExchange", both), ("CoSimulation", both + stepping)):
        kind = _element(root, mode, modelIdentifier=source.prefix, **dict.fromkeys(flags, "true"))
        _element(_element(kind, "SourceFiles"), "File", name=main)
    described = {j: one for j, one in enumerate(variables) if one.attributes is not None}
    _define_units(root, [plain(one.signal.unit) for one in described.values()])
    categories = [{"name": "logStatusWarning"}, {"name": "logStatusError"}]
    _listed(root, "LogCategories", "Category", categories)
    _element(root, "DefaultExperiment", **_experiment(source, source.seconds or 1))

    parent = _element(root, "ModelVariables")
    states = (index for index, one in enumerate(described.values(), 1) if one.role == "state")
    for reference, one in described.items():
        attributes = {"name": one.signal.name, "valueReference": reference} | (one.attributes or {})
        _element(
            _element(parent, "ScalarVariable", **attributes),
            "Real",
            unit=one.signal.unit or None,
            start=one.start,
            nominal=one.nominal if one.role == "state" else None,
            derivative=next(states) if one.role == "rate" else None,
        )
    _structure(_element(root, "ModelStructure"), source, [*described.values()])
    ET.indent(root)
    return ET.tostring(root, "UTF-8", xml_declaration=True)


def _define_units(root: ET.Element, units: list[str]) -> None:
    """Define each unit by SI's base units, where it is known, so that importers can convert it."""
    parent = _element(root, "UnitDefinitions") if any(units) else None
    for unit in dict.fromkeys(filter(None, units)):
        node = _element(parent, "Unit", name=unit)
        if base := find_base_unit(unit):
            factor = None if base.factor == 1 else base.factor
            _element(node, "BaseUnit", **base.powers, factor=factor, offset=base.offset or None)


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
    """List what each output needs. A needless input there would close algebraic loops."""
    model, readout = source.rom.model, source.rom.readout
    direct = ("input",) if model.feedthrough else ()
    needs = {role: {"state", *direct} for role in ("output", "entry", "state", "mode")}
    if readout is not None and (np.any(readout.D) or factors(readout.terms, Inputs)):
        needs["output"].add("input")
    outputs, rates, computed = [], [], []
    for index, one in enumerate(variables, 1):
        is_output = (one.attributes or {}).get("causality") == "output"
        if is_output:
            known = (i for i, other in enumerate(variables, 1) if other.role in needs[one.role])
            outputs.append({"index": index, "dependencies": " ".join(map(str, known))})
        if one.role == "rate":
            rates.append({"index": index})
        if (is_output or one.role == "rate") and one.start is None:
            computed.append({"index": index})
    _listed(parent, "Outputs", "Unknown", outputs)
    _listed(parent, "Derivatives", "Unknown", rates)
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
