"""Galerkin projection of known full operators onto a basis, exported as `jopinf.project`."""

import functools
import itertools
from typing import Any

import numpy as np
from jaxtyping import Float

from jopinf.data.basis import Basis
from jopinf.errors import require
from jopinf.model.terms import list_monomial_modes


def project(basis: Basis, degree: int, operator: Any) -> Float[np.ndarray, "r columns"]:
    """Project a known operator of the full model onto a basis.

    The full model is x′ = … + operator(x, …, x), with `degree` arguments x. Pass the result as
    `Term(degree, entries=...)` to fix that term instead of learning it. The basis's scale and inner
    product are taken into account.

    Args:
        basis: A basis of rank r for states of n entries: `rom.basis`, or one from `jopinf.pod`. It
            must not be centred, unless `degree` is 0.
        degree: The degree of the term in the state.
        operator: For degree 0, a vector of shape `(n,)`, or a matrix of shape `(n, inputs)`. For
            higher degrees, a dense or sparse matrix of shape `(n, n**degree)` that acts on x ⊗ … ⊗
            x, or a function of `degree` flattened states that is linear in each.

    Returns:
        The reduced operator, with r rows. It has a column for each monomial of this degree, in the
        order of `jopinf.kernels.monomials`. For degree 0 it has a column for each input, or a
        single column.

    Raises:
        ValueError: If the basis is centred and `degree` is not 0, or if `operator` has the wrong
            shape.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> import numpy as np
        >>> runs = jopinf.problems.CubicHeat(nodes=101).training_runs()
        >>> basis, _ = jopinf.pod(runs, rank=3)
        >>> decay = jopinf.project(basis, 1, -2 * np.eye(101))
        >>> np.allclose(decay, -2 * np.eye(3))
        True
        >>> cubic = jopinf.project(basis, 3, lambda x, y, z: -x * y * z)
        >>> cubic.shape  # Three modes have ten cubic monomials.
        (3, 10)
    """
    require(
        degree == 0 or not np.any(basis.center),
        "under centring an operator spills into every lower degree; use a basis without center=.",
    )
    scale = np.broadcast_to(basis.scale, len(basis.vectors))[:, None]
    modes, dual = np.asarray(basis.vectors) * scale, np.asarray(basis.dual) / scale
    n = len(modes)
    if not callable(operator) or hasattr(operator, "shape"):
        operator = operator if hasattr(operator, "shape") else np.asarray(operator)
        require(
            operator.shape[0] == n and (degree == 0 or operator.shape[1:] == (n**degree,)),
            f"operator has shape {operator.shape}; at degree {degree} give "
            + (f"({n}, {n**degree}), or a function." if degree else f"({n},) or ({n}, inputs)."),
        )
        if degree == 0:
            return (operator.T @ dual).T.reshape(basis.rank, -1)
        matrix = operator
        operator = lambda *states: matrix @ functools.reduce(np.kron, states)  # noqa: E731
    # The column of a monomial sums the operator over all distinct orderings of its modes.
    orderings = [
        set(itertools.permutations(m)) for m in list_monomial_modes(basis.rank, degree).tolist()
    ]
    columns = [
        sum(np.ravel(operator(*modes.T[list(ordering)])) for ordering in of_monomial)
        for of_monomial in orderings
    ]
    return dual.T @ np.stack(columns, axis=1)
