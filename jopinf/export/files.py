"""The entry point of an export, which `ROM.export` and `jopinf export` call.

It rejects a ROM that holds the user's Python code, builds the contents of all files, and only then
writes them, so that a failure leaves no partial file.
"""

import contextlib
import pathlib
import re
from typing import Any

import numpy as np

from jopinf.errors import format_list, notice, require
from jopinf.export import fmu
from jopinf.export.interface import Signal, build_interface
from jopinf.export.source import Source, make_prefix
from jopinf.io.atomic import Path, check_target, open_atomically
from jopinf.model.coefficients import Coefficient, Inputs, Interpolated, Intervals, Params
from jopinf.model.terms import find_coefficients
from jopinf.model.tracing import is_traced
from jopinf.rom.readout import list_all_terms
from jopinf.rom.rom import ROM

# These kinds of coefficient can be written as C. Subclasses cannot, as they may hold other code.
EXPORTABLE_COEFFICIENTS = (Coefficient, Params, Inputs, Intervals, Interpolated)


def list_targets(path: Path) -> list[pathlib.Path]:
    """Check the name `path`, and list the files that are written: the FMU, or the .c and the .h."""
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
    """Write a ROM as C or as an FMU, and return its signals by role, as in `Interface.signals`.

    The arguments are those of `ROM.export`, with `x0`, `velocity` and `params` in the dict `start`.
    """
    main, *headers = files = list_targets(path)
    for file in files:
        check_target(file, overwrite)
    _check_exportable(rom)
    require(
        not (headers and start_params), "start_params is for FMUs; C takes a start by …_encode."
    )
    interface = build_interface(rom, at, start, decodes_all=bool(headers))
    source = Source(rom, interface, make_prefix(main.stem))
    _notice_idle_params(source)
    if headers:
        contents = [source.render_body(*(file.name for file in headers)), source.render_header()]
        signals = interface.signals
    else:
        archive, signals = fmu.build_archive(source, main.stem, start_params)
        contents = [archive]
    # Neither the .c nor the .h gets its final name before both are completely written.
    with contextlib.ExitStack() as stack:
        for file, content in zip(files, contents, strict=True):
            target = stack.enter_context(open_atomically(file, overwrite))
            target.write(content)
            target.flush()
    return signals


def _notice_idle_params(source: Source) -> None:
    """Warn of parameters that differed between the training runs, but that no term uses."""
    ranges, signals = source.rom.domain.params, source.interface.signals["param"]
    varied = [j for j in source.idle_params if ranges is not None and np.ptp(ranges[:, j])]
    if varied:
        names = format_list(repr(signals[j].name) for j in varied)
        notice(
            f"no term of this ROM uses the parameters {names}, so an FMU leaves them out and C "
            "ignores them; if they shaped the start, set that."
        )


def _check_exportable(rom: ROM) -> None:
    """Raise a `ValueError` if a ROM cannot be exported, and warn if its export would differ."""
    model = rom.model
    require(not is_traced(rom), "a traced ROM has no numbers to write; export it outside jit.")
    require(not np.ndim(model.scale), "this is a batch of ROMs; export one at a time.")
    terms = list_all_terms(model, rom.readout)
    custom = [by for by in find_coefficients(terms) if type(by) not in EXPORTABLE_COEFFICIENTS]
    python_code = [f"the coefficient {_quote_name(getattr(by, 'function', by))}" for by in custom]
    python_code += [f"the Known term {_quote_name(known.function)}" for known in model.known]
    if lift := rom.basis.transform.lift:
        python_code.append(f"the Lift {_quote_name(lift.forward)}")
    require(
        not python_code,
        "this ROM holds Python code of your own, which cannot be exported: "
        f"{format_list(python_code)}; fit again with such a function's values as inputs= or "
        "params=, or with lifted states.",
    )
    if rom.integrator.dt is not None and model.step is None:
        notice(
            f"this ROM predicts with fixed steps of {float(rom.integrator.dt):g}, but the export "
            "solves its ODE accurately, and so differs by their error; see by how much with "
            "predict(integrator=Integrator())."
        )


def _quote_name(function: Any) -> str:
    return repr(getattr(function, "__name__", type(function).__name__))
