"""Closed forms for constant systems, by doubling a very short interval.

No Lyapunov or Sylvester equation is solved, so the eigenvalues may lie anywhere.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import leggauss

from .._base.engine import xp
from .._base.linalg import beside, compress, root, twice
from .._base.loops import repeat, scan
from .._base.precision import Array
from .._sequences.sequence import square

_POINTS, _WEIGHTS = (leggauss(3)[0] + 1) / 2, leggauss(3)[1] / 2
_TAYLOR_TERMS = 8


class Interval(NamedTuple):
    """`exp(A t) - I`, and factors of the Gramian `P(t)` and of its integral."""

    X: Float[Array, "n n"]
    L: Float[Array, "n k"]
    M: Float[Array, "n k"]


def levels_for(stiffness: float | None) -> int:
    """Enough doublings for the first interval to be 1/32 of the fastest time scale."""
    return 40 if stiffness is None else math.ceil(math.log2(32 * max(stiffness, 1.0)))


def first_interval(A: Array, B: Array, width: Any, whole: bool = True) -> Interval:
    """Taylor series and Gauss quadrature, exact to rounding on so short an interval.

    Unless the `whole` is wanted, `X` is not worked out.
    """

    def horner(block: Array, factors: Any, last: int) -> Array:
        def term(total: Array, k: Array) -> tuple[Array, None]:
            return block + (A @ total) * (factors * width / k), None

        return scan(term, block, np.arange(_TAYLOR_TERMS, last, -1))[0]

    lags = np.repeat(_POINTS, B.shape[-1])
    responses = horner(xp.tile(B, len(_POINTS)), lags, 0)
    L = responses * root(xp.asarray(width)) * np.sqrt(np.repeat(_WEIGHTS, B.shape[-1]))
    M = L * root(xp.asarray(width)) * np.sqrt(1 - lags)
    return Interval(horner(A * width, 1.0, 1) if whole else A, L, M)


def doubling_widths(length: Any, levels: int) -> Float[Array, " levels"]:
    return length * 2.0 ** np.arange(-levels, 0)


def doubled(
    A: Array, B: Array, length: Any, levels: int, integral: bool = True
) -> Interval:
    """`P(2t) = P + F P Fᵀ` and `S(2t) = S + t P + F S Fᵀ`, in factors, for `S = ∫ P`.

    Without `integral`, the factor `M` of `S` is not worked out.
    """

    def double(now: Interval, width: Array) -> tuple[Interval, None]:
        X, L, M = now
        M = compress(beside(M, root(width) * L, M + X @ M)) if integral else M
        return Interval(twice(X), compress(beside(L, L + X @ L)), M), None

    widths = doubling_widths(length, levels)
    X, L, M = first_interval(A, B, widths[0])
    return scan(double, Interval(X, square(L), square(M)), widths)[0]


def doubled_gramians(A: Array, B: Array, length: Any, levels: int) -> Interval:
    """As `doubled`, with the Gramians themselves, which have every derivative."""

    def double(now: Interval, width: Array) -> tuple[Interval, None]:
        (X, P, S), F = now, now.X + np.eye(len(A))
        return Interval(twice(X), P + F @ P @ F.T, S + width * P + F @ S @ F.T), None

    widths = doubling_widths(length, levels)
    X, L, M = first_interval(A, B, widths[0])
    return scan(double, Interval(X, L @ L.T, M @ M.T), widths)[0]


def exponential(A: Float[Array, "n n"], levels: int) -> Float[Array, "n n"]:
    """`exp(A)` by scaling and squaring, on `X = exp − I`: `X ← 2 X + X²`."""
    X = first_interval(A, A[:, :0], 2.0**-levels).X
    return repeat(levels, twice, X) + np.eye(len(A))
