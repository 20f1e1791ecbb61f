"""What a model does between its samples, at the times where it may do most."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial.legendre import leggauss

from .._base.engine import xp
from .._base.linalg import lagrange, ratio
from .._base.loops import scan, unless_done
from .._base.precision import Array, Scalar, epsilon, has_tracer
from .._systems.function import Function
from .._systems.system import LTVSystem
from .dynamics import tables_of
from .fixed_switches import known_switches
from .pulses import may_be_brief, surveyed
from .reading import Reading
from .samples import POINTS, Samples, entry_sizes
from .switches import switch_count, switching_times
from .tabulation import scattered

# A function is scanned at every call, at so many times, if its work is at most this.
_SCANNED, _CHEAP = 1024, 256
# A few comparisons are gates in time. Many are the activations of a network.
_GATES = 8
# In rounding errors of time: how far from a node a time still counts as on it.
_ON_NODE = 16
# A smooth function that strays this far from its quartics has been aliased.
_ALIASED = 4e-3
_GAUSS_POINTS = 3


class Special(NamedTuple):
    """The knots of a model's tables and the pulses of its functions, or infinity."""

    model: LTVSystem
    times: Float[Array, " times"]
    has_functions: bool

    @classmethod
    def of(cls, model: LTVSystem, most_work: float = _CHEAP) -> "Special":
        """Functions that take more work than this are not scanned."""
        tables_of(model, reading := Reading(model.t0, model.t1))
        found = [np.array(model.breakpoints), *reading.seams]
        for function in reading.functions:
            found += _pulses(function, model.t0, model.t1, most_work)
        return cls(model, xp.concatenate(found), bool(reading.functions))

    def lie_on_nodes(self, times: Float[Array, "points cells"]) -> Bool[Array, ""]:
        """Whether none lies inside one of the cells that have these sample `times`."""
        cell, slack, times = (
            _cell_of(self.times, times),
            _slack(times),
            xp.asarray(times),
        )
        starts, ends = times[0, cell] + slack, times[-1, cell] - slack
        return ~((starts < self.times) & (self.times < ends)).any()

    def strays(
        self, samples: Samples, times: Float[Array, "points cells"]
    ) -> Float[Array, "2"]:
        """The model's `deviations`, or zeros where two grids would show them."""
        if not (len(self.times) or self.has_functions):
            return xp.zeros(2)
        is_smooth = self.lie_on_nodes(times)

        def measured(_: Array) -> Array:
            found = xp.stack(
                deviations(self.model, self.times, samples, xp.asarray(times))
            )
            return xp.where(is_smooth & (found[1] < _ALIASED), 0, found)

        return unless_done(is_smooth & (not self.has_functions), measured, xp.zeros(2))


def _pulses(function: Function, t0: float, t1: float, most_work: float) -> list[Array]:
    found: list[Array] = [known_switches(function, t0, t1)]
    moving = list(map(has_tracer, function.closed_over))
    if any(moving) and 0 < switch_count(function, moving) <= _GATES:
        found.append(switching_times(function, moving, t0, t1))
    if function.program.work <= most_work and may_be_brief(function):
        found.append(surveyed(function, scattered(t0, t1, 13), t0, t1, _SCANNED).stops)
    return found


def deviations(
    model: LTVSystem,
    special: Array,
    samples: Samples,
    times: Float[Array, "points cells"],
) -> tuple[Scalar, Scalar]:
    """How far the coefficients stray from the quartics through their `samples`.

    The first is the root mean square of the deviation's means over the cells, and the
    second that of the deviation itself. Both are relative, for the worst entry.
    """
    starts, widths = xp.asarray(times[0]), xp.asarray(times[-1] - times[0])
    edges = xp.sort(xp.concatenate([special, starts, times[-1, -1:]]))
    edges = xp.clip(edges, starts[0], times[-1, -1])
    cell, halves = _cell_of(edges[:-1], times), xp.diff(edges) / 2
    values, is_real = samples.side_by_side(), halves > _slack(times)
    sizes = entry_sizes(values)

    def add(sums: tuple[Any, Any], rule: tuple[Array, Array]) -> tuple[tuple, None]:
        """One of Gauss's points, in each stretch between two edges."""
        ts, weights = edges[:-1] + halves * (1 + rule[0]), rule[1] * halves * is_real
        # A jump lies in a gap of a few rounding errors between two cells.
        weights = weights * (ts <= times[-1, cell])
        shares = lagrange(ratio(ts - starts[cell], widths[cell]), POINTS)
        smooth = sum(
            x[:, None, None, None] * y[cell]
            for x, y in zip(shares.T, values, strict=True)
        )
        gaps = Samples.read(model, ts[None]).side_by_side()[0] - smooth
        weights = weights[:, None, None, None]
        gaps = xp.where(gaps * weights == 0, 0, gaps / sizes)
        return (
            sums[0].at[cell].add(weights * gaps),
            sums[1] + (weights * gaps**2).sum(0),
        ), None

    (by_cell, whole), _ = scan(add, (0 * values[0], 0 * sizes), leggauss(_GAUSS_POINTS))
    means = xp.tensordot(ratio(1.0, widths), by_cell**2, 1)
    return xp.sqrt(means.max() / widths.sum()), xp.sqrt(whole.max() / widths.sum())


def _slack(times: Array) -> Scalar:
    return _ON_NODE * epsilon() * xp.abs(times).max()


def _cell_of(ts: Array, times: Float[Array, "points cells"]) -> Array:
    return xp.maximum(xp.searchsorted(times[0], ts, "right") - 1, 0)
