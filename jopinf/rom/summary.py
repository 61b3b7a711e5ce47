"""The text that `print(rom)` shows: the ROM's errors, its equation, and what the fit chose.

The report, the command line and the comments of exported files reuse its facts, tables and
sentences. A `spell` argument writes settings of `fit` as Python arguments or as command-line
options. A table is a list of rows of strings, of which the first is the header.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jopinf.data.trajectory import BEFORE
from jopinf.errors import format_list, format_table
from jopinf.rom.equation import name_state, write_equation, write_formula, write_rows, write_term
from jopinf.rom.parts import ROMLike
from jopinf.rom.record import Accuracy, Level, Record, Trial
from jopinf.rom.state_bound import describe_bound
from jopinf.rom.timescales import describe_time_constants
from jopinf.thresholds import POOR_ERROR, ROUND_OFF_SHARE
from jopinf.wording import Spelling, format_percent, spell_in_python


def write_summary(rom: ROMLike, spell: Spelling = spell_in_python) -> str:
    """Write the whole summary of a ROM, or a single line for a batch of stacked ROMs."""
    model, record = rom.model, rom.record
    if np.ndim(model.scale):
        return f"ROM (a batch of shape {model.scale.shape}): {write_formula(model)}"
    texts = list_facts(rom, spell) | {"time constants": describe_time_constants(rom)}
    lines = [f"  {label:<15} {text}" for label, text in texts.items() if text]
    lines += [f"    {line}" for line in write_rows(rom)]
    if record and record.accuracy:
        rows = format_table(
            list_accuracy_rows("on the training runs", record.accuracy)
        ).splitlines()
        lines = [*(f"  {row}" for row in rows), "", *lines]
    if record and record.trials:
        lines += [f"    {line}" for line in format_table(list_trial_rows(record, 8)).splitlines()]
    lines += [f"  warning: {text}" for text in list_warnings(record, spell)]
    return "\n".join(["ROM", *lines])


def list_facts(rom: ROMLike, spell: Spelling = spell_in_python) -> dict[str, str]:
    """Return the main facts about a ROM, as a short text under each label, in order of display."""
    texts, record = _list_model_facts(rom), rom.record
    if record is None:
        return texts
    forms = [
        " + ".join(write_term(term, rom.layout) for term in output.form)
        for output in record.outputs
    ]
    for statistic in rom.readout.statistics if rom.readout else ():
        forms[statistic.output] = f"{statistic.kind}({statistic.variable})"
    if forms:
        pairs = zip(list_output_names(rom), forms, strict=True)
        texts["outputs"] = format_list((f"{name} = {form}" for name, form in pairs), 12)
    return texts | _list_choice_facts(rom, record, spell) | _list_fit_facts(record)


def _list_model_facts(rom: ROMLike) -> dict[str, str]:
    """Return the facts about the model, its basis and the names of its data."""
    model, basis, record, layout = rom.model, rom.basis, rom.record, rom.layout
    shapes = []
    for term, operator in zip(model.form, model.operators, strict=False):
        *_, rows, columns = operator.shape
        structure = f" ({term.structure})" if term.structure else ""
        state = name_state(model, term)
        shapes.append(f"{write_term(term, layout, state)}: {rows}×{columns}{structure}")
    texts = {
        "equation": write_equation(rom),
        "rank": f"{basis.rank}, for states of shape {basis.field}",
        "operators": ", ".join(shapes),
    }
    if record is not None and record.idle_modes:
        texts["rank"] += f"; the last {record.idle_modes} modes were not learned"
    if BEFORE in np.array(rom.domain.held, object):
        texts["timing"] = "an input's sample acts over the step that ends at its time"
    if model.step is not None:
        texts["time step"] = f"{float(model.step):g}"
        if model.feedthrough:
            texts["time step"] += "; the next state also depends on the next input"
    names_by_role = {"variables": basis.transform.names or layout.names}
    names_by_role |= {role: getattr(layout, role) for role in ("inputs", "outputs", "params")}
    texts |= {role: format_list(names, 12) for role, names in names_by_role.items() if names}
    if layout.mesh:
        places = layout.mesh.positions.items()
        texts["mesh"] = ", ".join(f"{len(positions):,} {place}s" for place, positions in places)
    if basis.gaps is not None:
        texts["mask"] = f"{np.count_nonzero(basis.gaps):,} of the entries are missing at all times"
    # The bound holds for the ODE, but an integrator with fixed steps may break it.
    if rom.integrator.dt is None and (bound := describe_bound(model, rom.domain.params)):
        texts["bound"] = bound
    if basis.curve is not None:
        texts["decoder"] = f"of degree {basis.degree}"
    return texts


def _list_choice_facts(rom: ROMLike, record: Record, spell: Spelling) -> dict[str, str]:
    """Return the facts about the settings and the decoder that the fit chose."""
    texts = {}
    if trial := record.chosen:
        settings = trial.settings or _recall_settings(rom, trial)
        texts["chosen"] = f"{spell(settings)} (of {len(record.trials)} trials)"
        if (scales := np.unique(rom.basis.scale)).size > 1:
            texts["scales"] = format_list((f"{scale:.3g}" for scale in scales), 8)
    if decoding := record.decoding:
        before, after = format_error(record, decoding.before), format_error(record, decoding.after)
        change = f"{before} → {after} on data left out"
        texts["decoder"] = (
            f"of degree {decoding.degree}: {change}"
            if decoding.kept
            else f"linear; degree {decoding.degree} gave {change}"
        )
    return texts


def _recall_settings(rom: ROMLike, trial: Trial) -> list[tuple[str, Any]]:
    """Rebuild the chosen settings for a file of format 3, whose trials do not store them."""
    settings = {"form": trial.form, "rank": trial.rank, "discrete": trial.discrete}
    settings |= {"order": trial.order > 1 and trial.order, "center": trial.centred}
    settings |= {"least": trial.least, "decoder": rom.basis.degree > 1 and rom.basis.degree}
    return [(name, value) for name, value in settings.items() if value]


def _list_fit_facts(record: Record) -> dict[str, str]:
    """Return the facts about the search, the errors that it reached, and any descents."""
    last_level, method = record.levels[-1], record.method
    other_methods = [
        f"{name} {format_error(record, levels[-1].score / record.norm)}"
        for name, levels in record.searches.items()
        if name != method
    ]
    # A curved decoder can get below the projection error, which is that of the linear basis.
    kind = "linear projection" if record.decoding and record.decoding.kept else "projection"
    limit = f"the {kind} error is {format_error(record, record.projection_error)}"
    texts = {
        "method": f"{method} (also tried: {format_list(other_methods)})"
        if other_methods
        else method,
        "weights": describe_weights(last_level),
        "training error": (
            f"{format_error(record, record.error)} of {describe_error_unit(record)} ({limit})"
        ),
        "largest error": describe_largest_error(record),
        "unseen error": _describe_unseen_error(record),
    }
    texts = {label: text for label, text in texts.items() if text}
    if record.blending_error is not None:
        texts["without a ROM"] = describe_blending(record)
    if last_level.model.step is None:
        texts["derivative"] = f"{record.derivative} (the scheme for dx/dt)"
    for descent in last_level.descents:
        scores = descent.before, descent.after
        change = " → ".join(format_error(record, score / record.norm) for score in scores)
        texts[descent.stage] = f"kept: {change}" if descent.kept else "not kept: it was no better"
    return texts


def list_output_names(rom: ROMLike) -> list[str]:
    """List the names of the ROM's outputs, which are numbered if the data did not name them."""
    count = 0 if rom.readout is None else rom.readout.offset.size
    return list(rom.layout.outputs) or [f"output {j}" for j in range(count)]


def name_trial(trial: Trial) -> str:
    """Name a trial by its form and settings. Trials that differ only in rank share a name."""
    settings = dict(trial.settings)
    phrases = {
        trial.form or "as given": True,
        "centred on the start" if settings.get("center") == "start" else "centred": trial.centred,
        "order 2": trial.order == 2,
        "drift not scaled up": settings.get("scale") == "level",
        f"held {settings.get('held')}": "held" in settings,
        f"{settings.get('segments')} stretches": "segments" in settings,
        f"weights from {trial.least}": trial.least,
        f"damping {settings.get('damping')}": "damping" in settings,
        "undamped guess": "guess" in settings,
        "nested": settings.get("method") == "nested",
        "warm start": "start" in settings,
        "discrete" if trial.discrete else f"derivative {trial.derivative}": True,
    }
    return ", ".join(phrase for phrase, applies in phrases.items() if applies)


def list_trial_rows(record: Record, most: int | None = None) -> list[tuple[str, ...]]:
    """Return the table of trials, with the chosen one first and the others by their score.

    With `most`, the table has at most that many trials, and only the best rank of each name.
    """
    ranked = sorted(record.trials, key=lambda trial: (not trial.chosen, trial.score, trial.error))
    best_by_name: dict[str, Trial] = {}
    for trial in ranked:
        best_by_name.setdefault(name_trial(trial), trial)
    rows: list[tuple[str, ...]] = [
        ("form and settings", "rank", "unknowns", "training", "left out", "score")
    ]
    for trial in ranked if most is None else [*best_by_name.values()][:most]:
        errors = (
            format_percent(trial.error),
            format_percent(trial.unseen_error),
            f"{trial.score:.3g}",
        )
        if np.isinf(trial.score):
            # The trial was dropped early, so its training error is only a lower bound.
            prefix = "≥ " if np.isfinite(trial.error) else ""
            errors = prefix + format_percent(trial.error), "–", "–"
        name = name_trial(trial)
        if not trial.bounded:
            name += " (unstable)"
        if trial.chosen:
            name += " (chosen)"
        rows.append((name, str(trial.rank), str(trial.entries), *errors))
    return rows


def describe_largest_error(record: Record) -> str:
    """Describe the largest error of any entry on the training runs, in the data's own units.

    If the fit did not measure it, the text gives a lower bound, or is empty if there is none.
    """
    quantities = record.accuracy[: len(record.accuracy) - len(record.outputs)]
    if measured := [quantity for quantity in quantities if np.isfinite(quantity.largest)]:
        return format_list(
            (f"{quantity.largest:.3g} in {quantity.name}" for quantity in measured), 8
        )
    if not record.largest_miss or not np.isfinite(record.error):
        return ""
    return (
        f"at least {record.largest_miss:.3g} (from projection alone; evaluate gives the true value)"
    )


def describe_weights(level: Level) -> str:
    """Describe the regularisation weight that the search chose for each term at one level."""
    weights = format_list(f"{weight:.3g}" for weight in level.weights[: len(level.model.form)])
    return (
        f"{weights} (regularisation, by term)"
        if level.accepted
        else "none: the initial guess was kept"
    )


def _describe_unseen_error(record: Record) -> str:
    error, runs = record.unseen_error, record.unseen_runs
    if error is None:
        return "not estimated, as no data could be left out"
    left_out = "the end of each run"
    if runs:
        left_out = f"{'runs' if len(runs) > 1 else 'run'} {', '.join(map(str, runs))}"
    outcome = f"about {format_error(record, error)}" if np.isfinite(error) else "diverged"
    return f"{outcome} (leaving out {left_out})"


def get_error_unit(record: Record) -> float:
    """Return the number by which a record's relative errors are divided before they are shown.

    A record holds shares of the data's norm. Dividing by `record.variation` makes them shares of
    the data's variation about its mean, which a large offset cannot make look small. The divisor
    is 1 if the variation is unknown or mere round-off.
    """
    return record.variation if record.variation and record.variation > ROUND_OFF_SHARE else 1.0


def describe_error_unit(record: Record) -> str:
    """Name the quantity of which the errors from `format_error` are percentages."""
    return "the variation" if get_error_unit(record) == record.variation else "the data's size"


def format_error(record: Record, error: float) -> str:
    """Write a relative error of the record as a percentage of what `describe_error_unit` names."""
    return format_percent(error / get_error_unit(record))


def describe_blending(record: Record) -> str:
    """Compare the ROM with interpolation between the training runs, which needs no ROM."""
    blending_error, rom_error = record.blending_error or 0.0, record.unseen_error or record.error
    outcome = "the ROM loses to that" if rom_error > blending_error else "the ROM does better"
    size = format_error(record, blending_error)
    return f"interpolating between the runs is off by {size} on the runs left out, so {outcome}"


def list_accuracy_rows(
    title: str, accuracy: Sequence[Accuracy], most: int = 16
) -> list[tuple[str, ...]]:
    """Return the table of errors, with a row for each quantity or for the `most` worst ones.

    `title` heads the column of names. An optional column without any value is left out.
    """
    rows: list[tuple[str, ...]] = [
        (
            title,
            "error / variation",
            "RMS error",
            "largest",
            "projection",
            "holding the start",
            "interpolating runs",
        )
    ]
    worst = sorted(accuracy, key=lambda quantity: -np.nan_to_num(quantity.error))[:most]
    for quantity in accuracy if len(accuracy) <= most else worst:
        sizes = [
            f"{size:.3g}" if np.isfinite(size) else "–" for size in (quantity.rms, quantity.largest)
        ]
        baselines = map(format_percent, (quantity.projection, quantity.holding, quantity.blending))
        rows.append((quantity.name, format_percent(quantity.error), *sizes, *baselines))
    shown_columns = [
        j for j, column in enumerate(zip(*rows[1:], strict=True)) if j < 3 or {*column} != {"–"}
    ]
    return [tuple(row[j] for j in shown_columns) for row in rows]


def list_shortcomings(run_name: str, accuracy: Sequence[Accuracy]) -> list[str]:
    """List a sentence for each way in which the ROM is poor on a run.

    The ROM is poor if its error is large, or larger than that of a baseline which needs no ROM:
    holding the first state, or interpolating between the training runs.
    """
    quantities_by_failure = {
        "worse than holding the first state": [
            quantity for quantity in accuracy if quantity.error > max(quantity.holding, 1e-3)
        ],
        "worse than interpolating between the training runs": [
            quantity for quantity in accuracy if quantity.error > max(quantity.blending, 1e-6)
        ],
        "off by a large share of the variation": [
            quantity for quantity in accuracy if POOR_ERROR < quantity.error <= quantity.holding
        ],
    }
    sentences = []
    for failure, quantities in quantities_by_failure.items():
        if quantities:
            errors = (
                f"{quantity.name} by {format_percent(quantity.error)}" for quantity in quantities
            )
            sentences.append(f"on {run_name} the ROM is {failure}: {format_list(errors, 8)}.")
    return sentences


def list_warnings(record: Record | None, spell: Spelling = spell_in_python) -> list[str]:
    """List the texts of a fit's warnings.

    A file before format 4 stores only the finished texts, whose settings are written for Python.
    """
    if record is None:
        return []
    return [advice.in_words(spell) for advice in record.advice] or [*record.warnings]
