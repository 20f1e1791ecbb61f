"""Cells with the energy inside them: that of impulses and responses in one cell.

The triangle of such pairs is tiled by a small triangle for each shortest step, and by
the squares between the bands that meet at each inner boundary. Both vary smoothly
along the cell, so each kind is summed from three positions.
"""

import functools
from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import roots_sh_jacobi

from .._base.engine import xp
from .._base.linalg import mix, stacked
from .._base.loops import scan
from .._base.precision import Array, remembered
from .._base.trees import at
from .._sampling.dynamics import Dynamics
from .._sequences.error import gaps
from .._sequences.sequence import Steps
from .cells import STAGE_TIMES, Crossing, cross_from, short_steps, shortest_width
from .rules import GAUSS, Rule, shifting, sum_rule

# A product rule on a step's triangle: three lags, by two positions of their middle.
_LAG, _LAG_WEIGHT = roots_sh_jacobi(3, 2, 1)
_PAIR = np.array([-1, 1]) / 12**0.5
_LAGS, _WEIGHTS = np.repeat(_LAG, 2), np.repeat(_LAG_WEIGHT, 2) / 2
_OFFSETS = np.outer(1 - _LAG, _PAIR).ravel()
_TAYLOR_TERMS = 5
# With more columns than this many times the states, Gramians are cheaper than bands.
_WIDE = 12


# Where in a shortest step the triangles need each coefficient.
_FOR_TRIANGLES = {
    "A": 0.5 + _PAIR,
    "B": 0.5 + _OFFSETS - _LAGS / 2,
    "C": 0.5 + _OFFSETS + _LAGS / 2,
}

# A coefficient, by name, at each set of shares of the sampled shortest steps.
Read = Callable[..., list[Float[Array, "_ samples cells i j"]]]


class Interior(NamedTuple):
    """The impulse response inside each cell, weighted so that its squares add up.

    A system with many ports keeps the bands `G` and `H` in place of their `squares`.
    """

    triangles: Float[Array, "cells samples points p m"]
    squares: Float[Array, "cells 3 outputs inputs"] | None = None
    G: Float[Array, "cells 3 n inputs"] | None = None
    H: Float[Array, "cells 3 n outputs"] | None = None


def cross_with_interior(
    read: Read, width: Array, rule: Rule, states: int | None, rough: Array | None = None
) -> tuple[Crossing, Interior]:
    """Systems can be compared if they share `rule`, and `states`, a rough size.

    Without `states` the interior keeps its bands, to be made `_comparable` later.
    `rough` cells go without their highest moment, so that comparing them with finer
    ones also shows a ringing too fast for the bands.
    """
    stages, inner = zip(
        *(read(k, STAGE_TIMES, x) for k, x in _FOR_TRIANGLES.items()), strict=True
    )
    crossing = cross_from(*stages, width=width, rule=rule)
    triangles = _triangles(*inner, width=width, rule=rule)
    if not rule.depth:
        return crossing, Interior(triangles)
    if rough is not None and rule.moments > 3:
        crossing = crossing._replace(
            G_bands=without_highest_moment(crossing.G_bands, rule, rough),
            H_bands=without_highest_moment(crossing.H_bands, rule, rough),
        )
    G, H = crossing.G(rule, tuple(GAUSS)), crossing.H(rule, tuple(GAUSS))
    return crossing, _comparable(Interior(triangles, None, G, H), rule, states)


def _comparable(interior: Interior, rule: Rule, states: int | None) -> Interior:
    """With the `squares` in place of the bands, unless the ports are too many."""
    triangles, _, G, H = interior
    if G is None or H is None or states is None:
        return interior
    inputs, outputs, levels = G.shape[-1], H.shape[-1], rule.depth + 1
    if inputs * outputs > (_WIDE * max(states, 20)) ** 2:
        return interior
    block = np.ones((outputs // levels, inputs // levels))
    squares = H.mT @ G
    squares *= np.kron(np.sqrt(_meetings(rule.depth)), block)
    return Interior(triangles, squares)


def energies_inside(
    interiors: list[Interior], rule: Rule
) -> Float[Array, "cells parts"]:
    """The energy of the first, and of each other one's difference from it."""
    triangles, squares, G, H = map(list, zip(*interiors, strict=True))
    inside = gaps(triangles, (1, 2, 3, 4))
    if squares[0] is not None:
        return inside + gaps(squares, (1, 2, 3))
    return inside if G[0] is None else inside + _by_gramians(G, H, rule)


class Known(NamedTuple):
    """A system's cells that have been crossed already.

    Cells that are never halved have no bands, and so need no `interior` to be kept.
    """

    steps: Steps
    interior: Interior | None = None


def cross_together(
    parts: tuple[Dynamics, ...],
    starts: Array,
    ends: Array,
    rule: Rule,
    rough: Array,
    known: Known | None = None,
    to_keep: bool = False,
) -> tuple[list[Steps], list[Interior]]:
    """Each part's cells, of which the first part's may be `known`.

    Cells `to_keep` hold on to their bands, whose squares could take far more room.
    """

    def read(alike: tuple[Dynamics, ...], name: str, *shares: np.ndarray) -> list:
        values_of = short_steps(alike[0], starts, ends, rule, np.concatenate(shares))[1]
        values = [values_of(getattr(part, name)) for part in alike]
        together = xp.concatenate(values, axis=2) if alike[1:] else values[0]
        return list(
            xp.split(together, np.cumsum([len(x) for x in shares[:-1]]).tolist())
        )

    width = shortest_width(ends - starts, parts[0].length, rule)
    steps, interiors, states = [], [], None if to_keep else parts[0].order
    if known is not None and known.interior is not None:
        steps, interiors = [known.steps], [_comparable(known.interior, rule, states)]
    elif known is not None:
        A, B, C = (read(parts[:1], *each)[0] for each in _FOR_TRIANGLES.items())
        steps, interiors = [known.steps], [Interior(_triangles(A, B, C, width, rule))]
    # Parts of one size are crossed as one long batch, which keeps the program short.
    for _, group in groupby(parts[len(steps) :], lambda part: part.order):
        count = len(alike := tuple(group))
        crossing, interior = cross_with_interior(
            functools.partial(read, alike),
            xp.tile(width, (count, 1, 1)),
            rule,
            states,
            xp.tile(rough, count),
        )
        whole = crossing.steps(rule)
        for k in range(count):
            share = slice(k * len(ends), (k + 1) * len(ends))
            steps.append(at(whole, share))
            interiors.append(at(interior, share))
    return steps, interiors


def without_highest_moment(bands: Array, rule: Rule, rough: Array) -> Array:
    """The bands, with the last Legendre moment dropped in the `rough` cells."""
    columns = bands.shape[-1]
    highest = np.arange(columns) >= columns - columns // rule.moments
    return bands * ~(rough[:, None, None] & highest)


def with_fewer_moments(steps: Steps, rule: Rule, moments: int) -> Steps:
    """The steps that a rule of so many `moments` would have given."""

    def leading(factor: Array) -> Array:
        rows = factor.shape[:-1]
        bands = factor.reshape(*rows, rule.depth + 1, rule.moments, -1)
        return bands[..., :moments, :].reshape(*rows, -1)

    return Steps(steps.F, leading(steps.G), leading(steps.H))


def _triangles(A: Array, B: Array, C: Array, width: Array, rule: Rule) -> Array:
    """Samples of the impulse response, weighted so that their squares add up."""
    twice_mean, tilt = A[0] + A[1], A[1] - A[0]
    lags, offsets = (np.repeat(x, B.shape[-1]) for x in (_LAGS, _OFFSETS))
    impulses = B.transpose(1, 2, 3, 0, 4).reshape(*B.shape[1:4], -1)

    def horner(states: Array, factors: Array) -> tuple[Array, None]:
        return impulses + (twice_mean @ states) * (width * factors), None

    orders = np.arange(_TAYLOR_TERMS, 0, -1)[:, None]
    states = scan(horner, impulses, lags / (2 * orders))[0]
    states = states + (tilt @ states) * (width * 3**0.5 * lags * offsets)
    states = states.reshape(*B.shape[1:4], len(B), -1).transpose(3, 0, 1, 2, 4)
    responses = (C @ states) * (width * np.sqrt(_WEIGHTS)[:, None, None, None, None])
    return xp.moveaxis(mix(_summing(rule), xp.moveaxis(responses, 1, 0)), 2, 0)


@remembered
def _summing(rule: Rule) -> np.ndarray:
    """Rows whose squares sum a sampled square over all the shortest steps."""
    count = 2**rule.depth
    if count == rule.samples:
        return np.eye(count)
    weights = shifting(rule, 0, GAUSS - 0.5 / count)
    return np.sqrt(sum_rule(count, 1 / count))[:, None] * weights


@remembered
def _meetings(depth: int) -> Float[np.ndarray, "3 levels levels"]:
    """How often two bands meet in a cell: at each multiple of the longer's length."""
    counts = [
        sum_rule(2 ** (depth - k) - 1, 2.0 ** (k - depth)) for k in range(depth + 1)
    ]
    levels = np.arange(depth + 1)
    return np.transpose(counts)[:, np.maximum.outer(levels, levels)]


def _by_gramians(
    G: list[Array], H: list[Array], rule: Rule
) -> Float[Array, "cells parts"]:
    """`‖Hᵀ G‖² = ⟨H Hᵀ, G Gᵀ⟩`, for each pair of bands that meet."""
    meetings, levels = _meetings(rule.depth), rule.depth + 1
    sizes = [part.shape[-2] for part in G]

    def gramians(bands: list[Array]) -> Float[Array, "cells 3 levels n n"]:
        joint = stacked(*bands)
        joint = xp.moveaxis(joint.reshape(*joint.shape[:3], levels, -1), 3, 2)
        return joint @ joint.mT

    reached, seen = gramians(G), gramians(H)
    met = meetings @ reached.reshape(*reached.shape[:3], -1)
    products = met.reshape(seen.shape) * seen
    signs = signs_of(sizes)
    return ((signs @ products.sum(axis=(1, 2))) * signs).sum(axis=-1)


def signs_of(sizes: list[int]) -> Float[np.ndarray, "parts states"]:
    """For the first part, and its difference from each other one, the states' signs."""
    signs = -np.eye(len(sizes))
    signs[:, 0] = 1
    return np.repeat(signs, sizes, axis=1)
