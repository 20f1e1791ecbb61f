"""The continuous reduced model of Theorem 2, as tables."""

import numpy as np
from jaxtyping import Float

from ..._base.batches import each
from ..._base.engine import xp
from ..._base.linalg import beside, inverse, ratio
from ..._base.precision import Array
from ..._base.spline import splines_through
from ..._sampling.dynamics import Dynamics
from ..._sequences.sequence import all_moved
from ..reducer import Model

KNOTS_PER_CELL = 3


def project(
    dynamics: Dynamics,
    nodes: Float[Array, " nodes"],
    V: Float[Array, "nodes models n r"],
    W: Float[Array, "nodes models n r"],
    normalise: bool = True,
) -> list[Model]:
    """`Ar = (WᵀV)⁻¹ Wᵀ(AV − V')` and its siblings, with splines through the bases."""
    r, count = V.shape[-1], KNOTS_PER_CELL + 1
    shares = np.linspace(0, 1, count)
    powers = np.vander(2 * shares - 1, 4, increasing=True)
    turning = np.pad(powers[:, :3] * [2, 4, 6], ((0, 0), (1, 0)))

    def in_cells(cells: tuple, dynamics: Dynamics) -> tuple[Array, Array, Array]:
        start, end, *cubics = cells
        width = (end - start)[:, None]
        times = dynamics.inside(
            start[:, None] + width * shares, start[:, None], end[:, None]
        )
        A, B, C = (
            part(times)[:, :, None] for part in (dynamics.A, dynamics.B, dynamics.C)
        )
        V, W, change = (
            (weights @ cubic.reshape(len(cubic), 4, -1)).reshape(
                *times.shape, *cubic.shape[2:]
            )
            for weights, cubic in zip(
                (powers, powers, turning), (*cubics, cubics[0]), strict=True
            )
        )
        change = change * ratio(1.0, width)[..., None, None, None]
        driven = beside(W.mT @ (all_moved(A[:, :, 0], V) - change), W.mT @ B)
        if normalise:
            driven = inverse(overlap(V, W)) @ driven
        return driven[..., :r], driven[..., r:], C @ V

    splines = splines_through(nodes, (V, W))
    cells = nodes[:-1], nodes[1:], *(x.coefficients for x in splines)
    size = count * dynamics.order * (dynamics.order + 6 * V.shape[1] * r)
    tables = each(in_cells, cells, size, dynamics)
    A, B, C = (_on_knots(table, xp.diff(nodes) > 0) for table in tables)
    start, end = W[0].mT @ dynamics.start, V[-1].mT @ dynamics.end
    return [
        Model(A[:, k], B[:, k], C[:, k], start[k], end[k], V[:, k], W[:, k])
        for k in range(len(start))
    ]


def _on_knots(table: Float[Array, "cells points ..."], full: Array) -> Array:
    """One row for each knot. An empty cell's knots end the last full cell."""
    cells, points = np.arange(len(full))[:, None], np.arange(KNOTS_PER_CELL)
    last = xp.searchsorted(xp.cumsum(full), xp.cumsum(full))
    ending = (KNOTS_PER_CELL + 1) * last + KNOTS_PER_CELL
    rows = xp.where(
        full[:, None], (KNOTS_PER_CELL + 1) * cells + points, ending[:, None]
    )
    return table.reshape(-1, *table.shape[2:])[xp.append(rows, ending[-1])]


def overlap(
    V: Float[Array, "... n r"], W: Float[Array, "... n r"]
) -> Float[Array, "... r r"]:
    """`Wᵀ V`, made invertible where a direction is not in use."""
    return W.mT @ V + xp.all(V == 0, axis=-2, keepdims=True) * np.eye(
        V.shape[-1], dtype=bool
    )
