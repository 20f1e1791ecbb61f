"""The one form in which systems are propagated: dense, and with E solved away."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as linalg
from jaxtyping import Array, Float, Scalar

from .._systems.arrays import dense
from .._systems.coefficients import (
    Coefficient,
    Constant,
    Derived,
    prepared,
    replace,
    tables_in,
    transformed,
)
from .._systems.sampled import Sampled
from .._systems.system import LTVSystem
from .._tracing import as_float, epsilon


class Dynamics(eqx.Module):
    """`x' = A(t) x + B(t) u`, `y = C(t) x`, and the times that steps must mind.

    No step may straddle one of the `stops`, or skip many of a table's `knots`.
    """

    A: Coefficient
    B: Coefficient
    C: Coefficient
    t0: Scalar
    t1: Scalar
    stops: Float[Array, " stops"]
    knots: tuple[Float[Array, " knots"], ...]

    def dual(self) -> "Dynamics":
        """The adjoint system, in the time `-t`."""
        A, B, C = map(_Adjoint, (self.A, self.C, self.B))
        knots = tuple(-ts[::-1] for ts in self.knots)
        return Dynamics(A, B, C, -self.t1, -self.t0, -self.stops, knots)

    def minding(self, tables: list[Sampled]) -> "Dynamics":
        """The same dynamics, with the corners, jumps and knots of more tables."""
        stops = [stops_of(table.ts, table.interpolation) for table in tables]
        return replace(
            self,
            stops=jnp.concatenate([self.stops, *stops]),
            knots=(*self.knots, *(table.ts for table in tables)),
        )

    @property
    def resolution(self) -> Scalar:
        """A few rounding errors of time: enough to be on one side of a jump."""
        return 4 * epsilon() * jnp.maximum(jnp.abs(self.t0), jnp.abs(self.t1))

    def inside(self, t: Array, start: Scalar, end: Scalar) -> Array:
        """`t`, moved just off the ends of `[start, end]`, where jumps may lie."""
        margin = jnp.minimum(self.resolution, (end - start) / 2)
        return jnp.clip(t, start + margin, end - margin)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        B, C = jax.eval_shape(lambda t: (self.B(t), self.C(t)), self.t0)
        return B.shape[0], B.shape[1], C.shape[0]


class _Adjoint(eqx.Module):
    source: Coefficient

    def __call__(self, t: Scalar) -> Array:
        return self.source(-t).T


def dynamics_of(system: LTVSystem) -> Dynamics:
    A, B, C = map(prepared, (system.A, system.B, system.C))
    if system.E is not None:
        E = prepared(system.E)
        if isinstance(E, Constant):
            factors, pivots = linalg.lu_factor(E.value)
            A, B = (
                prepared(transformed(part, _lu_solve, factors, pivots))
                for part in (system.A, system.B)
            )
        else:
            A, B = (Derived(_solve, (E, part)) for part in (A, B))
    times = map(as_float, (system.t0, system.t1, system.breakpoints))
    tables = tables_in((system.A, system.B, system.C, system.E))
    return Dynamics(A, B, C, *times, knots=()).minding(tables)


def _lu_solve(matrix: Array, factors: Array, pivots: Array) -> Array:
    return linalg.lu_solve((factors, pivots), dense(matrix))


def _solve(E: Array, matrix: Array) -> Array:
    return jnp.linalg.solve(E, matrix)


def stops_of(ts: Float[Array, " knots"], interpolation: str = "cubic") -> Array:
    """A table's corners and jumps. Every knot of a short table counts as a corner."""
    if interpolation != "cubic" or len(ts) <= 17:
        return ts
    return jnp.where(ts == jnp.roll(ts, 1), ts, ts[0])


def side_by_side(members: tuple[Dynamics, ...]) -> Dynamics:
    """Systems that share an input, with their states and outputs stacked."""
    if len(members) == 1:
        return members[0]
    return Dynamics(
        Derived(linalg.block_diag, tuple(member.A for member in members)),
        Derived(_stack_rows, tuple(member.B for member in members)),
        Derived(linalg.block_diag, tuple(member.C for member in members)),
        members[0].t0,
        members[0].t1,
        jnp.concatenate([member.stops for member in members]),
        tuple(ts for member in members for ts in member.knots),
    )


def _stack_rows(*blocks: Array) -> Array:
    return jnp.concatenate(blocks)
