"""Choose and learn the formula of each output, for `fitting/readout.py`.

An output is either a statistic of the field, such as its maximum, or a polynomial in the reduced
state and the inputs, perhaps multiplied by parameters. Polynomials are learned by ridge regression,
and cross-validation chooses the simplest form that does well.
"""

import dataclasses
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.data.basis import Basis
from jopinf.data.ridge import Ridge, RidgeRows, average_group_errors, measure_baseline_error
from jopinf.data.trajectory import Trajectory
from jopinf.errors import require
from jopinf.model.coefficients import Coefficient, Inputs, Params, multiply_coefficients
from jopinf.model.letters import list_factors
from jopinf.model.polynomial import Polynomial
from jopinf.model.terms import LETTERS, Form, Term, find_coefficients, parse_form
from jopinf.rom.entries import list_variables
from jopinf.rom.readout import Readout, Statistic
from jopinf.rom.training_error import pick_snapshots, spread_snapshots
from jopinf.thresholds import CLEAR_GAIN, EXACT

Outputs = Float[np.ndarray, "k q"]
# An output whose name matches one of these patterns is probably meant to be that statistic.
_NAME_PATTERNS = {"max": "max|hot|peak|high", "min": "min|cold|low", "mean": "mean|av[eg]"}


class OutputForm(NamedTuple):
    """The form of one output's polynomial.

    Attributes:
        terms: The terms of the polynomial.
        strength: The index of its regularisation weight in `ridge.STRENGTHS`.
    """

    terms: tuple[Term, ...]
    strength: int


def choose_output_forms(
    rows: RidgeRows, outputs: Outputs, fixed_terms: Sequence[Term] | None, with_params: bool
) -> list[OutputForm]:
    """Choose the terms and the regularisation weight of each output by cross-validation.

    Args:
        rows: The reduced snapshots of the training runs, with their parameters and inputs.
        outputs: The outputs at those snapshots.
        fixed_terms: The terms that the user gave, if any. Only the weight is then chosen.
        with_params: True if the forms may depend on the parameters.
    """
    negligible = EXACT["float64"] / 10 * measure_baseline_error(rows, outputs)
    best, forms = np.full(outputs.shape[1], np.inf), dict[int, OutputForm]()
    for terms in [fixed_terms] if fixed_terms else _list_forms(rows, with_params):
        errors = average_group_errors(
            Ridge(terms, rows, outputs).cross_validate().transpose(2, 0, 1)
        )
        # A richer form extrapolates worse, so it must do clearly better.
        for j in np.flatnonzero(CLEAR_GAIN * np.maximum(errors.min(1), negligible) < best).tolist():
            best[j], forms[j] = errors[j].min(), OutputForm(tuple(terms), int(errors[j].argmin()))
        if (best <= CLEAR_GAIN * negligible).all():
            break
    return [forms[j] for j in sorted(forms)]


def learn_readout(
    rows: RidgeRows,
    outputs: Outputs,
    forms: Sequence[OutputForm],
    statistics: tuple[Statistic, ...],
) -> Readout:
    """Learn each output in its form, and join the outputs and the `statistics` in a `Readout`."""
    solutions = {
        form: Ridge(form.terms, rows, outputs).fit_polynomial(form.strength) for form in set(forms)
    }
    polynomials = [
        Polynomial(form.terms, tuple(operator[[j]] for operator in solutions[form].operators))
        for j, form in enumerate(forms)
    ]
    readout = Readout.of(polynomials, rows.states.shape[1], rows.at.inputs.shape[1])
    return dataclasses.replace(readout, statistics=statistics)


def find_statistics(runs: Sequence[Trajectory], basis: Basis) -> tuple[Statistic, ...]:
    """Find the outputs that equal the maximum, the minimum or the mean of a variable.

    The test compares values at a few snapshots. An output that hardly varies is never matched.
    """
    picked, layout = pick_snapshots(runs, spread_snapshots(runs)), runs[0].layout
    states, statistics = np.reshape(picked.states, (len(picked), -1)).astype(float), []
    spans = _list_spans(
        {"state": np.arange(math.prod(basis.field))} | list_variables(basis, layout)
    )
    for j, values in enumerate(picked.outputs.T):
        # Files round the field and the output, often to single precision or six digits.
        tolerance = 1e-4 * np.ptp(values) + 1e-5 * np.abs(values).max()
        # An output that always equals one entry is a sensor, unless its name suggests otherwise.
        # A sensor at the hottest point is no maximum, since other loads may move that point.
        is_sensor = (np.abs(states - values[:, None]) <= tolerance).all(0).any()
        name = layout.outputs[j] if layout.outputs else ""
        kinds = [
            kind
            for kind, pattern in _NAME_PATTERNS.items()
            if not is_sensor or re.search(pattern, name, re.I)
        ]
        candidates = [Statistic(j, kind, *pair) for pair in spans.items() for kind in kinds]
        matches = [
            candidate
            for candidate in candidates
            if np.isfinite(states[0, slice(*candidate.entries)]).any()
            and np.abs(candidate(states, np) - values).max() <= tolerance
        ]
        if matches and np.ptp(values) > 10 * tolerance:
            statistics.append(matches[-1])
    return tuple(statistics)


def _list_spans(variables: dict[str, np.ndarray]) -> dict[str, tuple[int, int, int]]:
    """Return the start, stop and step of each variable and vector component in a flattened state.

    Only those whose entries are several and evenly spaced are included.
    """
    # The last of several matches wins, so each variable is listed after its components.
    entries_by_name: dict[str, np.ndarray] = {}
    for name, entries in variables.items():
        if entries.ndim > 1 and entries.shape[-1] <= 3:
            entries_by_name |= {f"{name}[{c}]": entries[..., c] for c in range(entries.shape[-1])}
        entries_by_name[name] = entries
    steps = {name: np.unique(np.diff(entries.ravel())) for name, entries in entries_by_name.items()}
    return {
        name: (int(entries.min()), int(entries.max()) + 1, int(steps[name][0]))
        for name, entries in entries_by_name.items()
        if steps[name].size == 1
    }


def _list_forms(rows: RidgeRows, with_params: bool) -> Iterator[list[Term]]:
    """Yield the forms to try, the simplest first.

    The degree in the states and inputs together rises from 1 to 3, but cubic terms have no inputs.
    Each form is followed by variants that add its terms times p, 1/p or log p, where that function
    is defined for every parameter p that varies.
    """
    params, has_inputs = np.asarray(rows.at.params), bool(rows.at.inputs.size)
    varied = np.flatnonzero(np.ptp(params, axis=0) * with_params)
    defined = {factor for j in varied for factor in list_factors(j, params, False)}
    functions = {"p": None, "1/p": "inverse", "log p": "log"} if varied.size else {}
    transforms = [
        transform
        for prefix, transform in functions.items()
        if {f"{prefix}{j}" for j in varied} <= defined
    ]
    terms = [LETTERS["c"]]
    for degree in (1, 2, 3):
        for power in range(min(degree, 2) + 1 if has_inputs and degree < 3 else 1):
            terms = [*terms, Term(degree - power, multiply_coefficients([Inputs()] * power))]
        yield terms
        for transform in transforms:
            by = Params(None if varied.size == params.shape[1] else varied, transform)
            yield [
                *terms,
                *(Term(term.degree, multiply_coefficients([by, term.by])) for term in terms),
            ]


def check_readout(form: Form | None, runs: Sequence[Trajectory]) -> tuple[Term, ...] | None:
    """Check the argument `readout=` of `fit`, and return its terms, or None if it is not given."""
    if form is None:
        return None
    require(runs[0].outputs is not None, "readout= is the form of outputs; give the runs outputs=.")
    terms, known = parse_form(form)
    require(
        all(term.is_plain for term in terms)
        and not known
        and all(type(by) in (Coefficient, Params, Inputs) for by in find_coefficients(terms)),
        "readout takes terms that Params() and Inputs() multiply, with no other settings; compute "
        "anything else from the predicted states.",
    )
    for kind, name in ((Params, "params"), (Inputs, "inputs")):
        require(
            getattr(runs[0], name) is not None or not find_coefficients(terms, kind),
            f"readout depends on {name}, but the runs have none; drop those terms.",
        )
    return terms
