"""A plant's matrices at one value of its signals."""

from typing import Any

from jaxtyping import Array, Float

from .._base.engine import to_engine, working_on, xp
from .._base.exponential import zero_order_hold
from .._base.linalg import beside, inverse
from .._base.memory import require_room
from .._base.precision import as_array, has_tracer, namespace_of
from .._base.reporting import checked
from .._base.results import Status, all_finite
from .arrays import Matrix, dense, on_host

# The square matrices that an exponential holds at once.
_MATRICES = 8


def frozen_matrices(
    terms: list[tuple[Matrix, ...]],
    E: Matrix | None,
    p: Float[Array, " signals"],
    dt: Any,
) -> tuple[Float[Array, "_ _"], ...]:
    """`M[0] + Σ p[i] M[i+1]` for each list of `terms`; `dt` holds the first two."""
    n = terms[0][0].shape[0]
    with working_on((terms, E, p, dt)):
        size = (_MATRICES + len(terms[0])) * n**2
        require_room(size, f"A dense A of {n:,} states", "Reduce the plant first.")
        weights = xp.append(1.0, to_engine(p))
        A, B, C, D = (xp.tensordot(weights[: len(x)], _stack(x), 1) for x in terms)
        moves = beside(A, B)
        if E is not None:
            moves = inverse(_stack((E,))[0]) @ moves
        if dt is not None:
            moves = zero_order_hold(moves[:, :n], moves[:, n:], to_engine(dt))
            moves = checked(moves, Status.overflow.unless(all_finite(moves)))
        return tuple(map(as_array, (moves[:, :n], moves[:, n:], C, D)))


def _stack(terms: tuple[Matrix, ...]) -> Float[Array, "terms _ _"]:
    """Known terms are stacked while tracing, and not at every step."""
    known = namespace_of(terms)
    return known.stack([dense(x if has_tracer(terms) else on_host(x)) for x in terms])
