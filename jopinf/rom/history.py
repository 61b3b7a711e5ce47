"""The inputs at other steps that a model with delays or feedthrough needs."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jopinf.model.drive import SLACK, Drive, Samples
from jopinf.model.model import Model
from jopinf.model.tracing import Array, is_traced, kernel, namespace, on_host


def with_times(model: Model, ts: Float[Array, " k"], inputs: Any) -> Any:
    """Samples that begin with those of the history, as `Samples`; other inputs as they are."""
    if inputs is None or callable(inputs) or np.shape(inputs)[:1] != (ts.size + model.delays,):
        return inputs
    xp, step = namespace(ts, model.step), cast(Any, on_host(model.step))
    return Samples(xp.concatenate([ts[0] - step * np.arange(model.delays, 0, -1), ts]), inputs)


def delayed(model: Model, ts: Float[Array, " k"], drive: Drive) -> Drive:
    """The drive with the inputs of every step, and beside them those at the other lags."""
    signal, step = drive.inputs, model.step
    if signal is None or step is None:
        return drive
    count = ts.size if is_traced(ts, step) else round(float(np.ptp(ts)) / float(step)) + 1
    times = ts[0] + step * jnp.arange(-model.delays, count + 1, dtype=ts.dtype)
    asked = times
    if isinstance(signal, Samples):
        asked, times = jnp.maximum(times, signal.ts[0]), jnp.minimum(times, signal.ts[-1])
    values = jax.vmap(signal)(asked, asked + SLACK * step)
    lags = [values[model.delays - lag :][:count] for lag in model.lags]
    return drive._replace(inputs=Samples(times[model.delays : -1], jnp.hstack(lags), np.True_))


def unknown(model: Model, x0: Array, ts: Float[Array, " k"], drive: Drive) -> tuple[Array, ...]:
    """Whether samples are missing before the run, and within it; nothing if none can be."""
    if not (len(model.lags) > 1 and isinstance(drive.inputs, Samples)):
        return ()
    x0 = x0 if model.delays else x0[None]
    return _unknown(*jax.lax.stop_gradient((drive.inputs, x0, ts[0], model.step)))


@kernel
def _unknown(samples: Samples, x0: Array, t0: Array, step: Array) -> tuple[Array, ...]:
    at_rest = (x0 == x0[:1]).all(where=~jnp.isnan(x0)) & ~samples.values[0].any()
    late = samples.ts[0] > t0 - (len(x0) - 1.5) * step
    skips = (jnp.diff(samples.ts) > 1.5 * step)[:, None] & (jnp.diff(samples.values, axis=0) != 0)
    return late & ~at_rest, (skips.any(0) & ~jnp.asarray(samples.held)).any()
