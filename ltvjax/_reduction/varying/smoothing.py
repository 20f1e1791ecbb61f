"""From balanced bases, found node by node, to bases that vary smoothly in time.

Three things are wrong with the bases as they come. Their signs and order are arbitrary
at each node. Directions that can't be reached or seen are undefined, as all are at both
ends. And balanced coordinates are singular there. Two recursions mend this, outward
from the node where every direction is best defined. With `V₋` and `W₋` the bases at
the neighbour that was visited before, the first one *holds* the weak directions:

    Uᵀ = polar(T (Wᵀ V₋ + Vᵀ W₋)),    V ← V T + V₋ U (I − T),

where the diagonal `T`, the *trust*, is one for a strong direction and zero for a weak
one. The second finds the change of coordinates `Z`, the *frame*, for which `V Z` and
`W Z⁻ᵀ` have `Wᵀ V' ≈ 0`. That is parallel transport:

    Z = (S + √(I + S²)) Uᵀ Z₋,    S = the symmetric part of (Wᵀ V₋ − Vᵀ W₋) U / 2.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._base.engine import rounding, xp
from ..._base.linalg import inverse, ratio, svd, symmetric_power
from ..._base.loops import scan
from ..._base.precision import Array, Scalar
from ..._base.trees import at, joined, select
from ..._sequences.balancing import Bases
from ..._sequences.recursion import driven
from .walk import Walk

# Past this logarithm of a stretch, relaxation grows steeply. Transport can otherwise
# stretch the frame in every cell, until the model's entries are all rounding.
_WIDEST_STRETCH = 4.0
# The share of that logarithm that one cell may give up.
_MOST_RELAXATION = 0.3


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


class _Node(NamedTuple):
    """What holding needs of each step of the walk."""

    V: Float[Array, "*steps models n r"]
    W: Float[Array, "*steps models n r"]
    trust: Float[Array, "*steps models 1 r"]
    mixing: Float[Array, "*steps models _ _"]
    moves: Bool[Array, "*steps 1 1 1"]
    turns_back: Bool[Array, "*steps 1 1 1"]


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
    dead = xp.eye(alive.shape[-1], dtype=bases.V.dtype) * ~alive[:, None]
    anchor = xp.argmax(xp.where(alive, bases.sigma, np.inf).min(axis=(1, 2)))
    walk = Walk.outward(nodes, anchor)

    bases = at(bases, walk.nodes)
    strength = ratio(bases.sigma * alive, weak) ** 2
    V, W = (basis * alive[:, None] for basis in bases.biorthogonal(1e-3 * weak))
    trust = (strength / (1 + strength))[..., None, :]
    mixing = _mixing(1 + strength, gauge.selectivity)
    flags = map(_scalars, (walk.widths > 0, walk.turns_back))
    V, W, turn, stretch = _held(walk, _Node(V, W, trust, mixing, *flags), dead)

    shares = gauge.relaxation * len(nodes) * walk.widths / walk.widths.sum()
    transports = _transport(stretch / 4) @ turn.mT
    Z = _frames(walk, transports, xp.minimum(shares, _MOST_RELAXATION))
    return (V @ Z)[walk.steps], (W @ inverse(Z).mT)[walk.steps]


def _scalars(values: Array) -> Array:
    """One for each step, to go with its stack of matrices."""
    return values[..., None, None, None]


def _mixing(squared: Float[Array, "... r"], selectivity: int) -> Array:
    """`(2 √(σᵢ σⱼ) / (σᵢ + σⱼ)) ** selectivity`, from the `squared` values."""
    if not selectivity:
        return xp.ones_like(squared[..., :1, None])
    quotients = (squared[..., None] / squared[..., None, :]) ** 0.25
    return (2 / (quotients + 1 / quotients)) ** selectivity


def _held(walk: Walk, own: _Node, dead: Array) -> tuple[Array, Array, Array, Array]:
    """At each step `V` and `W` with the weak directions held, then `U` and `4 S`.

    Chunks get their starts from a walk over their last nodes alone, and so don't quite
    meet. In a second pass each starts where the one before it ended, and trusts the
    first pass more and more, so that it ends where the next one starts.
    """
    chunks, anchor = walk.chunks, (own.V[0], own.W[0])
    unturned = xp.eye(dead.shape[-1], dtype=dead.dtype)

    def visit(near: tuple, node: _Node) -> tuple[tuple, tuple]:
        near_V, near_W = near = select(node.turns_back, anchor, near)
        overlaps = node.trust.mT * (node.W.mT @ near_V + node.V.mT @ near_W)
        left, _, right = svd(node.mixing * overlaps + dead)
        turn = right @ left.mT
        turned = near_V @ turn, near_W @ turn
        V, W = _blend(node.V, node.W, node.trust, *turned, dead)
        stretch = node.mixing * (W.mT @ turned[0] - V.mT @ turned[1])
        # Both copies of a repeated node keep one basis, so the state never jumps.
        still = *near, unturned + 0 * turn, 0 * stretch
        found = select(node.moves, (V, W, turn, stretch + stretch.mT), still)
        return found[:2], found

    if not chunks.are_several:
        return scan(visit, anchor, own)[1]

    def from_ends(ends: tuple, nodes: _Node) -> tuple[tuple, tuple]:
        starts = joined([at(anchor, None), at(ends, slice(-1))])
        return chunks.scan(visit, starts, nodes)

    split = chunks.split(own)
    last = at(split, -1)._replace(
        moves=split.moves.any(axis=0), turns_back=split.turns_back[0]
    )
    ends, (V, W, *_) = from_ends(scan(visit, anchor, last)[1][:2], own)
    doubt = (1 - own.trust) * _scalars(walk.fading)
    return from_ends(ends, own._replace(V=V, W=W, trust=1 - doubt))[1]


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


def _frames(
    walk: Walk, transports: Array, relaxations: Float[Array, " steps"]
) -> Float[Array, "steps models r r"]:
    """`Z` at each step, where `Z = transport · Z₋` and then relaxes.

    `Z` is a stretch times a rotation. Chunks take two passes, as in `_held`, so that
    their stretches meet. The rotations that they add are then multiplied up.
    """
    chunks, identity = walk.chunks, xp.eye(transports.shape[-1], dtype=transports.dtype)

    def visit(near: tuple, step: tuple) -> tuple[tuple, tuple]:
        transport, relaxation, turns_back, *first_pass = step
        left, sizes, right = svd(transport @ xp.where(turns_back, identity, near[0]))
        stretch = (left * _relaxed(sizes[..., None, :], relaxation)) @ left.mT
        if first_pass:
            earlier, fading = first_pass
            stretch = earlier + fading * (stretch - earlier)
        frame = stretch @ (rotation := left @ right.mT)
        return (frame, stretch, rotation), (frame, stretch)

    steps = transports, _scalars(relaxations), _scalars(walk.turns_back)
    ones = xp.broadcast_to(identity, chunks.split(transports).shape[1:])
    (_, ends, _), (frames, stretches) = chunks.scan(visit, (ones,) * 3, steps)
    if not chunks.are_several:
        return frames

    starts = xp.concatenate([ones[:1], ends[:-1]])
    steps = *steps, stretches, _scalars(walk.fading)
    (*_, rotations), (frames, _) = chunks.scan(visit, (starts, ones, ones), steps)
    restarts = xp.roll(steps[2][:: chunks.size], -1, axis=0)
    product = driven(rotations * ~restarts, ones * restarts)
    return frames @ xp.repeat(product.states(ones[0])[:-1], chunks.size, axis=0)


def _transport(S: Float[Array, "... r r"]) -> Float[Array, "... r r"]:
    """`S + √(I + S²)`, which is `exp(S)` to second order, and always definite."""
    return S + symmetric_power(S @ S, 0.5, 1.0)


def _relaxed(sizes: Array, relaxation: Array) -> Array:
    """A frame's singular values, drawn toward one. Those near it hardly move."""
    logs = xp.log(sizes)
    urgency = logs**2 / (1 + logs**2) * (1 + (logs / _WIDEST_STRETCH) ** 4)
    return xp.exp(logs * (1 - xp.minimum(relaxation * urgency, _MOST_RELAXATION)))
