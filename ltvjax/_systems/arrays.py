"""Turning what users pass into real, dense or sparse JAX matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from jaxtyping import Array

from .._tracing import as_float, constant, has_tracer

Matrix = Array | BCOO


def real_array(value: Any, name: str) -> Array:
    """A dense array of the working precision, or an error that names `name`."""
    try:
        array = jnp.asarray(value) if has_tracer(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers.") from error
    if array.dtype.kind == "c":
        raise ValueError(f"{name} has complex entries; only real systems are handled.")
    if array.dtype.kind not in "biuf" and not isinstance(value, jax.Array):
        raise TypeError(f"{name} must hold numbers, but is a {type(value).__name__}.")
    return as_float(value if isinstance(value, jax.Array) else array)


def real_matrix(value: Any, name: str) -> Matrix:
    """As `real_array`, but a sparse matrix stays sparse."""
    if isinstance(value, BCSR):
        value = value.to_bcoo()
    if isinstance(value, BCOO):
        entries, indices = value.data, value.indices
    elif scipy.sparse.issparse(value):
        value = value.tocoo()
        entries = value.data
        indices = constant(np.stack(value.coords, axis=1).astype(np.int32))
    else:
        return real_array(value, name)
    return BCOO((real_array(entries, name), indices), shape=tuple(value.shape))


def dense(matrix: Matrix) -> Array:
    return matrix.todense() if isinstance(matrix, BCOO) else matrix


def stored_entries(matrix: Matrix) -> Array:
    return matrix.data if isinstance(matrix, BCOO) else matrix


def on_host(matrix: Matrix) -> Any:
    """The same matrix for NumPy or, if it is sparse, for SciPy."""
    if not isinstance(matrix, BCOO):
        return np.asarray(matrix, float)
    rows, columns = np.asarray(matrix.indices).T
    # JAX pads a sparse matrix with entries that lie outside it.
    inside = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    entries = np.asarray(matrix.data, float)[inside]
    return scipy.sparse.csc_array(
        (entries, (rows[inside], columns[inside])), shape=matrix.shape
    )
