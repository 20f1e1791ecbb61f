"""The norm and errors of systems that ring far faster than their coefficients change.

The cells of `_cells` resolve every oscillation of an input or output. A cell's Gramians
need not. So here the system is frozen at the middle of each cell, and the cell gets the
closed form of a constant system, at a cost that grows with the logarithm of the rate.
Freezing errs at second order in the width, and the cells are halved until that is gone.
"""

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.engine import each, rounding, with_compiled_form
from .._base.linalg import block_diagonal, stacked
from .._base.precision import Array
from .._base.progress import advance
from .._cells.doubling import first_interval, levels_for
from .._cells.grid import minded_times, subdivide
from .._cells.interior import signs_of
from .._cells.rules import LASTING
from .._sampling.dynamics import Dynamics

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
# The trace formula errs by about this many rounding errors of the squared norm.
_CANCELLATION = 1e4


def radians_of(dynamics: Dynamics) -> float:
    """How far the quickest mode that rings turns on the horizon, or zero."""
    if not _RADIANS < dynamics.scales.rate * dynamics.length < np.inf:
        return 0.0
    poles: np.ndarray = dynamics.poles()
    rates, decays = np.abs(np.imag(poles)), np.abs(np.real(poles))
    radians = rates[rates > LASTING * decays].max(initial=0) * dynamics.length
    return float(radians) * bool(radians > _RADIANS)


@with_compiled_form(lambda parts, rtol: None)
def by_frozen_cells(
    parts: tuple[Dynamics, ...], rtol: Float[np.ndarray, " parts"]
) -> tuple[Float[Array, " parts"], ...] | None:
    """The squared norm and errors, their last gaps, and the shares inside the cells.

    It gives `None` if the gaps would not meet `rtol` on few enough cells.
    """
    most = _CELLS_PER_RADIAN * radians_of(parts[0])
    if not most or 4 * len(nodes := minded_times(parts, _FEWEST_CELLS)) > most:
        return None
    affordable = _DEAR / sum(part.order for part in parts) ** 3
    (found, _), last = _energies(parts, nodes), None
    while 2 * len(nodes) <= most:
        nodes = subdivide(nodes, 2)
        advance(f"measuring on {len(nodes) - 1:,} frozen cells", 0)
        coarse, (found, inside) = found, _energies(parts, nodes)
        if not (found * rtol > _CANCELLATION * rounding() * found[0]).all():
            return None
        # One gap may be small by chance, so a quarter of the one before counts too.
        gap = np.abs(coarse / found - 1)
        gaps, last = (
            np.maximum(gap, _UNCONFIRMED * gap if last is None else last / 4),
            gap,
        )
        least = tolerances.LARGE_RINGING * (2 * len(nodes) > affordable)
        if (gaps <= np.maximum(rtol, least)).all():
            return found + (found - coarse) / 3, gaps, inside / found
        needed = len(nodes) * np.max(gap / rtol) ** 0.5
        if needed > 2 * most and affordable > most:
            return None
    return None


def _energies(parts: tuple[Dynamics, ...], nodes: np.ndarray) -> Array:
    """`J = Σ inside + ⟨P, ΔQ⟩` with `P₊ = F P Fᵀ + ΔP`, and the first sum alone."""
    signs = signs_of([part.order for part in parts])
    start, end = (stacked(*(getattr(x, k) for x in parts)) for k in ("start", "end"))
    rate = max(float(part.scales.rate) for part in parts)

    def cross(cells: tuple[Array, Array]) -> tuple[Array, ...]:
        first, last = cells
        A, B, C = zip(*(part.at((first + last) / 2) for part in parts), strict=True)
        widths = (last - first)[:, None, None]
        matrices = block_diagonal(*A), stacked(*B), stacked(*(x.mT for x in C))
        return _frozen(
            *matrices, widths=widths, levels=levels_for(rate * float(widths.max()) / 4)
        )

    P, between, within = start @ start.T, 0.0, 0.0
    count = max(_ROOM // len(start) ** 2, 2)
    for k in range(0, len(nodes) - 1, count):
        some = nodes[k : k + count + 1]
        cells = each(cross, (some[:-1], some[1:]), 16 * len(start) ** 2)
        for F, to_P, to_Q, inside in zip(*cells, strict=True):
            within, between, P = within + inside, between + P * to_Q, F @ P @ F.T + to_P
    products = np.stack([within + between + P * (end @ end.T), within])
    return ((signs @ products) * signs).sum(axis=-1)


def _frozen(
    A: Array, B: Array, H: Array, widths: Array, levels: int
) -> tuple[Array, ...]:
    """`F`, `ΔP`, `ΔQ`, and the energy inside as entries that the parts' signs will sum.

    A doubled cell holds that of its halves, and what flows from one into the other.
    """
    short = widths / 2.0**levels
    (X, L, M), R = first_interval(A, B, short), first_interval(A.mT, H, short, False).L
    F, P, Q = X + np.eye(A.shape[-1]), L @ L.mT, R @ R.mT
    inside = (M @ M.mT) * (H @ H.mT)
    for _ in range(levels):
        F, P, Q, inside = F @ F, F @ P @ F.mT + P, F.mT @ Q @ F + Q, 2 * inside + P * Q
    return F, P, Q, inside
