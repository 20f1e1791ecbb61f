"""Choosing the cells. A repeated node marks a jump."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

from .._systems.system import LTVSystem, rounding_slack
from .._tracing import as_float


def subdivide(nodes: Float[Array, " nodes"], parts: int) -> Float[Array, " knots"]:
    inner = nodes[:-1, None] + jnp.diff(nodes)[:, None] * (np.arange(parts) / parts)
    return jnp.append(inner.ravel(), nodes[-1])


def beside_jumps(ts: Float[Array, " knots"], margin: Scalar) -> Float[Array, " knots"]:
    """Times that give each copy of a repeated knot the value on its own side."""
    after = jnp.diff(ts, prepend=ts[0]) == 0
    before = jnp.diff(ts, append=ts[-1]) == 0
    shifted = ts + margin * jnp.where(after, 1.0, jnp.where(before, -1.0, 0.0))
    return jnp.clip(shifted, ts[0] + margin, ts[-1] - margin)


def _segments(system: LTVSystem) -> np.ndarray:
    return np.array([system.t0, *system.breakpoints, system.t1])


def first_size(system: LTVSystem, cells: int) -> int:
    """`cells`, doubled until each stretch between jumps can have a few."""
    while cells < 8 * (len(system.breakpoints) + 1):
        cells *= 2
    return cells


def graded_grid(system: LTVSystem, cells: int) -> np.ndarray:
    """Nodes that crowd toward the ends and the jumps, where Gramians move fastest."""
    edges = _segments(system)

    def place(k: int, s: np.ndarray) -> np.ndarray:
        graded = 0.1 * s + 0.45 * (1 - np.cos(np.pi * s))
        return edges[k] + (edges[k + 1] - edges[k]) * graded

    return _assemble(edges, np.sqrt(np.diff(edges)), cells, place)


def refined_grid(
    system: LTVSystem, nodes: np.ndarray, activity: np.ndarray, cells: int
) -> np.ndarray:
    """More nodes: half spread as the old ones, half where `activity` is."""
    edges = _segments(system)
    activity = np.nan_to_num(activity, nan=0.0, posinf=0.0) + 1e-30
    shares = np.log(np.minimum(1 + activity / activity.mean(), 16))
    # Neighbouring cells of very different widths would make the splines ring.
    shares = np.exp(gaussian_filter1d(shares, 2.0, mode="nearest"))
    cell = np.flatnonzero(np.diff(nodes) > 0)
    segment = np.searchsorted(edges, (nodes[cell] + nodes[cell + 1]) / 2) - 1

    def place(k: int, s: np.ndarray) -> np.ndarray:
        own = cell[segment == k]
        total = np.append(0, np.cumsum(shares[own]))
        return PchipInterpolator(
            total / total[-1], np.append(nodes[own], edges[k + 1])
        )(s)

    return _assemble(edges, np.bincount(segment, shares[cell]), cells, place)


def _assemble(
    edges: np.ndarray,
    weights: np.ndarray,
    cells: int,
    place: Callable[[int, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Share `cells` among the segments, counting the empty cell at each jump."""
    least = 3
    spare = cells - (least + 1) * len(weights) + 1
    counts = least + np.diff(np.round(spare * np.cumsum([0, *weights]) / weights.sum()))
    return np.concatenate(
        [
            [edges[k], *place(k, np.arange(1, count) / count), edges[k + 1]]
            for k, count in enumerate(counts)
        ]
    )


def given_grid(system: LTVSystem, ts: Float[Array, " times"]) -> Float[Array, " nodes"]:
    """The user's nodes, with the ends and each jump twice. The cells come in fours."""
    edges = as_float(_segments(system))
    nearest = edges[jnp.argmin(jnp.abs(ts[:, None] - edges), axis=1)]
    touching = jnp.abs(ts - nearest) <= 100 * rounding_slack(system.t0, system.t1)
    inner = jnp.where(touching, nearest, ts)[1:-1]
    nodes = jnp.sort(jnp.concatenate([inner, edges, edges[1:-1]]))
    return jnp.pad(nodes, (0, -(len(nodes) - 1) % 4), mode="edge")
