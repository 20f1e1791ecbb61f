"""A system's coefficients at five times in each cell of a fixed grid.

This is all that a loss reads of a model. The five are Lobatto's points, which include
the ends of the cell, so a jump anywhere in it shows in the quartic through them.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from .._base.engine import HOST, running_on, to_engine, xp
from .._base.linalg import adjoint, inverse, mix, ratio, widened
from .._base.precision import Array, as_array, epsilon, has_tracer
from .._base.spline import FEW_FOR_PRODUCT, through
from .._systems.coefficients import Coefficient
from .._systems.discrete import DiscreteSystem
from .._systems.period import repeats_of
from .._systems.sampled import Sampled
from .._systems.schedule import with_one
from .._systems.system import LTVSystem
from .dynamics import Dynamics, tables_of
from .reading import Reading, values_at
from .steps import to_sequence
from .tables import Fixed, Table, Weighted

POINTS = (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2
_SERIES = np.linalg.inv(legendre.legvander(2 * POINTS - 1, len(POINTS) - 1))
# In rounding errors of time: how far a jump that was found may lie from the true one.
_BESIDE = 128
# A change across such a gap that is this share of the coefficient is a jump.
_JUMP = 1e-4


class Samples(NamedTuple):
    """With `E` solved away. A discrete system has one point in each of its steps."""

    A: Float[Array, "points cells n _"]
    B: Float[Array, "points cells n m"]
    C: Float[Array, "points cells p n"]
    start: Float[Array, "n initial"]
    end: Float[Array, "n final"]

    @classmethod
    def of(cls, dynamics: Dynamics, times: Float[Array, "points cells"]) -> "Samples":
        tables = dynamics.A, dynamics.B, dynamics.C
        A, B, C = (table(times[..., None])[:, :, 0] for table in tables)
        return cls(A, B, C, dynamics.start, dynamics.end)

    @classmethod
    def between(cls, dynamics: Dynamics, nodes: Float[Array, " nodes"]) -> "Samples":
        """Just inside each cell, since any node may be a jump."""
        starts, ends = nodes[:-1, None], nodes[1:, None]
        times = dynamics.inside(starts + (ends - starts) * POINTS.view(), starts, ends)
        tables = dynamics.A, dynamics.B, dynamics.C
        A, B, C = (table(times).swapaxes(0, 1) for table in tables)
        return cls(A, B, C, dynamics.start, dynamics.end)

    @classmethod
    def read(cls, system: LTVSystem, times: Float[Array, "points cells"]) -> "Samples":
        """Straight from the system, with none of the probing that `to_dense` does."""
        reading = _ReadingOnce(system.t0, system.t1, system.breakpoints)
        *tables, E, start, end = tables_of(system, reading)
        A, B, C = (table(times) for table in tables)
        if E is not None:
            undo = inverse(E.value if isinstance(E, Fixed) else E(times))
            A, B = undo @ A, undo @ B
        return cls(A, B, C, start, end)

    @classmethod
    def weighted(
        cls, signals: Float[Array, "points cells terms"], terms: tuple[Array, ...]
    ) -> "Samples":
        """Of a plant: `M = Σ signals[i] M[i]`, for the `terms` of `A`, `B` and `C`."""
        A, B, C = (mix(signals[..., : len(x)], x) for x in terms)
        return cls(A, B, C, terms[0][0, :, :0], terms[0][0, :, :0])

    @classmethod
    def stepped(cls, system: DiscreteSystem) -> "Samples":
        A, B, H, start, end = to_sequence(system)
        return cls(A[None], B[None], adjoint(H)[None], start, end)

    def at(self, name: str, fractions: np.ndarray) -> Float[Array, "*shares cells i j"]:
        """One coefficient at the same `fractions` of every cell."""
        weights = legendre.legvander(2 * fractions - 1, len(POINTS) - 1) @ _SERIES
        return mix(weights, getattr(self, name))

    def turns(self, widths: Float[Array, " cells"]) -> Float[Array, " cells"]:
        """About the largest `|λ| h` at the ends of each cell, from `tr(Aᵏ) = Σ λᵏ`.

        Traces don't depend on the coordinates. They are halved for conjugate pairs,
        and the sixth and the eighth hardly ever cancel together.
        """
        step = self.A[:: len(POINTS) - 1] * widths[:, None, None]
        second = step @ step
        fourth = second @ second
        traces = (fourth * xp.stack([second, fourth]).mT).sum((3, 4))
        roots = 1 / np.array([6.0, 8.0])[:, None, None]
        return ((xp.abs(traces) / 2) ** roots).max(axis=(0, 1))

    def roughness(self) -> Float[Array, " cells"]:
        """The quartic term in each cell, against the size of its row or its column."""
        values = self.side_by_side()
        tail = xp.abs(mix(_SERIES[-1], values))
        return ratio(tail, xp.maximum(entry_sizes(values), tail)).max(axis=(1, 2, 3))

    def side_by_side(self) -> Float[Array, "points cells 3 n _"]:
        """`A`, `B` and `Cᵀ`. In one array, they cost a third as much to compile."""
        tables = self.A, self.B, self.C.mT
        width = max(x.shape[-1] for x in tables)
        return xp.stack([widened(x, width) for x in tables], axis=2)


def entry_sizes(values: Float[Array, "points cells 3 n k"]) -> Float[Array, "3 n k"]:
    """For each entry, the size of its row or of its column, whichever is less."""
    sizes = xp.abs(values[len(POINTS) // 2]).max(axis=0)
    rows, columns = sizes.max(2, keepdims=True), sizes.max(1, keepdims=True)
    return xp.minimum(rows, columns) + epsilon() ** 0.5 * rows.max(1, keepdims=True)


class _ReadingOnce(Reading):
    """For tables that are called once, at many times."""

    def table(self, coefficient: Coefficient, name: str) -> Table:
        """On a few known knots, the interpolants of unit samples are found beforehand.

        That leaves one product, which is far less to compile than a spline's gradient.
        """
        if isinstance(coefficient, Sampled) and not repeats_of(
            coefficient, self.t0, self.t1
        ):
            ts, values, kind = (
                coefficient.ts,
                coefficient.values,
                coefficient.interpolation,
            )
            if has_tracer(values) and not has_tracer(ts) and len(ts) <= FEW_FOR_PRODUCT:
                with running_on(HOST):
                    units = through(np.asarray(ts, float), np.eye(len(ts)), kind)
                return Weighted(jax.tree.map(as_array, units), values)
        return super().table(coefficient, name)


def sample_times(
    nodes: np.ndarray, jumps: np.ndarray
) -> Float[np.ndarray, "points cells"]:
    """Neighbouring cells share a time, except at the ends and at the `jumps`."""
    margins = _margin(nodes) * np.isin(nodes, jumps)
    margins[np.isin(nodes, nodes[[0, -1]])] = _margin(nodes) / _BESIDE * 8
    times = nodes[:-1] + np.diff(nodes) * POINTS[:, None]
    last = nodes[1:] - margins[1:]
    return np.minimum(np.maximum(times, nodes[:-1] + margins[:-1]), last)


def signals_at(
    schedule: Any, times: Any, cells: int
) -> Float[Array, "points cells terms"]:
    """A plant's weights `[1, p]`. A discrete one has no `times`, but a row a step."""
    weights = with_one(schedule)
    if callable(weights):
        return values_at(weights, times.ravel(), "p").reshape(*times.shape, -1)
    points = 1 if times is None else len(times)
    return xp.broadcast_to(to_engine(weights), (points, cells, weights.shape[-1]))


def jumps_among(dynamics: Dynamics, edges: np.ndarray) -> np.ndarray:
    """Those of a known system's corners at which a coefficient is not continuous."""
    if not len(inner := edges[1:-1]):
        return inner
    sides = inner + _margin(edges) * np.array([[-3], [-1], [1], [3]])
    found = np.zeros(len(inner), bool)
    for values in Samples.of(dynamics, sides)[:3]:
        before, across, after = np.abs(np.diff(values, axis=0))
        jump_sizes = across - 2 * (before + after)
        found |= (jump_sizes > _JUMP * np.abs(values).max(axis=(0, 1))).any(axis=(1, 2))
    return inner[found]


def _margin(nodes: np.ndarray) -> float:
    return _BESIDE * epsilon() * np.abs(nodes).max()
