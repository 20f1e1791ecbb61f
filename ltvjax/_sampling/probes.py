"""Looking at a function of many values and entries through a few random mixtures.

The mixtures are fixed, so results repeat.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.differentiation import paired
from .._base.precision import Array, Scalar, namespace_of
from .._systems.arrays import stored_entries
from .._systems.coefficients import replace
from .._systems.function import Function


def scattered_like(array: Any, seed: int) -> np.ndarray:
    """Numbers of either sign, none of them near zero."""
    draws = np.random.default_rng(seed).uniform(-0.5, 0.5, np.shape(array))
    return np.asarray(draws + np.copysign(0.5, draws), array.dtype)


def projection_of(matrix: Any) -> Scalar:
    entries = stored_entries(matrix)
    return jnp.sum(entries * scattered_like(entries, 0))


def direction(value: Array, seed: int) -> Array:
    """A change of each entry in proportion to its size, or of one if it is zero."""
    return scattered_like(value, seed) * jnp.where(value == 0, 1, jnp.abs(value))


def nudged(function: Function, moving: Sequence[bool], share: float) -> Function:
    pairs = enumerate(zip(function.closed_over, moving, strict=True))
    values = [x + share * direction(x, k) if moves else x for k, (x, moves) in pairs]
    return replace(function, closed_over=values)


def with_slopes(
    function: Function, times: Array, changes: tuple[Function, Array | None]
) -> tuple[Float[Array, " times"], Float[Array, "ways times"]]:
    """The mixture of entries, and its slopes along stacked changes of values or time.

    A custom rule for reverse mode rules out forward mode, which is far cheaper.
    """
    mask = jax.tree.map(lambda _, x: x is not None, (function, 0.0), changes)

    def at(t: Array) -> tuple[Array, Array]:
        moving, fixed = eqx.partition((function, t), mask)

        def mixture(moving: tuple) -> Scalar:
            whole, time = eqx.combine(moving, fixed)
            return projection_of(whole(time))

        if "custom_vjp_call" in function.program.operations():
            value, gradient = jax.value_and_grad(mixture)(moving)
            return value, jax.vmap(paired, (None, 0))(gradient, changes)
        return jax.vmap(
            lambda x: jax.jvp(mixture, (moving,), (x,)), out_axes=(None, 0)
        )(changes)

    return jax.vmap(at, out_axes=(0, 1))(times)


def beyond(own: Array, before: Array, after: Array) -> Array:
    """How far a value lies outside the range of its two neighbours."""
    known = namespace_of((own, before, after))
    low, high = known.minimum(before, after), known.maximum(before, after)
    return known.abs(own - known.clip(own, low, high))
