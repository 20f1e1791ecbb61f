"""The part of a coefficient's derivative that autodiff leaves out: its moving jumps.

A jump at `s` that moves by `ds` changes `M` by the impulse `ΔM δ(t − s) ds`, where
`ΔM = M(s⁻) − M(s⁺)`. Jumps that coincide may move apart, and each then has its own
`ΔM`. Nudging the parameters parts them. Jumps that stay together move as one, and count
once.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._base.engine import JAX, frozen, our_settings, running_on
from .._base.linalg import mix
from .._base.precision import Array, Scalar, epsilon
from .._systems.function import Function
from .._systems.spline import Pieces
from .probes import direction, scattered_like
from .switches import may_move, switching_times
from .tables import Table

Horizon = tuple[Any, Any]
# `M(s⁻) − M(s⁺)`, extrapolated from two times on either side.
_LEAP = np.array([-0.5, 1.5, -1.5, 0.5])


def nodes_with_masks(tree: PyTree, wanted: PyTree, kinds: Any) -> list[tuple[Any, Any]]:
    """The nodes of some kinds, each with its own part of the mask `wanted`."""

    def is_leaf(node: object) -> bool:
        return isinstance(node, kinds)

    both = (jax.tree.leaves(x, is_leaf=is_leaf) for x in (tree, wanted))
    return [pair for pair in zip(*both, strict=True) if is_leaf(pair[0])]


def jump_times(
    tables: PyTree, wanted: PyTree, horizon: Horizon
) -> Float[Array, " jumps"]:
    """Where the tables may jump at a time that moves with the `wanted` arrays."""
    found = []
    for node, mask in nodes_with_masks(tables, wanted, Function | Pieces):
        if isinstance(node, Pieces):
            found += [node.edges] if mask.edges else []
        elif may_move(node, mask.closed_over):
            found.append(switching_times(node, mask.closed_over, *horizon))
    return jnp.concatenate([np.zeros(0), *found])


def _direction(tables: PyTree, wanted: PyTree, length: Any) -> PyTree:
    """A table's knots all shift alike, which keeps them in order."""
    seeds = iter(range(1, 2**30))

    def of(node: Any, mask: Any) -> Any:
        change = jax.tree.map(lambda x, m: jnp.zeros_like(x) if m else None, node, mask)
        if isinstance(node, Pieces) and mask.edges:
            shift = length * scattered_like(node.edges[0], next(seeds))
            return eqx.tree_at(lambda x: x.edges, change, change.edges + shift)
        if isinstance(node, Function):
            return jax.tree.map(
                lambda x, m: direction(x, next(seeds)) if m else None, node, mask
            )
        return change

    return jax.tree.map(
        of, tables, wanted, is_leaf=lambda x: isinstance(x, Function | Pieces)
    )


def jump_term(
    tables: Sequence[Table],
    stops: Float[Array, " stops"],
    weights: Sequence[Float[Array, "stops i j"]],
    horizon: Horizon,
) -> Scalar:
    """Zero, with the derivative `Σ ⟨weight, ΔM⟩ ds` over the tables and their jumps.

    Each table has a weight at each of the sorted `stops`, among which are its jumps.
    """
    return _jump_term(tuple(tables), frozen((stops, tuple(weights), horizon)))


@eqx.filter_custom_jvp
def _jump_term(tables: tuple, known: tuple) -> Scalar:
    return jnp.zeros(())


@_jump_term.def_jvp
def _jump_term_jvp(primals: tuple, tangents: tuple) -> tuple:
    tables, (stops, weights, horizon) = primals
    (t0, t1), zero = horizon, jnp.zeros(())
    wanted = jax.tree.map(lambda _, x: x is not None, tables, tangents[0])
    moving, fixed = eqx.partition(tables, wanted)

    def times_of(moving: PyTree) -> Array:
        return jump_times(eqx.combine(moving, fixed), wanted, horizon)

    with running_on(JAX), our_settings():
        times, motion_of = jax.linearize(times_of, moving)
        if not len(times):
            return zero, zero
        inside, along = (t0 < times) & (times < t1), _direction(tables, wanted, t1 - t0)
        times, motion = (
            jnp.where(inside, x, y) for x, y in ((times, t0), (motion_of(along), 0))
        )
        # The gap is less than what parts two jumps, and more than a nudge's curvature.
        gap = epsilon() ** 0.7 * (t1 - t0) + 16 * epsilon() * jnp.maximum(
            abs(t0), abs(t1)
        )
        size = epsilon() ** 0.42 / jnp.maximum(jnp.abs(motion).max() / (t1 - t0), 1)
        nearest = _nearest(stops, times)

        def leaps(share: Scalar) -> Array:
            nudged = eqx.apply_updates(tables, jax.tree.map(lambda x: share * x, along))
            places = times + share * motion
            sides = (places + gap * np.array([[-3], [-1], [1], [3]]))[..., None]
            values = (table(sides)[:, :, 0] for table in nudged)
            total = sum(
                (mix(_LEAP.view(), x) * weight[nearest]).sum((1, 2))
                for x, weight in zip(values, weights, strict=True)
            )
            return jnp.where(inside & _is_first(places, gap), total, 0)

        # Both ways, as a central difference would, for jumps whose order matters.
        found = jax.lax.map(leaps, size * np.array([-1, 1])).mean(axis=0)
        return zero, found @ jnp.where(inside, motion_of(tangents[0]), 0)


def _nearest(stops: Array, times: Array) -> Array:
    """For each time, the first of the sorted `stops` that are nearest to it."""
    after = jnp.searchsorted(stops, times).clip(0, len(stops) - 1)
    early, late = stops[jnp.maximum(after - 1, 0)], stops[after]
    return jnp.searchsorted(
        stops, jnp.where(times - early <= late - times, early, late)
    )


def _is_first(times: Array, gap: Scalar) -> Array:
    """Which of the times do not repeat an earlier entry."""
    order = jnp.argsort(times)
    group = jnp.cumsum(jnp.diff(times[order], prepend=-jnp.inf) > gap) - 1
    firsts = jax.ops.segment_min(order, group, len(times))
    return jnp.zeros(len(times), bool).at[firsts].set(True, mode="drop")
