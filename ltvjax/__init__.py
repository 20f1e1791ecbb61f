"""Finite-horizon H2 model reduction of linear time-varying systems, in JAX."""

import importlib as _importlib

import lazy_loader as _lazy_loader

__version__ = "0.2.0"

# A name is imported when it is first used, so `ltvjax --help` needs no JAX, and a plain
# call no diffrax, optax or Matplotlib.
_import, __dir__, _NAMES = _lazy_loader.attach_stub(__name__, __file__)
# Nor does `from ltvjax import *` need Matplotlib.
__all__ = [name for name in _NAMES if name != "plot"]  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> object:
    if name not in _NAMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # The first use may come inside `jit`, whose tracers no module may keep.
    with _importlib.import_module("jax.core").eval_context():
        globals()[name] = _import(name)
    return globals()[name]
