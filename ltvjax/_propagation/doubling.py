"""Closed forms for constant systems, by doubling a very short interval.

No Lyapunov or Sylvester equation is solved, so the eigenvalues may lie anywhere.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike
from numpy.polynomial.legendre import leggauss

from .._linalg import compress, root

_POINTS, _WEIGHTS = (leggauss(3)[0] + 1) / 2, leggauss(3)[1] / 2
_TAYLOR_TERMS = 8


class Interval(NamedTuple):
    """`exp(A t) - I`, and factors of the Gramian `P(t)` and of its integral."""

    X: Float[Array, "n n"]
    L: Float[Array, "n k"]
    M: Float[Array, "n k"]


def levels_for(stiffness: float | None) -> int:
    """Enough doublings for the first interval to be 1/32 of the fastest time scale."""
    if stiffness is None:
        return 40
    return 4 * math.ceil(math.log2(32 * max(stiffness, 1.0)) / 4)


def first_interval(A: Array, B: Array, width: ScalarLike) -> Interval:
    """Taylor series and Gauss quadrature, exact to rounding on so short an interval."""

    def horner(block: Array, factors: Array | float, last: int) -> Array:
        def term(k: Array, total: Array) -> Array:
            return block + (A @ total) * (factors * width / (_TAYLOR_TERMS - k))

        return jax.lax.fori_loop(0, _TAYLOR_TERMS - last, term, block)

    lags = np.repeat(_POINTS, B.shape[1])
    responses = horner(jnp.tile(B, len(_POINTS)), jnp.asarray(lags), 0)
    L = responses * root(jnp.asarray(width)) * np.sqrt(np.repeat(_WEIGHTS, B.shape[1]))
    M = L * root(jnp.asarray(width)) * np.sqrt(1 - lags)
    return Interval(horner(A * width, 1.0, 1), L, M)


def doubling_widths(length: ScalarLike, levels: int) -> Float[Array, " levels"]:
    return jnp.ldexp(length, jnp.arange(-levels, 0))


def doubled(A: Array, B: Array, length: ScalarLike, levels: int) -> Interval:
    def double(now: Interval, width: Array) -> tuple[Interval, None]:
        X, L, M = now
        M = compress(jnp.hstack([M, root(width) * L, M + X @ M]))
        return Interval(2 * X + X @ X, compress(jnp.hstack([L, L + X @ L])), M), None

    widths = doubling_widths(length, levels)
    X, L, M = first_interval(A, B, widths[0])
    return jax.lax.scan(double, Interval(X, square(L), square(M)), widths)[0]


def square(factor: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """A square factor of the same Gramian."""
    missing = len(factor) - factor.shape[1]
    return jnp.pad(factor, ((0, 0), (0, missing))) if missing >= 0 else compress(factor)
