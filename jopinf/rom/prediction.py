"""The result of `ROM.predict`.

A `Prediction` stores reduced states, and decodes the much larger full states only on request.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jopinf.data.basis import Basis
from jopinf.data.layout import Layout
from jopinf.errors import require
from jopinf.model.tracing import Tree
from jopinf.rom.error_bars import REASONS, NoStdReason, Variance, decode_std, take_root


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class PinnedBasis:
    """A basis held as static pytree data, so that `vmap` does not copy it for every run."""

    basis: Basis


class Prediction(Tree):
    """One run of a ROM, as `ROM.predict` returns it.

    A prediction is a pytree. Under `vmap`, each array gains leading batch axes. In the shapes
    below, k is the number of times, r the rank and q the number of outputs.

    Attributes:
        reduced: The `(k, r)` reduced states. They are all NaN unless `ok` is True.
        ok: False if the run diverged, ran out of steps, or left the times and parameters for which
            the model is defined.
        extrapolated: True if any check for extrapolation failed. Outside JAX's transformations,
            `predict` then also gives an `ExtrapolationWarning`.
        outputs: The `(k, q)` learned outputs, or None if the ROM has none.
        status: The outcome of the integration, as an integer that equals `Status.ADMISSIBLE`,
            `Status.DIVERGED` or `Status.OUT_OF_STEPS`.
        outputs_std: The `(k, q)` expected error of the outputs, in their own units. It is None
            unless the ROM has outputs and `predict` was called with `std=True`.
    """

    reduced: Float[Array, "*batch k r"]
    ok: Bool[Array, "*batch"]
    extrapolated: Bool[Array, "*batch"]
    outputs: Float[Array, "*batch k q"] | None
    _basis: Basis | PinnedBasis = eqx.field(repr=False)
    status: Int[Array, "*batch"]
    _layout: Layout = eqx.field(static=True, repr=False)
    _reduced_velocities: Float[Array, "*batch k r"] | None = eqx.field(repr=False)
    outputs_std: Float[Array, "*batch k q"] | None = None
    _variance: Variance | None = eqx.field(repr=False, default=None)

    @property
    def states(self) -> Float[Array, "..."]:
        """The full states: one for each time, shaped like a training snapshot.

        Every access decodes them again, so keep the result if you need it more than once.
        """
        return self._apply_basis(Basis.decode, self.reduced)

    @property
    def std(self) -> Float[Array, "..."] | None:
        """The expected error of each entry of `states`, with the same shape and units.

        It is None unless `predict` was called with `std=True`. It is NaN if the error cannot be
        estimated, and `std_reason` then explains why.
        """
        if self._variance is None:
            return None

        def decode(basis: Basis, variance: Variance, reduced: Array) -> Array:
            if reduced.ndim == 2:
                return decode_std(basis.current(), variance, reduced)
            return jax.vmap(functools.partial(decode, basis))(variance, reduced)

        return self._apply_basis(decode, self._variance, self.reduced)

    @property
    def std_reason(self) -> str:
        """The reason why `std` is NaN (for a batch, in any run), or else an empty string."""
        reasons = (
            [NoStdReason.NOTHING] if self._variance is None else np.asarray(self._variance.reason)
        )
        return REASONS[NoStdReason(np.max(reasons))]

    def with_variance(self, variance: Variance) -> "Prediction":
        """Return a copy with the error bars that follow from `variance`.

        This method is internal: `ROM.predict` and `assimilate` call it.

        Args:
            variance: The estimated variance of this prediction.

        Returns:
            A prediction that has `std`, and `outputs_std` if there are outputs.
        """
        outputs_std = None if variance.outputs is None else take_root(variance.outputs)
        return dataclasses.replace(self, outputs_std=outputs_std, _variance=variance)

    @property
    def velocities(self) -> Float[Array, "..."]:
        """The time derivatives of `states`, for a ROM with `order=2`.

        Raises:
            ValueError: If the ROM is not of second order.
        """
        require(self._reduced_velocities is not None, "only a ROM of order=2 has velocities.")
        return self._apply_basis(Basis.shapes, self._reduced_velocities, self.reduced)

    def _apply_basis(self, method: Callable[..., Array], *arrays: Any) -> Array:
        """Call `method(basis, *arrays)`, mapped over the batch axes of a batched basis."""
        basis = self._basis.basis if isinstance(self._basis, PinnedBasis) else self._basis
        for _ in range(basis.vectors.ndim - 2):
            method = jax.vmap(method)
        return method(basis, *arrays)

    @property
    def variables(self) -> dict[str, Float[Array, "..."]]:
        """The full states, split by the names of the training data's columns or variables."""
        return self._layout.split(self.states, self.reduced.ndim - 1)
