"""The precision that JAX is set to, and arrays made in it."""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike, PyTree, Shaped

# The numerics take the arrays of either engine. Users only ever get JAX's.
if TYPE_CHECKING:
    Array = jax.Array | np.ndarray
    Scalar = Array
else:
    Array, Scalar = jax.Array, Shaped[jax.Array, ""]

# A count that is a Python number on the host, and traced in a compiled loop.
Integer = int | Array
Index = Integer | slice | tuple | None
# Times as a user gives them.
Times = ArrayLike | Sequence[float]


_Function = TypeVar("_Function", bound=Callable)


def namespace_of(tree: PyTree) -> ModuleType:
    """NumPy where the values are known, so that they stay known inside `jit`."""
    return jnp if has_tracer(tree) else np


def float_type() -> np.dtype:
    return jnp.result_type(float)


def epsilon() -> float:
    return float(np.finfo(float_type()).eps)


def single_precision() -> bool:
    return float_type() == np.float32


def has_tracer(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_traced(tree: PyTree) -> bool:
    """Whether values computed from `tree` are out of Python's reach.

    Inside `jit` that holds even for concrete arrays that were closed over.
    """
    return has_tracer(tree) or isinstance(jax.device_put(0.0), Tracer)


def as_array(value: object) -> jax.Array:
    """A real or complex JAX array of the working precision, with nothing compiled."""
    if has_tracer(value):
        value = jnp.asarray(value)
    elif not isinstance(value, jax.Array):
        value = np.asarray(value)
    dtype = jnp.result_type(complex if value.dtype.kind == "c" else float)
    if has_tracer(value):
        return jnp.asarray(value, dtype)
    if isinstance(value, jax.Array) and value.dtype == dtype:
        return value
    return concrete(np.asarray(value, dtype))


def concrete(value: np.ndarray) -> jax.Array:
    """A JAX array that stays concrete, and so can be checked, inside `jit`.

    It is a copy, since JAX would otherwise share memory that its owner may edit.
    """
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(value))


def remembered(function: _Function) -> _Function:
    """Cache a function that returns a NumPy array, and hand out a new view each time.

    JAX notes the precision in which it first met an array, and fails on meeting the
    same object in the other.
    """
    cached = functools.cache(function)
    return cast(_Function, functools.wraps(function)(lambda *x: cached(*x).view()))
