"""Loops that run well on every device, under `vmap`, and in reverse mode."""

import contextlib
import functools
import gc
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.experimental.scheduling_groups import xla_metadata_call
from jaxtyping import Array, Bool

from jopinf.model.tracing import is_tracing

P = ParamSpec("P")
T = TypeVar("T")
LONG = 4096  # XLA hands a sum of this many terms to a library

# What XLA can put into one CPU kernel. LAPACK, sorts, scatters, FFTs and callbacks are not.
_PLAIN = frozenset({
    "abs", "add", "add_any", "and", "argmax", "atan", "atan2", "broadcast_in_dim", "ceil", "clamp",
    "closed_call", "concatenate", "cond", "convert_element_type", "copy", "cos", "cosh",
    "custom_jvp_call", "custom_vmap_call", "div", "dot_general", "dynamic_slice",
    "dynamic_update_slice", "eq", "exp", "exp2", "expm1", "floor", "gather", "ge", "gt",
    "integer_pow", "iota", "is_finite", "jit", "le", "le_to", "log", "log1p", "logistic", "lt",
    "lt_to", "max", "min", "mul", "ne", "neg", "not", "optimization_barrier", "or", "pad",
    "platform_index", "pow", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_prod",
    "reduce_sum", "rem", "remat2", "reshape", "rev", "round", "rsqrt", "scan", "select_n", "sign",
    "sin", "sinh", "slice", "split", "sqrt", "square", "squeeze", "stack", "stop_gradient", "sub",
    "tan", "tanh", "transpose", "unstack", "while", "xla_metadata_call",
})  # fmt: skip


@jax.custom_batching.custom_vmap
def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether the flag is set in any lane of a `vmap`, so that all lanes take the same branch."""
    return flag


@anywhere.def_vmap
def _any_lane(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags.any()), False


def each(function: Callable[[Any], T], members: Any) -> T:
    """A loop on a CPU, and `vmap` on other devices. On the host, NumPy's arrays stay NumPy's.

    A CPU gains nothing from a batch of LAPACK calls, and two such batches at once can deadlock it.
    """
    if isinstance(members, np.ndarray) and not is_tracing():
        return jax.tree.map(lambda *parts: np.stack(parts), *map(function, members))
    if all(len(leaf) == 1 for leaf in jax.tree.leaves(members)):
        result = function(jax.tree.map(lambda leaf: leaf[0], members))
        return jax.tree.map(lambda leaf: leaf[None], result)
    return jax.lax.platform_dependent(
        members, cpu=functools.partial(jax.lax.map, function), default=jax.vmap(function)
    )


def choose(flag: Bool[Array, ""], chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jax.lax.select(flag, a, b), chosen, other)


def repeat(
    going: Callable[[T], Array], body: Callable[[T], T], state: T, lengths: Sequence[int] = ()
) -> T:
    """Apply `body` while any lane is `going`. It must leave the other lanes as they are.

    With `lengths`, the loop is a nest of scans of those lengths. Reverse mode can follow these,
    and keeps as many states as their sum.
    """
    if not lengths:
        return jax.lax.while_loop(lambda now: anywhere(going(now)), body, state)
    length, *inner = lengths

    def work(now: T) -> T:
        return repeat(going, body, now, inner) if inner else body(now)

    def attempt(now: T, _: None) -> tuple[T, None]:
        return jax.lax.cond(anywhere(going(now)), work, lambda same: same, now), None

    state, _ = jax.lax.scan(jax.checkpoint(attempt, prevent_cse=False), state, length=length)
    return state


def fused(work: Callable[[], T]) -> T:
    """Run a loop of small operations as one CPU kernel, where XLA allows it. It has no derivative.

    Under `vmap` a CPU runs that kernel for one member after another, so none waits for a slower
    one. Other devices run the members side by side.
    """
    with _uncollected():
        traced, shapes = jax.make_jaxpr(work, return_shape=True)()
    unknown = [isinstance(constant, jax.core.Tracer) for constant in traced.consts]

    def plain(*arrays: Array) -> list[Array]:
        given = iter(arrays)
        pairs = zip(traced.consts, unknown, strict=True)
        return jax.core.eval_jaxpr(traced.jaxpr, [next(given) if own else c for c, own in pairs])

    def one_kernel(*arrays: Array) -> list[Array]:
        # XLA aborts on an argument that it finds unused, so each is handed back as well; and on
        # one that it finds to be a large constant, which the barrier hides.
        hidden = jax.lax.optimization_barrier(arrays)
        marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
        results, _ = xla_metadata_call(lambda *a: (plain(*a), a), **marks)(*hidden)
        return results

    function = _mapped(one_kernel if _is_plain(traced.jaxpr) else plain, plain)
    results = function(*jax.lax.stop_gradient(list(itertools.compress(traced.consts, unknown))))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@functools.cache
def outermost(kernel: Callable[P, T]) -> Callable[P, T]:
    """A kernel for calls that no other trace encloses, compiled for a quick first call.

    XLA spends more time on each CPU kernel than on its contents, so all is fused where it can be.
    Only here does JAX take options, and the older emitter is the quicker while it exists.
    """
    function = getattr(kernel, "__wrapped__", kernel)

    @functools.wraps(function)
    def whole(*args: P.args, **kwargs: P.kwargs) -> T:
        return fused(lambda: function(*args, **kwargs))

    return cast(Callable[P, T], jax.jit(whole, compiler_options=_quick_options()))


def lowered(kernel: Callable[..., Any], *arguments: Any) -> jax.stages.Lowered:
    """The `outermost` kernel, traced for such arguments. Later calls reuse the work."""
    return cast(Any, outermost(kernel)).lower(*arguments)


@functools.cache
def _quick_options() -> dict[str, Any]:
    older = jax.default_backend() == "cpu" and jax.__version_info__ < (0, 11)
    return {"xla_cpu_use_fusion_emitters": False} if older else {}


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """A trace makes many objects that all stay alive, so looking for garbage only delays it."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


def _mapped(single: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    function = jax.custom_batching.custom_vmap(single)

    @function.def_vmap
    def batch(size: int, batched: list[bool], *arrays: Array) -> Any:
        def member(i: Array) -> Any:
            pairs = zip(arrays, batched, strict=True)
            return function(*(jnp.asarray(a)[i] if own else a for a, own in pairs))

        side_by_side = jax.vmap(plain, tuple(0 if own else None for own in batched))
        results = jax.lax.platform_dependent(
            cpu=lambda: jax.lax.map(member, jnp.arange(size)), default=lambda: side_by_side(*arrays)
        )
        return results, [True] * len(results)

    return function


def _is_plain(jaxpr: jax.extend.core.Jaxpr) -> bool:
    """Whether XLA emits all of this itself. It hands matrix products and long sums to a library."""
    for equation in jaxpr.eqns:
        name, shapes = equation.primitive.name, [value.aval.shape for value in equation.invars]  # type: ignore[attr-defined]
        inner = list(jax.extend.core.jaxprs_in_params(equation.params))
        if equation.params.get("branches_platforms"):
            inner = inner[:1]  # `each` names the CPU first
        if name not in _PLAIN or not all(map(_is_plain, inner)):
            return False
        if name == "dot_general" and (min(map(len, shapes)) > 1 or max(sum(shapes, (0,))) >= LONG):
            return False
        if name.startswith("reduce_") and math.prod(shapes[0]) >= LONG:
            return False
    return True
