"""Watching a traced mass matrix for a time at which it is singular."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .._base.linalg import inverse
from .._base.precision import Array, Scalar, epsilon
from .tables import Table

_INTERVALS = 32


def is_singular_somewhere(E: Table, t0: Scalar, t1: Scalar) -> Bool[Array, ""]:
    """For a traced `E`: zoom in on its largest relative change, to the last digit."""
    shares = np.linspace(0, 1, _INTERVALS + 1) ** 1.07

    def zoom(bracket: Array, _: None) -> tuple[Array, Array]:
        times = bracket[0] + (bracket[1] - bracket[0]) * shares
        values = E(times[:, None])[:, 0]
        sizes = jnp.abs(inverse(values)).max(axis=(1, 2))
        k = jnp.argmax(jnp.abs(jnp.diff(jnp.log(sizes))))
        nearby = jnp.clip(k + np.array([-1, 2]), 0, _INTERVALS)
        return times[nearby], jnp.stack([jnp.median(sizes), sizes.max()])

    _, sizes = jax.lax.scan(zoom, jnp.stack([t0, t1]), length=12)
    growth = sizes[:, 1].max() / sizes[0, 0]
    # A smooth E that merely varies by much shows its whole range on the first look.
    return ~(growth < epsilon() ** -0.4 * sizes[0, 1] / sizes[0, 0])
