"""The form of each output: the simplest of those that do nearly best on data left out."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.data.trajectory import Trajectory
from jopinf.errors import require
from jopinf.fitting.candidates import defined_ways
from jopinf.fitting.ridge import Ridge, Rows, typical, values
from jopinf.model.coefficients import Coefficient, Inputs, Params, product
from jopinf.model.model import Model
from jopinf.model.polynomial import Polynomial
from jopinf.model.terms import LETTERS, Form, Term, factors, parse_form
from jopinf.rom.readout import LINEAR, Readout
from jopinf.rom.record import Accuracy, Output

GAIN = 2.0  # a richer form extrapolates worse, so it must do this much better
EXACT = 1e-7  # as a share of an output's variation


class Learned(NamedTuple):
    """One output, and by how much its squared error grows on data left out, over its variance."""

    polynomial: Polynomial
    excess: float


def checked_form(form: Form | None, runs: Sequence[Trajectory]) -> tuple[Term, ...] | None:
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


def learn_outputs(
    runs: Sequence[Trajectory], model: Model, form: Sequence[Term] | None, with_params: bool
) -> list[Learned]:
    """From reduced runs with all their coordinates."""
    if runs[0].outputs is None:
        return []
    rows, outputs = Rows.of(runs), np.vstack([run.outputs for run in runs])
    is_known = np.repeat(np.array(model.lags) >= 0, rows.at.inputs.shape[1] // len(model.lags))
    at = rows.at._replace(inputs=rows.at.inputs * is_known)  # an output knows no later input
    rows = rows._replace(states=rows.states[:, : model.rank], at=at)
    spread = _spread(outputs, rows.weights)
    enough = EXACT * typical(rows.totals(np.tile(spread, (len(outputs), 1))).T)
    best = np.full(outputs.shape[1], np.inf)
    winners: dict[int, tuple[Ridge, int]] = {}
    for terms in [form] if form else _forms(rows, with_params):
        ridge = Ridge(terms, rows, outputs)
        errors = typical(ridge.misses.transpose(2, 0, 1))
        for j in np.flatnonzero(GAIN * np.maximum(errors.min(1), enough) < best).tolist():
            best[j], winners[j] = errors[j].min(), (ridge, int(errors[j].argmin()))
        if (best <= GAIN * enough).all():
            break

    learned, solved = [], {key: key[0].polynomial(key[1]) for key in set(winners.values())}
    for j, (ridge, strength) in sorted(winners.items()):
        whole = solved[ridge, strength]
        own = Polynomial(whole.terms, tuple(operator[[j]] for operator in whole.operators))
        misses = rows.weights @ (values(own, rows)[:, 0] - outputs[:, j]) ** 2
        excess = max(ridge.misses[strength, :, j].sum() - misses, 0) / rows.weights.sum()
        learned.append(Learned(own, excess / spread[j]))
    return learned


def _forms(rows: Rows, with_params: bool) -> Iterator[list[Term]]:
    """By degree in the states and inputs together; and then times p, 1/p or log p."""
    params, has_inputs = rows.at.params, bool(rows.at.inputs.size)
    varied = np.flatnonzero(np.ptp(params, axis=0) * with_params)
    ways = defined_ways(np.asarray(params[:, varied])) if varied.size else []
    terms = [LETTERS["c"]]
    for degree in (1, 2, 3):
        for power in range(min(degree, 2) + 1 if has_inputs and degree < 3 else 1):
            terms = [*terms, Term(degree - power, product([Inputs()] * power))]
        yield terms
        for way in ways:
            by = Params(None if varied.size == params.shape[1] else varied, way)
            yield [*terms, *(Term(term.degree, product([by, term.by])) for term in terms)]


def readout_of(learned: Sequence[Learned], rank: int, inputs: int) -> Readout | None:
    """All outputs together. Each has zeros in the terms that it lacks."""
    if not learned:
        return None
    shapes = ((1, 1), (1, rank), (inputs, 1))
    merged = {t: np.zeros((len(learned), *shape)) for t, shape in zip(LINEAR, shapes, strict=True)}
    for j, (polynomial, _) in enumerate(learned):
        for term, (operator,) in zip(polynomial.terms, polynomial.operators, strict=True):
            merged.setdefault(term, np.zeros((len(learned), *operator.shape)))[j] = operator
    offset, c, d = (merged.pop(term) for term in LINEAR)
    further = Polynomial(tuple(merged), tuple(merged.values())) if merged else None
    return Readout(offset[:, 0, 0], c[:, 0], d[..., 0], further)


def judged_outputs(accuracy: Sequence[Accuracy], learned: Sequence[Learned]) -> tuple[Output, ...]:
    """The last of the accuracies are those of the outputs."""
    pairs = zip(accuracy[len(accuracy) - len(learned) :], learned, strict=True)
    return tuple(
        Output(polynomial.terms, own.error, float(np.sqrt(own.error**2 + excess)))
        for own, (polynomial, excess) in pairs
    )


def _spread(outputs: Float[np.ndarray, "k q"], weights: np.ndarray) -> Float[np.ndarray, " q"]:
    """The variance of each, with a floor for one that is constant."""
    mean = np.average(outputs, 0, weights)
    return np.average((outputs - mean) ** 2, 0, weights) + (1e-5 * mean) ** 2 + 1e-300
