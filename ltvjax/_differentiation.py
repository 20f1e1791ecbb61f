"""Derivatives that come from another formula than the value does, or not at all."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from ._engine import engine, frozen

_Value = TypeVar("_Value")


def with_derivative(
    value: _Value, smooth: Callable[..., _Value], *inputs: Any
) -> _Value:
    """`value`, with all the derivatives of `smooth(*inputs)`, which equals it.

    A value may need a search, or a factorisation that keeps its digits. Neither has
    good derivatives. `smooth` runs only if one is asked for, and closes over no array.
    """
    if engine().on_host:
        return value
    return _attached(frozen(value), inputs, smooth=smooth)


@eqx.filter_custom_jvp
def _attached(value: PyTree, inputs: tuple, *, smooth: Callable) -> PyTree:
    return value


@_attached.def_jvp
def _attached_jvp(primals: tuple, tangents: tuple, *, smooth: Callable) -> tuple:
    value, inputs = primals
    with jax.default_matmul_precision("highest"):
        _, change = eqx.filter_jvp(lambda x: smooth(*x), (inputs,), tangents[1:])
    return _attached(value, inputs, smooth=smooth), change


def without_derivative(tree: _Value, reason: str) -> _Value:
    """`tree`, whose derivative raises `reason` if a result turns out to need it."""
    if engine().on_host:
        return tree

    @jax.custom_jvp
    def guard(array: Any) -> Any:
        return array

    guard.defjvp(lambda x, change: (x[0], _refusal.bind(change[0], reason=reason)))
    return jax.tree.map(lambda x: guard(x) if eqx.is_inexact_array(x) else x, tree)


def _refuse(*unused: Any, reason: str) -> Any:
    raise TypeError(reason)


# A tangent that raises when it is computed or pulled back, but not when it is unused.
_refusal = Primitive("ltvjax_refusal")
_refusal.def_impl(_refuse)
_refusal.def_abstract_eval(lambda tangent, reason: tangent)
ad.deflinear2(_refusal, _refuse)
batching.defvectorized(_refusal)
mlir.register_lowering(_refusal, _refuse)
