"""Fusion of a loop of small operations into one CPU kernel.

XLA otherwise dispatches each operation of a loop separately, which costs more than the arithmetic
of a small model. The stepping loop and many functions in `kernels` are fused. This relies on
experimental parts of JAX; where those are missing, the results are the same and only slower.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.extend
import jax.numpy as jnp
from jaxtyping import Array

from jopinf import programs
from jopinf.model.tracing import is_tracing

P = ParamSpec("P")
T = TypeVar("T")
# XLA hands a sum of this many terms to a library, which a fused kernel cannot call.
LONG_SUM = 4096
# Later versions of JAX fuse a small loop without being asked.
NEEDS_MARKER = jax.__version_info__ < (0, 11)

# XLA can put these primitives into one CPU kernel. It cannot do so with LAPACK calls, sorts,
# scatters, FFTs or callbacks.
_FUSABLE_PRIMITIVES = frozenset({
    "abs", "add", "add_any", "and", "argmax", "argmin", "atan", "atan2", "broadcast_in_dim", "ceil",
    "clamp", "closed_call", "concatenate", "cond", "convert_element_type", "copy", "cos", "cosh",
    "custom_jvp_call", "custom_vmap_call", "div", "dot_general", "dynamic_slice",
    "dynamic_update_slice", "eq", "exp", "exp2", "expm1", "floor", "gather", "ge", "gt",
    "integer_pow", "iota", "is_finite", "jit", "le", "le_to", "log", "log1p", "logistic", "lt",
    "lt_to", "max", "min", "mul", "ne", "neg", "not", "optimization_barrier", "or", "pad",
    "platform_index", "pow", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_prod",
    "reduce_sum", "rem", "remat2", "reshape", "rev", "round", "rsqrt", "scan", "select_n", "sign",
    "sin", "sinh", "slice", "split", "sqrt", "square", "squeeze", "stack", "stop_gradient", "sub",
    "tan", "tanh", "transpose", "unstack", "while", "xla_metadata_call",
})  # fmt: skip


def run_fused(work: Callable[[], T], batched: bool = True) -> T:
    """Return `work()`, computed as one CPU kernel if XLA allows it. The result has no derivative.

    Args:
        work: A function without arguments, which may capture traced values.
        batched: Set this to False only if the call is never under `vmap`. Under `vmap`, a CPU runs
            the members of the batch one after another, so that none waits for a slower one. Other
            devices run them side by side.
    """
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()
    is_tracer = [isinstance(constant, jax.core.Tracer) for constant in traced.consts]

    def evaluate(*arrays: Array) -> list[Array]:
        tracers = iter(arrays)
        pairs = zip(traced.consts, is_tracer, strict=True)
        return jax.core.eval_jaxpr(
            traced.jaxpr,
            [next(tracers) if is_traced else constant for constant, is_traced in pairs],
        )

    def evaluate_using_all(*arrays: Array) -> tuple[list[Array], list[Array]]:
        return evaluate(*arrays), [a[(0,) * a.ndim] for a in arrays if a.size]

    def evaluate_as_one_kernel(*arrays: Array) -> list[Array]:
        # XLA aborts if it finds that an argument is unused, or is a large constant. So one entry of
        # each argument is returned, and the barriers hide both facts from XLA.
        hidden = jax.lax.optimization_barrier(arrays)
        marked = _marker()(evaluate_using_all, xla_cpu_small_call="true", inlineable="false")
        results, _ = jax.lax.optimization_barrier(marked(*hidden))
        return results

    unbatched = evaluate_as_one_kernel if _marker() and _is_fusable(traced.jaxpr) else evaluate
    function = _add_batching_rule(unbatched, evaluate) if batched else unbatched
    results = function(*jax.lax.stop_gradient(list(itertools.compress(traced.consts, is_tracer))))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def compile_kernel(kernel: Callable[P, T], optimised: bool = True) -> Callable[P, T]:
    """Return a version of a kernel that runs as one fused program, which is quicker to compile.

    The result is meant to be called from the host. Inside a JAX transformation, the kernel itself
    is returned. With `optimised=False` the program is neither fused nor optimised, which suits a
    kernel that does little besides calling LAPACK.
    """
    if is_tracing():
        return kernel
    function = getattr(kernel, "__wrapped__", kernel)
    recipe = programs.Recipe(function, _call_fused if optimised else None, optimised)
    return cast(Callable[P, T], functools.partial(programs.run, recipe))


def _call_fused(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    return run_fused(lambda: function(*args, **kwargs), batched=False)


@functools.cache
def _marker() -> Any:
    """Return JAX's function that marks a call for fusion, or None if it is absent or not needed."""
    try:
        from jax.experimental.scheduling_groups import xla_metadata_call
        from jax.extend.core import jaxprs_in_params  # noqa: F401 (`_is_fusable` needs it)
    except ImportError:
        return None
    return xla_metadata_call if NEEDS_MARKER else None


def _add_batching_rule(
    unbatched: Callable[..., Any], unfused: Callable[..., Any]
) -> Callable[..., Any]:
    """Return `unbatched`, for which `vmap` is a loop on a CPU and `vmap(unfused)` elsewhere."""
    function = jax.custom_batching.custom_vmap(unbatched)

    @function.def_vmap
    def batch(size: int, batched: list[bool], *arrays: Array) -> Any:
        def call_member(i: Array) -> Any:
            pairs = zip(arrays, batched, strict=True)
            return function(*(jnp.asarray(a)[i] if is_batched else a for a, is_batched in pairs))

        side_by_side = jax.vmap(unfused, tuple(0 if is_batched else None for is_batched in batched))
        results = jax.lax.platform_dependent(
            cpu=lambda: jax.lax.map(call_member, jnp.arange(size)),
            default=lambda: side_by_side(*arrays),
        )
        return results, [True] * len(results)

    return function


def _is_fusable(jaxpr: Any) -> bool:
    """Return whether XLA emits code for the whole jaxpr itself, without calling a library.

    XLA hands matrix products and long sums to a library.
    """
    for equation in jaxpr.eqns:
        name, shapes = equation.primitive.name, [value.aval.shape for value in equation.invars]
        inner = list(jax.extend.core.jaxprs_in_params(equation.params))
        if equation.params.get("branches_platforms"):
            # Only the CPU's branch matters, and `loops.map_batch` lists that one first.
            inner = inner[:1]
        if name not in _FUSABLE_PRIMITIVES or not all(map(_is_fusable, inner)):
            return False
        if name == "dot_general" and (
            min(map(len, shapes)) > 1 or max(sum(shapes, (0,))) >= LONG_SUM
        ):
            return False
        if name.startswith("reduce_") and math.prod(shapes[0]) >= LONG_SUM:
            return False
    return True
