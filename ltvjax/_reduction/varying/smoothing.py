"""From balanced bases, found node by node, to bases that vary smoothly in time.

Three things are wrong with the bases as they come. Their signs and order are
arbitrary at each node. Directions that can't be reached or seen are undefined, as
all are at both ends. And balanced coordinates are singular there. So one pass walks
outward from the node where every direction is best defined, and at each node

1. turns the neighbour's directions onto the balanced ones,
2. keeps the neighbour's direction wherever its own is too weak to matter, and
3. undoes the stretching of balanced coordinates, which is parallel transport.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.engine import frozen, rounding, scan, select, xp
from ..._base.linalg import inverse, ratio, svd, symmetric_power
from ..._base.precision import Array, Scalar
from ..._sequences.balancing import Bases


class Gauge(NamedTuple):
    """How the reduced model's coordinates are carried from node to node.

    Attributes:
        weak: A direction this far below the best one left out is the neighbour's.
        digits: So is one that lies this share of all digits below the strongest.
        relaxation: The share of their distance from balanced coordinates that they give
            up in a typical cell. Transport alone grows ill-conditioned.
        selectivity: Two directions mix by `2 √(σᵢ σⱼ) / (σᵢ + σⱼ)` to this power.
    """

    weak: float
    digits: float
    relaxation: float
    selectivity: int


# The bases move as little as they can, which suits a subspace that stays in place.
MIXED = Gauge(weak=0.03, digits=0.5, relaxation=0.03, selectivity=0)
# Where the whole subspace travels, a copied direction goes stale, and mixing would
# spread the splines' errors in the weak directions over the strong ones.
GRADED = Gauge(weak=1e-5, digits=0.7, relaxation=0.3, selectivity=4)


def smooth_bases(
    bases: Bases, nodes: Float[Array, " nodes"], left_out: Scalar, gauge: Gauge = MIXED
) -> tuple[Float[Array, "nodes models n r"], Float[Array, "nodes models n r"]]:
    """Smooth `V` and `W` with `Wᵀ V = I`, for several models of one system.

    `left_out` is the size of the largest Hankel singular value that was dropped.
    Directions that never matter are zero in both.
    """
    noise = rounding() ** gauge.digits * bases.sigma.max()
    weak = xp.maximum(gauge.weak * left_out, noise)
    alive = bases.sigma.max(axis=0) > 3 * weak
    count, identity = len(nodes), xp.eye(alive.shape[-1], dtype=bases.V.dtype)
    dead = identity * ~alive[:, None]
    strength = ratio(bases.sigma * alive, weak) ** 2
    trust = (strength / (1 + strength))[..., None, :]
    mixing = _mixing(1 + strength, gauge.selectivity)
    V, W = (basis * alive[:, None] for basis in bases.biorthogonal(1e-3 * weak))
    anchor = xp.argmax(xp.where(alive, bases.sigma, np.inf).min(axis=(1, 2)))
    steps = xp.arange(count)
    order = xp.where(anchor + steps < count, anchor + steps, count - 1 - steps)
    widths = frozen(xp.abs(nodes[order] - nodes[order + xp.sign(anchor - order)]))
    relaxations = xp.minimum(gauge.relaxation * count * widths / widths.sum(), 0.3)
    start = V[anchor], W[anchor], identity + 0 * dead, identity + 0 * dead

    def visit(state: tuple, node: tuple) -> tuple[tuple, tuple]:
        V, W, trust, mixing, relaxation, turns_back = node
        near_V, near_W, frame, _ = state = select(turns_back, start, state)
        overlaps = trust.mT * (W.mT @ near_V + V.mT @ near_W)
        left, _, right = svd(mixing * overlaps + dead)
        turn = right @ left.mT
        near = near_V @ turn, near_W @ turn
        V, W = _blend(V, W, trust, *near, dead)
        stretch = mixing * (W.mT @ near[0] - V.mT @ near[1])
        moved = V, W, *_transport(stretch, turn.mT @ frame, relaxation)
        # Both copies of a repeated node keep one basis, so the state never jumps.
        state = select(relaxation > 0, moved, state)
        return state, state

    inputs = (x[order] for x in (V, W, trust, mixing))
    turning_back = order == anchor - 1
    V, W, frame, undone = scan(visit, start, (*inputs, relaxations, turning_back))[1]
    back = xp.argsort(order)
    return (V @ frame)[back], (W @ undone.mT)[back]


def _mixing(squared: Float[Array, "... r"], selectivity: int) -> Array:
    """`(2 √(σᵢ σⱼ) / (σᵢ + σⱼ)) ** selectivity`, from the `squared` values."""
    if not selectivity:
        return xp.ones_like(squared[..., :1, None])
    quotients = (squared[..., None] / squared[..., None, :]) ** 0.25
    return (2 / (quotients + 1 / quotients)) ** selectivity


def _blend(
    V: Array, W: Array, trust: Array, near_V: Array, near_W: Array, dead: Array
) -> tuple[Array, Array]:
    """This node's directions as far as they are trusted, and else the neighbour's."""
    others = trust.mT * ~np.eye(V.shape[-1], dtype=bool)

    def mix(own: Array, dual: Array, near: Array) -> Array:
        held = near - own @ (others * (dual.mT @ near))
        return trust * own + (1 - trust) * held

    V, W = mix(V, W, near_V), mix(W, V, near_W)
    overlap = W.mT @ V + dead
    sizes = xp.sqrt(xp.abs(overlap.diagonal(0, -2, -1)))[..., None, :]
    return V / sizes, W @ inverse(overlap / sizes).mT


def _transport(stretch: Array, frame: Array, relaxation: Scalar) -> tuple[Array, Array]:
    """The change of coordinates that keeps `Wᵀ V'` near zero, and its inverse.

    `stretch` is `Wᵀ V₋ − Vᵀ W₋` with the neighbour's bases, and `frame` its change.
    """
    stretch = (stretch + stretch.mT) / 4
    frame = (stretch + symmetric_power(stretch @ stretch, 0.5, 1.0)) @ frame
    left, sizes, right = svd(frame)
    logs = xp.log(sizes)[..., None, :]
    sizes = xp.exp(logs - relaxation * logs**3 / (1 + logs**2))
    return (left * sizes) @ right.mT, (right / sizes) @ left.mT
