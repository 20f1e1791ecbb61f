"""The Riccati recursion on square-root factors.

Source: Kailath, Sayed and Hassibi, "Linear Estimation", 2000, chapter 12.
"""

import numpy as np
from jaxtyping import Float, Inexact

from .._base.engine import rounding, xp
from .._base.linalg import (
    adjoint,
    beside,
    compress,
    inverse,
    ratio,
    root,
    squares,
    stacked,
    widened,
)
from .._base.loops import counted
from .._base.precision import Array, Integer
from .._base.trees import assigned


def factor_of(
    weight: Inexact[Array, "... n n"], units: Float[Array, " n"] | None = None
) -> Inexact[Array, "... n n"]:
    """`L` with `L Lᴴ = weight`, for one that is semidefinite but for small errors.

    This is Cholesky's method, with the largest pivot first once the rows are multiplied
    by `units`. What is left when no pivot is sound is those errors, so they never reach
    the large entries. By default every diagonal entry counts as one.
    """
    n, left = weight.shape[-1], xp.real(weight.diagonal(0, -2, -1))
    scales = ratio(1.0, root(xp.abs(left))) if units is None else units
    noise = n * rounding() * left

    def eliminate(k: Integer, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, left = state
        sizes = xp.where(left > noise, root(left) * scales, 0.0)
        chosen = np.arange(n) == xp.argmax(sizes, axis=-1)[..., None]
        unit, pivot = (scales * chosen)[..., None], sizes.max(axis=-1, keepdims=True)
        column = (weight @ unit - rows.mT @ (rows @ unit).conj())[..., 0]
        column = column * ratio(1.0, pivot)
        # In a semidefinite matrix no entry of this column can exceed its pivot.
        column = column * (xp.abs(column) * scales <= 2 * pivot).all(-1, keepdims=True)
        left = xp.where(chosen, 0.0, left - xp.abs(column) ** 2)
        return assigned(rows, np.s_[..., k, :], column), left

    return counted(0, n, eliminate, (xp.zeros(weight.shape, weight.dtype), left))[0].mT


def square_root_step(
    L: Inexact[Array, "... n n"],
    F: Inexact[Array, "... n n"],
    H: Inexact[Array, "... n p"],
    N: Inexact[Array, "... n k"],
    V: Inexact[Array, "... p p"],
) -> tuple[Inexact[Array, "... n n"], Inexact[Array, "... n p"]]:
    """The next factor of `P = L Lᴴ`, and the gain `K = F P H (V Vᴴ + Hᴴ P H)⁻¹`.

    `P₊ = F P Fᴴ + N Nᴴ − K Hᴴ P Fᴴ` would cancel. Instead a rotation takes
    `[[V, Hᴴ L, 0], [0, F L, N]]` to the triangle `[[R, 0], [K R, L₊]]`.
    """
    p, triangle = H.shape[-1], _rotated(L, F, H, N, V)
    return triangle[..., p:, p:], triangle[..., p:, :p] @ inverse(triangle[..., :p, :p])


def next_factor(L: Array, F: Array, H: Array, N: Array) -> Inexact[Array, "... n n"]:
    """The factor of `square_root_step` alone, for `V = I`."""
    p = H.shape[-1]
    V = xp.broadcast_to(xp.eye(p), (*H.shape[:-2], p, p))
    return _rotated(L, F, H, N, V)[..., p:, p:]


def _rotated(L: Array, F: Array, H: Array, N: Array, V: Array) -> Array:
    below = beside(xp.zeros_like(H), F @ L, N)
    array = stacked(widened(beside(V, adjoint(H) @ L), below.shape[-1]), below)
    # With the largest columns first, Householder's method keeps the small ones' digits.
    order = xp.argsort(-squares(array, -2))[..., None, :]
    return compress(xp.take_along_axis(array, order, -1))
