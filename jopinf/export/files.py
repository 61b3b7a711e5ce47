"""The work of `rom.export`: what cannot leave Python is refused, and the rest is written whole."""

import contextlib
import pathlib
import re
from typing import Any

import numpy as np

from jopinf.errors import listing, notice, require
from jopinf.export import fmu
from jopinf.export.interface import Signal, interface_of
from jopinf.export.source import Source, identifier
from jopinf.io.atomic import Path, check_target, replacing
from jopinf.model.coefficients import Coefficient, Inputs, Interpolated, Intervals, Params
from jopinf.model.terms import factors
from jopinf.model.tracing import is_traced
from jopinf.rom.readout import all_terms
from jopinf.rom.rom import ROM

WRITABLE = (Coefficient, Params, Inputs, Intervals, Interpolated)


def targets(path: Path) -> list[pathlib.Path]:
    """The files that an export to `path` writes."""
    path = pathlib.Path(path)
    if path.suffix.lower() == ".fmu":
        return [path]
    require(path.suffix == ".c", f"{path} must end in .c, for C with its .h, or in .fmu.")
    require(
        path.name.isprintable() and not re.search(r"[\"'\\]|\?\?", path.name),
        f"C cannot include a header named like {path.name!r}; leave out quotes and backslashes.",
    )
    return [path, path.with_suffix(".h")]


def export(
    rom: ROM, path: Path, at: Any, start: dict[str, Any], start_params: bool, overwrite: bool
) -> dict[str, list[Signal]]:
    """Write an export, and return its signals by role. `start` holds arguments of `predict`."""
    main, *headers = files = targets(path)
    for file in files:
        check_target(file, overwrite)
    _check_exportable(rom)
    require(
        not (headers and start_params), "start_params is for FMUs; C takes a start by …_encode."
    )
    interface = interface_of(rom, at, start, whole=bool(headers))
    source = Source(rom, interface, identifier(main.stem))
    _notice_idle_params(source)
    if headers:
        contents = [source.body(*(file.name for file in headers)), source.header()]
        signals = interface.signals
    else:
        archive, signals = fmu.build_archive(source, main.stem, start_params)
        contents = [archive]
    with contextlib.ExitStack() as stack:  # neither file takes its name before both are whole
        for file, content in zip(files, contents, strict=True):
            target = stack.enter_context(replacing(file, overwrite))
            target.write(content)
            target.flush()
    return signals


def _notice_idle_params(source: Source) -> None:
    """Warn of the parameters that differed between the training runs, and yet do nothing."""
    ranges, signals = source.rom.domain.params, source.interface.signals["param"]
    varied = [j for j in source.idle_params if ranges is not None and np.ptp(ranges[:, j])]
    if varied:
        names = listing(repr(signals[j].name) for j in varied)
        notice(
            f"no term of this ROM uses the parameters {names}, so an FMU leaves them out and C "
            "ignores them; if they shaped the start, set that."
        )


def _check_exportable(rom: ROM) -> None:
    model = rom.model
    require(not is_traced(rom), "a traced ROM has no numbers to write; export it outside jit.")
    require(not np.ndim(model.scale), "this is a batch of ROMs; export one at a time.")
    terms = all_terms(model, rom.readout)
    others = [by for by in factors(terms) if type(by) not in WRITABLE]
    held = [f"the coefficient {_named(getattr(by, 'function', by))}" for by in others]
    held += [f"the Known term {_named(known.function)}" for known in model.known]
    if lift := rom.basis.transform.lift:
        held.append(f"the Lift {_named(lift.forward)}")
    require(
        not held,
        f"this ROM holds Python code of your own, which cannot be exported: {listing(held)}; fit "
        "again with such a function's values as inputs= or params=, or with lifted states.",
    )
    if rom.integrator.dt is not None and model.step is None:
        notice(
            f"this ROM predicts with fixed steps of {float(rom.integrator.dt):g}, but the export "
            "solves its ODE accurately, and so differs by their error; see by how much with "
            "predict(integrator=Integrator())."
        )


def _named(function: Any) -> str:
    return repr(getattr(function, "__name__", type(function).__name__))
