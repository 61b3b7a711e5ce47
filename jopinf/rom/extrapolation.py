"""The texts of the extrapolation warnings, and the choice of which ones to give.

The methods of `ROM` call `warn_of_extrapolation` with the flags that `Domain` has computed.
"""

from typing import Any

import jax
import numpy as np

from jopinf.errors import ExtrapolationWarning, warn
from jopinf.model.drive import Drive, list_values
from jopinf.rom.domain import ExtrapolationFlags
from jopinf.rom.entries import list_quantities

_MESSAGES = {
    "params": "params {params} lie outside the trained range, {low} to {high}; check the result, "
    "or add a training run there.",
    "gap": "the time enters intervals in which there was no training data, among {gaps}, so their "
    "operators are zero; add runs that cover them.",
    "start": "the basis cannot hold {state}, so its projection is taken, which misses a good part "
    "of it; add a training run from such a state, or raise the rank.",
    "far_inputs": "the inputs lie far outside the trained range, of which the runs say next to "
    "nothing: {inputs}; check the result, or add a training run there.",
    "far_states": "the states lie far outside the trained range, of which the runs say next to "
    "nothing: {states}; check the result, or add a training run there.",
    "high_leverage": "this question meets states, params or inputs, or a combination of them, on "
    "which the training runs say next to nothing; check the result, or add runs that vary each of "
    "them independently and as widely as here.",
    "sparse_inputs": "the inputs are sampled too sparsely to tell what they do between the "
    "samples; pass finer ones as kernels.Samples, a function of t, or held=True if they hold.",
    "fed_back": "in the training runs an input followed from the state, as under feedback, so they "
    "cannot tell its effect from the model's own; add a run with an independent input.",
    "between_steps": "the fit chose a discrete model, and ts falls between its steps, where the "
    "states were interpolated; keep to the training step, or fit with discrete=False.",
    "no_velocity": "the fit chose a model of second order, and this run was started at rest; pass "
    "velocity=, zero if that is right, or fit with order=1.",
    "no_history": "this model also needs the inputs at the earlier states in x0, and took the "
    "first sample for them; put those inputs before the others, or pass a function of t.",
    "skipped_inputs": "the inputs skip steps of the model, and were interpolated there; pass one "
    "for each step, a function of t, or held=True if they hold.",
}
# Each of these flags can cause the later ones, so only the first that is set gives a warning. The
# exceptions are "gap" and "start", which always do.
_CAUSES = ("params", "gap", "start", "far_inputs", "far_states", "high_leverage")


def warn_of_extrapolation(
    flags: ExtrapolationFlags, rom: Any, ts: Any, drive: Drive, states: Any, state_name: str = "x0"
) -> None:
    """Give an `ExtrapolationWarning` for each flag that is set and that no other flag explains.

    `states` holds the model's coordinates at the times `ts`. `state_name` is the name that the
    warning uses for the user's full state.
    """
    raised = [name for name in _MESSAGES if getattr(flags, name)]
    if not raised:
        return
    explained = [name for name in raised if name in _CAUSES][1:]
    domain, ts, drive, states = jax.lax.stop_gradient((rom.domain, ts, drive, states))
    facts: dict[str, Any] = {
        "state": state_name,
        "gaps": flags.gap and np.asarray(domain.gaps).tolist(),
    }
    if flags.params:
        values, (low, high) = np.asarray(list_values(drive.params, ts)), np.asarray(domain.params)
        ends = np.nanmin(values, 0), np.nanmax(values, 0)
        params = "from {} to {}".format(*ends) if drive.params_vary else values[0]
        facts |= {"params": params, "low": low, "high": high}
    if flags.far_inputs:
        inputs = np.asarray(list_values(drive.inputs, ts))
        facts["inputs"] = domain.ranges.describe_inputs(inputs, rom.layout.inputs)
    if flags.far_states:
        (names, _), reduced = list_quantities(rom.basis, rom.layout), np.asarray(states)
        facts["states"] = domain.ranges.describe_states(reduced[:, :: rom.model.stack], names)
    for name in raised:
        if name in ("gap", "start") or name not in explained:
            warn(_MESSAGES[name].format(**facts), ExtrapolationWarning)
