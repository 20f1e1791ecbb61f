"""Coefficients and signals given as tables.

Every cubic is `spline.through`, evaluated by `Pieces`. A call at one time only chooses
how much of that to find beforehand: all of it if the values are known, each sample's
share if only the knots are, and nothing if both are traced.
"""

import functools
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from .._base.engine import HOST, JAX, our_settings, running_on, to_engine
from .._base.linalg import ratio
from .._base.precision import Times, as_array, float_type, has_tracer, namespace_of
from .._base.spline import MOST_WINDOWS, REACH, Pieces, locate, through
from .arrays import real_array
from .fixed_knots import FixedKnots
from .period import Period, repeats_of

Interpolation = Literal["cubic", "linear", "hold"]


def checked_times(value: object, name: str = "ts") -> Float[Array, " times"]:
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

    Outside its times it holds its first or its last value.

    Example:
        >>> float(ltv.Sampled([0, 2], [1.0, 3.0], "linear")(0.5))
        1.5

    Args:
        ts: Sorted times. A repeated time marks a jump; at that time itself the
            table gives the later value.
        values: One entry for each time, time first. Gradients flow to them.
        interpolation: `"cubic"` is the not-a-knot spline of SciPy and MATLAB,
            `"linear"` joins the samples, and `"hold"` keeps each until the next.
        fixed_knots: Leave `ts` out of the table's arrays, so that training changes
            only the values. The tables of a reduced model do. Otherwise gradients
            flow to `ts` too.
    """

    _knots: Float[Array, " knots"] | FixedKnots
    values: Float[Array, "knots ..."]
    interpolation: Interpolation = eqx.field(static=True)
    _period: Period | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        ts: Times,
        values: Any,
        interpolation: Interpolation = "cubic",
        *,
        fixed_knots: bool = False,
    ):
        if interpolation not in ("cubic", "linear", "hold"):
            raise ValueError(
                "interpolation must be 'cubic', 'linear' or 'hold', "
                f"not {interpolation!r}."
            )
        ts, self.values = checked_times(ts), real_array(values, "The table")
        if fixed_knots and has_tracer(ts):
            raise TypeError("fixed_knots needs ts from NumPy, not a traced array.")
        self._knots = FixedKnots(np.asarray(ts, float)) if fixed_knots else ts
        self.interpolation, self._period = interpolation, None
        if len(ts) < 2:
            raise ValueError("A table needs at least two times.")
        if self.values.shape[:1] != ts.shape:
            raise ValueError(
                f"There are {len(ts)} times, but the values have shape "
                f"{self.values.shape}. Time must be the first axis."
            )
        if not has_tracer((ts, self.values)):
            finite = np.isfinite(self.values).all(tuple(range(1, self.values.ndim)))
            for t in np.asarray(ts)[~finite][:1]:
                raise ValueError(f"The table is NaN or infinite at t={t:g}.")

    @property
    def ts(self) -> Float[Array, " knots"]:
        return self._knots.ts if isinstance(self._knots, FixedKnots) else self._knots

    def __call__(self, t: ScalarLike) -> Float[Array, "..."]:
        """The value at one time.

        Outside its times a table holds its end values, or repeats if it is a periodic
        system's.
        """
        ts, values, kind = self.ts, self.values, self.interpolation
        if self._period is not None:
            t = self._period.wrapped(t)
        else:
            known = namespace_of((t, ts))
            t, (first, last) = known.asarray(t), known.asarray(ts)[np.array([0, -1])]
            # Clipping would halve the derivative at a time that lies on an end.
            t = known.where(t < first, first, known.where(t > last, last, t))
        with running_on(JAX), our_settings():
            if kind != "cubic" or has_tracer(ts) or len(ts) > MOST_WINDOWS:
                return _by_solving(ts, values, t, kind)
            if has_tracer(t) and not has_tracer(values):
                # A program that closes over the table gets its cubics, found once.
                with running_on(HOST):
                    cubics = through(*to_engine((ts, values))).coefficients
                return _by_lookup(ts, as_array(cubics), t)
            windows = _windows(np.asarray(ts, float).tobytes(), float_type())
            return _by_windows(ts, windows, values, t)


def unchecked_table(ts: Any, values: Any) -> Sampled:
    """A cubic table of our own making, with its knots fixed if they are known."""
    table = Sampled(ts, np.zeros(len(ts)), fixed_knots=not has_tracer(ts))
    return eqx.tree_at(lambda x: x.values, table, as_array(values))


def has_fixed_knots(table: Sampled) -> bool:
    return isinstance(table._knots, FixedKnots)


@functools.lru_cache(16)
def _windows(packed: bytes, dtype: np.dtype) -> Float[Array, "intervals 4 window"]:
    """The cubic that each nearby sample contributes to each interval.

    The spline's own cubics can't be stored, as they would go stale when an optimiser
    changes the values. These depend on the knots alone.
    """
    ts = np.frombuffer(packed)
    size = min(2 * REACH, len(ts))
    # Samples a window apart don't feel each other, so one solve probes them together.
    combs = np.arange(len(ts))[:, None] % size == np.arange(size)
    with running_on(HOST):
        cubics = through(ts, 1.0 * combs).coefficients
    first = np.clip(np.arange(len(ts) - 1) + 1 - REACH, 0, len(ts) - size)
    window = first[:, None, None] + np.arange(size)
    return as_array(np.take_along_axis(cubics, window % size, axis=2))


@jax.jit
def _by_lookup(ts: Array, cubics: Array, t: ScalarLike) -> Array:
    return jnp.asarray(Pieces(ts, cubics)(jnp.asarray(t, float_type())))


@jax.jit
def _by_windows(ts: Array, windows: Array, values: Array, t: ScalarLike) -> Array:
    t = jnp.asarray(t, float_type())
    if t.ndim:
        return jax.vmap(lambda s: _by_windows(ts, windows, values, s))(t)
    size = windows.shape[-1]
    first = jnp.clip(locate(ts, t) + 1 - REACH, 0, len(ts) - size)
    nearby = jax.lax.dynamic_slice_in_dim(
        values, first, size, allow_negative_indices=False
    )
    return jnp.tensordot(Pieces(ts, windows)(t), nearby, 1, precision="highest")


@jax.jit(static_argnames="interpolation")
def _by_solving(ts: Array, values: Array, t: ScalarLike, interpolation: str) -> Array:
    t = jnp.asarray(t, float_type())
    if t.ndim:
        return jax.vmap(lambda s: _by_solving(ts, values, s, interpolation))(t)
    if interpolation == "cubic":
        # Solving for one weight a sample is cheaper than for one slope an entry.
        weights = jax.grad(lambda column: through(ts, column)(t))(ts * 0)
        return jnp.tensordot(weights, values, 1, precision="highest")
    k = locate(ts, t)
    if interpolation == "hold":
        return values[k + (t >= ts[-1])]
    width = ts[k + 1] - ts[k]
    share = jnp.where(width > 0, ratio(t - ts[k], width), 1.0)
    return (1 - share) * values[k] + share * values[k + 1]


def knots_on(table: Sampled, t0: float, t1: float) -> Float[np.ndarray, " knots"]:
    """A table's known knots, in every period of the horizon if it repeats."""
    repeats = repeats_of(table, t0, t1)
    return np.asarray(repeats.tiled(table.ts) if repeats else table.ts, float)
