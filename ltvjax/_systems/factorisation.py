"""LU factors on the host, dense or sparse, and the checks that they are nonsingular."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from .._base.precision import epsilon

_SINGULAR = 1e-14
_INTERVALS, _CROWDED = 32, 200
# If `E(s)⁻¹ E(t)` has all its eigenvalues this close to one, none is zero in between.
_SAFE = 0.5
# An inverse this much larger than it was a short way off is on its way to infinity.
_BLOWN_UP = 1e6
# SuperLU's defaults pad a mesh's supernodes with zeros, at up to five times the cost.
_FOR_A_MESH: dict[str, Any] = dict(
    permc_spec="MMD_AT_PLUS_A", relax=1, panel_size=4, options=dict(SymmetricMode=True)
)


class SingularMass(ValueError):
    """The mass matrix is singular."""


def factorise(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """A function that solves with `matrix`."""
    if scipy.sparse.issparse(matrix):
        matrix = scipy.sparse.csc_array(matrix)
        # The symmetric pattern fills in less, unless rows are swapped or crowded.
        dominant = (abs(matrix).max(axis=0).toarray() <= abs(matrix.diagonal())).all()
        if dominant and np.diff(matrix.indptr).max() < _CROWDED:
            return scipy.sparse.linalg.splu(matrix, **_FOR_A_MESH).solve
        return scipy.sparse.linalg.splu(matrix, "COLAMD").solve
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


def require_nonsingular_along(
    E: Callable[[float], Any], t0: float, t1: float, stops: Any = ()
) -> None:
    """Bisect wherever `E` changes by much against itself, until that stops or can't.

    An eigenvalue can pass through zero with no change in the determinant's sign, but
    not without a large relative change. What is left after bisecting is a jump, or a
    zero if the inverse has grown on the way.
    """
    instant = 64 * epsilon() * max(abs(t0), abs(t1))
    # Uneven spacing keeps a symmetric dip from looking flat.
    shares = np.linspace(0, 1, _INTERVALS + 1) ** 1.07
    edges = np.union1d(t0 + (t1 - t0) * shares, [t for t in stops if t0 < t < t1])
    for start, end in zip(edges[:-1], edges[1:], strict=True):
        pending, first = [(start, end)], None
        while pending:
            low, high = pending.pop()
            middle = (low + high) / 2
            here = E(middle)
            try:
                solve = factorise(here)
            except RuntimeError:
                raise singular_mass_matrix(f" at t={middle:g}") from None
            if first is None:
                require_nonsingular(first := here, f" at t={middle:g}")
            if not spectral_radius(solve, first) < _BLOWN_UP:
                raise singular_mass_matrix(f" between t={start:g} and t={end:g}")
            changes = (spectral_radius(solve, E(t) - here) for t in (low, high))
            if high - low > instant and not max(changes) < _SAFE:
                pending += [(middle, high), (low, middle)]


def spectral_radius(
    solve: Callable[[np.ndarray], np.ndarray], matrix: Any, steps: int = 4
) -> float:
    """About that of `solve(matrix)`: the mean growth in the later power iterations."""
    x, growth = np.random.default_rng(0).standard_normal(matrix.shape[0]), []
    for _ in range(steps):
        x = solve(matrix @ x)
        growth.append(np.linalg.norm(x))
        if growth[-1] == 0:
            return 0.0
        x /= growth[-1]
    return float(np.exp(np.log(growth[steps // 2 :]).mean()))


def singular_mass_matrix(when: str) -> SingularMass:
    return SingularMass(
        f"The mass matrix E is singular{when}, so the model has algebraic "
        "constraints. Eliminate them first: only a nonsingular E is handled."
    )
