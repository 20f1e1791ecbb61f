"""Piecewise cubics through a table in which a repeated time marks a jump."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, ScalarLike

from .._linalg import ratio


def locate(ts: Float[Array, " knots"], t: ScalarLike) -> Int[Array, ""]:
    """The interval that holds `t`; at a jump, the one after it."""
    if len(ts) > 4096:
        return jnp.searchsorted(ts[1:-1], t, "right")
    return jnp.sum(ts[1:-1] <= t, dtype=jnp.int32)


class Spline(eqx.Module):
    """A cubic in Hermite form, which is cheap to evaluate many times."""

    ts: Float[Array, " knots"]
    values: Float[Array, "knots ..."]
    slopes: Float[Array, "knots ..."]

    @classmethod
    def through(cls, ts: Array, values: Array) -> "Spline":
        """The not-a-knot spline on each stretch between jumps."""
        table = values.reshape(len(ts), -1)
        return cls(ts, values, _not_a_knot_slopes(ts, table).reshape(values.shape))

    def padded(self, count: int) -> "Spline":
        """The same spline with `count` knots, the last of them repeated."""
        last = jnp.minimum(jnp.arange(count), len(self.ts) - 1)
        return jax.tree.map(lambda table: table[last], self)

    def __call__(self, t: ScalarLike) -> Float[Array, "..."]:
        k = locate(self.ts, t)

        def ends(table: Array) -> list[Array]:
            # Unchecked look-ups, one for each end, fuse into the sum below.
            options: Any = dict(mode="promise_in_bounds", wrap_negative_indices=False)
            return [table.at[j].get(**options) for j in (k, k + 1)]

        (start, end), values, slopes = map(ends, (self.ts, self.values, self.slopes))
        width = end - start
        s = jnp.where(width > 0, ratio(t - start, width), 1.0)
        rise = (values[1] - values[0]) * (s * s * (3 - 2 * s))
        bend = (slopes[0] * (1 - s) - slopes[1] * s) * (width * s * (1 - s))
        return values[0] + rise + bend


def _not_a_knot_slopes(
    ts: Float[Array, " knots"], table: Float[Array, "knots columns"]
) -> Float[Array, "knots columns"]:
    """One tridiagonal solve for all stretches, since jumps may be traced values."""
    count = len(ts)
    widths = jnp.pad(jnp.diff(ts), 3)
    secants = jnp.pad(jnp.diff(table, axis=0), ((3, 3), (0, 0)))
    secants = secants * ratio(1.0, widths)[:, None]
    # Row k of each holds the three intervals before, or after, knot k.
    before = [widths[2 - j : 2 - j + count] for j in range(3)]
    after = [widths[3 + j : 3 + j + count] for j in range(3)]

    def end_condition(h: list[Array]) -> Array:
        """Weights of this slope, the next one, and the two nearest secants."""
        near = ratio(h[0], h[0] + h[1])
        cubic = jnp.stack([1 - near, jnp.ones(count), (2 + near) * (1 - near), near**2])
        parabola = jnp.array([1.0, 1, 2, 0])[:, None]
        line = jnp.array([1.0, 0, 1, 0])[:, None]
        return jnp.where(h[1] == 0, line, jnp.where(h[2] == 0, parabola, cubic))

    zero = jnp.zeros(count)
    share = ratio(after[0], before[0] + after[0])
    first, last = end_condition(after), end_condition(before)
    # Three diagonals, then the weights of the four secants around the knot.
    rows = jnp.select(
        [before[0] == 0, after[0] == 0],
        [
            jnp.stack([zero, first[0], first[1], zero, zero, first[2], first[3]]),
            jnp.stack([last[1], last[0], zero, last[3], last[2], zero, zero]),
        ],
        jnp.stack([share, zero + 2, 1 - share, zero, 3 * share, 3 - 3 * share, zero]),
    )
    known = sum(rows[3 + j, :, None] * secants[1 + j : 1 + j + count] for j in range(4))
    return jax.lax.linalg.tridiagonal_solve(rows[0], rows[1], rows[2], jnp.array(known))
