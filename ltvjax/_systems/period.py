"""A period, and its repeats across a horizon."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.memory import require_room
from .._base.precision import Array, epsilon, has_tracer, namespace_of

# The numbers that a solve holds for each of the times at which it must stop.
_PER_TIME = 40


def rounding_slack(t0: float, t1: float) -> float:
    """How far a time may miss the horizon and still count as on it."""
    return 8 * epsilon() * max(abs(t0), abs(t1))


class Period(NamedTuple):
    start: float
    end: float

    @property
    def length(self) -> float:
        return self.end - self.start

    def wrapped(self, t: Any) -> Any:
        """`t`, moved by whole periods onto this one if it lies outside."""
        known = namespace_of(t)
        t = known.asarray(t)
        outside = (t < self.start) | (t > self.end)
        return known.where(outside, self.start + (t - self.start) % self.length, t)

    def covers(self, t0: float, t1: float) -> bool:
        slack = rounding_slack(t0, t1)
        return self.start - slack <= t0 and t1 <= self.end + slack

    def times_in(self, length: float) -> int:
        """How many periods make up this length; zero if that is no whole number."""
        count = length / self.length
        whole = abs(count - round(count)) < max(1e-6, 8 * epsilon() * count)
        return round(count) if whole else 0


class Repeats(NamedTuple):
    """The copies of a `period` that touch the horizon `[t0, t1]`."""

    period: Period
    t0: float
    t1: float

    def tiled(self, times: Any) -> Float[Array, " copies"]:
        """Every copy of some times of the period. Infinite ones stay infinite.

        Known times come back sorted and each once, and only those on the horizon.
        """
        if not len(times):
            return np.zeros(0)
        (start, end), length = self.period, self.period.length
        first, last = (math.floor((t - start) / length) for t in (self.t0, self.t1))
        subject = f"A horizon of {last - first:,} periods"
        require_room(_PER_TIME * (last - first) * len(times), subject, "Use fewer.")
        shifts = length * np.arange(first, last + 1)[:, None]
        if has_tracer(times):
            times = jnp.where(jnp.isfinite(times), jnp.clip(times, start, end), times)
            return (times + shifts).ravel()
        times, slack = np.asarray(times, float), rounding_slack(start, end)
        times = times[(start - slack <= times) & (times <= end + slack)]
        # The end of one period is the start of the next.
        times = np.where((start + slack < times) & (times < end - slack), times, start)
        copies = (np.unique(times) + shifts).ravel()
        for edge in self.t0, self.t1:
            copies[np.abs(copies - edge) <= rounding_slack(self.t0, self.t1)] = edge
        return copies[(self.t0 <= copies) & (copies <= self.t1)]

    def require_apart(self, corners: list[float]) -> None:
        """Refuse if late times are rounded so coarsely that a pulse would vanish."""
        gaps = np.diff(np.unique(corners))
        shortest = gaps[gaps > 4 * rounding_slack(*self.period)].min(initial=np.inf)
        if shortest < 2 * rounding_slack(self.t0, self.t1):
            raise ValueError(
                f"A periodic coefficient has corners {shortest:.3g} apart, which times "
                f"near {max(self.t0, self.t1, key=abs):g} can't tell apart. Use fewer "
                "periods, or float64."
            )


def repeats_of(coefficient: Any, t0: float, t1: float) -> Repeats | None:
    """Those of a coefficient that repeats, if the horizon goes beyond its period."""
    period = getattr(coefficient, "_period", None)
    return None if period is None or period.covers(t0, t1) else Repeats(period, t0, t1)


def knots_round(ts: np.ndarray, beyond: int) -> tuple[np.ndarray, np.ndarray]:
    """A period's knots with more on each side, and the row that each one repeats."""
    count = len(ts) - 1
    turns, rows = np.divmod(np.arange(-beyond, count + beyond + 1), count)
    turns[beyond + count], rows[beyond + count] = 0, count
    return ts[rows] + turns * (ts[-1] - ts[0]), rows
