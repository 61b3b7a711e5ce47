"""Conversion of models to and from the `opinf` package.

Both packages order monomials alike, so operator entries are copied without permutation. `opinf` is
an optional dependency, which is imported only by `to_opinf`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jopinf.data.basis import Basis
from jopinf.data.inner_product import InnerProduct
from jopinf.data.transform import Lift, Transform
from jopinf.errors import require
from jopinf.model.coefficients import (
    Coefficient,
    Function,
    Inputs,
    Interpolated,
    Moment,
    Params,
    multiply_coefficients,
)
from jopinf.model.model import Model
from jopinf.model.terms import Term, count_monomials
from jopinf.model.tracing import on_host, require_precision
from jopinf.rom.domain import Domain
from jopinf.rom.rom import ROM

# These are opinf's names of operators, keyed by the degree and by whether the inputs multiply them.
_OPERATOR_NAMES = {
    (0, False): "Constant", (1, False): "Linear", (2, False): "Quadratic", (3, False): "Cubic",
    (4, False): "Quartic", (0, True): "Input", (1, True): "StateInput",
}  # fmt: skip


def _import_opinf() -> Any:
    try:
        import opinf
    except ImportError as error:
        raise ImportError("exchange needs opinf; install jopinf's `opinf` extra.") from error
    return opinf


def from_opinf(source: Any, *, dt: float = 1.0, lift: Lift | None = None) -> ROM:
    """Convert a fitted `opinf` model or ROM to a jopinf ROM.

    The basis, its inner product, and any shift and scale are converted too. The result can be
    differentiated, exported, or passed to `fit` as `start`.

    Args:
        source: An `opinf` ROM, or a bare model. The states of a bare model are taken as already
            reduced, so the result has the identity as its basis.
        dt: The time step of a discrete model, which `opinf` does not record. The default is 1. A
            continuous model ignores it.
        lift: The source's lifter, if it has one, rewritten as a `Lift` with `jax.numpy`.

    Returns:
        A float64 ROM with the same operators. It has no record and no error bars, and does not know
        the range of its training data.

    Raises:
        ValueError: If `source` is not fitted, if `jax_enable_x64` is off, or if a part cannot be
            converted: a custom operator, interpolation other than by `CubicSpline`, coefficients
            that JAX cannot trace, a transformer that does more than shift and scale each entry, or
            a lifter without `lift`.

    Examples:
        Convert the model x′ = −x, and integrate it from x = 1 to the time 1:

        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> import numpy as np, opinf
        >>> decay = opinf.operators.LinearOperator(np.array([[-1.0]]))
        >>> rom = jopinf.from_opinf(opinf.models.ContinuousModel([decay]))
        >>> round(float(rom.predict([1.0], [0.0, 1.0]).states[-1, 0]), 3)
        0.368
    """
    model = getattr(source, "model", source)
    require_precision(np.dtype(float), "the model from opinf")
    require(
        hasattr(model, "operators")
        and all(getattr(op, "entries", 0) is not None for op in model.operators),
        "source must be an opinf model or ROM that has been fitted.",
    )
    entries_by_term: dict[Term, np.ndarray] = {}
    for operator in model.operators:
        term, entries = _import_operator(operator, model)
        entries_by_term[term] = entries_by_term.get(term, 0) + entries
    step = dt if "Discrete" in type(model).__name__ else None
    converted = Model.of(list(entries_by_term), list(entries_by_term.values()), step=step)
    basis = jax.device_put(_import_basis(source, converted.rank, lift))
    return ROM(converted, basis, domain=Domain(inputs=model.input_dimension or 0))


def _import_operator(operator: Any, model: Any) -> tuple[Term, np.ndarray]:
    """Return the term that corresponds to an `opinf` operator, and its entries as one matrix."""
    name = type(operator).__name__.removesuffix("Operator")
    base_name = name.removeprefix("Affine").removeprefix("Interpolated").removeprefix("Interp")
    kinds = {text: key for key, text in _OPERATOR_NAMES.items()}
    require(
        base_name in kinds or base_name == "Polynomial",
        f"{type(operator).__name__} has no counterpart; give it to fit as a jopinf.Known function.",
    )
    degree, has_inputs = kinds.get(base_name) or (operator.polynomial_order, False)
    blocks = [operator.entries] if name == base_name else operator.entries
    factors: list[Coefficient] = [Inputs()] if has_inputs else []
    if name.startswith("Affine"):
        count = model.parameter_dimension or operator.nterms
        factors.insert(0, _import_coefficients(operator.coeffs, count))
    elif name != base_name:
        nodes = np.reshape(operator.training_parameters, (len(blocks), -1))
        require(
            type(operator.interpolator).__name__ == "CubicSpline",
            "only operators interpolated by CubicSpline convert exactly; fit this model in jopinf "
            "with by=Interpolated() instead.",
        )
        factors.insert(0, Interpolated(nodes, kind="cubic"))
        blocks = [blocks[i] for i in np.argsort(nodes[:, 0])]
    by = multiply_coefficients(factors)
    return Term(degree, by), np.hstack([np.reshape(block, (len(block), -1)) for block in blocks])


def _import_coefficients(coefficients: Any, count: int) -> Coefficient:
    """Convert the coefficient function of an affine operator, which takes `count` parameters.

    A function that returns the parameters themselves becomes `Params()`, which needs no Python code
    when the ROM is saved or exported.
    """
    probes = np.random.default_rng(0).normal(size=(3, count))
    with np.errstate(all="ignore"):
        if all(np.array_equal(np.ravel(coefficients(mu)), mu) for mu in probes):
            return Params()

    def theta(t: Any, params: Any, inputs: Any) -> Any:
        return jnp.asarray(coefficients(params))

    try:
        jax.eval_shape(theta, 0.0, probes[0], 0.0)
    except TypeError as error:
        raise ValueError(
            "JAX cannot trace the coefficients of an affine operator; give opinf one function, "
            "written with jax.numpy or plain arithmetic, that returns them all."
        ) from error
    return Function(theta)


def _import_basis(source: Any, rank: int, lift: Lift | None) -> Basis:
    """Convert the basis and transformer of an `opinf` ROM; without a basis, use the identity."""
    basis, transformer = getattr(source, "basis", None), getattr(source, "transformer", None)
    require(
        getattr(source, "lifter", None) is None or lift is not None,
        "source has a lifter, which JAX cannot trace; write it again as lift=jopinf.Lift(…).",
    )
    vectors = np.eye(rank) if basis is None else basis.decompress(np.eye(rank))
    n, bases = len(vectors), getattr(basis, "bases", [basis])
    matrix = None
    if any(getattr(sub_basis, "weights", None) is not None for sub_basis in bases):
        eye = scipy.sparse.eye_array
        blocks = [
            eye(sub_basis.full_state_dimension) if sub_basis.weights is None else sub_basis.weights
            for sub_basis in bases
        ]
        matrix = scipy.sparse.block_diag(blocks)
    inner, center, scale = InnerProduct.from_argument(matrix, (n,)), np.zeros(()), np.ones(())
    if transformer is not None:
        # The images of 0 and 1 give the shift and the scale, and a random vector verifies them.
        probe = np.random.default_rng(0).normal(size=n)
        images = transformer.inverse_transform(np.c_[np.zeros(n), np.ones(n), probe])
        center, image_of_ones, image_of_probe = images.T
        scale, atol = image_of_ones - center, 1e-9 * np.abs(image_of_probe).max()
        require(
            np.allclose(image_of_probe, center + scale * probe, rtol=1e-9, atol=atol),
            "source's transformer does more than shift and scale each entry; express it as a lift.",
        )
    field = (n,) if lift is None else jax.eval_shape(lift.inverse, np.ones(n)).shape
    return Basis(vectors, inner(vectors), center, scale, field, (n,), inner, Transform(lift=lift))


def to_opinf(rom: ROM) -> Any:
    """Convert a ROM to the `opinf` package.

    The basis, its inner product, and any centring and scaling are converted too. Learned outputs
    are left out.

    Args:
        rom: The ROM to convert.

    Returns:
        An `opinf.ParametricROM` if the model depends on parameters, and otherwise an `opinf.ROM`.
        Its states are flattened, with one column for each time.

    Raises:
        ImportError: If `opinf` is not installed.
        ValueError: If the ROM has something that `opinf` lacks: a `Known` term, a lift, masked
            entries, a curved decoder, `order=2`, `delays=`, `feedthrough=`, a term of too high a
            degree, or coefficients that depend on time or are not linear in the inputs.
    """
    opinf, model, basis = _import_opinf(), jax.device_get(rom.model), jax.device_get(rom.basis)
    require(
        not model.known and basis.transform.lift is None and basis.gaps is None,
        "opinf cannot take a Known function, a lift or a mask; convert a ROM without them.",
    )
    require(
        model.stack == 1 and not model.feedthrough,
        "opinf has no order=2, delays= or feedthrough=; take rom.linearize() instead.",
    )
    require(basis.curve is None, "opinf has no curved decoder; fit with decoder=1.")
    pairs = zip(model.terms, model.operators, strict=True)
    operators = [
        _export_operator(term, np.asarray(entries, float), rom, opinf) for term, entries in pairs
    ]
    is_parametric = any(type(op).__name__.startswith("Affine") for op in operators)
    prefix = "Parametric" if is_parametric else ""
    kind = f"{prefix}{'Continuous' if model.step is None else 'Discrete'}Model"
    vectors, weights = np.asarray(basis.vectors, float), basis.inner_product.matrix
    center, scale = (np.full(len(vectors), a, float) for a in (basis.center, basis.scale))
    steps = [opinf.pre.ShiftTransformer(center), opinf.pre.ScaleTransformer(1 / scale)]
    is_transformed = center.any() or (scale != 1).any()
    return getattr(opinf, f"{prefix}ROM")(
        model=getattr(opinf.models, kind)(operators),
        transformer=opinf.pre.TransformerPipeline(steps) if is_transformed else None,
        basis=opinf.basis.LinearBasis(vectors, weights, check_orthogonality=False),
    )


def _export_operator(term: Term, entries: np.ndarray, rom: ROM, opinf: Any) -> Any:
    """Return the `opinf` operator for one term of the ROM, whose matrix is `entries`."""
    factors = [by for by in term.by.factors if by != Coefficient()]
    has_inputs = bool(factors) and factors[-1] == Inputs()
    factors = factors[:-1] if has_inputs else factors
    name = _OPERATOR_NAMES.get((term.degree, has_inputs))
    p = 1 if rom.domain.params is None else rom.domain.params.shape[1]
    require(
        name
        and not (factors and term.degree == 4)
        and not any(_reads_time_or_inputs(by, p, rom.domain.inputs or 0) for by in factors),
        f"opinf has no operator of degree {term.degree} with the coefficients "
        f"{type(term.by).__name__}; it takes functions of the parameters alone, times all inputs.",
    )
    columns: Any = np.s_[:, 0] if name == "Constant" else np.s_[:]
    if not factors:
        return getattr(opinf.operators, f"{name}Operator")(entries[columns])
    by = multiply_coefficients(factors)

    def coefficients(mu: Any) -> Any:
        params, zero = jnp.ravel(jnp.asarray(mu, float)), jnp.zeros(())
        # `from_opinf` may trace this function, so the result cannot be forced to a NumPy array.
        return on_host(by(Moment(zero, zero, params, jnp.zeros(0))))

    size = count_monomials(rom.rank, term.degree) * ((rom.domain.inputs or 1) if has_inputs else 1)
    blocks = [block[columns] for block in np.split(entries, entries.shape[1] // size, axis=1)]
    affine = getattr(opinf.operators, f"Affine{name}Operator")
    operator = affine(coefficients, nterms=len(blocks), entries=blocks)
    if rom.domain.params is not None:
        operator.parameter_dimension = p
    return operator


def _reads_time_or_inputs(by: Coefficient, p: int, m: int) -> bool:
    """Return True if a coefficient of p parameters and m inputs reads the time or the inputs."""
    if not isinstance(by, Function):
        return "t" in by.reads or "inputs" in by.reads
    program = jax.make_jaxpr(by.function)(0.0, np.ones(p), np.ones(m)).jaxpr
    used_variables = [v for equation in program.eqns for v in equation.invars]
    used_variables += program.outvars
    time, _, inputs = program.invars
    return any(v is time or v is inputs for v in used_variables)
