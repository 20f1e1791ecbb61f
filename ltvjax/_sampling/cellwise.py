"""Reading traced functions once, at fixed times in each cell of a grid.

`tabulation` chooses its pieces by the values that it sees, which a trace hides.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._base.differentiation import wanted_of
from .._base.engine import JAX, our_settings, running_on, values_are_known
from .._base.linalg import ratio
from .._base.precision import Array
from .._base.reporting import refused_if
from .._base.results import Status, worst
from .._base.spline import Pieces
from .._base.trees import stop_gradient
from .._systems.function import Function
from .._systems.sampled import Sampled, has_fixed_knots
from .._systems.system import LTVSystem
from .dynamics import Dynamics
from .jumps import unless_tied
from .oversight import Stretches, oversight
from .switches import may_move
from .tables import Answered, Live, replaced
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
_HELD_JUMP = (
    "A jump of this model may depend on what is being differentiated, and the fixed "
    "grid of an H2Loss can't follow it. Use h2_error, or hold the time of the jump: "
    "give a table fixed_knots=True, and keep trained values out of comparisons with t."
)


def on_cells(
    parts: tuple[Dynamics, ...], nodes: Float[Array, " nodes"]
) -> tuple[tuple[Dynamics, ...], Float[Array, " nodes"], Int[Array, ""]]:
    """The dynamics free of the user's graph, and nodes that move with jumps."""
    if values_are_known():
        return parts, nodes, worst(*(oversight(part, nodes) for part in parts))
    count = int(np.clip(_SAMPLES // len(nodes), _FEWEST, _MOST))
    points, series, powers = (x.view() for x in interpolation(count, closed=False))
    fixed, nodes = nodes, following_jumps(parts, jnp.asarray(nodes))
    widths, statuses = jnp.diff(nodes), []
    times = nodes[:-1, None] + widths[:, None] * points

    def fitted(values: Array) -> Pieces:
        terms = series @ values.reshape(*times.shape, -1)
        sizes = widths @ jnp.abs(stop_gradient(terms)).max(axis=2)
        statuses.append(Status.unsettled.where(sizes[-1] > _TOLERANCE * sizes[0]))
        statuses.append(Status.nonfinite_coefficient.unless(jnp.isfinite(sizes).all()))
        shape = *times.shape, *values.shape[1:]
        return Pieces(nodes, (powers @ terms).reshape(shape), by_row=True)

    def tabulated(part: Dynamics) -> Dynamics:
        """One copy of each function's graph serves its pieces and the check of them."""
        brief = Stretches.of(part, fixed)
        both = jnp.append(times.ravel(), brief.times)
        read = replaced(part, Live, lambda live: Answered(live(both)))
        later = replaced(read, Answered, lambda x: Answered(x.values[times.size :]))
        statuses.append(brief.status(later))
        return replaced(read, Answered, lambda x: fitted(x.values[: times.size]))

    return tuple(map(tabulated, parts)), nodes, worst(*statuses)


def following_jumps(parts: tuple[Dynamics, ...], nodes: Array) -> Array:
    """The nodes, with the derivatives of the jumps on them. Another jump's raises."""
    for part in parts if not values_are_known() else ():
        nodes = _following(nodes, part)
    return nodes


@eqx.filter_custom_jvp
def _following(nodes: Array, dynamics: Dynamics) -> Array:
    return nodes


@_following.def_jvp
@our_settings()
@running_on(JAX)
def _following_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    nodes, dynamics, motion = primals[0], stop_gradient(primals[1]), tangents[1].stops
    stops = dynamics.stops
    change = jnp.zeros_like(nodes) if tangents[0] is None else tangents[0]
    if motion is None or not len(stops):
        return nodes, change
    repeated = (nodes == jnp.roll(nodes, 1)) | (nodes == jnp.roll(nodes, -1))
    touching = (
        jnp.abs(nodes[:, None] - stops) <= 100 * dynamics.resolution
    ) & repeated[:, None]
    known = jnp.where(jnp.isfinite(stops), stops, dynamics.t0 + dynamics.length / np.e)
    sides = (known[:, None] + 100 * dynamics.resolution * np.array([-1, 1])).ravel()
    jump_sizes = map(_relative_jump, dynamics.at(sides))
    jumps = functools.reduce(jnp.maximum, jump_sizes) > 1e-3
    stray = (jumps & jnp.isfinite(stops) & ~touching.any(axis=0)).any()
    first = jax.nn.one_hot(jnp.argmax(touching, axis=1), len(stops)) * touching
    motion = refused_if(first, stray, _MOVING_JUMP) @ motion
    motion = unless_tied(motion, (dynamics,), (wanted_of(dynamics, tangents[1]),))
    return nodes, jnp.where(touching.any(axis=1), motion, change)


def _relative_jump(values: Float[Array, "sides i j"]) -> Float[Array, " stops"]:
    return ratio(
        jnp.abs(values[1::2] - values[::2]).max(axis=(1, 2)), jnp.abs(values).max()
    )


@eqx.filter_custom_jvp
def with_jumps_held(system: LTVSystem) -> LTVSystem:
    """`system`, which refuses a derivative that might move one of its jumps."""
    return system


@with_jumps_held.def_jvp
def _with_jumps_held_jvp(primals: tuple, tangents: tuple) -> tuple:
    (system,), (changes,) = primals, tangents

    def moves(node: Any, change: Any) -> bool:
        if isinstance(node, Function):
            return may_move(node, [x is not None for x in change.closed_over])
        return (
            isinstance(node, Sampled)
            and not has_fixed_knots(node)
            and change.ts is not None
        )

    def is_leaf(node: object) -> bool:
        return isinstance(node, Function | Sampled)

    dynamic = [[getattr(each, k) for k in "ABCE"] for each in (system, changes)]
    if any(jax.tree.leaves(jax.tree.map(moves, *dynamic, is_leaf=is_leaf))):
        raise TypeError(_HELD_JUMP)
    return with_jumps_held(system), changes
