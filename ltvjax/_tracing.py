"""Helpers that let one code path serve both plain calls and JAX transformations."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg  # noqa: F401 (loads the LAPACK that JAX calls)
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, PyTree
from threadpoolctl import ThreadpoolController

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def float_type() -> np.dtype:
    """The precision that JAX is configured for."""
    return jnp.result_type(float)


def epsilon() -> float:
    return float(jnp.finfo(float_type()).eps)


def single_precision() -> bool:
    return float_type() == np.float32


def has_tracer(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_traced(tree: PyTree) -> bool:
    """Whether values computed from `tree` are out of Python's reach.

    Inside `jit` that holds even for concrete arrays that were closed over.
    """
    return has_tracer(tree) or isinstance(jax.device_put(0.0), Tracer)


def compiled(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """`eqx.filter_jit`, set up for accurate and quick small-matrix work.

    GPUs default to reduced-precision products. On CPU, LAPACK's threads spin against
    XLA's and slow a small QR fourfold, so they rest while the call runs.
    """

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> _Value:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    nested = eqx.filter_jit(precise)

    @functools.cache
    def outermost() -> Callable[..., _Value]:
        options: dict[str, Any] = {"compiler_options": _compiler_options()}
        return eqx.filter_jit(precise, **options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> _Value:
        jitted = nested if is_traced((args, kwargs)) else outermost()
        with one_blas_thread():
            return jax.block_until_ready(jitted(*args, **kwargs))

    return cast(Callable[_Arguments, _Value], call)


@functools.cache
def _compiler_options() -> dict[str, bool]:
    """XLA's older CPU code generator, where it exists: as good, and quicker to run."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager:
    return _thread_pools().limit(limits=1, user_api="blas")


def as_float(value: Any) -> Array:
    """A JAX array of the working precision, made without compiling anything."""
    if has_tracer(value):
        return jnp.asarray(value, float_type())
    if isinstance(value, jax.Array) and value.dtype == float_type():
        return value
    return constant(np.asarray(value, float_type()))


def constant(value: np.ndarray) -> Array:
    """A JAX array that stays concrete, and so can be checked, inside `jit`."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(value)


def frozen(tree: _Value) -> _Value:
    """`tree` with no gradient flowing through its arrays."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def select(condition: Bool[ArrayLike, ""], chosen: _Value, other: _Value) -> _Value:
    """`jnp.where` on every leaf of two trees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
