"""Structures, as their engineers have them."""

from collections.abc import Iterable
from typing import Any

from .algebra import blocks, identity
from .base import means_zero
from .coefficients import as_coefficient, shape_of
from .system import LTVSystem, inner_time


def second_order(
    M: Any,
    D: Any,
    K: Any,
    B: Any,
    C: Any,
    Cv: Any = None,
    *,
    t0: float,
    t1: float,
    breakpoints: Iterable[float] = (),
    initial_states: Any = None,
    final_outputs: Any = None,
    periodic: bool = False,
) -> LTVSystem:
    """`M q'' + D q' + K q = B u`, `y = C q + Cv q'`, with the state `[q, q']`.

    Any coefficient may vary or be sparse, as in `LTVSystem`. Sparse ones stay sparse.

    Example:
        >>> ltv.second_order(1.0, 0.1, 4.0, 1.0, 1.0, t0=0, t1=5).order
        2

    Args:
        M: The mass matrix, which must be nonsingular.
        D: The damping, or `None`.
        K: The stiffness.
        B: The loads. A vector is one input, and `None` is none.
        C: What is read of the positions, or `None`.
        Cv: What is read of the velocities.
        t0: The start of the horizon.
        t1: Its end.
        breakpoints: As for `LTVSystem`.
        initial_states: Likewise, with the positions above the velocities.
        final_outputs: Likewise.
        periodic: Likewise.
    """
    given = dict(M=M, D=None if means_zero(D) else D, K=K, B=B, C=C, Cv=Cv)
    t = inner_time(float(t0), float(t1))
    parts = {k: as_coefficient(v, k, t) for k, v in given.items() if v is not None}
    shapes = {name: shape_of(part) for name, part in parts.items()}
    n, m = shapes["M"][0], shapes.get("B", (0, 0))[1]
    p = shapes.get("C", shapes.get("Cv", (0, 0)))[0]
    for name, shape in shapes.items():
        if shape != (
            wanted := {"B": (n, m), "C": (p, n), "Cv": (p, n)}.get(name, (n, n))
        ):
            raise ValueError(
                f"{name} has shape {shape}, but must be {wanted} to fit M."
            )
    parts["I"] = identity(n, like=[parts[name] for name in "MDK" if name in parts])

    def matrix(shape: tuple[int, int], *placed: tuple[str, int, int, float]) -> Any:
        present = [(parts[name], *place) for name, *place in placed if name in parts]
        return blocks(shape, *present) if present else None  # pyright: ignore[reportArgumentType]

    return LTVSystem(
        matrix((2 * n, 2 * n), ("I", 0, n, 1.0), ("K", n, 0, -1.0), ("D", n, n, -1.0)),
        matrix((2 * n, m), ("B", n, 0, 1.0)),
        matrix((p, 2 * n), ("C", 0, 0, 1.0), ("Cv", 0, n, 1.0)),
        E=matrix((2 * n, 2 * n), ("I", 0, 0, 1.0), ("M", n, n, 1.0)),
        t0=t0,
        t1=t1,
        breakpoints=breakpoints,
        initial_states=initial_states,
        final_outputs=final_outputs,
        periodic=periodic,
    )
