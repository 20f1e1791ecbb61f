"""Projection bases at the nodes of a grid, and the error of the sampled model."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Scalar

from .._linalg import ratio, root, svd
from .._propagation.cells import Cells, each
from .._tracing import compiled, epsilon, frozen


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

    def across(state: tuple[Array, Array], pair: tuple[Cells, Cells]) -> tuple:
        (X, Pr), (full, own) = state, pair
        excess = jnp.sum((Pr @ own.H - 2 * X.T @ full.H) * own.H)
        X = full.F @ X @ own.F.T + full.G @ own.G.T
        return (X, own.F @ Pr @ own.F.T + own.G @ own.G.T), excess

    n, r = cells.F.shape[-1], reduced.F.shape[-1]
    start = jnp.zeros((n, r)), jnp.zeros((r, r))
    return energy + jax.lax.scan(across, start, (cells, reduced))[1].sum()


@compiled
def limit_of_error(cells: Cells, bases: Bases, energy: Scalar) -> Scalar:
    """Estimate the error that these bases tend to as the cells shrink.

    A model squeezed only at the nodes has too low an error, at first order in the
    step. Squeezing it at every second and every fourth node gives the slope, and
    how fast that slope saturates.
    """
    cells, bases, energy = frozen((cells, bases, energy))
    V, W = bases.biorthogonal(bases.rounding_level)
    errors = []
    for stride in (1, 2, 4):
        if stride > 1:
            cells, inside = cells.merged()
            energy = energy - inside
        reduced = cells.projected(V[::stride], W[::stride])
        errors.append(sampled_error(cells, reduced, energy))
    fine, middle, coarse = errors
    growth = jnp.clip(ratio(middle - coarse, fine - middle), 1, 4)
    limit = fine + (fine - middle) * (growth + 1) / (2 * growth - 1)
    return root(jnp.nan_to_num(jnp.clip(limit, fine / 1.1, 2 * fine), posinf=0.0))
