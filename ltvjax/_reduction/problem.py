"""A reduction problem on one grid, and the models that answer it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Scalar

from .._linalg import symmetric_power
from .._propagation.cells import Cells, sample
from .._propagation.dynamics import Dynamics
from .._tracing import epsilon
from .bases import Bases, balanced
from .projection import Tables, project
from .smoothing import smooth_bases


class Grid(NamedTuple):
    """A sampled system, with the depths that sampled it and that will measure it."""

    dynamics: Dynamics
    nodes: Float[Array, " nodes"]
    cells: Cells
    depth: int
    measuring_depth: int
    may_grow: bool


class Model(NamedTuple):
    """A continuous reduced model, and its bases at the nodes."""

    tables: Tables
    V: Float[Array, "nodes n r"]
    W: Float[Array, "nodes n r"]


class Start(NamedTuple):
    """A model to improve, also as bases and as a sampled system."""

    model: Model
    bases: Bases
    cells: Cells


class Gramians(NamedTuple):
    """The four Gramians of Algorithm 1, at the nodes."""

    X: Float[Array, "nodes n r"]
    Y: Float[Array, "nodes n r"]
    Pr: Float[Array, "nodes r r"]
    Qr: Float[Array, "nodes r r"]

    @classmethod
    def between(cls, full: Cells, reduced: Cells) -> "Gramians":
        return cls(
            full.cross_gramian(reduced),
            full.dual().cross_gramian(reduced.dual()),
            reduced.cross_gramian(reduced),
            reduced.dual().cross_gramian(reduced.dual()),
        )

    def excess_power(self, C: Array, Cr: Array) -> Float[Array, " nodes"]:
        """The integrand of the trace formula, less `own_power`."""
        return jnp.sum((Cr @ self.Pr - 2 * C @ self.X) * Cr, axis=(1, 2))

    def _divided(self, power: float) -> tuple[Array, Array]:
        def divide(cross: Array, own: Array) -> Array:
            floor = 100 * epsilon() * jnp.trace(own) + jnp.finfo(own.dtype).tiny ** 0.5
            return cross @ symmetric_power(own, -power, floor)

        return jax.vmap(divide)(self.X, self.Pr), jax.vmap(divide)(self.Y, self.Qr)

    def bases(self) -> Bases:
        """The spans of `X` and `Y`, normalised against each other."""
        return balanced(*self._divided(0.5))

    def quotients(self) -> tuple[Array, Array]:
        """Theorem 2's `V = X Pr⁻¹` and `W = Y Qr⁻¹`, held where they are 0/0."""
        V, W = self._divided(1.0)
        return V.at[0].set(V[1]), W.at[-1].set(W[-2])


def own_power(cells: Cells, C: Float[Array, "nodes p n"]) -> Float[Array, " nodes"]:
    """The full system's own term in the integrand of the trace formula."""
    return jnp.sum((C @ cells.cross_gramian(cells)) * C, axis=(1, 2))


class Problem(eqx.Module):
    """The full system on a grid.

    `energy` is the squared norm of the sampled system, and `left_out` the largest
    Hankel singular value beyond the order. States that are not `active` stay zero,
    which lets a search try many orders with one compilation.
    """

    dynamics: Dynamics
    nodes: Float[Array, " nodes"]
    cells: Cells
    energy: Scalar
    left_out: Scalar
    active: Bool[Array, " r"]
    depth: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def model(self, bases: Bases) -> Model:
        V, W = smooth_bases(bases, self.nodes, self.left_out)
        return Model(project(self.dynamics, self.nodes, V, W), V, W)

    def sampled(self, tables: Tables) -> Cells:
        return sample(tables.dynamics(), self.nodes, self.depth)
