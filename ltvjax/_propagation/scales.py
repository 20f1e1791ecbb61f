"""Rough sizes of a system that do not depend on the units of its states."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._linalg import ratio
from .._tracing import frozen
from .dynamics import Dynamics

# What is assumed where values can't be inspected: see `depth_for`.
TRACED_DEPTH = 8


class Scales(eqx.Module):
    """Weights that make the states comparable, and sizes measured with them."""

    weights: Float[Array, " n"]
    rate: Scalar
    input_gain: Scalar
    output_gain: Scalar

    def rate_of(self, A: Float[Array, "n n"]) -> Scalar:
        """An upper bound on the moduli of the eigenvalues of `A`."""
        return jnp.max(self.weights * (jnp.abs(A) @ (1 / self.weights)))

    def typical_state(self, length: Scalar) -> Scalar:
        """The weighted state that a unit input builds up in the fastest mode."""
        return self.input_gain * length / (1 + self.rate * length)


def scales_of(dynamics: Dynamics) -> Scales:
    """Osborne's balancing, with the inputs and outputs as one more state."""
    dynamics = frozen(dynamics)
    length = dynamics.t1 - dynamics.t0
    # The golden ratio keeps the samples off the zeros of periodic coefficients.
    ts = dynamics.t0 + length * ((0.618034 * jnp.arange(1, 22)) % 1)
    A, B, C = (
        jnp.abs(jax.vmap(part)(ts)).max(axis=0)
        for part in (dynamics.A, dynamics.B, dynamics.C)
    )
    coupling = length * A * (1 - jnp.eye(len(A)))
    reach, sight = B.max(axis=1), C.max(axis=0)

    def balance(_: Array, weights: Array) -> Array:
        incoming, outgoing = reach * weights, sight / weights
        incoming = ratio(incoming, incoming.max()) + weights * (
            coupling @ (1 / weights)
        )
        outgoing = ratio(outgoing, outgoing.max()) + (weights @ coupling) / weights
        linked = (incoming > 0) & (outgoing > 0)
        return jnp.where(linked, weights * (outgoing / incoming) ** 0.35, weights)

    weights = jax.lax.fori_loop(0, 120, balance, jnp.ones(len(A)))
    weights = jnp.clip(weights / weights.max(), jnp.finfo(A.dtype).tiny ** 0.25)
    rate = jnp.max(weights * (A @ (1 / weights)))
    return Scales(weights, rate, (reach * weights).max(), (sight / weights).max())


def depth_for(stiffness: float | None, cells: float) -> int:
    """How often to halve a cell so that an explicit step resolves the fastest rate.

    `stiffness` is that rate times the horizon, or `None` if it is unknown. The
    depth is a shape, so it moves on a ladder to let compiled code be reused.
    """
    if stiffness is None:
        return TRACED_DEPTH
    needed = math.ceil(math.log2(max(stiffness / cells, 1.0)))
    return min(needed + needed % 2, 48)
