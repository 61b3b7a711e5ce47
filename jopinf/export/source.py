"""The C source of a ROM: the templates, filled in.

A template is C in which `rom_` and `ROM_` stand for the model's own prefix. Lines that begin with
`//%` choose and repeat its parts, and values stand in double braces.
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
from jopinf.data.units import in_seconds
from jopinf.errors import require
from jopinf.export import text
from jopinf.export.interface import Interface, distinct
from jopinf.export.polynomials import Block, Table, Thetas
from jopinf.export.start import Beginning
from jopinf.integrate.rollout import MOST_FIXED_STEPS
from jopinf.model.coefficients import Intervals, Params, loosened
from jopinf.model.drive import SLACK
from jopinf.model.terms import factors, jumps
from jopinf.model.tracing import on_host
from jopinf.rom.readout import all_terms
from jopinf.rom.rom import ROM
from jopinf.rom.summary import facts

MOST_NUMBERS = 10**7  # in the tables of the basis, which is what compilers bear
SEARCHED_NUMBERS = 10**6  # The maximum of a larger field is sought among the likeliest entries.
FEW_NUMBERS = 2**16  # an encoder up to this size is kept where only some entries are decoded
TOLD = ("equation", "rank", "time step", "timing", "decoder")
ERRORS = ("training error", "unseen error")


class Decoder(NamedTuple):
    """entries = center + shapes (x + curve(x)), with x padded by zeros. Gaps have a NaN center."""

    center: Float[np.ndarray, " entries"]
    shapes: Float[np.ndarray, "entries shapes"]


def identifier(stem: str) -> str:
    """The prefix of a model's names in C, from its file's. X_OK and the like are taken."""
    name = text.symbol(stem).lower()
    return name if name[:1].isalpha() and len(name) > 1 else f"rom_{name}".rstrip("_")


def _meant(step: Float[np.ndarray, ""]) -> float:
    """The shortest step or rate that rounds to this one, lest an importer's clock drift from it."""
    for digits in range(1, np.finfo(step.dtype).precision + 1):
        for meant in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")):
            if abs(meant - float(step)) <= np.spacing(step):
                return meant
    return float(step)


def _symbol(name: str) -> str:
    """For a constant that already says the role."""
    return re.sub(r"^(PARAM|INPUT|OUTPUT|STATE)S_(?=\d+$)", "", text.symbol(name).upper())


def about(rom: ROM, start: Beginning) -> list[str]:
    """List what someone who gets only the exported file should know."""
    known = facts(rom)
    lines = [f"{name}: {fact}" for name, fact in known.items() if name in TOLD]
    errors = [f"{name}: {fact}" for name, fact in known.items() if name in ERRORS]
    if start.is_recalled:
        lines += ["start: that of the first training run", *errors]
    elif start.lacks_velocity:  # The fit's errors are those of runs that begin with a velocity.
        lines.append("start: at rest, for which the error is unknown")
    elif errors:
        lines += ["start: as given; the errors are those of the training runs' own starts", *errors]
    lines += [
        f"defined from t = {by.edges[0]:g} to {by.edges[-1]:g}"
        for by in dict.fromkeys(factors(rom.model.terms, Intervals))
    ]
    lines += [f"the ROM's unit of time: {rom.layout.time_unit}"] * bool(rom.layout.time_unit)
    return lines + [f"warning: {one}" for one in (rom.record.warnings if rom.record else ())]


class Source:
    def __init__(self, rom: ROM, interface: Interface, prefix: str) -> None:
        self.rom, self.interface, self.prefix = rom, interface, prefix
        self.terms = all_terms(rom.model, rom.readout)
        _, inputs = interface.start.inputs.shape
        self.thetas = Thetas(rom.model, self.terms, interface.start.params.size, inputs)
        self.step = None if rom.model.step is None else _meant(np.asarray(rom.model.step))
        self.seconds = in_seconds(rom.layout.time_unit)
        self.intervals = list(dict.fromkeys(factors(self.terms, Intervals)))
        self.templates = jinja2.Environment(
            loader=jinja2.FunctionLoader(self.read_template),
            line_statement_prefix="//%",
            keep_trailing_newline=True,
            undefined=jinja2.StrictUndefined,
        )
        for function in (text.number, text.comment, text.strings, text.room):
            self.templates.filters[function.__name__] = function
        self.templates.filters["rows"] = lambda one: text.rows(one.values.tolist(), one.labels)

    def header(self) -> bytes:
        return self.render("rom.h")

    def body(self, header: str) -> bytes:
        return self.render("rom.c", header=header)

    def render(self, template: str, **values: Any) -> bytes:
        return self.templates.get_template(template).render(self._values | values).encode()

    def read_template(self, name: str) -> str:
        code = (importlib.resources.files("jopinf.export") / "templates" / name).read_text()
        code = re.sub(r"(?m)^(//%.*\n)\n", r"\1{{ '' }}\n", code)  # Jinja would drop that line
        prefixes = {"rom_": f"{self.prefix}_", "ROM_": f"{self.prefix.upper()}_"}
        return re.sub(r"\b(rom|ROM)_", lambda found: prefixes[found[0]], code)

    @functools.cached_property
    def _values(self) -> dict[str, Any]:
        rom, model, (signals, _, start) = self.rom, self.rom.model, self.interface
        polynomials, tables = self._polynomials, self.thetas.interpolations()
        blocks = [block for polynomial in polynomials.values() for block in polynomial]
        edges = jumps(model.terms if model.step is None else ())
        basis, basis_tables = self._basis()
        statistics = [*self._list_statistics()]
        arrays = [
            Table.of("start_x", "the exported start", start.x),
            Table.of("start_p", "its parameters", start.params),
            Table.of("start_u", "its inputs", start.inputs),
            *[Table.of("jumps", "the times at which the operators change", edges)]
            * bool(edges.size),
            *(table for interpolation in tables for table in interpolation.tables),
            *(block.table for block in blocks),
            *basis_tables,
            *(table for *_, table in statistics),
            *self._tabulate_ranges(),
        ]
        symbols = {
            role: distinct(_symbol(one.name) or str(j) for j, one in enumerate(group))
            for role, group in signals.items()
        }
        return {
            "version": jopinf.__version__,
            "about": [line for fact in about(rom, start) for line in text.paragraph(fact)],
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
            "tables": tables,
            "arrays": arrays,
            "statistics": statistics,
            "ranges": rom.domain.ranges,
            **polynomials,
            **basis,
            **self._ranges(),
        }

    @functools.cached_property
    def idle_params(self) -> list[int]:
        """The parameters on which neither the dynamics nor the outputs depend."""
        blocks = [*self._polynomials["rhs"], *self._polynomials["readout"]]
        used = self.thetas.find_params(one.theta for one in blocks if one.table.values.any())
        return [j for j in range(self.interface.start.params.size) if j not in used]

    @functools.cached_property
    def _polynomials(self) -> dict[str, list[Block]]:
        model, curve, thetas = self.rom.model, self.rom.basis.curve, self.thetas
        terms, operators = (
            (curve.polynomial.terms, curve.polynomial.operators) if curve else ((), ())
        )
        return {
            "rhs": thetas.blocks("operator", model.terms, model.operators, model.rank),
            "readout": thetas.readout(self.rom.readout, model.rank),
            "curve": thetas.blocks("curve", terms, operators, self.rom.rank),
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

    def _list_statistics(self) -> Iterator[tuple[int, int, Table]]:
        """Yield each output that is the greatest of some entries, times a sign, with those."""
        for one in self.rom.readout.statistics if self.rom.readout else ():
            rows = np.column_stack(self._find_decoder(np.arange(*one.entries)))
            rows, sign = rows[np.isfinite(rows[:, 0])], -1 if one.kind == "min" else 1
            if one.kind == "mean":
                rows = rows.mean(0, keepdims=True)
            elif rows.size > SEARCHED_NUMBERS:
                rows = rows[self._find_contenders(sign * rows)]
            meaning = f"the entries for output {one.output}, a {one.kind}"
            yield one.output, sign, Table.of(f"statistic_{one.output}", meaning, rows)

    def _find_contenders(self, rows: Float[np.ndarray, "entries 1+shapes"]) -> np.ndarray:
        """Return as many rows as fit, of those that came nearest to the greatest in training."""
        sample, gaps = self.rom.record and self.rom.record.sample, np.full(len(rows), np.inf)
        states = sample.states if sample else np.eye(self.rom.rank) * float(self.rom.model.scale)
        for state in states[:: len(states) // 256 + 1]:
            values = rows[:, : state.size + 1] @ np.append(1, state)
            gaps = np.fmin(gaps, (values.max() - values) / (np.ptp(values) or np.nan))
        return np.sort(np.argsort(gaps)[: SEARCHED_NUMBERS // rows.shape[1]])

    def _tabulate_ranges(self) -> list[Table]:
        if (ranges := on_host(self.rom.domain.ranges)) is None:
            return []
        watched = np.column_stack([*(ranges.allowed_entries - ranges.offsets), ranges.shapes])
        return [
            Table.of(
                "input_ends", "how low and how high each input may be", ranges.allowed_inputs.T
            ),
            Table.of(
                "watched", "for a few entries the same, and their shares in the modes", watched
            ),
        ]

    def _basis(self) -> tuple[dict[str, Any], list[Table]]:
        basis, at, size = self.rom.basis, self.interface.at, math.prod(self.rom.basis.field)
        decoder = center, shapes = self._find_decoder(at)
        is_whole = np.array_equal(at, np.arange(size))
        encodes = is_whole or basis.dual.size <= FEW_NUMBERS
        require(
            shapes.size + encodes * basis.dual.size <= MOST_NUMBERS,
            f"the modes of {at.size:,} entries are more than the {MOST_NUMBERS:,} numbers that a C "
            "file should hold; pick fewer with at=.",
        )
        tables = [
            Table.of("center", "the entries where x is zero", center),
            Table.of("shapes", "for each entry, its share in each mode", shapes),
        ]
        if encodes:
            duals = np.asarray(basis.dual, float) / np.reshape(basis.scale, (-1, 1))
            tables.append(Table.of("duals", "for each entry of a state, what it adds to x", duals))
        if encodes and not is_whole:
            whole, _ = self._find_decoder(np.arange(size))
            tables.append(Table.of("whole_center", "the state where x is zero", whole))
        encoder = {"center": "center" if is_whole else "whole_center"} if encodes else None
        values = {"decoder": decoder, "encoder": encoder, "state_size": size}
        return values, tables

    def _ranges(self) -> dict[str, Any]:
        """Where the model is defined, and where it was trained."""
        domain, dtype = self.rom.domain, self.rom.model.scale.dtype
        singular = dict.fromkeys(by for by in factors(self.terms, Params) if by.through)
        gaps = np.zeros((0, 2)) if domain.gaps is None else np.asarray(domain.gaps, float)
        return {
            "spans": [loosened(by.edges[0], by.edges[-1], dtype) for by in self.intervals],
            "singular": [theta for by in singular for theta in self.thetas.of(by)],
            "trained": [] if domain.params is None else np.transpose(domain.allowed_params()),
            "untrained": gaps + 1e-6 * np.diff(gaps) * [1, -1],
        }
