"""The compiled programs of this process. Each is built once, and only the latest are kept.

`jax.jit` alone keeps every program for ever, so a process that meets ever new shapes runs out of
memory maps. It also traces a function before it looks on disk, which is a third of the work.
"""

import collections
import contextvars
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jopinf import cache
from jopinf.compute import Workers, with_own_settings

T = TypeVar("T")
MOST_PROGRAMS = 192  # Each takes up to 50 of the 65,530 memory maps that Linux allows.
# Our loops run as fast at the first level of optimisation as at the third, and compile sooner.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
}
if jax.__version_info__ < (0, 11):
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False
_ON_HOST = np.ndarray | np.generic
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}


class Recipe(NamedTuple):
    """How a function becomes a program.

    Attributes:
        wrapper: It is given the function and its arguments, and calls the one with the others.
        optimised: Whether the compiler optimises. Without that it takes a quarter of the time.
    """

    function: Callable[..., Any]
    wrapper: Callable[..., Any] | None = None
    optimised: bool = True


class _Program:
    """A function for one structure and one set of shapes of its arguments."""

    def __init__(self, recipe: Recipe, structure: Any, types: tuple[Any, ...]) -> None:
        self._recipe, self._structure = recipe, structure
        self._entry = cache.Entry.of((recipe, structure, types))
        self._lock = threading.RLock()
        self._lowered: Any = None
        self._executable: Any = None
        self._results: Any = None  # This is the structure of what the function returns.
        self._has_run = False

    def __call__(self, leaves: list[Any]) -> Any:
        if self._has_run:
            return self._results.unflatten(self._executable(*leaves))
        with self._lock:
            is_loaded = self.prepare(leaves) is None
            try:
                results = jax.block_until_ready(self.compile()(*leaves))
            except jax.errors.JaxRuntimeError:
                if not is_loaded or self._has_run:
                    raise
                # JAX writes a program without its code if it took that program from its own cache.
                self._lowered, self._executable = self._lower(leaves), None
                results = self.compile()(*leaves)
            self._has_run = True
        return self._results.unflatten(results)

    @property
    def is_new(self) -> bool:
        return self._executable is None and self._lowered is None

    def load(self) -> None:
        """Take the program from the disk, if it is there."""
        with self._lock:
            if loaded := self.is_new and self._entry and self._entry.load():
                self._executable, self._results = loaded

    def prepare(self, leaves: list[Any]) -> Any:
        """Load the program, or else trace it and return what is left to compile."""
        with self._lock:
            self.load()
            if self.is_new:
                self._lowered = self._lower(leaves)
            return self._lowered

    def compile(self) -> Any:
        with self._lock:
            if self._executable is None:
                self._executable = self._lowered.compile(_list_options(self._recipe.optimised))
                self._lowered = None
                if self._entry:
                    self._entry.save(self._executable, self._results)
            return self._executable

    def make_zeros(self) -> Any:
        """Return results of the right shapes, without running."""
        with self._lock:
            shapes = (self._lowered or self._executable).out_info
        return self._results.unflatten([np.zeros(one.shape, one.dtype) for one in shapes])

    def _lower(self, leaves: list[Any]) -> Any:
        (function, wrapper, _), structure, returned = self._recipe, self._structure, []

        # JAX's caches hold this new function weakly, so they free its program together with ours.
        def flat(*leaves: Any) -> list[Any]:
            args, kwargs = structure.unflatten(leaves)
            call = functools.partial(wrapper, function) if wrapper else function
            results, tree = jax.tree.flatten(call(*args, **kwargs))
            returned.append(tree)
            return results

        flat.__name__ = flat.__qualname__ = function.__name__
        lowered = jax.jit(flat).lower(*leaves)
        (self._results,) = returned
        return lowered


_lock = threading.Lock()
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_stand_in: contextvars.ContextVar[Any] = contextvars.ContextVar("stand_in", default=None)


def run(recipe: Recipe, *args: Any, **kwargs: Any) -> Any:
    """Call a pure function through its program. No transformation may enclose this call."""
    if jax.config.jax_disable_jit or jax.debug_nans.value:  # type: ignore[attr-defined]
        return recipe.function(*args, **kwargs)
    leaves, structure = jax.tree.flatten((args, kwargs))
    types = describe_types(leaves)
    program = _find((recipe, structure, types), lambda: _Program(recipe, structure, types))
    stand_in = _stand_in.get()
    return program(leaves) if stand_in is None else stand_in(program, leaves)


def describe_types(leaves: Sequence[Any]) -> tuple[Any, ...]:
    """Return all that a program depends on besides the structure of its arguments."""
    return jax.enable_x64.value, jax.default_device.value, *map(_describe_type, leaves)


def _describe_type(leaf: Any) -> Hashable:
    if isinstance(leaf, _ON_HOST):
        return leaf.shape, leaf.dtype, False, None
    aval = getattr(leaf, "aval", None) or jax.typeof(leaf)
    place = leaf.sharding if getattr(leaf, "committed", False) else None
    return aval.shape, aval.dtype, aval.weak_type, place


def _find(key: Hashable, make: Callable[[], Any]) -> Any:
    with _lock:
        # Popping the entry and putting it back keeps the entries in the order of their last use.
        _programs[key] = entry = _programs.pop(key, None) or make()
        if len(_programs) > MOST_PROGRAMS:
            _programs.popitem(last=False)
    return entry


def forget() -> None:
    """Free all programs, JAX's own too. Those on disk stay."""
    with _lock:
        _programs.clear()
    jax.clear_caches()


def rehearse(key: Hashable, work: Callable[[], object], workers: Workers) -> None:
    """Begin to compile on other cores what `work` is going to call, if `key` is new.

    Its programs do not run here, and give zeros.
    """
    zeros: dict[_Program, Any] = {}
    mark = object()
    if workers.count == 1 or _find(key, lambda: mark) is not mark:
        return

    def stand_in(program: _Program, leaves: list[Any]) -> Any:
        if program not in zeros:
            program.prepare(leaves)
            zeros[program] = program.make_zeros()
            workers.start(program.compile)
        return zeros[program]

    with np.errstate(all="ignore"):
        _intercept(stand_in, work)


def run_and_preload(work: Callable[[], T], fallback: Callable[[], object]) -> T:
    """Do some work. If its program is new, another thread loads that of `fallback` from the disk.

    Loading a program takes up to a tenth of a second, and two programs can load at once.
    """

    def preload(program: _Program, leaves: list[Any]) -> None:
        threading.Thread(target=with_own_settings(program.load)).start()

    def call(program: _Program, leaves: list[Any]) -> Any:
        if program.is_new:
            _intercept(preload, fallback)
        return _intercept(None, lambda: program(leaves))

    return _intercept(call, work)


def _intercept(stand_in: Callable[[_Program, list[Any]], Any] | None, work: Callable[[], T]) -> T:
    """Do some work, during which `stand_in` is called in place of each program."""
    token = _stand_in.set(stand_in)
    try:
        return work()
    finally:
        _stand_in.reset(token)


def _list_options(optimised: bool) -> dict[str, Any]:
    return _CPU_OPTIONS | ({} if optimised else _UNOPTIMISED) if _takes_options() else {}


@functools.cache
def _takes_options() -> bool:
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None).lower().compile(_CPU_OPTIONS | _UNOPTIMISED)
    except jax.errors.JaxRuntimeError:
        return False
    return True
