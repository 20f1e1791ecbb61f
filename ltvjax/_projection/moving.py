"""A projection whose basis moves: a subspace for each window of time.

A torch or a plume visits hundreds of dimensions, but few in any short while. Each
window's subspace holds the states that enter it and those reached within it. So the
state at an edge lies in both neighbours, and turning each basis onto the last one makes
the projection's state continuous. Only its coefficients jump.
"""

import numpy as np
from jaxtyping import Float

from .._cells.cells import sample, sampling_rule
from .._cells.rules import depth_for
from .._sampling.dynamics import Dense
from .._sampling.operators import Operators, in_windows, transformed
from .._sequences.gramians import factors
from .snapshots import FINEST, Factor, Interval, truncated

_WINDOWS, _CELLS = 16, 24
# Real shifts catch transport slowly. With too few, what they miss crowds the basis.
_SHIFT_EFFORT = 4.5


def moving_subspace(
    system: Operators, sizes: Float[np.ndarray, " n"], effort: float, rtol: float
) -> tuple[Dense, np.ndarray, list[Factor], list[Factor]]:
    """The projection, its windows' edges, and their right and left bases.

    The bases are orthonormal once each state is divided by its size in `sizes`.
    """
    edges = np.linspace(system.t0, system.t1, _WINDOWS + 1)
    entering, windows = system.start, []
    for k, horizon in enumerate(zip(edges[:-1], edges[1:], strict=True)):
        wide, entering, kept = _crossed(
            system, horizon, entering, sizes, effort, rtol, k
        )
        windows.append((wide, kept))
    order, rights, lefts, parts = max(kept.shape[1] for _, kept in windows), [], [], []
    for (dense, right, left), kept in windows:
        turn = np.eye(kept.shape[1], order)
        if rights:
            overlap = (right @ kept / sizes[:, None]).T @ (rights[-1] / sizes[:, None])
            u, _, vt = np.linalg.svd(overlap, full_matrices=False)
            turn = u @ vt
        # The narrow basis is tested against itself, as the wide one was.
        mass = right.T @ (system.E(system.t0) @ right)
        test = mass.T @ kept @ np.linalg.inv(kept.T @ mass @ kept).T
        rights.append(right @ (kept @ turn))
        lefts.append(left @ (test @ turn))
        parts.append(transformed(dense, test @ turn, kept @ turn))
    return in_windows(parts, system), edges, rights, lefts


def _crossed(
    system: Operators,
    horizon: tuple[float, float],
    entering: Factor,
    sizes: np.ndarray,
    effort: float,
    rtol: float,
    turn: int,
) -> tuple[tuple[Dense, Factor, Factor], Factor, np.ndarray]:
    """A generous projection, the factor that leaves it, and the directions it needed.

    The crude step only proposes directions. The projected system is integrated
    accurately, so nothing is smeared from one window to the next.
    """
    interval = Interval.of(system, horizon, False, 2 * effort, rtol)
    proposed = interval.step(entering, _SHIFT_EFFORT * effort, FINEST, turn)
    injected = system.solved(interval.B, horizon[0])
    blocks = [x / sizes[:, None] for x in (entering, injected, proposed) if x.any()]
    blocks = [x / np.linalg.norm(x) for x in blocks] or [np.eye(len(sizes), 1)]
    basis = np.linalg.qr(truncated(blocks, FINEST, np.ones(len(sizes))))[0]
    right = sizes[:, None] * basis
    left = np.linalg.solve(right.T @ (system.E(system.t0) @ right), right.T).T
    dense = system.projected(left, right, horizon)
    nodes = np.union1d(np.linspace(*horizon, _CELLS + 1), dense.edges)
    rule = sampling_rule(depth_for(dense.stiffness, _CELLS / 2), moments=4)
    cells = sample(dense.dynamics, nodes, rule)
    L = np.asarray(factors(cells._replace(start=basis.T @ (entering / sizes[:, None]))))
    unit = np.ones(len(L[0]))
    # The two edges count for as much as all the rest, since the state must cross them.
    visited = np.hstack([L[0], L[-1], *(L / len(L) ** 0.5)])
    kept = (
        np.linalg.qr(truncated([visited], rtol, unit))[0]
        if visited.any()
        else np.eye(len(unit), 1)
    )
    return (dense, right, left), right @ truncated([L[-1]], rtol, unit), kept
