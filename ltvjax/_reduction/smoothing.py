"""From balanced bases, found node by node, to bases that vary smoothly in time.

Three things are wrong with the bases as they come. Their signs and order are
arbitrary at each node. Directions that can't be reached or seen are undefined, as
all are at both ends. And balanced coordinates are singular there. So one pass walks
outward from the node where every direction is best defined, and at each node

1. turns the balanced directions onto those of its neighbour,
2. keeps the neighbour's direction wherever its own is too weak to matter, and
3. undoes the stretching of balanced coordinates, which is parallel transport.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._linalg import ratio, svd, symmetric_power
from .._tracing import epsilon, select
from .bases import Bases

# A direction this far below the best one left out is taken from the neighbour.
_WEAK = 0.03
# The share of its distance from balanced coordinates that the gauge gives up in a
# typical cell. Transport alone grows ill-conditioned over many oscillations.
_RELAXATION = 0.03


def smooth_bases(
    bases: Bases, nodes: Float[Array, " nodes"], left_out: Scalar
) -> tuple[Float[Array, "nodes n r"], Float[Array, "nodes n r"]]:
    """Smooth `V` and `W` with `W.T @ V = I`.

    `left_out` is the size of the largest Hankel singular value that was dropped.
    Directions that never matter are zero in both.
    """
    weak = jnp.maximum(_WEAK * left_out, epsilon() ** 0.5 * bases.sigma.max())
    alive = bases.sigma.max(axis=0) > 3 * weak
    dead = jnp.diag(~alive).astype(nodes.dtype)
    strength = ratio(bases.sigma * alive, weak) ** 2
    trust = strength / (1 + strength)
    V, W = (basis * alive for basis in bases.biorthogonal(1e-3 * weak))
    anchor = jnp.argmax(bases.sigma[:, jnp.maximum(alive.sum() - 1, 0)])
    count = len(nodes)
    typical = (nodes[-1] - nodes[0]) / count
    start = V[anchor], W[anchor], jnp.eye(len(dead))

    def visit(state: tuple, k: Array) -> tuple[tuple, tuple[Array, Array]]:
        state = select(k == anchor - 1, start, state)
        width = jnp.abs(nodes[k] - nodes[k + jnp.sign(anchor - k)])
        near_V, near_W, gauge = state
        here = _blend(V[k], W[k], trust[k], near_V, near_W, dead)
        relaxation = jnp.minimum(_RELAXATION * width / typical, 0.3)
        gauge, inverse = _transport(*here, near_V, near_W, gauge, relaxation)
        # Both copies of a repeated node keep one basis, so the state never jumps.
        state = select(width > 0, (*here, gauge), state)
        inverse = jnp.where(width > 0, inverse, jnp.linalg.inv(state[2]))
        return state, (state[0] @ state[2], state[1] @ inverse.T)

    steps = jnp.arange(count)
    order = jnp.where(anchor + steps < count, anchor + steps, count - 1 - steps)
    _, visited = jax.lax.scan(visit, start, order)
    V, W = (basis[jnp.argsort(order)] for basis in visited)
    return V, W


def _blend(
    V: Array, W: Array, trust: Array, near_V: Array, near_W: Array, dead: Array
) -> tuple[Array, Array]:
    """This node's directions as far as they are trusted, in the neighbour's order."""
    left, _, right = svd(trust[:, None] * (W.T @ near_V + V.T @ near_W) + dead)
    turn = left @ right.T
    others = trust[:, None] * (1 - jnp.eye(len(trust)))

    def mix(own: Array, dual: Array, near: Array) -> Array:
        near = near @ turn.T
        held = near - own @ (others * (dual.T @ near))
        return trust * own + (1 - trust) * held

    V, W = mix(V, W, near_V), mix(W, V, near_W)
    V = V / jnp.sqrt(jnp.abs(jnp.sum(V * W, axis=0)) + jnp.diag(dead))
    W = jnp.linalg.solve(W.T @ V + dead, W.T).T
    return V @ turn, W @ turn


def _transport(
    V: Array, W: Array, near_V: Array, near_W: Array, gauge: Array, relaxation: Scalar
) -> tuple[Array, Array]:
    """The change of coordinates that keeps `W.T @ V'` near zero, and its inverse."""
    stretch = W.T @ near_V - V.T @ near_W
    stretch = (stretch + stretch.T) / 4
    gauge = (stretch + symmetric_power(stretch @ stretch, 0.5, 1.0)) @ gauge
    left, sizes, right = svd(gauge)
    logs = jnp.log(sizes)
    sizes = jnp.exp(logs - relaxation * logs**3 / (1 + logs**2))
    return (left * sizes) @ right.T, (right / sizes) @ left.T
