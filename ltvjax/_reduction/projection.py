"""The continuous reduced model of Theorem 2, as tables."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._propagation.dynamics import Dynamics, stops_of
from .._propagation.grid import beside_jumps, subdivide
from .._systems.spline import Spline

KNOTS_PER_CELL = 3
_ROOM, _WIDEST_WITH_ROOM = 768 * KNOTS_PER_CELL + 1, 16


class Tables(eqx.Module):
    """A reduced model's coefficients at the knots `ts`."""

    ts: Float[Array, " knots"]
    A: Float[Array, "knots r r"]
    B: Float[Array, "knots r m"]
    C: Float[Array, "knots p r"]

    def dynamics(self, roomy: bool = False) -> Dynamics:
        """With `roomy`, in arrays whose shape a finer grid will likely share."""
        # One spline for all three keeps the compiled code small.
        r, corner = self.A.shape[1], self.C[..., :1] * self.B[:, :1] * 0
        packed = Spline.through(
            self.ts, jnp.block([[self.A, self.B], [self.C, corner]])
        )
        if roomy and len(self.ts) < _ROOM and r <= _WIDEST_WITH_ROOM:
            packed = packed.padded(_ROOM)
        A, B, C = (_Block(packed, r, where) for where in ((0, 0), (0, 1), (1, 0)))
        ts = packed.ts
        return Dynamics(A, B, C, ts[0], ts[-1], stops_of(ts), (ts,))

    def beside(self, other: "Tables") -> "Tables":
        """Two models on the same knots, with their states and outputs stacked."""
        diagonal = jax.vmap(jax.scipy.linalg.block_diag)
        B = jnp.concatenate([self.B, other.B], axis=1)
        return Tables(self.ts, diagonal(self.A, other.A), B, diagonal(self.C, other.C))


class _Block(eqx.Module):
    packed: Spline
    order: int = eqx.field(static=True)
    where: tuple[int, int] = eqx.field(static=True)

    def __call__(self, t: Array) -> Array:
        halves = slice(None, self.order), slice(self.order, None)
        return self.packed(t)[halves[self.where[0]], halves[self.where[1]]]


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
