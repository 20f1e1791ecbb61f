"""Blocks, products and inverses of coefficients. Sparse ones stay sparse."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from .._base.engine import HOST, JAX, running_on
from .._base.linalg import inverse, sum_of_blocks
from .._base.memory import require_room
from .._base.precision import has_tracer
from .arrays import as_matrix, as_sparse, dense, on_host, transposed
from .coefficients import (
    Affine,
    Coefficient,
    Composite,
    Constant,
    Layout,
    layout_of,
    replace,
    shape_of,
)
from .function import Function
from .host_function import any_host_function
from .repeating import Repeated


class Blocks(Composite):
    """The sum of the sources, each times its gain, with its corner at its place."""

    places: tuple[tuple[int, int, float], ...] = eqx.field(static=True)

    def combine(self, *values: Any) -> Any:
        placed, shape = list(zip(values, self.places, strict=True)), self.layout.shape
        if any(isinstance(value, BCOO) for value in values):
            parts = [(as_sparse(value), place) for value, place in placed]
            data = jnp.concatenate([part.data * at[2] for part, at in parts])
            indices = [part.indices + np.int32([at[:2]]) for part, at in parts]  # pyright: ignore[reportArgumentType]
            return BCOO((data, jnp.concatenate(indices)), shape=shape)
        if any(map(scipy.sparse.issparse, values)):
            total = scipy.sparse.csc_array(shape)
            for value, (row, column, gain) in placed:
                part = scipy.sparse.coo_array(value)
                where = part.row + row, part.col + column
                total = total + scipy.sparse.csc_array((gain * part.data, where), shape)
            return total
        return sum_of_blocks(placed, shape)


class Product(Composite):
    def combine(self, *values: Any) -> Any:
        left, right = values
        if isinstance(left, BCOO) and isinstance(right, BCOO):
            if not has_tracer(values):
                return as_matrix(on_host(left) @ on_host(right), "A product")
            return dense(left) @ dense(right)
        return left @ right


class Inverse(Composite):
    def combine(self, *values: Any) -> Any:
        return inverse(dense(values[0]))


class Transpose(Composite):
    def combine(self, *values: Any) -> Any:
        return transposed(values[0])


def folded(composite: Composite) -> Coefficient:
    """A constant, if all its sources are."""
    values = [each.value for each in composite.sources if isinstance(each, Constant)]
    if len(values) < len(composite.sources):
        return composite
    size = math.prod(composite.layout.shape) * (not composite.layout.is_sparse)
    require_room(2 * size, "A dense coefficient", "Give its parts as sparse matrices.")
    with running_on(JAX if has_tracer(values) else HOST):
        values = values if has_tracer(values) else map(on_host, values)
        return Constant(as_matrix(composite.combine(*values), "A coefficient"))


def is_zero(coefficient: Coefficient) -> bool:
    """Whether it is known to be zero throughout."""
    if not isinstance(coefficient, Constant) or has_tracer(coefficient):
        return 0 in shape_of(coefficient)
    return not abs(on_host(coefficient.value)).sum()


def blocks(
    shape: tuple[int, ...], *placed: tuple[Coefficient, int, int, float]
) -> Coefficient:
    """A matrix from `(coefficient, row, column, gain)`. Blocks that overlap add up."""
    sources, places = zip(*((each[0], each[1:]) for each in placed), strict=True)
    is_sparse = any(layout_of(source).is_sparse for source in sources)
    return folded(Blocks(sources, Layout(shape, is_sparse), places))


def weighted_sum(*terms: tuple[Coefficient, float]) -> Coefficient:
    """`Σ gain · coefficient`, for coefficients of one shape."""
    return blocks(shape_of(terms[0][0]), *((x, 0, 0, gain) for x, gain in terms))


def product(*factors: Coefficient) -> Coefficient:
    def times(left: Coefficient, right: Coefficient) -> Coefficient:
        first, second = layout_of(left), layout_of(right)
        shape, is_sparse = (first.shape[0], second.shape[1]), first[1] and second[1]
        return folded(Product((left, right), Layout(shape, is_sparse)))

    return functools.reduce(times, factors)


def projected(left: Any, coefficient: Coefficient, right: Any) -> Coefficient:
    """`leftᵀ coefficient right`, for JAX. `None` stands for the identity."""

    def between(matrix: Any) -> Any:
        matrix = matrix if right is None else matrix @ right
        return dense(matrix if left is None else left.T @ matrix)

    if left is None and right is None:
        return coefficient
    if isinstance(coefficient, Constant):
        return Constant(between(coefficient.value))
    if isinstance(coefficient, Affine):
        return Affine(list(map(between, coefficient.terms)), coefficient.weights)
    if isinstance(coefficient, Repeated):
        source = projected(left, coefficient.sources[0], right)
        return replace(coefficient, sources=(source,), layout=layout_of(source))
    if layout_of(coefficient).is_sparse and not any_host_function(coefficient):
        return Function(lambda t: between(coefficient(t)))
    before = [] if left is None else [Constant(left.T)]
    return product(*before, coefficient, *([] if right is None else [Constant(right)]))


def inverted(coefficient: Coefficient) -> Coefficient:
    return folded(Inverse((coefficient,), Layout(shape_of(coefficient))))


def transpose(coefficient: Coefficient) -> Coefficient:
    shape, is_sparse = layout_of(coefficient)
    return folded(Transpose((coefficient,), Layout(shape[::-1], is_sparse)))


def identity(size: int, like: Sequence[Coefficient] = ()) -> Constant:
    """Sparse, if any of the coefficients that it will stand beside is."""
    is_sparse = any(layout_of(each).is_sparse for each in like)
    matrix = scipy.sparse.eye_array(size) if is_sparse else np.eye(size)
    return Constant(as_matrix(matrix, "The identity"))
