"""From bases at the nodes of a period to a continuous model that repeats.

Smoothing carries the coordinates once round the period, and returns `V(t1) = V(t0) R`.
Undoing `R` little by little closes them. If `det R < 0` no path leads from `R` to the
identity, and the model repeats only after two periods.
"""

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..._base.precision import Array
from ..._sampling.dynamics import Dynamics
from ..._sampling.tables import Table
from ..._sequences.balancing import Bases
from ..._systems.coefficients import replace
from ..reducer import Model
from ..varying.projection import KNOTS_PER_CELL, overlap, project
from ..varying.smoothing import smooth_bases

# With so many more cells on each side, the splines of the bases are periodic.
_BEYOND = 16
# A change of value, or of slope times the period, by this share is a corner.
_CORNER = 1e-3


class _Wrapped(eqx.Module):
    source: Table
    t0: float
    period: float

    def __call__(self, times: Array) -> Array:
        middle = times.mean(axis=-1, keepdims=True)
        return self.source(times - (middle - self.t0) // self.period * self.period)


def periodic_model(
    dynamics: Dynamics, nodes: np.ndarray, bases: Bases, left_out: float
) -> tuple[Model, np.ndarray]:
    """The model and its nodes, which span one period or two."""
    both = smooth_bases(
        Bases(*(x[:, None] for x in bases)), nodes, np.asarray(left_out)
    )
    (V, W), period = (np.asarray(x[:, 0]) for x in both), float(dynamics.length)
    is_smooth, R = _joins_smoothly(dynamics), _holonomy(V, W)
    if np.linalg.det(R) < 0:
        later = slice(int(is_smooth), None)
        V, W = np.r_[V, V[later] @ R], np.r_[W, W[later] @ np.linalg.inv(R).T]
        nodes, R = np.r_[nodes, nodes[-1] + (nodes[later] - nodes[0])], R @ R
    # A smooth step starts and ends at rest, so the join stays smooth.
    s = (nodes - nodes[0]) / np.ptp(nodes)
    s = (s - np.sin(2 * np.pi * s) / (2 * np.pi))[:, None, None]
    path = _path_to(R, s)
    V, W = (x - s * (x[-1] - x[0]) for x in (V @ np.linalg.inv(path), W @ path.mT))
    count, more = len(nodes) - 1, _BEYOND * is_smooth
    turns, rows = np.divmod(np.arange(-more, count + more + 1), count)
    wide = nodes[rows] + turns * np.ptp(nodes)
    tables = {k: _Wrapped(getattr(dynamics, k), nodes[0], period) for k in "ABC"}
    longer = replace(dynamics, **tables, t0=wide[0], t1=wide[-1])
    (model,) = project(longer, wide, V[rows, None], W[rows, None])
    inner = slice(KNOTS_PER_CELL * more, KNOTS_PER_CELL * (more + count) + 1)
    A, B, C = (np.array(x[inner]) for x in model[:3])
    for table in (A, B, C) if is_smooth else ():
        table[-1] = table[0]
    return Model(A, B, C, model.start, model.end, V, W), nodes


def _holonomy(V: Array, W: Array) -> Float[np.ndarray, "r r"]:
    return np.linalg.solve(overlap(V[0], W[0]), overlap(V[-1], W[0]))


def _joins_smoothly(dynamics: Dynamics) -> bool:
    step = 1e-5 * dynamics.length
    offsets = step * np.array([1e-6, 1, 2])
    late, early = dynamics.at(dynamics.t1 - offsets), dynamics.at(dynamics.t0 + offsets)
    typical = dynamics.at(dynamics.t0 + dynamics.length * np.array([0.21, 0.47, 0.83]))
    for a, b, usual in zip(late, early, typical, strict=True):
        size = max(np.abs(x).max() for x in (a, b, usual))
        bend = (
            sum(4 * x[1] - 3 * x[0] - x[2] for x in (a, b))
            * dynamics.length
            / (2 * step)
        )
        if max(np.abs(a[0] - b[0]).max(), np.abs(bend).max()) > _CORNER * size:
            return False
    return True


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
