"""How a status reaches the user: at once, or when a traced program runs."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .precision import Array, has_tracer
from .results import Status, is_failure, message_of, warn

_Value = TypeVar("_Value")


def checked(value: _Value, status: Any) -> _Value:
    """Pass `value` on with any warning, or raise a failure."""
    if has_tracer(status):
        return _poisoned(value, is_failure(_check.bind(status, report=_report)))
    if is_failure(status):
        raise ValueError(message_of(status))
    return _warned(value, status)


def refused_if(value: _Value, wrong: Any, message: str) -> _Value:
    if has_tracer(wrong):
        return _poisoned(value, _check.bind(wrong, report=_refusal(message)))
    if wrong:
        raise ValueError(message)
    return value


def _warned(value: _Value, status: Any) -> _Value:
    if status:
        warn(message_of(status))
    return value


def _poisoned(value: _Value, failed: Array) -> _Value:
    """This ties the check to the value, and shows a failure where it can't raise."""

    def poison(leaf: Any) -> Any:
        if not (has_tracer(leaf) and eqx.is_inexact_array(leaf)):
            return leaf
        return leaf * jnp.where(failed, jnp.nan, 1).astype(leaf.dtype)

    return jax.tree.map(poison, value)


def _report(statuses: Array) -> Array:
    def warn(statuses: Array) -> Array:
        return jax.pure_callback(lambda x: _warned(x, x.max()), statuses, statuses)

    status, messages = statuses.max(), [message_of(each) for each in Status]
    statuses = eqx.branched_error_if(statuses, is_failure(status), status, messages)
    return jax.lax.cond(status > 0, warn, lambda x: x, statuses)


@functools.cache
def _refusal(message: str) -> Callable[[Array], Array]:
    return lambda wrong: eqx.error_if(wrong, wrong.any(), message)


def _run(flags: Array, *, report: Callable[[Array], Array]) -> Array:
    with jax.check_tracer_leaks(False):
        return eqx.filter_jit(report)(flags)


def _has_cpu() -> bool:
    """JAX runs a callback on its CPU device, which `JAX_PLATFORMS=cuda` leaves out."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def _lower(context: Any, flags: Any, *, report: Callable[[Array], Array]) -> Any:
    """An exported program, or one for a platform that is absent, can't call back."""
    module, here = context.module_context, jax.local_devices()[0].platform
    present = {"cpu", here, *(("cuda", "rocm") if here == "gpu" else ())}
    absent = not present >= set(module.platforms)
    if module.lowering_parameters.for_export or absent or not _has_cpu():
        return [flags]
    # equinox's `error_if` keeps its argument in a closure, which looks like a leak.
    with jax.check_tracer_leaks(False):
        return mlir.lower_fun(report, multiple_results=False)(context, flags)


_check = Primitive("ltvjax_check")
_check.def_impl(_run)
_check.def_abstract_eval(lambda flags, report: flags)
batching.defvectorized(_check)
mlir.register_lowering(_check, _lower)
