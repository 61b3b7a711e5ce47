"""Generation of a ROM's C source from the Jinja templates in templates/.

A template is C in which `rom_` and `ROM_` stand for the prefix of the exported model. Lines that
begin with `//%` are Jinja statements, which choose and repeat parts, and values stand in double
braces. `Source` computes those values, for `files.py` and `fmu.py`.
"""

import functools
import importlib.resources
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jinja2
import numpy as np
from jaxtyping import Float, Int

import jopinf
from jopinf.data.trajectory import BEFORE
from jopinf.data.units import in_seconds
from jopinf.errors import require
from jopinf.export import text
from jopinf.export.interface import Interface, make_distinct
from jopinf.export.polynomials import Block, CoefficientWriter, ConstantArray
from jopinf.export.start import DefaultStart
from jopinf.integrate.rollout import MOST_FIXED_STEPS
from jopinf.model.coefficients import Intervals, Params, widen_range
from jopinf.model.drive import SLACK
from jopinf.model.terms import find_coefficients, list_jumps
from jopinf.model.tracing import on_host
from jopinf.rom.readout import list_all_terms
from jopinf.rom.rom import ROM
from jopinf.rom.summary import list_facts

# The tables of the basis may hold this many numbers, which is about all that compilers can handle.
MOST_NUMBERS = 10**7
# The table for an output that is a maximum or a minimum is cut to this many numbers.
SEARCHED_NUMBERS = 10**6
# If only some entries are decoded, an encoder of more than this many numbers is left out.
SMALL_ENCODER = 2**16
# These lines of the ROM's summary are repeated in the header and in the FMU's description.
MODEL_FACTS = ("equation", "rank", "time step", "timing", "decoder")
ERROR_FACTS = ("training error", "unseen error")


class Decoder(NamedTuple):
    """The map from the reduced state x to some entries of the full state, in the data's units.

    The entries are center + shapes (x + curve(x)), where curve is the nonlinear part of a
    polynomial decoder, if there is one, and x is padded with zeros to the number of shapes.

    Attributes:
        center: The entries at x = 0. Masked entries are NaN.
        shapes: The modes and any further vectors of a polynomial decoder, times the scales.
    """

    center: Float[np.ndarray, " entries"]
    shapes: Float[np.ndarray, "entries shapes"]


def make_prefix(stem: str) -> str:
    """Return the prefix of a model's names in C, from the stem of its file's name.

    A stem that does not begin with a letter gets `rom_` in front. So does a single letter, because
    system headers define names such as `X_OK`.
    """
    name = text.make_symbol(stem).lower()
    return name if name[:1].isalpha() and len(name) > 1 else f"rom_{name}".rstrip("_")


def _round_step(step: Float[np.ndarray, ""]) -> float:
    """Return the simplest step size that equals `step` to within its round-off.

    The result, or its reciprocal, has as few decimal digits as possible, as 0.1 and 1/3 have. The
    steps of an exported discrete-time model would otherwise drift from an importer's clock.
    """
    for digits in range(1, np.finfo(step.dtype).precision + 1):
        for rounded in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")):
            if abs(rounded - float(step)) <= np.spacing(step):
                return rounded
    return float(step)


def _make_enum_suffix(name: str) -> str:
    """Return the end of a signal's constant in C. `inputs_0` gives `0`, as in `ROM_INPUT_0`."""
    return re.sub(r"^(PARAM|INPUT|OUTPUT|STATE)S_(?=\d+$)", "", text.make_symbol(name).upper())


def list_export_facts(rom: ROM, start: DefaultStart) -> list[str]:
    """Return lines about the model, its start, its errors and its warnings, for the export."""
    summary = list_facts(rom)
    lines = [f"{name}: {fact}" for name, fact in summary.items() if name in MODEL_FACTS]
    errors = [f"{name}: {fact}" for name, fact in summary.items() if name in ERROR_FACTS]
    if start.is_from_training:
        lines += ["start: that of the first training run", *errors]
    elif start.lacks_velocity:
        # The fit's errors do not apply, since the training runs began with a velocity.
        lines.append("start: at rest, for which the error is unknown")
    elif errors:
        lines += ["start: as given; the errors are those of the training runs' own starts", *errors]
    lines += [
        f"defined from t = {by.edges[0]:g} to {by.edges[-1]:g}"
        for by in dict.fromkeys(find_coefficients(rom.model.terms, Intervals))
    ]
    if rom.layout.time_unit:
        lines.append(f"the ROM's unit of time: {rom.layout.time_unit}")
    if rom.record:
        lines += [f"warning: {warning}" for warning in rom.record.warnings]
    return lines


class Source:
    """The generator of one ROM's C files.

    Attributes:
        rom: The ROM.
        interface: Its signals and its default start.
        prefix: The prefix of its names in C, in lower case.
        terms: The terms of the model and of its outputs.
        coefficients: The generator of C expressions for the coefficients of those terms.
        step: The step size of a discrete-time model, or None for an ODE.
        seconds: The length of the ROM's unit of time in seconds, or None if it is unknown.
        intervals: The distinct `Intervals` factors of the terms.
        templates: The Jinja environment.
    """

    def __init__(self, rom: ROM, interface: Interface, prefix: str) -> None:
        self.rom, self.interface, self.prefix = rom, interface, prefix
        self.terms = list_all_terms(rom.model, rom.readout)
        _, inputs = interface.start.inputs.shape
        self.coefficients = CoefficientWriter(
            rom.model, self.terms, interface.start.params.size, inputs
        )
        self.step = None if rom.model.step is None else _round_step(np.asarray(rom.model.step))
        self.seconds = in_seconds(rom.layout.time_unit)
        self.intervals = list(dict.fromkeys(find_coefficients(self.terms, Intervals)))
        self.templates = jinja2.Environment(
            loader=jinja2.FunctionLoader(self._read_template),
            line_statement_prefix="//%",
            keep_trailing_newline=True,
            undefined=jinja2.StrictUndefined,
        )
        self.templates.filters.update(
            number=text.format_number,
            comment=text.escape_comment,
            strings=text.format_strings,
            room=text.count_bytes,
            rows=lambda table: text.format_rows(table.values.tolist(), table.labels),
        )

    def render_header(self) -> bytes:
        """Return the contents of the .h file."""
        return self.render("rom.h")

    def render_body(self, header: str) -> bytes:
        """Return the contents of the .c file, which includes the file named `header`."""
        return self.render("rom.c", header=header)

    def render(self, template: str, **values: Any) -> bytes:
        """Fill in a template with the values that all templates share, and with `values`."""
        return self.templates.get_template(template).render(self._values | values).encode()

    def _read_template(self, name: str) -> str:
        """Return the text of a template, with the model's prefix in place of `rom_` and `ROM_`."""
        code = (importlib.resources.files("jopinf.export") / "templates" / name).read_text()
        # Jinja would drop a blank line after a statement, so an empty value is put on that line.
        code = re.sub(r"(?m)^(//%.*\n)\n", r"\1{{ '' }}\n", code)
        prefixes = {"rom_": f"{self.prefix}_", "ROM_": f"{self.prefix.upper()}_"}
        return re.sub(r"\b(rom|ROM)_", lambda match: prefixes[match[0]], code)

    @functools.cached_property
    def _values(self) -> dict[str, Any]:
        """The values that all templates share, by their names in the templates."""
        rom, model, (signals, _, start) = self.rom, self.rom.model, self.interface
        polynomials, interpolations = self._polynomials, self.coefficients.list_interpolations()
        blocks = [block for polynomial in polynomials.values() for block in polynomial]
        edges = list_jumps(model.terms if model.step is None else ())
        basis_values, basis_tables = self._tabulate_basis()
        statistics = [*self._list_statistics()]
        jump_table = ConstantArray.of("jumps", "the times at which the operators change", edges)
        arrays = [
            ConstantArray.of("start_x", "the default initial coordinates", start.x),
            ConstantArray.of("start_p", "the default parameters", start.params),
            ConstantArray.of("start_u", "the initial inputs, oldest first", start.inputs),
            *([jump_table] if edges.size else []),
            *(table for interpolation in interpolations for table in interpolation.tables),
            *(block.table for block in blocks),
            *basis_tables,
            *(table for *_, table in statistics),
            *self._tabulate_ranges(),
        ]
        symbols = {
            role: make_distinct(
                _make_enum_suffix(signal.name) or str(j) for j, signal in enumerate(group)
            )
            for role, group in signals.items()
        }
        return {
            "version": jopinf.__version__,
            "acts_before": BEFORE in np.array(rom.domain.held, object),
            "about": [
                line for fact in list_export_facts(rom, start) for line in text.wrap_comment(fact)
            ],
            "signals": signals,
            "idle_params": self.idle_params,
            "symbols": symbols,
            "start": start,
            "rank": rom.rank,
            "stack": model.stack,
            "step": self.step,
            "slack": SLACK,
            "most_steps": MOST_FIXED_STEPS,
            "rate": None if model.rate is None else float(model.rate),
            "feedthrough": model.feedthrough,
            "scale": float(model.scale),
            "limit": rom.integrator.limit,
            "highest": max(1, *(block.degree for block in blocks)),
            "edges": edges.size,
            "interpolations": interpolations,
            "arrays": arrays,
            "statistics": statistics,
            "ranges": rom.domain.ranges,
            **polynomials,
            **basis_values,
            **self._describe_domain(),
        }

    @functools.cached_property
    def idle_params(self) -> list[int]:
        """The indices of the parameters on which neither the dynamics nor the outputs depend."""
        blocks = [*self._polynomials["rhs"], *self._polynomials["readout"]]
        used = self.coefficients.find_params(
            block.theta for block in blocks if block.table.values.any()
        )
        return [j for j in range(self.interface.start.params.size) if j not in used]

    @functools.cached_property
    def _polynomials(self) -> dict[str, list[Block]]:
        """The blocks of the right-hand side, of the outputs, and of a polynomial decoder."""
        model, curve, writer = self.rom.model, self.rom.basis.curve, self.coefficients
        terms, operators = (
            (curve.polynomial.terms, curve.polynomial.operators) if curve else ((), ())
        )
        return {
            "rhs": writer.build_blocks("operator", model.terms, model.operators, model.rank),
            "readout": writer.build_readout_blocks(self.rom.readout, model.rank),
            "curve": writer.build_blocks("curve", terms, operators, self.rom.rank),
        }

    def _find_decoder(self, at: Int[np.ndarray, " entries"]) -> Decoder:
        """Return the decoder of some entries, with the scales multiplied in."""
        basis = on_host(self.rom.basis)
        center, scale = (
            np.broadcast_to(a, len(basis.vectors)) for a in (basis.center, basis.scale)
        )
        center = center if basis.gaps is None else np.where(basis.gaps, np.nan, center)
        modes = [basis.vectors, *([basis.curve.vectors] if basis.curve else [])]
        shapes = np.hstack([vectors[at] for vectors in modes], dtype=float)
        return Decoder(center[at].astype(float), scale[at, None] * shapes)

    def _list_statistics(self) -> Iterator[tuple[int, int, ConstantArray]]:
        """Yield (output index, sign, table) for each output that is a maximum, minimum or mean.

        Each row of the table holds the center and the shapes of one entry. C computes the output as
        sign · max(sign · entry), so the sign is −1 for a minimum. A mean is one averaged row.
        """
        for statistic in self.rom.readout.statistics if self.rom.readout else ():
            rows = np.column_stack(self._find_decoder(np.arange(*statistic.entries)))
            rows, sign = rows[np.isfinite(rows[:, 0])], -1 if statistic.kind == "min" else 1
            if statistic.kind == "mean":
                rows = rows.mean(0, keepdims=True)
            elif rows.size > SEARCHED_NUMBERS:
                rows = rows[self._find_likely_maxima(sign * rows)]
            meaning = f"the entries for output {statistic.output}, a {statistic.kind}"
            yield (
                statistic.output,
                sign,
                ConstantArray.of(f"statistic_{statistic.output}", meaning, rows),
            )

    def _find_likely_maxima(self, rows: Float[np.ndarray, "entries columns"]) -> np.ndarray:
        """Return the indices of the rows that came nearest to the maximum over the training states.

        As many rows are chosen as fit into `SEARCHED_NUMBERS`.
        """
        sample, shortfalls = self.rom.record and self.rom.record.sample, np.full(len(rows), np.inf)
        states = sample.states if sample else np.eye(self.rom.rank) * float(self.rom.model.scale)
        for state in states[:: len(states) // 256 + 1]:
            values = rows[:, : state.size + 1] @ np.append(1, state)
            shortfalls = np.fmin(shortfalls, (values.max() - values) / (np.ptp(values) or np.nan))
        return np.sort(np.argsort(shortfalls)[: SEARCHED_NUMBERS // rows.shape[1]])

    def _tabulate_ranges(self) -> list[ConstantArray]:
        """Return the tables by which C detects inputs and states far outside their ranges."""
        if (ranges := on_host(self.rom.domain.ranges)) is None:
            return []
        watched = np.column_stack([*(ranges.allowed_entries - ranges.offsets), ranges.shapes])
        return [
            ConstantArray.of(
                "input_ends", "the allowed low and high of each input", ranges.allowed_inputs.T
            ),
            ConstantArray.of(
                "watched", "for each checked entry, its low, its high and its mode values", watched
            ),
        ]

    def _tabulate_basis(self) -> tuple[dict[str, Any], list[ConstantArray]]:
        """Return the templates' values and the tables for the decoder and any encoder."""
        basis, at, size = self.rom.basis, self.interface.at, math.prod(self.rom.basis.field)
        decoder = center, shapes = self._find_decoder(at)
        is_whole = np.array_equal(at, np.arange(size))
        has_encoder = is_whole or basis.dual.size <= SMALL_ENCODER
        encoder_size = basis.dual.size if has_encoder else 0
        require(
            shapes.size + encoder_size <= MOST_NUMBERS,
            f"the modes of {at.size:,} entries are more than the {MOST_NUMBERS:,} numbers that a C "
            "file should hold; pick fewer with at=.",
        )
        tables = [
            ConstantArray.of("center", "the entries where x is zero", center),
            ConstantArray.of("shapes", "the value of each mode at each entry", shapes),
        ]
        if has_encoder:
            duals = np.asarray(basis.dual, float) / np.reshape(basis.scale, (-1, 1))
            tables.append(
                ConstantArray.of(
                    "duals", "the encoder, with a row for each entry of a state", duals
                )
            )
        if has_encoder and not is_whole:
            whole_center = self._find_decoder(np.arange(size)).center
            tables.append(
                ConstantArray.of("whole_center", "the state where x is zero", whole_center)
            )
        encoder = {"center": "center" if is_whole else "whole_center"} if has_encoder else None
        values = {"decoder": decoder, "encoder": encoder, "state_size": size}
        return values, tables

    def _describe_domain(self) -> dict[str, Any]:
        """Return the templates' values that say where the model is defined and was trained.

        "spans" are the ranges of time in which it is defined, and "singular" the expressions, such
        as 1/p, that must be finite. "trained" has the range of each parameter, and "untrained" the
        intervals of time without training data.
        """
        domain, dtype = self.rom.domain, self.rom.model.scale.dtype
        singular = dict.fromkeys(by for by in find_coefficients(self.terms, Params) if by.through)
        gaps = np.zeros((0, 2)) if domain.gaps is None else np.asarray(domain.gaps, float)
        return {
            "spans": [widen_range(by.edges[0], by.edges[-1], dtype) for by in self.intervals],
            "singular": [theta for by in singular for theta in self.coefficients.express(by)],
            "trained": [] if domain.params is None else np.transpose(domain.find_param_limits()),
            "untrained": gaps + 1e-6 * np.diff(gaps) * [1, -1],
        }
