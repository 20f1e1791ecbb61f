"""Coefficients that repeat outside one period."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ScalarLike

from .._base.engine import JAX, our_settings, running_on
from .._base.precision import as_array, epsilon, has_tracer, namespace_of
from .._base.spline import through
from .coefficients import Affine, Composite, Constant, layout_of, replace
from .period import Period, knots_round, rounding_slack
from .sampled import Sampled, has_fixed_knots, unchecked_table

# With so many more knots on each side, a spline is the periodic one to ten digits.
_BEYOND = 18
# Ends that differ by less than this share of each entry's size agree.
_AGREE = 1e-6
# A table lacks only its closing row if the gap is at most this many of its widest.
_ONE_ROW = 1.01


class Repeated(Composite):
    """A function that is asked only for times of its own period, where it may jump at
    its `breakpoints`."""

    _period: Period = eqx.field(static=True)
    breakpoints: tuple[float, ...] = eqx.field(static=True)

    def combine(self, *values: Any) -> Any:
        return values[0]

    def __call__(self, t: ScalarLike) -> Any:
        return self.sources[0](self._period.wrapped(t)[()])


def repeating(coefficient: Any, period: Period, breakpoints: tuple = ()) -> Any:
    """The coefficient with this period. One that is made of others passes that on."""
    own = getattr(coefficient, "_period", None)
    again = functools.partial(repeating, period=period, breakpoints=breakpoints)
    match coefficient:
        case None | Constant():
            return coefficient
        case Repeated() if own == period:
            both = {*coefficient.breakpoints, *breakpoints}
            return replace(coefficient, breakpoints=tuple(sorted(both)))
        case _ if own is not None:
            if own.times_in(period.length):
                return coefficient
        case Affine():
            return replace(coefficient, weights=again(coefficient.weights))
        case Composite():
            return replace(coefficient, sources=tuple(map(again, coefficient.sources)))
        case Sampled():
            return _periodic_table(coefficient, period)
    return Repeated((coefficient,), layout_of(coefficient), period, breakpoints)


def ends_agree(values: Any) -> Any:
    sizes = abs(values).max(axis=0)
    slack = max(_AGREE, 10 * epsilon()) * sizes + 10 * epsilon() * sizes.max(initial=0)
    return (abs(values[-1] - values[0]) <= slack).all()


def _periodic_table(table: Sampled, period: Period) -> Sampled:
    """A table that spans one period, or all of it but the closing row, joins its ends.

    A longer one is cut to the period, and a shorter one is left to be refused.
    """
    if has_tracer(table.ts):
        return replace(table, _period=period)
    ts, values = np.asarray(table.ts, float), table.values
    known, slack = namespace_of(values), rounding_slack(*period)
    gap = period.length - (ts[-1] - ts[0])
    if gap < -slack and Period(ts[0], ts[-1]).covers(*period):
        return replace(table, _period=period)
    if not -slack <= gap <= _ONE_ROW * np.diff(ts).max():
        return table
    if abs(ts[0] - period.start) > slack:
        period = Period(float(ts[0]), float(ts[0]) + period.length)
    values = known.asarray(values)
    if gap > slack:
        ts, values = np.append(ts, period.end), known.concatenate([values, values[:1]])
    if table.interpolation == "cubic":
        ts, values = carried_round(ts, values)
    fixed = has_fixed_knots(table)
    table = Sampled(ts, np.zeros(len(ts)), table.interpolation, fixed_knots=fixed)
    return replace(table, values=as_array(values), _period=period)


def carried_round(ts: np.ndarray, values: Any) -> tuple[np.ndarray, Any]:
    """A cubic table whose ends agree, with more knots on each side to join them."""
    agree = ends_agree(values)
    if not (has_tracer(values) or agree):
        return ts, values
    wide, rows = knots_round(ts, _BEYOND)
    if not has_tracer(values):
        return wide, values[rows]
    # Traced ends may not agree. Continuing the end pieces leaves the spline as it was.
    with running_on(JAX), our_settings():
        spline = through(as_array(ts), values)
        before, after = (spline(as_array(x)) for x in (wide[:_BEYOND], wide[-_BEYOND:]))
    return wide, jnp.where(
        agree, values[rows], jnp.concatenate([before, values, after])
    )


def on_period(table: Sampled) -> Sampled:
    """A table of our own, without the knots that carried it round its period."""
    assert table._period is not None
    ts, (t0, t1) = np.asarray(table.ts, float), table._period
    slack = rounding_slack(t0, t1)
    rows = (t0 - slack <= ts) & (ts <= t1 + slack)
    return unchecked_table(ts[rows], np.asarray(table.values)[rows])
