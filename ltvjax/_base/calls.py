"""What every public function does on being called."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.core import Tracer
from jax.sharding import PartitionSpec

from .precision import has_tracer, is_traced
from .progress import showing

_Function = TypeVar("_Function", bound=Callable)


def public(title: str) -> Callable[[_Function], _Function]:
    """Show progress under this title, as the function's keyword `progress` allows."""

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            progress = False if is_traced(()) else kwargs.get("progress")
            with showing(title, progress):
                return on_automatic_axes(function, *args, **kwargs)

        return cast(_Function, call)

    return decorate


def on_automatic_axes(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a function whose traced arguments may be on a mesh from `jax.make_mesh`.

    Such a mesh makes sharding a part of each array's type, which loops under `vmap`
    can't keep track of. Inside the call, the compiler is left to decide it.
    """
    tracers = [x for x in jax.tree.leaves((args, kwargs)) if isinstance(x, Tracer)]
    meshes = (getattr(getattr(x.aval, "sharding", None), "mesh", None) for x in tracers)
    if (mesh := next((x for x in meshes if x and x.explicit_axes), None)) is None:
        return function(*args, **kwargs)
    (traced, known), kept = eqx.partition((args, kwargs), has_tracer), []

    def arrays_of(traced: Any) -> Any:
        args, kwargs = eqx.combine(traced, known)
        arrays, rest = eqx.partition(function(*args, **kwargs), has_tracer)
        kept.append(rest)
        return arrays

    with jax.sharding.use_abstract_mesh(mesh):
        arrays = jax.sharding.auto_axes(arrays_of, out_sharding=PartitionSpec())(traced)
    return eqx.combine(arrays, kept[-1])
