"""From balanced bases, found node by node, to bases that vary smoothly in time.

Three things are wrong with the bases as they come. Their signs and order are
arbitrary at each node. Directions that can't be reached or seen are undefined, as
all are at both ends. And balanced coordinates are singular there. So one pass walks
outward from the node where every direction is best defined, and at each node

1. turns the balanced directions onto those of its neighbour,
2. keeps the neighbour's direction wherever its own is too weak to matter, and
3. undoes the stretching of balanced coordinates, which is parallel transport.
"""

import numpy as np
from jaxtyping import Float

from ..._base.engine import frozen, rounding, scan, select, xp
from ..._base.linalg import inverse, ratio, svd, symmetric_power
from ..._base.precision import Array, Scalar
from ..._sequences.balancing import Bases

# A direction this far below the best one left out is taken from the neighbour.
_WEAK = 0.03
# The share of its distance from balanced coordinates that the gauge gives up in a
# typical cell. Transport alone grows ill-conditioned over many oscillations, and as a
# plume travels.
_RELAXATION = 0.03


def smooth_bases(
    bases: Bases, nodes: Float[Array, " nodes"], left_out: Scalar
) -> tuple[Float[Array, "nodes models n r"], Float[Array, "nodes models n r"]]:
    """Smooth `V` and `W` with `Wᵀ V = I`, for several models of one system.

    `left_out` is the size of the largest Hankel singular value that was dropped.
    Directions that never matter are zero in both.
    """
    weak = xp.maximum(_WEAK * left_out, rounding() ** 0.5 * bases.sigma.max())
    alive = bases.sigma.max(axis=0) > 3 * weak
    count, identity = len(nodes), xp.eye(alive.shape[-1], dtype=bases.V.dtype)
    dead = identity * ~alive[:, None]
    strength = ratio(bases.sigma * alive, weak) ** 2
    trust = (strength / (1 + strength))[..., None, :]
    V, W = (basis * alive[:, None] for basis in bases.biorthogonal(1e-3 * weak))
    anchor = xp.argmax(xp.where(alive, bases.sigma, np.inf).min(axis=(1, 2)))
    steps = xp.arange(count)
    order = xp.where(anchor + steps < count, anchor + steps, count - 1 - steps)
    widths = frozen(xp.abs(nodes[order] - nodes[order + xp.sign(anchor - order)]))
    relaxations = xp.minimum(_RELAXATION * count * widths / widths.sum(), 0.3)
    start = V[anchor], W[anchor], identity + 0 * dead, identity + 0 * dead

    def visit(state: tuple, node: tuple) -> tuple[tuple, tuple]:
        V, W, trust, relaxation, turns_back = node
        near_V, near_W, gauge, _ = state = select(turns_back, start, state)
        V, W = _blend(V, W, trust, near_V, near_W, dead)
        moved = V, W, *_transport(V, W, near_V, near_W, gauge, relaxation)
        # Both copies of a repeated node keep one basis, so the state never jumps.
        state = select(relaxation > 0, moved, state)
        return state, state

    inputs = V[order], W[order], trust[order], relaxations, order == anchor - 1
    V, W, gauge, undone = scan(visit, start, inputs)[1]
    back = xp.argsort(order)
    return (V @ gauge)[back], (W @ undone.mT)[back]


def _blend(
    V: Array, W: Array, trust: Array, near_V: Array, near_W: Array, dead: Array
) -> tuple[Array, Array]:
    """This node's directions as far as they are trusted, in the neighbour's order."""
    along, across = W.mT @ near_V, V.mT @ near_W
    left, _, right = svd(trust.mT * (along + across) + dead)
    turn = left @ right.mT
    others = trust.mT * ~np.eye(V.shape[-1], dtype=bool)

    def mix(own: Array, near: Array, shares: Array) -> Array:
        held = near @ turn.mT - own @ (others * (shares @ turn.mT))
        return trust * own + (1 - trust) * held

    V, W = mix(V, near_V, along), mix(W, near_W, across)
    overlap = W.mT @ V + dead
    sizes = xp.sqrt(xp.abs(overlap.diagonal(0, -2, -1)))[..., None, :]
    return (V / sizes) @ turn, W @ (inverse(overlap / sizes).mT @ turn)


def _transport(
    V: Array, W: Array, near_V: Array, near_W: Array, gauge: Array, relaxation: Scalar
) -> tuple[Array, Array]:
    """The change of coordinates that keeps `Wᵀ V'` near zero, and its inverse."""
    stretch = W.mT @ near_V - V.mT @ near_W
    stretch = (stretch + stretch.mT) / 4
    gauge = (stretch + symmetric_power(stretch @ stretch, 0.5, 1.0)) @ gauge
    left, sizes, right = svd(gauge)
    logs = xp.log(sizes)[..., None, :]
    sizes = xp.exp(logs - relaxation * logs**3 / (1 + logs**2))
    return (left * sizes) @ right.mT, (right / sizes) @ left.mT
