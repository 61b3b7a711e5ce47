"""The inputs at earlier and later steps, which a discrete model with delays or feedthrough needs.

Such a model reads the inputs at each of `model.lags`: lag 0 is the present step, lag j is j steps
earlier, and lag -1 is the next step. `ROM.predict` uses this module to lay those values side by
side, so that the integrator can treat them as one wider input.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jopinf.model.drive import SLACK, Drive, Samples
from jopinf.model.model import Model
from jopinf.model.tracing import Array, is_traced, kernel, namespace, on_host


def attach_times(model: Model, ts: Float[Array, " k"], inputs: Any) -> Any:
    """Turn samples that include the `model.delays` steps before `ts[0]` into `Samples`.

    Such samples are recognised by their number. Any other inputs are returned unchanged.
    """
    if inputs is None or callable(inputs) or np.shape(inputs)[:1] != (ts.size + model.delays,):
        return inputs
    xp, step = namespace(ts, model.step), cast(Any, on_host(model.step))
    return Samples(xp.concatenate([ts[0] - step * np.arange(model.delays, 0, -1), ts]), inputs)


def stack_lags(model: Model, ts: Float[Array, " k"], drive: Drive) -> Drive:
    """Return a drive whose inputs are held over each step, with a block of columns for each lag.

    Where the samples do not reach back to the start of the history, the first sample is used.
    """
    signal, step = drive.inputs, model.step
    if signal is None or step is None:
        return drive
    count = ts.size if is_traced(ts, step) else round(float(np.ptp(ts)) / float(step)) + 1
    times = ts[0] + step * jnp.arange(-model.delays, count + 1, dtype=ts.dtype)
    sample_times = times
    if isinstance(signal, Samples):
        sample_times, times = jnp.maximum(times, signal.ts[0]), jnp.minimum(times, signal.ts[-1])
    values = jax.vmap(signal)(sample_times, sample_times + SLACK * step)
    blocks = [values[model.delays - lag :][:count] for lag in model.lags]
    return drive._replace(inputs=Samples(times[model.delays : -1], jnp.hstack(blocks), np.True_))


def find_missing_inputs(
    model: Model, x0: Array, ts: Float[Array, " k"], drive: Drive
) -> tuple[Array, ...]:
    """Detect input samples that the model needs, but that the caller did not give.

    Returns:
        Two flags, or an empty tuple if the model has only lag 0 or the inputs are not samples. The
        first flag is set if the samples begin after the oldest state in `x0`, unless the run starts
        at rest with zero inputs. The second is set if an input that is not held changes between
        samples that are more than a step apart.
    """
    if not (len(model.lags) > 1 and isinstance(drive.inputs, Samples)):
        return ()
    x0 = x0 if model.delays else x0[None]
    return _flag_missing_inputs(*jax.lax.stop_gradient((drive.inputs, x0, ts[0], model.step)))


@kernel
def _flag_missing_inputs(samples: Samples, x0: Array, t0: Array, step: Array) -> tuple[Array, ...]:
    is_at_rest = (x0 == x0[:1]).all(where=~jnp.isnan(x0)) & ~samples.values[0].any()
    begins_late = samples.ts[0] > t0 - (len(x0) - 1.5) * step
    skips = (jnp.diff(samples.ts) > 1.5 * step)[:, None] & (jnp.diff(samples.values, axis=0) != 0)
    return begins_late & ~is_at_rest, (skips.any(0) & ~jnp.asarray(samples.held)).any()
