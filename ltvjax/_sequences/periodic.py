"""A sequence whose two ends are joined.

With `M` the transition across the period and `ΔP` what one period adds, the Gramian at
the first node solves `P = M P Mᴴ + ΔP`. Doubling the period solves that by products
alone. From there on, the recursions are the usual ones.
"""

from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Inexact

from .._base.engine import with_host_form, xp
from .._base.linalg import adjoint, beside, block_diagonal, compress, squares, stacked
from .._base.loops import looped, repeat
from .._base.precision import Array
from .gramians import factors, sum_recursion
from .recursion import Products, monodromy
from .sequence import Sequence, full, split_rows, square

# A multiplier this close to the unit circle counts as on it.
_MARGINAL = 1e-7
# Doubling so often lets every other multiplier die out.
DOUBLINGS = 29
# A response this far below the rest is the rounding of a state that is dead.
_UNSEEN = 1e-7
# What the last doubling may still add, as a share of the sum.
_DIED_OUT = 1e-6


class Unstable(ValueError):
    """A periodic system has no finite norm."""


def largest_multiplier(sequence: Sequence) -> float:
    M = np.asarray(monodromy(sequence.F))
    return float(np.abs(np.linalg.eigvals(M)).max()) if np.isfinite(M).all() else np.inf


def steady(parts: tuple[Sequence, ...]) -> tuple[Sequence, ...]:
    """Sequences that share their ports, with the ends of having run for ever."""
    parts = tuple(part.promoted(*parts) for part in parts)
    F = block_diagonal(*(full(part.F) for part in parts))
    G, H = (stacked(*(part[k] for part in parts)) for k in (1, 2))
    joint = Sequence(F, G, H, G[0, :, :0], G[0, :, :0])
    added = factors(joint)[-1], factors(joint.dual())[-1]
    ends = steady_ends(monodromy(F), *added, sizes=[part.order for part in parts])
    return tuple(
        part.steps.between(*own) for part, own in zip(parts, ends, strict=True)
    )


def steady_ends(
    M: Array, L: Array, R: Array, sizes: list[int]
) -> list[tuple[Array, Array]]:
    """Each part's rows of factors of `P` and `Q`, from those of what a period adds."""
    M, L, R = _decaying(M, square(L), square(R))
    both = _steady_factor(M, L), _steady_factor(adjoint(M), R)
    return list(zip(*(split_rows(x, sizes) for x in both), strict=True))


def _steady_factor(M: Array, L: Array) -> Array:
    """Infinite, if the sum does not come to an end."""

    def is_open(state: tuple) -> Any:
        M, L, count = state
        left = squares(M @ L, 1) > xp.finfo(L.dtype).eps ** 2 * squares(L, 1)
        return left.any() & (count < DOUBLINGS)

    def double(state: tuple) -> tuple:
        M, L, count = state
        return M @ M, compress(beside(L, M @ L)), count + 1

    M, L, _ = looped(is_open, double, (M, L, 0))
    return xp.where(squares(M @ L) <= _DIED_OUT * squares(L), L, np.inf)


def _without_unseen_growth(M: Array, L: Array, R: Array) -> tuple[Array, Array, Array]:
    """Modes that do not decay are left out, or refused if the ports see them."""
    if not all(np.isfinite(x).all() for x in (M, L, R)):
        raise Unstable("The periodic system is unstable: it overflows in one period.")
    M, scaling = scipy.linalg.matrix_balance(M, permute=False)
    sizes = np.diag(scaling)[:, None]
    L, R = L / sizes, R * sizes
    found: Any = scipy.linalg.schur(M, "complex", sort=lambda x: abs(x) > 1 - _MARGINAL)
    T, U, k = found
    coupling = (
        scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:])
        if 0 < k < len(M)
        else T[:k, k:]
    )
    right, left = U[:, :k], np.c_[np.eye(k), coupling] @ adjoint(U)
    reach, sight, radius = left @ L, adjoint(R) @ right, np.abs(np.diag(T)).max()
    allowed = _UNSEEN * np.linalg.norm(adjoint(R) @ L)
    for _ in range(k):
        if np.linalg.norm(sight @ reach) > allowed:
            shares = np.abs(np.diag(T)[:k])[np.linalg.norm(reach, axis=1) > 0]
            raise Unstable(
                f"The periodic system is unstable, with a multiplier of size "
                f"{shares.max():.6g}, so it has no H2 norm. Build it with "
                "periodic=False for a finite horizon."
            )
        reach = T[:k, :k] @ reach / radius
    keep = np.eye(len(M)) - right @ left
    keep = keep if M.dtype.kind == "c" else keep.real
    return sizes * (M @ keep) / sizes.T, sizes * (keep @ L), adjoint(keep) @ R / sizes


@with_host_form(_without_unseen_growth)
def _decaying(M: Array, L: Array, R: Array) -> tuple[Array, Array, Array]:
    return M, L, R


def steady_cross_gramian(
    first: Sequence, second: Sequence, M1: Array, M2: Array, products: Products
) -> Inexact[Array, "nodes n r"]:
    """`X₀ = M₁ X₀ M₂ᴴ + ΔX`, by products, so that it has every derivative."""

    def double(state: tuple) -> tuple:
        M1, M2, X, _ = state
        more = M1 @ X @ adjoint(M2)
        return M1 @ M1, M2 @ M2, X + more, more

    recursion, start = sum_recursion(first, second, products)
    added = recursion.states(start)[-1]
    *_, X, last = repeat(DOUBLINGS, double, (M1, M2, added, added))
    ended = squares(last) <= _DIED_OUT * squares(X)
    return recursion.states(X * xp.where(ended, 1.0, np.inf))
