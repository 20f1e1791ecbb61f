"""The norm and errors of systems that ring far faster than their coefficients change.

The cells of `_cells` resolve every oscillation of an input or output. A cell's Gramians
need not. So here the system is frozen at the middle of each cell, and the cell gets the
closed form of a constant system, at a cost that grows with the logarithm of the rate.
Freezing errs at second order in the width, and the cells are halved until that is gone.
"""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.batches import each
from .._base.engine import rounding, with_compiled_form
from .._base.linalg import block_diagonal, stacked
from .._base.memory import fits
from .._base.precision import Array
from .._base.progress import advance
from .._base.trees import joined
from .._cells.doubling import first_interval, levels_for
from .._cells.grid import required_nodes, subdivide
from .._cells.interior import signs_of
from .._cells.rules import LASTING
from .._sampling.dynamics import Dynamics
from .._sequences.balancing import singular_values
from .._sequences.filtering import factor_of
from .._sequences.gramians import both_factors
from .._sequences.sequence import Steps

# Freezing is tried if a mode that rings turns by this many radians on the horizon.
_RADIANS = 2000.0
# Past this many cells for each radian, resolving the oscillations is no dearer.
_CELLS_PER_RADIAN = 0.25
# The cells that are crossed at once, in numbers of their matrices' entries.
_ROOM = 2**22
_FEWEST_CELLS = 4
# The first gap has no other to confirm it, and counts this many times.
_UNCONFIRMED = 8
# Past this many cells times the states cubed, a grid takes tens of seconds.
_DEAR = 2**32
# A channel with this share of the largest one's energy is zero but for rounding.
_NEGLIGIBLE = 1e-14
# A singular value for a picture may be off by this share of its peak, unless it is so
# far below the largest as the second share.
_SKETCH, _UNSEEN = 1e-2, 1e-4
# A cell's transition and Gramians, their factors, and those of the whole.
_MATRICES = 10


def radians_of(dynamics: Dynamics) -> float:
    """How far the quickest mode that rings turns on the horizon, or zero."""
    if not _RADIANS < dynamics.scales.rate * dynamics.length < np.inf:
        return 0.0
    poles: np.ndarray = dynamics.poles()
    rates, decays = np.abs(np.imag(poles)), np.abs(np.real(poles))
    radians = rates[rates > LASTING * decays].max(initial=0) * dynamics.length
    return float(radians) * bool(radians > _RADIANS)


@with_compiled_form(lambda parts, rtol, apart=False: None)
def by_frozen_cells(
    parts: tuple[Dynamics, ...], rtol: Float[np.ndarray, " parts"], apart: bool = False
) -> tuple[Float[Array, "parts p m"], ...] | None:
    """The squared norm and errors, their last gaps, and the shares inside the cells.

    They are those of each channel if the ports are kept `apart`, and else `p = m = 1`.
    It gives `None` if the gaps would not meet `rtol` on few enough cells.
    """
    most = _CELLS_PER_RADIAN * radians_of(parts[0])
    if not most or 4 * len(nodes := required_nodes(parts, _FEWEST_CELLS)) > most:
        return None
    affordable = _DEAR / sum(part.order for part in parts) ** 3
    (found, _), last, rtol = _energies(parts, nodes, apart), None, rtol[:, None, None]
    while 2 * len(nodes) <= most:
        nodes = subdivide(nodes, 2)
        advance(f"measuring on {len(nodes) - 1:,} frozen cells", 0)
        coarse, (found, inside) = found, _energies(parts, nodes, apart)
        sizes = found + _NEGLIGIBLE * found[0].max()
        if not (sizes * rtol > tolerances.CANCELLATION * rounding() * found[0]).all():
            return None
        # One gap may be small by chance, so a quarter of the one before counts too.
        gap = np.abs(coarse - found) / sizes
        gaps = _UNCONFIRMED * gap if last is None else np.maximum(gap, last / 4)
        least = tolerances.LARGE_RINGING * (2 * len(nodes) > affordable)
        if (gaps <= np.maximum(rtol, least)).all():
            return found + (found - coarse) / 3, gaps, inside / sizes
        needed, last = len(nodes) * np.max(gap / rtol) ** 0.5, gap
        if needed > 2 * most and affordable > most:
            return None
    return None


def frozen_singular_values(
    dynamics: Dynamics, ts: Float[np.ndarray, " times"]
) -> Float[Array, "times n"] | None:
    """Hankel singular values to two digits, and rather too small than too large.

    It gives `None` for a system that does not ring, or changes too fast to be frozen.
    """
    most, last = _CELLS_PER_RADIAN * radians_of(dynamics), np.inf
    nodes = np.union1d(required_nodes((dynamics,), _FEWEST_CELLS), ts)
    while len(nodes) <= most and fits(_MATRICES * len(nodes) * dynamics.order**2):
        advance(f"balancing on {len(nodes) - 1:,} frozen cells", 0)
        F, P, Q, _ = joined(list(_crossed((dynamics,), nodes, apart=False)))
        steps = Steps(F[:, 0], factor_of(P[:, 0]), factor_of(Q[:, 0]))
        L, R = both_factors(steps.between(dynamics.start, dynamics.end))
        wanted = np.searchsorted(nodes, ts)
        sigma = singular_values(L[wanted], R[wanted])
        gaps, peaks = np.abs(sigma - last), sigma.max(axis=0)
        if (gaps <= _SKETCH * (peaks + _UNSEEN * peaks[0])).all():
            return np.maximum(sigma - gaps, 0.0)
        nodes, last = subdivide(nodes, 2), sigma
    return None


def _energies(
    parts: tuple[Dynamics, ...], nodes: Array, apart: bool
) -> tuple[Float[Array, "parts p m"], Float[Array, "parts p m"]]:
    """`J = Σ inside + ⟨P, ΔQ⟩` with `P₊ = F P Fᵀ + ΔP`, and the first sum alone."""
    start, end = (stacked(*(getattr(x, k) for x in parts)) for k in ("start", "end"))
    P, flow, between, within = (start @ start.T)[None], _flow(parts), [], []
    for cells in _crossed(parts, nodes, apart):
        within.append(cells[-1].sum(axis=0))
        for F, to_P, to_Q in zip(*cells[:-1], strict=True):
            between.append(flow(P, to_Q))
            P = F @ P @ F.mT + to_P
    inside = np.sum(within, axis=0)
    return inside + sum(between) + flow(P, (end @ end.T)[None]), inside


def _flow(parts: tuple[Dynamics, ...]) -> Callable[[Array, Array], Array]:
    """`⟨P, Q⟩` for each part's signs, and each pair of ports."""
    signs = signs_of([part.order for part in parts])
    pattern = signs[:, :, None] * signs[:, None, :]

    def flow(P: Float[Array, "... m n n"], Q: Float[Array, "... p n n"]) -> Array:
        signed = Q[..., None, :, :, :] * pattern[:, None]
        P, signed = (x.reshape(*x.shape[:-2], -1) for x in (P, signed))
        return signed @ P[..., None, :, :].mT

    return flow


def _crossed(
    parts: tuple[Dynamics, ...], nodes: Array, apart: bool
) -> Iterator[tuple[Array, ...]]:
    """The `_frozen` cells of the joined systems, as many at a time as fit."""
    rate, flow = max(float(part.scales.rate) for part in parts), _flow(parts)

    def grouped(ports: Float[Array, "cells n k"]) -> Float[Array, "cells groups n _"]:
        return ports.mT[..., None] if apart else ports[:, None]

    def cross(cells: tuple[Array, Array]) -> tuple[Array, ...]:
        first, last = cells
        A, B, C = zip(*(part.at((first + last) / 2) for part in parts), strict=True)
        B, H = grouped(stacked(*B)), grouped(stacked(*(x.mT for x in C)))
        levels = levels_for(rate * float((last - first).max()) / 4)
        short = (last - first)[:, None, None, None] / 2.0**levels
        return _frozen(block_diagonal(*A)[:, None], B, H, short, levels, flow)

    ports = sum(x.size for x in parts[0].at(nodes[:1])[1:]) // parts[0].order
    size = sum(part.order for part in parts) ** 2 * (ports if apart else 1)
    count = max(_ROOM // size, 2)
    for k in range(0, len(nodes) - 1, count):
        some = nodes[k : k + count + 1]
        yield each(cross, (some[:-1], some[1:]), 16 * size)


def _frozen(
    A: Array, B: Array, H: Array, short: Array, levels: int, flow: Callable
) -> tuple[Array, ...]:
    """`F`, `ΔP`, `ΔQ` and the energy inside, for a `short` step doubled `levels` times.

    A doubled cell holds the energy of its halves, and the `flow` from one to the other.
    """
    (X, L, M), R = first_interval(A, B, short), first_interval(A.mT, H, short, False).L
    F, P, Q = X + np.eye(A.shape[-1]), L @ L.mT, R @ R.mT
    inside = flow(M @ M.mT, H @ H.mT)
    for _ in range(levels):
        inside = 2 * inside + flow(P, Q)
        F, P, Q = F @ F, F @ P @ F.mT + P, F.mT @ Q @ F + Q
    return F, P, Q, inside
