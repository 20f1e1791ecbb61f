"""Turning what users pass into dense or sparse JAX matrices."""

import math
import numbers
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from jaxtyping import Array

from .._base.precision import as_array, concrete, has_tracer

Matrix = Array | BCOO


def numeric_array(value: object, name: str) -> Array:
    """A dense array of the working precision, or an error that names `name`."""
    try:
        array = jnp.asarray(value) if has_tracer(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers.") from error
    if array.dtype == object and all(
        isinstance(x, numbers.Real) for x in np.ravel(array)
    ):
        # Python's integers and fractions have no limit of size.
        array = array.astype(float)
    if array.dtype.kind not in "biufc" and not isinstance(value, jax.Array):
        raise TypeError(f"{name} must hold numbers, but is a {type(value).__name__}.")
    return as_array(value if isinstance(value, jax.Array) else array)


def require_real(array: Any, name: str) -> None:
    if array.dtype.kind == "c":
        raise ValueError(
            f"{name} has complex entries, which only a DiscreteSystem may have. In "
            "continuous time, make the real and imaginary parts separate states."
        )


def real_array(value: object, name: str) -> Array:
    require_real(array := numeric_array(value, name), name)
    return array


def as_matrix(value: Any, name: str) -> Matrix:
    """As `numeric_array`, but a sparse matrix stays sparse."""
    if isinstance(value, BCSR):
        value = value.to_bcoo()
    if isinstance(value, BCOO):
        entries, indices = value.data, value.indices
    elif scipy.sparse.issparse(value):
        value = value.tocoo()
        entries = value.data
        indices = concrete(np.stack(value.coords, axis=1).astype(np.int32))
    else:
        return numeric_array(value, name)
    return BCOO((numeric_array(entries, name), indices), shape=tuple(value.shape))


def finite_matrix(value: object, name: str) -> Matrix:
    matrix = as_matrix(value, name)
    if not has_tracer(matrix) and not np.isfinite(stored_entries(matrix)).all():
        raise ValueError(f"{name} has a NaN or infinite entry.")
    return matrix


def reshaped(array: Any, shape: tuple[int, ...]) -> Array:
    """As `reshape`, but with nothing compiled for an array that is known."""
    if has_tracer(array) or isinstance(array, BCOO):
        return array.reshape(shape)  # pyright: ignore[reportReturnType]
    return as_array(np.reshape(np.asarray(array), shape))


def dense(matrix: Any) -> Any:
    if scipy.sparse.issparse(matrix):
        return matrix.toarray()
    return matrix.todense() if isinstance(matrix, BCOO) else matrix


def transposed(matrix: Any) -> Any:
    """Of a stack of dense matrices, or of one of any kind."""
    return matrix.T if matrix.ndim == 2 else matrix.mT


def as_sparse(matrix: Matrix) -> BCOO:
    """Every entry is stored, unless the values are known."""
    if isinstance(matrix, BCOO):
        return matrix
    if has_tracer(matrix):
        rows, columns = np.indices(matrix.shape, np.int32).reshape(2, -1)
        return BCOO((matrix.ravel(), jnp.stack([rows, columns], 1)), shape=matrix.shape)
    return as_sparse(as_matrix(scipy.sparse.csc_array(np.asarray(matrix)), "A matrix"))


def stored_entries(matrix: Matrix) -> Array:
    return matrix.data if isinstance(matrix, BCOO) else matrix


def on_host(matrix: Any) -> Any:
    """The same matrix for NumPy or, if it is sparse, for SciPy."""
    dtype = np.result_type(matrix.dtype, float)
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.csc_array(matrix, dtype=dtype)
    if not isinstance(matrix, BCOO):
        return np.asarray(matrix, dtype)
    rows, columns = np.asarray(matrix.indices).T
    # JAX pads a sparse matrix with entries that lie outside it.
    inside = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    entries = np.asarray(matrix.data, dtype)[inside]
    return scipy.sparse.csc_array(
        (entries, (rows[inside], columns[inside])), shape=matrix.shape
    )


def plain_number(value: Any, name: str) -> float:
    if has_tracer(value):
        raise TypeError(
            f"{name} must be a plain number, not a traced one. To vary the length of "
            "the horizon, scale A and B on a fixed horizon instead."
        )
    if not math.isfinite(number := float(value)):
        raise ValueError(f"{name} must be finite, but is {number}.")
    return number


def whole_number(value: Any, name: str) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        return operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer, fixed under jit and vmap, not {value!r}."
        ) from None
