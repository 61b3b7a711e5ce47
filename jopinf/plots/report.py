"""The self-contained HTML page that `jopinf report` writes.

It opens with the verdict (`verdict.py`), and goes on to the predictions of any runs, the model, its
spectrum, and how the fit found it. Each section is a list of HTML fragments. Figures are embedded
as PNG images, and all text is escaped, since names come from the user's files.
"""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jopinf
from jopinf.data.trajectory import Trajectory, get_params
from jopinf.errors import notice
from jopinf.kernels.scoring import Status
from jopinf.plots import figures, states
from jopinf.plots.pictures import list_pictures
from jopinf.plots.verdict import TestedRun, list_verdict_rows
from jopinf.rom.equation import write_equation, write_rows
from jopinf.rom.record import Accuracy, Record
from jopinf.rom.rom import ROM
from jopinf.rom.stability import Stability
from jopinf.rom.summary import (
    describe_weights,
    format_error,
    list_accuracy_rows,
    list_facts,
    list_trial_rows,
    list_warnings,
)
from jopinf.wording import Spelling, spell_in_python

PLOTTED_RUNS, PLOTTED_FIELDS, LISTED_FORMS = 3, 4, 10
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 1040px;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #d5dae1; margin-top: 2rem }
.scroll { overflow-x: auto; margin-bottom: 1rem }
table { border-collapse: collapse; overflow-wrap: normal }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.2rem .2rem 0;
         border-bottom: 1px solid #eceff3 }
img { width: 500px; max-width: 100% } img.wide { width: 100% }
footer, .note { color: #56606d } footer { margin-top: 2rem }
.warning { background: #fff4e0; border-left: 4px solid #e08a00; padding: .5rem .8rem }
"""
ERRORS_NOTE = (
    "Each error is given as a share of that quantity's variation about its mean over the run, and "
    "as a root mean square (RMS) in its own units. The projection error is the part of the data "
    "that the modes cannot represent. The last columns are the errors without a ROM: of holding "
    "the initial state and, where that is possible, of interpolating the nearest training runs."
)
CHOICE_NOTE = (
    "Errors here are shares of the data's variation. A trial's score is the geometric mean of its "
    "errors on the training data and on data left out, after any noise is taken off. The score is "
    "raised for a richer form or an unstable model. Among the trials within 25% of the best score, "
    "the one with the fewest operator entries was chosen."
)
LETTERS_NOTE = (
    "A form has a letter for each term: c is constant, A linear, H quadratic, G cubic, B an input, "
    "and N the state times an input. A p after a letter multiplies that term by the parameters, "
    "and brackets give another function of them, as in A[1/p]."
)
GLOSSARY = {
    "Rank": "The number of modes. Every state of the ROM is a combination of these patterns.",
    "Singular values": "They measure how much of the data each mode carries. If they fall fast, a "
    "few modes suffice.",
    "Standard, nested": "The standard search learns all modes at once. The nested search adds one "
    "mode at a time, and starts each step from the previous model.",
    "Weights ω": "The regularisation weights pull each term towards an initial guess, which is a "
    "damped model or the previous model. Each choice of weights gives a candidate, which is run "
    "and compared with the training data.",
    "Admissible": "The candidate stayed near the data, during the training runs and after them.",
    "σ": "The smallest singular value of the regularised regression. The larger it is, the better "
    "a candidate is determined, so among nearly equal candidates the largest σ wins.",
}


def write_report(
    rom: ROM,
    title: str,
    runs: Sequence[tuple[str, Trajectory]] = (),
    translate: Callable[[str], str] = str,
    spell: Spelling = spell_in_python,
) -> str:
    """Return the report on a ROM as HTML, and issue the warnings about its predictions.

    Args:
        rom: The ROM.
        title: The heading of the page.
        runs: The runs to predict, each after its name.
        translate: A function that rewords a warning about a prediction for the page, for example
            to name command-line options in place of Python arguments.
        spell: The function that writes settings of the fit, as Python arguments or as options.
    """
    tests = [TestedRun.of(rom, name, run) for name, run in runs]
    run_warnings = [text for test in tests for text in test.warnings]
    for text in run_warnings:
        notice(text)
    # Further warnings would only repeat those above, or be about fonts.
    with warnings.catch_warnings(action="ignore"):
        stability = Stability.of(rom)
        notes = [*list_warnings(rom.record, spell), *map(translate, run_warnings)]
        fragments = [_write_tag("h1", title), *_write_verdict(rom, tests, stability, notes)]
        fragments += [*_write_predictions(rom, tests), *_write_model(rom, spell)]
        if stability:
            fragments += _write_spectrum(stability)
        if rom.record:
            fragments += [*_write_choice(rom, rom.record), *_write_search(rom, rom.record)]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_write_tag('title', title)}<style>{STYLE}</style></head><body>{''.join(fragments)}"
        f"<footer>Written by jopinf {jopinf.__version__}</footer></body></html>\n"
    )


def _write_verdict(
    rom: ROM, tests: Sequence[TestedRun], stability: Stability | None, notes: list[str]
) -> list[str]:
    """Write the table of the verdict, and below it each of the `notes` as a warning."""
    rows = list_verdict_rows(rom, tests)
    if stability:
        rows["Stability"] = stability.verdict
        if stability.spectrum.growing.any():
            notes = [*notes, "a mode grows; see the row on stability above."]
    if not notes:
        rows["Warnings"] = "None."
    boxes = [_write_tag("p", f"Warning: {text}", ' class="warning"') for text in notes]
    return [_write_tag("h2", "Verdict"), _write_table(None, rows.items()), *boxes]


def _write_predictions(rom: ROM, tests: Sequence[TestedRun]) -> list[str]:
    """Write a table of errors for every run, and figures for a few of them."""
    if not tests:
        return []
    fragments = [_write_tag("h2", "Predictions"), _write_note(ERRORS_NOTE)]
    for test in tests:
        fragments.append(_write_accuracy(f"{test.name} ({test.role})", test.errors.accuracy))
    # Unseen runs are plotted before training runs, and within each kind the worst come first.
    ranked = sorted(tests, key=lambda test: -np.nan_to_num(test.worst.error))
    ranked.sort(key=lambda test: not test.is_unseen.any())
    field_names = [picture.name for picture in list_pictures(rom)][:PLOTTED_FIELDS]
    for test in ranked[:PLOTTED_RUNS]:
        fragments.append(_write_tag("h3", f"{test.name} ({test.role})"))
        if test.errors.ok:
            for name in field_names:
                fragments.append(_embed_panels(states.fields, rom, test.run, variable=name))
        if states.list_signal_names(rom) or test.run.inputs is not None:
            fragments.append(_embed_panels(states.signals, rom, test.run))
        if not test.prediction.std_reason:
            fragments.append(_embed_panels(states.draw_error_bars, rom, test.run, test.prediction))
        if field_names:
            fragments.append(_embed_plot(figures.comparison, rom, test.run))
        if test.errors.ok:
            fragments.append(_embed_plot(figures.error_over_time, test.errors))
    # The map of errors needs three runs or more, each with its own value of a single parameter.
    params = [test.run.params.item() for test in tests if get_params(test.run).size == 1]
    if len(set(params)) == len(tests) > 2 and any(test.errors.ok for test in tests):
        errors = [test.errors for test in tests]
        fragments += [_write_tag("h3", "All runs"), _embed_plot(figures.error_map, params, errors)]
    return fragments


def _write_accuracy(title: str, accuracy: Sequence[Accuracy]) -> str:
    header, *rows = list_accuracy_rows(title, accuracy)
    return _write_table(header, rows)


def _write_model(rom: ROM, spell: Spelling) -> list[str]:
    """Write the modes, the training errors, the facts, and the rows of a small model."""
    fragments = [_write_tag("h2", "The model")]
    for picture in list_pictures(rom)[:PLOTTED_FIELDS]:
        fragments.append(_embed_panels(states.modes, rom, variable=picture.name))
    if rom.record and rom.record.accuracy:
        fragments.append(_write_accuracy("on the training runs", rom.record.accuracy))
    fragments.append(_write_table(None, list_facts(rom, spell).items()))
    if equations := "\n".join(write_rows(rom)):
        fragments.append(f'<div class="scroll">{_write_tag("pre", equations)}</div>')
    return fragments


def _write_spectrum(stability: Stability) -> list[str]:
    header, *rows = stability.rows
    note = (
        f"The eigenvalues show how small disturbances behave{stability.where}. The least damped "
        "come first. Frequencies are in cycles per unit of time. A damping ratio of 1 means decay "
        "without oscillation."
    )
    return [
        _write_tag("h3", "Spectrum"),
        _write_note(note),
        _write_table(header, rows),
        _embed_plot(figures.eigenvalues, stability.spectrum),
    ]


def _write_choice(rom: ROM, record: Record) -> list[str]:
    """Write the trials of a fit that chose its form or rank."""
    if not record.trials:
        return []
    header, *best_rows = list_trial_rows(record, LISTED_FORMS)
    _, *all_rows = list_trial_rows(record)
    ax = figures.trials(rom, Figure((10, 4), layout="constrained").subplots())
    return [
        _write_tag("h2", "How the form and the rank were chosen"),
        _write_tag("p", f"The chosen model is {write_equation(rom)}."),
        _write_note(CHOICE_NOTE),
        _write_note(LETTERS_NOTE),
        _embed_figure(ax.figure, "Trials", ' class="wide"'),
        _write_table(header, best_rows),
        f"<details>{_write_tag('summary', 'All trials')}{_write_table(header, all_rows)}</details>",
    ]


def _write_search(rom: ROM, record: Record) -> list[str]:
    """Write the search for the regularisation weights, with a row for each level."""
    has_data_by_plot = {
        figures.singular_values: record.singular_values.size > 1,
        figures.error_by_dimension: sum(map(len, record.searches.values())) > 1,
        figures.weight_landscape: np.isfinite(record.levels[-1].scores).sum() > 1,
        figures.history: record.descents,
    }
    header = "search", "rank", "error", "weights", "σ", "candidates", "not admissible"
    rows = [
        (
            method,
            level.modes,
            format_error(record, level.score / record.norm),
            describe_weights(level),
            f"{level.sigma:.2g}" if np.isfinite(level.sigma) else "–",
            level.status.size,
            (level.status >= Status.LEFT_LATER).sum(),
        )
        for method, levels in record.searches.items()
        for level in levels
    ]
    return [
        _write_tag("h2", "How the model was found"),
        _write_table(None, GLOSSARY.items()),
        *(_embed_plot(plot, rom) for plot, has_data in has_data_by_plot.items() if has_data),
        _write_table(header, rows),
    ]


def _write_tag(name: str, text: Any, attributes: str = "") -> str:
    """Write an element around the escaped text. `attributes` must begin with a space."""
    return f"<{name}{attributes}>{html.escape(str(text))}</{name}>"


def _write_note(text: str) -> str:
    return _write_tag("p", text, ' class="note"')


def _write_table(header: Sequence[str] | None, rows: Iterable[Sequence[Any]]) -> str:
    """Write a table. Without a header, the first cell of each row is that row's heading."""
    lines = ["".join(_write_tag("th", name) for name in header)] if header else []
    lines += [
        "".join(_write_tag("td" if j or header else "th", cell) for j, cell in enumerate(row))
        for row in rows
    ]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="scroll"><table>{body}</table></div>'


def _embed_plot(plot: Callable[..., Any], *arguments: Any) -> str:
    """Draw a plot of one panel, and return it as an image, or nothing if it is empty."""
    ax = plot(*arguments, Figure((5.6, 3.8), layout="constrained").subplots())
    return _embed_figure(ax.figure, ax.get_title()) if ax.has_data() else ""


def _embed_panels(plot: Callable[..., Any], *arguments: Any, **options: Any) -> str:
    """Draw a plot of several panels, and return it as an image as wide as the page."""
    figure = plot(*arguments, Figure(layout="constrained"), **options)
    return _embed_figure(figure, figure.get_suptitle(), ' class="wide"')


def _embed_figure(figure: Any, title: str, attributes: str = "") -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{html.escape(title)}"{attributes} src="data:image/png;base64,{data}">'
