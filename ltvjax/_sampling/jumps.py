"""The part of a coefficient's derivative that autodiff leaves out: its moving jumps.

A jump at `s` that moves by `ds` changes `M` by the impulse `ΔM δ(t − s) ds`, where
`ΔM = M(s⁻) − M(s⁺)`. Jumps that coincide may move apart, and each then has its own
`ΔM`. Nudging the parameters parts them. Jumps that stay together move as one, and count
once.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._base.engine import JAX, our_settings, running_on
from .._base.linalg import mix
from .._base.precision import Array, Scalar, epsilon
from .._base.reporting import refused_if
from .._base.spline import Pieces
from .._base.trees import stop_gradient
from .._systems.function import Function
from .probes import direction, scattered_like
from .switches import may_move, switching_times
from .tables import Table, Wrapped

_TIED = (
    "A jump whose time is being differentiated lies on another jump. Only h2_norm "
    "and h2_error, with no ts, can tell the two apart. Move one of them a little."
)
Horizon = tuple[Any, Any]
# `M(s⁻) − M(s⁺)`, extrapolated from two times on either side.
_ACROSS = np.array([-0.5, 1.5, -1.5, 0.5])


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
    for node, mask in nodes_with_masks(tables, wanted, Function | Pieces | Wrapped):
        if isinstance(node, Wrapped):
            once = jump_times(node.source, mask.source, node.repeats.period)
            found.append(node.repeats.tiled(once))
        elif isinstance(node, Pieces):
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


class _Jumps(NamedTuple):
    """The jumps that move, and their `motion` as the parameters move `along`.

    A nudge of `size` parts two jumps by more than `gap`, and errs by less than that.
    """

    tables: PyTree
    times: Float[Array, " jumps"]
    inside: Array
    motion_of: Callable[[PyTree], Array]
    along: PyTree
    motion: Float[Array, " jumps"]
    size: Scalar
    gap: Scalar

    @classmethod
    def of(cls, tables: PyTree, wanted: PyTree, horizon: Horizon) -> "_Jumps | None":
        (moving, fixed), (t0, t1) = eqx.partition(tables, wanted), horizon
        times, motion_of = jax.linearize(
            lambda x: jump_times(eqx.combine(x, fixed), wanted, horizon), moving
        )
        if not len(times):
            return None
        inside, along = (t0 < times) & (times < t1), _direction(tables, wanted, t1 - t0)
        times, motion = (
            jnp.where(inside, times, t0),
            jnp.where(inside, motion_of(along), 0),
        )
        size = epsilon() ** 0.42 / jnp.maximum(jnp.abs(motion).max() / (t1 - t0), 1)
        gap = epsilon() ** 0.7 * (t1 - t0) + 16 * epsilon() * jnp.maximum(
            abs(t0), abs(t1)
        )
        return cls(tables, times, inside, motion_of, along, motion, size, gap)

    def jump_terms(
        self, share: Scalar, places: Array
    ) -> list[Float[Array, "places i j"]]:
        """Each table's `ΔM` at some places, after a nudge of `share`."""
        nudged = eqx.apply_updates(
            self.tables, jax.tree.map(lambda x: share * x, self.along)
        )
        sides = (places + self.gap * np.array([[-3], [-1], [1], [3]]))[..., None]
        return [mix(_ACROSS.view(), table(sides)[:, :, 0]) for table in nudged]


def jump_term(
    tables: Sequence[Table],
    stops: Float[Array, " stops"],
    weights: Sequence[Float[Array, "stops i j"]],
    horizon: Horizon,
) -> Scalar:
    """Zero, with the derivative `Σ ⟨weight, ΔM⟩ ds` over the tables and their jumps.

    Each table has a weight at each of the sorted `stops`, among which are its jumps.
    """
    return _jump_term(tuple(tables), stop_gradient((stops, tuple(weights), horizon)))


@eqx.filter_custom_jvp
def _jump_term(tables: tuple, known: tuple) -> Scalar:
    return jnp.zeros(())


@_jump_term.def_jvp
def _jump_term_jvp(primals: tuple, tangents: tuple) -> tuple:
    tables, (stops, weights, horizon) = primals
    wanted = jax.tree.map(lambda _, x: x is not None, tables, tangents[0])
    zero = jnp.zeros(())
    with running_on(JAX), our_settings():
        if (jumps := _Jumps.of(tables, wanted, horizon)) is None:
            return zero, zero
        rows = nearest(stops, jumps.times)

        def weighed(share: Scalar) -> Array:
            places = jumps.times + share * jumps.motion
            pairs = zip(jumps.jump_terms(share, places), weights, strict=True)
            total = sum((term * weight[rows]).sum((1, 2)) for term, weight in pairs)
            return jnp.where(jumps.inside & _is_first(places, jumps.gap), total, 0)

        # Both ways, as a central difference would, for jumps whose order matters.
        found = jax.lax.map(weighed, jumps.size * np.array([-1, 1])).mean(axis=0)
        return zero, found @ jnp.where(jumps.inside, jumps.motion_of(tangents[0]), 0)


def unless_tied(tangent: PyTree, parts: tuple[Any, ...], wanted: PyTree) -> PyTree:
    """A tangent that came from moving the steps, which is wrong if a jump stays behind.

    A step that ends on a moving switch drags along every jump at that time.
    """

    def of_functions(node: Any, mask: Any) -> Any:
        return (
            mask if isinstance(node, Function) else jax.tree.map(lambda _: False, mask)
        )

    tables, masks = (
        tuple(getattr(x, k) for x in each for k in "ABC") for each in (parts, wanted)
    )
    masks = jax.tree.map(
        of_functions, tables, masks, is_leaf=lambda x: isinstance(x, Function)
    )
    if (
        jumps := _Jumps.of(
            stop_gradient(tables), masks, stop_gradient((parts[0].t0, parts[0].t1))
        )
    ) is None:
        return tangent
    count, shift = len(jumps.times), jumps.size * jumps.motion
    jump_terms = jumps.jump_terms(
        jumps.size, jnp.append(jumps.times, jumps.times + shift)
    )
    middle = (parts[0].t0 + parts[0].length / np.e)[None, None]
    sizes = [jnp.abs(table(middle)).max() for table in jumps.tables]
    real = [
        jnp.abs(term).max(axis=(1, 2)) > epsilon() ** 0.4 * size
        for term, size in zip(jump_terms, stop_gradient(sizes), strict=True)
    ]
    left, moved = jnp.stack(real).any(axis=0).reshape(2, count)
    tied = (left & moved & jumps.inside & (jnp.abs(shift) > 8 * jumps.gap)).any()
    # Of two jumps that part, the step would follow only one.
    times = jnp.where(moved & jumps.inside, jumps.times, jnp.nan)
    steps, partings = (jnp.abs(jnp.diff(x[jnp.argsort(times)])) for x in (times, shift))
    tied |= ((steps <= jumps.gap) & (partings > 8 * jumps.gap)).any()
    one = refused_if(jnp.ones(()) + 0 * tied, tied, _TIED)
    return jax.tree.map(lambda x: x * one, tangent)


def nearest(stops: Array, times: Array) -> Array:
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
