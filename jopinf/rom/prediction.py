"""What `predict` returns: one run of a ROM, whose full states are decoded on request."""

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
from jopinf.rom.error_bars import REASONS, Lack, Variance, decode_std, take_root


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class PinnedBasis:
    """A basis that `vmap` will not copy for every member of a batch."""

    basis: Basis


class Prediction(Tree):
    """A run of a ROM.

    Attributes:
        reduced: The reduced states; all NaN unless `ok`.
        ok: False if the run diverged, ran out of steps, or left the form's intervals or nodes.
        extrapolated: Whether the run asks what the training runs cannot answer.
        outputs: The learned outputs, or None.
        status: `Status.DIVERGED`, `Status.OUT_OF_STEPS`, or else `Status.ADMISSIBLE`.
        outputs_std: The expected error of the outputs, if `std=True` asked for it.
    """

    reduced: Float[Array, "*batch k r"]
    ok: Bool[Array, "*batch"]
    extrapolated: Bool[Array, "*batch"]
    outputs: Float[Array, "*batch k q"] | None
    _basis: Basis | PinnedBasis = eqx.field(repr=False)
    status: Int[Array, "*batch"]
    _layout: Layout = eqx.field(static=True, repr=False)
    _rates: Float[Array, "*batch k r"] | None = eqx.field(repr=False)
    outputs_std: Float[Array, "*batch k q"] | None = None
    _variance: Variance | None = eqx.field(repr=False, default=None)

    @property
    def states(self) -> Float[Array, "..."]:
        """The full states, decoded now."""
        return self._batched(Basis.decode, self.reduced)

    @property
    def std(self) -> Float[Array, "..."] | None:
        """The expected error of `states`, if `std=True` asked for it; NaN if it is unknown."""
        if self._variance is None:
            return None

        def decode(basis: Basis, variance: Variance, reduced: Array) -> Array:
            if reduced.ndim == 2:
                return decode_std(basis.current(), variance, reduced)
            return jax.vmap(functools.partial(decode, basis))(variance, reduced)

        return self._batched(decode, self._variance, self.reduced)

    @property
    def std_reason(self) -> str:
        """Why `std` is NaN, in any run of a batch; or an empty text."""
        lacks = [Lack.NOTHING] if self._variance is None else np.asarray(self._variance.reason)
        return REASONS[Lack(np.max(lacks))]

    def with_variance(self, variance: Variance) -> "Prediction":
        outputs_std = None if variance.outputs is None else take_root(variance.outputs)
        return dataclasses.replace(self, outputs_std=outputs_std, _variance=variance)

    @property
    def velocities(self) -> Float[Array, "..."]:
        """Those of a second-order model's full states."""
        require(self._rates is not None, "only a ROM of order=2 has velocities.")
        return self._batched(Basis.shapes, self._rates, self.reduced)

    def _batched(self, method: Callable[..., Array], *arrays: Any) -> Array:
        basis = self._basis.basis if isinstance(self._basis, PinnedBasis) else self._basis
        for _ in range(basis.vectors.ndim - 2):
            method = jax.vmap(method)
        return method(basis, *arrays)

    @property
    def variables(self) -> dict[str, Float[Array, "..."]]:
        """The full states by the names of the training data's columns or variables."""
        return self._layout.split(self.states, self.reduced.ndim - 1)
