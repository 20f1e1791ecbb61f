"""Smaller layers to start from, by the pooled Gramians of channels and sequences."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._base.compiling import compiled
from ..._base.linalg import widened
from ..._base.precision import Array
from ..._h2.layers import summed
from ..._sequences.balancing import balanced
from ..._sequences.filtering import factor_of
from ..._sequences.gramians import cross_gramian
from ..._sequences.sequence import Sequence
from ..._systems.layer import Channels


class Smaller(NamedTuple):
    """A layer's own rates, and its maps `W` of `B` and `V` of `C`."""

    rates: Float[Array, "channels r"]
    W: Float[Array, "n r"]
    V: Float[Array, "n r"]

    def beside(self, full: Channels) -> Channels:
        return full._replace(rates=self.rates, B=full.B @ self.W, C=full.C @ self.V)


class Gramians(NamedTuple):
    """`Σ P` and `Σ Q`, and the inner products `Σ P ∘ H Hᵀ` of the states' responses."""

    P: Float[Array, "n n"]
    Q: Float[Array, "n n"]
    overlaps: Float[Array, "n n"]


@compiled
def pooled_gramians(full: Channels) -> Gramians:
    def of_channel(parts: tuple[Sequence, ...]) -> Gramians:
        (own,), dual = parts, parts[0].dual()
        P, Q = (cross_gramian(x, x)[:-1] for x in (own, dual))
        # The zeros that fill a short sequence must not count.
        seen, driven = (jnp.any(x.H != 0, 1, keepdims=True) for x in (own, dual))
        terms = P * seen, Q * driven, P * own.H * own.H.mT
        return Gramians(*(x.sum(axis=0) for x in terms))

    return summed(of_channel, full)


def subset(rates: np.ndarray, gramians: Gramians, order: int) -> Smaller:
    """Some of the states as they are, as pruning would keep them."""
    overlaps = np.asarray(gramians.overlaps)
    kept = np.eye(len(overlaps))[:, _greedy_subset(overlaps, order)]
    return _projected(rates, kept, kept)


def mixture(rates: np.ndarray, gramians: Gramians, order: int) -> Smaller:
    """Balanced truncation, turned to make the mean rates as diagonal as they can be."""
    bases = balanced(factor_of(gramians.P), factor_of(gramians.Q)).biorthogonal()
    V, W = (widened(basis[:, :order], order) for basis in bases)
    mean = W.T @ (rates.mean(axis=0)[:, None] * V)
    turn = np.linalg.eigh(mean + mean.T)[1]
    return _projected(rates, V @ turn, W @ turn)


def _greedy_subset(overlaps: np.ndarray, order: int) -> list[int]:
    """A subset's squared error is the sum of the overlaps of the states left out."""
    left = list(range(len(overlaps)))
    for _ in range(order):
        rest = overlaps[np.ix_(left, left)]
        left.pop(np.argmax(2 * rest.sum(axis=1) - rest.diagonal()))
    return [k for k in range(len(overlaps)) if k not in left]


def _projected(rates: np.ndarray, V: Array, W: Array) -> Smaller:
    """The diagonal of `Wᵀ diag(rates) V`, within each channel's own range of rates."""
    if rates.shape[1] == 1:
        return Smaller(rates, W, V)
    bounds = rates.min(axis=1, keepdims=True), rates.max(axis=1, keepdims=True)
    return Smaller(np.clip(rates @ (V * W), *bounds), W, V)
