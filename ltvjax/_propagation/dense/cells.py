"""Scaling and squaring for time-varying systems: the one kernel that moves states.

Over a step short enough for the fastest rate, an explicit Runge-Kutta step gives the
transition matrix. As a function of where the step starts, that matrix is as smooth
as the coefficients, however stiff they are. So a few samples of it are enough, and
each doubling of the step interpolates them (Ying and Candès, "The phase flow
method", 2006). The cost grows with the logarithm of the stiffness, and consists of
matrix products only.

Inputs and outputs are carried as Legendre moments. Keeping the far half of every
doubling apart, as a band, grades them toward the node, where the fast modes live.
Two systems crossed by one rule share their columns, so their rows can be stacked.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import diffrax
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._engine import each, engine, kernel, rounding, scan, xp
from ..._linalg import beside, mix, plus_at_right, plus_identity, widened
from ..._sampling.dynamics import Dynamics
from ..._sequences.sequence import Sequence, Steps
from .rules import Rule, bands_at, halves, merging, orthonormal

_Family = TypeVar("_Family")

_TABLEAU = diffrax.Tsit5.tableau
STAGE_TIMES = np.append(0.0, _TABLEAU.c)[:6]
_STAGE_WEIGHTS = np.asarray(_TABLEAU.b_sol)[:6]


class Crossing(NamedTuple):
    """Cells, with the bands that make up `G` and `H` wherever in a cell they lie."""

    F: Float[Array, "cells n n"]
    G_whole: Float[Array, "cells n inputs"]
    G_bands: Float[Array, "levels samples cells n inputs"]
    H_bands: Float[Array, "levels samples cells n outputs"]

    def G(self, rule: Rule, points: tuple[float, ...]) -> Float[Array, "cells at n k"]:
        return _gathered(bands_at(rule, points, True), self.G_bands)

    def H(self, rule: Rule, points: tuple[float, ...]) -> Float[Array, "cells at n k"]:
        return _gathered(bands_at(rule, points, False), self.H_bands)

    def steps(self, rule: Rule) -> Steps:
        return Steps(self.F, self.G(rule, (1.0,))[:, 0], self.H(rule, (0.0,))[:, 0])


def _gathered(weights: np.ndarray, bands: Array) -> Array:
    levels, samples, cells, n, columns = bands.shape
    mixed = weights @ bands.reshape(levels, samples, -1)
    mixed = mixed.reshape(levels, -1, cells, n, columns).transpose(2, 1, 3, 0, 4)
    return mixed.reshape(cells, -1, n, levels * columns)  # pyright: ignore[reportReturnType]


def short_steps(
    dynamics: Dynamics, starts: Array, ends: Array, rule: Rule, shares: np.ndarray
) -> tuple[Float[Array, "cells 1 1"], Callable[[Any], Array]]:
    """The width of the shortest steps, and a table's values at `shares` of each sample.

    Even an empty cell gets a trace of width, where a square root has a derivative.
    """
    count = 2**rule.depth
    fractions = (np.linspace(0, count - 1, rule.samples)[:, None] + shares) / count
    starts, ends = starts[:, None], ends[:, None]
    times = dynamics.inside(starts + (ends - starts) * fractions.ravel(), starts, ends)

    def read(table: Any) -> Float[Array, "shares samples cells i j"]:
        values = table(times)
        values = values.reshape(len(times), *fractions.shape, *values.shape[2:])
        return values.transpose(2, 1, 0, 3, 4)

    width = (ends - starts + rounding() ** 2 * dynamics.length) / float(count)
    return width[:, None], read


def runge_kutta(
    slope: Callable[[int, Array], Array], first_slope: Array, width: Array
) -> Array:
    """The change over one Tsit5 step. `slope` gets a stage and the change so far."""
    slopes: Any = np.empty((6, *first_slope.shape)) if engine().on_host else [None] * 6
    slopes[0] = first_slope

    def change(weights: Any) -> Array:
        total = mix(np.asarray(weights), slopes[: len(weights)])
        total *= width
        return total

    for stage in range(1, 6):
        slopes[stage] = slope(stage, change(_TABLEAU.a_lower[stage - 1]))
    return change(_STAGE_WEIGHTS)


def doubled(
    first: _Family, join: Callable[[_Family, _Family], tuple[_Family, Any]], rule: Rule
) -> tuple[_Family, Any]:
    """The whole cell from its shortest steps, and what each `join` set aside."""

    def double(family: _Family, weights: Array) -> tuple[_Family, Any]:
        return join(*(jax.tree.map(lambda x, w=w: mix(w, x), family) for w in weights))

    whole, aside = scan(double, first, halves(rule))
    return jax.tree.map(lambda samples: samples[0], whole), aside


def cross(dynamics: Dynamics, starts: Array, ends: Array, rule: Rule) -> Crossing:
    width, read = short_steps(dynamics, starts, ends, rule, STAGE_TIMES)
    return cross_from(*map(read, (dynamics.A, dynamics.B, dynamics.C)), width, rule)  # pyright: ignore[reportCallIssue]


def cross_from(A: Array, B: Array, C: Array, width: Array, rule: Rule) -> Crossing:
    """As `cross`, given the coefficients at the stages of the shortest steps."""
    merge_G, merge_H = (merging(rule.moments, k) for k in (B.shape[-1], C.shape[-2]))

    def join(early: tuple[Array, ...], late: tuple[Array, ...]) -> tuple[tuple, tuple]:
        # `X` is the transition matrix less the identity, which keeps short steps exact.
        (X1, G1, H1), (X2, G2, H2) = early, late
        G1, H2 = G1 + X2 @ G1, H2 + X1.mT @ H2
        whole = X1 + X2 + X2 @ X1, beside(G1, G2) @ merge_G, beside(H1, H2) @ merge_H
        return whole, (G1, H2)

    first = _first_step(A, B, C, width, rule.moments)
    (X, G, _), far = doubled(first, join, rule)
    bands = (
        xp.concatenate([near[None], far[k]]) if rule.depth else near[None]
        for k, near in enumerate(first[1:])
    )
    return Crossing(X + np.eye(X.shape[-1], dtype=bool), G, *bands)


def _first_step(
    A: Array, B: Array, C: Array, width: Array, moments: int
) -> tuple[Array, Array, Array]:
    """One step for the transition matrix and both sets of moments."""
    known = min(moments, 3)
    basis, sights = orthonormal(STAGE_TIMES, known), [C[0]]
    inputs = beside(*(B * basis[:, k, None, None, None, None] for k in range(known)))
    inputs = inputs / xp.sqrt(width)

    n = A.shape[-1]

    def slope(stage: int, change: Array) -> Array:
        state = plus_identity(change)
        sights.append(C[stage] @ state[..., :n])
        return plus_at_right(A[stage] @ state, inputs[stage])

    both = runge_kutta(slope, beside(A[0], inputs[0]), width)
    X, G = both[..., :n], both[..., n:]
    H = mix(basis.T * _STAGE_WEIGHTS, xp.stack(sights)) * xp.sqrt(width)
    H = beside(*(moment.mT for moment in H))
    return X, *(widened(x, x.shape[-1] // known * moments) for x in (G, H))  # pyright: ignore[reportReturnType]


def work_of(dynamics: Dynamics, rule: Rule) -> int:
    """About how many numbers it takes to cross one cell."""
    n = dynamics.order
    return 4 * rule.samples * n * (n + rule.moments * (rule.depth + 1))


def sampling_rule(depth: int, moments: int = 3) -> Rule:
    """Enough for finding bases, which forgive small errors."""
    return Rule.of(depth, samples=3, moments=moments)


@kernel
def sample(dynamics: Dynamics, nodes: Float[Array, " nodes"], rule: Rule) -> Sequence:
    """Cross every cell of the grid. A repeated node gives a cell that does nothing."""
    steps = each(
        lambda edges, dynamics: cross(dynamics, *edges, rule).steps(rule),  # pyright: ignore[reportCallIssue]
        (nodes[:-1], nodes[1:]),
        work_of(dynamics, rule),
        dynamics,
    )
    return steps.between(dynamics.start, dynamics.end)
