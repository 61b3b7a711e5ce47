"""The compiled programs of this process, of which the most recently used are kept in memory.

A program is a function compiled for one pytree structure and one set of shapes of its arguments.
Outside JAX's transformations, jopinf's kernels are called through `run` rather than `jax.jit`, for
two reasons. `jax.jit` keeps every program for ever, so a process that keeps meeting new shapes runs
out of memory maps. It also traces a function before it looks on the disk, and tracing is a third of
the work, which `jopinf.cache` avoids.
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
from jopinf.compute import Workers, bind_jax_settings

T = TypeVar("T")
# Each program takes up to 50 of the 65,530 memory maps that Linux allows a process.
MOST_PROGRAMS = 192
# Our loops run as fast at the first level of optimisation as at the third, and compile sooner.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
}
if jax.__version_info__ < (0, 11):
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False
_HOST_ARRAY = np.ndarray | np.generic
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}


class Recipe(NamedTuple):
    """A function, together with the options for compiling it.

    Attributes:
        function: The pure function to compile.
        wrapper: If given, `wrapper(function, *args, **kwargs)` is traced instead of the function.
        optimised: True if the compiler optimises. Without optimisation, compiling takes a quarter
            of the time.
    """

    function: Callable[..., Any]
    wrapper: Callable[..., Any] | None = None
    optimised: bool = True


class _Program:
    """A function compiled for one pytree structure and one set of shapes of its arguments.

    A program begins as new. It is then either loaded from the disk, or lowered (traced) and
    compiled. Different threads may take these steps. Its methods take the arguments as flat leaves.
    """

    def __init__(self, recipe: Recipe, structure: Any, types: tuple[Any, ...]) -> None:
        self._recipe, self._structure = recipe, structure
        self._entry = cache.Entry.of((recipe, structure, types))
        self._lock = threading.RLock()
        self._lowered: Any = None
        self._executable: Any = None
        self._result_structure: Any = None
        self._has_run = False

    def __call__(self, leaves: list[Any]) -> Any:
        if self._has_run:
            return self._result_structure.unflatten(self._executable(*leaves))
        with self._lock:
            is_loaded = self.prepare(leaves) is None
            try:
                results = jax.block_until_ready(self.compile()(*leaves))
            except jax.errors.JaxRuntimeError:
                if not is_loaded or self._has_run:
                    raise
                # JAX serialises a program without its code if it took that program from its own
                # cache. Such a file loads but fails to run, so the program is compiled again.
                self._lowered, self._executable = self._lower(leaves), None
                results = self.compile()(*leaves)
            self._has_run = True
        return self._result_structure.unflatten(results)

    @property
    def is_new(self) -> bool:
        """True until the program has been loaded or lowered."""
        return self._executable is None and self._lowered is None

    def load(self) -> None:
        """Take the program from the disk, if it is there."""
        with self._lock:
            if loaded := self.is_new and self._entry and self._entry.load():
                self._executable, self._result_structure = loaded

    def prepare(self, leaves: list[Any]) -> Any:
        """Load or else lower the program. Return the lowered form, or None if it is compiled."""
        with self._lock:
            self.load()
            if self.is_new:
                self._lowered = self._lower(leaves)
            return self._lowered

    def compile(self) -> Any:
        """Return the executable of a prepared program, compiling and saving it if necessary."""
        with self._lock:
            if self._executable is None:
                self._executable = self._lowered.compile(
                    _get_compiler_options(self._recipe.optimised)
                )
                self._lowered = None
                if self._entry:
                    self._entry.save(self._executable, self._result_structure)
            return self._executable

    def make_zeros(self) -> Any:
        """Return zeros in the shapes of a prepared program's results, without running it."""
        with self._lock:
            outputs = (self._lowered or self._executable).out_info
        zeros = [np.zeros(output.shape, output.dtype) for output in outputs]
        return self._result_structure.unflatten(zeros)

    def _lower(self, leaves: list[Any]) -> Any:
        """Trace and lower the function, and record the pytree structure of its results."""
        function, wrapper, _ = self._recipe
        structure, result_structures = self._structure, []

        # JAX's caches hold this new function weakly, so they free its program together with ours.
        def flat(*leaves: Any) -> list[Any]:
            args, kwargs = structure.unflatten(leaves)
            call = functools.partial(wrapper, function) if wrapper else function
            results, tree = jax.tree.flatten(call(*args, **kwargs))
            result_structures.append(tree)
            return results

        flat.__name__ = flat.__qualname__ = function.__name__
        lowered = jax.jit(flat).lower(*leaves)
        (self._result_structure,) = result_structures
        return lowered


_lock = threading.Lock()
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
# While an interceptor is set, `run` calls it with the program instead of running the program.
_interceptor: contextvars.ContextVar[Any] = contextvars.ContextVar("interceptor", default=None)


def run(recipe: Recipe, *args: Any, **kwargs: Any) -> Any:
    """Call a pure function through its compiled program, which is built on first use.

    The call must not be inside a JAX transformation such as `jit`, `vmap` or `grad`. When JAX is
    set up for debugging, by `jax_disable_jit` or `jax_debug_nans`, the function is called directly.
    """
    if jax.config.jax_disable_jit or jax.debug_nans.value:  # type: ignore[attr-defined]
        return recipe.function(*args, **kwargs)
    leaves, structure = jax.tree.flatten((args, kwargs))
    types = describe_types(leaves)
    program = _get_or_make((recipe, structure, types), lambda: _Program(recipe, structure, types))
    interceptor = _interceptor.get()
    return program(leaves) if interceptor is None else interceptor(program, leaves)


def describe_types(leaves: Sequence[Any]) -> tuple[Any, ...]:
    """Return what a program depends on, apart from its function and its arguments' structure.

    That is the precision, the default device, and each leaf's shape, dtype, weak type and sharding.
    """
    return jax.enable_x64.value, jax.default_device.value, *map(_describe_type, leaves)


def _describe_type(leaf: Any) -> Hashable:
    if isinstance(leaf, _HOST_ARRAY):
        return leaf.shape, leaf.dtype, False, None
    aval = getattr(leaf, "aval", None) or jax.typeof(leaf)
    sharding = leaf.sharding if getattr(leaf, "committed", False) else None
    return aval.shape, aval.dtype, aval.weak_type, sharding


def _get_or_make(key: Hashable, make: Callable[[], Any]) -> Any:
    """Return the entry for `key`, making it if need be, and evict the least recently used."""
    with _lock:
        # Popping the entry and putting it back keeps the entries in the order of their last use.
        _programs[key] = entry = _programs.pop(key, None) or make()
        if len(_programs) > MOST_PROGRAMS:
            _programs.popitem(last=False)
    return entry


def clear_programs() -> None:
    """Free all compiled programs in memory, including JAX's own. The disk cache is kept."""
    with _lock:
        _programs.clear()
    jax.clear_caches()


def precompile(key: Hashable, work: Callable[[], object], workers: Workers) -> None:
    """Start to compile, in other threads, the programs that `work` calls.

    `work` is called as a dry run, in which each program returns zeros instead of running. Nothing
    is done if `key` was used before, or if there is only one worker.
    """
    zeros: dict[_Program, Any] = {}
    marker = object()
    if workers.count == 1 or _get_or_make(key, lambda: marker) is not marker:
        return

    def start_compiling(program: _Program, leaves: list[Any]) -> Any:
        if program not in zeros:
            program.prepare(leaves)
            zeros[program] = program.make_zeros()
            workers.start(program.compile)
        return zeros[program]

    with np.errstate(all="ignore"):
        _intercept(start_compiling, work)


def run_and_preload(work: Callable[[], T], fallback: Callable[[], object]) -> T:
    """Return `work()`. If its program is new, load the program of `fallback` in another thread.

    Loading a program from the disk takes up to a tenth of a second, and two can load at once. So
    the fallback is ready if the caller needs it next. `fallback` is called only to identify its
    program, which returns None and is neither compiled nor run.
    """

    def preload(program: _Program, leaves: list[Any]) -> None:
        threading.Thread(target=bind_jax_settings(program.load)).start()

    def call(program: _Program, leaves: list[Any]) -> Any:
        if program.is_new:
            _intercept(preload, fallback)
        return _intercept(None, lambda: program(leaves))

    return _intercept(call, work)


def _intercept(
    interceptor: Callable[[_Program, list[Any]], Any] | None, work: Callable[[], T]
) -> T:
    """Return `work()`, during which `interceptor(program, leaves)` replaces each program's call."""
    token = _interceptor.set(interceptor)
    try:
        return work()
    finally:
        _interceptor.reset(token)


def _get_compiler_options(optimised: bool) -> dict[str, Any]:
    if not _accepts_options():
        return {}
    return _CPU_OPTIONS | ({} if optimised else _UNOPTIMISED)


@functools.cache
def _accepts_options() -> bool:
    """Return whether the backend is a CPU whose compiler accepts our options."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None).lower().compile(_CPU_OPTIONS | _UNOPTIMISED)
    except jax.errors.JaxRuntimeError:
        return False
    return True
