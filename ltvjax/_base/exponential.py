"""The matrix exponential."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .doubling import doubled
from .engine import xp
from .linalg import beside, chained
from .loops import scan
from .precision import Array, Scalar
from .trees import stop_gradient

# So many terms are exact to rounding on this share of the fastest time scale.
TAYLOR_TERMS, FIRST_SHARE = 8, 1 / 32
# With more doublings than this, the first step would underflow in float32.
_MOST_LEVELS = 100


def exponential(
    A: Float[Array, "n n"], levels: int | None = None
) -> Float[Array, "n n"]:
    """`exp(A)`, by scaling and squaring: so many times, or as often as `‖A‖₁` needs.

    The squares are those of `exp(A) − I`, so too many of them cost no digits.
    """
    if levels is None:
        size = abs(stop_gradient(A)).sum(axis=0).max() / FIRST_SHARE
        width = 2.0 ** -xp.ceil(xp.log2(xp.maximum(size, 1.0)))
    else:
        width = xp.asarray(2.0**-levels)
    short = A * width

    def horner(total: Array, k: Array) -> tuple[Array, None]:
        return short + short @ total / k, None

    def join(
        early: tuple[Array, Scalar], late: tuple[Array, Scalar], _: Array
    ) -> tuple:
        return (chained(early[0], late[0]), early[1] + late[1]), None

    first = scan(horner, short, np.arange(TAYLOR_TERMS, 1, -1))[0], width
    if levels is not None:
        return doubled(first, join, np.arange(levels))[0][0] + np.eye(len(A))
    (X, width), _ = doubled(
        first, join, np.arange(_MOST_LEVELS), until=lambda x: x[1] > 0.75
    )
    return xp.where(width > 0.75, X + np.eye(len(A)), np.nan)


def zero_order_hold(
    A: Float[Array, "n n"],
    B: Float[Array, "n m"],
    dt: Any,
    levels: int | None = None,
) -> Float[Array, "n n+m"]:
    """`[exp(A dt), ∫ exp(A s) ds B]`, the top rows of `exp([A, B; 0, 0] dt)`."""
    held = xp.pad(beside(A, B), ((0, B.shape[1]), (0, 0)))
    return exponential(held * dt, levels)[: len(A)]
