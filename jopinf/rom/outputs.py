"""The form of each output: a statistic of the field, or the simplest polynomial that does well."""

import dataclasses
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.data.basis import Basis
from jopinf.data.ridge import Ridge, Rows, measure_spread, typical
from jopinf.data.trajectory import Trajectory
from jopinf.errors import require
from jopinf.model.coefficients import Coefficient, Inputs, Params, product
from jopinf.model.letters import list_factors
from jopinf.model.polynomial import Polynomial
from jopinf.model.terms import LETTERS, Form, Term, factors, parse_form
from jopinf.rom.entries import list_variables
from jopinf.rom.readout import Readout, Statistic
from jopinf.rom.residual import pick_snapshots, spread_snapshots
from jopinf.thresholds import CLEARLY, EXACT

Outputs = Float[np.ndarray, "k q"]
_NAME_PATTERNS = {"max": "max|hot|peak|high", "min": "min|cold|low", "mean": "mean|av[eg]"}


class OutputForm(NamedTuple):
    """The terms of one output, and the place of its weight among the ridge's strengths."""

    terms: tuple[Term, ...]
    strength: int


def choose_output_forms(
    rows: Rows, outputs: Outputs, given: Sequence[Term] | None, with_params: bool
) -> list[OutputForm]:
    enough = EXACT["float64"] / 10 * measure_spread(rows, outputs)
    best, forms = np.full(outputs.shape[1], np.inf), dict[int, OutputForm]()
    for terms in [given] if given else _list_forms(rows, with_params):
        errors = typical(Ridge(terms, rows, outputs).cross_validate().transpose(2, 0, 1))
        # A richer form extrapolates worse, so it must do clearly better.
        for j in np.flatnonzero(CLEARLY * np.maximum(errors.min(1), enough) < best).tolist():
            best[j], forms[j] = errors[j].min(), OutputForm(tuple(terms), int(errors[j].argmin()))
        if (best <= CLEARLY * enough).all():
            break
    return [forms[j] for j in sorted(forms)]


def learn_readout(
    rows: Rows, outputs: Outputs, forms: Sequence[OutputForm], statistics: tuple[Statistic, ...]
) -> Readout:
    solved = {one: Ridge(one.terms, rows, outputs).polynomial(one.strength) for one in set(forms)}
    each = [
        Polynomial(form.terms, tuple(operator[[j]] for operator in solved[form].operators))
        for j, form in enumerate(forms)
    ]
    readout = Readout.of(each, rows.states.shape[1], rows.at.inputs.shape[1])
    return dataclasses.replace(readout, statistics=statistics)


def find_statistics(runs: Sequence[Trajectory], basis: Basis) -> tuple[Statistic, ...]:
    """Find the outputs that are the maximum, the minimum or the mean of a variable."""
    few, layout = pick_snapshots(runs, spread_snapshots(runs)), runs[0].layout
    states, found = np.reshape(few.states, (len(few), -1)).astype(float), []
    spans = _list_spans(
        {"state": np.arange(math.prod(basis.field))} | list_variables(basis, layout)
    )
    for j, values in enumerate(few.outputs.T):
        # Files round the field and the output, often to single precision or six digits.
        tolerance = 1e-4 * np.ptp(values) + 1e-5 * np.abs(values).max()
        is_sensor = (np.abs(states - values[:, None]) <= tolerance).all(0).any()
        label = layout.outputs[j] if layout.outputs else ""
        # A sensor at the hottest point is no maximum, since other loads may move that point.
        kinds = [
            k for k, hint in _NAME_PATTERNS.items() if not is_sensor or re.search(hint, label, re.I)
        ]
        options = [Statistic(j, kind, *pair) for pair in spans.items() for kind in kinds]
        options = [one for one in options if np.isfinite(states[0, slice(*one.entries)]).any()]
        matches = [one for one in options if np.abs(one(states, np) - values).max() <= tolerance]
        found += matches[-1:] if np.ptp(values) > 10 * tolerance else []
    return tuple(found)


def _list_spans(variables: dict[str, np.ndarray]) -> dict[str, tuple[int, int, int]]:
    """Return the variables and their components whose entries are several and evenly spaced."""
    # A later one wins where several match, so a variable follows its components.
    parts: dict[str, np.ndarray] = {}
    for name, entries in variables.items():
        if entries.ndim > 1 and entries.shape[-1] <= 3:
            parts |= {f"{name}[{c}]": entries[..., c] for c in range(entries.shape[-1])}
        parts[name] = entries
    steps = {name: np.unique(np.diff(entries.ravel())) for name, entries in parts.items()}
    return {
        name: (int(entries.min()), int(entries.max()) + 1, int(steps[name][0]))
        for name, entries in parts.items()
        if steps[name].size == 1
    }


def _list_forms(rows: Rows, with_params: bool) -> Iterator[list[Term]]:
    """List forms by their degree in states and inputs together; then times p, 1/p or log p."""
    params, has_inputs = np.asarray(rows.at.params), bool(rows.at.inputs.size)
    varied = np.flatnonzero(np.ptp(params, axis=0) * with_params)
    defined = {factor for j in varied for factor in list_factors(j, params, False)}
    ways = {"p": None, "1/p": "inverse", "log p": "log"} if varied.size else {}
    throughs = [ways[way] for way in ways if {f"{way}{j}" for j in varied} <= defined]
    terms = [LETTERS["c"]]
    for degree in (1, 2, 3):
        for power in range(min(degree, 2) + 1 if has_inputs and degree < 3 else 1):
            terms = [*terms, Term(degree - power, product([Inputs()] * power))]
        yield terms
        for through in throughs:
            by = Params(None if varied.size == params.shape[1] else varied, through)
            yield [*terms, *(Term(term.degree, product([by, term.by])) for term in terms)]


def check_readout(form: Form | None, runs: Sequence[Trajectory]) -> tuple[Term, ...] | None:
    """Return the terms of the form that the user gave for the outputs, if any."""
    if form is None:
        return None
    require(runs[0].outputs is not None, "readout= is the form of outputs; give the runs outputs=.")
    terms, known = parse_form(form)
    require(
        all(term.is_plain for term in terms)
        and not known
        and all(type(by) in (Coefficient, Params, Inputs) for by in factors(terms)),
        "readout takes terms that Params() and Inputs() multiply, with no other settings; compute "
        "anything else from the predicted states.",
    )
    for kind, name in ((Params, "params"), (Inputs, "inputs")):
        require(
            getattr(runs[0], name) is not None or not factors(terms, kind),
            f"readout depends on {name}, but the runs have none; drop those terms.",
        )
    return terms
