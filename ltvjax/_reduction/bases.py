"""Projection bases at the nodes of a grid, and the error of the sampled model."""

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Scalar

from .._linalg import ratio, root, svd
from .._propagation.cells import Cells, each
from .._tracing import epsilon


class Bases(eqx.Module):
    """`V` and `W` in balanced coordinates: `W.T @ V` is `diag(sigma)` at each node.

    Scaled this way they stay finite where a direction can't be reached or seen.
    """

    V: Float[Array, "*nodes n r"]
    W: Float[Array, "*nodes n r"]
    sigma: Float[Array, "*nodes r"]

    def biorthogonal(self, negligible: Scalar) -> tuple[Array, Array]:
        """The bases with `W.T @ V = I`, and zero in the negligible directions."""
        sigma = jnp.where(self.sigma > negligible, self.sigma, 0.0)
        scale = ratio(1.0, root(sigma))[..., None, :]
        return self.V * scale, self.W * scale

    @property
    def rounding_level(self) -> Scalar:
        return epsilon() ** 0.75 * self.sigma.max()


def balanced(V: Array, W: Array, mesh: Mesh | None = None) -> Bases:
    """Turn factors of a model's two Gramians into its balanced coordinates."""

    def at_node(pair: tuple[Array, Array]) -> Bases:
        left, sigma, right = svd(pair[1].T @ pair[0])
        return Bases(pair[0] @ right, pair[1] @ left, sigma)

    return each(at_node, (V, W), mesh)


def sampled_error(cells: Cells, reduced: Cells, energy: Scalar) -> Scalar:
    """The squared error between sampled models; `energy` is the first one's norm².

    The trace formula is exact algebra here, so only rounding limits it.
    """
    X, Pr = cells.cross_gramian(reduced)[:-1], reduced.cross_gramian(reduced)[:-1]
    return energy + jnp.sum((Pr @ reduced.H - 2 * X.mT @ cells.H) * reduced.H)


def limit_of_error(cells: Cells, bases: Bases, energy: Scalar) -> Scalar:
    """Estimate the squared error that these bases tend to as the cells shrink.

    A model squeezed only at the nodes has too low an error, at first order in the
    step. Squeezing it at every other node gives the slope. The error saturates as
    the step grows, so its reciprocal is the better one to extrapolate.
    """
    V, W = bases.biorthogonal(bases.rounding_level)
    pairs, inside = cells.merged()
    fine = sampled_error(cells, cells.projected(V, W), energy)
    coarse = sampled_error(pairs, pairs.projected(V[::2], W[::2]), energy - inside)
    return fine / jnp.clip(2 - ratio(fine, coarse), 0.5, 1.1)
