"""How a cell is crossed, and the fixed weights that follow from that choice."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._base.precision import remembered

# An explicit step is stable up to about this rate times its width.
STABLE = 3.0
# From this depth on, the fastest modes live and die within a small part of a cell.
DEEP = 4
# A mode rings if it turns by this many radians before it has decayed.
LASTING = 20.0
# What is assumed where a system's speed can't be inspected.
_TRACED_DEPTH = 8
# Past this many moments, more cells are cheaper.
_MOST_MOMENTS = 24
GAUSS = (legendre.leggauss(3)[0] + 1) / 2


class Rule(NamedTuple):
    """A cell is halved `depth` times. At each level a step is known at `samples`
    positions, and its inputs and outputs by `moments` Legendre coefficients."""

    depth: int
    samples: int
    moments: int

    @classmethod
    def of(cls, depth: int, samples: int, moments: int) -> "Rule":
        """One explicit step can resolve three moments, and so needs no more."""
        return cls(depth, min(samples, 2**depth), moments if depth else min(moments, 3))

    @property
    def cost(self) -> float:
        """In explicit steps, whose six stages take the products of three doublings."""
        return self.samples * (1 + self.depth / 3)


def depth_for(stiffness: float | None, steps: float) -> int:
    """How often to halve `1 / steps` of the horizon to resolve the fastest rate.

    `stiffness` is the fastest rate times the horizon, or `None` if it is unknown.
    """
    if stiffness is None:
        return _TRACED_DEPTH
    return min(math.ceil(math.log2(max(stiffness / steps, 1.0))), 60)


def moments_for(poles: np.ndarray, width: float) -> int:
    """How many moments resolve, in cells of this width, the modes that ring.

    The longest band is half a cell, or as long as a mode lasts.
    """
    lasting = np.minimum(width / 2, 2 / np.maximum(-poles.real, 1 / width))  # pyright: ignore[reportAttributeAccessIssue]
    radians = np.max(np.abs(poles.imag) * lasting, initial=0)  # pyright: ignore[reportAttributeAccessIssue]
    return int(np.clip(np.ceil(radians / 2) + 2, 3, _MOST_MOMENTS))


def orthonormal(points: np.ndarray, count: int) -> np.ndarray:
    """The Legendre polynomials on [0, 1], one in each column."""
    norms = np.sqrt(2 * np.arange(count) + 1)
    return legendre.legvander(2 * points - 1, count - 1) * norms


@remembered
def merging(moments: int, ports: int) -> np.ndarray:
    """The moments on an interval, from those on its halves."""
    points, weights = legendre.leggauss(moments)
    points = (points + 1) / 2
    projector = orthonormal(points, moments).T * weights / 2**1.5
    halves = [projector @ orthonormal((points + k) / 2, moments) for k in (0, 1)]
    return np.kron(np.vstack(halves), np.eye(ports))


def shifting(rule: Rule, level: int, starts: np.ndarray) -> np.ndarray:
    """Weights that interpolate a level's sampled steps to others, in cells."""
    room = 1 - 2.0 ** (level - rule.depth)
    known = orthonormal(np.linspace(0, 1, rule.samples), rule.samples)
    wanted = orthonormal(starts / room if room else 0 * starts, rule.samples)
    return np.linalg.solve(known.T, wanted.T).T


@remembered
def halves(rule: Rule) -> np.ndarray:
    """For each doubling, the weights that give the two halves of the next steps."""
    nodes, lengths = np.linspace(0, 1, rule.samples), 2.0 ** np.arange(-rule.depth, 0)
    weights = [
        [shifting(rule, level, nodes * (1 - 2 * length) + lag) for lag in (0, length)]
        for level, length in enumerate(lengths)
    ]
    return np.reshape(weights, (rule.depth, 2, rule.samples, rule.samples))


@remembered
def bands_at(rule: Rule, points: tuple[float, ...], ending: bool) -> np.ndarray:
    """For each level, the weights of the steps that start, or end, at `points`."""
    return np.array(
        [
            shifting(
                rule, level, np.array(points) - ending * 2.0 ** (level - rule.depth)
            )
            for level in range(rule.depth + 1)
        ]
    )


def sum_rule(count: int, spacing: float) -> np.ndarray:
    """Weights at `GAUSS` that sum a cubic over even points round the middle."""
    outer = count * (count**2 - 1) * spacing**2 / 12 / (2 * (GAUSS[2] - 0.5) ** 2)
    return np.array([outer, count - 2 * outer, outer])
