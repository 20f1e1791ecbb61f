"""From bases at the nodes of a period to a continuous model that repeats.

Smoothing carries the coordinates once round the period, and returns `V(t1) = V(t0) R`.
Undoing `R` little by little closes them. If `det R < 0` no path leads from `R` to the
identity, and the model repeats only after two periods.
"""

from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..._base.precision import Array
from ..._sampling.dynamics import Dynamics
from ..._systems.period import knots_round
from ..reducer import Model
from .projection import KNOTS_PER_CELL, overlap, project

# With so many more cells on each side, the splines of the bases are periodic.
_BEYOND = 16


def closed_bases(
    V: Array, W: Array, nodes: np.ndarray, is_smooth: bool
) -> tuple[Array, Array]:
    """Smooth bases, changed so that they end as they began after one period or two.

    Unless the system `is_smooth` where two periods meet, the node there is repeated.
    """
    if np.linalg.det(R := _holonomy(V, W)) < 0:
        later = slice(int(is_smooth), None)
        V, W = np.r_[V, V[later] @ R], np.r_[W, W[later] @ np.linalg.inv(R).T]
        nodes, R = spanned_by(V, nodes), R @ R
    # A smooth step starts and ends at rest, so the join stays smooth.
    s = (nodes - nodes[0]) / np.ptp(nodes)
    s = (s - np.sin(2 * np.pi * s) / (2 * np.pi))[:, None, None]
    path = _path_to(R, s)
    V, W = (x - s * (x[-1] - x[0]) for x in (V @ np.linalg.inv(path), W @ path.mT))
    return V, W


def spanned_by(V: Array, nodes: Any) -> Any:
    """The nodes of a basis: those of a period, or of two if it has that many rows."""
    if not (more := len(V) - len(nodes)):
        return nodes
    return np.append(nodes, nodes[-1] + (nodes[-more:] - nodes[0]))


def periodic_projection(
    dynamics: Dynamics, nodes: np.ndarray, V: Array, W: Array, is_smooth: bool
) -> Model:
    """`project`, for bases that end as they began."""
    nodes = spanned_by(V, nodes)
    count, more = len(nodes) - 1, _BEYOND * is_smooth
    wide, rows = knots_round(nodes, more)
    (model,) = project(
        dynamics.repeated(wide[0], wide[-1]), wide, V[rows, None], W[rows, None]
    )
    inner = slice(KNOTS_PER_CELL * more, KNOTS_PER_CELL * (more + count) + 1)
    A, B, C = (np.array(x[inner]) for x in model[:3])
    for table in (A, B, C) if is_smooth else ():
        table[-1] = table[0]
    return Model(A, B, C, model.start[:, :0], model.end[:, :0], V, W)


def _holonomy(V: Array, W: Array) -> Float[np.ndarray, "r r"]:
    """`R`, which is the identity in the directions that are not in use."""
    return np.linalg.solve(overlap(V[0], W[0]), overlap(V[-1], W[0]))


def _path_to(R: np.ndarray, s: np.ndarray) -> Float[np.ndarray, "nodes r r"]:
    """`Oˢ Sˢ` for the polar form `R = O S`, whose rotation has a real logarithm."""
    rotation, stretch = scipy.linalg.polar(R)
    blocks, frame = scipy.linalg.schur(rotation)[:2]
    angles, paired = np.zeros_like(R), np.zeros(len(R), bool)
    for k in np.flatnonzero(np.diag(blocks, -1)):
        angles[k + 1, k], paired[k : k + 2] = (
            np.arctan2(blocks[k + 1, k], blocks[k, k]),
            True,
        )
    # The eigenvalues −1 come in pairs, and each pair is half a turn.
    flipped = np.flatnonzero(~paired & (np.diag(blocks) < 0))
    angles[flipped[1::2], flipped[::2]] = np.pi
    turning = scipy.linalg.expm(s * (frame @ (angles - angles.T) @ frame.T))
    sizes, axes = np.linalg.eigh(stretch)
    return turning @ (axes * sizes**s) @ axes.T
