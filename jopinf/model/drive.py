"""What drives one run: its parameters and its inputs over time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.model.coefficients import Moment
from jopinf.model.functions import Signal
from jopinf.model.tracing import Array, Tree, kernel, namespace

SLACK = 2e-3  # of a step, by which the time of a sample may miss it


class Cubics(Tree):
    """A cubic for each gap between knots, in powers of the share of that gap.

    Where the knots of many runs lie one after another, `first` and `last` are those of this run.
    """

    knots: Float[Array, " k"]
    powers: Float[Array, "k-1 4 m"]
    first: Int[Array, ""] | None = None
    last: Int[Array, ""] | None = None

    @property
    def count(self) -> int:
        return self.powers.shape[-1]

    def gap(self, t: Float[Array, ""]) -> Int[Array, ""]:
        """The number of the cubic that holds just after `t`."""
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

    def only(self, gap: Int[Array, ""]) -> "Cubics":
        cut = jax.lax.dynamic_slice_in_dim
        return Cubics(cut(self.knots, gap, 2), cut(self.powers, gap, 1))

    def __call__(self, t: Float[Array, ""], side: Float[Array, ""]) -> Float[Array, " m"]:
        piece = self if len(self.powers) == 1 else self.only(self.gap(side))
        (start, end), ((c0, c1, c2, c3),) = piece.knots, piece.powers
        share = jnp.clip((t - start) / jnp.where(end > start, end - start, 1), -1, 2)
        return c0 + share * (c1 + share * (c2 + share * c3))


class Samples(Tree):
    """Inputs at given times, joined by cubics through the four nearest samples, or `held`.

    That is one answer, or one for each input. The values jump at a time that repeats. Past the end
    the last value holds. The held inputs that `before` marks take the value of the next sample.
    """

    ts: Float[Array, " k"]
    values: Float[Array, "k m"]
    held: Any = None
    before: Any = None

    @property
    def count(self) -> int:
        return self.values.shape[-1]

    @kernel
    def cubics(self) -> Cubics:
        knots, values = jnp.asarray(self.ts), jnp.asarray(self.values)
        if knots.size == 1:
            knots, values = jnp.repeat(knots, 2), jnp.repeat(values, 2, axis=0)
        held, before = (
            a if a is None else jnp.reshape(a, (1, -1)) for a in (self.held, self.before)
        )
        # A time that repeats ends one stretch of cubics. A cubic reaches over at most three gaps.
        is_open, count = jnp.pad(knots[1:] > knots[:-1], 3), knots.size
        first = last = np.arange(count)
        goes_back: Any = True
        goes_on: Any = True
        for reach in range(3):
            goes_back &= is_open[2 - reach :][:count]
            goes_on &= is_open[3 + reach :][:count]
            first, last = first - 1 * goes_back, last + 1 * goes_on
        return Cubics(knots, join_samples(knots, values, first, last, held, before))

    def __call__(self, t: Float[Array, ""], side: Any = None) -> Float[Array, " m"]:
        t = jnp.minimum(t, self.ts[-1])
        side = t if side is None else side
        return jnp.where(side >= self.ts[-1], self.values[-1], self.cubics()(t, side))


def join_samples(
    knots: Float[Array, " k"],
    values: Float[Array, "k m"],
    first: Int[Array, " k"],
    last: Int[Array, " k"],
    held: Bool[Array, "#k #m"] | None,
    before: Bool[Array, "1 #m"] | None = None,
) -> Float[Array, "k-1 4 m"]:
    """Return the powers of each gap's cubic, from the samples between its `first` and `last`."""
    xp, first, last = namespace(knots, values, last, held), first[:-1, None], last[:-1, None]
    lowest = xp.maximum(xp.minimum(np.arange(knots.size - 1)[:, None] - 1, last - 3), first)
    index = lowest + np.arange(4)[None]
    real, index = (index <= last)[..., None], xp.minimum(index, last)
    knots, values, gaps = xp.asarray(knots), xp.asarray(values), xp.diff(knots)[:, None]
    nodes = ((knots[index] - knots[:-1, None]) / xp.where(gaps > 0, gaps, 1))[..., None]
    # Newton's divided differences come first, and then his form is multiplied out.
    table, leading = values[index], []
    for order in range(1, 5):
        leading.append(table[:, :1])
        spans = nodes[:, order:] - nodes[:, :-order]
        spans = xp.where(real[:, order:] & (spans != 0), spans, 1)
        table = xp.where(real[:, order:], xp.diff(table, axis=1) / spans, 0)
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
    """The parameters and inputs of one run. The parameters may vary in time as the inputs do."""

    params: Any
    inputs: Varying | None = None

    @property
    def params_vary(self) -> bool:
        return isinstance(self.params, Varying)

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of parameters and of inputs."""
        params = self.params.count if self.params_vary else np.shape(self.params)[-1]
        return params, 0 if self.inputs is None else self.inputs.count

    def tabulated(self) -> "Drive":
        """The same drive, in the form that is quickest to evaluate."""
        return Drive(*(part.cubics() if isinstance(part, Samples) else part for part in self))

    def at(self, t: Float[Array, ""], side: Float[Array, ""] | None = None) -> Moment:
        side = t if side is None else side
        inputs = jnp.zeros(0, t.dtype) if self.inputs is None else self.inputs(t, side)
        return Moment(t, side, self.params(t, side) if self.params_vary else self.params, inputs)

    def on_step(self, t: Float[Array, ""], step: Float[Array, ""]) -> Moment:
        """At a step of a map: in the interval that it enters, whatever the round-off in `t`."""
        return self.at(t, t + SLACK * step)._replace(side=t + step / 2)

    def at_output(self, t: Float[Array, ""], step: Float[Array, ""] | None) -> Moment:
        """Return what an output sees at `t`, where a sample that acts before its time is valid."""
        now = self.at(t) if step is None else self.on_step(t, step)

        def look_back(samples: Any, present: Array) -> Array:
            if not isinstance(samples, Samples) or samples.before is None:
                return present
            earlier = (samples.ts < t - SLACK * (0 if step is None else step)).sum()
            acted = jnp.asarray(samples.values)[jnp.minimum(earlier, len(samples.values) - 1)]
            return jnp.where(samples.before, acted, present)

        params, inputs = look_back(self.params, now.params), look_back(self.inputs, now.inputs)
        return now._replace(params=params, inputs=inputs)


def list_values(part: Any, ts: Float[Array, " k"]) -> Float[Array, "rows m"]:
    """List the values that parameters or inputs take in a run. Samples outside it become NaN."""
    if isinstance(part, Signal):
        return jax.vmap(part)(ts)
    if not isinstance(part, Samples):
        return jnp.asarray(part)[None]
    # The nearest sample on each side of the run still shapes it.
    around = jnp.pad(part.ts, 1, constant_values=(-np.inf, np.inf))
    acts = (around[2:] > ts[0]) & (around[:-2] < ts[-1])
    return jnp.where(acts[:, None], part.values, jnp.nan)
