"""Reading traced functions once, at fixed times in each cell of a grid.

`tabulation` chooses its pieces by the values that it sees, which a trace hides.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._base.engine import engine, frozen, our_settings, xp
from .._base.linalg import ratio
from .._base.precision import Array
from .._base.reporting import refused_if
from .._base.results import Status, worst
from .._systems.spline import Pieces
from .dynamics import Dynamics
from .tables import Live, replaced
from .tabulation import interpolation

# A function is read about this many times in all, within these bounds for each cell.
_SAMPLES, _FEWEST, _MOST = 384, 5, 13
# The share of a coefficient, averaged over time, that its pieces may leave unexplained.
_TOLERANCE = 1e-3
_MOVING_JUMP = (
    "A coefficient jumps at a time that is being differentiated, and that is not a "
    "node of the fixed grid. List its present value in `breakpoints`; h2_norm, "
    "h2_error and simulate need no such help if they are given no grid."
)


def on_cells(
    parts: tuple[Dynamics, ...], nodes: Float[Array, " nodes"]
) -> tuple[tuple[Dynamics, ...], Float[Array, " nodes"], Int[Array, ""]]:
    """The dynamics free of the user's graph, and nodes that move with jumps."""
    if not engine().traced:
        return parts, nodes, xp.asarray(int(Status.successful))
    count = int(np.clip(_SAMPLES // len(nodes), _FEWEST, _MOST))
    points, series, powers = interpolation(count, closed=False)
    nodes = following_jumps(parts, jnp.asarray(nodes))
    widths, statuses = jnp.diff(nodes), [Status.successful]

    def tabulated(live: Live) -> Pieces:
        times = nodes[:-1, None] + widths[:, None] * points
        values = live(times)
        terms = series @ values.reshape(*times.shape, -1)
        sizes = widths @ jnp.abs(frozen(terms)).max(axis=2)
        statuses.append(Status.unsettled.where(sizes[-1] > _TOLERANCE * sizes[0]))  # pyright: ignore[reportArgumentType]
        statuses.append(Status.nonfinite_coefficient.unless(jnp.isfinite(sizes).all()))  # pyright: ignore[reportArgumentType]
        return Pieces(nodes, (powers @ terms).reshape(values.shape), by_row=True)

    return replaced(parts, Live, tabulated), nodes, worst(*statuses)


def following_jumps(parts: tuple[Dynamics, ...], nodes: Array) -> Array:
    """The nodes, with the derivatives of the jumps on them. Another jump's raises."""
    for part in parts if engine().traced else ():
        nodes = _following(nodes, part.stops, frozen(part))
    return nodes


@eqx.filter_custom_jvp
def _following(nodes: Array, stops: Array, dynamics: Dynamics) -> Array:
    return nodes


@_following.def_jvp
@our_settings()
def _following_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (nodes, stops, dynamics), motion = primals, tangents[1]
    change = jnp.zeros_like(nodes) if tangents[0] is None else tangents[0]
    if motion is None or not len(stops):
        return nodes, change
    repeated = (nodes == jnp.roll(nodes, 1)) | (nodes == jnp.roll(nodes, -1))
    touching = (
        jnp.abs(nodes[:, None] - stops) <= 100 * dynamics.resolution
    ) & repeated[:, None]
    known = jnp.where(jnp.isfinite(stops), stops, dynamics.t0 + dynamics.length / np.e)
    sides = (known[:, None] + 100 * dynamics.resolution * np.array([-1, 1])).ravel()
    leaps = map(_relative_leap, dynamics.at(sides))
    jumps = functools.reduce(jnp.maximum, leaps) > 1e-3
    stray = (jumps & jnp.isfinite(stops) & ~touching.any(axis=0)).any()
    first = jax.nn.one_hot(jnp.argmax(touching, axis=1), len(stops)) * touching
    motion = refused_if(first, stray, _MOVING_JUMP) @ motion
    return nodes, jnp.where(touching.any(axis=1), motion, change)


def _relative_leap(values: Float[Array, "sides i j"]) -> Float[Array, " stops"]:
    return ratio(
        jnp.abs(values[1::2] - values[::2]).max(axis=(1, 2)), jnp.abs(values).max()
    )
