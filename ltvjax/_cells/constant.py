"""Closed forms for constant systems, by doubling a very short interval.

No Lyapunov or Sylvester equation is solved, so the eigenvalues may lie anywhere.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

from .._base.doubling import doubled
from .._base.engine import xp
from .._base.exponential import FIRST_SHARE, TAYLOR_TERMS
from .._base.linalg import root
from .._base.loops import scan
from .._base.precision import Array
from .._sequences.sequence import square
from .._sequences.spans import Factored, Summed, join_factors, join_sums

_POINTS, _WEIGHTS = (leggauss(3)[0] + 1) / 2, leggauss(3)[1] / 2


def levels_for(stiffness: float | None) -> int:
    """Enough doublings for the first interval to be short enough."""
    return (
        40
        if stiffness is None
        else math.ceil(math.log2(max(stiffness, 1.0) / FIRST_SHARE))
    )


def first_interval(A: Array, B: Array, width: Any, whole: bool = True) -> Factored:
    """Taylor series and Gauss quadrature, exact to rounding on so short an interval.

    Unless the `whole` is wanted, `X` is not worked out.
    """

    def horner(block: Array, factors: Any, last: int) -> Array:
        def term(total: Array, k: Array) -> tuple[Array, None]:
            return block + (A @ total) * (factors * width / k), None

        return scan(term, block, np.arange(TAYLOR_TERMS, last, -1))[0]

    lags = np.repeat(_POINTS, B.shape[-1])
    responses = horner(xp.tile(B, len(_POINTS)), lags, 0)
    L = responses * root(xp.asarray(width)) * np.sqrt(np.repeat(_WEIGHTS, B.shape[-1]))
    M = L * root(xp.asarray(width)) * np.sqrt(1 - lags)
    return Factored(horner(A * width, 1.0, 1) if whole else A, xp.asarray(width), L, M)


def factored_span(
    A: Array, B: Array, length: Any, levels: int, integral: bool = True
) -> Factored:
    """`exp(A t) − I` at `t = length`, with factors of `P(t)` and of its `integral`."""
    first = first_interval(A, B, length * 2.0**-levels).with_factors(square)
    first = first if integral else first._replace(M=None)
    return doubled(first, join_factors, np.arange(levels))[0]


def summed_span(A: Array, B: Array, length: Any, levels: int) -> Summed:
    """The same with the Gramians themselves, which have every derivative."""
    X, width, L, M = first_interval(A, B, length * 2.0**-levels)
    first = Summed((X,), width, L @ L.T, M @ M.T)
    return doubled(first, join_sums, np.arange(levels))[0]
