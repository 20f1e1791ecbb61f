"""Indexing, joining and choosing among trees of arrays, on either engine."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .engine import engine, with_host_form, xp
from .precision import Array, Index, has_tracer, namespace_of

_Value = TypeVar("_Value")


def stop_gradient(tree: _Value) -> _Value:
    """`tree` with no gradient flowing through its arrays."""
    if engine().on_host or not has_tracer(tree):
        return tree
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def select(condition: ArrayLike, chosen: _Value, other: _Value) -> _Value:
    """One of two trees of the same structure, or for each entry one of the two."""
    if engine().on_host and np.size(condition) == 1:
        return chosen if condition else other
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, other)


def at(tree: _Value, index: Index) -> _Value:
    """Index the leading axis of every array."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _assigned_in_place(array: np.ndarray, index: Index, value: ArrayLike) -> Array:
    array[index] = value
    return array


@with_host_form(_assigned_in_place)
def assigned(array: Array, index: Index, value: ArrayLike) -> Array:
    """`array` with one row changed. On the host that is done in place."""
    if isinstance(index, jax.Array) and not index.ndim:
        # A scatter would bring code for indices that are negative or out of range.
        row = jnp.broadcast_to(jnp.asarray(value, array.dtype), array.shape[1:])
        return jax.lax.dynamic_update_index_in_dim(
            array, row, index, 0, allow_negative_indices=False
        )
    return jnp.asarray(array).at[index].set(value)


def length(tree: PyTree) -> int:
    return len(jax.tree.leaves(tree)[0])


def joined(trees: list[_Value]) -> _Value:
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *trees)


def stack_of_trees(trees: list[_Value]) -> _Value:
    return jax.tree.map(lambda *each: namespace_of(each).stack(each), *trees)


def _each_on_its_own(functions: tuple, which: np.ndarray, x: np.ndarray) -> Array:
    found = {k: functions[k](x[which == k]) for k in np.unique(which)}
    values = np.empty((*x.shape, *next(iter(found.values())).shape[1:]))
    for k, own in found.items():
        values[which == k] = own
    return values


@with_host_form(_each_on_its_own)
def piecewise(functions: tuple, which: Array, x: Array) -> Array:
    """For each entry of `x`, the matrix that the function numbered `which` gives."""
    chosen = [which[..., None, None] == k for k in range(len(functions))]
    return xp.select(chosen, [function(x) for function in functions])
