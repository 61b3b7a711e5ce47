"""A ROM in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jopinf.data.trajectory import BEFORE
from jopinf.errors import listing, table
from jopinf.rom.equation import equation, write_equation, write_rows, write_term
from jopinf.rom.guarantee import describe_bound
from jopinf.rom.parts import Parts
from jopinf.rom.record import Accuracy, Level, Record, Trial
from jopinf.rom.timescales import describe_time_constants
from jopinf.thresholds import CONSTANT, POOR
from jopinf.wording import Spelling, in_python, percent


def list_output_names(rom: Parts) -> list[str]:
    count = 0 if rom.readout is None else rom.readout.offset.size
    return list(rom.layout.outputs) or [f"output {j}" for j in range(count)]


def facts(rom: Parts, spell: Spelling = in_python) -> dict[str, str]:
    """What a reader wants to know first, as labelled lines."""
    model, basis, record, layout = rom.model, rom.basis, rom.record, rom.layout
    shapes = ", ".join(
        f"{write_term(t, layout)}: {o.shape[-2]}×{o.shape[-1]}"
        + f" ({t.structure})" * bool(t.structure)
        for t, o in zip(model.form, model.operators, strict=False)
    )
    found = {
        "equation": write_equation(rom),
        "rank": f"{basis.rank}, for states of shape {basis.field}",
        "operators": shapes,
    }
    if record is not None and record.idle_modes:
        found["rank"] += f"; the last {record.idle_modes} modes were not learned"
    if BEFORE in np.array(rom.domain.held, object):
        found["timing"] = "an input's sample acts over the step that ends at its time"
    if model.step is not None:
        found["time step"] = (
            f"{float(model.step):g}" + "; the next input acts too" * model.feedthrough
        )
    named = {"variables": basis.transform.names or layout.names}
    named |= {role: getattr(layout, role) for role in ("inputs", "outputs", "params")}
    found |= {role: listing(names, 12) for role, names in named.items() if names}
    if layout.mesh:
        found["mesh"] = ", ".join(f"{len(xs):,} {p}s" for p, xs in layout.mesh.positions.items())
    if basis.gaps is not None:
        found["mask"] = f"{np.count_nonzero(basis.gaps):,} of the entries are missing at all times"
    # Fixed steps need not keep what the equation does.
    if rom.integrator.dt is None and (promise := describe_bound(model, rom.domain.params)):
        found["bound"] = promise
    if basis.curve is not None:
        found["decoder"] = f"of degree {basis.degree}"
    if record is None:
        return found
    forms = [" + ".join(write_term(term, layout) for term in one.form) for one in record.outputs]
    for one in rom.readout.statistics if rom.readout else ():
        forms[one.output] = f"{one.kind}({one.variable})"
    if forms:
        pairs = zip(list_output_names(rom), forms, strict=True)
        found["outputs"] = listing((f"{name} = {form}" for name, form in pairs), 12)
    return found | _list_choice_facts(rom, record, spell) | _list_fit_facts(record)


def _list_choice_facts(rom: Parts, record: Record, spell: Spelling) -> dict[str, str]:
    found = {}
    if trial := record.chosen:
        settings = trial.settings or _recall_settings(rom, trial)
        found["chosen"] = f"{spell(settings)} (of {len(record.trials)} trials)"
        if (scales := np.unique(rom.basis.scale)).size > 1:
            found["scales"] = listing((f"{scale:.3g}" for scale in scales), 8)
    if tried := record.decoding:
        change = f"{format_error(record, tried.before)} → {format_error(record, tried.after)} on data left out"
        found["decoder"] = (
            f"of degree {tried.degree}: {change}"
            if tried.kept
            else f"linear; degree {tried.degree} gave {change}"
        )
    return found


def _recall_settings(rom: Parts, trial: Trial) -> list[tuple[str, Any]]:
    """List what a file of format 3 tells of its choice."""
    settings = {"form": trial.form, "rank": trial.rank, "discrete": trial.discrete}
    settings |= {"order": trial.order > 1 and trial.order, "center": trial.centred}
    settings |= {"least": trial.least, "decoder": rom.basis.degree > 1 and rom.basis.degree}
    return [(name, value) for name, value in settings.items() if value]


def trial_name(trial: Trial) -> str:
    """Name a trial's form and settings."""
    settings = dict(trial.settings)
    words = {
        trial.form or "as given": True,
        "centred on the start" if settings.get("center") == "start" else "centred": trial.centred,
        "order 2": trial.order == 2,
        "drift left small": settings.get("scale") == "level",
        f"held {settings.get('held')}": "held" in settings,
        f"{settings.get('segments')} stretches": "segments" in settings,
        f"weights from {trial.least}": trial.least,
        f"damping {settings.get('damping')}": "damping" in settings,
        "towards no decay": "guess" in settings,
        "nested": settings.get("method") == "nested",
        "from the start": "start" in settings,
        "discrete" if trial.discrete else f"derivative {trial.derivative}": True,
    }
    return ", ".join(word for word, applies in words.items() if applies)


def list_trial_rows(record: Record, most: int | None = None) -> list[tuple[str, ...]]:
    """A header; the chosen trial; and the best rank of each other form, by its score."""
    ranked = sorted(record.trials, key=lambda trial: (not trial.chosen, trial.score, trial.error))
    best: dict[str, Trial] = {}
    for trial in ranked:
        best.setdefault(trial_name(trial), trial)
    rows: list[tuple[str, ...]] = [("tried", "rank", "entries", "training", "left out", "score")]
    for trial in ranked if most is None else [*best.values()][:most]:
        errors = percent(trial.error), percent(trial.unseen_error), f"{trial.score:.3g}"
        if np.isinf(trial.score):
            errors = "≥ " * bool(np.isfinite(trial.error)) + percent(trial.error), "–", "–"
        name = trial_name(trial) + " (unstable)" * (not trial.bounded) + " (chosen)" * trial.chosen
        rows.append((name, str(trial.rank), str(trial.entries), *errors))
    return rows


def _list_fit_facts(record: Record) -> dict[str, str]:
    errors = {method: levels[-1].score / record.norm for method, levels in record.searches.items()}
    others = [
        f"{m} {format_error(record, error)}" for m, error in errors.items() if m != record.method
    ]
    last, floor = record.levels[-1], format_error(record, record.projection_error)
    limit = f"the {'linear ' * bool(record.decoding and record.decoding.kept)}basis allows {floor}"
    found = {
        "method": record.method + f" (against {listing(others)})" * bool(others),
        "weights": describe_weights(last),
        "training error": f"{format_error(record, record.error)} of {unit(record)} ({limit})",
        "largest error": describe_largest_error(record),
        "unseen error": _describe_unseen_error(record),
    }
    found = {name: text for name, text in found.items() if text}
    if record.blending_error is not None:
        found["without a ROM"] = describe_blending(record)
    if last.model.step is None:
        found["derivative"] = str(record.derivative)
    for descent in last.descents:
        change = " → ".join(
            format_error(record, s / record.norm) for s in (descent.before, descent.after)
        )
        found[descent.stage] = f"kept: {change}" if descent.kept else "not kept: it was no better"
    return found


def describe_largest_error(record: Record) -> str:
    """Word the largest error of any entry on the training runs, in the data's own units."""
    states = record.accuracy[: len(record.accuracy) - len(record.outputs)]
    if measured := [one for one in states if np.isfinite(one.largest)]:
        return listing((f"{one.largest:.3g} in {one.name}" for one in measured), 8)
    if record.largest_miss is None or not np.isfinite(record.error):
        return ""
    return f"at least {record.largest_miss:.3g}, which the basis misses; evaluate measures it"


def describe_weights(level: Level) -> str:
    chosen = listing(f"{weight:.3g}" for weight in level.weights[: len(level.model.form)])
    return chosen if level.accepted else "none: the guess was kept"


def _describe_unseen_error(record: Record) -> str:
    if record.unseen_error is None:
        return "not estimated, as no data could be spared"
    runs = ", ".join(map(str, record.unseen_runs))
    left_out = f"run{'s' * (len(record.unseen_runs) > 1)} {runs}" if runs else "the end of each run"
    error = record.unseen_error
    size = f"about {format_error(record, error)}" if np.isfinite(error) else "diverged"
    return f"{size} (leaving out {left_out})"


def share_unit(record: Record) -> float:
    """The variation, unless it is unknown or next to nothing; and else the data's size."""
    return record.variation if record.variation and record.variation > CONSTANT else 1.0


def unit(record: Record) -> str:
    return "the variation" if share_unit(record) == record.variation else "the data's size"


def format_error(record: Record, error: float) -> str:
    """One of a record's relative errors, in its `unit`."""
    return percent(error / share_unit(record))


def describe_blending(record: Record) -> str:
    blend, own = record.blending_error or 0.0, record.unseen_error or record.error
    outcome = "so the ROM loses to that" if own > blend else "so the ROM does better"
    return f"blending the nearest runs is off by {format_error(record, blend)} on those left out, {outcome}"


def accuracy_rows(
    title: str, accuracy: Sequence[Accuracy], most: int = 16
) -> list[tuple[str, ...]]:
    """A header, and a row for each quantity; of very many, the worst."""
    rows: list[tuple[str, ...]] = [
        (
            title,
            "error, of its variation",
            "in its units",
            "largest",
            "projection",
            "holding the start",
            "blending runs",
        )
    ]
    worst = sorted(accuracy, key=lambda one: -np.nan_to_num(one.error))[:most]
    for one in accuracy if len(accuracy) <= most else worst:
        sizes = [f"{size:.3g}" if np.isfinite(size) else "–" for size in (one.rms, one.largest)]
        rivals = map(percent, (one.projection, one.holding, one.blending))
        rows.append((one.name, percent(one.error), *sizes, *rivals))
    known = [
        j for j, column in enumerate(zip(*rows[1:], strict=True)) if j < 3 or {*column} != {"–"}
    ]
    return [tuple(row[j] for j in known) for row in rows]


def losses(run: str, accuracy: Sequence[Accuracy]) -> list[str]:
    """Plain words for each way in which the ROM fails on a run, or loses to what costs nothing."""
    failures = {
        "worse than holding the first state": [
            a for a in accuracy if a.error > max(a.holding, 1e-3)
        ],
        "worse than blending the nearest training runs": [
            a for a in accuracy if a.error > max(a.blending, 1e-6)
        ],
        "off by much of the variation": [a for a in accuracy if POOR < a.error <= a.holding],
    }
    return [
        f"on {run} the ROM is {words}: "
        f"{listing((f'{a.name} by {percent(a.error)}' for a in found), 8)}."
        for words, found in failures.items()
        if found
    ]


def list_warnings(record: Record | None, spell: Spelling = in_python) -> list[str]:
    """Word a fit's warnings for one door. An old file has them only in Python's words."""
    if record is None:
        return []
    return [advice.in_words(spell) for advice in record.advice] or [*record.warnings]


def summary(rom: Parts, spell: Spelling = in_python) -> str:
    model, record = rom.model, rom.record
    if np.ndim(model.scale):
        return f"ROM (a batch of shape {model.scale.shape}): {equation(model)}"
    told = facts(rom, spell) | {"time constants": describe_time_constants(rom)}
    lines = [f"  {name:<15} {text}" for name, text in told.items() if text]
    lines += [f"    {line}" for line in write_rows(rom)]
    if record and record.accuracy:
        rows = table(accuracy_rows("on the training runs", record.accuracy)).splitlines()
        lines = [*(f"  {row}" for row in rows), "", *lines]
    if record and record.trials:
        lines += [f"    {line}" for line in table(list_trial_rows(record, 8)).splitlines()]
    lines += [f"  warning: {text}" for text in list_warnings(record, spell)]
    return "\n".join(["ROM", *lines])
