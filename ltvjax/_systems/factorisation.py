"""LU factors on the host, for dense and sparse matrices alike."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

_SINGULAR = 1e-14


class SingularMass(ValueError):
    """The mass matrix is singular."""


def factorise(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """A function that solves with `matrix`."""
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix)).solve
    with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
        factors = scipy.linalg.lu_factor(matrix, check_finite=False)
    return lambda block: scipy.linalg.lu_solve(factors, block, check_finite=False)


def require_nonsingular(E: Any, when: str = "") -> None:
    """Refuse a mass matrix that is singular whatever the units of rows and columns."""
    E = scipy.sparse.csr_array(E)
    growth = np.inf
    for _ in range(2):
        sizes = abs(E).max(axis=1).toarray().ravel()
        E = (scipy.sparse.diags_array(1 / np.where(sizes > 0, sizes, 1)) @ E).T
    try:
        probe = np.random.default_rng(0).standard_normal((E.shape[0], 4))
        growth = np.abs(factorise(E)(probe)).max()
    except RuntimeError:
        pass
    if not growth < 1 / _SINGULAR:
        raise singular_mass_matrix(when)


def singular_mass_matrix(when: str) -> SingularMass:
    return SingularMass(
        f"The mass matrix E is singular{when}, so the model has algebraic "
        "constraints. Eliminate them first: only a nonsingular E is handled."
    )
