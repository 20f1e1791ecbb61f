"""Rough sizes of a system that do not depend on the units of its states."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.engine import xp
from .._base.linalg import ratio, squares
from .._base.loops import repeat
from .._base.precision import Array, Scalar
from .._base.spectral import osborne_weights

# Power iteration approaches the fastest rate from below.
_RATE_MARGIN = 1.15


class Scales(NamedTuple):
    """Weights that make the states comparable, and sizes measured with them."""

    weights: Float[Array, " n"]
    rate: Scalar
    input_gain: Scalar
    output_gain: Scalar

    def typical_state(self, length: Scalar) -> Scalar:
        """The weighted state that a unit input builds up in the fastest mode."""
        return self.input_gain * length / (1 + self.rate * length)

    def dual(self) -> "Scales":
        return Scales(1 / self.weights, self.rate, self.output_gain, self.input_gain)


def scales_of(
    A: Float[Array, "times n n"],
    B: Float[Array, "times n m"],
    C: Float[Array, "times p n"],
    length: Scalar,
) -> Scales:
    """From the coefficients at a few times."""
    sizes, reachability, observability = (
        xp.abs(A).max(0),
        xp.abs(B).max((0, 2)),
        xp.abs(C).max((0, 1)),
    )
    weights = osborne_weights(
        length * sizes * (1 - np.eye(len(sizes))), reachability, observability
    )
    bound = xp.max(weights * (sizes @ (1 / weights)))
    rate = xp.minimum(fastest_rates(A, weights, bound).max(), bound)
    return Scales(
        weights, rate, (reachability * weights).max(), (observability / weights).max()
    )


def fastest_rates(
    A: Float[Array, "times n n"], weights: Array, bound: Scalar
) -> Float[Array, " times"]:
    """`‖A⁴ x‖^¼` at each time. A rough `bound` keeps the powers from overflowing."""

    def product(x: Array) -> Array:
        return ratio(weights[:, None] * (A @ (x / weights[:, None])), bound)

    def size(x: Array) -> Array:
        return squares(x, (1, 2))

    start = np.random.default_rng(0).standard_normal((len(weights), 1))
    early = repeat(
        4, product, xp.broadcast_to(xp.asarray(start), (len(A), *start.shape))
    )
    early = ratio(early, xp.sqrt(size(early))[:, None, None])
    return _RATE_MARGIN * bound * size(repeat(4, product, early)) ** (1 / 8)
