"""Galerkin projection of known full operators onto a basis."""

import functools
import itertools
from typing import Any

import numpy as np
from jaxtyping import Float

from jopinf.data.basis import Basis
from jopinf.errors import require
from jopinf.model.terms import monomial_modes


def project(basis: Basis, degree: int, operator: Any) -> Float[np.ndarray, "r columns"]:
    """The entries of a term, from the full operator of x′ = … + operator(x, …, x).

    Args:
        basis: `rom.basis`, or one from `jopinf.pod`. It must not be centred, unless `degree` is 0.
        degree: The term's degree.
        operator: For degree 0 a vector, or a matrix with a column for each input. Otherwise a dense
            or sparse matrix that acts on x ⊗ … ⊗ x, or a function of `degree` flattened states that
            is linear in each.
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
    orderings = [
        set(itertools.permutations(m)) for m in monomial_modes(basis.rank, degree).tolist()
    ]
    columns = [
        sum(np.ravel(operator(*modes.T[list(ordering)])) for ordering in of_monomial)
        for of_monomial in orderings
    ]
    return dual.T @ np.stack(columns, axis=1)
