"""Cells with the energy inside them: that of impulses and responses in one cell.

The triangle of such pairs is tiled by a small triangle for each shortest step, and by
the squares between the bands that meet at each inner boundary. Both vary smoothly
along the cell, so each kind is summed from three positions.
"""

import functools
from itertools import groupby

import numpy as np
from jaxtyping import Float
from scipy.special import roots_sh_jacobi

from .._base.engine import at, xp
from .._base.linalg import mix, stacked
from .._base.precision import Array
from .._sampling.dynamics import Dynamics
from .._sequences.error import gaps
from .._sequences.sequence import Steps
from .cells import STAGE_TIMES, cross_from, short_steps
from .rules import GAUSS, Rule, shifting, sum_rule

# A product rule on a step's triangle: three lags, by two positions of their middle.
_LAG, _LAG_WEIGHT = roots_sh_jacobi(3, 2, 1)
_PAIR = np.array([-1, 1]) / 12**0.5
_LAGS, _WEIGHTS = np.repeat(_LAG, 2), np.repeat(_LAG_WEIGHT, 2) / 2
_OFFSETS = np.outer(1 - _LAG, _PAIR).ravel()
_TAYLOR_TERMS = 5
# With more columns than this many times the states, Gramians are cheaper than bands.
_WIDE = 12


def cross_together(
    parts: tuple[Dynamics, ...],
    starts: Array,
    ends: Array,
    rule: Rule,
    rough: Array,
    known: Steps | None = None,
) -> tuple[list[Steps], Float[Array, "cells parts"]]:
    """Each part's cells, and in them the first's energy and the others' errors.

    `rough` cells go without their highest moment, so that comparing them with finer
    ones also shows a ringing too fast for the bands. Cells that are never halved have
    no bands, and the first part's may be `known` already.
    """
    steps, triangles, G, H = [], [], [], []
    if known is not None:
        width, (A, B, C) = _read(parts[:1], starts, ends, rule, STAGE_TIMES[:0])
        steps, triangles = [known], [_triangles(A, B, C, width, rule)]
    # Parts of one size are crossed as one long batch, which keeps the program short.
    for _, group in groupby(parts[len(steps) :], lambda part: part.order):
        alike = tuple(group)
        width, (A, B, C) = _read(alike, starts, ends, rule, STAGE_TIMES)
        crossing = cross_from(A[:6], B[:6], C[:6], width, rule)
        if rule.moments > 3:
            blunt = xp.tile(rough, len(alike))
            G_bands, H_bands = (blunted(x, rule, blunt) for x in crossing[2:])
            crossing = crossing._replace(G_bands=G_bands, H_bands=H_bands)
        shares = [slice(k * len(ends), (k + 1) * len(ends)) for k in range(len(alike))]
        triangle = _triangles(A[6:], B[6:], C[6:], width, rule)
        triangles += [triangle[:, :, share] for share in shares]
        whole = crossing.steps(rule)
        steps += [at(whole, share) for share in shares]
        if rule.depth:
            bands = crossing.G(rule, tuple(GAUSS)), crossing.H(rule, tuple(GAUSS))
            G += [bands[0][share] for share in shares]
            H += [bands[1][share] for share in shares]
    inside = gaps(triangles, (0, 1, 3, 4))
    return steps, inside + _squares(G, H, rule) if rule.depth else inside


def _read(
    alike: tuple[Dynamics, ...],
    starts: Array,
    ends: Array,
    rule: Rule,
    stages: np.ndarray,
) -> tuple[Array, tuple[Array, Array, Array]]:
    """Each coefficient at the `stages`, and then where the triangles need it."""
    middles = 0.5 + _OFFSETS
    extras = dict(A=0.5 + _PAIR, B=middles - _LAGS / 2, C=middles + _LAGS / 2)

    def read(name: str) -> tuple[Array, Array]:
        shares = np.append(stages, extras[name])
        width, values_of = short_steps(alike[0], starts, ends, rule, shares)
        values = [values_of(getattr(part, name)) for part in alike]
        return width, xp.concatenate(values, axis=2) if alike[1:] else values[0]

    (width, A), (_, B), (_, C) = map(read, extras)
    return xp.tile(width, (len(alike), 1, 1)), (A, B, C)


def blunted(bands: Array, rule: Rule, rough: Array) -> Array:
    """The `rough` cells' bands without their highest moment."""
    columns = bands.shape[-1]
    highest = np.arange(columns) >= columns - columns // rule.moments
    return bands * ~(rough[:, None, None] & highest)


def _triangles(A: Array, B: Array, C: Array, width: Array, rule: Rule) -> Array:
    """Samples of the impulse response, weighted so that their squares add up."""
    twice_mean, tilt = A[0] + A[1], A[1] - A[0]
    lags, offsets = (np.repeat(x, B.shape[-1]) for x in (_LAGS, _OFFSETS))
    impulses = B.transpose(1, 2, 3, 0, 4).reshape(*B.shape[1:4], -1)
    states = impulses
    for k in range(_TAYLOR_TERMS, 0, -1):
        states = impulses + (twice_mean @ states) * (width * lags / (2 * k))
    states = states + (tilt @ states) * (width * 3**0.5 * lags * offsets)
    states = states.reshape(*B.shape[1:4], len(B), -1).transpose(3, 0, 1, 2, 4)
    responses = (C @ states) * (width * np.sqrt(_WEIGHTS)[:, None, None, None, None])
    return mix(_summing(rule), xp.moveaxis(responses, 1, 0))


@functools.cache
def _summing(rule: Rule) -> np.ndarray:
    """Rows whose squares sum a sampled square over all the shortest steps."""
    count = 2**rule.depth
    if count == rule.samples:
        return np.eye(count)
    weights = shifting(rule, 0, GAUSS - 0.5 / count)
    return np.sqrt(sum_rule(count, 1 / count))[:, None] * weights


@functools.cache
def _meetings(depth: int) -> Float[np.ndarray, "3 levels levels"]:
    """How often two bands meet in a cell: at each multiple of the longer's length."""
    counts = [
        sum_rule(2 ** (depth - k) - 1, 2.0 ** (k - depth)) for k in range(depth + 1)
    ]
    levels = np.arange(depth + 1)
    return np.transpose(counts)[:, np.maximum.outer(levels, levels)]


def _squares(G: list[Array], H: list[Array], rule: Rule) -> Float[Array, "cells parts"]:
    meetings, levels = _meetings(rule.depth), rule.depth + 1
    inputs, outputs = G[0].shape[-1], H[0].shape[-1]
    sizes = [part.shape[-2] for part in G]
    if inputs * outputs <= (_WIDE * max(sum(sizes), 20)) ** 2:
        roots = np.kron(
            np.sqrt(meetings), np.ones((outputs // levels, inputs // levels))
        )
        return gaps([(h.mT @ g) * roots for h, g in zip(H, G, strict=True)], (1, 2, 3))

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
