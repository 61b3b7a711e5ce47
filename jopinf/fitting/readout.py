"""Polynomials of the reduced state that are learned once the dynamics are: decoder and outputs.

For the decoder, compare the quadratic manifolds of Geelen, Wright and Willcox (2023), which are
learned from projected snapshots. Roll-outs gain two to three times as much, as they show the
model's bias too.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jopinf.data.basis import Curve
from jopinf.data.packing import pack_runs
from jopinf.data.patterns import group_runs, mask_of
from jopinf.data.pod import pod
from jopinf.data.reduction import reduce
from jopinf.data.ridge import NEVER, Ridge, Rows, typical, values
from jopinf.data.trajectory import Trajectory, inputs_of, snapshot_weights
from jopinf.errors import silence
from jopinf.fitting.checks import Options
from jopinf.fitting.evaluation import Prepared
from jopinf.fitting.validation import Refit
from jopinf.kernels.problem import held_out
from jopinf.model.coefficients import Inputs, Params, product
from jopinf.model.letters import list_factors
from jopinf.model.polynomial import Polynomial
from jopinf.model.terms import LETTERS, Term
from jopinf.model.tracing import on_device, on_host
from jopinf.rom.following import predicted
from jopinf.rom.readout import Readout
from jopinf.rom.record import Decoding, Record
from jopinf.rom.rom import ROM
from jopinf.thresholds import CLEARLY, EXACT, NEARLY, POOR

GROUPS = 5


class OutputForm(NamedTuple):
    """The terms of one output, and the place of its weight among the ridge's strengths."""

    terms: tuple[Term, ...]
    strength: int


def _gather(runs: Sequence[Trajectory]) -> Rows:
    """Gather reduced runs, to be left out by groups; or by fifths, where there are too few.

    A regression is cheap, and a run's end alone may be at rest, so all of each run takes a turn.
    """
    labels = [np.arange(len(run)) * GROUPS // len(run) for run in runs]
    if sum(snapshot_weights(run).any() for run in runs) > 2 and (groups := group_runs(runs)):
        places = {i: place % GROUPS for place, group in enumerate(groups) for i in group}
        labels = [np.full(len(run), places.get(i, NEVER)) for i, run in enumerate(runs)]
    return Rows.of(runs, np.concatenate(labels))


def fit_decoder(
    rom: ROM, record: Record, runs: Sequence[Trajectory], degree: int | None, options: Options
) -> tuple[ROM, Record]:
    """Add a curve of this degree; or, for None, of degree 2 or 3 if it helps on data left out."""
    basis, compute, rank, exact = on_host(rom.basis), options.compute, rom.rank, EXACT["float64"]
    if degree is None and (record.projection_error < exact / 10 or record.error < exact):
        return rom, record
    snapshots, inner = basis.snapshots(runs, compute.memory), basis.inner_product
    # Corrections within as many modes again give the whole gain.
    modes = pod(snapshots, inner, 2 * rank, None, compute, basis.vectors.astype(float), True)
    wider = dataclasses.replace(basis, vectors=modes.vectors, dual=inner(modes.vectors))
    _, reduced, residuals, *_ = reduce(wider, snapshots)

    packed = pack_runs(reduced, None, float)
    held = held_out(packed, options.search.selection.holdout)[packed.real]
    everything = _gather([_follow(rom, *pair) for pair in zip(runs, reduced, strict=True)])
    rows, lost = everything._replace(weights=everything.weights * ~held), np.concatenate(residuals)
    targets = np.vstack([run.states for run in reduced])
    size = (targets**2).sum(1) + lost
    targets[:, :rank] -= rows.states

    plain = float(typical(rows.totals((targets**2).sum(1) + lost)))
    ridge, strength, error, kept = None, 0, np.inf, 0
    for tried in (degree,) if degree else (2, 3):
        other = Ridge([Term(d) for d in range(tried + 1)], rows, targets)
        errors = typical(other.misses.sum(-1) + rows.totals(lost))
        if ridge is None or NEARLY * errors.min() < error:
            ridge, strength, error, kept = other, int(errors.argmin()), errors.min(), tried
        if not other.is_whole or NEARLY * error > plain:
            break
    assert ridge is not None
    gain = float(error / plain) if plain else 1.0
    # What the dynamics add on unseen data stays, and the curve lowers the rest by its gain.
    before = record.unseen_error or record.error
    after = float(np.sqrt(max(before**2 - record.error**2, 0) + (gain * record.error) ** 2))
    if not (degree or NEARLY * gain < 1):
        return rom, dataclasses.replace(record, decoding=Decoding(kept, before, after, False))

    polynomial = ridge.polynomial(strength)
    judged = everything.weights * (held if held.any() else 1)
    straight, bent = (
        judged @ ((misses**2).sum(1) + lost) / (judged @ size)
        for misses in (targets, targets - values(polynomial, rows))
    )
    # Where a run was lost, the error is larger than the decoder has seen, and that part stays.
    unmended = record.error**2 - straight
    error = float(np.sqrt(bent + (unmended if unmended > 0.01 * record.error**2 else 0)))
    after = max(after, error)
    unseen, decoding = record.unseen_error and after, Decoding(kept, before, after, True)
    record = dataclasses.replace(record, error=error, unseen_error=unseen, decoding=decoding)
    basis = dataclasses.replace(basis, curve=Curve(modes.vectors[:, rank:], polynomial))
    return dataclasses.replace(rom, basis=on_device(basis, options.dtype)), record


def _follow(rom: ROM, run: Trajectory, reduced: Trajectory) -> Trajectory:
    """Return the ROM's coordinates along a run; or the data's, where it loses the run."""
    with silence():
        states = np.asarray(predicted(rom, run).reduced, float)
    data, weights = reduced.states[:, : rom.rank], snapshot_weights(run)
    error, variation = (weights @ (part**2).sum(1) for part in (states - data, data - data.mean(0)))
    states = states if error <= POOR**2 * variation else data
    return dataclasses.replace(reduced, states=states, derivatives=None)


class Outputs:
    """Learns each output in the simplest form that does nearly best on data left out."""

    def __init__(self, rom: ROM, prepared: Prepared, form: Sequence[Term] | None, params: bool):
        runs, model = prepared.training.runs, rom.model
        if len(model.lags) == 1:  # An output sees the sample of its own time, as it was logged.
            pairs = zip(runs, prepared.view.reduction.runs, strict=True)
            kept = prepared.training.memory.kept
            runs = [dataclasses.replace(a, inputs=b[kept(b)].inputs) for a, b in pairs]
        rows, self._prepared = _gather(runs), prepared
        self._outputs = outputs = np.vstack([run.outputs for run in runs])
        is_past = np.repeat(np.array(model.lags) >= 0, rows.at.inputs.shape[1] // len(model.lags))
        at = rows.at._replace(inputs=rows.at.inputs * is_past)  # An output knows no later input.
        self._rows = rows = rows._replace(states=rows.states[:, : model.rank], at=at)

        mean = np.average(outputs, 0, rows.weights)
        spread = np.average((outputs - mean) ** 2, 0, rows.weights) + (1e-5 * mean) ** 2
        enough = EXACT["float64"] / 10 * typical(rows.totals(np.tile(spread, (len(outputs), 1))).T)
        best, forms = np.full(outputs.shape[1], np.inf), dict[int, OutputForm]()
        for terms in [form] if form else _list_forms(rows, params):
            errors = typical(Ridge(terms, rows, outputs).misses.transpose(2, 0, 1))
            # A richer form extrapolates worse, so it must do clearly better.
            for j in np.flatnonzero(CLEARLY * np.maximum(errors.min(1), enough) < best).tolist():
                best[j], forms[j] = errors[j].min(), OutputForm((*terms,), int(errors[j].argmin()))
            if (best <= CLEARLY * enough).all():
                break
        self.forms = [forms[j] for j in sorted(forms)]

    def learn(self, rows: Rows | None = None) -> Readout:
        """Learn the outputs in their chosen forms, from all snapshots or from the given rows."""
        rows = rows or self._rows
        solved = {
            form: Ridge(form.terms, rows, self._outputs).polynomial(form.strength)
            for form in {*self.forms}
        }
        each = [
            Polynomial(form.terms, tuple(operator[[j]] for operator in solved[form].operators))
            for j, form in enumerate(self.forms)
        ]
        return Readout.of(
            each, rows.states.shape[1], inputs_of(self._prepared.training.runs[0]).shape[1]
        )

    def measure_left_out(self, rom: ROM, runs: Sequence[Trajectory], refit: Refit) -> np.ndarray:
        """Return each output's root mean square error, as a fold's own ROM predicts its runs."""
        training, wide = self._prepared.training, self._prepared.view.reduction
        rows, basis = self._rows, rom.basis
        if refit.rotation is not None:
            packed, turn = (
                training.in_basis(wide, refit.rotation).runs,
                refit.rotation[:, : rom.rank],
            )
            rows = rows._replace(states=packed.states[packed.real])
            vectors, dual = wide.basis.vectors @ turn, wide.basis.dual @ turn
            basis = dataclasses.replace(basis, vectors=vectors, dual=dual)
        is_seen = ~np.concatenate(mask_of(refit.group, training.runs))
        readout = self.learn(rows._replace(weights=rows.weights * is_seen))
        own = dataclasses.replace(rom, model=refit.model, basis=basis, readout=readout)
        own, squares, mass = on_device(own, rom.model.scale.dtype), 0.0, 0.0
        for run, is_out in zip(runs, mask_of(refit.group, runs), strict=True):
            weights = (snapshot_weights(run) * is_out)[rom.model.delays :]
            if weights.any():
                with silence():
                    misses = jax.device_get(predicted(own, run).outputs) - run.outputs
                squares, mass = (
                    squares + weights @ misses[rom.model.delays :] ** 2,
                    mass + weights.sum(),
                )
        return np.nan_to_num(np.sqrt(squares / mass), nan=np.inf, posinf=np.inf)


def _list_forms(rows: Rows, with_params: bool) -> Iterator[list[Term]]:
    """List forms by their degree in states and inputs together; then times p, 1/p or log p."""
    params, has_inputs = np.asarray(rows.at.params), bool(rows.at.inputs.size)
    varied = np.flatnonzero(np.ptp(params, axis=0) * with_params)
    ways = {"p": None, "1/p": "inverse", "log p": "log"} if varied.size else {}
    defined = {factor for j in varied for factor in list_factors(j, params, False)}
    ways = {way: name for way, name in ways.items() if {f"{way}{j}" for j in varied} <= defined}
    terms = [LETTERS["c"]]
    for degree in (1, 2, 3):
        for power in range(min(degree, 2) + 1 if has_inputs and degree < 3 else 1):
            terms = [*terms, Term(degree - power, product([Inputs()] * power))]
        yield terms
        for through in ways.values():
            by = Params(None if varied.size == params.shape[1] else varied, through)
            yield [*terms, *(Term(term.degree, product([by, term.by])) for term in terms)]
