"""The Riccati recursion on square-root factors.

Source: Kailath, Sayed and Hassibi, "Linear Estimation", 2000, chapter 12.
"""

from jaxtyping import Inexact

from .._base.engine import xp
from .._base.linalg import (
    adjoint,
    beside,
    compress,
    eigh,
    inverse,
    ratio,
    root,
    squares,
    stacked,
    widened,
)
from .._base.precision import Array


def factor_of(weight: Inexact[Array, "... n n"]) -> Inexact[Array, "... n n"]:
    """`L` with `L Lᴴ = weight`, for one that is semidefinite up to rounding.

    The diagonal is scaled to one first, so each state keeps its digits in any units.
    """
    sizes = root(xp.abs(weight.diagonal(0, -2, -1)))[..., None]
    values, vectors = eigh(ratio(ratio(weight, sizes), sizes.mT))
    return sizes * vectors * root(values)[..., None, :]


def square_root_step(
    L: Inexact[Array, "n n"],
    F: Inexact[Array, "n n"],
    H: Inexact[Array, "n p"],
    N: Inexact[Array, "n k"],
    V: Inexact[Array, "p p"],
) -> tuple[Inexact[Array, "n n"], Inexact[Array, "n p"]]:
    """The next factor of `P = L Lᴴ`, and the gain `K = F P H (V Vᴴ + Hᴴ P H)⁻¹`.

    `P₊ = F P Fᴴ + N Nᴴ − K Hᴴ P Fᴴ` would cancel. Instead a rotation takes
    `[[V, Hᴴ L, 0], [0, F L, N]]` to the triangle `[[R, 0], [K R, L₊]]`.
    """
    p = H.shape[1]
    above = widened(beside(V, adjoint(H) @ L), p + L.shape[1] + N.shape[1])
    array = stacked(above, beside(xp.zeros_like(H), F @ L, N))
    # With the largest columns first, Householder's method keeps the small ones' digits.
    triangle = compress(array[:, xp.argsort(-squares(array, 0))])
    return triangle[p:, p:], triangle[p:, :p] @ inverse(triangle[:p, :p])
