"""A rule for crossing the cells of a system that rings far faster than it changes.

The rule of `cells` resolves every oscillation of an input or output. A cell's Gramians
need not. So here `A`, `B Bᵀ` and `Cᵀ C` are *frozen* at their means over the cell, and
the cell gets the closed form of a constant system. The cost grows with the logarithm of
the rate, and the error with the square of the width.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.batches import each
from .._base.doubling import doubled
from .._base.linalg import beside, block_diagonal, ratio, stacked
from .._base.precision import Array
from .._sampling.dynamics import Dynamics
from .._sampling.tables import Fixed
from .._sampling.tabulation import interpolation
from .._systems.coefficients import replace
from .constant import first_interval, levels_for
from .grid import required_nodes, split, stretches_of
from .interior import signs_of
from .rules import LASTING

# Freezing is tried if a mode that rings turns by this many radians on the horizon.
_RADIANS = 2000.0
# Past this many cells for each radian, resolving the oscillations is no dearer.
_CELLS_PER_RADIAN = 0.25
# The cells that are crossed at once, in numbers of their matrices' entries.
_ROOM = 2**22
_FEWEST_CELLS = 4
# Gauss's points, which give a cubic's mean.
_POINTS = (1 + np.array([-1, 1]) / 3**0.5) / 2
# The times at which a cell is searched for ripples: three between any two knots.
_SEARCHED = 48
# The degree that one cell may hold, so that each of its halves holds about a cubic.
_DEGREE = 6
# A ripple that is averaged away may act at second order, so it must be this far below
# the root of the tolerance.
_RIPPLE = 0.3


class Frozen(NamedTuple):
    """Cells of the joined systems. Ports that are kept apart each have a Gramian."""

    F: Float[Array, "cells 1 n n"]
    P: Float[Array, "cells m n n"]
    Q: Float[Array, "cells p n n"]
    inside: Float[Array, "cells parts p m"]


def radians_of(dynamics: Dynamics) -> float:
    """How far the quickest mode that rings turns on the horizon, or zero."""
    if not _RADIANS < dynamics.scales.rate * dynamics.length < np.inf:
        return 0.0
    poles: np.ndarray = dynamics.poles()
    rates, decays = np.abs(np.imag(poles)), np.abs(np.real(poles))
    radians = rates[rates > LASTING * decays].max(initial=0) * dynamics.length
    return float(radians) * bool(radians > _RADIANS)


def most_cells(dynamics: Dynamics) -> float:
    """How many frozen cells are worth having. With none, the system does not ring."""
    return _CELLS_PER_RADIAN * radians_of(dynamics)


def frozen_grid(
    parts: tuple[Dynamics, ...], rtol: Float[np.ndarray, " parts"], most: float
) -> Float[np.ndarray, " nodes"] | None:
    """Cells whose halves resolve each coefficient, unless those are over `most`.

    Longer ones could each hold whole ripples. Two grids would then both average those
    away, and agree on a wrong figure.
    """
    resolved = []
    for part, tolerance in zip(parts, _RIPPLE * np.sqrt(rtol), strict=True):
        if len(nodes := required_nodes((part,), _FEWEST_CELLS)) > most:
            return None
        size = 3 * _SEARCHED * part.order**2
        degrees = each(_degrees, (nodes[:-1], nodes[1:]), size, part, tolerance)
        knots = split(nodes, np.ceil(degrees / _DEGREE).clip(1).astype(int))
        resolved.append(replace(part, knots=(), stops=np.append(part.stops, knots)))
    nodes = required_nodes(tuple(resolved), _FEWEST_CELLS)
    return nodes if len(nodes) <= most else None


def _degrees(cells: tuple[Array, Array], part: Dynamics, tolerance: float) -> Array:
    """The last Chebyshev term in each cell that passes the tolerance.

    A term of `A` counts by what it could do over the whole horizon, as in resonance.
    One of a port counts against that port's largest entry.
    """
    (first, last), weights = (x[:, None] for x in cells), part.scales.weights
    points, series, _ = interpolation(_SEARCHED, closed=False)
    times = part.inside(first + (last - first) * points, first, last)
    found = np.zeros((len(times), _SEARCHED), bool)
    for name in (x for x in "ABC" if not isinstance(getattr(part, x), Fixed)):
        values = getattr(part, name)(times)
        if name == "A":
            values = values * (part.length * weights[:, None] / weights)
        else:
            values = values.mT * weights if name == "B" else values / weights
            values = ratio(values, np.abs(values).max(axis=(1, 3), keepdims=True))
        terms = series @ values.reshape(*times.shape, -1)
        found |= np.abs(terms).max(axis=-1) > tolerance
    return (found * np.arange(_SEARCHED)).max(axis=1)


def flow_among(parts: tuple[Dynamics, ...]) -> Callable[[Array, Array], Array]:
    """The function `⟨P, Q⟩`, for the norm and each error, and each pair of ports."""
    signs = signs_of([part.order for part in parts])
    pattern = signs[:, :, None] * signs[:, None, :]

    def flow(P: Float[Array, "... m n n"], Q: Float[Array, "... p n n"]) -> Array:
        signed = Q[..., None, :, :, :] * pattern[:, None]
        P, signed = (x.reshape(*x.shape[:-2], -1) for x in (P, signed))
        return signed @ P[..., None, :, :].mT

    return flow


def frozen_cells(
    parts: tuple[Dynamics, ...], nodes: Array, apart: bool = False
) -> Iterator[Frozen]:
    """As many cells at a time as fit. The ports are summed, unless kept `apart`."""
    rate, flow = max(float(part.scales.rate) for part in parts), flow_among(parts)

    def grouped(ports: Float[Array, "cells 2 n k"]) -> Float[Array, "cells groups n _"]:
        """A factor of the mean of `B Bᵀ`, or of each of its columns' own."""
        ports = ports / np.sqrt(len(_POINTS))
        return ports.swapaxes(1, 3) if apart else beside(*ports.swapaxes(0, 1))[:, None]

    def join(early: Frozen, late: Frozen, _: Any) -> tuple[Frozen, None]:
        """A cell holds the energy of its halves, and the flow from one to the other."""
        P = late.F @ early.P @ late.F.mT + late.P
        Q = early.F.mT @ late.Q @ early.F + early.Q
        inside = early.inside + late.inside + flow(early.P, late.Q)
        return Frozen(late.F @ early.F, P, Q, inside), None

    def cross(cells: tuple[Array, Array]) -> Frozen:
        first, last = (x[:, None] for x in cells)
        times = parts[0].inside(first + (last - first) * _POINTS, first, last)
        A = block_diagonal(*(x.A(times).mean(axis=1, keepdims=True) for x in parts))
        B = grouped(stacked(*(part.B(times) for part in parts)))
        H = grouped(stacked(*(part.C(times).mT for part in parts)))
        levels = levels_for(rate * float((last - first).max()) / 4)
        width = (last - first)[..., None, None] / 2.0**levels
        X, _, L, M = first_interval(A, B, width)
        R = first_interval(A.mT, H, width, whole=False).L
        inside = flow(M @ M.mT, H @ H.mT)
        short = Frozen(X + np.eye(A.shape[-1]), L @ L.mT, R @ R.mT, inside)
        return doubled(short, join, np.arange(levels))[0]

    size = sum(part.order for part in parts) ** 2 * (
        sum(parts[0].ports()) if apart else 1
    )
    for some in stretches_of(nodes, max(_ROOM // size, 2)):
        yield each(cross, (some[:-1], some[1:]), 16 * size)
