"""The norm and errors of a system that rings, on frozen cells.

Freezing errs at second order in the cells' width `h`. So they are halved until two
grids agree, and the result is `J(h) + (J(h) − J(2h)) / 3`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.engine import HOST, rounding, running_on, to_engine
from .._base.linalg import stacked
from .._base.precision import Array
from .._base.progress import advance
from .._base.refinement import refine
from .._cells.frozen import flow_among, frozen_cells, frozen_grid, most_cells
from .._cells.grid import subdivide
from .._sampling.dynamics import Dynamics

# The first gap has no other to confirm it, and counts this many times.
_UNCONFIRMED = 8
# Past this many cells times the states cubed, a grid takes tens of seconds.
_DEAR = 2**32
# A channel with this share of the largest one's energy is zero but for rounding.
_NEGLIGIBLE = 1e-14


class _Figures(NamedTuple):
    """Those of one grid, with their relative `change` from the grid before."""

    energies: Float[Array, "parts p m"]
    extrapolated: Any = None
    change: Any = None
    gaps: Any = np.inf
    inside: Any = None


def by_frozen_cells(
    parts: tuple[Dynamics, ...], rtol: Float[np.ndarray, " parts"], apart: bool = False
) -> tuple[Float[Array, "parts p m"], ...] | None:
    """The squared norm and errors, their last gaps, and the shares inside the cells.

    They are those of each channel if the ports are kept `apart`, and else `p = m = 1`.
    It gives `None` if the gaps would not meet `rtol` on few enough cells.
    """
    with running_on(HOST):
        parts = to_engine(parts)
        most = most_cells(parts[0])
        if not most or (nodes := frozen_grid(parts, rtol, most / 4)) is None:
            return None
        return _refined(parts, nodes, rtol[:, None, None], apart, most)


def _refined(
    parts: tuple[Dynamics, ...], nodes: Array, rtol: Array, apart: bool, most: float
) -> tuple[Array, ...] | None:
    affordable = _DEAR / sum(part.order for part in parts) ** 3

    def evaluate(nodes: Array, last: _Figures | None) -> tuple[_Figures, Any]:
        advance(f"measuring on {len(nodes) - 1:,} frozen cells", 0)
        found, inside = _energies(parts, nodes, apart)
        sizes = found + _NEGLIGIBLE * found[0].max()
        if last is None:
            return _Figures(found), np.inf
        if not (sizes * rtol > tolerances.CANCELLATION * rounding() * found[0]).all():
            return _Figures(found), np.nan
        # One change may be small by chance, so a quarter of the one before counts too.
        change = np.abs(found - last.energies) / sizes
        is_first = last.change is None
        gaps = (
            _UNCONFIRMED * change if is_first else np.maximum(change, last.change / 4)
        )
        least = tolerances.LARGE_RINGING * (2 * len(nodes) > affordable)
        best = found + (found - last.energies) / 3
        figures = _Figures(found, best, change, gaps, inside / sizes)
        return figures, gaps / np.maximum(rtol, least)

    def finer(nodes: Array, last: _Figures, residuals: Any) -> Array | None:
        needed = 0 if last.change is None else np.max(last.change / rtol) ** 0.5
        hopeless = needed * len(nodes) > 2 * most and affordable > most
        if hopeless or 2 * len(nodes) > most or np.isnan(residuals).any():
            return None
        return subdivide(nodes, 2)

    found, settled = refine(nodes, evaluate, finer)
    return (found.extrapolated, found.gaps, found.inside) if settled else None


def _energies(
    parts: tuple[Dynamics, ...], nodes: Array, apart: bool
) -> tuple[Float[Array, "parts p m"], Float[Array, "parts p m"]]:
    """`J = Σ inside + ⟨P, ΔQ⟩` with `P₊ = F P Fᵀ + ΔP`, and the first sum alone.

    If the ports are kept `apart`, each end that there is counts as one more, the last.
    """
    start, end = (stacked(*(getattr(x, k) for x in parts)) for k in ("start", "end"))
    m, p = parts[0].ports() if apart else (1, 1)
    P, Q = (
        np.zeros((count + (apart and x.size > 0), len(x), len(x)))
        for count, x in ((m, start), (p, end))
    )
    P[-1], Q[-1], flow = start @ start.T, end @ end.T, flow_among(parts)
    inside, between = np.zeros((2, len(parts), len(Q), len(P)))
    for cells in frozen_cells(parts, nodes, apart):
        inside[:, :p, :m] += cells[-1].sum(axis=0)
        for F, to_P, to_Q in zip(*cells[:-1], strict=True):
            between[:, :p] += flow(P, to_Q)
            P = F @ P @ F.mT
            P[:m] += to_P
    return inside + between + flow(P, Q), inside
