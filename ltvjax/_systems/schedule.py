"""The signals `p(t)` of a parameter-varying plant, in each form that they may take."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._base.engine import xp
from .._base.precision import as_array, has_tracer, namespace_of
from .._base.reporting import refused_if
from .arrays import dense, finite_matrix, require_real, reshaped
from .coefficients import (
    Coefficient,
    Composite,
    Constant,
    Layout,
    as_function,
    replace,
    shape_of,
    traced,
)
from .discrete import as_steps
from .host_function import any_host_function
from .period import repeats_of
from .sampled import Sampled
from .system import inner_time, require_cover

_NAME = "The schedule"
# A function is looked at this often.
_PROBES = 260


def timed_signals(p: Any, count: int, t0: float, t1: float) -> Coefficient | Array:
    signals = as_function(p, "p" if callable(p) else _NAME, inner_time(t0, t1))
    if np.prod(shape := shape_of(signals)) != count or sum(x > 1 for x in shape) > 1:
        raise _wrong_width(shape, count, "For a table over time, pass ltvjax.Sampled.")
    if isinstance(signals, Constant):
        return reshaped(signals.value, (count,))
    require_cover(signals, "the schedule", t0, t1)
    if not has_tracer(signals):
        values_seen(signals, t0, t1)
    return signals


def stepped_signals(
    p: Any, count: int, steps: int, dt: float
) -> Float[Array, "*steps signals"]:
    if callable(p):
        part = as_steps(p, "p", steps, dt)
        p = (
            dense(part.value).ravel()
            if isinstance(part, Constant)
            else part.values.reshape(steps, -1)
        )
    require_real(values := dense(finite_matrix(p, _NAME)), _NAME)
    if values.ndim <= 1 and values.size == count:
        return reshaped(values, (count,))
    if values.shape == (steps, count) or (count == 1 and values.shape == (steps,)):
        return reshaped(values, (steps, count))
    raise _wrong_width(
        values.shape, count, f"An array needs a row for each of the {steps} steps."
    )


def each_checked(check: Callable[[Any], Any], schedules: Any, name: str) -> list[Any]:
    """An error says which of the schedules it is about."""
    found = []
    for k, schedule in enumerate(schedules):
        try:
            found.append(check(schedule))
        except ValueError as error:
            raise ValueError(f"In {name}[{k}]: {error}") from None
    return found


def checked_point(p: Any, count: int) -> Float[Array, " signals"]:
    require_real(values := dense(finite_matrix(p, "p")), "p")
    if values.ndim > 1 or values.size != count:
        raise _wrong_width(values.shape, count, "For many values, use jax.vmap.")
    return reshaped(values, (count,))


def checked_step(dt: Any) -> Float[Array, ""]:
    require_real(step := dense(finite_matrix(dt, "dt")), "dt")
    if step.ndim:
        raise ValueError("dt must be one number.")
    return refused_if(
        step, namespace_of(step).asarray(step) <= 0, "dt must be positive."
    )


def _wrong_width(shape: tuple[int, ...], count: int, advice: str) -> ValueError:
    return ValueError(
        f"The schedule has shape {shape}, but the plant has {count} "
        f"signal{'s' * (count != 1)}. {advice}"
    )


def values_seen(
    signals: Coefficient, t0: float, t1: float
) -> Float[np.ndarray, "times signals"]:
    """Enough values of a known schedule to show its range. NaN is refused."""
    if isinstance(signals, Sampled):
        ts = np.asarray(signals.ts)
        t0, t1 = (
            repeats.period if (repeats := repeats_of(signals, t0, t1)) else (t0, t1)
        )
        first, last = np.searchsorted(ts, t0, "right") - 1, np.searchsorted(ts, t1)
        return np.asarray(signals.values, float).reshape(len(ts), -1)[
            max(first, 0) : last + 1
        ]
    times = t0 + (t1 - t0) * np.linspace(1e-6, 1 - 1e-6, _PROBES)
    if any_host_function(signals):
        values = [np.asarray(signals(t)) for t in times]
    else:
        values = traced(signals).at_many(times)
    values = np.reshape(values, (len(times), -1))
    for t in times[~np.isfinite(values).all(axis=1)][:1]:
        raise ValueError(f"The schedule is NaN or infinite at t={t:g}.")
    return values


class _WithOne(Composite):
    """`[1, p]`, for a `p` that has `axes` axes of its own."""

    axes: int = eqx.field(static=True)

    def combine(self, *values: Any) -> Array:
        (p,) = values
        batch = p.shape[: p.ndim - self.axes]
        return xp.concatenate(
            [xp.ones((*batch, 1)), p.reshape(*batch, self.layout.shape[0] - 1)], axis=-1
        )


def with_one(signals: Any) -> Any:
    """The weights of the terms: one, and then the signals."""
    if isinstance(signals, Sampled):
        values = with_one(reshaped(signals.values, (len(signals.values), -1)))
        return replace(signals, values=values)
    if callable(signals):
        shape = shape_of(signals)
        return _WithOne((signals,), Layout((int(np.prod(shape)) + 1,)), len(shape))
    known = namespace_of(signals)
    return as_array(
        known.concatenate([np.ones((*signals.shape[:-1], 1)), signals], axis=-1)
    )
