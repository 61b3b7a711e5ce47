"""The earlier inputs that a model with delays needs."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jopinf.model.drive import Drive, Samples
from jopinf.model.model import Model
from jopinf.model.tracing import Array, is_traced, namespace, on_host
from jopinf.rom.domain import doubt


def with_times(model: Model, ts: Float[Array, " k"], inputs: Any) -> Any:
    """Samples that begin with those of the history, as `Samples`; other inputs as they are."""
    if inputs is None or callable(inputs) or np.shape(inputs)[:1] != (ts.size + model.delays,):
        return inputs
    xp, step = namespace(ts, model.step), cast(Any, on_host(model.step))
    return Samples(xp.concatenate([ts[0] - step * np.arange(model.delays, 0, -1), ts]), inputs)


def delayed(model: Model, ts: Float[Array, " k"], drive: Drive, at_rest: bool) -> Drive:
    """The drive with the inputs of every step, and beside them those of the steps before."""
    signal, step = drive.inputs, model.step
    if signal is None or step is None:
        return drive
    count = ts.size if is_traced(ts, step) else round(float(np.ptp(ts)) / float(step)) + 1
    times = ts[0] + step * jnp.arange(-model.delays, count, dtype=ts.dtype)
    asked = times
    if isinstance(signal, Samples):
        if not is_traced(signal, ts, step):
            _check(signal, ts[0] - model.delays * float(step), float(step), at_rest)
        asked, times = jnp.maximum(times, signal.ts[0]), jnp.minimum(times, signal.ts[-1])
    values = jax.vmap(signal)(asked, asked + step / 2)
    lags = [values[model.delays - lag : len(values) - lag] for lag in range(model.delays + 1)]
    return drive._replace(inputs=Samples(times[model.delays :], jnp.hstack(lags), np.True_))


def _check(samples: Samples, first: float, step: float, at_rest: bool) -> None:
    ts, values = np.asarray(samples.ts), np.asarray(samples.values)
    if ts[0] > first + step / 2 and not (at_rest and not values[0].any()):
        doubt(
            "this model also needs the inputs at the earlier states in x0, and took the first "
            "sample for them; put those inputs before the others, or pass a function of t."
        )
    skips = (np.diff(ts) > 1.5 * step) & np.diff(values, axis=0).any(1)
    if skips.any() and not samples.held:
        doubt(
            "the inputs skip steps of the model, and were interpolated there; pass one for each "
            "step, a function of t, or held=True if they hold."
        )
