"""Nested Operator Inference in JAX: snapshots in, a small and fast polynomial model out."""

import lazy_loader

# The names are listed in __init__.pyi and load on first use, so that `jopinf --help` needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.3.0"
