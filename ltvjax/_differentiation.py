"""Derivatives that come from another formula than the value does, or not at all."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from ._engine import Engine, engine, frozen, our_settings, running_on

_Value = TypeVar("_Value")


def with_derivative(
    value: _Value, smooth: Callable[..., _Value], *inputs: Any, order: int | None = None
) -> _Value:
    """`value`, with the derivatives of `smooth(*inputs)`: all, or those of `order` 1.

    A value may need a search, or a factorisation that keeps its digits. Neither has
    good derivatives. `smooth` runs only if one is asked for, and closes over no array.
    """
    if engine().on_host:
        return value
    return _attached(
        frozen(value), inputs, how=(smooth, Engine(mesh=engine().mesh), order)
    )


@eqx.filter_custom_jvp
def _attached(value: PyTree, inputs: tuple, *, how: tuple) -> PyTree:
    return value


@_attached.def_jvp
def _attached_jvp(primals: tuple, tangents: tuple, *, how: tuple) -> tuple:
    (value, inputs), (smooth, on, order) = primals, how
    inputs = inputs if order is None else last_derivative(inputs)
    with running_on(on), our_settings():
        _, change = eqx.filter_jvp(lambda x: smooth(*x), (inputs,), tangents[1:])
    return _attached(value, inputs, how=how), change


def moving_like(value: Any, twin: Any) -> Any:
    """`value`, with the derivatives of `twin`."""
    return value + (twin - jax.lax.stop_gradient(twin))


def last_derivative(tree: _Value) -> _Value:
    """`tree`, for use in a derivative rule that must not be differentiated again."""
    return jax.tree.map(lambda x: _last.bind(x) if eqx.is_inexact_array(x) else x, tree)


def without_derivative(tree: _Value, reason: str) -> _Value:
    """`tree`, whose derivative raises `reason` if a result turns out to need it."""
    if engine().on_host:
        return tree

    @jax.custom_jvp
    def guard(array: Any) -> Any:
        return array

    guard.defjvp(lambda x, change: (x[0], _refusal.bind(change[0], reason=reason)))
    return jax.tree.map(lambda x: guard(x) if eqx.is_inexact_array(x) else x, tree)


def _refuse_second(*unused: Any) -> Any:
    raise TypeError(
        "Second derivatives are supported for norms, errors, Gramians and simulations, "
        "but not through a reduction, a gain or a singular value."
    )


# JAX drops a custom rule when it linearises a loop, but never a primitive's.
_last = Primitive("ltvjax_last_derivative")
_last.def_impl(lambda x: x)
_last.def_abstract_eval(lambda x: x)
ad.primitive_jvps[_last] = _refuse_second
batching.defvectorized(_last)
mlir.register_lowering(_last, lambda context, x: [x])


def _refuse(*unused: Any, reason: str) -> Any:
    raise TypeError(reason)


# A tangent that raises when it is computed or pulled back, but not when it is unused.
_refusal = Primitive("ltvjax_refusal")
_refusal.def_impl(_refuse)
_refusal.def_abstract_eval(lambda tangent, reason: tangent)
ad.deflinear2(_refusal, _refuse)
batching.defvectorized(_refusal)
mlir.register_lowering(_refusal, _refuse)
