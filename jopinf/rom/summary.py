"""A ROM in words."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from jopinf.data.basis import Basis
from jopinf.data.layout import Layout
from jopinf.data.trajectory import BEFORE
from jopinf.errors import listing, table
from jopinf.integrate.settings import Integrator
from jopinf.model.coefficients import Function, Inputs, Interpolated, Intervals, Params
from jopinf.model.model import Model
from jopinf.model.terms import Term, monomial_modes
from jopinf.model.tracing import on_host
from jopinf.rom.domain import Domain
from jopinf.rom.guarantee import bound
from jopinf.rom.readout import Readout
from jopinf.rom.record import Accuracy, Level, Record, Trial
from jopinf.rom.timescales import describe_time_constants
from jopinf.thresholds import CONSTANT, POOR
from jopinf.wording import Spelling, in_python, percent

_SYMBOLS = {
    Params: "μ",
    Inputs: "u(t)",
    Intervals: "1(t)",
    Interpolated: "θ(μ)",
    Function: "θ(t,μ,u)",
}
_NAMELESS = Layout()
_SPELLED_OUT = 12  # the most columns for which each equation fits a line


class Parts(Protocol):
    """A ROM, which itself needs this module."""

    @property
    def model(self) -> Model: ...
    @property
    def basis(self) -> Basis: ...
    @property
    def domain(self) -> Domain: ...
    @property
    def readout(self) -> Readout | None: ...
    @property
    def record(self) -> Record | None: ...
    @property
    def layout(self) -> Layout: ...
    @property
    def integrator(self) -> Integrator: ...


def equation(model: Model, layout: Layout = _NAMELESS) -> str:
    """The form, such as `dx/dt = μ·A x + G x³`, with any names of the parameters and inputs."""
    if model.stack == 1:
        parts = [_name(term, layout) for term in model.form] + ["f(t,x,μ,u)"] * bool(model.known)
        return f"{_left(model, 'x')} = {' + '.join(parts)}"
    parts = [_name(term, layout, "x" if term.positions_only else "z") for term in model.form]
    memory = f"x(k), …, x(k−{model.delays})" if model.delays else "x, dx/dt"
    return f"{_left(model, 'x')} = {' + '.join(parts)}, with z = ({memory})"


def write_equation(rom: Parts) -> str:
    """Write the equation in the data's names, with what its state is and the form's letters."""
    text, names = equation(rom.model, rom.layout), rom.basis.transform.names or rom.layout.names
    symbols = {"μ": rom.layout.params, "u": rom.layout.inputs}
    meanings = [f"{s} = ({listing(own, 8)})" for s, own in symbols.items() if len(own) > 1]
    if rom.layout.columns and coordinates(rom)[0] == rom.layout.columns[0]:
        meanings.insert(0, f"x = ({listing(coordinates(rom), 8)})")
    elif names:
        meanings.insert(0, f"x holds the modes of {listing(names, 8)}")
    text += f", where {' and '.join(meanings)}" if meanings else ""
    trial = rom.record and rom.record.chosen
    return f'{text}; the form "{trial.form}"' if trial and trial.form else text


def _left(model: Model, state: str) -> str:
    if model.rate is not None:
        return f"d²{state}/dt²"
    return f"d{state}/dt" if model.step is None else f"{state}(k+1)"


def _symbols(term: Term, layout: Layout = _NAMELESS) -> list[str]:
    return [_symbol(by, layout) for by in term.by.factors if type(by) in _SYMBOLS]


def _symbol(by: Any, layout: Layout) -> str:
    names = {Params: layout.params, Interpolated: layout.params, Inputs: layout.inputs}.get(
        type(by)
    )
    if names and (by.index or len(names) == 1):
        picked = [names[i] for i in by.index or [0]]
        text = listing((_through(by, name) for name in picked), 6)
        return f"θ({text})" if isinstance(by, Interpolated) else f"({text})" if picked[1:] else text
    if not isinstance(by, Params):
        return _SYMBOLS[type(by)]
    return _through(by, "μ" + (str(by.index[0]) if len(by.index or ()) == 1 else ""))


def _through(by: Any, name: str) -> str:
    formats = {"inverse": "(1/{})", "log": "log({})", None: "{}"}
    return formats[getattr(by, "through", None)].format(name)


def _name(term: Term, layout: Layout = _NAMELESS, state: str = "x") -> str:
    letter = "cAHG"[term.degree] if term.degree < 4 else f"O{term.degree}"
    if term.degree < 2 and any(isinstance(by, Inputs) for by in term.by.factors):
        letter = "BN"[term.degree]
    power = ("", " x", " x²", " x³")[term.degree] if term.degree < 4 else f" x^{term.degree}"
    return "·".join([*_symbols(term, layout), letter]) + power.replace("x", state)


def coordinates(rom: Parts) -> list[str]:
    """The names of the reduced coordinates: those of the columns, where they are the same."""
    basis, columns = on_host(rom.basis), rom.layout.columns
    plain = not (basis.transform.lift or np.any(basis.center) or np.any(basis.scale != 1))
    if columns and plain and np.array_equal(basis.vectors, np.eye(*basis.vectors.shape)):
        return list(columns[: basis.rank])
    return [f"x{i + 1}" for i in range(basis.rank)]


def output_names(rom: Parts) -> list[str]:
    count = 0 if rom.readout is None else rom.readout.offset.size
    return list(rom.layout.outputs) or [f"output {j}" for j in range(count)]


def _thetas(term: Term, width: int, layout: Layout, lags: tuple[int, ...]) -> list[str]:
    names = {Params: layout.params, Inputs: layout.inputs}.get(type(term.by))
    if names:
        marks = [f"(k{-lag:+})".replace("-", "−") * bool(lag) for lag in lags]
        marks = marks if isinstance(term.by, Inputs) else [""]
        names = tuple(name + mark for mark in marks for name in names)
        return [_through(term.by, names[i]) for i in term.by.index or range(width)]
    return ["·".join(_symbols(term)) + f"[{i}]" * (width > 1) for i in range(width)]


def entries(rom: Parts) -> list[str]:
    """Each row with its numbers, for a small model. Entries lost in the others are left out."""
    model, states = on_host(rom.model), coordinates(rom)
    learned = model.columns.term < len(model.form)
    if learned.sum() > _SPELLED_OUT:
        return []
    lags = [f"(k−{lag + 1})" for lag in range(model.delays)]
    marks = ["", *(lags if model.rate is None else "′")]
    symbols = [state + mark for state in states for mark in marks]
    units, names, sizes, divisors = model.units, [], [], []
    for term, width in zip(model.form, model.widths, strict=False):
        for theta in _thetas(term, width, rom.layout, model.lags):
            for modes in monomial_modes(model.rank, term.degree):
                names.append(" ".join(filter(None, [theta, *(symbols[m] for m in modes[::-1])])))
                sizes.append(np.nan if theta else (float(model.scale) or 1) ** term.degree)
                divisors.append(units[modes].prod())
    first, lines = int(model.rate is not None), []
    rows = np.asarray(model.matrix, float)[first :: model.stack, learned]
    for state, row in zip(states, rows, strict=True):
        effect = np.abs(row) * sizes
        shown = (row != 0) & ~(effect < 1e-6 * np.nanmax(effect, initial=0))
        text = " ".join(
            f"{'+−'[int(v < 0)]} {abs(v):.5g} {n}".strip()
            for v, n, s in zip(row * units[first] / divisors, names, shown, strict=True)
            if s
        )
        lines.append(f"{_left(model, state)} = {text.removeprefix('+ ') or 0}")
    return lines


def facts(rom: Parts, spell: Spelling = in_python) -> dict[str, str]:
    """What a reader wants to know first, as labelled lines."""
    model, basis, record, layout = rom.model, rom.basis, rom.record, rom.layout
    shapes = ", ".join(
        f"{_name(t, layout)}: {o.shape[-2]}×{o.shape[-1]}" + f" ({t.structure})" * bool(t.structure)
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
    if rom.integrator.dt is None and (promise := bound(model, rom.domain.params)):
        found["bound"] = promise
    if basis.curve is not None:
        found["decoder"] = f"of degree {basis.degree}"
    if record is None:
        return found
    forms = [" + ".join(_name(term, layout) for term in one.form) for one in record.outputs]
    for one in rom.readout.statistics if rom.readout else ():
        forms[one.output] = f"{one.kind}({one.variable})"
    if forms:
        pairs = zip(output_names(rom), forms, strict=True)
        found["outputs"] = listing((f"{name} = {form}" for name, form in pairs), 12)
    return found | _choice_facts(rom, record, spell) | _fit_facts(record)


def _choice_facts(rom: Parts, record: Record, spell: Spelling) -> dict[str, str]:
    found = {}
    if trial := record.chosen:
        settings = trial.settings or _recall_settings(rom, trial)
        found["chosen"] = f"{spell(settings)} (of {len(record.trials)} trials)"
        if (scales := np.unique(rom.basis.scale)).size > 1:
            found["scales"] = listing((f"{scale:.3g}" for scale in scales), 8)
    if tried := record.decoding:
        change = f"{share(record, tried.before)} → {share(record, tried.after)} on data left out"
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


def trial_rows(record: Record, most: int | None = None) -> list[tuple[str, ...]]:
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


def _fit_facts(record: Record) -> dict[str, str]:
    errors = {method: levels[-1].score / record.norm for method, levels in record.searches.items()}
    others = [f"{m} {share(record, error)}" for m, error in errors.items() if m != record.method]
    last, floor = record.levels[-1], share(record, record.projection_error)
    limit = f"the {'linear ' * bool(record.decoding and record.decoding.kept)}basis allows {floor}"
    found = {
        "method": record.method + f" (against {listing(others)})" * bool(others),
        "weights": weights(last),
        "training error": f"{share(record, record.error)} of {unit(record)} ({limit})",
        "largest error": describe_largest_error(record),
        "unseen error": _unseen(record),
    }
    found = {name: text for name, text in found.items() if text}
    if record.blending_error is not None:
        found["without a ROM"] = blending_verdict(record)
    if last.model.step is None:
        found["derivative"] = str(record.derivative)
    for descent in last.descents:
        change = " → ".join(share(record, s / record.norm) for s in (descent.before, descent.after))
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


def weights(level: Level) -> str:
    chosen = listing(f"{weight:.3g}" for weight in level.weights[: len(level.model.form)])
    return chosen if level.accepted else "none: the guess was kept"


def _unseen(record: Record) -> str:
    if record.unseen_error is None:
        return "not estimated, as no data could be spared"
    runs = ", ".join(map(str, record.unseen_runs))
    left_out = f"run{'s' * (len(record.unseen_runs) > 1)} {runs}" if runs else "the end of each run"
    error = record.unseen_error
    size = f"about {share(record, error)}" if np.isfinite(error) else "diverged"
    return f"{size} (leaving out {left_out})"


def share_unit(record: Record) -> float:
    """The variation, unless it is unknown or next to nothing; and else the data's size."""
    return record.variation if record.variation and record.variation > CONSTANT else 1.0


def unit(record: Record) -> str:
    return "the variation" if share_unit(record) == record.variation else "the data's size"


def share(record: Record, error: float) -> str:
    """One of a record's relative errors, in its `unit`."""
    return percent(error / share_unit(record))


def blending_verdict(record: Record) -> str:
    blend, own = record.blending_error or 0.0, record.unseen_error or record.error
    outcome = "so the ROM loses to that" if own > blend else "so the ROM does better"
    return (
        f"blending the nearest runs is off by {share(record, blend)} on those left out, {outcome}"
    )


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
    lines += [f"    {line}" for line in entries(rom)]
    if record and record.accuracy:
        rows = table(accuracy_rows("on the training runs", record.accuracy)).splitlines()
        lines = [*(f"  {row}" for row in rows), "", *lines]
    if record and record.trials:
        lines += [f"    {line}" for line in table(trial_rows(record, 8)).splitlines()]
    lines += [f"  warning: {text}" for text in list_warnings(record, spell)]
    return "\n".join(["ROM", *lines])
