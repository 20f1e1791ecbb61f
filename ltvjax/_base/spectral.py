"""Scaling a matrix's states alike, and splitting its modes by how fast they decay."""

from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float, Inexact

from .engine import with_host_form, xp
from .linalg import adjoint, inverse, ratio, squares
from .loops import repeat
from .precision import Array

# With its scaling, Newton's iteration needs under half as many for any gap in float64.
_SIGN_STEPS = 40


def _by_gebal(coupling: np.ndarray) -> tuple[Array, int]:
    """LAPACK gets most of the way at once, even for a companion form."""
    if not np.isfinite(coupling).all():
        return np.ones(len(coupling)), 1
    gebal: Any = scipy.linalg.get_lapack_funcs("gebal", (coupling,))
    return 1 / gebal(coupling, scale=1, permute=0)[3], 30


@with_host_form(_by_gebal)
def _first_weights(coupling: Array) -> tuple[Array, int]:
    """Weights to start from, and the rounds that they need."""
    return xp.ones(len(coupling)), 120


def osborne_weights(
    coupling: Float[Array, "n n"],
    inputs: Float[Array, " n"],
    outputs: Float[Array, " n"],
) -> Float[Array, " n"]:
    """Weights `w` for which as much enters each state `wᵢ xᵢ` as leaves it.

    The arguments are the sizes of the entries of `A` off its diagonal, of the rows of
    `B` and of the columns of `C`. The ports count as one more state.
    """

    def balance(weights: Array) -> Array:
        incoming, outgoing = inputs * weights, outputs / weights
        incoming = ratio(incoming, incoming.max()) + weights * (
            coupling @ (1 / weights)
        )
        outgoing = ratio(outgoing, outgoing.max()) + (weights @ coupling) / weights
        linked = (incoming > 0) & (outgoing > 0)
        return xp.where(linked, weights * ratio(outgoing, incoming) ** 0.35, weights)

    weights, rounds = _first_weights(coupling)
    weights = repeat(rounds, balance, weights)
    return xp.maximum(weights / weights.max(), np.finfo(weights.dtype).tiny ** 0.4)


def matrix_sign(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """`+1` on the modes in the right half-plane, and `−1` on the others.

    Newton's iteration `S ← (c S + S⁻¹ / c) / 2` runs on any device, as `eig` does not.
    """

    def newton(S: Array) -> Array:
        undone = inverse(S)
        scale = (squares(undone) / squares(S)) ** 0.25
        return (scale * S + undone / scale) / 2

    return repeat(_SIGN_STEPS, newton, matrix)


def _by_schur_form(X: np.ndarray, margin: float) -> np.ndarray:
    """With the outer modes first in `T`, it is `U [I, Y; 0, 0] Uᴴ`."""

    def is_outside(real: complex, imaginary: float = 0.0) -> bool:
        x = real + 1j * imaginary
        return 2 * x.real + abs(x) * abs(x) > np.expm1(-2 * margin)

    try:
        found: Any = scipy.linalg.schur(X, sort=is_outside)
    except (ValueError, np.linalg.LinAlgError):
        # The matrix is not finite, or the circle passes through a cluster of modes.
        return np.full_like(X, np.nan)
    T, U, k = found
    if k in (0, len(X)):
        return np.eye(len(X), dtype=X.dtype) * (k > 0)
    Y = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:])
    return U[:, :k] @ np.c_[np.eye(k), Y] @ adjoint(U)


@with_host_form(_by_schur_form)
def outer_projector(X: Inexact[Array, "n n"], margin: Any) -> Inexact[Array, "n n"]:
    """The spectral projector on the modes of `M = I + X` with `|μ| > exp(−margin)`.

    With `N = exp(margin) M`, Cayley's transform `(N − I) (N + I)⁻¹` takes those to the
    right half-plane.
    """
    identity = xp.eye(len(X), dtype=X.dtype)
    X = X + xp.expm1(margin) * (identity + X)
    return (identity + matrix_sign(X @ inverse(X + 2 * identity))) / 2


def paths_of(links: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """How strongly state `j` acts on state `i`, along any chain of `links`.

    Strengths go from zero to one. If each link is zero or one, so is each path.
    """
    direct = xp.minimum(links + xp.eye(len(links)), 1)
    return repeat(len(direct).bit_length(), lambda x: xp.minimum(x @ x, 1), direct)
