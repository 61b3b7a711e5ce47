"""One self-contained HTML page about a ROM."""

import base64
import functools
import html
import io
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jopinf
from jopinf.data.trajectory import Trajectory
from jopinf.kernels.scoring import Status
from jopinf.plots import figures
from jopinf.rom.measures import Errors, evaluate
from jopinf.rom.rom import ROM
from jopinf.rom.summary import entries, error_rows, facts, percent

PLOTTED_RUNS = 4
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 1040px;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #d5dae1; margin-top: 2rem }
.scroll { overflow-x: auto } table { border-collapse: collapse; overflow-wrap: normal }
th, td { text-align: left; padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #eceff3 }
img { width: 500px; max-width: 100% } footer { color: #66707d; margin-top: 2rem }
.warning { background: #fff4e0; border-left: 4px solid #e08a00; padding: .5rem .8rem }
"""


def page(rom: ROM, title: str, runs: Sequence[tuple[str, Trajectory]] = ()) -> str:
    """The report on a ROM, and on its predictions of named runs."""
    record, errors = rom.record, [evaluate(rom, run) for _, run in runs]
    warnings = [*(record.warnings if record else ())]
    warnings += [
        f"the ROM {e.failure} on {name}."
        for (name, _), e in zip(runs, errors, strict=True)
        if not e.ok
    ]
    parts = [
        _tag("h1", title),
        *(_tag("p", f"Warning: {text}", ' class="warning"') for text in warnings),
    ]
    parts.append(_table(None, facts(rom.model, rom.basis, record).items()))
    if lines := entries(rom.model):
        parts.append(f'<div class="scroll">{_tag("pre", chr(10).join(lines))}</div>')
    if record is not None:
        wanted = {
            figures.singular_values: record.singular_values.size,
            figures.error_by_dimension: True,
            figures.weight_landscape: True,
            figures.history: record.descents,
        }
        parts += [
            _tag("h2", "The fit"),
            *(_image(functools.partial(plot, rom)) for plot, shown in wanted.items() if shown),
        ]
        rows = [
            (
                method,
                level.rank,
                percent(level.score / record.norm),
                ", ".join(f"{w:.2g}" for w in level.weights) if level.accepted else "guess kept",
                f"{level.sigma:.2g}",
                level.status.size,
                (level.status >= Status.LEFT_LATER).sum(),
            )
            for method, levels in record.searches.items()
            for level in levels
        ]
        parts.append(
            _table(("search", "rank", "error", "weights", "σ", "candidates", "unstable"), rows)
        )
    if runs:
        parts += [_tag("h2", "Predictions"), *_predictions(rom, runs, errors)]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_tag('title', title)}<style>{STYLE}</style></head><body>{''.join(parts)}"
        f"<footer>Written by jopinf {jopinf.__version__}</footer></body></html>\n"
    )


def _predictions(
    rom: ROM, runs: Sequence[tuple[str, Trajectory]], errors: list[Errors]
) -> list[str]:
    rows = [row for (name, _), e in zip(runs, errors, strict=True) for row in error_rows(name, e)]
    parts = [_table(("run", "error", "projection error", "effectivity"), rows)]
    params = [
        run.params[0] for _, run in runs if np.size(run.params) == 1 and run.params is not None
    ]
    if len(set(params)) == len(runs) > 2:
        parts += [
            _image(functools.partial(figures.error_map, params, errors, measure=m))
            for m in ("relative", "effectivity")
        ]
    worst = sorted(
        range(len(runs)), key=lambda i: -np.nan_to_num(errors[i].total.relative, nan=np.inf)
    )
    for i in sorted(worst[:PLOTTED_RUNS]):
        parts.append(_tag("h3", runs[i][0]))
        parts += [
            _image(functools.partial(figures.comparison, rom, runs[i][1])),
            _image(functools.partial(figures.error_over_time, errors[i])),
        ]
    return parts


def _tag(name: str, text: Any, attributes: str = "") -> str:
    return f"<{name}{attributes}>{html.escape(str(text))}</{name}>"


def _table(header: Sequence[str] | None, rows: Iterable[Sequence[Any]]) -> str:
    lines = ["".join(_tag("th", name) for name in header)] if header else []
    lines += [
        "".join(_tag("td" if j or header else "th", cell) for j, cell in enumerate(row))
        for row in rows
    ]
    return (
        f'<div class="scroll"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'
    )


def _image(plot: Callable[..., Any]) -> str:
    figure, png = Figure((5.6, 3.8), layout="constrained"), io.BytesIO()
    title = plot(figure.subplots()).get_title()
    figure.savefig(png, format="png", dpi=140, metadata={"Software": None})
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{html.escape(title)}" src="data:image/png;base64,{data}">'
