"""Finding where a varying mass matrix is singular."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Scalar

from .._linalg import inverse
from .._precision import epsilon
from .._systems.factorisation import (
    factorise,
    require_nonsingular,
    singular_mass_matrix,
)
from .tables import Table

_INTERVALS = 32
# If `E(s)⁻¹ E(t)` has all its eigenvalues this close to one, none is zero in between.
_SAFE = 0.5
# An inverse this much larger than it was a short way off is on its way to infinity.
_BLOWN_UP = 1e6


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
            if not _radius(solve, first) < _BLOWN_UP:
                raise singular_mass_matrix(f" between t={start:g} and t={end:g}")
            changes = (_radius(solve, E(t) - here) for t in (low, high))
            if high - low > instant and not max(changes) < _SAFE:
                pending += [(middle, high), (low, middle)]


def _radius(solve: Callable[[np.ndarray], np.ndarray], matrix: Any) -> float:
    """About the spectral radius of `solve(matrix)`, whatever the units."""
    x, growth = np.random.default_rng(0).standard_normal(matrix.shape[0]), 1.0
    for _ in range(4):
        x = solve(matrix @ x)
        last, growth = growth, float(np.linalg.norm(x))
        if growth == 0:
            return 0.0
        x /= growth
    return float(np.sqrt(last * growth))  # pyright: ignore[reportPossiblyUnboundVariable]


def is_singular_somewhere(E: Table, t0: Scalar, t1: Scalar) -> Bool[Array, ""]:
    """For a traced `E`: zoom in on its largest relative change, as far as time resolves."""
    shares = np.linspace(0, 1, _INTERVALS + 1) ** 1.07

    def zoom(bracket: Array, _: None) -> tuple[Array, Array]:
        times = bracket[0] + (bracket[1] - bracket[0]) * shares
        values = E(times[:, None])[:, 0]
        sizes = jnp.abs(inverse(values)).max(axis=(1, 2))
        k = jnp.argmax(jnp.abs(jnp.diff(jnp.log(sizes))))
        nearby = jnp.clip(k + np.array([-1, 2]), 0, _INTERVALS)
        return times[nearby], jnp.stack([jnp.median(sizes), sizes.max()])

    _, sizes = jax.lax.scan(zoom, jnp.stack([t0, t1]), length=12)
    growth = sizes[:, 1].max() / sizes[0, 0]
    # A smooth E that merely varies by much shows its whole range on the first look.
    return ~(growth < epsilon() ** -0.4 * sizes[0, 1] / sizes[0, 0])
