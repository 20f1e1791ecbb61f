"""Finite-horizon balanced truncation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Scalar

from .._analysis.hankel import leading_triplets, tail_norms
from .._linalg import svd
from .._propagation.cells import Cells, each
from .._systems.coefficients import replace
from .._tracing import compiled, epsilon
from .bases import Bases, balanced
from .method import Method


class BalancedTruncation(Method):
    """Keeps, at each time, the states with the largest Hankel singular values.

    Pick it for the quickest answer, or as a baseline: `TSIA` starts from it and
    lowers its error, by a tenth to a third on the real models in the benchmarks.

    Source: Sandberg and Rantzer, "Balanced truncation of linear time-varying
    systems", 2004, in square-root form.
    """

    def _iteration(self) -> None:
        return None


class Truncation(NamedTuple):
    """The truncated sampled model, and what the singular values say of any model.

    `bounds[r]` is a lower bound on the error at order `r`.
    """

    bases: Bases
    cells: Cells
    energy: Scalar
    left_out: Scalar
    bounds: Float[Array, " n+1"]


@compiled
def truncate(cells: Cells, active: Bool[Array, " r"], mesh: Mesh | None) -> Truncation:
    L, R, width = cells.factors(), _untied(cells.dual()).factors(), len(active)
    V, W, sigma = each(
        lambda pair: leading_triplets(pair[0], pair[1], width), (L, R), mesh
    )
    kept = Bases(
        V[..., :width] * active, W[..., :width] * active, sigma[:, :width] * active
    )
    dropped = sigma * (jnp.arange(sigma.shape[1]) >= active.sum())
    worst = jnp.argmax(jnp.sum(dropped**2, axis=1))
    probes = jnp.append(len(L) * jnp.array([1, 2]) // 3, worst)
    spectra = jax.lax.map(lambda k: svd(R[k].T @ L[k])[1], probes)

    # Truncation forgets a state that leaves the basis. Balancing the result by its
    # own Gramians shows the state that enters as the weak one that it then is.
    V, W = kept.biorthogonal(kept.rounding_level)
    reduced = cells.projected(V, W)
    return Truncation(
        balanced(V @ reduced.factors(), W @ reduced.dual().factors(), mesh),
        reduced,
        jnp.sum((cells.H.mT @ L[:-1]) ** 2),
        dropped.max(),
        tail_norms(spectra).max(axis=0),
    )


def _untied(cells: Cells) -> Cells:
    """The cells with each input weakened by a slightly different share.

    A symmetric system has equal singular values. Where the order splits a pair,
    rounding would pick another direction at each node; this picks one throughout.
    """
    shares = jnp.linspace(0, epsilon() ** (1 / 3), cells.G.shape[-1])
    return replace(cells, G=cells.G * (1 - shares))
