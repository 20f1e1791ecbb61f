"""Where the derivatives of traced functions need a finer quadrature than their values.

At `s = 0`, the coefficient `1 + s sin(200 t)` is constant and a solver strides across
it, but its derivative in `s` is not. So the derivative is probed in random directions,
and each panel is halved until a polynomial of the quadrature's degree describes it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import legendre

from .._base.compiling import compiled
from .._base.engine import xp
from .._base.linalg import ratio
from .._base.loops import looped
from .._base.precision import Array, Scalar, epsilon, float_type
from .._base.results import Status, worst
from .._base.trees import assigned
from .._systems.coefficients import replace
from .._systems.function import Function
from .probes import direction, projection_of, scattered_like, with_slopes

# Five Gauss points integrate up to this degree.
_DEGREE = 9
_POINTS = -np.cos(np.linspace(0, np.pi, 21))
_TAIL = np.linalg.inv(legendre.legvander(_POINTS, len(_POINTS) - 1))[_DEGREE + 1 :]
# What a panel may leave unresolved, as a share of the integral over the horizon: of a
# value, and of a derivative.
_OF_VALUE, _OF_TANGENT = 1e-5, 3e-8
# And of a value, times the square of the share by which it changes there.
_OF_FLANK = 1e-13
_AT_ONCE, MOST_PANELS, _MOST_STEPS = 16, 2**13, 2**9
Masked = Sequence[tuple[Function, Sequence[bool]]]


class Panels(NamedTuple):
    """Sorted times that cut the horizon. Unused entries are infinite.

    The derivatives need the `edges`. The values need the fewer `steps`, where a solver
    would not notice: a state that is at rest shows nothing of `A` or `C`.
    """

    edges: Float[Array, " edges"]
    steps: Float[Array, " steps"]
    status: Int[Array, ""]


class _Queue(NamedTuple):
    """Rows of start, end, and whether the values asked for the panel.

    `areas` estimate each channel's `∫ |f| dt`. A row ends with its own part in them.
    """

    rows: Float[Array, "capacity 3+channels"]
    done: Array
    filled: Array
    sizes: Float[Array, " channels"]
    areas: Float[Array, " channels"]


def panels_for(functions: Masked, stops: Array, t0: Scalar, t1: Scalar) -> Panels:
    """For functions with masks of the values that move, and their known jumps."""
    even = t0 + (t1 - t0) * np.linspace(0, 1, _AT_ONCE + 1)
    edges = xp.sort(xp.concatenate([even, xp.where(stops < t1, stops, t1)]))
    first = len(edges) - 1
    spare = first + MOST_PANELS + _AT_ONCE
    margin = 16 * epsilon() * xp.maximum(xp.abs(t0), xp.abs(t1))
    kinds = [(0, 1, 1) if any(mask) else (0,) for _, mask in functions]
    of_tangent = np.concatenate(kinds).astype(bool)
    rows = xp.stack([edges[:-1], edges[1:]], 1)
    rows = xp.pad(rows, ((0, spare + 1 - first), (0, 1 + len(of_tangent))))
    noise = 30 * epsilon()

    def halve(queue: _Queue) -> _Queue:
        taken = queue.done + np.arange(_AT_ONCE)
        real = taken < queue.filled
        own = queue.rows[xp.where(real, taken, 0)]
        start, end = own[:, 0], own[:, 1]
        reach = xp.maximum((end - start) / 2 - margin, 0)[:, None]
        middle = (start + end) / 2
        times = middle[:, None] + reach * _POINTS.view()
        values = _channels(functions, times.ravel().astype(float_type())).reshape(
            *times.shape, -1
        )
        sizes = xp.maximum(queue.sizes, xp.abs(values).max(axis=(0, 1)))
        parts = 2 * reach * xp.abs(values).mean(axis=1)
        areas = queue.areas + xp.where(real[:, None], parts - own[:, 3:], 0).sum(axis=0)
        tails = xp.abs(_TAIL.view() @ values).max(axis=1)
        allowed = xp.where(
            of_tangent, _OF_TANGENT * areas, _OF_VALUE * sizes * (t1 - t0)
        )
        rough = 2 * reach * tails > xp.maximum(allowed, noise * sizes * (t1 - t0))
        # The slope in a pulse's time is a small difference between its two flanks.
        swings = ratio(values.max(axis=1) - values.min(axis=1), sizes) * ~of_tangent
        rough |= tails * swings**2 > max(_OF_FLANK, noise) * sizes
        rough &= real[:, None] & (reach > margin)
        cut, by_value = rough.any(axis=1), (rough & ~of_tangent).any(axis=1)
        slots = xp.where(cut, queue.filled + 2 * xp.cumsum(cut) - 2, spare)
        halves = (
            xp.column_stack([*ends, by_value, parts / 2])
            for ends in ((start, middle), (middle, end))
        )
        slots = xp.minimum(xp.append(slots, slots + 1), spare)
        rows = assigned(queue.rows, slots, xp.concatenate(list(halves)))
        filled = queue.filled + 2 * cut.sum()
        return _Queue(rows, queue.done + real.sum(), filled, sizes, areas)

    def is_open(queue: _Queue) -> Array:
        return (queue.done < queue.filled) & (queue.filled <= first + MOST_PANELS)

    count = (edges[:-1] < t1).sum()
    empty = _Queue(rows, 0 * count, count, *xp.zeros((2, len(of_tangent))))
    rows, done, last, sizes, _ = looped(is_open, halve, empty)
    made = (count <= np.arange(spare)) & (np.arange(spare) < last)
    cuts = xp.where(made, rows[:-1, 0], np.inf)
    steps = xp.where(rows[:-1, 2] > 0, cuts, np.inf)[xp.arange(_MOST_STEPS) + count]
    status = worst(
        Status.unsettled.unless(done == last),
        Status.nonfinite_coefficient.unless(xp.isfinite(sizes[~of_tangent]).all()),
    )
    return Panels(
        xp.sort(xp.append(cuts, xp.where(last > count, even, np.inf))), steps, status
    )


@compiled
def _channels(functions: Masked, times: Array) -> Float[Array, "times channels"]:
    """A mixture of each function's entries, and its slope in two random directions.

    One direction is in proportion to the values. In the other all count alike.
    """
    found = []
    for function, mask in functions:
        if not any(mask):
            found.append(
                jax.vmap(lambda t, f=function: projection_of(f(t)))(times)[None]
            )
            continue
        ways = [
            jnp.stack([direction(x, k), scattered_like(x, k + 1)]) if moves else None
            for k, (x, moves) in enumerate(zip(function.closed_over, mask, strict=True))
        ]
        value, slopes = with_slopes(
            function, times, (replace(function, closed_over=ways), None)
        )
        found += [value[None], slopes]
    return jnp.concatenate(found).T
