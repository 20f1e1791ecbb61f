"""The kinds of coefficient, and the conversion of user input into one of them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, PyTree, ScalarLike

from .._base.modules import LightModule
from .._base.precision import as_array, has_tracer
from .arrays import (
    Matrix,
    as_sparse,
    finite_matrix,
    require_real,
    reshaped,
    stored_entries,
)
from .function import Function
from .host_function import HostFunction
from .python_meaning import (
    agrees_with_python,
    changes_between_calls,
    may_differ_from_python,
    telling_times,
)
from .sampled import Sampled

Coefficient = Callable[[Any], Any]


class Layout(NamedTuple):
    shape: tuple[int, ...]
    is_sparse: bool = False


class Constant(eqx.Module):
    """A coefficient that does not depend on time."""

    value: Matrix

    def __call__(self, t: ScalarLike) -> Matrix:
        return self.value


class Stepwise(eqx.Module):
    """A coefficient of a discrete system, which has no value between its steps."""

    layout: eqx.AbstractVar[Layout]
    _repeats: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)


def zeros(*shape: int) -> Constant:
    return Constant(as_array(np.zeros(shape)))


class Affine(eqx.Module):
    """The coefficient `sum(weights(t)[k] * terms[k])`.

    This is the form to choose for a large model: its matrices are projected once
    each, whatever the number of time steps.

    Example:
        >>> ltv.Affine([[[1.0]], [[2.0]]], lambda t: jnp.stack([1, t]))(3.0).item()
        7.0

    Args:
        terms: Matrices of one shape, dense or sparse (SciPy or JAX). If any is
            sparse, the coefficient evaluates to a sparse `BCOO` matrix.
        weights: A callable of `t`, or a `Sampled`, with one weight for each term.
    """

    terms: tuple[Matrix, ...]
    weights: Coefficient

    def __init__(self, terms: Sequence[Any], weights: Any):
        matrices = [_real_matrix(term, f"Term {k}") for k, term in enumerate(terms)]
        shapes = sorted({matrix.shape for matrix in matrices})
        if len(shapes) != 1 or len(shapes[0]) != 2:
            raise ValueError(
                f"The terms must be matrices of one shape, but have shapes {shapes}."
            )
        if any(isinstance(matrix, BCOO) for matrix in matrices):
            matrices = [as_sparse(matrix) for matrix in matrices]
        self.terms = tuple(matrices)
        self.weights = as_function(weights, "weights", None, (len(matrices),))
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


class Composite(LightModule):
    """A coefficient made of others, by a rule that also takes stacks and SciPy's."""

    sources: tuple[Coefficient, ...]
    layout: Layout = eqx.field(static=True)

    def combine(self, *values: Any) -> Array:
        raise NotImplementedError

    def __call__(self, t: ScalarLike) -> Any:
        return self.combine(*(source(t) for source in self.sources))


class Reshaped(Composite):
    """A number or vector that stands for a matrix. It has `axes` axes of its own."""

    axes: int = eqx.field(static=True)

    def combine(self, *values: Any) -> Array:
        (value,) = values
        return value.reshape(
            (*value.shape[: value.ndim - self.axes], *self.layout.shape)
        )


def replace(module: Any, **fields: Any) -> Any:
    """A copy of a module with some fields changed, skipping its checks."""
    copy = object.__new__(type(module))
    copy.__dict__.update(vars(module), **fields)
    return copy


def nodes_in(tree: PyTree, kinds: Any) -> list[Any]:
    """The outermost parts of a tree that are of these kinds."""

    def is_one(node: object) -> bool:
        return isinstance(node, kinds)

    return list(filter(is_one, jax.tree.leaves(tree, is_leaf=is_one)))


def tables_in(tree: PyTree) -> list[Sampled]:
    return nodes_in(tree, Sampled)


def layout_of(coefficient: Coefficient) -> Layout:
    """What the coefficient evaluates to, without evaluating it."""
    match coefficient:
        case Composite() | Stepwise():
            return coefficient.layout
        case HostFunction():
            return Layout(coefficient.shape, coefficient.is_sparse)
        case Sampled():
            return Layout(coefficient.values.shape[1:])
        case Constant():
            value = coefficient.value
        case Affine():
            value = coefficient.terms[0]
        case _:
            value = traced(coefficient).program.layout
    return Layout(tuple(value.shape), isinstance(value, BCOO))


def shape_of(coefficient: Coefficient) -> tuple[int, ...]:
    return layout_of(coefficient).shape


def traced(function: Coefficient) -> Function:
    """A user's own module stays itself in a system, and is traced when it is read."""
    return function if isinstance(function, Function) else Function(function)


def all_traced(coefficient: Any) -> Any:
    """With the user's modules traced now, so that no cache can outlive an edit."""
    match coefficient:
        case Affine():
            return replace(coefficient, weights=all_traced(coefficient.weights))
        case Composite():
            return replace(
                coefficient, sources=tuple(map(all_traced, coefficient.sources))
            )
        case None | Constant() | Sampled() | HostFunction():
            return coefficient
    return traced(coefficient)


def _real_matrix(value: object, name: str) -> Matrix:
    require_real(matrix := finite_matrix(value, name), name)
    return matrix


def as_function(
    value: Any, name: str, t: float | None, shape: tuple[int, ...] = ()
) -> Coefficient:
    """An array, a table, a module or any callable, as a pytree to call.

    One that JAX can't trace, or would misread, is called at `t`,
    or else believed to have `shape`.
    """
    known = Constant | Affine | Sampled | Function | HostFunction | Composite
    if isinstance(value, known):
        return value
    if isinstance(value, Stepwise):
        raise TypeError(
            f"{name} is given step by step, as only a DiscreteSystem can be."
        )
    if not callable(value):
        return Constant(_real_matrix(value, name))
    try:
        function = Function(value, name)
    except Exception:
        # Libraries meet a tracer with errors of every kind. A real fault comes again.
        function = None
    if function is None:
        return HostFunction.of(value, name, t, shape)
    require_real(function.program.layout, f"{name}(t)")
    if not isinstance(value, eqx.Module) and function.differs_from(
        Function(value, name)
    ):
        raise changes_between_calls(f"{name}(t)")
    if may_differ_from_python(function.program, value) and not has_tracer(function):
        times = telling_times(function.program.constants() + function.closed_over, t)
        if not agrees_with_python(function, source := cast(Coefficient, value), times):
            return HostFunction.of(source, name, t, shape)
    # A module stays itself, so that its gradient has its fields, unless it hides
    # traced values in a closure.
    hides_tracers = has_tracer(function) and not has_tracer(value)
    stays = isinstance(value, eqx.Module) and not hides_tracers
    return cast(Coefficient, value) if stays else function


def matrix_shape(shape: tuple[int, ...], name: str) -> tuple[int, ...]:
    """A vector is a column of B, or a row of anything else."""
    if len(shape) > 1:
        return shape
    size = int(np.prod(shape))
    return (size, 1) if name in ("B", "initial_states") else (1, size)


def as_coefficient(value: object, name: str, t: float) -> Coefficient:
    """As `as_function`, for something that must give a matrix."""
    coefficient = as_function(value, name, t)
    shape = shape_of(coefficient)
    if len(shape) > 2:
        raise ValueError(
            f"{name} must be a matrix, but has shape {shape}. For a table over time, "
            "pass ltvjax.Sampled(ts, values)."
        )
    return as_shape(coefficient, matrix_shape(shape, name))


def as_shape(coefficient: Coefficient, shape: tuple[int, ...]) -> Coefficient:
    if (own := shape_of(coefficient)) == shape:
        return coefficient
    if isinstance(coefficient, Constant):
        return Constant(reshaped(coefficient.value, shape))
    if isinstance(coefficient, Sampled):
        values = coefficient.values
        return replace(coefficient, values=reshaped(values, (len(values), *shape)))
    return Reshaped((coefficient,), Layout(shape), len(own))
