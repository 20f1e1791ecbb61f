"""The kinds of coefficient, and the conversion of user input into one of them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array, ScalarLike

from .._tracing import float_type, has_tracer
from .arrays import Matrix, dense, real_matrix, stored_entries
from .function import Function, trace
from .sampled import Sampled, for_many_calls

Coefficient = Callable[[Any], Any]


class Constant(eqx.Module):
    """A coefficient that does not depend on time."""

    value: Matrix

    def __call__(self, t: ScalarLike) -> Matrix:
        return self.value


class Affine(eqx.Module):
    """The coefficient `sum(weights(t)[k] * terms[k])`.

    This is the form to choose for a large model: its matrices are projected once
    each, whatever the number of time steps.

    Args:
        terms: Matrices of one shape, dense or sparse (SciPy or JAX). If any is
            sparse, the coefficient evaluates to a sparse `BCOO` matrix.
        weights: A callable of `t`, or a `Sampled`, with one weight for each term.
    """

    terms: tuple[Matrix, ...]
    weights: Coefficient

    def __init__(self, terms: Sequence[Any], weights: Any):
        matrices = [_finite(term, f"Term {k}") for k, term in enumerate(terms)]
        shapes = sorted({matrix.shape for matrix in matrices})
        if len(shapes) != 1 or len(shapes[0]) != 2:
            raise ValueError(
                f"The terms must be matrices of one shape, but have shapes {shapes}."
            )
        if any(isinstance(matrix, BCOO) for matrix in matrices):
            matrices = [_as_sparse(matrix) for matrix in matrices]
        self.terms = tuple(matrices)
        self.weights = as_function(weights, "weights")
        shape = shape_of(self.weights)
        if len(shape) > 1 or np.prod(shape) != len(matrices):
            raise ValueError(
                f"There are {len(matrices)} terms, but weights(t) has shape {shape}."
            )

    def __call__(self, t: ScalarLike) -> Matrix:
        """The matrix at one time."""
        return _combine(self.terms, self.weights(t))


@jax.jit
def _combine(terms: tuple[Any, ...], weights: Array) -> Matrix:
    scaled = [
        weight * stored_entries(term)
        for weight, term in zip(jnp.atleast_1d(weights), terms, strict=True)
    ]
    if not isinstance(terms[0], BCOO):
        return functools.reduce(jnp.add, scaled)
    indices = jnp.concatenate([term.indices for term in terms])
    return BCOO((jnp.concatenate(scaled), indices), shape=terms[0].shape)


def _as_sparse(matrix: Matrix) -> Matrix:
    if isinstance(matrix, BCOO):
        return matrix
    if has_tracer(matrix):
        rows, columns = np.indices(matrix.shape, np.int32).reshape(2, -1)
        return BCOO((matrix.ravel(), jnp.stack([rows, columns], 1)), shape=matrix.shape)
    return real_matrix(scipy.sparse.csc_array(np.asarray(matrix)), "A term")


class Derived(eqx.Module):
    """`operation(*(source(t) for source in sources))`."""

    operation: Callable[..., Any] = eqx.field(static=True)
    sources: tuple[Coefficient, ...]

    def __call__(self, t: ScalarLike) -> Any:
        return self.operation(*(source(t) for source in self.sources))


def replace(module: Any, **fields: Any) -> Any:
    """A copy of a module with some fields changed, skipping its checks."""
    names = list(fields)
    return eqx.tree_at(
        lambda old: [getattr(old, name) for name in names],
        module,
        list(fields.values()),
        is_leaf=lambda leaf: leaf is None,
    )


def transformed(
    coefficient: Coefficient, operation: Callable[..., Array], *operands: Any
) -> Coefficient:
    """Apply a linear `operation(matrix, *operands)`, to stored data where possible."""

    def apply(matrix: Matrix) -> Array:
        return operation(matrix, *operands)

    match coefficient:
        case Constant():
            return Constant(apply(coefficient.value))
        case Affine():
            return replace(coefficient, terms=tuple(map(apply, coefficient.terms)))
        case Sampled():
            return replace(coefficient, values=jax.vmap(apply)(coefficient.values))
        case _:
            return Derived(operation, (coefficient, *map(Constant, operands)))


def prepared(coefficient: Coefficient) -> Coefficient:
    """The same coefficient, dense and ready for many evaluations."""
    coefficient = transformed(coefficient, _dense_float)
    return jax.tree.map(
        lambda node: for_many_calls(node) if _is_table(node) else node,
        coefficient,
        is_leaf=_is_table,
    )


def _dense_float(matrix: Matrix) -> Array:
    return jnp.asarray(dense(matrix), float_type())


def _is_table(node: Any) -> bool:
    return isinstance(node, Sampled)


def tables_in(tree: Any) -> list[Sampled]:
    return list(filter(_is_table, jax.tree.leaves(tree, is_leaf=_is_table)))


def layout_of(coefficient: Coefficient) -> Any:
    """What the coefficient evaluates to, without evaluating it."""
    if isinstance(coefficient, Constant):
        return coefficient.value
    if isinstance(coefficient, Affine):
        return coefficient.terms[0]
    if isinstance(coefficient, Sampled):
        return jax.ShapeDtypeStruct(coefficient.values.shape[1:], float_type())
    return trace(coefficient, "The coefficient")[1]


def shape_of(coefficient: Coefficient) -> tuple[int, ...]:
    return tuple(layout_of(coefficient).shape)


def _finite(value: Any, name: str) -> Matrix:
    matrix = real_matrix(value, name)
    if not has_tracer(matrix) and not np.isfinite(stored_entries(matrix)).all():
        raise ValueError(f"{name} has a NaN or infinite entry, at every time.")
    return matrix


def as_function(value: Any, name: str) -> Coefficient:
    """An array, a table, a module or a plain function, as a pytree to call."""
    if isinstance(value, Constant | Affine | Sampled | Function):
        return value
    if not callable(value):
        return Constant(_finite(value, name))
    function = Function(value, name)
    # A module stays itself, so that its gradient has its fields, unless it hides
    # traced values in a closure.
    hides_tracers = has_tracer(function) and not has_tracer(value)
    stays = isinstance(value, eqx.Module) and not hides_tracers
    return cast(Coefficient, value) if stays else function


def _column(vector: Array) -> Array:
    return jnp.reshape(vector, (-1, 1))


def _row(vector: Array) -> Array:
    return jnp.reshape(vector, (1, -1))


def as_coefficient(value: Any, name: str) -> Coefficient:
    """As `as_function`, with a vector read as a column of B, or a row otherwise."""
    coefficient = as_function(value, name)
    shape = shape_of(coefficient)
    if len(shape) > 2:
        raise ValueError(
            f"{name} must be a matrix, but has shape {shape}. For a table over time, "
            "pass ltvjax.Sampled(ts, values)."
        )
    if len(shape) < 2:
        return transformed(coefficient, _column if name == "B" else _row)
    return coefficient
