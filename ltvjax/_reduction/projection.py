"""The continuous reduced model of Theorem 2, as tables."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._propagation.dynamics import Dynamics, stops_of
from .._propagation.grid import beside_jumps, subdivide
from .._systems.spline import Spline

KNOTS_PER_CELL = 3


class Tables(eqx.Module):
    """A reduced model's coefficients at the knots `ts`."""

    ts: Float[Array, " knots"]
    A: Float[Array, "knots r r"]
    B: Float[Array, "knots r m"]
    C: Float[Array, "knots p r"]

    def on(self, ts: Array) -> "Tables":
        return Tables(ts, self.A, self.B, self.C)

    def dynamics(self) -> Dynamics:
        A, B, C = (Spline.through(self.ts, x) for x in (self.A, self.B, self.C))
        return Dynamics(A, B, C, self.ts[0], self.ts[-1], stops_of(self.ts))


def project(
    dynamics: Dynamics, nodes: Array, V: Array, W: Array, normalise: bool = True
) -> Tables:
    """`Ar = (WᵀV)⁻¹ Wᵀ(AV − V')` and its siblings, with splines through the bases."""
    splines = Spline.through(nodes, jnp.stack([V, W], axis=1))

    def at(t: Array) -> tuple[Array, Array, Array]:
        (V, W), (change, _) = jax.jvp(splines, (t,), (jnp.ones_like(t),))
        driven = W.T @ jnp.hstack([dynamics.A(t) @ V - change, dynamics.B(t)])
        if normalise:
            driven = jnp.linalg.solve(overlap(V, W), driven)
        return driven[:, : V.shape[1]], driven[:, V.shape[1] :], dynamics.C(t) @ V

    ts = subdivide(nodes, KNOTS_PER_CELL)
    return Tables(ts, *jax.lax.map(at, beside_jumps(ts, dynamics.resolution)))


def overlap(V: Float[Array, "n r"], W: Float[Array, "n r"]) -> Float[Array, "r r"]:
    """`W.T @ V`, made invertible where a direction is not in use."""
    return W.T @ V + jnp.diag(~V.any(axis=0))


def tabulate(dynamics: Dynamics, ts: Array) -> Tables:
    times = beside_jumps(ts, dynamics.resolution)
    parts = dynamics.A, dynamics.B, dynamics.C
    return Tables(ts, *(jax.vmap(part)(times) for part in parts))
