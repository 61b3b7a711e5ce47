"""The drive of a run: its parameters and its inputs over time.

Values that vary in time are `Samples`, a traced function (`Signal`), or `Cubics`, the piecewise
polynomials to which samples are converted for integration. `Drive.at` evaluates them and returns
the `Moment` that coefficients take.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jopinf.model.coefficients import Moment
from jopinf.model.functions import Signal
from jopinf.model.tracing import Array, Tree, kernel, namespace

# In a discrete-time model, the time of a sample may miss a step by this fraction of the step.
SLACK = 2e-3


class Cubics(Tree):
    """A piecewise cubic function of time, with one cubic for each gap between two knots.

    Attributes:
        knots: The times at which the pieces meet. A repeated time marks a jump.
        powers: For each gap, the coefficients of 1, s, s² and s³, where s runs from 0 to 1 over the
            gap.
        first: The index of this run's first knot, if the arrays hold many runs one after another.
        last: The index of this run's last knot, likewise.
    """

    knots: Float[Array, " k"]
    powers: Float[Array, "k-1 4 m"]
    first: Int[Array, ""] | None = None
    last: Int[Array, ""] | None = None

    @property
    def count(self) -> int:
        """The number of inputs or parameters."""
        return self.powers.shape[-1]

    def find_gap(self, t: Float[Array, ""]) -> Int[Array, ""]:
        """Return the index of the cubic that applies just after `t`, or else of the nearest one."""
        first = np.int32(0) if self.first is None else self.first
        last = np.int32(len(self.powers)) if self.last is None else self.last
        end = jax.lax.dynamic_index_in_dim(self.knots, last, 0, False)

        def bisect(gap: Array, stride: Array) -> tuple[Array, None]:
            further = jnp.minimum(gap + stride, last)
            knot = jax.lax.dynamic_index_in_dim(self.knots, further, 0, False)
            return jax.lax.select((knot <= t) & (knot < end), further, gap), None

        strides = 2 ** np.arange(len(self.powers).bit_length(), dtype=np.int32)[::-1]
        gap, _ = jax.lax.scan(bisect, first, strides)
        return gap

    def select_gap(self, gap: Int[Array, ""]) -> "Cubics":
        """Return the cubic of one gap alone, which can be evaluated without a search."""
        cut = jax.lax.dynamic_slice_in_dim
        return Cubics(cut(self.knots, gap, 2), cut(self.powers, gap, 1))

    def __call__(self, t: Float[Any, ""], side: Float[Any, ""]) -> Float[Array, " m"]:
        """Evaluate at `t` the cubic that applies at `side`, up to one gap beyond either end."""
        piece = self if len(self.powers) == 1 else self.select_gap(self.find_gap(side))
        (start, end), ((c0, c1, c2, c3),) = piece.knots, piece.powers
        fraction = jnp.clip((t - start) / jnp.where(end > start, end - start, 1), -1, 2)
        return c0 + fraction * (c1 + fraction * (c2 + fraction * c3))


class Samples(Tree):
    """Inputs or parameters that are given at sample times.

    Between two samples a value follows the cubic through the four nearest samples, unless it is
    held. The values jump at a time that is repeated, and no cubic reaches across such a jump. The
    samples should cover the times of a roll-out, which continues the outermost cubics for one more
    gap and is constant from there on.

    Attributes:
        ts: The times of the samples, of shape `(k,)`, in non-decreasing order.
        values: The samples, of shape `(k, m)`.
        held: True where each sample holds until the next: one boolean for all columns, or an array
            with one for each. The default, None, holds none.
        before: True where a held column takes the value of the next sample instead, so that each
            sample acts over the gap that ends at its time. It is given like `held`.
    """

    ts: Float[Array, " k"]
    values: Float[Array, "k m"]
    held: Any = None
    before: Any = None

    @property
    def count(self) -> int:
        """The number of inputs or parameters, m."""
        return self.values.shape[-1]

    @kernel
    def cubics(self) -> Cubics:
        """Convert the samples to piecewise cubics.

        Returns:
            The cubics, which are quicker to evaluate than the samples.
        """
        knots, values = jnp.asarray(self.ts), jnp.asarray(self.values)
        if knots.size == 1:
            knots, values = jnp.repeat(knots, 2), jnp.repeat(values, 2, axis=0)
        held, before = (
            a if a is None else jnp.reshape(a, (1, -1)) for a in (self.held, self.before)
        )
        # Find the first and the last sample that each knot's cubic may use. It reaches over at most
        # three gaps, and never across a repeated time.
        has_length, count = jnp.pad(knots[1:] > knots[:-1], 3), knots.size
        first = last = np.arange(count)
        extends_back: Any = True
        extends_forward: Any = True
        for reach in range(3):
            extends_back &= has_length[2 - reach :][:count]
            extends_forward &= has_length[3 + reach :][:count]
            first, last = first - 1 * extends_back, last + 1 * extends_forward
        return Cubics(knots, join_samples(knots, values, first, last, held, before))

    def __call__(self, t: Float[Any, ""], side: Any = None) -> Float[Array, " m"]:
        """Return the values at one time. Here the last sample holds after its time.

        Args:
            t: The time.
            side: A time on the intended side of a jump at `t`. By default the later side is taken.

        Returns:
            The values, of shape `(m,)`.
        """
        t = jnp.minimum(t, self.ts[-1])
        side = t if side is None else side
        return jnp.where(side >= self.ts[-1], self.values[-1], self.cubics()(t, side))


def join_samples(
    knots: Float[Array, " k"],
    values: Float[Array, "k m"],
    first: Int[Array, " k"],
    last: Int[Array, " k"],
    held: Shaped[Array, "#k #m"] | None,
    before: Bool[Array, "1 #m"] | None = None,
) -> Float[Array, "k-1 4 m"]:
    """Return `Cubics.powers` for the cubics that interpolate the samples.

    Args:
        knots: The times of the samples.
        values: The samples.
        first: For each knot, the first sample that the cubic which starts there may use.
        last: The last such sample. With fewer than four samples the degree is lower.
        held: True where the value is constant over a gap, by knot, by column or both.
        before: True for the held columns that take the sample at the end of the gap.
    """
    xp, first, last = namespace(knots, values, last, held), first[:-1, None], last[:-1, None]
    lowest = xp.maximum(xp.minimum(np.arange(knots.size - 1)[:, None] - 1, last - 3), first)
    index = lowest + np.arange(4)[None]
    is_usable, index = (index <= last)[..., None], xp.minimum(index, last)
    knots, values, gaps = xp.asarray(knots), xp.asarray(values), xp.diff(knots)[:, None]
    nodes = ((knots[index] - knots[:-1, None]) / xp.where(gaps > 0, gaps, 1))[..., None]
    # Compute the divided differences, and then expand Newton's form into powers.
    differences, leading = values[index], []
    for order in range(1, 5):
        leading.append(differences[:, :1])
        spans = nodes[:, order:] - nodes[:, :-order]
        spans = xp.where(is_usable[:, order:] & (spans != 0), spans, 1)
        differences = xp.where(is_usable[:, order:], xp.diff(differences, axis=1) / spans, 0)
    powers = leading.pop()
    for order in (2, 1, 0):
        lowered = xp.pad(nodes[:, order, None] * powers, ((0, 0), (0, 1), (0, 0)))
        powers = xp.concatenate([leading.pop(), powers], axis=1) - lowered
    if held is None:
        return powers
    levels = values[:-1] if before is None else xp.where(before, values[1:], values[:-1])
    constant = xp.pad(levels[:, None], ((0, 0), (0, 3), (0, 0)))
    return xp.where(held[: knots.size - 1, None], constant, powers)


Varying = Samples | Cubics | Signal


class Drive(NamedTuple):
    """The parameters and inputs of one run, as `rollout` takes them.

    Attributes:
        params: The parameters, as an array of shape `(p,)`, which is empty if the model has none.
            Parameters that vary in time are given as `Samples`.
        inputs: The inputs as `Samples`, or None (the default) if there are none.
    """

    params: Any
    inputs: Varying | None = None

    @property
    def params_vary(self) -> bool:
        """True if the parameters vary in time."""
        return isinstance(self.params, Varying)

    @property
    def sizes(self) -> tuple[int, int]:
        """The number of parameters and the number of inputs."""
        params = self.params.count if self.params_vary else np.shape(self.params)[-1]
        return params, 0 if self.inputs is None else self.inputs.count

    def tabulated(self) -> "Drive":
        """Convert any `Samples` to piecewise cubics, which are quicker to evaluate.

        Returns:
            The converted drive.
        """
        return Drive(
            *(source.cubics() if isinstance(source, Samples) else source for source in self)
        )

    def at(self, t: Float[Any, ""], side: Float[Any, ""] | None = None) -> Moment:
        """Evaluate the drive at one time.

        Args:
            t: The time, as a scalar array.
            side: A time on the intended side of a jump at `t`. By default the later side is taken.

        Returns:
            The time, side, parameters and inputs, as a coefficient takes them.
        """
        side = t if side is None else side
        inputs = jnp.zeros(0, t.dtype) if self.inputs is None else self.inputs(t, side)
        return Moment(t, side, self.params(t, side) if self.params_vary else self.params, inputs)

    def on_step(self, t: Float[Array, ""], step: Float[Array, ""]) -> Moment:
        """Evaluate the drive for the step of a discrete-time model that starts at `t`.

        The result belongs to the interval and the sample that the step enters, even if round-off
        puts `t` slightly before their start.

        Args:
            t: The time at which the step starts.
            step: The model's time step.

        Returns:
            The time, side, parameters and inputs, as a coefficient takes them.
        """
        return self.at(t, t + SLACK * step)._replace(side=t + step / 2)

    def at_output(self, t: Float[Array, ""], step: Float[Array, ""] | None) -> Moment:
        """Evaluate the drive for the outputs at `t`.

        At the time of a sample that is marked `before`, the dynamics already use the next sample.
        An output uses the sample of its own time, as it was logged.

        Args:
            t: The time of the output.
            step: The time step of a discrete-time model, or None for an ODE.

        Returns:
            The time, side, parameters and inputs, as a coefficient takes them.
        """
        moment = self.at(t) if step is None else self.on_step(t, step)

        def look_back(samples: Any, present: Array) -> Array:
            if not isinstance(samples, Samples) or samples.before is None:
                return present
            earlier_count = (samples.ts < t - SLACK * (0 if step is None else step)).sum()
            acting = jnp.asarray(samples.values)[
                jnp.minimum(earlier_count, len(samples.values) - 1)
            ]
            return jnp.where(samples.before, acting, present)

        params = look_back(self.params, moment.params)
        inputs = look_back(self.inputs, moment.inputs)
        return moment._replace(params=params, inputs=inputs)


def list_values(source: Any, ts: Float[Array, " k"]) -> Float[Array, "rows m"]:
    """Return the values that a drive's parameters or inputs take over the times `ts`.

    A function gives a row for each time, and constants give one row. Samples give a row each, which
    is NaN if the sample lies outside the run.
    """
    if isinstance(source, Signal):
        return jax.vmap(source)(ts)
    if not isinstance(source, Samples):
        return jnp.asarray(source)[None]
    # The nearest sample beyond each end of the run still affects the values within it.
    padded_ts = jnp.pad(source.ts, 1, constant_values=(-np.inf, np.inf))
    is_used = (padded_ts[2:] > ts[0]) & (padded_ts[:-2] < ts[-1])
    return jnp.where(is_used[:, None], source.values, jnp.nan)
