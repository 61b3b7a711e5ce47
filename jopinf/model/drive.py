"""What drives one run: its parameters and its inputs over time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jopinf.model.coefficients import Moment
from jopinf.model.functions import Signal
from jopinf.model.tracing import Array, Tree, kernel

SLACK = 2e-3  # of a step, by which the time of a sample may miss it


class Cubics(Tree):
    """A cubic for each gap between knots, in powers of the share of that gap."""

    knots: Float[Array, " k"]
    powers: Float[Array, "k-1 4 m"]

    @property
    def count(self) -> int:
        return self.powers.shape[-1]

    def gap(self, t: Float[Array, ""]) -> Int[Array, ""]:
        """The number of the cubic that holds just after `t`."""
        end = self.knots[-1]

        def bisect(gap: Array, stride: Array) -> tuple[Array, None]:
            further = jnp.minimum(gap + stride, len(self.powers))
            knot = jax.lax.dynamic_index_in_dim(self.knots, further, 0, False)
            return jax.lax.select((knot <= t) & (knot < end), further, gap), None

        strides = 2 ** np.arange(len(self.powers).bit_length(), dtype=np.int32)[::-1]
        gap, _ = jax.lax.scan(bisect, np.int32(0), strides)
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

    That is one answer, or one for each input. Repeats of the last time are padding. Past the end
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
        last = (knots < knots[-1]).sum()
        first = jnp.maximum(jnp.minimum(jnp.arange(knots.size - 1) - 1, last - 3), 0)
        index = first[:, None] + jnp.arange(4)[None]
        real, index = index <= last, jnp.minimum(index, last)
        gaps = jnp.diff(knots)[:, None]
        nodes = ((knots[index] - knots[:-1, None]) / jnp.where(gaps > 0, gaps, 1))[..., None]
        # Newton's divided differences, then his form multiplied out.
        table, leading = values[index], []
        for order in range(1, 5):
            leading.append(table[:, :1])
            spans = jnp.where(real[:, order:, None], nodes[:, order:] - nodes[:, :-order], 1)
            table = jnp.where(real[:, order:, None], jnp.diff(table, axis=1) / spans, 0)
        powers = leading.pop()
        for order in (2, 1, 0):
            lowered = jnp.pad(nodes[:, order, None] * powers, ((0, 0), (0, 1), (0, 0)))
            powers = jnp.concatenate([leading.pop(), powers], axis=1) - lowered
        if self.held is not None:
            levels = values[:-1]
            if self.before is not None:
                levels = jnp.where(jnp.asarray(self.before).reshape(1, -1), values[1:], levels)
            constant = jnp.pad(levels[:, None], ((0, 0), (0, 3), (0, 0)))
            powers = jnp.where(jnp.asarray(self.held).reshape(1, 1, -1), constant, powers)
        return Cubics(knots, powers)

    def __call__(self, t: Float[Array, ""], side: Any = None) -> Float[Array, " m"]:
        t = jnp.minimum(t, self.ts[-1])
        side = t if side is None else side
        return jnp.where(side >= self.ts[-1], self.values[-1], self.cubics()(t, side))


class Drive(NamedTuple):
    """The parameters and inputs of one run."""

    params: Float[Array, " p"]
    inputs: Samples | Cubics | Signal | None = None

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of parameters and of inputs."""
        return np.shape(self.params)[-1], 0 if self.inputs is None else self.inputs.count

    def tabulated(self) -> "Drive":
        """The same drive, in the form that is quickest to evaluate."""
        inputs = self.inputs
        return Drive(self.params, inputs.cubics() if isinstance(inputs, Samples) else inputs)

    def at(self, t: Float[Array, ""], side: Float[Array, ""] | None = None) -> Moment:
        side = t if side is None else side
        inputs = jnp.zeros(0, t.dtype) if self.inputs is None else self.inputs(t, side)
        return Moment(t, side, self.params, inputs)

    def on_step(self, t: Float[Array, ""], step: Float[Array, ""]) -> Moment:
        """At a step of a map: in the interval that it enters, whatever the round-off in `t`."""
        return self.at(t, t + SLACK * step)._replace(side=t + step / 2)

    def at_output(self, t: Float[Array, ""], step: Float[Array, ""] | None) -> Moment:
        """Return what an output sees at `t`, where a sample that acts before its time is valid."""
        now, samples = self.at(t) if step is None else self.on_step(t, step), self.inputs
        if not isinstance(samples, Samples) or samples.before is None:
            return now
        earlier = (samples.ts < t - SLACK * (0 if step is None else step)).sum()
        acted = jnp.asarray(samples.values)[jnp.minimum(earlier, len(samples.values) - 1)]
        return now._replace(inputs=jnp.where(samples.before, acted, now.inputs))
