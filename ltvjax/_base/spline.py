"""Piecewise polynomials, and the cubic spline through a table that may have jumps."""

import functools
import math
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float, Int

from .engine import HOST, our_settings, running_on, with_host_form, xp
from .linalg import ratio
from .precision import Array, has_tracer
from .stacked import on_stacks

# Up to this many knots, comparing with all of them beats a search in compiled code.
_FEW = 4096
# Up to this many, one product with the splines of unit samples beats solving for all.
FEW_FOR_PRODUCT = 300
# A sample's pull on a spline fades about fourfold with each knot, and at least twofold.
REACH = 36
# Past this many knots, their windows would weigh more in a program than they save.
MOST_WINDOWS = 2**15
# From this many powers of times, building a sparse matrix of them pays.
_MANY = 1000


def _searched(ts: Float[Array, " knots"], t: Array) -> Int[Array, "..."]:
    return xp.searchsorted(ts[1:-1], t, "right")


@with_host_form(_searched)
def locate(ts: Float[Array, " knots"], t: Array) -> Int[Array, "..."]:
    """The interval that holds `t`; at a jump, the one after it."""
    if len(ts) > _FEW:
        return _searched(ts, t)
    if t.ndim == 0 and len(ts) > 32:
        # Two short sums are one kernel each, where XLA would split a long one.
        width = math.isqrt(len(ts)) + 1
        rows = jnp.pad(
            ts[1:-1], (0, width**2 - len(ts) + 2), constant_values=np.inf
        ).reshape(width, width)
        row = jnp.sum(rows[:-1, -1] <= t, dtype=jnp.int32)
        k = row * width + jnp.sum(_row(rows, row) <= t, dtype=jnp.int32)
        return jnp.minimum(k, len(ts) - 2)
    return jnp.sum(ts[1:-1] <= t[..., None], axis=-1, dtype=jnp.int32)


def _in_row_order(array: Array) -> Array:
    """In any other order, SciPy would copy all the pieces to evaluate a few."""
    return np.ascontiguousarray(array) if isinstance(array, np.ndarray) else array


class Pieces(eqx.Module):
    """A polynomial between each two `edges`, in a variable that runs from -1 to 1.

    With `by_row`, the times in each row of an argument are known to share a piece.
    """

    edges: Float[Array, " edges"]
    coefficients: Float[Array, "pieces powers ..."] = eqx.field(converter=_in_row_order)
    by_row: bool = eqx.field(static=True, default=False)

    @property
    def is_cubic(self) -> bool:
        return self.coefficients.shape[1] == 4

    def __call__(self, times: Float[Array, "*times"]) -> Float[Array, "..."]:
        rows = times if self.by_row else times[..., None]
        k = locate(self.edges, rows.mean(axis=-1) if self.by_row else times)
        start, end = _row(self.edges, k)[..., None], _row(self.edges, k + 1)[..., None]
        local = xp.where(end > start, 2 * ratio(rows - start, end - start) - 1, 1.0)
        values = _polynomials(self.coefficients, k, local)
        return values.reshape((*times.shape, *self.coefficients.shape[2:]))


@with_host_form(operator.getitem)
def _row(table: Array, k: Int[Array, "..."]) -> Array:
    """`table[k]`, with no code for indices that are negative or out of range."""
    rows = jnp.asarray(table).at[k]
    return rows.get(mode="promise_in_bounds", wrap_negative_indices=False)


def _powers(x: Float[Array, "*times"], count: int) -> Float[Array, "*times count"]:
    powers = [xp.ones_like(x), x]
    for _ in range(count - 2):
        powers.append(powers[-1] * x)
    return xp.stack(powers[:count], axis=-1)


def _polynomials_on_host(coefficients: Array, k: Array, x: Array) -> Array:
    """For many times, a sparse product spares copying the coefficients."""
    pieces, count = coefficients.shape[:2]
    powers, terms = _powers(x, count), coefficients.reshape(pieces, count, -1)
    if powers.size < _MANY:
        return powers @ terms[k]
    first = np.broadcast_to(count * k[..., None, None], powers.shape)
    columns, starts = first + np.arange(count), np.arange(0, powers.size + 1, count)
    picking = scipy.sparse.csr_array(
        (powers.ravel(), columns.ravel(), starts), (len(starts) - 1, pieces * count)
    )
    return picking @ terms.reshape(pieces * count, -1)


@with_host_form(_polynomials_on_host)
def _polynomials(
    coefficients: Float[Array, "pieces powers ..."],
    k: Int[Array, "*rows"],
    x: Float[Array, "*rows times"],
) -> Float[Array, "..."]:
    """`Σ coefficients[k, j] xʲ`."""
    terms = _row(coefficients, k)
    if x.shape[-1] > 1:
        count = coefficients.shape[1]
        return _powers(x, count) @ terms.reshape(*k.shape, count, -1)
    # Horner's rule compiles to one pass over the coefficients.
    x = x.reshape(*k.shape, *[1] * (coefficients.ndim - 2))
    highest, *others = xp.unstack(terms, axis=k.ndim)[::-1]
    return functools.reduce(lambda sum_, term: sum_ * x + term, others, highest)


def _spread(factors: Array, like: Array) -> Array:
    return factors.reshape(*factors.shape, *[1] * (like.ndim - factors.ndim))


def _interpolant(ts: Array, values: Array, interpolation: str = "cubic") -> Pieces:
    if interpolation == "hold":
        return Pieces(xp.append(ts, ts[-1]), values[:, None])
    mean, rise = (values[1:] + values[:-1]) / 2, (values[1:] - values[:-1]) / 2
    if interpolation == "linear":
        return Pieces(ts, xp.stack([mean, rise], axis=1))
    widths = _spread(xp.diff(ts), values)
    secants = (rise * ratio(2.0, widths)).reshape(len(rise), -1)
    slopes = _slopes(ts, secants).reshape(values.shape)
    bend = (slopes[1:] - slopes[:-1]) * (widths / 8)
    twist = (slopes[1:] + slopes[:-1]) * (widths / 8) - rise / 2
    return Pieces(ts, xp.stack([mean - bend, rise - twist, bend, twist], axis=1))


def _through_on_host(ts: Array, values: Array, interpolation: str = "cubic") -> Pieces:
    if 4 * len(ts) >= values[0].size or len(ts) > FEW_FOR_PRODUCT:
        return _interpolant(ts, values, interpolation)
    units = _interpolant(ts, np.eye(len(ts)), interpolation)
    return Pieces(units.edges, np.tensordot(units.coefficients, values, 1))


@with_host_form(_through_on_host)
def through(ts: Array, values: Array, interpolation: str = "cubic") -> Pieces:
    """A table's interpolant. Cubics are not-a-knot on each stretch between jumps."""
    return _interpolant(ts, values, interpolation)


def splines_through(ts: Array, tables: tuple[Array, ...]) -> list[Pieces]:
    """The cubics through several tables on the same knots, from one solve."""
    flat = [table.reshape(len(ts), -1) for table in tables]
    joint = through(ts, xp.concatenate(flat, axis=1)).coefficients
    parts = xp.split(joint, np.cumsum([x.shape[1] for x in flat])[:-1].tolist(), axis=2)
    return [
        Pieces(ts, part.reshape(*part.shape[:2], *table.shape[1:]))
        for part, table in zip(parts, tables, strict=True)
    ]


@with_host_form(lambda ts, secants: spline_slopes(ts, secants))
def _slopes(ts: Array, secants: Array) -> Float[Array, "knots columns"]:
    """On known knots the solve is done beforehand, and leaves a banded product."""
    if has_tracer(ts) or len(ts) > MOST_WINDOWS:
        return spline_slopes(ts, secants)
    pulls = _pulls(np.asarray(ts, float).tobytes(), secants.dtype)
    if len(pulls) == 1:
        return pulls[0] @ secants
    missing = (len(pulls) + 1) * REACH - len(secants)
    blocks = jnp.pad(secants, ((REACH, missing), (0, 0))).reshape(
        len(pulls) + 2, REACH, -1
    )
    around = jnp.concatenate([blocks[:-2], blocks[1:-1], blocks[2:]], axis=1)
    return (pulls @ around).reshape(len(pulls) * REACH, -1)[: len(ts)]


@functools.lru_cache(16)
def _pulls(packed: bytes, dtype: np.dtype) -> Float[np.ndarray, "blocks knots secants"]:
    """The slopes in each block of knots, from its own secants and its neighbours'."""
    ts, window = np.frombuffer(packed), 3 * REACH
    # Secants a window apart don't feel each other, so one solve probes them together.
    combs = np.arange(len(ts) - 1)[:, None] % window == np.arange(
        min(window, len(ts) - 1)
    )
    with running_on(HOST):
        slopes = np.asarray(spline_slopes(ts, 1.0 * combs), dtype)
    if len(ts) - 1 <= window:
        return slopes[None]
    blocks = np.pad(slopes, ((0, -len(ts) % REACH), (0, 0))).reshape(-1, REACH, window)
    return np.stack([np.roll(x, (1 - k) * REACH, 1) for k, x in enumerate(blocks)])


def spline_slopes(
    ts: Float[Array, " knots"], secants: Float[Array, "intervals columns"]
) -> Float[Array, "knots columns"]:
    """One tridiagonal solve for all stretches, since jumps may be traced values."""
    count = len(ts)
    widths, secants = xp.pad(xp.diff(ts), 3), xp.pad(secants, ((3, 3), (0, 0)))
    # Row k of each holds the three intervals before, or after, knot k.
    before = [widths[2 - j : 2 - j + count] for j in range(3)]
    after = [widths[3 + j : 3 + j + count] for j in range(3)]

    def end_condition(h: list) -> Array:
        """Weights of this slope, the next one, and the two nearest secants."""
        near = ratio(h[0], h[0] + h[1])
        cubic = xp.stack([1 - near, xp.ones(count), (2 + near) * (1 - near), near**2])
        parabola, line = np.array([[1.0, 1, 2, 0], [1, 0, 1, 0]])[..., None]
        return xp.where(h[1] == 0, line, xp.where(h[2] == 0, parabola, cubic))

    zero = xp.zeros(count)
    share = ratio(after[0], before[0] + after[0])
    first, last = end_condition(after), end_condition(before)
    # Three diagonals, then the weights of the four secants around the knot.
    opening = xp.stack([zero, first[0], first[1], zero, zero, first[2], first[3]])
    closing = xp.stack([last[1], last[0], zero, last[3], last[2], zero, zero])
    inner = xp.stack([share, zero + 2, 1 - share, zero, 3 * share, 3 - 3 * share, zero])
    rows = xp.where(before[0] == 0, opening, xp.where(after[0] == 0, closing, inner))
    known = sum(rows[3 + j, :, None] * secants[1 + j : 1 + j + count] for j in range(4))
    return _tridiagonal_solve(rows[0], rows[1], rows[2], xp.asarray(known))


_lapack_solve = on_stacks(jax.lax.linalg.tridiagonal_solve)


def _banded_solve(below: Array, on: Array, above: Array, known: Array) -> Array:
    bands = np.roll(above, 1), on, np.roll(below, -1)
    return scipy.linalg.solve_banded((1, 1), bands, known, check_finite=False)


@with_host_form(_banded_solve)
def _tridiagonal_solve(below: Array, on: Array, above: Array, known: Array) -> Array:
    transposed = jnp.roll(above, 1), on, jnp.roll(below, -1)

    @our_settings()
    def product(x: Array) -> Array:
        sides = below[:, None] * jnp.roll(x, 1, 0) + above[:, None] * jnp.roll(x, -1, 0)
        return on[:, None] * x + sides

    return jax.lax.custom_linear_solve(
        product,
        known,
        lambda _, x: _lapack_solve(below, on, above, x),
        lambda _, x: _lapack_solve(*transposed, x),
    )


def _neighbours(times: np.ndarray, t: np.ndarray) -> np.ndarray:
    times = np.sort(times)
    after = np.searchsorted(times, t, "right")
    return times[np.stack([after - 1, after], axis=-1).clip(0, len(times) - 1)]


@with_host_form(_neighbours)
def nearby(times: Array, t: Array) -> Array:
    """Some of the `times`, with the nearest on each side of every `t`."""
    return times
