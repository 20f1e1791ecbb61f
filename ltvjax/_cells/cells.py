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

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from .._base.batches import each
from .._base.compiling import kernel
from .._base.doubling import doubled
from .._base.engine import rounding, xp
from .._base.linalg import (
    all_times,
    beside,
    chained,
    mix,
    mix_leading,
    plus_at_right,
    plus_identity,
    widened,
)
from .._base.loops import lean_scan
from .._base.precision import Array
from .._base.trees import assigned, at
from .._sampling.dynamics import Dynamics
from .._sequences.sequence import Sequence, Steps
from .rules import Rule, bands_at, halves, merging, orthonormal

_Family = TypeVar("_Family")

# Tsitouras's fifth-order pair (2011), which is diffrax's `Tsit5`.
STAGE_TIMES = np.array([0.0, 0.161, 0.327, 0.9, 0.9800255409045097, 1.0])
_ROWS = [
    [],
    [0.161],
    [-0.008480655492356989, 0.335480655492357],
    [2.8971530571054935, -6.359448489975075, 4.3622954328695815],
    [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525],
    [
        5.86145544294642,
        -12.92096931784711,
        8.159367898576159,
        -0.071584973281401,
        -0.028269050394068383,
    ],
    [
        0.09646076681806523,
        0.01,
        0.4798896504144996,
        1.379008574103742,
        -3.290069515436081,
        2.324710524099774,
    ],
]
_COUPLING = np.array([row + [0.0] * (6 - len(row)) for row in _ROWS[:6]])
STAGE_WEIGHTS = np.array(_ROWS[6])


class Crossing(NamedTuple):
    """Cells, with the bands that make up `G` and `H` wherever in a cell they lie.

    `X` is the increment of a cell's transition, `F − I`.
    """

    X: Float[Array, "cells n n"]
    G_whole: Float[Array, "cells n inputs"]
    G_bands: Float[Array, "levels samples cells n inputs"]
    H_bands: Float[Array, "levels samples cells n outputs"]
    X_shortest: Float[Array, "samples cells n n"]

    @property
    def F(self) -> Float[Array, "cells n n"]:
        return self.X + np.eye(self.X.shape[-1], dtype=bool)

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
    return mixed.reshape(cells, -1, n, levels * columns)


def fractions_of(rule: Rule, shares: np.ndarray) -> Float[np.ndarray, "samples shares"]:
    """Where in a cell lie these `shares` of each sampled shortest step."""
    count = 2**rule.depth
    return (np.linspace(0, count - 1, rule.samples)[:, None] + shares) / count


def shortest_width(widths: Array, length: Any, rule: Rule) -> Float[Array, "cells 1 1"]:
    """Even an empty cell gets a trace of width, so that its root has a derivative."""
    return (widths + rounding() ** 2 * length).reshape(-1, 1, 1) / 2.0**rule.depth


def short_steps(
    dynamics: Dynamics, starts: Array, ends: Array, rule: Rule, shares: np.ndarray
) -> tuple[Float[Array, "cells 1 1"], Callable[[Any], Array]]:
    """The width of the shortest steps, and a table's values at `shares` of each."""
    fractions = fractions_of(rule, shares)
    starts, ends = starts[:, None], ends[:, None]
    times = dynamics.inside(starts + (ends - starts) * fractions.ravel(), starts, ends)

    def read(table: Any) -> Float[Array, "shares samples cells i j"]:
        values = table(times)
        values = values.reshape(len(times), *fractions.shape, *values.shape[2:])
        return values.transpose(2, 1, 0, 3, 4)

    return shortest_width(ends - starts, dynamics.length, rule), read


def runge_kutta(
    slope: Callable[[Any, Array], tuple[Array, Any]],
    stages: Any,
    shape: tuple[int, ...],
    width: Array,
) -> tuple[Array, Any]:
    """The change `h Σ bᵢ kᵢ` over one Tsit5 step, and what `slope` set aside.

    `slope` gets a stage's row of `stages` and the change so far, `h Σ aᵢⱼ kⱼ`. It
    returns `kᵢ` first. As a loop, the stages are compiled once.
    """

    def stage(slopes: Array, item: tuple) -> tuple[Array, Any]:
        index, weights, own = item
        new, aside = slope(own, mix_leading(weights, slopes, index) * width)
        return assigned(slopes, index, new), aside

    slopes, aside = lean_scan(
        stage, xp.zeros((6, *shape)), (np.arange(6), _COUPLING.view(), stages)
    )
    return mix(STAGE_WEIGHTS.view(), slopes) * width, aside


def whole_cell(
    first: _Family, join: Callable[[_Family, _Family], tuple[_Family, Any]], rule: Rule
) -> tuple[_Family, Any]:
    """The cell from the samples of its shortest steps, and what each `join` set aside.

    The two halves of each longer step are interpolated from the samples.
    """

    def interpolated(family: _Family, weights: Array) -> tuple[_Family, _Family]:
        early, late = (jax.tree.map(functools.partial(mix, w), family) for w in weights)
        return early, late

    whole, aside = doubled(
        first, lambda a, b, _: join(a, b), halves(rule), interpolated
    )
    return at(whole, 0), aside


def cross(dynamics: Dynamics, starts: Array, ends: Array, rule: Rule) -> Crossing:
    width, read = short_steps(dynamics, starts, ends, rule, STAGE_TIMES)
    return cross_from(read(dynamics.A), read(dynamics.B), read(dynamics.C), width, rule)


def cross_from(A: Array, B: Array, C: Array, width: Array, rule: Rule) -> Crossing:
    """As `cross`, given the coefficients at the stages of the shortest steps."""
    first = first_step(A, B, C, width, rule.moments)
    (X, G, _), far = whole_cell(
        first, functools.partial(join, moments=rule.moments), rule
    )
    bands = (
        xp.concatenate([near[None], far[k]]) if rule.depth else near[None]
        for k, near in enumerate(first[1:])
    )
    return Crossing(X, G, *bands, X_shortest=first[0])


def reach_of(crossing: Crossing, rule: Rule) -> Float[Array, "cells n"]:
    """The diagonal of what each cell adds to `P`, from `ΔP = F₂ ΔP₁ F₂ᵀ + ΔP₂`.

    It uses no moments, so what `G Gᵀ` lacks of it is what the bands failed to resolve.
    """

    def both(early: tuple, late: tuple) -> tuple[tuple, None]:
        (X1, P1), (X2, P2) = early, late
        F2 = X2 + np.eye(X2.shape[-1], dtype=bool)
        return (chained(X1, X2), F2 @ P1 @ F2.mT + P2), None

    G = crossing.G_bands[0]
    (_, P), _ = whole_cell((crossing.X_shortest, G @ G.mT), both, rule)
    return xp.diagonal(P, axis1=-2, axis2=-1)


def join(early: tuple, late: tuple, moments: int) -> tuple[tuple, tuple]:
    """Two steps `(X, G, H)` as one, and the far bands `F₂ G₁` and `F₁ᵀ H₂`.

    `F = F₂ F₁` is kept as `X = F − I`, which keeps short steps exact. `H` is optional.
    """
    (X1, G1, H1), (X2, G2, H2) = early, late

    def merged(first: Array, second: Array) -> Array:
        weights = merging(moments, first.shape[-1] // moments)
        return all_times(beside(first, second), weights)

    G1, H2 = G1 + X2 @ G1, None if H1 is None else H2 + X1.mT @ H2
    H = None if H1 is None or H2 is None else merged(H1, H2)
    return (chained(X1, X2), merged(G1, G2), H), (G1, H2)


def first_step(
    A: Array, B: Array, C: Array | None, width: Array, moments: int
) -> tuple[Any, ...]:
    """One Tsit5 step of `[Φ, G]' = A [Φ, G] + [0, B ℓ]`, and `H = ∫ Φᵀ Cᵀ ℓ`.

    `ℓ(t)` are the step's Legendre polynomials. It returns `Φ − I`, `G` and `H`.
    """
    known, n = min(moments, 3), A.shape[-1]
    basis = orthonormal(STAGE_TIMES, known)
    inputs = B[..., None, :] * (
        basis[:, None, None, None, :, None] / xp.sqrt(width)[..., None]
    )
    inputs = inputs.reshape(*B.shape[:-1], -1)

    def slope(stage: tuple, change: Array) -> tuple[Array, Any]:
        (A, inputs, C), state = stage, plus_identity(change)
        seen = None if C is None else C @ state[..., :n]
        return plus_at_right(A @ state, inputs), seen

    shape = *A.shape[1:-1], n + inputs.shape[-1]
    both, outputs = runge_kutta(slope, (A, inputs, C), shape, width)
    X, G = both[..., :n], widened(both[..., n:], B.shape[-1] * moments)
    if C is None:
        return X, G, None
    H = mix(basis.T * STAGE_WEIGHTS, outputs) * xp.sqrt(width)
    H = H.transpose(1, 2, 4, 0, 3).reshape(*X.shape[:-1], -1)
    return X, G, widened(H, C.shape[-2] * moments)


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

    def cells(edges: tuple[Array, Array], dynamics: Dynamics) -> Steps:
        return cross(dynamics, *edges, rule).steps(rule)

    steps = each(cells, (nodes[:-1], nodes[1:]), work_of(dynamics, rule), dynamics)
    return steps.between(dynamics.start, dynamics.end)


@kernel
def sample_with_increments(
    dynamics: Dynamics, nodes: Float[Array, " nodes"], rule: Rule
) -> tuple[Sequence, Float[Array, "cells n n"]]:
    """`sample`, and each cell's `F − I`, whose digits a slow mode needs."""

    def cells(edges: tuple[Array, Array], dynamics: Dynamics) -> tuple[Steps, Array]:
        crossing = cross(dynamics, *edges, rule)
        return crossing.steps(rule), crossing.X

    steps, X = each(cells, (nodes[:-1], nodes[1:]), work_of(dynamics, rule), dynamics)
    return steps.between(dynamics.start, dynamics.end), X
