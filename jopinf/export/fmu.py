"""Assembly of a Functional Mock-up Unit (FMU) of FMI 2.0, for `files.py`.

An FMU is a zip archive that a system simulator, the importer, loads. It holds the C sources, the
compiled libraries, and modelDescription.xml, which describes the variables.
"""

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
from jopinf.export.compilers import build_binaries
from jopinf.export.interface import SMALL_STATE, Signal
from jopinf.export.polynomials import ConstantArray
from jopinf.export.source import Source, list_export_facts
from jopinf.export.start import StartValues, find_start_values
from jopinf.export.text import sanitise
from jopinf.export.variables import Variable, list_fmu_variables
from jopinf.model.terms import depends_on, list_jumps

# The FMU suggests this tolerance, at which an importer's solver matches `predict` even on waves.
TOLERANCE = 1e-10


def build_archive(
    source: Source, title: str, start_params: bool
) -> tuple[bytes, dict[str, list[Signal]]]:
    """Return the bytes of an FMU, and the signals that an importer sees, by role.

    `title` is the model's name in the description. `start_params` is as in `ROM.export`.
    """
    prefix, rom, (_, at, start) = source.prefix, source.rom, source.interface
    gaps = 0 if rom.basis.gaps is None else np.count_nonzero(rom.basis.gaps)
    size = math.prod(rom.basis.field) - gaps
    # The start is set by projection only if all entries are outputs, or if the modes span the whole
    # state. Otherwise, projecting a change to a few entries would lose most of that change.
    is_whole = size <= min(SMALL_STATE, max(np.unique(at).size, rom.rank))
    starts = find_start_values(rom, start, None if is_whole else at[:SMALL_STATE])
    nominal = max(float(rom.model.scale), np.abs(start.x).max()) or 1.0
    variables = list_fmu_variables(source, starts, nominal, start_params)

    files = {"model.h": source.render_header(), "model.c": source.render_body("model.h")}
    digest = hashlib.sha256(b"".join([*files.values(), bytes([start_params])])).digest()
    guid, main = f"{{{uuid.UUID(bytes=digest[:16])}}}", f"{prefix}_fmu.c"
    files[main] = _render_wrapper(source, guid, variables, starts)
    # fmi.h puts a prefix before the name of each FMI function that the wrapper defines.
    functions = re.findall(r"(?m)^(?:FMI2_Export .*?|[A-Z_]+\()(fmi2\w+)[(,]", files[main].decode())
    files["fmi.h"] = source.render("fmi.h", functions=functions)
    members = {"modelDescription.xml": _render_description(source, title, guid, main, variables)}
    members |= {f"sources/{name}": code for name, code in files.items()}
    libraries = build_binaries(files, main, prefix)
    members |= {f"binaries/{name}": code for name, code in libraries.items()}

    signals: dict[str, list[Signal]] = {role: [] for role in source.interface.signals}
    for variable in variables:
        role = "param" if start_params and variable.role == "start" else variable.role
        if variable.attributes is not None and role in signals:
            signals[role].append(variable.signal)
    return _pack(members), signals


def _render_wrapper(
    source: Source, guid: str, variables: list[Variable], starts: StartValues
) -> bytes:
    """Return the C file that implements the FMI functions around the ROM's own C code."""
    model, seconds, at = source.rom.model, source.seconds or 1, source.interface.at.tolist()
    # Round-off may make an importer's time of an event differ from ours by as much as `blur`.
    edges = np.r_[source.interface.start.t, list_jumps(model.terms)]
    blur = 1e-9 * np.ptp(edges) + 1e-15 * np.abs(edges).max()
    defaults = [variable.start or 0 for variable in variables]
    nominals = [variable.nominal for variable in variables]
    tables = [
        ConstantArray.of("defaults", "the default value of each variable", defaults),
        ConstantArray.of("nominals", "the typical size of each variable", nominals),
        ConstantArray.of(
            "gains", "the change in each mode per unit of each start value", starts.gains
        ),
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
        slots=[-1 if variable.slot is None else variable.slot for variable in variables],
        variable_tables=tables,
    )


def _pack(members: dict[str, bytes]) -> bytes:
    """Return a zip archive of files, given their contents by their paths."""
    image = io.BytesIO()
    with zipfile.ZipFile(image, "w") as target:
        for name, content in members.items():
            # The member gets no current date, so that equal exports have equal bytes.
            member = zipfile.ZipInfo(name)
            member.external_attr = (0o100755 if name.startswith("binaries") else 0o100644) << 16
            target.writestr(member, content, zipfile.ZIP_DEFLATED)
    return image.getvalue()


def _render_description(
    source: Source, title: str, guid: str, main: str, variables: list[Variable]
) -> bytes:
    """Return modelDescription.xml. `main` is the source file that an importer would compile."""
    root = _add_element(
        None,
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=title,
        guid=guid,
        description="; ".join(list_export_facts(source.rom, source.interface.start)),
        generationTool=f"jopinf {jopinf.__version__}",
        variableNamingConvention="flat",
        numberOfEventIndicators=1,
    )
    shared = ["canNotUseMemoryManagementFunctions", "canGetAndSetFMUstate", "canSerializeFMUstate"]
    shared.append("providesDirectionalDerivative")
    stepping = ["canHandleVariableCommunicationStepSize", "canInterpolateInputs"]
    for mode, flags in (("ModelExchange", shared), ("CoSimulation", shared + stepping)):
        node = _add_element(
            root, mode, modelIdentifier=source.prefix, **dict.fromkeys(flags, "true")
        )
        _add_element(_add_element(node, "SourceFiles"), "File", name=main)
    visible = {
        j: variable for j, variable in enumerate(variables) if variable.attributes is not None
    }
    _define_units(root, [sanitise(variable.signal.unit) for variable in visible.values()])
    categories = [{"name": "logStatusWarning"}, {"name": "logStatusError"}]
    _add_list(root, "LogCategories", "Category", categories)
    _add_element(root, "DefaultExperiment", **_describe_experiment(source, source.seconds or 1))

    parent = _add_element(root, "ModelVariables")
    # Each derivative refers to its state by index. Both come in the same order.
    states = (
        index for index, variable in enumerate(visible.values(), 1) if variable.role == "state"
    )
    for reference, variable in visible.items():
        attributes = {"name": variable.signal.name, "valueReference": reference}
        attributes |= variable.attributes or {}
        _add_element(
            _add_element(parent, "ScalarVariable", **attributes),
            "Real",
            unit=variable.signal.unit or None,
            start=variable.start,
            nominal=variable.nominal if variable.role == "state" else None,
            derivative=next(states) if variable.role == "rate" else None,
        )
    _add_structure(_add_element(root, "ModelStructure"), source, [*visible.values()])
    ET.indent(root)
    return ET.tostring(root, "UTF-8", xml_declaration=True)


def _define_units(root: ET.Element, units: list[str]) -> None:
    """Define each unit by SI's base units, where it is known, so that importers can convert it."""
    parent = _add_element(root, "UnitDefinitions") if any(units) else None
    for unit in dict.fromkeys(filter(None, units)):
        node = _add_element(parent, "Unit", name=unit)
        if base := find_base_unit(unit):
            factor = None if base.factor == 1 else base.factor
            _add_element(node, "BaseUnit", **base.powers, factor=factor, offset=base.offset or None)


def _describe_experiment(source: Source, seconds: float) -> dict[str, Any]:
    """Return the attributes of `DefaultExperiment`, which span the longest training run."""
    start, duration = source.interface.start, source.rom.domain.duration
    step, end = source.step or start.spacing, None
    if duration is not None:
        end = start.t + float(duration) - source.rom.model.delays * (source.step or 0)
        end = min([end, *(by.edges[-1] for by in source.intervals)])
    times = {"startTime": start.t, "stopTime": end, "stepSize": step}
    attributes = {key: t * seconds for key, t in times.items() if t is not None}
    return attributes | {"tolerance": TOLERANCE}


def _add_structure(parent: ET.Element, source: Source, variables: list[Variable]) -> None:
    """Fill in `ModelStructure`, which lists the unknowns and the dependencies of the outputs.

    An output lists the inputs only if it depends on them directly. Importers would otherwise see
    algebraic loops that do not exist. `variables` are the visible ones, which FMI counts from 1.
    """
    model, readout = source.rom.model, source.rom.readout
    direct = ("input",) if model.feedthrough else ()
    needs = {role: {"state", *direct} for role in ("output", "entry", "state", "mode")}
    if readout is not None and (np.any(readout.D) or depends_on(readout.terms, "inputs")):
        needs["output"].add("input")
    outputs, rates, computed = [], [], []
    for index, variable in enumerate(variables, 1):
        is_output = (variable.attributes or {}).get("causality") == "output"
        if is_output:
            dependencies = (
                i for i, other in enumerate(variables, 1) if other.role in needs[variable.role]
            )
            outputs.append({"index": index, "dependencies": " ".join(map(str, dependencies))})
        if variable.role == "rate":
            rates.append({"index": index})
        if (is_output or variable.role == "rate") and variable.start is None:
            computed.append({"index": index})
    _add_list(parent, "Outputs", "Unknown", outputs)
    _add_list(parent, "Derivatives", "Unknown", rates)
    _add_list(parent, "InitialUnknowns", "Unknown", computed)


def _add_element(parent: ET.Element | None, tag: str, **attributes: Any) -> ET.Element:
    """Make an XML element under `parent`, if any. Attributes that are None are left out."""
    texts = {key: sanitise(str(value)) for key, value in attributes.items() if value is not None}
    return ET.Element(tag, texts) if parent is None else ET.SubElement(parent, tag, texts)


def _add_list(parent: ET.Element, tag: str, item: str, items: list[dict[str, Any]]) -> None:
    """Add an element `tag` with a child `item` for each of `items`. FMI forbids an empty list."""
    if items:
        node = _add_element(parent, tag)
        for attributes in items:
            _add_element(node, item, **attributes)
