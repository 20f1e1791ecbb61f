"""Choosing the cells. A repeated node marks a jump.

`edges` are the two ends of the horizon, with the jumps between them. `split` cuts the
cells that an error estimate marks, and every refinement that keeps its nodes uses it or
its even form, `subdivide`. Only `refined_grid` moves nodes: it carries splines of the
bases, which ring where neighbouring cells differ much in width.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

from .._base.engine import xp
from .._base.precision import Array, Scalar, namespace_of
from .._sampling.dynamics import Dynamics
from .._systems.period import rounding_slack

FEWEST_STEPS = 16


def subdivide(nodes: Float[Array, " nodes"], parts: int) -> Float[Array, " knots"]:
    known: Any = jnp if isinstance(nodes, jax.Array) else np
    inner = nodes[:-1, None] + known.diff(nodes)[:, None] * (np.arange(parts) / parts)
    return known.append(inner.ravel(), nodes[-1])


def beside_jumps(ts: Float[Array, " knots"], margin: Scalar) -> Float[Array, " knots"]:
    """Times that give each copy of a repeated knot the value on its own side."""
    after = xp.diff(ts, prepend=ts[0]) == 0
    before = xp.diff(ts, append=ts[-1]) == 0
    shifted = ts + margin * xp.where(after, 1.0, xp.where(before, -1.0, 0.0))
    return xp.clip(shifted, ts[0] + margin, ts[-1] - margin)


def required_nodes(
    parts: tuple[Dynamics, ...], fewest: int = FEWEST_STEPS
) -> Float[np.ndarray, " nodes"]:
    """The coarsest nodes on which known systems can be integrated."""
    first = parts[0]
    stops = np.concatenate([[first.t0, first.t1], *(part.stops for part in parts)])
    nodes = np.unique(stops[np.isfinite(stops)])
    others = [knots for part in parts for knots in part.knots]
    # A node right beside another would only cost a step.
    for more in [
        *sorted(others, key=len)[::-1],
        np.linspace(first.t0, first.t1, fewest + 1),
    ]:
        more = np.unique(np.clip(more, first.t0, first.t1))
        if len(more) > 2:
            k = np.clip(np.searchsorted(nodes, more), 1, len(nodes) - 1)
            nodes = np.union1d(
                nodes, more[nodes[k] - nodes[k - 1] > 1.5 * np.gradient(more)]
            )
    return nodes


def first_size(edges: np.ndarray, cells: int) -> int:
    """`cells`, doubled until each stretch between jumps can have a few."""
    while cells < 8 * (len(edges) - 1):
        cells *= 2
    return cells


def graded_grid(edges: np.ndarray, cells: int, thin: bool = False) -> np.ndarray:
    """Nodes that crowd toward the ends and the jumps, where Gramians move fastest.

    Where they settle within `thin` layers, the nodes crowd further.
    """

    def place(k: int, s: np.ndarray) -> np.ndarray:
        eased = (1 - np.cos(np.pi * s)) / 2
        further = (1 - np.cos(np.pi * eased)) / 2 - eased
        graded = 0.1 * s + 0.9 * eased + 0.6 * thin * further
        return edges[k] + (edges[k + 1] - edges[k]) * graded

    return _assemble(edges, np.sqrt(np.diff(edges)), cells, place)


def refined_grid(
    edges: np.ndarray, nodes: np.ndarray, activity: np.ndarray, cells: int
) -> np.ndarray:
    """More nodes: half spread as the old ones, half where `activity` is."""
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


def given_grid(edges: np.ndarray, ts: Float[Array, " times"]) -> Float[Array, " nodes"]:
    """The user's nodes, with the ends and each jump twice. The cells come in fours."""
    known = namespace_of(ts)
    ts = known.asarray(ts)
    nearest = known.asarray(edges)[known.argmin(known.abs(ts[:, None] - edges), axis=1)]
    touching = known.abs(ts - nearest) <= 100 * rounding_slack(edges[0], edges[-1])
    inner = known.where(touching, nearest, ts)[1:-1]
    nodes = known.sort(known.concatenate([inner, edges, edges[1:-1]]))
    return known.pad(nodes, (0, -(len(nodes) - 1) % 4), mode="edge")


def even_grid(edges: np.ndarray, cells: int) -> np.ndarray:
    """Nodes as evenly spaced as the jumps allow, with each jump once."""
    counts = np.ceil(cells * np.diff(edges) / (edges[-1] - edges[0])).astype(int)
    return split(edges, counts)


def layered_grid(
    edges: np.ndarray, cells: int, stiffness: float, per_e_fold: int
) -> np.ndarray:
    """Even cells, shrinking to the fastest time scale where each stretch starts."""
    length, stretches = edges[-1] - edges[0], []
    for start, end in zip(edges[:-1], edges[1:], strict=True):
        # Each cell is as long as its distance from the start allows, up to an even one.
        nodes, shortest = [start], length / max(stiffness, cells) / per_e_fold
        longest = min(length / cells, (end - start) / 4)
        while nodes[-1] < end - 1.5 * longest:
            nodes.append(
                nodes[-1]
                + min(max((nodes[-1] - start) / per_e_fold, shortest), longest)
            )
        stretches += [*nodes, end]
    return np.array(stretches)


def split(nodes: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Each cell cut into its own number of even parts."""
    positions = np.append(0, np.cumsum(parts))
    return np.interp(np.arange(positions[-1] + 1), positions, nodes)


def widest_cells(nodes: Any) -> float:
    """How many of the widest cell fill the horizon."""
    return float(np.ptp(nodes) / np.diff(nodes).max())


def halving(nodes: Any) -> np.ndarray:
    """The parts that halve each cell but those of the jumps."""
    return np.where(np.diff(nodes) > 0, 2, 1)


def stretches_of(nodes: Any, cells: int) -> list[Any]:
    """The nodes of so many cells at a time. Neighbours share a node."""
    return [nodes[k : k + cells + 1] for k in range(0, len(nodes) - 1, cells)]
