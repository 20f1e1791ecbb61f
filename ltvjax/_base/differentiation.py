"""Derivatives that come from another formula than the value does, or not at all."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .engine import JAX, Engine, engine, our_settings, running_on
from .precision import Array, Scalar, has_tracer, is_traced
from .trees import stop_gradient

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
        stop_gradient(value), inputs, how=(smooth, Engine(mesh=engine().mesh), order)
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


def with_gradient(
    value: _Value,
    gradient: Callable[[PyTree, PyTree], Any],
    inputs: PyTree,
    higher: Callable[[PyTree], _Value] | None = None,
) -> _Value:
    """Scalars whose first derivatives are a formula: `d value = ⟨gradient, d inputs⟩`.

    That is linear in the tangents, so it serves `jvp` and `grad` alike. The function
    `gradient(inputs, wanted)` returns, for each scalar, a tree like `inputs` with only
    the `wanted` arrays. If it needs known values, `higher` stands in when it has none.
    """
    return _paired(stop_gradient(value), inputs, gradient=gradient, higher=higher)


@eqx.filter_custom_jvp
def _paired(
    value: PyTree, inputs: PyTree, *, gradient: Callable, higher: Any
) -> PyTree:
    return value


@_paired.def_jvp
@our_settings()
def _paired_jvp(
    primals: tuple, tangents: tuple, *, gradient: Callable, higher: Any
) -> tuple:
    (value, inputs), changes = primals, tangents[1]
    same = _paired(value, inputs, gradient=gradient, higher=higher)
    if higher is not None and is_traced(inputs):
        return same, eqx.filter_jvp(higher, (inputs,), (changes,))[1]
    slopes = gradient(inputs, wanted_of(inputs, changes))
    return same, jax.tree.map(lambda _, slope: paired(slope, changes), value, slopes)


def or_infinity(
    function: Callable[[Any], tuple[Scalar, Any]], inputs: PyTree
) -> Scalar:
    """The value of `function(inputs)` if it also calls that sound, else `inf`.

    An infinite value has slope zero. The tangents are masked on their way in, so that
    a NaN inside can't reach the parameters that a batch shares.
    """
    traced, known = eqx.partition(inputs, has_tracer)

    def whole(traced: PyTree) -> tuple[Scalar, Any]:
        return function(eqx.combine(traced, known))

    return _or_infinity(traced, function=whole)


@eqx.filter_custom_jvp
def _or_infinity(inputs: PyTree, *, function: Callable) -> Scalar:
    value, sound = function(inputs)
    return jnp.where(sound, value, jnp.inf)


@_or_infinity.def_jvp
def _or_infinity_jvp(primals: tuple, tangents: tuple, *, function: Callable) -> tuple:
    leaves, structure = jax.tree.flatten(primals[0])
    changes = structure.flatten_up_to(tangents[0])
    moving = [k for k, change in enumerate(changes) if change is not None]

    def of_moving(*some: Array) -> tuple[Scalar, Any]:
        given = dict(zip(moving, some, strict=True))
        return function(structure.unflatten(given.get(*x) for x in enumerate(leaves)))

    point = (leaves[k] for k in moving)
    value, linear, sound = jax.linearize(of_moving, *point, has_aux=True)
    change = linear(*(jnp.where(sound, changes[k], 0) for k in moving))
    return jnp.where(sound, value, jnp.inf), jnp.where(sound, change, 0)


def wanted_of(inputs: PyTree, changes: PyTree) -> PyTree:
    """For each leaf, whether it has a tangent."""
    return jax.tree.map(lambda _, change: change is not None, inputs, changes)


def paired(gradient: PyTree, changes: PyTree) -> Scalar:
    """`Σ ⟨gradient, change⟩` over the leaves."""
    return _inner_product(jax.tree.leaves(gradient), jax.tree.leaves(changes))


@jax.jit
def _inner_product(first: list[Array], second: list[Array]) -> Scalar:
    terms = (jnp.sum(a * b) for a, b in zip(first, second, strict=True))
    return sum(terms, start=jnp.zeros(()))


def known_values(tree: _Value) -> _Value | None:
    """The values of a tree that is being differentiated outside `jit` and `vmap`."""
    if not has_tracer(tree):
        return None
    with running_on(JAX):
        known = stop_gradient(tree)
    return None if is_traced(known) else known


def moving_like(value: object, other: Any) -> Any:
    """`value`, with the derivatives of `other`."""
    return value + (other - jax.lax.stop_gradient(other))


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


def refusing_derivative(tree: _Value, moving: Scalar, reason: str) -> _Value:
    """A known `tree` that depends on what `moving` does, in a way that isn't found."""

    @jax.custom_jvp
    def guard(arrays: PyTree, moving: Scalar) -> PyTree:
        return arrays

    @guard.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple:
        refused = _refusal.bind(tangents[1], reason=reason)
        return primals[0], jax.tree.map(
            lambda x: jnp.broadcast_to(refused, x.shape), primals[0]
        )

    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(guard(arrays, moving), rest)


def refuse_second(*unused: object) -> Any:
    raise TypeError(
        "Second derivatives are supported for norms, errors, Gramians and simulations, "
        "but not through a reduction, a gain or a singular value."
    )


# JAX drops a custom rule when it linearises a loop, but never a primitive's.
_last = Primitive("ltvjax_last_derivative")
_last.def_impl(lambda x: x)
_last.def_abstract_eval(lambda x: x)
ad.primitive_jvps[_last] = refuse_second
batching.defvectorized(_last)
mlir.register_lowering(_last, lambda context, x: [x])


def _refuse(*unused: object, reason: str) -> Any:
    raise TypeError(reason)


# A tangent that raises when it is computed or pulled back, but not when it is unused.
_refusal = Primitive("ltvjax_refusal")
_refusal.def_impl(_refuse)
_refusal.def_abstract_eval(lambda tangent, reason: tangent)
ad.deflinear2(
    _refusal,
    lambda pull, _, reason: [None] if type(pull) is ad.Zero else _refuse(reason=reason),
)
batching.defvectorized(_refusal)
mlir.register_lowering(_refusal, _refuse)
