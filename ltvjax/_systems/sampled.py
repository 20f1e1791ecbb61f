"""Coefficients and signals given as tables."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from .._linalg import ratio
from .._tracing import float_type, has_tracer
from .arrays import real_array
from .spline import Spline, locate

Interpolation = Literal["cubic", "linear", "hold"]


def checked_times(value: Any, name: str = "ts") -> Float[Array, " times"]:
    """A finite, sorted vector of times."""
    ts = real_array(value, name)
    if ts.ndim != 1 or len(ts) == 0:
        raise ValueError(f"{name} must be a vector of times, but has shape {ts.shape}.")
    if has_tracer(value):
        return ts
    known = np.asarray(value, float)
    if not np.isfinite(known).all():
        raise ValueError(f"{name} holds a NaN or infinite time.")
    for k in np.flatnonzero(np.diff(known) < 0)[:1]:
        raise ValueError(
            f"{name} must be sorted in increasing order, but t={known[k + 1]:g} "
            f"(sample {k + 1}) follows t={known[k]:g}."
        )
    return ts


class Sampled(eqx.Module):
    """A table over time, for a coefficient or an input signal.

    Args:
        ts: Sorted times. A repeated time marks a jump; at that time itself the
            table gives the later value.
        values: One entry for each time, time first. Gradients flow to them.
        interpolation: `"cubic"` is the not-a-knot spline of SciPy and MATLAB,
            `"linear"` joins the samples, and `"hold"` keeps each until the next.
    """

    ts: Float[Array, " knots"]
    values: Float[Array, "knots ..."]
    interpolation: Interpolation = eqx.field(static=True)

    def __init__(self, ts: Any, values: Any, interpolation: Interpolation = "cubic"):
        if interpolation not in ("cubic", "linear", "hold"):
            raise ValueError(
                "interpolation must be 'cubic', 'linear' or 'hold', "
                f"not {interpolation!r}."
            )
        self.ts = checked_times(ts)
        self.values = real_array(values, "The table")
        self.interpolation = interpolation
        if len(self.ts) < 2:
            raise ValueError("A table needs at least two times.")
        if self.values.shape[:1] != self.ts.shape:
            raise ValueError(
                f"There are {len(self.ts)} times, but the values have shape "
                f"{self.values.shape}. Time must be the first axis."
            )
        if not has_tracer((ts, values)):
            finite = np.isfinite(np.asarray(values, float)).reshape(len(self.ts), -1)
            for t in np.asarray(ts)[~finite.all(axis=1)][:1]:
                raise ValueError(f"The table is NaN or infinite at t={t:g}.")

    def __call__(self, t: ScalarLike) -> Float[Array, "..."]:
        """The value at one time. Outside the table, the end pieces continue."""
        return _look_up(self.ts, self.values, t, self.interpolation)


def for_many_calls(table: Sampled) -> Callable[[ScalarLike], Array]:
    """The same function, with the spline's equations solved once and for all.

    `Sampled` can't keep the slopes itself: they would go stale when an optimiser
    updates its values.
    """
    if table.interpolation == "cubic":
        return Spline.through(table.ts, table.values)
    return table


@jax.jit(static_argnames="interpolation")
def _look_up(ts: Array, values: Array, t: ScalarLike, interpolation: str) -> Array:
    t = jnp.asarray(t, float_type())
    if t.ndim:
        return jax.vmap(lambda s: _look_up(ts, values, s, interpolation))(t)
    if interpolation == "cubic":
        # Solving for one weight a sample is cheaper than for one slope an entry.
        weights = jax.grad(lambda column: Spline.through(ts, column)(t))(ts * 0)
        return jnp.tensordot(weights, values, 1, precision="highest")
    k = locate(ts, t)
    if interpolation == "hold":
        return values[k + (t >= ts[-1])]
    width = ts[k + 1] - ts[k]
    share = jnp.where(width > 0, ratio(t - ts[k], width), 1.0)
    return (1 - share) * values[k] + share * values[k + 1]
