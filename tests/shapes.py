"""Check the shapes and dtypes in jopinf's annotations on every call that the tests make.

jaxtyping's import hook decorates every function and class, and its type checker checks every
annotation. Here both are narrowed to the array annotations of functions. mypy checks the other
types, and the fields of a pytree cannot be checked, since JAX fills them with batches and markers.
"""

import inspect
import typing

import beartype
import jaxtyping


def mentions_array(annotation):
    """Tell whether an annotation is an array with a shape, or holds one."""
    if inspect.isclass(annotation) and issubclass(annotation, jaxtyping.AbstractArray):
        return True
    return any(map(mentions_array, typing.get_args(annotation)))


def check_arrays(function):
    """Check only the array annotations of the stand-in that jaxtyping makes of a function."""
    annotations = function.__annotations__.items()
    function.__annotations__ = {name: hint for name, hint in annotations if mentions_array(hint)}
    return beartype.beartype(function)


def install():
    """Add the checks to every module of jopinf that is imported from now on."""
    decorate = jaxtyping.jaxtyped

    def decorate_if_needed(target):
        has_arrays = inspect.isfunction(target) and any(
            map(mentions_array, target.__annotations__.values())
        )
        return decorate(target, typechecker=check_arrays) if has_arrays else target

    jaxtyping.jaxtyped = lambda typechecker: decorate_if_needed
    jaxtyping.install_import_hook("jopinf", None)
