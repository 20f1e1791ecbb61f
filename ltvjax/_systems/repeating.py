"""Coefficients that repeat outside one period."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ScalarLike

from .._base.engine import HOST, running_on, to_engine
from .._base.precision import as_array, epsilon, has_tracer, namespace_of
from .._base.spline import through
from .coefficients import Affine, Composite, Constant, layout_of, replace
from .sampled import Sampled, has_fixed_knots, wrapped

# With so many more knots on each side, a spline is the periodic one to ten digits.
_BEYOND = 18
# Ends that differ by less than this share of each entry's size agree.
_AGREE = 1e-6


class Repeated(Composite):
    """A function that is asked only for times of its own period."""

    period: tuple[float, float] = eqx.field(static=True)

    def combine(self, *values: Any) -> Array:
        return values[0]

    def __call__(self, t: ScalarLike) -> Any:
        return self.sources[0](wrapped(t, *self.period)[()])


def repeating(coefficient: Any, t0: float, t1: float) -> Any:
    match coefficient:
        case None | Constant():
            return coefficient
        case Affine():
            return replace(coefficient, weights=repeating(coefficient.weights, t0, t1))
        case Sampled():
            return replace(_joined(coefficient, t0, t1), _period=(t0, t1))
        case Repeated() if coefficient.period == (t0, t1):
            return coefficient
    return Repeated((coefficient,), layout_of(coefficient), (t0, t1))


def _ends_agree(values: Any) -> Any:
    sizes = abs(values).max(axis=0)
    slack = max(_AGREE, 10 * epsilon()) * sizes + 10 * epsilon() * sizes.max(initial=0)
    return (abs(values[-1] - values[0]) <= slack).all()


def _with_knots(table: Sampled, ts: np.ndarray, values: Any) -> Sampled:
    empty = Sampled(
        ts, np.zeros(len(ts)), table.interpolation, fixed_knots=has_fixed_knots(table)
    )
    return replace(empty, values=as_array(values))


def _rows_on(table: Sampled, t0: float, t1: float) -> slice | None:
    """The rows of one period, if the table has known knots on both of its ends."""
    if has_tracer(table.ts):
        return None
    ts, slack = np.asarray(table.ts), 8 * epsilon() * max(abs(t0), abs(t1))
    first, last = (np.flatnonzero(abs(ts - t) <= slack) for t in (t0, t1))
    return slice(first[-1], last[0] + 1) if len(first) and len(last) else None


def on_period(table: Sampled, t0: float, t1: float) -> Sampled:
    """A table of our own, without the knots that carried it beyond its period."""
    rows = _rows_on(table, t0, t1)
    return _with_knots(
        table, np.asarray(table.ts)[rows], np.asarray(table.values)[rows]
    )


def _joined(table: Sampled, t0: float, t1: float) -> Sampled:
    """A cubic whose ends agree is carried on to both sides, which joins it smoothly."""
    count, known = len(table.values) - 1, namespace_of(table.values)
    if table.interpolation != "cubic" or _rows_on(table, t0, t1) != slice(0, count + 1):
        return table
    values = known.asarray(table.values)
    agree = _ends_agree(values)
    if known is np and not agree:
        return table
    turns, rows = np.divmod(np.arange(-_BEYOND, count + _BEYOND + 1), count)
    turns[_BEYOND + count], rows[_BEYOND + count] = 0, count
    ts = np.asarray(table.ts, float)[rows] + turns * (t1 - t0)
    if known is np:
        return _with_knots(table, ts, values[rows])
    # The table's own continuation leaves its spline as it was.
    with running_on(HOST):
        own = through(to_engine(table.ts), np.eye(count + 1))(ts)
    return _with_knots(
        table, ts, known.where(agree, values[rows], known.tensordot(own, values, 1))
    )


def over_periods(coefficient: Any, t0: float, t1: float, count: int) -> Any:
    """A repeating coefficient as an ordinary one, on `count` of its periods."""
    match coefficient:
        case None | Constant():
            return coefficient
        case Affine():
            return Affine(
                coefficient.terms, over_periods(coefficient.weights, t0, t1, count)
            )
        case Sampled() if (rows := _rows_on(coefficient, t0, t1)) and not has_tracer(
            coefficient
        ):
            ts, values = (
                np.asarray(x)[rows] for x in (coefficient.ts, coefficient.values)
            )
            ts = np.r_[t0, ts[1:-1], t1] + (t1 - t0) * np.arange(count)[:, None]
            ts[1:, 0] = ts[:-1, -1]
            kept = np.ones(ts.shape, bool)
            kept[1:, 0] = not _ends_agree(values)
            tiled = values[np.nonzero(kept)[1]]
            return _joined(
                _with_knots(coefficient, ts[kept], tiled), t0, float(ts[-1, -1])
            )
    return lambda t: coefficient(t)
